/* Small complex matrices in double precision, with those of four frequency bins side by side. */

#include "kernels.h"

#define BINS 4
typedef double Bins __attribute__((vector_size(8 * BINS)));
typedef struct {
    Bins re, im;
} Complex;

/* `count` complex numbers for each of the bins from `first` on. The last bin stands in for any beyond it. */
INLINE void load(Matrix from, ptrdiff_t first, ptrdiff_t count, Complex *into) {
    for (int i = 0; i < BINS; i++) {
        const double *row = ROW(double, from, least(first + i, from.rows - 1));
        for (ptrdiff_t at = 0; at < count; at++)
            into[at].re[i] = row[2 * at], into[at].im[i] = row[2 * at + 1];
    }
}

/* The reverse, for the bins that there are. */
INLINE void store(const Complex *from, ptrdiff_t first, ptrdiff_t count, Matrix into) {
    for (ptrdiff_t i = 0; i < least(BINS, into.rows - first); i++) {
        double *row = ROW(double, into, first + i);
        for (ptrdiff_t at = 0; at < count; at++)
            row[2 * at] = from[at].re[i], row[2 * at + 1] = from[at].im[i];
    }
}

/* Gauss-Jordan elimination in place. A positive definite matrix needs no pivoting. */
INLINE void invert(Complex *matrix, ptrdiff_t size) {
    for (ptrdiff_t k = 0; k < size; k++) {
        Complex *pivot = matrix + k * size;
        Bins scale = 1 / pivot[k].re;
        pivot[k].re = (Bins){0} + 1, pivot[k].im = (Bins){0};
        for (ptrdiff_t n = 0; n < size; n++) pivot[n].re *= scale, pivot[n].im *= scale;
        for (Complex *row = matrix; row < matrix + size * size; row += size) {
            if (row == pivot) continue;
            Bins re = row[k].re, im = row[k].im;
            row[k].re = row[k].im = (Bins){0};
            for (ptrdiff_t n = 0; n < size; n++) {
                row[n].re -= re * pivot[n].re - im * pivot[n].im;
                row[n].im -= re * pivot[n].im + im * pivot[n].re;
            }
        }
    }
}
