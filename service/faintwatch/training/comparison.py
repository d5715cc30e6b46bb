"""Comparing filters of different kinds by the weakest event that each would find in the same samples."""

import math
from typing import NamedTuple

import numpy as np

from faintwatch.design.canceller import Canceller
from faintwatch.polymat.matrix import Array
from faintwatch.polymat.subspace import Grid
from faintwatch.statistic.layout import Layout
from faintwatch.statistic.level import quantiles
from faintwatch.statistic.spread import log_ratios
from faintwatch.statistic.suite import LONG, Suite

# A tracking filter costs time and adds delay, so it must be this much more sensitive than the fixed one.
_WORTH_DB, _LOSS_DB = 2.0, 1.0
# On steady noise, a tracking filter seems about 1 dB better than one that follows only the level.
_BEYOND_SWELLS_DB = 2.5
_QUIETER_SHARE = 0.7
_TYPICAL_DEVIATIONS = 4.5


def probe_gain(canceller: Canceller, layout: Layout, channel_scales: Array) -> Array:
    """(n_bands,): the fixed filter's output for two kinds of event, averaged in decibels.

    One is white noise of the size `channel_scales` on each channel, which stands for a source anywhere. The
    other is like the background in training. It shows a filter that has learned to cancel every direction
    that a moving source passed through, and so every direction that a real event could come from.
    """
    fir = canceller.blind
    grid = Grid(1 << max(2 * fir.n_lags, 8 * layout.frame_samples).bit_length(), layout.is_complex)
    rows = (grid.to_bins(row * channel_scales, 0) for row in fir.coefficients.swapaxes(0, 1))
    power = sum(np.sum(np.abs(row) ** 2, axis=1) for row in rows)
    # A mean of decibels, or the huge gain in an anti-alias filter's stop band would outweigh all else.
    responses = layout.band_responses(grid.cycles) * layout.in_band(grid.cycles) + 1e-12
    white = responses.mean(axis=1) * np.exp(responses @ np.log(power + 1e-300) / responses.sum(axis=1))
    return np.asarray(np.sqrt(white * canceller.level[: layout.n_bands]))


class Sensitivity(NamedTuple):
    """Larger is better, and differences are decibels."""

    contrast_db: float
    """The filter's gain for an event, over its output in the quieter moments."""
    total_db: float
    """That, less the rise that the output's scatter makes necessary."""
    bands_db: Array
    """The same for each band by itself."""

    def is_worth_more(self, other: "Sensitivity", is_running: bool = False) -> bool:
        """Whether a tracking filter should be used rather than `other`. One that `is_running` needs less.

        No band may be much the worse for it, as that may be the one in which the events lie.
        """
        worth_db, loss_db = (0, 2 * _LOSS_DB) if is_running else (_WORTH_DB, _LOSS_DB)
        # A short trial measures contrast well, but scatter only to a decibel or so.
        worth_db = worth_db if self.contrast_db > other.contrast_db else _WORTH_DB
        is_better = self.total_db > other.total_db + worth_db
        return is_better and bool(np.all(self.bands_db > other.bands_db - loss_db))

    def is_beyond_swells(self, swells: "Sensitivity", is_running: bool = False) -> bool:
        """Whether a tracking filter does more than follow the level, which is all that `swells` does."""
        if math.isinf(swells.total_db):
            return self.total_db > swells.total_db
        # A sensor's own noise may come and go in only a part of the band.
        better_half = np.sort(self.bands_db - swells.bands_db)[len(self.bands_db) // 2 :]
        gain_db = max(self.total_db - swells.total_db, float(better_half.mean()))
        return gain_db > _BEYOND_SWELLS_DB / (2 if is_running else 1)


def sensitivity(suite: Suite, energy: Array, gain: Array) -> Sensitivity:
    """`gain` is the probe gain behind `energy`."""
    layout, cells = suite.layout, suite.layout.window_cells[0]
    if energy.shape[1] < 12 * cells:
        return Sensitivity(-math.inf, -math.inf, np.full(layout.equal_bands, -math.inf))
    blocks = (
        energy[:, : energy.shape[1] // cells * cells].reshape(len(energy), -1, cells).mean(axis=2) + 1e-30
    )
    (middle,) = quantiles(blocks, 0.5)
    whole = suite.weights[0] @ (blocks / middle[:, np.newaxis])
    level = blocks[:, whole <= quantiles(whole, _QUIETER_SHARE)[0]].mean(axis=1)
    tests = [0, *layout.band_groups[: layout.equal_bands]]
    values = log_ratios(suite, energy, middle)[0][:, tests]
    # From the upper side alone, as codas fill the lower one. Events are among the last tenth.
    deviation = np.maximum(quantiles(values, 0.9)[0] / 1.28, 0.9 * suite.deviation[:, 0, tests])
    deviation[LONG] = np.maximum(deviation[LONG], quantiles(np.abs(values[LONG]), 0.9)[0] / 1.645)
    rises_db = 10 * np.log10(np.expm1(np.minimum(_TYPICAL_DEVIATIONS * deviation.min(axis=0), 50)))
    contrasts_db = 10 * np.log10((gain / level[: layout.n_bands])[: layout.equal_bands] + 1e-300)
    contrast_db = float(np.diff(layout.bin_edges) / np.ptp(layout.bin_edges) @ contrasts_db)
    return Sensitivity(contrast_db, contrast_db - float(rises_db[0]), contrasts_db - rises_db[1:])
