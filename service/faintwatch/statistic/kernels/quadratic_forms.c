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

KERNEL bool quadratic_forms(Matrix vectors, Matrix matrices, ptrdiff_t channels, Matrix forms) {
    ptrdiff_t bins = vectors.rows, count = forms.columns;
    void *allocation;
    Vector *a = scratch(2 * channels * sizeof(Vector), false, &allocation);
    if (!a) return false;
    for (ptrdiff_t bin = 0; bin < bins; bin++) {
        for (ptrdiff_t first = 0; first < count; first += WIDTH) {
            side_by_side(ROW(float, vectors, bin), first, count, 2 * channels, a);
            for (ptrdiff_t row = bin; row < matrices.rows; row += bins) {
                Vector sum = {0};
                for (ptrdiff_t m = 0; m < channels; m++) {
                    /* The upper triangle counts twice, so the diagonal counts half. */
                    const float *h = ROW(float, matrices, row) + 2 * channels * m;
                    Vector re = a[2 * m] * (h[2 * m] / 2), im = a[2 * m + 1] * (h[2 * m] / 2);
                    for (ptrdiff_t n = 2 * m + 2; n < 2 * channels; n += 2) {
                        re += a[n] * h[n] - a[n + 1] * h[n + 1];
                        im += a[n + 1] * h[n] + a[n] * h[n + 1];
                    }
                    sum += a[2 * m] * re + a[2 * m + 1] * im;
                }
                sum *= 2;
                float *into = ROW(float, forms, row) + first;
                if (first + WIDTH <= count)
                    *(Vector *)into = sum;
                else
                    memcpy(into, &sum, 4 * (count - first));
            }
        }
    }
    free(allocation);
    return true;
}
