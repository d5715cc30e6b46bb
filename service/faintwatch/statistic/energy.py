"""Samples -> the energy of the filter's output in each cell and column.

The *columns* are the bands of the blind outputs taken together, then one for each signature's output.
"""

import numpy as np

from faintwatch.polymat.matrix import Array, PolyMatrix
from faintwatch.statistic.convolver import Convolver
from faintwatch.statistic.layout import Layout

_BATCH_SAMPLES = 1 << 16
# Far above any event, and far enough below float32's limit that sums stay finite.
_CEILING = 1e30


class EnergyMeter:
    """`fir` has a row for each blind output, then `signatures` more."""

    def __init__(
        self, fir: PolyMatrix, layout: Layout, signatures: int = 0, partition_samples: int | None = None
    ) -> None:
        self.convolver = Convolver(fir.coefficients, partition_samples)
        self.lead_samples, self.lag_samples = -fir.first_lag, fir.last_lag
        self._layout = layout
        self._blind = fir.shape[0] - signatures
        self._transform = layout.transform
        # A complex bin is squared as two real numbers.
        self._bands = (
            np.repeat(layout.membership, 2 if layout.is_complex else 1, axis=1) / layout.cell_samples
        )

    def process(self, x: Array, count: int | None = None, position: int | None = None) -> Array:
        """Mean power per sample, (n_columns, n_cells), of whole cells of the convolver's output."""
        layout = self._layout
        y = self.convolver.process(x, count, position)
        bins = (y.reshape(len(y), -1, layout.frame_samples) @ self._transform).view(np.float32)
        blind = bins[: self._blind]
        energy = self._bands @ np.einsum("kfb,kfb->fb", blind, blind).T
        if self._blind < len(y):
            known = np.square(bins[self._blind :]) @ self._bands.sum(axis=0)
            energy = np.concatenate([energy, known])
        frames = layout.cell_samples // layout.frame_samples
        if frames > 1:
            energy = energy.reshape(len(energy), -1, frames) @ np.ones(frames, np.float32)
        return np.asarray(np.fmin(energy, _CEILING, out=energy))

    def measure(self, x: Array, start: int, stop: int) -> Array:
        """The same for the whole cells of a recording from sample `start` to `stop`, in bounded memory."""
        cell = self._layout.cell_samples
        stop -= (stop - start) % cell
        batch = -(-_BATCH_SAMPLES // cell) * cell
        parts = [
            self.process(x[low - self.lag_samples : min(low + batch, stop) + self.lead_samples])
            for low in range(start, stop, batch)
        ]
        return np.concatenate(parts, axis=1)
