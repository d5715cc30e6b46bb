/* The filter's outputs -> the energy in each cell and column. `EnergyMeter` describes the columns. */

#include <stdlib.h>

#include "kernels.h"

/* Frames are transformed this many at a time, so that no sum waits for the one before. */
#define TOGETHER 8
/* They are worked through in runs of this many, which stay in the cache. */
#define RUN 256

/* Adds the squares of each frame's bins to `power`, and keeps its first bin in `first_bins`. */
INLINE void add_power(const float *y, ptrdiff_t frames, Matrix transform, Vector *power, float *first_bins) {
    ptrdiff_t vectors = transform.columns / WIDTH, length = transform.rows;
    for (ptrdiff_t frame = 0; frame < frames; frame += TOGETHER) {
        const float *samples[TOGETHER];
        for (int i = 0; i < TOGETHER; i++) samples[i] = y + least(frame + i, frames - 1) * length;
        for (ptrdiff_t vector = 0; vector < vectors; vector++) {
            Vector bins[TOGETHER] = {0};
            for (ptrdiff_t n = 0; n < length; n++)
                for (int i = 0; i < TOGETHER; i++)
                    bins[i] += ROW(Vector, transform, n)[vector] * samples[i][n];
            for (int i = 0; i < TOGETHER; i++) power[(frame + i) * vectors + vector] += bins[i] * bins[i];
            if (vector == 0)
                for (int i = 0; i < TOGETHER; i++) first_bins[frame + i] = bins[i][0];
        }
    }
}

/* Adds the squares of the sliding sums of `first_bins`, which has earlier values before its start. */
INLINE void add_low_bands(const float *first_bins, Matrix low_frames, float *low) {
    for (ptrdiff_t frame = 0; frame < RUN; frame += WIDTH) {
        Vector total = {0};
        for (ptrdiff_t band = 0, back = 0; band < low_frames.columns; band++) {
            for (; back < ROW(int64_t, low_frames, 0)[band]; back++)
                total += *(Vector *)(first_bins + frame - back);
            *(Vector *)(low + band * RUN + frame) += total * total;
        }
    }
}

/* Adds `scale` times every `stride`th of `values`, the first of which is frame `first`, to their cells. */
INLINE void add_to_cells(const float *values, ptrdiff_t stride, ptrdiff_t frames, float scale,
                         ptrdiff_t first, ptrdiff_t cell_frames, float *cells) {
    if (cell_frames == 1) {
        for (ptrdiff_t frame = 0; frame < frames; frame++)
            cells[first + frame] += scale * values[frame * stride];
        return;
    }
    float *cell = cells + first / cell_frames;
    for (ptrdiff_t frame = 0, place = first % cell_frames; frame < frames; frame++) {
        *cell += scale * values[frame * stride];
        if (++place == cell_frames) place = 0, cell++;
    }
}

KERNEL bool band_energies(Matrix y, Matrix transform, Matrix bands, Matrix low_frames, Matrix last_sums,
                          ptrdiff_t cell_frames, float ceiling, Matrix energy) {
    ptrdiff_t blind = last_sums.rows, longest = last_sums.columns, bins = transform.columns;
    ptrdiff_t all_frames = energy.columns * cell_frames, cell_samples = y.columns / energy.columns;
    float scale = (y.is_complex ? 2.0f : 1.0f) / cell_samples;
    void *allocation;
    float *power = scratch(4 * (RUN * (bins + low_frames.columns + 1) + longest), true, &allocation);
    if (!power) return false;
    float *low = power + RUN * bins, *sums = low + RUN * low_frames.columns;
    for (ptrdiff_t column = 0; column < energy.rows; column++)
        memset(ROW(float, energy, column), 0, 4 * energy.columns);

    for (ptrdiff_t first = 0; first < all_frames; first += RUN) {
        ptrdiff_t frames = least(RUN, all_frames - first), offset = first * transform.rows;
        memset(power, 0, 4 * RUN * (bins + low_frames.columns));
        for (ptrdiff_t k = 0; k < blind; k++) {
            add_power(ROW(float, y, k) + offset, frames, transform, (Vector *)power, sums + longest);
            if (longest) {
                memcpy(sums, ROW(float, last_sums, k), 4 * longest);
                add_low_bands(sums + longest, low_frames, low);
                memcpy(ROW(float, last_sums, k), sums + frames, 4 * longest);
            }
        }
        ptrdiff_t column = 0;
        for (; column < bands.columns - 1; column++)
            for (ptrdiff_t bin = ROW(int64_t, bands, 0)[column]; bin < ROW(int64_t, bands, 0)[column + 1];
                 bin++)
                add_to_cells(power + bin, bins, frames, scale, first, cell_frames,
                             ROW(float, energy, column));
        for (ptrdiff_t band = 0; band < low_frames.columns; band++, column++)
            add_to_cells(low + band * RUN, 1, frames, scale / ROW(int64_t, low_frames, 0)[band], first,
                         cell_frames, ROW(float, energy, column));
        for (ptrdiff_t k = blind; k < y.rows; k++, column++) {
            memset(power, 0, 4 * RUN * bins);
            add_power(ROW(float, y, k) + offset, frames, transform, (Vector *)power, sums + longest);
            for (ptrdiff_t bin = 0; bin < bins; bin++)
                add_to_cells(power + bin, bins, frames, scale, first, cell_frames,
                             ROW(float, energy, column));
        }
    }
    for (ptrdiff_t column = 0; column < energy.rows; column++) {
        float *cells = ROW(float, energy, column);
        for (ptrdiff_t cell = 0; cell < energy.columns; cell++)
            cells[cell] = cells[cell] < ceiling ? cells[cell] : ceiling;
    }
    free(allocation);
    return true;
}
