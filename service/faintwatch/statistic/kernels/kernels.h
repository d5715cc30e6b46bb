/* What the kernels share. They touch no Python object, and trust the shapes that module.c has checked. */

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* Values in one SIMD vector. The compiler splits the vector if the processor's own are narrower. */
#define WIDTH 8
typedef float Vector __attribute__((vector_size(4 * WIDTH), aligned(4), may_alias));
typedef int32_t Mask __attribute__((vector_size(4 * WIDTH)));

#define INLINE static inline __attribute__((always_inline))

/* Each kernel is compiled for several kinds of processor, and the loader picks the best that will run. */
#if !defined(__x86_64__) || !defined(__GLIBC__) || defined(__clang__)
#define KERNEL
#elif __GNUC__ >= 12
#define KERNEL __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#define HAS_WIDE_REGISTERS __builtin_cpu_supports("x86-64-v4")
#else
#define KERNEL __attribute__((target_clones("fma", "default")))
#endif
#ifndef HAS_WIDE_REGISTERS
#define HAS_WIDE_REGISTERS false
#endif

/* A NumPy array of one or two dimensions, whose rows are contiguous. A complex number takes two columns. */
typedef struct {
    char *data;
    ptrdiff_t rows, columns, row_bytes;
    bool is_complex;
} Matrix;

#define ROW(type, matrix, row) ((type *)((matrix).data + (row) * (matrix).row_bytes))

INLINE ptrdiff_t least(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }
INLINE ptrdiff_t vectors_for(ptrdiff_t values) { return (values + WIDTH - 1) / WIDTH; }

INLINE Vector choose(Mask mask, Vector yes, Vector no) {
    return (Vector)((mask & (Mask)yes) | (~mask & (Mask)no));
}

INLINE Vector larger(Vector a, Vector b) { return choose(a > b, a, b); }

#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (Mask){__VA_ARGS__})
#endif

/* Transposes an 8 by 8 tile, by exchanging single values, then pairs, then halves. */
INLINE void transpose(Vector *v) {
    Vector t[WIDTH], u[WIDTH];
    for (int i = 0; i < WIDTH; i += 2) {
        t[i] = SHUFFLE(v[i], v[i + 1], 0, 8, 1, 9, 4, 12, 5, 13);
        t[i + 1] = SHUFFLE(v[i], v[i + 1], 2, 10, 3, 11, 6, 14, 7, 15);
    }
    for (int i = 0; i < 4; i++) {
        int from = i / 2 * 4 + i % 2;
        u[2 * i] = SHUFFLE(t[from], t[from + 2], 0, 1, 8, 9, 4, 5, 12, 13);
        u[2 * i + 1] = SHUFFLE(t[from], t[from + 2], 2, 3, 10, 11, 6, 7, 14, 15);
    }
    for (int i = 0; i < 4; i++) {
        v[i] = SHUFFLE(u[i], u[i + 4], 0, 1, 2, 3, 8, 9, 10, 11);
        v[i + 4] = SHUFFLE(u[i], u[i + 4], 4, 5, 6, 7, 12, 13, 14, 15);
    }
}

/* Memory that begins on a cache line. `*allocation` is to be freed. */
void *scratch(size_t bytes, bool is_zeroed, void **allocation);

bool looks_sound(Matrix x, Matrix active, ptrdiff_t spacing, double most_energy);

/* Each of the rest returns false if there was no memory. */
bool overlap_save(Matrix x, Matrix response, Matrix twiddles, ptrdiff_t hop, Matrix y);
bool band_energies(Matrix y, Matrix transform, Matrix bands, Matrix low_frames, Matrix last_sums,
                   ptrdiff_t cell_frames, float ceiling, Matrix energy);

/* The columns of `windows`: a window and its guard in cells, and the ends of its evaluations. */
enum { CELLS, GUARD, FIRST_END, STRIDE, COUNT, WINDOW_FIELDS };

typedef struct {
    Matrix starts, level, support_cells;
    ptrdiff_t first_cell;
    double memory_cells, settled_cells;
    bool outlasts_faint_rise;
} Levels;

bool peak_scores(Matrix energy, Matrix windows, ptrdiff_t reference_windows, Matrix weights, Matrix factors,
                 Levels levels, Matrix peaks);
bool sliding_means(Matrix energy, Matrix windows, ptrdiff_t reference_windows, Matrix weights, Levels levels,
                   Matrix means);

typedef struct {
    ptrdiff_t tick_cells;
    double far_under, tiny;
} Following;

/* Returns how many of `levels` it has filled. */
ptrdiff_t follow_level(Matrix energy, Matrix quiet, Matrix before, Following following, Matrix sums,
                       Levels levels);

/* The constants of `spread._Fit`. */
typedef struct {
    double clip, clipped_power, rises_alone, exponent, least_ratio, tolerance;
    int rounds;
} Fit;

bool variance_ratios(Matrix values, Matrix own_shape, Matrix other_shape, Matrix expected, Fit fit,
                     Matrix ratios);

bool invert_positive(Matrix matrices, ptrdiff_t size);
bool quadratic_forms(Matrix vectors, Matrix matrices, ptrdiff_t channels, Matrix forms);

typedef struct {
    double least_gain, most_gain, settled_rise, loudest_frame;
    int rounds;
} GustLimits;

bool gust_gains(Matrix frames, Matrix taper, Matrix shared, Matrix own, Matrix parts, GustLimits limits,
                Matrix gains, Matrix inverses);
