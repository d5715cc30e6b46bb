/* Each evaluation of each window, with the tests side by side in vectors.
 *
 * `sliding_means` is that of `windows`. `peak_scores` goes on to `scoring.score` in the same pass, and keeps
 * only the highest score of all tests, which is enough while no event is open.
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

/* The tests of vector `v`, from each column's sum over the window, `inside`, and its mean over the windows of
 * the recent past. */
INLINE void weigh(const Tests *tests, ptrdiff_t v, ptrdiff_t vectors, const float *inside, const float *past,
                  ptrdiff_t columns, Vector *window, Vector *recent) {
    *window = (Vector){0}, *recent = (Vector){0} + 1e-30f;
    for (ptrdiff_t column = 0; column < columns; column++) {
        *window += tests->weights[column * vectors + v] * inside[column];
        *recent += tests->weights[column * vectors + v] * past[column];
    }
}

/* Column `at` of `means`, which has a row for each test's window, and then one for each test's recent past. */
INLINE void put_means(const Tests *tests, ptrdiff_t vectors, const float *inside, const float *past,
                      ptrdiff_t columns, Matrix means, ptrdiff_t at) {
    ptrdiff_t count = means.rows / 2;
    for (ptrdiff_t v = 0; v < vectors; v++) {
        Vector window, recent;
        weigh(tests, v, vectors, inside, past, columns, &window, &recent);
        for (ptrdiff_t i = 0, test = v * WIDTH; i < WIDTH && test < count; i++, test++)
            ROW(float, means, test)[at] = window[i], ROW(float, means, count + test)[at] = recent[i];
    }
}

INLINE float peak(const Tests *tests, ptrdiff_t vectors, const float *inside, const float *past,
                  ptrdiff_t columns) {
    Vector highest = (Vector){0} - INFINITY;
    int32_t whole_band_agrees = 0;
    for (ptrdiff_t v = 0; v < vectors; v++) {
        Vector window, recent;
        weigh(tests, v, vectors, inside, past, columns, &window, &recent);
        Mask agrees = recent < tests->agreement[v];
        if (v == 0) whole_band_agrees = agrees[0];
        agrees &= whole_band_agrees;
        if (tests->is_settled) agrees |= (recent - 1) * tests->to_long[v] < 1;
        Vector against_long = (Vector)(agrees & (Mask)((window - 1) * tests->to_long[v] * tests->caution));
        Vector against_short = (window / recent - 1) * tests->to_short[v];
        highest = larger(larger(against_long, against_short), highest);
    }
    highest = larger(highest, SHUFFLE(highest, highest, 4, 5, 6, 7, 0, 1, 2, 3));
    highest = larger(highest, SHUFFLE(highest, highest, 2, 3, 0, 1, 6, 7, 4, 5));
    return highest[0] > highest[1] ? highest[0] : highest[1];
}

/* A row of `padded` values for each cell, and one before them. They are in double precision, so that a loud
 * burst does not blind later windows. */
INLINE void running_sums(Matrix energy, ptrdiff_t padded, double *sums) {
    for (ptrdiff_t first = 0; first < energy.rows; first += WIDTH) {
        const float *cells[WIDTH];
        for (int i = 0; i < WIDTH; i++) cells[i] = ROW(float, energy, least(first + i, energy.rows - 1));
        double total[WIDTH] = {0}, *into = sums + first;
        memcpy(into, total, sizeof total);
        for (ptrdiff_t cell = 0; cell < energy.columns; cell += WIDTH) {
            ptrdiff_t count = least(WIDTH, energy.columns - cell);
            Vector tile[WIDTH] = {0};
            if (count == WIDTH)
                for (int i = 0; i < WIDTH; i++) tile[i] = *(Vector *)(cells[i] + cell);
            else
                for (int i = 0; i < WIDTH; i++) memcpy(tile + i, cells[i] + cell, 4 * count);
            transpose(tile);
            for (ptrdiff_t at = 0; at < count; at++) {
                into += padded;
                for (int i = 0; i < WIDTH; i++) into[i] = total[i] += ((float *)(tile + at))[i];
            }
        }
    }
}

/* The results are peak scores if there are `factors`, and otherwise means. */
INLINE bool evaluate(Matrix energy, Matrix windows, ptrdiff_t reference_windows, Matrix weights,
                     const Matrix *factors, Levels levels, Matrix results) {
    ptrdiff_t columns = energy.rows, vectors = vectors_for(weights.rows),
              padded = WIDTH * vectors_for(columns);
    void *small, *large;
    Vector *rows =
        scratch(((3 + columns) * vectors + 2 * vectors_for(columns)) * sizeof(Vector), true, &small);
    double *sums = scratch(8 * (energy.columns + 1) * padded, false, &large);
    if (!rows || !sums) return free(small), free(large), false;
    Tests tests = {rows, rows + vectors, rows + 2 * vectors, rows + 3 * vectors, 1, false};
    float *inside = (float *)(tests.weights + columns * vectors), *past = inside + padded;

    running_sums(energy, padded, sums);

    ptrdiff_t done = 0;
    float per_window = 1.0f / reference_windows;
    const int64_t *starts = ROW(int64_t, levels.starts, 0);
    for (ptrdiff_t window = 0; window < windows.rows; window++) {
        const int64_t *plan = ROW(int64_t, windows, window);
        /* Vectors are filled up with the first test, which changes no maximum. */
        for (ptrdiff_t kind = 0; factors && kind < 3; kind++)
            for (ptrdiff_t test = 0; test < vectors * WIDTH; test++)
                ((float *)(rows + kind * vectors))[test] =
                    ROW(float, *factors, kind *weights.rows + (test < weights.rows ? test : 0))[window];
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
            if (factors)
                ROW(float, results, 0)[done++] = peak(&tests, vectors, inside, past, columns);
            else
                put_means(&tests, vectors, inside, past, columns, results, done++);
        }
    }
    free(small), free(large);
    return true;
}

KERNEL bool peak_scores(Matrix energy, Matrix windows, ptrdiff_t reference_windows, Matrix weights,
                        Matrix factors, Levels levels, Matrix peaks) {
    return evaluate(energy, windows, reference_windows, weights, &factors, levels, peaks);
}

KERNEL bool sliding_means(Matrix energy, Matrix windows, ptrdiff_t reference_windows, Matrix weights,
                          Levels levels, Matrix means) {
    return evaluate(energy, windows, reference_windows, weights, NULL, levels, means);
}
