/* One pass over raw samples, to show that `Screening` would find nothing in them. */

#include "kernels.h"

/* Rows are taken in runs of about this many values, so that every check finds them in the cache. */
#define RUN_VALUES 4096

INLINE float energy_of(const float *values, ptrdiff_t count) {
    Vector sums[4] = {0};
    ptrdiff_t at = 0;
    for (; at + 4 * WIDTH <= count; at += 4 * WIDTH)
        for (int i = 0; i < 4; i++) sums[i] += ((Vector *)(values + at))[i] * ((Vector *)(values + at))[i];
    Vector sum = sums[0] + sums[1] + sums[2] + sums[3];
    float total = 0;
    for (; at < count; at++) total += values[at] * values[at];
    for (int i = 0; i < WIDTH; i++) total += sum[i];
    return total;
}

/* Whether all the `channels` have one value. The real parts are enough to rule that out. */
INLINE bool is_filled(const float *row, const int64_t *channels, ptrdiff_t count, ptrdiff_t parts) {
    for (ptrdiff_t i = count - 1; i > 0; i--)
        if (row[channels[i] * parts] != row[channels[0] * parts]) return false;
    return count > 1;
}

/* Whether any channel has one value in the three rows. */
INLINE bool repeats(const float *a, const float *b, const float *c, ptrdiff_t columns, bool is_complex) {
    int found = 0;
    if (is_complex)
        for (ptrdiff_t i = 0; i < columns; i += 2)
            found |= a[i] == b[i] && b[i] == c[i] && a[i + 1] == b[i + 1] && b[i + 1] == c[i + 1];
    else
        for (ptrdiff_t i = 0; i < columns; i++) found |= (a[i] == b[i]) & (b[i] == c[i]);
    return found;
}

KERNEL bool looks_sound(Matrix x, Matrix active, ptrdiff_t spacing, double most_energy) {
    ptrdiff_t run = 1 + RUN_VALUES / x.columns, probe = 2 * spacing;
    double energy = 0;
    for (ptrdiff_t first = 0; first < x.rows; first += run) {
        ptrdiff_t stop = least(first + run, x.rows);
        energy += energy_of(ROW(float, x, first), (stop - first) * x.columns);
        for (ptrdiff_t row = first; row < stop; row++)
            if (is_filled(ROW(float, x, row), ROW(int64_t, active, 0), active.columns, 1 + x.is_complex))
                return false;
        for (; probe < stop; probe += spacing)
            if (repeats(ROW(float, x, probe - 2 * spacing), ROW(float, x, probe - spacing),
                        ROW(float, x, probe), x.columns, x.is_complex))
                return false;
    }
    return energy < most_energy;
}
