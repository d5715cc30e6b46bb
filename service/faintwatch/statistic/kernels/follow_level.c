/* `LongLevel.follow`: the sums of each tick's quiet cells, and the level after each tick that has any. */

#include "kernels.h"

INLINE double quiet_sum(const float *cells, const uint8_t *quiet, ptrdiff_t count) {
    double sums[WIDTH] = {0}, total = 0;
    ptrdiff_t at = 0;
    for (; at + WIDTH <= count; at += WIDTH)
        for (int i = 0; i < WIDTH; i++) sums[i] += cells[at + i] * quiet[at + i];
    for (; at < count; at++) total += cells[at] * quiet[at];
    for (int i = 0; i < WIDTH; i++) total += sums[i];
    return total;
}

/* `_estimates`, for the `ticks` columns of `sums` from `index` on. */
INLINE void estimate(Matrix sums, ptrdiff_t index, ptrdiff_t ticks, Following following, Levels levels) {
    ptrdiff_t columns = sums.rows - 1;
    const double *cells = ROW(double, sums, columns) + index;
    double all_cells = 0, all_levels = 0, support = 0;
    for (ptrdiff_t tick = 0; tick < ticks; tick++) all_cells += cells[tick];
    for (ptrdiff_t column = 0; column < columns; column++) {
        double total = 0;
        for (ptrdiff_t tick = 0; tick < ticks; tick++) total += ROW(double, sums, column)[index + tick];
        all_levels += total / all_cells;
        ROW(double, levels.level, column)[index] = total / all_cells + following.tiny;
    }
    for (ptrdiff_t tick = 0; tick < ticks; tick++) {
        double energy = 0;
        for (ptrdiff_t column = 0; column < columns; column++)
            energy += ROW(double, sums, column)[index + tick];
        if (energy >= following.far_under * all_levels * cells[tick]) support += cells[tick];
    }
    ROW(double, levels.support_cells, 0)[index] = support;
}

KERNEL ptrdiff_t follow_level(Matrix energy, Matrix quiet, Matrix before, Following following, Matrix sums,
                              Levels levels) {
    ptrdiff_t ticks = before.columns, tick = following.tick_cells, count = 1;
    int64_t *starts = ROW(int64_t, levels.starts, 0);
    for (ptrdiff_t row = 0; row < sums.rows; row++)
        memcpy(ROW(double, sums, row), ROW(double, before, row), 8 * ticks);
    starts[0] = levels.first_cell;
    estimate(sums, 0, ticks, following, levels);
    for (ptrdiff_t first = 0; first < energy.columns; first += tick) {
        const uint8_t *is_quiet = ROW(uint8_t, quiet, 0) + first;
        ptrdiff_t cells = 0, place = ticks + count - 1;
        for (ptrdiff_t at = 0; at < tick; at++) cells += is_quiet[at];
        if (!cells) continue;
        for (ptrdiff_t column = 0; column < energy.rows; column++)
            ROW(double, sums, column)[place] = quiet_sum(ROW(float, energy, column) + first, is_quiet, tick);
        ROW(double, sums, energy.rows)[place] = cells;
        starts[count] = levels.first_cell + first + tick;
        estimate(sums, count++, ticks, following, levels);
    }
    return count;
}
