/* `GustFilter._fit`: the gain of each sensor's own noise in a few frames, and R^-1 with those gains.
 *
 * Gains span many orders of magnitude, so this is in double precision.
 */

#include <math.h>
#include <stdlib.h>

#include "bins.h"

/* The tapered power of one channel of R^-1 z. `row` is that channel's row of R^-1. */
INLINE Bins whitened_power(const Complex *row, const Complex *z, ptrdiff_t channels, Matrix taper) {
    Bins power = {0};
    for (ptrdiff_t frame = 0; frame < taper.columns; frame++) {
        Bins re = {0}, im = {0};
        for (ptrdiff_t n = 0; n < channels; n++) {
            const Complex *x = z + n * taper.columns + frame;
            re += row[n].re * x->re - row[n].im * x->im, im += row[n].re * x->im + row[n].im * x->re;
        }
        power += (re * re + im * im) * ROW(double, taper, 0)[frame];
    }
    return power;
}

KERNEL bool gust_gains(Matrix frames, Matrix taper, Matrix shared, Matrix own, Matrix parts,
                       GustLimits limits, Matrix gains, Matrix inverses) {
    ptrdiff_t channels = own.columns, entries = channels * channels, values = channels * taper.columns;
    ptrdiff_t n_gains = gains.rows * channels;
    const int64_t *part = ROW(int64_t, parts, 0);
    void *allocation;
    Complex *matrix = scratch((entries + values) * sizeof(Complex) + 16 * n_gains, false, &allocation);
    if (!matrix) return false;
    Complex *z = matrix + entries;
    double *measured = (double *)(z + values), *expected = measured + n_gains, weight = 0;
    for (ptrdiff_t frame = 0; frame < taper.columns; frame++) weight += ROW(double, taper, 0)[frame];

    for (int round = 0; round < limits.rounds; round++) {
        memset(measured, 0, 16 * n_gains);
        for (ptrdiff_t first = 0; first < own.rows; first += BINS) {
            load(inverses, first, entries, matrix), load(frames, first, values, z);
            for (ptrdiff_t m = 0; m < channels; m++) {
                Bins power = whitened_power(matrix + m * channels, z, channels, taper) / weight;
                for (ptrdiff_t bin = first; bin < least(first + BINS, own.rows); bin++) {
                    double noise = ROW(double, own, bin)[m];
                    measured[part[bin] * channels + m] += noise * power[bin - first];
                    expected[part[bin] * channels + m] += noise * matrix[m * channels + m].re[bin - first];
                }
            }
        }
        bool has_settled = true;
        for (ptrdiff_t at = 0; at < n_gains; at++) {
            double *gain = ROW(double, gains, at / channels) + at % channels, before = *gain;
            *gain = fmin(fmax(before * measured[at] / expected[at], limits.least_gain), limits.most_gain);
            has_settled &= *gain / before < limits.settled_rise;
        }
        for (ptrdiff_t first = 0; first < own.rows; first += BINS) {
            load(shared, first, entries, matrix);
            for (int i = 0; i < BINS; i++) {
                ptrdiff_t bin = least(first + i, own.rows - 1);
                for (ptrdiff_t m = 0; m < channels; m++)
                    matrix[m * channels + m].re[i] +=
                        ROW(double, gains, part[bin])[m] * ROW(double, own, bin)[m];
            }
            invert(matrix, channels);
            store(matrix, first, entries, inverses);
        }
        if (has_settled) break;
    }
    free(allocation);
    return true;
}
