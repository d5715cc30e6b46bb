/* `Convolver`: a multichannel FIR filter by overlap-save.
 *
 * Eight blocks are transformed at once, one in each element of a vector, so no butterfly needs a shuffle.
 * The forward transform (decimation in frequency) leaves its bins in bit-reversed order and the inverse
 * (decimation in time) takes them so, which saves both reorderings. A real filter treats real and imaginary
 * parts alike, so real input goes sixteen blocks at once.
 */

#include <stdlib.h>

#include "kernels.h"

/* Enough sums at once to keep two multipliers busy. */
#define WIDE_OUTPUTS 6

typedef struct {
    Vector re, im;
} Complex;

INLINE Complex add(Complex a, Complex b) { return (Complex){a.re + b.re, a.im + b.im}; }
INLINE Complex subtract(Complex a, Complex b) { return (Complex){a.re - b.re, a.im - b.im}; }
INLINE Complex times_i(Complex a) { return (Complex){-a.im, a.re}; }
INLINE Complex times(Complex a, float re, float im) {
    return (Complex){a.re * re - a.im * im, a.im * re + a.re * im};
}

/* The radix-2 stage that is left over when the size is an odd power of two. It is its own inverse. */
INLINE void pairs(Complex *z, ptrdiff_t size) {
    for (Complex *at = z; at < z + size; at += 2) {
        Complex a = at[0], b = at[1];
        at[0] = add(a, b), at[1] = subtract(a, b);
    }
}

/* `twiddles` holds exp(-2 pi i n / size) for each n. */
INLINE void forward(Complex *z, ptrdiff_t size, const float *twiddles) {
    ptrdiff_t span = size;
    for (; span >= 4; span /= 4) {
        ptrdiff_t quarter = span / 4, turn = 2 * (size / span);
        for (Complex *group = z; group < z + size; group += span) {
            for (ptrdiff_t n = 0; n < quarter; n++) {
                Complex *a = group + n, *b = a + quarter, *c = b + quarter, *d = c + quarter;
                Complex even = add(*a, *c), odd = add(*b, *d);
                Complex near = subtract(*a, *c), far = times_i(subtract(*b, *d));
                const float *one = twiddles + n * turn, *two = one + n * turn, *three = two + n * turn;
                *a = add(even, odd);
                *b = times(subtract(even, odd), two[0], two[1]);
                *c = times(subtract(near, far), one[0], one[1]);
                *d = times(add(near, far), three[0], three[1]);
            }
        }
    }
    if (span == 2) pairs(z, size);
}

/* Undoes `forward` stage by stage, but for a factor of `size`. */
INLINE void inverse(Complex *z, ptrdiff_t size, const float *twiddles) {
    bool is_odd_power = __builtin_ctzll(size) % 2;
    if (is_odd_power) pairs(z, size);
    for (ptrdiff_t span = is_odd_power ? 8 : 4; span <= size; span *= 4) {
        ptrdiff_t quarter = span / 4, turn = 2 * (size / span);
        for (Complex *group = z; group < z + size; group += span) {
            for (ptrdiff_t n = 0; n < quarter; n++) {
                Complex *a = group + n, *b = a + quarter, *c = b + quarter, *d = c + quarter;
                const float *one = twiddles + n * turn, *two = one + n * turn, *three = two + n * turn;
                Complex second = times(*b, two[0], -two[1]), third = times(*c, one[0], -one[1]);
                Complex fourth = times(*d, three[0], -three[1]);
                Complex even = add(*a, second), odd = subtract(*a, second);
                Complex near = add(third, fourth), far = times_i(subtract(third, fourth));
                *a = add(even, near), *b = add(odd, far), *c = subtract(even, near), *d = subtract(odd, far);
            }
        }
    }
}

/* `count` outputs of one bin, together so that no sum waits for the one before. With a `sign` of -1 the input
 * and the outputs are conjugated, which is to use the conjugate of `gains`. */
INLINE void mix(const Complex *inputs, ptrdiff_t channels, const float *gains, float sign, Complex *outputs,
                ptrdiff_t pitch, const int count) {
    Complex sums[4] = {0};
    for (ptrdiff_t channel = 0; channel < channels; channel++) {
        Vector re = inputs[channel * pitch].re, im = inputs[channel * pitch].im * sign;
        for (int k = 0; k < count; k++) {
            const float *gain = gains + 2 * (k * channels + channel);
            sums[k].re = sums[k].re + re * gain[0] - im * gain[1];
            sums[k].im = sums[k].im + im * gain[0] + re * gain[1];
        }
    }
    for (int k = 0; k < count; k++) outputs[k * pitch] = (Complex){sums[k].re, sums[k].im * sign};
}

/* The same where one register holds a whole `Complex`, which then takes two products instead of four. */
INLINE void mix_wide(const Complex *inputs, ptrdiff_t channels, const float *gains, float sign,
                     Complex *outputs, ptrdiff_t pitch) {
    typedef float Wide __attribute__((vector_size(sizeof(Complex)), aligned(4), may_alias));
    Wide by_re[WIDE_OUTPUTS] = {0}, by_im[WIDE_OUTPUTS] = {0};
    for (ptrdiff_t channel = 0; channel < channels; channel++) {
        Wide input = *(const Wide *)(inputs + channel * pitch);
        for (int k = 0; k < WIDE_OUTPUTS; k++) {
            const float *gain = gains + 2 * (k * channels + channel);
            by_re[k] += input * gain[0], by_im[k] += input * gain[1];
        }
    }
    for (int k = 0; k < WIDE_OUTPUTS; k++) {
        Complex first, second;
        *(Wide *)&first = by_re[k], *(Wide *)&second = by_im[k] * sign;
        outputs[k * pitch] = add(first, times_i(second));
    }
}

INLINE void mix_bin(const Complex *inputs, ptrdiff_t channels, const float *gains, float sign,
                    Complex *outputs, ptrdiff_t count, ptrdiff_t pitch) {
    for (; count >= WIDE_OUTPUTS && HAS_WIDE_REGISTERS; count -= WIDE_OUTPUTS) {
        mix_wide(inputs, channels, gains, sign, outputs, pitch);
        gains += 2 * WIDE_OUTPUTS * channels, outputs += WIDE_OUTPUTS * pitch;
    }
    for (; count > 3; count -= 4, gains += 8 * channels, outputs += 4 * pitch)
        mix(inputs, channels, gains, sign, outputs, pitch, 4);
    if (count == 3) mix(inputs, channels, gains, sign, outputs, pitch, 3);
    if (count == 2) mix(inputs, channels, gains, sign, outputs, pitch, 2);
    if (count == 1) mix(inputs, channels, gains, sign, outputs, pitch, 1);
}

/* The blocks of x that begin at the rows `starts`, into `planes`, at the `places` of a block's values. */
INLINE void gather(Matrix x, const ptrdiff_t *starts, ptrdiff_t size, const int32_t *places, Vector *planes) {
    for (ptrdiff_t at = 0; at < size * x.columns; at += WIDTH) {
        Vector tile[WIDTH];
        for (int i = 0; i < WIDTH; i++) tile[i] = *(Vector *)(ROW(float, x, starts[i]) + at);
        transpose(tile);
        for (int i = 0; i < WIDTH; i++) planes[places[at + i]] = tile[i];
    }
}

/* The reverse for one output, whose samples are `parts` floats each. */
INLINE void scatter(const Vector *plane, ptrdiff_t hop, ptrdiff_t parts, const ptrdiff_t *starts, float *y) {
    ptrdiff_t step = 2 / parts;
    for (ptrdiff_t at = 0; at < hop * parts; at += WIDTH) {
        Vector tile[WIDTH];
        for (int i = 0; i < WIDTH; i++) tile[i] = plane[(at + i) * step];
        transpose(tile);
        for (int i = 0; i < WIDTH; i++) *(Vector *)(y + starts[i] * parts + at) = tile[i];
    }
}

KERNEL bool overlap_save(Matrix x, Matrix response, Matrix twiddles, ptrdiff_t hop, Matrix y) {
    ptrdiff_t parts = x.is_complex ? 2 : 1, channels = x.columns / parts, count = y.columns / parts;
    ptrdiff_t size = twiddles.columns / 2, halves = 2 / parts;
    /* A spare row in each plane keeps the planes from competing for the same lines of the cache. */
    ptrdiff_t pitch = size + 1, planes = channels + y.rows;
    void *allocation;
    Complex *inputs = scratch(planes * pitch * sizeof(Complex) + size * x.columns * 4, false, &allocation);
    if (!inputs) return false;
    Complex *outputs = inputs + channels * pitch;
    int32_t *places = (int32_t *)(inputs + planes * pitch);
    for (ptrdiff_t column = 0; column < x.columns; column++) {
        int32_t first = 2 * (column / parts) * pitch + column % parts;
        for (ptrdiff_t row = 0; row < size; row++) places[row * x.columns + column] = first + 2 * row;
    }

    for (ptrdiff_t done = 0; done < count; done += halves * WIDTH * hop) {
        /* The last block is moved back to end with the input, and those beyond it repeat it. */
        ptrdiff_t starts[2 * WIDTH];
        for (int block = 0; block < 2 * WIDTH; block++)
            starts[block] = least(done + block * hop, count - hop);
        for (ptrdiff_t half = 0; half < halves; half++)
            gather(x, starts + half * WIDTH, size, places, (Vector *)inputs + half);
        for (ptrdiff_t channel = 0; channel < channels; channel++)
            forward(inputs + channel * pitch, size, ROW(float, twiddles, 0));

        for (ptrdiff_t row = 0, bin = 0, mirror = 0; bin < response.rows; bin++) {
            const float *gains = ROW(float, response, bin);
            mix_bin(inputs + row, channels, gains, 1, outputs + row, y.rows, pitch);
            /* A real filter's response is given up to half the rate, and is the conjugate above that. */
            if (!x.is_complex && bin > 0 && 2 * bin < size)
                mix_bin(inputs + mirror, channels, gains, -1, outputs + mirror, y.rows, pitch);
            /* Bin size - (bin + 1) is the complement of `bin`. Adding one to a bin flips its last bits, and
             * so the first bits of its row. */
            mirror = size - 1 - row;
            row ^= size - (size >> (__builtin_ctzll(bin + 1) + 1));
        }

        for (ptrdiff_t k = 0; k < y.rows; k++) {
            inverse(outputs + k * pitch, size, ROW(float, twiddles, 0));
            const Vector *valid = (Vector *)(outputs + k * pitch + size - hop);
            for (ptrdiff_t half = 0; half < halves; half++)
                scatter(valid + half, hop, parts, starts + half * WIDTH, ROW(float, y, k));
        }
    }
    free(allocation);
    return true;
}
