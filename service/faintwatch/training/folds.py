"""Cross-validation: each quarter of the span is scored by a filter fitted to the other three.

A filter always does better on the samples that fitted it, often by many times the statistic's spread.
So every choice and every threshold rests on held-out samples.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from faintwatch.design.background import Spectrum, estimate_covariance
from faintwatch.design.recipe import Recipe
from faintwatch.polymat.matrix import Array, PolyMatrix
from faintwatch.statistic.energy import EnergyMeter
from faintwatch.statistic.layout import Layout

FOLDS = 4


class Energies(NamedTuple):
    energy: Array
    """(n_columns, n_cells)."""
    clean: Array
    """(n_cells,): true where the filter reached only usable samples."""
    start_sample: int

    def within(self, samples: Array, layout: Layout) -> Array:
        """Flags for the clean cells that lie in `samples`, or for all of them if those are too few."""
        flags = self.clean & samples[self.start_sample :: layout.cell_samples][: len(self.clean)]
        return flags if np.count_nonzero(flags) >= 8 * layout.window_cells[0] else self.clean

    def to_samples(self, flags: Array, cell_samples: int, n_samples: int) -> Array:
        """Flags for the clean cells, as flags for samples. A span that was not measured goes with its
        sides."""
        index = np.flatnonzero(self.clean)
        cells = (np.arange(0, n_samples, cell_samples) - self.start_sample) // cell_samples
        after = np.searchsorted(index, cells).clip(0, len(index) - 1)
        before = (np.searchsorted(index, cells, "right") - 1).clip(0)
        return np.asarray((flags[after] | flags[before]).repeat(cell_samples)[:n_samples])


def measure(
    fir: PolyMatrix, layout: Layout, x: Array, usable: Array, span: tuple[int, int], signatures: int = 0
) -> Energies:
    """The energies of the cells in `span` for which x holds the filter's whole reach."""
    meter = EnergyMeter(fir, layout, signatures)
    cell = layout.cell_samples
    start = -(-max(span[0], meter.lag_samples) // cell) * cell
    stop = min(span[1], len(x) - meter.lead_samples)
    if stop - start < cell:
        return Energies(np.zeros((layout.n_bands + signatures, 0), np.float32), np.zeros(0, bool), start)
    energy = meter.measure(x, start, stop)
    starts = start + cell * np.arange(energy.shape[1])
    bad = np.flatnonzero(~usable)
    clean = np.searchsorted(bad, starts - meter.lag_samples) == np.searchsorted(
        bad, starts + cell + meter.lead_samples
    )
    return Energies(energy, clean, start)


class Folds:
    """The span's quarters, latest first. It keeps the covariances and spectra that candidates share."""

    def __init__(self, x: Array, usable: Array, layout: Layout, active: Sequence[int]) -> None:
        """x is centred, and finite even where it is not `usable`."""
        self.x, self.usable, self.layout, self.active = x, usable, layout, active
        # Quarters of what is usable, so that none is left empty.
        counts = np.cumsum(usable)
        self.samples = int(counts[-1])
        edges = [0, *np.searchsorted(counts, self.samples * np.arange(1, FOLDS) / FOLDS).tolist(), len(x)]
        self.spans = [(edges[index], edges[index + 1]) for index in reversed(range(FOLDS))]
        self._covariances: dict[int, PolyMatrix] = {}
        self._spectra: dict[int, Spectrum] = {}

    def prepare(self, fold: int, max_lag: int) -> PolyMatrix:
        """The covariance without this fold, to at least `max_lag`."""
        if fold not in self._covariances or self._covariances[fold].last_lag < max_lag:
            usable = self.usable.copy()
            usable[slice(*self.spans[fold])] = False
            self._covariances[fold] = estimate_covariance(self.x, usable, max_lag)
        return self._covariances[fold]

    def spectrum(self, fold: int, recipe: Recipe) -> Spectrum:
        known = self._spectra.get(fold)
        if known is None or (known.estimator, known.order) != (recipe.estimator, recipe.order):
            covariance = self.prepare(fold, recipe.order)
            self._spectra[fold] = Spectrum(
                covariance, recipe.estimator, recipe.order, self.layout, self.active
            )
        return self._spectra[fold]

    def held_out(self, fold: int, fir: PolyMatrix, most_samples: int) -> Energies:
        """Of the fold's first `most_samples` usable samples."""
        start, stop = self.spans[fold]
        stop = start + int(np.searchsorted(np.cumsum(self.usable[start:stop]), most_samples, "right"))
        return measure(fir, self.layout, self.x, self.usable, (start, stop))
