"""Stage 4. The sliding-window tests.

Each is the likelihood ratio for a white Gaussian transient in whitened noise, which reduces to the window's
energy over the background's. A *score* is a window's rise over a reference as a share of its threshold, so
an alarm is a score above 1. Every window is tested against the recent past, which is never far wrong. It is
also tested against the long level, which is known better, for as long as the recent past agrees with that.
"""

from typing import NamedTuple

import numpy as np

from faintwatch.polymat.matrix import Array
from faintwatch.statistic import kernels
from faintwatch.statistic.layout import Layout
from faintwatch.statistic.level import memory_cells, tick_cells
from faintwatch.statistic.thresholds import Thresholds
from faintwatch.statistic.windows import REFERENCE_WINDOWS, Batch, Means, kernel_plan, parts

# The long level is well known once it rests on this share of the cells that it will.
_SETTLED = 0.9


class Scores(NamedTuple):
    means: Means
    long: Array | None
    """(n_tests, n). None while the long level is not in use."""
    best: Array
    """(n_tests, n): the higher of the scores against the two references."""

    def first_over(self, score: float) -> int | None:
        """The earliest end of an evaluation that passes `score`."""
        if not self.best.size or self.best.max() <= score:
            return None
        over = np.asarray((self.best > score).any(axis=0))
        windows = zip(self.means.ends, parts(self.means.ends), strict=True)
        return min(ends[int(over[part].argmax())] for ends, part in windows if over[part].any())


def caution(thresholds: Thresholds, window_cells: Array, support_cells: Array | float) -> Array:
    """What a score against the long level keeps, while that rests on fewer cells than it will."""
    full = memory_cells(thresholds.suite.layout)
    return np.asarray(np.sqrt((1 + window_cells / full) / (1 + window_cells / support_cells)), np.float32)


def _outlasts_faint_rise(layout: Layout, is_following: bool) -> bool:
    """With no long window to gather a faint rise that lasts, a well-known level stays in use through it."""
    return is_following and layout.window_cells[-1] < tick_cells(layout)


def score(means: Means, thresholds: Thresholds, use_long: bool, is_following: bool) -> Scores:
    counts = [len(each) for each in means.ends]
    to_long, to_short, agreement = thresholds.factors.repeat(counts, axis=2)
    best = means.window / means.recent
    best -= 1
    best *= to_short
    if not use_long:
        return Scores(means, None, best)
    long = means.window - 1
    long *= to_long
    # A narrow band agrees by chance too often, so the whole band must as well.
    agrees = means.recent < agreement
    agrees &= agrees[0]
    layout = thresholds.suite.layout
    if _outlasts_faint_rise(layout, is_following):
        agrees |= ((means.recent - 1) * to_long < 1) & (means.support_cells > _SETTLED * memory_cells(layout))
    long *= agrees
    if means.support_cells.min() < _SETTLED * memory_cells(layout):
        support = np.where(
            means.support_cells < _SETTLED * memory_cells(layout), means.support_cells, memory_cells(layout)
        )
        long *= caution(thresholds, np.repeat(layout.window_cells, counts), support)
    return Scores(means, long, np.maximum(best, long, out=best))


def peak_scores(batch: Batch, weights: Array, thresholds: Thresholds, is_following: bool) -> Array:
    """(n,): `score` with the long level in use, for each evaluation's best test. It needs the kernels."""
    assert kernels.compiled
    layout, memory = thresholds.suite.layout, memory_cells(thresholds.suite.layout)
    peaks = np.empty(sum(map(len, batch.ends)), np.float32)
    kernels.compiled.peak_scores(
        batch.energy,
        batch.first_cell,
        kernel_plan(layout, batch.ends),
        REFERENCE_WINDOWS,
        weights,
        thresholds.factors.reshape(-1, len(batch.ends)),
        batch.levels,
        memory,
        _SETTLED * memory,
        _outlasts_faint_rise(layout, is_following),
        peaks,
    )
    return peaks
