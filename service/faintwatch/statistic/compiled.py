"""Overlap-save compiled with Numba, for the extra `faintwatch[fast]`.

Sixteen blocks are transformed at once, one in each SIMD lane, so no butterfly needs a shuffle. The forward
transform leaves its bins in bit-reversed order and the inverse takes them so, which saves both reorderings.
A real filter treats real and imaginary parts alike, so real input packs two blocks into each lane.
"""

import numpy as np
from numba import njit
from scipy import fft

from faintwatch.polymat.matrix import Array
from faintwatch.statistic.lanes import LANES, load, splat, store, transpose, zeros

_compile = njit(cache=True, nogil=True, error_model="numpy")


# The values in one row of a plane: a vector of real parts, then one of imaginary parts.
_ROW = 2 * LANES


@_compile
def _transform(data: Array, plane: int, twiddles: Array, inverse: bool) -> None:
    """In place and unscaled, on the rows from offset `plane` on."""
    size = 2 * len(twiddles)
    half = 1 if inverse else size // 2
    while 1 <= half < size:
        for offset in range(half):
            turn = offset * (size // half)
            cos, sin = splat(twiddles, turn), splat(twiddles, turn + 1)
            for a in range(plane + offset * _ROW, plane + size * _ROW, 2 * half * _ROW):
                b = a + half * _ROW
                a_re, a_im, b_re, b_im = (
                    load(data, a),
                    load(data, a + LANES),
                    load(data, b),
                    load(data, b + LANES),
                )
                if inverse:
                    b_re, b_im = b_re * cos - b_im * sin, b_im * cos + b_re * sin
                store(data, a, a_re + b_re)
                store(data, a + LANES, a_im + b_im)
                b_re, b_im = a_re - b_re, a_im - b_im
                if not inverse:
                    b_re, b_im = b_re * cos + b_im * sin, b_im * cos - b_re * sin
                store(data, b, b_re)
                store(data, b + LANES, b_im)
        half = 2 * half if inverse else half // 2


@_compile
def _mix(data: Array, pitch: int, response: Array) -> None:
    """Each bin of the M inputs' planes times `response`, (size, K, M, 2), into the K planes that follow.

    Outputs go in pairs, with a sum for each real product, so that no multiply-add waits for the one before.
    """
    size, outputs, channels, _ = response.shape
    for index in range(size):
        for output in range(0, outputs, 2):
            other = min(output + 1, outputs - 1)
            g, h = 2 * (index * outputs + output) * channels, 2 * (index * outputs + other) * channels
            g_rr = g_ii = g_ri = g_ir = h_rr = h_ii = h_ri = h_ir = zeros()
            for channel in range(channels):
                at = channel * pitch + index * _ROW
                x_re, x_im = load(data, at), load(data, at + LANES)
                re, im = splat(response, g + 2 * channel), splat(response, g + 2 * channel + 1)
                g_rr, g_ii, g_ri, g_ir = (
                    g_rr + x_re * re,
                    g_ii + x_im * im,
                    g_ri + x_re * im,
                    g_ir + x_im * re,
                )
                re, im = splat(response, h + 2 * channel), splat(response, h + 2 * channel + 1)
                h_rr, h_ii, h_ri, h_ir = (
                    h_rr + x_re * re,
                    h_ii + x_im * im,
                    h_ri + x_re * im,
                    h_ir + x_im * re,
                )
            g, h = (channels + output) * pitch + index * _ROW, (channels + other) * pitch + index * _ROW
            store(data, g, g_rr - g_ii)
            store(data, g + LANES, g_ri + g_ir)
            store(data, h, h_rr - h_ii)
            store(data, h + LANES, h_ri + h_ir)


@_compile
def _overlap_save(
    x: Array, y: Array, response: Array, twiddles: Array, data: Array, into: Array, out_of: Array
) -> None:
    """x and y are as `CompiledConvolver.process` has them, with complex numbers as pairs of real ones.

    `into` and `out_of` give the place in the planes of each value of an input and an output block.
    """
    size, outputs, channels, _ = response.shape
    pitch, blocks, hop_values = len(data) // (channels + outputs), y.shape[1], y.shape[2]
    packed = 2 * size * channels // len(into)
    for first in range(0, blocks, packed * LANES):
        # Lanes beyond the last block repeat it.
        lanes = (
            np.minimum(np.arange(first, first + packed * LANES), blocks - 1).reshape(packed, LANES)
            * hop_values
        )
        for part in range(packed):
            rows = lanes[part] * channels
            for at in range(0, len(into), LANES):
                transpose(x, at, rows, data, part * LANES, into[at:])
        for channel in range(channels):
            _transform(data, channel * pitch, twiddles, False)
        _mix(data, pitch, response)
        for output in range(outputs):
            plane = (channels + output) * pitch
            _transform(data, plane, twiddles, True)
            for part in range(packed):
                rows = lanes[part]
                for at in range(0, hop_values, LANES):
                    transpose(
                        data, plane + part * LANES, out_of[at:], y, output * blocks * hop_values + at, rows
                    )


class CompiledConvolver:
    """For `coefficients`, (taps, M, K), in single precision. `size` is a power of two, at least taps + 15."""

    def __init__(self, coefficients: Array, size: int) -> None:
        taps, channels, outputs = coefficients.shape
        self.size, self.hop = size, (size - taps + 1) // LANES * LANES
        reversal = np.arange(size).reshape([2] * (size.bit_length() - 1)).T.ravel()
        response = fft.fft(coefficients.swapaxes(1, 2), size, axis=0, norm="forward")[reversal]
        self._response = np.ascontiguousarray(response)[..., np.newaxis].view(np.float32)
        turns = np.exp(2j * np.pi * np.arange(size // 2) / size).astype(np.complex64)
        self._twiddles = turns[:, np.newaxis].view(np.float32)

        # One spare row per plane keeps the planes from competing for the same lines of the cache.
        pitch = (size + 1) * _ROW
        spare = np.empty((channels + outputs) * pitch + LANES, np.float32)
        # Aligned, so that no vector straddles two lines of the cache.
        self._data = spare[-spare.ctypes.data // spare.itemsize % LANES :][: len(spare) - LANES]
        rows, planes, parts = np.ogrid[:size, :channels, : 2 if coefficients.dtype.kind == "c" else 1]
        places = rows * _ROW + planes * pitch + parts * LANES
        self._into, self._out_of = places.ravel(), places[size - self.hop :, 0].ravel()

    def process(self, x: Array) -> Array:
        """(K, n_blocks, hop): the outputs for contiguous x of (n_blocks - 1) * hop + size samples."""
        blocks, rest = divmod(len(x) - self.size + self.hop, self.hop)
        _, outputs, channels, _ = self._response.shape
        if rest or blocks < 1 or not x.flags.c_contiguous or x[0].nbytes * self.size != 4 * len(self._into):
            raise ValueError(f"x of shape {x.shape} is not whole, contiguous blocks of {channels} channels")
        y = np.empty((outputs, blocks, self.hop), x.dtype)
        _overlap_save(
            x.view(np.float32),
            y.view(np.float32),
            self._response,
            self._twiddles,
            self._data,
            self._into,
            self._out_of,
        )
        return y
