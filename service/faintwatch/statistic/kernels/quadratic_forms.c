/* `evidence.quadratic`: a^H H a for many steering vectors a and a few Hermitian matrices H, in each bin. */

#include <stdlib.h>

#include "kernels.h"

/* Eight of the `count` steering vectors, from `first` on, as one SIMD vector for each of their `length`
 * floats. */
INLINE void side_by_side(const float *vectors, ptrdiff_t first, ptrdiff_t count, ptrdiff_t length,
                         Vector *into) {
    const float *rows[WIDTH];
    for (int i = 0; i < WIDTH; i++) rows[i] = vectors + length * least(first + i, count - 1);
    if (length < WIDTH) {
        for (ptrdiff_t part = 0; part < length; part++)
            for (int i = 0; i < WIDTH; i++) into[part][i] = rows[i][part];
        return;
    }
    for (ptrdiff_t part = 0; part < length; part += WIDTH) {
        ptrdiff_t at = least(part, length - WIDTH);
        Vector tile[WIDTH];
        for (int i = 0; i < WIDTH; i++) tile[i] = *(Vector *)(rows[i] + at);
        transpose(tile);
        for (int i = 0; i < WIDTH; i++) into[at + i] = tile[i];
    }
}

/* The products that the upper triangle of H is multiplied by, doubled to stand for the lower one. */
INLINE void products_of(const Vector *a, ptrdiff_t channels, Vector *products) {
    for (ptrdiff_t m = 0; m < 2 * channels; m += 2) {
        *products++ = a[m] * a[m] + a[m + 1] * a[m + 1];
        Vector re = 2 * a[m], im = 2 * a[m + 1];
        for (ptrdiff_t n = m + 2; n < 2 * channels; n += 2) {
            *products++ = re * a[n] + im * a[n + 1];
            *products++ = im * a[n] - re * a[n + 1];
        }
    }
}

/* The real numbers of the upper triangle of H, in the order of `products_of`, `pitch` apart. */
INLINE void pack_triangle(const float *h, ptrdiff_t channels, float *into, ptrdiff_t pitch) {
    for (ptrdiff_t m = 0; m < channels; m++, h += 2 * channels)
        for (ptrdiff_t n = 2 * m; n < 2 * channels; n += n == 2 * m ? 2 : 1, into += pitch) *into = h[n];
}

/* The forms of `together` matrices at once, so that no sum waits for the one before. */
INLINE void sum_products(const Vector *products, ptrdiff_t terms, const float *factors, ptrdiff_t pitch,
                         Vector *sums, const int together) {
    Vector totals[8] = {0};
    for (ptrdiff_t term = 0; term < terms; term++, factors += pitch)
        for (int i = 0; i < together; i++) totals[i] += products[term] * factors[i];
    for (int i = 0; i < together; i++) sums[i] = totals[i];
}

KERNEL bool quadratic_forms(Matrix vectors, Matrix matrices, ptrdiff_t channels, Matrix forms) {
    ptrdiff_t bins = vectors.rows, count = forms.columns, terms = channels * channels;
    ptrdiff_t per_bin = matrices.rows / bins, pitch = per_bin + per_bin % 2;
    void *allocation;
    Vector *a = scratch((2 * channels + terms + pitch) * sizeof(Vector) + 4 * terms * pitch, true, &allocation);
    if (!a) return false;
    Vector *products = a + 2 * channels, *sums = products + terms;
    float *factors = (float *)(sums + pitch);
    for (ptrdiff_t bin = 0; bin < bins; bin++) {
        for (ptrdiff_t i = 0; i < per_bin; i++)
            pack_triangle(ROW(float, matrices, i * bins + bin), channels, factors + i, pitch);
        for (ptrdiff_t first = 0; first < count; first += WIDTH) {
            side_by_side(ROW(float, vectors, bin), first, count, 2 * channels, a);
            products_of(a, channels, products);
            ptrdiff_t i = 0;
            for (; i + 8 <= pitch; i += 8) sum_products(products, terms, factors + i, pitch, sums + i, 8);
            for (; i + 4 <= pitch; i += 4) sum_products(products, terms, factors + i, pitch, sums + i, 4);
            for (; i < pitch; i += 2) sum_products(products, terms, factors + i, pitch, sums + i, 2);
            for (i = 0; i < per_bin; i++) {
                float *into = ROW(float, forms, i * bins + bin) + first;
                if (first + WIDTH <= count)
                    *(Vector *)into = sums[i];
                else
                    memcpy(into, sums + i, 4 * (count - first));
            }
        }
    }
    free(allocation);
    return true;
}
