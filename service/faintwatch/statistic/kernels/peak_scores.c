/* The highest score over all tests for each evaluation of each window, while no event is open.
 *
 * This is `windows.sliding_means` and `scoring.score` in one pass, with the tests side by side in vectors.
 */

#include <math.h>
#include <stdlib.h>

#include "kernels.h"

/* What one window needs, for as long as one long level is in force. Each row has a value for each test. */
typedef struct {
    Vector *to_long, *to_short, *agreement;
    Vector *weights; /* A row for each column: the weight over the level and the window's length. */
    float caution;
    bool is_settled;
} Tests;

INLINE void take_level(Tests *tests, Matrix weights, Levels levels, ptrdiff_t index, ptrdiff_t cells) {
    for (ptrdiff_t column = 0; column < weights.columns; column++) {
        float scale = (float)(1 / ROW(double, levels.level, column)[index]) / cells;
        float *row = (float *)(tests->weights + column * vectors_for(weights.rows));
        for (ptrdiff_t test = 0; test < WIDTH * vectors_for(weights.rows); test++)
            row[test] = ROW(float, weights, test < weights.rows ? test : 0)[column] * scale;
    }
    double support = ROW(double, levels.support_cells, 0)[index];
    tests->is_settled = levels.outlasts_faint_rise && support > levels.settled_cells;
    tests->caution =
        support < levels.settled_cells ? sqrt((1 + cells / levels.memory_cells) / (1 + cells / support)) : 1;
}

/* From each column's sum over the window, `inside`, and its mean over the windows of the recent past. */
INLINE float peak(const Tests *tests, ptrdiff_t vectors, const float *inside, const float *past,
                  ptrdiff_t columns) {
    Vector highest = (Vector){0} - INFINITY;
    int32_t whole_band_agrees = 0;
    for (ptrdiff_t v = 0; v < vectors; v++) {
        Vector window = {0}, recent = (Vector){0} + 1e-30f;
        for (ptrdiff_t column = 0; column < columns; column++) {
            window += tests->weights[column * vectors + v] * inside[column];
            recent += tests->weights[column * vectors + v] * past[column];
        }
        Mask agrees = recent < tests->agreement[v];
        if (v == 0) whole_band_agrees = agrees[0];
        agrees &= whole_band_agrees;
        if (tests->is_settled) agrees |= (recent - 1) * tests->to_long[v] < 1;
        Vector against_long = (Vector)(agrees & (Mask)((window - 1) * tests->to_long[v] * tests->caution));
        Vector against_short = (window / recent - 1) * tests->to_short[v];
        Vector best = choose(against_long > against_short, against_long, against_short);
        highest = choose(best > highest, best, highest);
    }
    float halves[4];
    for (int i = 0; i < 4; i++) halves[i] = highest[i] > highest[i + 4] ? highest[i] : highest[i + 4];
    float low = halves[0] > halves[1] ? halves[0] : halves[1],
          high = halves[2] > halves[3] ? halves[2] : halves[3];
    return low > high ? low : high;
}

KERNEL bool peak_scores(Matrix energy, Matrix windows, ptrdiff_t reference_windows, Matrix weights,
                        Matrix factors, Levels levels, Matrix peaks) {
    ptrdiff_t columns = energy.rows, vectors = vectors_for(weights.rows),
              padded = WIDTH * vectors_for(columns);
    void *small, *large;
    Vector *rows =
        scratch(((3 + columns) * vectors + 2 * vectors_for(columns)) * sizeof(Vector), true, &small);
    double *sums = scratch(8 * (energy.columns + 1) * padded, false, &large);
    if (!rows || !sums) return free(small), free(large), false;
    Tests tests = {rows, rows + vectors, rows + 2 * vectors, rows + 3 * vectors, 1, false};
    float *inside = (float *)(tests.weights + columns * vectors), *past = inside + padded;

    /* Running sums in double precision, so that a loud burst does not blind later windows. */
    for (ptrdiff_t first = 0; first < columns; first += WIDTH) {
        const float *cells[WIDTH];
        double total[WIDTH] = {0};
        for (int i = 0; i < WIDTH; i++) cells[i] = ROW(float, energy, least(first + i, columns - 1));
        memcpy(sums + first, total, sizeof total);
        for (ptrdiff_t cell = 0; cell < energy.columns; cell++)
            for (int i = 0; i < WIDTH; i++)
                sums[(cell + 1) * padded + first + i] = total[i] += cells[i][cell];
    }

    float *result = ROW(float, peaks, 0), per_window = 1.0f / reference_windows;
    const int64_t *starts = ROW(int64_t, levels.starts, 0);
    for (ptrdiff_t window = 0; window < windows.rows; window++) {
        const int64_t *plan = ROW(int64_t, windows, window);
        /* Vectors are filled up with the first test, which changes no maximum. */
        for (ptrdiff_t kind = 0; kind < 3; kind++)
            for (ptrdiff_t test = 0; test < vectors * WIDTH; test++)
                ((float *)(rows + kind * vectors))[test] =
                    ROW(float, factors, kind *weights.rows + (test < weights.rows ? test : 0))[window];
        for (ptrdiff_t n = 0, index = -1; n < plan[COUNT]; n++) {
            ptrdiff_t end = plan[FIRST_END] + n * plan[STRIDE], before = index;
            while (index < 0 || (index + 1 < levels.starts.columns && starts[index + 1] <= end)) index++;
            if (index != before) take_level(&tests, weights, levels, index, plan[CELLS]);
            const double *newest = sums + (end - levels.first_cell) * padded,
                         *oldest = newest - plan[CELLS] * padded;
            const double *near = oldest - plan[GUARD] * padded,
                         *far = near - reference_windows * plan[CELLS] * padded;
            for (ptrdiff_t first = 0; first < padded; first += WIDTH) {
                for (int i = first; i < first + WIDTH; i++) inside[i] = newest[i] - oldest[i];
                for (int i = first; i < first + WIDTH; i++) past[i] = (float)(near[i] - far[i]) * per_window;
            }
            *result++ = peak(&tests, vectors, inside, past, columns);
        }
    }
    free(small), free(large);
    return true;
}
