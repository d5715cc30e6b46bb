"""A multichannel FIR filter by overlap-save, in single precision.

The caller keeps the past input, so the output never depends on how the work was cut, and each call can
take the cheapest route: batches of long transforms for much input, and for a little input through a long
filter, short transforms against partitions of the filter.
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import fft

from faintwatch.polymat.matrix import Array

_LEAST_PARTITIONED_TAPS = 512
# Values in one batch of blocks: enough to spread the cost of each bin's matrix product, yet near the cache.
_BATCH_VALUES = 1 << 17
_LEAST_BATCH_BLOCKS = 16


def _blocks(x: Array, count: int, hop: int, size: int) -> Array:
    """(count, size, channels): overlapping views, of a zero-padded copy if x ends too soon."""
    missing = (count - 1) * hop + size - len(x)
    if missing > 0:
        x = np.concatenate([x, np.zeros((missing, x.shape[1]), x.dtype)])
    return as_strided(x, (count, size, x.shape[1]), (hop * x.strides[0], *x.strides), writeable=False)


class Convolver:
    """Filters (n_samples, M) input with `coefficients`, (taps, K, M).

    `partition_samples` is the least input that a live stream brings at a time.
    """

    def __init__(self, coefficients: Array, partition_samples: int | None = None) -> None:
        is_complex = coefficients.dtype.kind == "c"
        self._coefficients = coefficients.swapaxes(1, 2).astype(np.complex64 if is_complex else np.float32)
        self._forward, self._back = (fft.fft, fft.ifft) if is_complex else (fft.rfft, fft.irfft)
        self.taps, self.outputs = coefficients.shape[:2]
        self.size = 1 << (max(64, self.taps * (4 if self.taps <= 2048 else 2)) - 1).bit_length()
        self._partition = partition_samples if self.taps >= _LEAST_PARTITIONED_TAPS else None
        self._responses: dict[int, Array] = {}
        self._partition_responses: Array | None = None
        self.reset()

    def reset(self) -> None:
        """Forget the spectra of past input that were kept from the last call."""
        self._recent: tuple[int, Array] | None = None

    def process(self, x: Array, position: int | None = None) -> Array:
        """The (K, len(x) - taps + 1) outputs that need no sample outside x.

        `position` numbers the first output. Consecutive calls that give it can share work.
        """
        count = len(x) - self.taps + 1
        hop = self._partition
        if position is not None and hop and count % hop == 0 and count <= min(3 * hop, self.taps // 2):
            return self._partitioned(x, position, hop)
        y = np.empty((self.outputs, count), self._coefficients.dtype)
        hop = self.size - self.taps + 1
        whole = count // hop * hop
        batch = hop * max(_LEAST_BATCH_BLOCKS, _BATCH_VALUES // (self.size * x.shape[1]))
        for start in range(0, whole, batch):
            stop = min(start + batch, whole)
            self._batch(x[start : stop + self.taps - 1], self.size, y[:, start:stop])
        if whole < count:
            self._batch(x[whole:], 1 << (len(x) - whole - 1).bit_length(), y[:, whole:])
        return y

    def _batch(self, x: Array, size: int, y: Array) -> None:
        if size not in self._responses:
            self._responses[size] = self._forward(self._coefficients, size, axis=0)
        hop = min(size - self.taps + 1, y.shape[1])
        spectra = self._forward(_blocks(x, y.shape[1] // hop, hop, size).swapaxes(0, 1), axis=0)
        mixed = spectra @ self._responses[size]
        blocks = self._back(mixed.transpose(2, 1, 0), size, axis=2)
        y.reshape(self.outputs, -1, hop)[:] = blocks[:, :, self.taps - 1 : self.taps - 1 + hop]

    def _partitioned(self, x: Array, position: int, hop: int) -> Array:
        parts, count = -(-self.taps // hop), (len(x) - self.taps + 1) // hop
        size, channels = fft.next_fast_len(2 * hop, real=True), x.shape[1]
        if self._partition_responses is None:
            padded = np.pad(self._coefficients, ((0, parts * hop - self.taps), (0, 0), (0, 0)))
            oldest_first = padded.reshape(parts, hop, channels, -1)[::-1].swapaxes(0, 1)
            responses = self._forward(oldest_first, size, axis=0)
            self._partition_responses = responses.reshape(len(responses), parts * channels, -1)

        past = self._recent[1] if self._recent and self._recent[0] == position else None
        fresh = count if past is not None else count + parts - 1
        needed = (fresh + 1) * hop
        tail = x[-needed:] if needed <= len(x) else np.pad(x, ((needed - len(x), 0), (0, 0)))
        spectra = self._forward(_blocks(tail, fresh, hop, 2 * hop).swapaxes(0, 1), size, axis=0)
        if past is not None:
            spectra = np.concatenate([past, spectra], axis=1)
        self._recent = position + count * hop, spectra[:, count:]

        mixed = [
            spectra[:, block : block + parts].reshape(len(spectra), 1, -1) @ self._partition_responses
            for block in range(count)
        ]
        blocks = self._back(np.concatenate(mixed, axis=1).transpose(2, 1, 0), size, axis=2)
        return np.asarray(blocks[:, :, hop : 2 * hop].reshape(self.outputs, -1))
