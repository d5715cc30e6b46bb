"""A multichannel FIR filter by overlap-save, in single precision.

The caller keeps the past input, so the output never depends on how the work was cut, and each call can
take the cheapest route: batches of long transforms for much input, and for a little input through a long
filter, short transforms against partitions of the filter.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from faintwatch.polymat.matrix import Array
from faintwatch.statistic import kernels

_LEAST_PARTITIONED_TAPS = 512
# Blocks in one batch: enough to spread the cost of each bin's matrix product, and few enough for the cache.
_BATCH_VALUES = 1 << 16
_BATCH_BLOCKS = 24
# The kernel transforms 8 complex or 16 real blocks at once. That is wasted on a few blocks unless they are
# short, and beyond the largest size they no longer fit the cache.
_KERNEL_SHORT_SIZE, _KERNEL_LARGEST_SIZE = 256, 4096


@functools.cache
def _twiddles(size: int) -> Array:
    return np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)


class _Pass(NamedTuple):
    """One call of the kernel."""

    work: int
    size: int
    hop: int
    outputs: int


def _passes(taps: int, count: int, together: int) -> Iterator[_Pass]:
    """The ways to give `count` outputs that are faster than NumPy."""
    smallest = 1 << (taps + kernels.WIDTH - 2).bit_length()
    for size in (smallest, 2 * smallest, 4 * smallest, 8 * smallest):
        hop = (size - taps + 1) // kernels.WIDTH * kernels.WIDTH
        if size <= _KERNEL_SHORT_SIZE or (size <= _KERNEL_LARGEST_SIZE and 4 * count >= together * size):
            yield _Pass(-(-count // (together * hop)) * size * size.bit_length(), size, hop, count)


@functools.lru_cache(256)
def _kernel_plan(taps: int, count: int, is_complex: bool) -> list[_Pass]:
    """The passes with least work, if any. What is left over by long blocks may go in shorter ones."""
    together, plans = kernels.WIDTH * (1 if is_complex else 2), []
    for whole in _passes(taps, count, together):
        plans.append([whole])
        batches, left_over = divmod(count, together * whole.hop)
        first = whole._replace(work=whole.work // (batches + 1) * batches, outputs=count - left_over)
        if batches > 1:
            plans += [[first, rest] for rest in _passes(taps, left_over, together) if rest.hop <= left_over]
    return min(plans, key=lambda plan: sum(each.work for each in plan), default=[])


def _ending(x: Array, length: int) -> Array:
    """The last `length` rows of x, contiguous, with zeros before x if it has fewer."""
    if length > len(x):
        padded = np.zeros((length, x.shape[1]), x.dtype)
        padded[length - len(x) :] = x
        return padded
    return np.ascontiguousarray(x[len(x) - length :])


def _blocks(x: Array, count: int, hop: int, size: int) -> Array:
    """(size, count, channels): overlapping views that end where x does."""
    x = _ending(x, (count - 1) * hop + size)
    row, value = x.strides
    return np.ndarray((size, count, x.shape[1]), x.dtype, x, strides=(row, hop * row, value))


class Convolver:
    """Filters (n_samples, M) input with `coefficients`, (taps, K, M).

    `partition_samples` is the least input that a live stream brings at a time.
    """

    def __init__(self, coefficients: Array, partition_samples: int | None = None) -> None:
        is_complex = coefficients.dtype.kind == "c"
        self._coefficients = coefficients.swapaxes(1, 2).astype(np.complex64 if is_complex else np.float32)
        self._forward, self._back = (fft.fft, fft.ifft) if is_complex else (fft.rfft, fft.irfft)
        self.taps, self.outputs = coefficients.shape[:2]
        self.size = (
            1
            << (
                max(64, self.taps * (8 if self.taps <= 256 else 4 if self.taps <= 2048 else 2)) - 1
            ).bit_length()
        )
        self._partition = partition_samples if self.taps >= _LEAST_PARTITIONED_TAPS else None
        self._responses: dict[int, Array] = {}
        self._partition_responses: Array | None = None
        self._kernel_responses: dict[int, Array] = {}
        self._is_complex = is_complex
        self.reset()

    def reset(self) -> None:
        """Forget the spectra of past input that were kept from the last call."""
        self._recent: tuple[int, Array] | None = None

    def process(self, x: Array, count: int | None = None, position: int | None = None) -> Array:
        """The last `count` outputs, (K, count), that need no sample outside x; by default all of them.

        Earlier samples than those outputs need save a copy. `position` numbers the first output, and lets
        consecutive calls share work.
        """
        count = len(x) - self.taps + 1 if count is None else count
        hop = self._partition
        if position is not None and hop and count % hop == 0 and count <= min(3 * hop, self.taps // 2):
            return self._partitioned(x, count // hop, position, hop)
        if kernels.compiled and (plan := _kernel_plan(self.taps, count, self._is_complex)):
            return self._compiled(x, count, plan)
        size = min(self.size, 1 << (count + self.taps - 2).bit_length())
        hop = size - self.taps + 1
        blocks = -(-count // hop)
        batches = max(1, round(blocks / max(_BATCH_BLOCKS, _BATCH_VALUES // (size * x.shape[1]))))
        y = np.empty((self.outputs, blocks, hop), self._coefficients.dtype)
        for batch in range(batches):
            first, stop = blocks * batch // batches, blocks * (batch + 1) // batches
            self._batch(
                _blocks(x[: len(x) - (blocks - stop) * hop], stop - first, hop, size), y[:, first:stop]
            )
        return y.reshape(self.outputs, -1)[:, blocks * hop - count :]

    def _compiled(self, x: Array, count: int, plan: list[_Pass]) -> Array:
        assert kernels.compiled
        y = np.empty((self.outputs, max(count, plan[0].hop)), self._coefficients.dtype)
        stop = y.shape[1]
        for _, size, hop, outputs in plan:
            if size not in self._kernel_responses:
                response = self._forward(self._coefficients.swapaxes(1, 2), size, axis=0, norm="forward")
                self._kernel_responses[size] = np.ascontiguousarray(response).reshape(len(response), -1)
            start = stop - max(outputs, hop)
            rows = _ending(x, stop - start - hop + size)
            rows = rows if rows.dtype == y.dtype and rows.flags.aligned else rows.astype(y.dtype)
            kernels.compiled.overlap_save(
                rows, self._kernel_responses[size], _twiddles(size), hop, y[:, start:stop]
            )
            x, stop = x[: len(x) - outputs], start
        return y[:, y.shape[1] - count :]

    def _batch(self, blocks: Array, y: Array) -> None:
        size = len(blocks)
        if size not in self._responses:
            self._responses[size] = self._forward(self._coefficients, size, axis=0)
        mixed = self._forward(blocks, axis=0) @ self._responses[size]
        y[:] = self._back(mixed.transpose(2, 1, 0), size, axis=2)[:, :, self.taps - 1 :]

    def _partitioned(self, x: Array, count: int, position: int, hop: int) -> Array:
        parts = -(-self.taps // hop)
        size, channels = fft.next_fast_len(2 * hop, real=True), x.shape[1]
        if self._partition_responses is None:
            padded = np.pad(self._coefficients, ((0, parts * hop - self.taps), (0, 0), (0, 0)))
            oldest_first = padded.reshape(parts, hop, channels, -1)[::-1].swapaxes(0, 1)
            responses = self._forward(oldest_first, size, axis=0)
            self._partition_responses = responses.reshape(len(responses), parts * channels, -1)

        past = self._recent[1] if self._recent and self._recent[0] == position else None
        fresh = count if past is not None else count + parts - 1
        spectra = self._forward(_blocks(x, fresh, hop, 2 * hop), size, axis=0)
        if past is not None:
            spectra = np.concatenate([past, spectra], axis=1)
        self._recent = position + count * hop, spectra[:, count:]

        mixed = [
            spectra[:, block : block + parts].reshape(len(spectra), 1, -1) @ self._partition_responses
            for block in range(count)
        ]
        blocks = self._back(np.concatenate(mixed, axis=1).transpose(2, 1, 0), size, axis=2)
        return np.asarray(blocks[:, :, hop : 2 * hop].reshape(self.outputs, -1))


class SeparateConvolver:
    """The same for a filter that takes each output from one channel, which needs no matrix products."""

    def __init__(self, coefficients: Array) -> None:
        self._channels = np.abs(coefficients).sum(axis=0).argmax(axis=1)
        self._coefficients = coefficients[:, np.arange(len(self._channels)), self._channels].T
        self._forward, self._back = (
            (fft.fft, fft.ifft) if coefficients.dtype.kind == "c" else (fft.rfft, fft.irfft)
        )
        self.taps = self.size = len(coefficients)

    def reset(self) -> None:
        """It keeps nothing between calls."""

    def process(self, x: Array, count: int | None = None, position: int | None = None) -> Array:
        count = len(x) - self.taps + 1 if count is None else count
        rows = x[len(x) - count - self.taps + 1 :].T[self._channels].astype(self._coefficients.dtype)
        size = fft.next_fast_len(rows.shape[1], real=True)
        y = self._back(self._forward(rows, size) * self._forward(self._coefficients, size), size)
        return np.ascontiguousarray(y[:, self.taps - 1 : rows.shape[1]])


def make_convolver(
    coefficients: Array, partition_samples: int | None = None
) -> Convolver | SeparateConvolver:
    is_separate = np.count_nonzero(coefficients.any(axis=0)) == coefficients.shape[1] > 1
    return SeparateConvolver(coefficients) if is_separate else Convolver(coefficients, partition_samples)
