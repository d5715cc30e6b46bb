"""Stage 5. Whether a threshold crossing is the onset of something new, and where that began.

On a quiet background every crossing is. On a raised one the thresholds say little, since an event scatters
far more than the whitened background does. There a rise must be *clear*: well beyond the ups and downs that
the same test has just been through. So a wavering sound stays one event, and an aftershock gets its own.
"""

import math
from typing import NamedTuple

import numpy as np

from faintwatch.detection.reference import Reference
from faintwatch.detection.scoring import Scores, caution
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.suite import LONG, SHORT
from faintwatch.statistic.thresholds import Thresholds
from faintwatch.statistic.windows import REFERENCE_WINDOWS, guard_cells, parts, reach_cells

# The recent past counts as raised from this many times the long level.
_RAISED = 1.5
# A clear rise is this many times the scatter of up to this many past windows, and at least this large.
_CLEAR_DEVIATIONS, _PAST_WINDOWS, _LEAST_CLEAR = 5.5, 32, math.log(10**0.2)
# Until there are windows to measure it on, the scatter is what shorter steps imply, but no less than this,
# with the weight of this many windows.
_LEAST_SCATTER, _UNKNOWN_SCATTER, _PRIOR_WINDOWS = 0.15, 0.3, 5
_MOST_FALL = math.log(2)
# Only this many of the shortest windows can call a rise sharp, from this size on. Any other must pass the
# last crest.
_SHARP_WINDOWS, _SHARP_RISE = 2, math.log(10**0.6)
# An event that has just grown by this much from one window to the next is still building up.
_BUILDING = 1.6
# Anything this far under the peak is the filter's ringing, as far as the onset is concerned.
_RINGING = 0.03
_RISE_AT_GAP = 3.0


class Peak(NamedTuple):
    score: float
    window: int
    test: int
    end: int
    rise: float
    """Energy over the reference, less one."""


class Baseline(NamedTuple):
    """What lay before an onset. Arrays of shape (n_windows, n_tests) are in units of `level`."""

    level: Array
    """(n_columns,): the long level."""
    fill: Array
    """(n_columns,): the energy just before."""
    reference: Array
    threshold: Array
    """The rise over `reference` that passes. Infinite where there is too little past to tell."""
    deviation: Array
    is_long: Array
    """Where `reference` is the long level."""


class Onset(NamedTuple):
    foot: int
    """Where it first showed. A loud event rings in the filter before its `start`."""
    start: int
    stop: int
    """As far as can be told so far."""
    peak: Peak
    rises: Array
    """(2, n_windows, n_tests): the largest against each reference, for the chance of such a score."""
    baseline: Baseline
    is_growing: bool

    def not_before(self, index: int) -> "Onset":
        return self._replace(start=min(max(self.start, index), self.stop - 1))


def drift(rise: float) -> float:
    """The value at which a cell is as likely to come from a rise by `rise` as from the background."""
    return (1 + rise) * math.log1p(rise) / rise - 1


def _likeliest_run(values: Array, rise: float, shortest_cells: int) -> tuple[int, int]:
    """The span of `values` that most likely holds a rise by `rise`."""
    width = min(shortest_cells, len(values))
    loudest = np.convolve(values, np.ones(width) / width, "valid").max()
    sums = np.concatenate([[0], np.cumsum(values - max(drift(rise), _RINGING * loudest))])
    stop = int(np.argmax((sums - np.minimum.accumulate(sums))[1:])) + 1
    return int(np.argmin(sums[:stop])), stop


class Onsets:
    def __init__(self, reference: Reference, thresholds: Thresholds, is_wary: bool) -> None:
        """With `is_wary`, every rise must be clear."""
        self._is_wary = is_wary
        self._reference, self._thresholds, self._suite = reference, thresholds, thresholds.suite
        self._windows = reference.layout.window_cells

    def _values(self, test: int, start: int, stop: int) -> Array:
        return np.asarray(
            self._reference.energy[start:stop] @ (self._suite.weights[test] / self._reference.level)
        )

    def _quick_variance(self, test: int, start: int, stop: int) -> float:
        """That of a window against its reference, times its cells, as the steps between half windows
        imply."""
        half = max(1, self._windows[0] // 2)
        count = min(4 * _PAST_WINDOWS, (stop - start) // half - 2)
        if count < 3:
            return _UNKNOWN_SCATTER**2 * self._windows[0]
        steps = np.diff(
            np.log(self._values(test, stop - count * half, stop).reshape(count, half).mean(axis=1) + 1e-30)
        )
        # Half of a step's variance is one side's. The reference adds half again, and few steps add doubt.
        return float(np.var(steps, ddof=1)) * 0.75 * half * (1 + 4 / count)

    def _is_clear(self, peak: Peak, floor: int) -> bool:
        cells = self._windows[peak.window]
        last = peak.end - cells - guard_cells(cells)
        values = self._values(peak.test, max(floor, last - _PAST_WINDOWS * cells), last) + 1e-30
        past = values[len(values) % cells :].reshape(-1, cells).mean(axis=1)
        steps = np.log(2 * past[2:] / (past[1:-1] + past[:-2]))
        # A coda's steady fall is no scatter, and a rise counts from where the coda would have been.
        trend = float(np.clip(-np.median(steps), 0, _MOST_FALL)) if len(steps) else 0.0
        rise = math.log1p(peak.rise) + (float(np.clip(-steps[-2:].max(), 0, trend)) if len(steps) else 0.0)
        # Nor is its levelling off. Falls beyond the trend count only as far as rises have gone.
        steps = np.where(steps > 0, steps, (steps + trend).clip(-np.max(steps, initial=0), 0))
        prior = max(_LEAST_SCATTER**2, self._quick_variance(peak.test, floor, last) / cells)
        scatter = math.sqrt((steps @ steps + _PRIOR_WINDOWS * prior) / (len(steps) + _PRIOR_WINDOWS))
        if rise < max(_LEAST_CLEAR, _CLEAR_DEVIATIONS * scatter):
            return False
        is_sharp = peak.window < _SHARP_WINDOWS
        bins = self._suite.layout.group_bins
        # A narrow band scatters more than a few windows can show.
        narrowness = (bins[0] / bins[self._suite.groups[peak.test]]) ** 0.3
        if is_sharp and rise > _SHARP_RISE * narrowness + 2 * scatter:
            return True
        # A lesser or slower rise may be the event wavering, or still building up.
        sums = np.concatenate([[0], np.cumsum(values)])
        crest = np.max(sums[cells:] - sums[:-cells]) / cells
        is_building = not is_sharp and past[-1] > _BUILDING * past[-2:][0]
        return bool(
            (1 + peak.rise) * past[-2:].mean() > math.exp(max(_LEAST_CLEAR * narrowness, 3 * scatter)) * crest
            and not is_building
        )

    def _best(self, scores: Scores, floor: int | None) -> tuple[Peak | None, float, Array]:
        """The highest score that counts, the reference behind it, and the largest rises."""
        means, thresholds = scores.means, self._thresholds
        best, reference, rises = None, 1.0, np.zeros(thresholds.rise.shape)
        for window, (ends, part) in enumerate(zip(means.ends, parts(means.ends), strict=True)):
            values, recent, own = means.window[:, part], means.recent[:, part], scores.best[:, part]
            if not ends or own.max() <= 1:
                continue
            for test in np.argsort(-own.max(axis=1))[:3].tolist():
                at = int(own[test].argmax())
                is_long = scores.long is not None and scores.long[test, part][at] == own[test, at]
                base = 1.0 if is_long else float(recent[test, at])
                peak = Peak(float(own[test, at]), window, test, ends[at], float(values[test, at]) / base - 1)
                is_raised = (
                    self._is_wary
                    or floor is not None
                    or base > max(_RAISED, thresholds.agreement[window, test])
                )
                oldest = (
                    self._reference.oldest(peak.end)
                    if floor is None
                    else max(floor, self._reference.oldest(peak.end))
                )
                if peak.score > 1 and (not is_raised or self._is_clear(peak, oldest)):
                    kind = LONG if is_long else SHORT
                    rises[kind, window, test] = peak.score * thresholds.rise[kind, window, test]
                    if best is None or peak.score > best.score:
                        best, reference = peak, base
        return best, reference, rises

    def find(self, scores: Scores, trigger: int, now: int, floor: int | None, earliest: int) -> Onset | None:
        """The onset behind the `scores` from index `trigger` to `now`, if there is one from `earliest` on.

        `floor` is where the episode that is open began.
        """
        peak, reference, rises = self._best(scores, floor)
        if peak is None:
            return None
        shortest = self._windows[0]
        first = max(min(peak.end - self._windows[peak.window], trigger - 2 * shortest), earliest)
        first = min(first, now - 1)
        values = self._values(peak.test, first, now) / reference - 1
        low, high = _likeliest_run(values, peak.rise, shortest)
        start, middle = first + low, (low + len(values)) // 2
        if values[low:high].sum() < 0.25 * peak.rise * self._windows[peak.window] / peak.score:
            return None  # What passed the threshold lies before `earliest`.
        # Across a gap the level may have moved by any amount, without there having been an onset.
        run = self._reference.run(start + shortest // 2)
        missed = run.phase - self._reference.run(run.start - 1).phase
        is_at_gap = abs(start - run.start) <= shortest // 2 and missed > reach_cells(
            self._windows[peak.window]
        )
        if is_at_gap and peak.rise < _RISE_AT_GAP:
            return None
        is_growing = (
            4 * (now - start) >= 5 * shortest and values[middle:].mean() > 1.6 * values[low:middle].mean()
        )
        foot = max(earliest, min(start - shortest // 2, trigger - shortest))
        baseline = self._baseline(min(start, foot + shortest // 2), floor, peak, reference)
        return Onset(foot, start, first + high, peak, rises, baseline, bool(is_growing))

    def _baseline(self, start: int, floor: int | None, peak: Peak, reference: float) -> Baseline:
        thresholds, level = self._thresholds, self._reference.level.copy()
        oldest = self._reference.oldest(start) if floor is None else max(floor, self._reference.oldest(start))
        recent, is_known = np.ones((len(self._windows), len(level))), np.zeros((len(self._windows), 1), bool)
        for window, cells in enumerate(self._windows):
            stop = start - guard_cells(cells)
            is_known[window] = stop - cells >= oldest or window <= peak.window
            low = max(oldest, stop - REFERENCE_WINDOWS * cells)
            low, stop = (low, stop) if low < stop else (min(oldest, start - 1), start)
            recent[window] = self._reference.energy[low:stop].mean(axis=0, dtype=float) / level
        short = recent @ self._suite.weights.T + 1e-30
        careful = caution(thresholds, np.array(self._windows)[:, np.newaxis], self._reference.support_cells)
        long_rise, short_rise = thresholds.rise[LONG] / careful, thresholds.rise[SHORT]
        is_long = (short < thresholds.agreement) & (thresholds.deviation[LONG] <= thresholds.deviation[SHORT])
        is_long &= (floor is None) & (short * thresholds.agreement**2 > 1)
        is_long[peak.window, peak.test] |= reference == 1
        # The fill should be steady, so it comes from a longer past than the shortest window's.
        steady = max(peak.window, min(1, len(self._windows) - 1))
        fill = level if is_long[peak.window, self._suite.plain] else level * recent[steady]
        return Baseline(
            level,
            fill,
            np.where(is_long, 1, short),
            np.where(is_known, np.where(is_long, long_rise, short_rise), np.inf),
            np.where(is_long, thresholds.deviation[LONG], thresholds.deviation[SHORT]),
            is_long,
        )
