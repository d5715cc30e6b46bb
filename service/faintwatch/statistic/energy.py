"""Samples -> the energy of the filter's output in each cell and column.

The *columns* are the bands of the blind outputs taken together, then one for each signature's output.
"""

import copy
from functools import lru_cache

import numpy as np

from faintwatch.polymat.matrix import Array, PolyMatrix
from faintwatch.statistic import kernels
from faintwatch.statistic.convolver import make_convolver
from faintwatch.statistic.layout import Layout

_BATCH_SAMPLES = 1 << 16
# Far above any event, and far enough below float32's limit that sums stay finite.
_CEILING = 1e30


@lru_cache(32)
def _kernel_tables(layout: Layout) -> tuple[Array, Array, Array]:
    """The transform on real numbers, filled up to whole vectors; the bands' edges in it; the low bands."""
    transform, parts = layout.transform, 2 if layout.is_complex else 1
    if layout.is_complex:
        transform = np.stack([transform, 1j * transform], axis=1).reshape(2 * len(transform), -1)
    transform = np.ascontiguousarray(transform).view(np.float32)
    edges = parts * (np.array(layout.bin_edges, np.int64) - layout.bin_edges[0])
    padded = np.pad(transform, ((0, 0), (0, -transform.shape[1] % kernels.WIDTH)))
    return padded, edges, np.array(layout.low_frames, np.int64)


class EnergyMeter:
    """`fir` has a row for each blind output, then `signatures` more."""

    def __init__(
        self, fir: PolyMatrix, layout: Layout, signatures: int = 0, partition_samples: int | None = None
    ) -> None:
        self.convolver = make_convolver(fir.coefficients, partition_samples)
        self.lead_samples, self.lag_samples = -fir.first_lag, fir.last_lag
        self._layout = layout
        self._blind = fir.shape[0] - signatures
        self._transform, self._tables = layout.transform, _kernel_tables(layout)
        # A complex bin is squared as two real numbers.
        self._bands = (
            np.repeat(layout.membership, 2 if layout.is_complex else 1, axis=1) / layout.cell_samples
        )
        self.reset()

    def twin(self) -> "EnergyMeter":
        """Another meter with the same filter, to measure with while this one keeps its place."""
        other = copy.copy(self)
        other.convolver = copy.copy(self.convolver)
        other.reset()
        return other

    def reset(self) -> None:
        """Forget the last call, so that the next one does not follow on from it."""
        self.convolver.reset()
        self._next_position: int | None = None
        self._last_sums = np.zeros((self._blind, max(self._layout.low_frames, default=0)), np.float32)

    def process(self, x: Array, count: int | None = None, position: int | None = None) -> Array:
        """Mean power per sample, (n_columns, n_cells), of whole cells of the convolver's output.

        `position` numbers the first output. The low bands start from rest unless it follows on.
        """
        return self._energy(self.convolver.process(x, count, position), position)

    def _low_bands(self, frame_sums: Array) -> Array:
        """(n_low_bands, n_frames), from the transform's first bin, (K, n_frames)."""
        longest, count = self._layout.low_frames[-1], frame_sums.shape[1]
        sums = np.concatenate([self._last_sums, frame_sums], axis=1)
        self._last_sums = sums[:, -longest:].copy()
        energy = np.empty((len(self._layout.low_frames), count), np.float32)
        total, summed = sums[:, longest:].copy(), 1
        for row, frames in zip(energy, self._layout.low_frames, strict=True):
            for back in range(summed, frames):
                total += sums[:, longest - back : -back]
            summed = frames
            np.einsum("kf,kf->f", total, total, out=row)
            row /= frames * self._layout.cell_samples
        return energy

    def _energy(self, y: Array, position: int | None) -> Array:
        layout = self._layout
        if position is None or position != self._next_position:
            self._last_sums = np.zeros_like(self._last_sums)
        self._next_position = None if position is None else position + y.shape[1]
        frames = layout.cell_samples // layout.frame_samples
        if kernels.compiled:
            shape = layout.n_bands + len(y) - self._blind, y.shape[1] // layout.cell_samples
            energy = np.empty(shape, np.float32)
            kernels.compiled.band_energies(y, *self._tables, self._last_sums, frames, _CEILING, energy)
            return energy
        bins = (y.reshape(len(y), -1, layout.frame_samples) @ self._transform).view(np.float32)
        blind = bins[: self._blind]
        energy = self._bands @ np.einsum("kfb,kfb->fb", blind, blind).T
        if layout.low_frames:
            energy = np.concatenate([energy, self._low_bands(blind[:, :, 0])])
        if self._blind < len(y):
            known = np.square(bins[self._blind :]) @ self._bands.sum(axis=0)
            energy = np.concatenate([energy, known])
        if frames > 1:
            energy = energy.reshape(len(energy), -1, frames) @ np.ones(frames, np.float32)
        return np.asarray(np.fmin(energy, _CEILING, out=energy))

    def measure(self, x: Array, start: int, stop: int) -> Array:
        """The same for the whole cells of a recording from sample `start` to `stop`, in bounded memory."""
        cell = self._layout.cell_samples
        stop -= (stop - start) % cell
        batch = -(-_BATCH_SAMPLES // cell) * cell
        parts = []
        self.reset()
        for low in range(start, stop, batch):
            y = self.convolver.process(x[low - self.lag_samples : min(low + batch, stop) + self.lead_samples])
            parts.append(self._energy(y, low))
        return np.concatenate(parts, axis=1)
