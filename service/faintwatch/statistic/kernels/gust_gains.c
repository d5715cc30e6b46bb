/* `GustFilter._fit`: the gain of each sensor's own noise in a few frames, and R^-1 with those gains.
 *
 * Gains span many orders of magnitude, so this is in double precision.
 */

#include <math.h>
#include <stdlib.h>

#include "bins.h"

/* The power of one channel of R^-1 z in one frame. `row` is that channel's row of R^-1. */
INLINE Bins whitened_power(const Complex *row, const Complex *z, ptrdiff_t channels, ptrdiff_t frames) {
    Bins re = {0}, im = {0};
    for (ptrdiff_t n = 0; n < channels; n++) {
        const Complex *x = z + n * frames;
        re += row[n].re * x->re - row[n].im * x->im, im += row[n].re * x->im + row[n].im * x->re;
    }
    return re * re + im * im;
}

/* The value of that rank, counted from the smallest. Sorts `values`, which are few. */
INLINE double ranked(double *values, ptrdiff_t count, ptrdiff_t rank) {
    for (ptrdiff_t next = 1; next < count; next++) {
        double value = values[next];
        ptrdiff_t at = next;
        for (; at > 0 && values[at - 1] > value; at--) values[at] = values[at - 1];
        values[at] = value;
    }
    return values[rank];
}

/* Each frame's weight: its share of the taper, lowered where most sensors are loud. `measured` has a row of
 * frames for each part and channel, and `spare` has room for a row or for the channels. */
INLINE void weigh_frames(const double *measured, ptrdiff_t parts, ptrdiff_t channels, Matrix taper,
                         double loudest, double *spare, double *weights) {
    ptrdiff_t frames = taper.columns;
    double total = 0;
    for (ptrdiff_t frame = 0; frame < frames; frame++) {
        memset(spare, 0, channels * sizeof(double));
        for (ptrdiff_t part = 0; part < parts; part++)
            for (ptrdiff_t m = 0; m < channels; m++)
                spare[m] += measured[(part * channels + m) * frames + frame];
        weights[frame] = ranked(spare, channels, (channels - 1) / 2) + 1e-300;
        total += ROW(double, taper, 0)[frame];
    }
    memcpy(spare, weights, frames * sizeof(double));
    double limit = loudest * ranked(spare, frames, frames / 2);
    for (ptrdiff_t frame = 0; frame < frames; frame++)
        weights[frame] = ROW(double, taper, 0)[frame] / total * fmin(1, limit / weights[frame]);
}

KERNEL bool gust_gains(Matrix frames, Matrix taper, Matrix shared, Matrix own, Matrix parts,
                       GustLimits limits, Matrix gains, Matrix inverses) {
    ptrdiff_t channels = own.columns, count = taper.columns, entries = channels * channels;
    ptrdiff_t values = channels * count, n_gains = gains.rows * channels, n_sums = n_gains * (count + 1);
    const int64_t *part = ROW(int64_t, parts, 0);
    void *allocation;
    size_t bytes = (entries + values) * sizeof(Complex) + (n_sums + 2 * count + channels) * sizeof(double);
    Complex *matrix = scratch(bytes, false, &allocation);
    if (!matrix) return false;
    Complex *z = matrix + entries;
    double *measured = (double *)(z + values), *expected = measured + n_gains * count;
    double *weights = measured + n_sums, *spare = weights + count;

    for (int round = 0; round < limits.rounds; round++) {
        memset(measured, 0, n_sums * sizeof(double));
        for (ptrdiff_t first = 0; first < own.rows; first += BINS) {
            ptrdiff_t stop = least(first + BINS, own.rows);
            load(inverses, first, entries, matrix), load(frames, first, values, z);
            for (ptrdiff_t m = 0; m < channels; m++) {
                for (ptrdiff_t bin = first; bin < stop; bin++)
                    expected[part[bin] * channels + m] +=
                        ROW(double, own, bin)[m] * matrix[m * channels + m].re[bin - first];
                for (ptrdiff_t frame = 0; frame < count; frame++) {
                    Bins power = whitened_power(matrix + m * channels, z + frame, channels, count);
                    for (ptrdiff_t bin = first; bin < stop; bin++)
                        measured[(part[bin] * channels + m) * count + frame] +=
                            ROW(double, own, bin)[m] * power[bin - first];
                }
            }
        }
        for (ptrdiff_t at = 0; at < n_gains; at++)
            for (ptrdiff_t frame = 0; frame < count; frame++) measured[at * count + frame] /= expected[at];
        weigh_frames(measured, gains.rows, channels, taper, limits.loudest_frame, spare, weights);

        bool has_settled = true;
        for (ptrdiff_t at = 0; at < n_gains; at++) {
            double *gain = ROW(double, gains, at / channels) + at % channels, before = *gain, step = 0;
            for (ptrdiff_t frame = 0; frame < count; frame++)
                step += measured[at * count + frame] * weights[frame];
            *gain = fmin(fmax(before * step, limits.least_gain), limits.most_gain);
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
