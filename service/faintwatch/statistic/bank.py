"""The sliding-window tests.

Each is the likelihood ratio for a white Gaussian transient in whitened noise, which reduces to the
window's energy. A *score* is a test's value over its threshold, so an alarm is a score above 1.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from faintwatch.polymat.matrix import Array
from faintwatch.statistic.layout import Layout
from faintwatch.statistic.thresholds import Calibration, pearson_quantile, threshold_deviations

# The spread is learned from values cut off here, so that events too faint to report hardly move it.
_CLIP_DEVIATIONS = 3.0
_FIRST_SPREAD_WINDOWS, _SPREAD_WINDOWS = 1000, 8000
# In standard errors.
_SURE = 4.0
_MOST_REVIEWED_WINDOWS = 512


class Scores(NamedTuple):
    """One window's results."""

    window_cells: int
    ends: range
    """The cell after the last of each evaluation."""
    groups: Array
    """(n_groups, n): each group's score, were the level known exactly. Unused groups may be missing."""
    support_cells: Array
    """(n,): how many cells the level rests on."""

    def of(self, group: int) -> Array:
        """(n,): a group's score, allowing for the level being an estimate."""
        return np.asarray(self.groups[group] * caution(self.window_cells, self.support_cells))

    def best(self) -> Array:
        """(n,): the highest score of any group, with that allowance."""
        return np.asarray(self.groups.max(axis=0) * caution(self.window_cells, self.support_cells))

    def may_pass(self, score: float) -> bool:
        """Cheaper than `best`, and false only if that never passes `score`."""
        return bool(self.ends and self.groups.max() > score)


def caution(window_cells: int, support_cells: Array | float) -> Array:
    return np.asarray((1 + window_cells / support_cells) ** -0.5)


@cache
def _clipped_powers() -> tuple[Array, Array]:
    """For a range of skews, the mean square of a standardised value once it is cut off."""
    skews = np.geomspace(0.01, 30, 24)
    values = pearson_quantile((np.arange(200) + 0.5) / 200, skews[:, np.newaxis])
    return skews, np.mean(np.minimum(values, _CLIP_DEVIATIONS) ** 2, axis=1)


def gaussian_variances(layout: Layout, weights: Array, column_variance: Array) -> Array:
    """(n_windows, n_groups): each test's variance on Gaussian noise, from that of one sample per column."""
    return np.outer(1 / (np.array(layout.window_cells) * layout.cell_samples), weights**2 @ column_variance)


def window_means(values: Array, learnable: Array, cells: int) -> Array:
    """(n_rows, n): means over the half-overlapping windows of `values` whose cells are all learnable."""
    starts = np.arange(0, values.shape[1] - cells + 1, max(1, cells // 2))
    bad = np.concatenate([[0], np.cumsum(~learnable)])
    starts = starts[bad[starts + cells] == bad[starts]]
    sums = np.zeros((len(values), values.shape[1] + 1))
    np.cumsum(np.where(learnable, values, 0), axis=1, dtype=float, out=sums[:, 1:])
    return np.asarray((sums[:, starts + cells] - sums[:, starts]) / cells)


class Bank:
    """Thresholds for one filter. `column_variance` comes from its `Canceller`."""

    def __init__(
        self, layout: Layout, calibration: Calibration, column_variance: Array, false_alarms_per_hour: float
    ) -> None:
        self.layout = layout
        signatures = len(column_variance) - layout.n_bands
        self.weights = linalg.block_diag(calibration.weights, np.eye(signatures))
        like = [*range(len(layout.groups)), *[0] * signatures]
        self._variance_ratio = calibration.variance_ratio[:, like]
        self._skew_ratio = calibration.skew_ratio[:, like]
        self._calibration, self._false_alarms_per_hour = calibration, false_alarms_per_hour
        windows = calibration.samples / (np.array(layout.window_cells) * layout.cell_samples)
        self._spread_support = np.clip(2 * windows, _FIRST_SPREAD_WINDOWS, _SPREAD_WINDOWS)
        self.set_filter(column_variance)

    def set_filter(self, column_variance: Array) -> None:
        self._gaussian = gaussian_variances(self.layout, self.weights, column_variance)
        skew = 2 * np.sqrt(self._gaussian * self._variance_ratio) * self._skew_ratio
        self._quantiles = threshold_deviations(
            self.layout, self._calibration, skew, self._skew_ratio, self._false_alarms_per_hour
        )
        self._clipped_power = np.interp(skew, *_clipped_powers())
        self._update()

    def _update(self) -> None:
        self.spread = np.sqrt(self._gaussian * self._variance_ratio)
        self.thresholds = self.spread * self._quantiles
        sums = self.thresholds * np.array(self.layout.window_cells)[:, np.newaxis]
        # Short windows do not test the narrow groups, which come last.
        used = [np.flatnonzero(np.isfinite(row))[-1] + 1 for row in sums]
        self._to_scores = [self.weights[:n] / row[:n, np.newaxis] for row, n in zip(sums, used, strict=True)]

    @property
    def threshold_deviations(self) -> Array:
        """(n_windows,): the whole-band thresholds, in standard deviations."""
        return self._quantiles[:, 0]

    def score(self, values: Array, start: int, stop: int, support_cells: Array) -> list[Scores]:
        """Every evaluation whose last cell is in [start, stop).

        `values`, (n_columns, n_cells), ends at cell `stop`, and earlier cells than it holds count as zero.
        `support_cells` has one entry for each cell from `start` on.
        """
        longest = self.layout.window_cells[-1]
        values = values[:, -(stop - start + longest) :]
        # Summing in double precision, afresh in each call, keeps a loud burst from blinding later windows.
        sums = np.empty((len(values), stop - start + longest + 1))
        sums[:, : sums.shape[1] - values.shape[1]] = 0
        np.add.accumulate(values, axis=1, out=sums[:, sums.shape[1] - values.shape[1] :])
        results = []
        for cells, stride, to_scores in zip(
            self.layout.window_cells, self.layout.stride_cells, self._to_scores, strict=True
        ):
            skip = stride - start % stride
            columns = sums[:, skip + longest :: stride] - sums[:, skip + longest - cells : -cells : stride]
            ends = range(start + skip, stop + 1, stride)
            results.append(Scores(cells, ends, to_scores @ columns, support_cells[skip - 1 :: stride]))
        return results

    def learn_spread(self, values: Array, learnable: Array, support_cells: float) -> None:
        """Move each test's spread towards that of the quiet cells among `values`, (n_columns, n_cells)."""
        sums = np.zeros((len(values) + 1, len(learnable) + 1))
        sums[:-1, 1:], sums[-1, 1:] = values, ~learnable
        if not learnable.all():
            sums[:-1, 1:] *= learnable
        np.add.accumulate(sums, axis=1, out=sums)
        for index, cells in enumerate(self.layout.window_cells):
            totals = np.diff(sums[:, : _MOST_REVIEWED_WINDOWS * cells + 1 : cells])
            quiet = totals[-1] == 0
            if count := np.count_nonzero(quiet):
                means = totals[:-1].compress(quiet, axis=1) / cells
                scales = caution(cells, support_cells) / self.spread[index, :, np.newaxis]
                deviations = (self.weights * scales) @ means
                # A level that lags a fall makes no alarms, so its error is no reason for caution.
                deviations -= np.minimum(deviations.mean(axis=1, keepdims=True), 0) * (1 - 1 / count)
                power = np.minimum(deviations**2, _CLIP_DEVIATIONS**2).sum(axis=1) / count
                change = power / self._clipped_power[index] - 1
                # A change that chance cannot explain is followed at once.
                sure = 1 - _SURE**2 * (2 / count) / (change**2 + 1e-30)
                slow = count / (count + self._spread_support[index])
                self._variance_ratio[index] *= 1 + change * np.maximum(slow, sure)
                self._spread_support[index] = min(self._spread_support[index] + count, _SPREAD_WINDOWS)
        self._update()
