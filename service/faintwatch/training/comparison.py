"""Comparing filters of different kinds by the weakest event that each would find in the same samples."""

import math
from typing import NamedTuple

import numpy as np

from faintwatch.design.background import runs
from faintwatch.design.canceller import Canceller
from faintwatch.design.tracking import TrackingFilter
from faintwatch.polymat.matrix import Array
from faintwatch.polymat.subspace import Grid
from faintwatch.statistic.layout import Layout
from faintwatch.statistic.spread import log_ratios
from faintwatch.statistic.suite import LONG, Suite

# A tracking filter costs time and adds delay, so it must be this much more sensitive than the fixed one.
_WORTH_DB, _SHALLOWER_DB = 2.0, 3.0
_QUIETER_SHARE = 0.7
_TYPICAL_DEVIATIONS = 4.5
_BATCH_SAMPLES = 1 << 15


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
    white = layout.band_responses(grid.cycles) @ power / len(grid.cycles)
    return np.asarray(np.sqrt(white * canceller.level[: layout.n_bands]))


class Sensitivity(NamedTuple):
    """Larger is better, and differences are decibels."""

    contrast_db: float
    """The filter's gain for an event from anywhere, over its output in the quieter moments."""
    total_db: float
    """That, less the rise that the output's scatter makes necessary."""

    def is_worth_more(self, other: "Sensitivity", is_running: bool = False) -> bool:
        """Whether a tracking filter should be used rather than `other`. One that `is_running` needs less.

        Its short frames must not cancel much less, or it would be blind to what the other hears between
        gusts.
        """
        is_as_deep = self.contrast_db > other.contrast_db - _SHALLOWER_DB
        return is_as_deep and self.total_db > other.total_db + (0 if is_running else _WORTH_DB)


def sensitivity(suite: Suite, energy: Array, gain: Array) -> Sensitivity:
    """`gain` is the probe gain behind `energy`."""
    layout, cells = suite.layout, suite.layout.window_cells[0]
    if energy.shape[1] < 12 * cells:
        return Sensitivity(-math.inf, -math.inf)
    blocks = (
        energy[:, : energy.shape[1] // cells * cells].reshape(len(energy), -1, cells).mean(axis=2) + 1e-30
    )
    whole = suite.weights[0] @ (blocks / np.median(blocks, axis=1, keepdims=True))
    level = blocks[:, whole <= np.quantile(whole, _QUIETER_SHARE)].mean(axis=1)
    values = log_ratios(suite, energy, np.median(blocks, axis=1))[0][:, 0]
    # From the upper side alone, as codas fill the lower one. Events are among the last tenth.
    deviation = np.maximum(np.quantile(values, 0.9, axis=1) / 1.28, 0.9 * suite.deviation[:, 0, 0])
    deviation[LONG] = max(deviation[LONG], np.quantile(np.abs(values[LONG]), 0.9) / 1.645)
    weights = np.diff(layout.bin_edges) / np.ptp(layout.bin_edges)
    contrast_db = 10 * weights @ np.log10((gain / level[: layout.n_bands])[: layout.equal_bands] + 1e-300)
    rise = math.expm1(min(_TYPICAL_DEVIATIONS * deviation.min(), 50))
    return Sensitivity(float(contrast_db), float(contrast_db - 10 * math.log10(rise)))


def tracked_energy(
    tracker: TrackingFilter, x: Array, present: Array, layout: Layout, most_cells: int
) -> Array:
    """(n_columns, n_cells): the first `most_cells` that `tracker` gives on the unbroken spans of x."""
    cell, parts, count = layout.cell_samples, [np.zeros((2 * layout.n_bands, 0), np.float32)], 0
    batch = -(-_BATCH_SAMPLES // cell)
    for low, high in runs(present):
        stop = (high - tracker.lead_samples) // cell
        for start in range(-(-(low + tracker.lag_samples) // cell), stop, batch):
            if count < most_cells:
                energy = tracker.energy(x, 0, start, min(stop, start + batch, start + most_cells - count))
                parts.append(energy[:, ~np.isnan(energy[0])])
                count += energy.shape[1]
    return np.concatenate(parts, axis=1)
