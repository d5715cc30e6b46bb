/* The kernels as a Python module. Every type, shape and index is checked here, before a kernel sees it. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdlib.h>

#include "kernels.h"

#define CACHE_LINE 64
#define MOST_ARRAYS 8

void *scratch(size_t bytes, bool is_zeroed, void **allocation) {
    *allocation = is_zeroed ? calloc(bytes + CACHE_LINE, 1) : malloc(bytes + CACHE_LINE);
    return *allocation ? (char *)*allocation + -(uintptr_t)*allocation % CACHE_LINE : NULL;
}

/* A call's arrays, which are held until it ends. */
typedef struct {
    PyObject *objects[MOST_ARRAYS];
    Py_buffer buffers[MOST_ARRAYS];
    Matrix matrices[MOST_ARRAYS];
    int held;
} Arrays;

static bool has_type(const Py_buffer *buffer, char type) {
    const char *format = buffer->format;
    switch (type) {
        case 'z': return !strcmp(format, "Zf") || !strcmp(format, "f");
        case 'b': return !strcmp(format, "?");
        case 'c': return !strcmp(format, "Zd");
        case 'i': return buffer->itemsize == 8 && (!strcmp(format, "l") || !strcmp(format, "q"));
        default: return format[0] == type && !format[1];
    }
}

/* `types` has a letter for each array: f is float32, z that or complex64, d float64, c complex128, i
 * int64 and b bool. Capitals are for arrays that are written to. */
static bool hold(Arrays *arrays, const char *types) {
    for (int i = 0; types[i]; i++) {
        Py_buffer *buffer = &arrays->buffers[i];
        bool is_written = types[i] < 'a';
        if (PyObject_GetBuffer(arrays->objects[i], buffer, is_written ? PyBUF_RECORDS : PyBUF_RECORDS_RO))
            return false;
        arrays->held++;
        int last = buffer->ndim - 1;
        if (last < 0 || last > 1 || !has_type(buffer, types[i] | ' ') ||
            (buffer->shape[last] > 1 && buffer->strides[last] != buffer->itemsize)) {
            PyErr_Format(PyExc_ValueError, "array %d has the wrong type, or its rows are not contiguous",
                         i + 1);
            return false;
        }
        bool is_complex = buffer->format[0] == 'Z';
        arrays->matrices[i] =
            (Matrix){buffer->buf, last ? buffer->shape[0] : 1, buffer->shape[last] * (1 + is_complex),
                     buffer->strides[0], is_complex};
    }
    return true;
}

static bool require(bool fits) {
    if (!fits) PyErr_SetString(PyExc_ValueError, "the arrays' shapes do not fit one another");
    return fits;
}

static void release(Arrays *arrays) {
    while (arrays->held) PyBuffer_Release(&arrays->buffers[--arrays->held]);
}

static PyObject *finish(Arrays *arrays, bool has_run) {
    release(arrays);
    if (has_run) return Py_NewRef(Py_None);
    return PyErr_Occurred() ? NULL : PyErr_NoMemory();
}

static bool is_rising(Matrix values, int64_t lowest, int64_t highest) {
    for (ptrdiff_t i = 0; i < values.columns; lowest = ROW(int64_t, values, 0)[i++])
        if (ROW(int64_t, values, 0)[i] < lowest || ROW(int64_t, values, 0)[i] > highest) return false;
    return values.rows == 1;
}

static PyObject *call_looks_sound(PyObject *module, PyObject *arguments) {
    Arrays arrays = {.held = 0};
    PyObject **o = arrays.objects;
    Py_ssize_t spacing;
    double most_energy;
    if (!PyArg_ParseTuple(arguments, "OOnd", o, o + 1, &spacing, &most_energy) || !hold(&arrays, "zi"))
        return finish(&arrays, false);
    Matrix x = arrays.matrices[0], active = arrays.matrices[1];
    if (!require(x.columns > 0 && (x.rows < 2 || x.row_bytes == 4 * x.columns) && spacing > 0 &&
                 is_rising(active, 0, x.columns / (1 + x.is_complex) - 1)))
        return finish(&arrays, false);
    bool is_sound = looks_sound(x, active, spacing, most_energy);
    release(&arrays);
    return PyBool_FromLong(is_sound);
}

static PyObject *call_overlap_save(PyObject *module, PyObject *arguments) {
    Arrays arrays = {.held = 0};
    PyObject **o = arrays.objects;
    Py_ssize_t hop;
    if (!PyArg_ParseTuple(arguments, "OOOnO", o, o + 1, o + 2, &hop, o + 3) || !hold(&arrays, "zzzZ"))
        return finish(&arrays, false);
    Matrix *m = arrays.matrices, x = m[0], response = m[1], twiddles = m[2], y = m[3];
    ptrdiff_t parts = 1 + x.is_complex, size = twiddles.columns / 2, count = y.columns / parts;
    bool has_run =
        require(twiddles.rows == 1 && size >= WIDTH && !(size & (size - 1)) && hop > 0 && hop % WIDTH == 0 &&
                hop <= size && hop <= count && y.is_complex == x.is_complex && x.rows == count - hop + size &&
                x.row_bytes == 4 * x.columns && (size + 1) * x.columns < INT32_MAX / 2 &&
                response.rows == (x.is_complex ? size : size / 2 + 1) &&
                response.columns == 2 * y.rows * (x.columns / parts));
    if (has_run) {
        Py_BEGIN_ALLOW_THREADS
        has_run = overlap_save(x, response, twiddles, hop, y);
        Py_END_ALLOW_THREADS
    }
    return finish(&arrays, has_run);
}

static PyObject *call_band_energies(PyObject *module, PyObject *arguments) {
    Arrays arrays = {.held = 0};
    PyObject **o = arrays.objects;
    Py_ssize_t cell_frames;
    float ceiling;
    if (!PyArg_ParseTuple(arguments, "OOOOOnfO", o, o + 1, o + 2, o + 3, o + 4, &cell_frames, &ceiling,
                          o + 5) ||
        !hold(&arrays, "zfiiFF"))
        return finish(&arrays, false);
    Matrix *m = arrays.matrices, y = m[0], transform = m[1], bands = m[2], low = m[3], sums = m[4],
           energy = m[5];
    bool fits =
        require(cell_frames > 0 && y.columns == energy.columns * cell_frames * transform.rows &&
                transform.columns > 0 && transform.columns % WIDTH == 0 && bands.columns > 1 &&
                is_rising(bands, 0, transform.columns) && is_rising(low, 1, sums.columns) &&
                sums.rows <= y.rows && energy.rows == bands.columns - 1 + low.columns + y.rows - sums.rows);
    return finish(&arrays, fits && (!energy.columns || band_energies(y, transform, bands, low, sums,
                                                                     cell_frames, ceiling, energy)));
}

/* Whether every evaluation lies within the cells, and has its place among the peaks. */
static bool covers(Matrix windows, ptrdiff_t reference_windows, ptrdiff_t first_cell, ptrdiff_t cells,
                   ptrdiff_t places) {
    for (ptrdiff_t window = 0; window < windows.rows; window++) {
        const int64_t *plan = ROW(int64_t, windows, window);
        int64_t first = plan[FIRST_END] - first_cell, last = first + (plan[COUNT] - 1) * plan[STRIDE];
        if (plan[CELLS] < 1 || plan[GUARD] < 0 || plan[STRIDE] < 1 || plan[COUNT] < 0) return false;
        if (plan[COUNT] && (first < (1 + reference_windows) * plan[CELLS] + plan[GUARD] || last > cells))
            return false;
        places -= plan[COUNT];
    }
    return places == 0;
}

static bool has_levels(Levels levels, ptrdiff_t columns) {
    ptrdiff_t count = levels.starts.columns;
    return count > 0 && levels.starts.rows == 1 && levels.level.rows == columns &&
           levels.level.columns == count && levels.support_cells.rows == 1 &&
           levels.support_cells.columns == count;
}

static bool can_evaluate(Matrix energy, Matrix windows, ptrdiff_t reference_windows, Matrix weights,
                         Levels levels, ptrdiff_t places) {
    return windows.columns == WINDOW_FIELDS && reference_windows > 0 &&
           covers(windows, reference_windows, levels.first_cell, energy.columns, places) &&
           weights.rows > 0 && weights.columns == energy.rows && has_levels(levels, energy.rows);
}

static PyObject *call_peak_scores(PyObject *module, PyObject *arguments) {
    Arrays arrays = {.held = 0};
    PyObject **o = arrays.objects;
    Py_ssize_t first_cell, reference_windows;
    double memory_cells, settled_cells;
    int outlasts;
    if (!PyArg_ParseTuple(arguments, "OnOnOO(OOO)ddpO", o, &first_cell, o + 1, &reference_windows, o + 2,
                          o + 3, o + 4, o + 5, o + 6, &memory_cells, &settled_cells, &outlasts, o + 7) ||
        !hold(&arrays, "fiffiddF"))
        return finish(&arrays, false);
    Matrix *m = arrays.matrices, energy = m[0], windows = m[1], weights = m[2], factors = m[3], peaks = m[7];
    Levels levels = {m[4], m[5], m[6], first_cell, memory_cells, settled_cells, outlasts};
    bool fits = require(can_evaluate(energy, windows, reference_windows, weights, levels, peaks.columns) &&
                        peaks.rows == 1 && factors.rows == 3 * weights.rows && factors.columns == windows.rows);
    return finish(&arrays,
                  fits && peak_scores(energy, windows, reference_windows, weights, factors, levels, peaks));
}

static PyObject *call_sliding_means(PyObject *module, PyObject *arguments) {
    Arrays arrays = {.held = 0};
    PyObject **o = arrays.objects;
    Py_ssize_t first_cell, reference_windows;
    if (!PyArg_ParseTuple(arguments, "OnOnO(OOO)O", o, &first_cell, o + 1, &reference_windows, o + 2, o + 3,
                          o + 4, o + 5, o + 6) ||
        !hold(&arrays, "fifiddF"))
        return finish(&arrays, false);
    Matrix *m = arrays.matrices, energy = m[0], windows = m[1], weights = m[2], means = m[6];
    Levels levels = {m[3], m[4], m[5], first_cell};
    bool fits = require(can_evaluate(energy, windows, reference_windows, weights, levels, means.columns) &&
                        means.rows == 2 * weights.rows);
    return finish(&arrays, fits && sliding_means(energy, windows, reference_windows, weights, levels, means));
}

static PyObject *call_follow_level(PyObject *module, PyObject *arguments) {
    Arrays arrays = {.held = 0};
    PyObject **o = arrays.objects;
    Following following;
    Py_ssize_t first_cell;
    if (!PyArg_ParseTuple(arguments, "OOO(ndd)nO(OOO)", o, o + 1, o + 2, &following.tick_cells,
                          &following.far_under, &following.tiny, &first_cell, o + 3, o + 4, o + 5, o + 6) ||
        !hold(&arrays, "fbdDIDD"))
        return finish(&arrays, false);
    Matrix *m = arrays.matrices, energy = m[0], quiet = m[1], before = m[2], sums = m[3];
    Levels levels = {m[4], m[5], m[6], first_cell};
    ptrdiff_t ticks = levels.starts.columns - 1;
    if (!require(following.tick_cells > 0 && energy.columns == ticks * following.tick_cells &&
                 quiet.rows == 1 && quiet.columns == energy.columns && before.rows == energy.rows + 1 &&
                 sums.rows == before.rows && sums.columns == before.columns + ticks &&
                 has_levels(levels, energy.rows)))
        return finish(&arrays, false);
    ptrdiff_t count = follow_level(energy, quiet, before, following, sums, levels);
    release(&arrays);
    return PyLong_FromSsize_t(count);
}

static PyObject *call_variance_ratios(PyObject *module, PyObject *arguments) {
    Arrays arrays = {.held = 0};
    PyObject **o = arrays.objects;
    Fit fit;
    if (!PyArg_ParseTuple(arguments, "OOOO(ddddddi)O", o, o + 1, o + 2, o + 3, &fit.clip, &fit.clipped_power,
                          &fit.rises_alone, &fit.exponent, &fit.least_ratio, &fit.tolerance, &fit.rounds,
                          o + 4) ||
        !hold(&arrays, "fdddD"))
        return finish(&arrays, false);
    Matrix *m = arrays.matrices;
    bool fits = m[0].columns > 0;
    for (int i = 1; i < 5; i++) fits &= m[i].rows == 1 && m[i].columns == m[0].rows;
    return finish(&arrays, require(fits) && variance_ratios(m[0], m[1], m[2], m[3], fit, m[4]));
}

static PyObject *call_invert_positive(PyObject *module, PyObject *arguments) {
    Arrays arrays = {.held = 0};
    Py_ssize_t size;
    if (!PyArg_ParseTuple(arguments, "On", arrays.objects, &size) || !hold(&arrays, "C"))
        return finish(&arrays, false);
    Matrix matrices = arrays.matrices[0];
    bool fits = require(size > 0 && size <= matrices.columns && matrices.columns == 2 * size * size);
    return finish(&arrays, fits && invert_positive(matrices, size));
}

static PyObject *call_quadratic_forms(PyObject *module, PyObject *arguments) {
    Arrays arrays = {.held = 0};
    PyObject **o = arrays.objects;
    Py_ssize_t channels;
    if (!PyArg_ParseTuple(arguments, "OOnO", o, o + 1, &channels, o + 2) || !hold(&arrays, "zzF"))
        return finish(&arrays, false);
    Matrix vectors = arrays.matrices[0], matrices = arrays.matrices[1], forms = arrays.matrices[2];
    bool fits = require(channels > 0 && vectors.rows > 0 && vectors.columns == 2 * channels * forms.columns &&
                        matrices.columns == 2 * channels * channels && matrices.rows % vectors.rows == 0 &&
                        forms.rows == matrices.rows);
    return finish(&arrays, fits && quadratic_forms(vectors, matrices, channels, forms));
}

static PyObject *call_gust_gains(PyObject *module, PyObject *arguments) {
    Arrays arrays = {.held = 0};
    PyObject **o = arrays.objects;
    GustLimits limits;
    if (!PyArg_ParseTuple(arguments, "OOOOO(ddddi)OO", o, o + 1, o + 2, o + 3, o + 4, &limits.least_gain,
                          &limits.most_gain, &limits.settled_rise, &limits.loudest_frame, &limits.rounds,
                          o + 5, o + 6) ||
        !hold(&arrays, "cdcdiDC"))
        return finish(&arrays, false);
    Matrix *m = arrays.matrices, frames = m[0], taper = m[1], shared = m[2], own = m[3], parts = m[4];
    Matrix gains = m[5], inverses = m[6];
    ptrdiff_t bins = own.rows, channels = own.columns;
    bool fits =
        require(taper.rows == 1 && taper.columns > 0 && channels > 0 && frames.rows == bins &&
                frames.columns == 2 * channels * taper.columns &&
                shared.rows == bins && shared.columns == 2 * channels * channels && parts.columns == bins &&
                is_rising(parts, 0, gains.rows - 1) && gains.columns == channels && inverses.rows == bins &&
                inverses.columns == shared.columns);
    return finish(&arrays, fits && gust_gains(frames, taper, shared, own, parts, limits, gains, inverses));
}

static PyMethodDef functions[] = {
    {"looks_sound", call_looks_sound, METH_VARARGS, "See Screening."},
    {"overlap_save", call_overlap_save, METH_VARARGS, "See Convolver."},
    {"band_energies", call_band_energies, METH_VARARGS, "See EnergyMeter."},
    {"peak_scores", call_peak_scores, METH_VARARGS, "See scoring.peak_scores."},
    {"sliding_means", call_sliding_means, METH_VARARGS, "See windows.sliding_means."},
    {"follow_level", call_follow_level, METH_VARARGS, "See LongLevel.follow."},
    {"variance_ratios", call_variance_ratios, METH_VARARGS, "See spread._variance_ratio."},
    {"invert_positive", call_invert_positive, METH_VARARGS, "See inverses.invert_positive."},
    {"quadratic_forms", call_quadratic_forms, METH_VARARGS, "See evidence.quadratic."},
    {"gust_gains", call_gust_gains, METH_VARARGS, "See GustFilter._fit."},
    {NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_compiled", .m_methods = functions};

PyMODINIT_FUNC PyInit__compiled(void) { return PyModuleDef_Init(&definition); }
