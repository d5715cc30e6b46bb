"""Stage 4. The sliding-window tests.

Each is the likelihood ratio for a white Gaussian transient in whitened noise, which reduces to the window's
energy over the background's. A *score* is a window's rise over a reference as a share of its threshold, so
an alarm is a score above 1. Every window is tested against the recent past, which is never far wrong. It is
also tested against the long level, which is known better, for as long as the recent past agrees with that.
"""

from typing import NamedTuple

import numpy as np

from faintwatch.polymat.matrix import Array
from faintwatch.statistic.level import memory_cells, tick_cells
from faintwatch.statistic.thresholds import Thresholds
from faintwatch.statistic.windows import Means, parts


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
    if is_following and layout.window_cells[-1] < tick_cells(layout):
        # With no long window to gather a faint rise that lasts, a well-known level stays in use through it.
        agrees |= ((means.recent - 1) * to_long < 1) & (means.support_cells > 0.9 * memory_cells(layout))
    long *= agrees
    if means.support_cells.min() < 0.9 * memory_cells(layout):
        support = np.where(
            means.support_cells < 0.9 * memory_cells(layout), means.support_cells, memory_cells(layout)
        )
        long *= caution(thresholds, np.repeat(layout.window_cells, counts), support)
    return Scores(means, long, np.maximum(best, long, out=best))
