"""Finding the quiet moments between events.

An event that stayed in would be learned as background, and later ones like it would be cancelled. Loud events
also hide fainter ones from the first filter, so the quietest share of the samples is fitted again and again.
Then all that is not an event is taken back, as the quietest share alone would put the level too low.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from faintwatch.design.background import runs, widen
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.layout import Layout
from faintwatch.statistic.level import quantiles
from faintwatch.statistic.suite import SHORT, Suite
from faintwatch.statistic.thresholds import ceiling
from faintwatch.statistic.windows import REFERENCE_WINDOWS, guard_cells, reach_cells, running_sums
from faintwatch.training.folds import Energies

_QUIETEST_SHARE, _ROUNDS = 0.3, 3
# Where events crowd, the scatter of the background is first measured in this share of the time.
_CALM_SHARE = 0.5
_SURROUNDING_BLOCKS = 31
# A span is busy if its mean energy is this many times that of its quietest share, or events fill this share
# of it.
_BUSY, _BUSY_SHARE = 2.0, 0.1
# In robust standard deviations: the least rise that is an event, and the least that may be one.
_EVENT, _SUSPECT = 6.5, 4.0
_USUAL_THRESHOLD = 5.0
# This many rises that are not clear ones are the background's own tail.
_MOST_FAINT = 6
# Whatever is this many times the quietest share's level is left out, even if it has no onset.
_LOUD = 10.0
# A rise that outlasts this many of the longest windows is a new level, and no event.
_LASTING_WINDOWS = 50
_SMOOTHING_WINDOWS, _BRIEF_WINDOWS = 4, 24
_SPENT_STEPS = 256


class Bursts(NamedTuple):
    """Flags for cells."""

    clear: Array
    faint: Array
    suspect: Array
    """Fainter still: on a busy site these are mostly events, and on a quiet one mostly chance."""

    @property
    def is_busy(self) -> bool:
        return bool((self.clear | self.faint).mean() > _BUSY_SHARE)

    @property
    def anything(self) -> Array:
        return self.clear | self.faint | (self.suspect & self.is_busy)

    @property
    def events(self) -> Array:
        is_tail = len(runs(self.faint)) >= _MOST_FAINT
        return self.clear if is_tail else self.clear | self.faint

    def beyond_tail(self, shortest_cells: int) -> Array:
        """What the thresholds must not allow for. Brief faint bursts stay in: a few of them move no
        threshold."""
        flags = self.clear.copy()
        for start, stop in runs(self.faint & self.events):
            flags[start:stop] = stop - start > _BRIEF_WINDOWS * shortest_cells
        return flags


def _relative(energy: Array, layout: Layout) -> Array:
    """Each row over its level in the quietest share of the time."""
    cells = min(_SMOOTHING_WINDOWS * layout.window_cells[0], energy.shape[1])
    blocks = energy[:, : energy.shape[1] // cells * cells].reshape(len(energy), -1, cells).mean(axis=2)
    return np.asarray(energy / (np.quantile(blocks, _QUIETEST_SHARE, axis=1, keepdims=True) + 1e-30), float)


def _smoothed(values: Array, cells: int) -> Array:
    """A centred mean. It is summed directly, since a running sum would carry a loud burst's rounding on."""
    return np.asarray(ndimage.convolve1d(values, np.full(cells, 1 / cells), mode="nearest"))


def find_bursts(suite: Suite, energy: Array, ringing_cells: int) -> Bursts:
    """The cells of `energy`, (n_columns, n_cells), from each onset until its energy is spent.

    A loud event shows up to `ringing_cells` early.
    """
    layout, count = suite.layout, energy.shape[1]
    values = np.minimum(suite.weights @ _relative(energy, layout), 1e8)
    shortest, longest, sums = layout.window_cells[0], layout.window_cells[-1], running_sums(values)
    smooth = _smoothed(values[suite.plain], _SMOOTHING_WINDOWS * shortest)
    clear = widen(smooth > _LOUD, ringing_cells // 2) | widen(smooth > _LOUD**2, ringing_cells)
    faint, suspect = np.zeros((2, count), bool)
    # The shortest window goes three times, since what it finds makes its scatter look larger than it is.
    louder = _louder_share(values[suite.plain], layout, _CALM_SHARE)
    for attempt, window in enumerate((0, 0, *range(len(layout.window_cells)))):
        cells = layout.window_cells[window]
        stride = max(1, cells // 4)
        ends = np.arange(reach_cells(cells), count + 1, stride)
        starts = ends - cells
        # The low bands wander by nature, so over long windows their rises say little.
        tests = np.flatnonzero((suite.shares[window] > 0) & ~(suite.is_low & (window > 1)))
        gaussian = suite.deviation[SHORT, window, tests]
        oldest, guarded, at_starts, at_ends = (
            sums[tests, reach_cells(cells) - back :: stride][:, : len(ends)]
            for back in (reach_cells(cells), cells + guard_cells(cells), cells, 0)
        )
        before = (guarded - oldest) / (REFERENCE_WINDOWS * cells) + 1e-9
        during = (at_ends - at_starts) / cells + 1e-9
        rises, found = np.log(during / before), np.concatenate([[0], np.cumsum(clear | faint | suspect)])
        is_fresh = found[ends] == found[starts]
        if attempt == 0 and np.count_nonzero(is_calm := is_fresh & ~louder[starts]) >= 40:
            is_fresh = is_calm
        if np.count_nonzero(is_fresh) < 40:
            break
        # Each from the side that events do not fill.
        scatter = np.maximum(quantiles(rises.compress(is_fresh, axis=1), 0.8)[0] / 0.84, gaussian)
        low_level, middle = quantiles(during.compress(is_fresh, axis=1), 0.16, 0.5)
        scatter *= 1 + 2 / np.sqrt(np.count_nonzero(is_fresh) / 4)
        deviations = rises / scatter[:, np.newaxis]
        least_clear = ceiling(_USUAL_THRESHOLD * scatter, _USUAL_THRESHOLD * gaussian)
        is_clear = (rises > least_clear[:, np.newaxis]) & (deviations > _EVENT)
        for low, high in runs(deviations.max(axis=0) > _SUSPECT):
            # What a shorter window has found, a longer one would only smear.
            if window and found[ends[high - 1]] > found[starts[low]]:
                continue
            test = int(deviations[:, low:high].max(axis=1).argmax())
            span = ends[low], min(ends[low] + _LASTING_WINDOWS * longest, count)
            usual = middle[test] * (middle[test] / low_level[test]) ** 1.5
            stop = _spent(sums[tests[test]], span, max(cells, 2 * shortest), before[test, low], usual)
            is_faint = deviations[test, low:high].max() > _EVENT
            if not is_faint and window > 1:
                continue  # As likely the background wandering, which the thresholds must allow for.
            flags = faint if is_faint else suspect
            (clear if is_clear[:, low:high].any() else flags)[starts[low] : stop] = True
    clear = widen(clear, shortest)
    return Bursts(clear, widen(faint, shortest) & ~clear, widen(suspect, shortest // 2))


def _spent(sums: Array, span: tuple[int, int], cells: int, before: float, usual: float) -> int:
    """The end of the first window in `span` that is back at the level `before`, or `usual` and no longer
    falling."""
    stride, stop = max(1, cells // 4), min(span[1], len(sums) - 3 * cells)
    # A piece at a time, as most bursts are over long before the span is.
    for first in range(span[0], stop, _SPENT_STEPS * stride):
        starts = np.arange(first, min(first + _SPENT_STEPS * stride, stop), stride)
        now = (sums[starts + cells] - sums[starts]) / cells
        later = (sums[starts + 3 * cells] - sums[starts + cells]) / (2 * cells)
        if len(back := starts[(now < 1.1 * before) | ((now < usual) & (later > 0.95 * now))]):
            return int(back[0]) + cells
    return span[1]


def _louder_share(loudness: Array, layout: Layout, share: float) -> Array:
    """Flags for the cells that are not among the quietest `share`, each against its own surroundings."""
    cells = _SMOOTHING_WINDOWS * layout.window_cells[0]
    smooth = _smoothed(loudness, cells)
    # So that quiet moments come from all of the span, and not only from its calmest hour.
    usual = ndimage.percentile_filter(smooth[::cells], 20, _SURROUNDING_BLOCKS).repeat(cells)[: len(smooth)]
    usual = np.minimum(usual, _BUSY * np.median(usual))
    # The loudest nearby, so that what is kept comes in long pieces.
    nearby = ndimage.maximum_filter1d(smooth / (usual + 1e-30), cells)
    return np.asarray(nearby > np.quantile(nearby, share))


class Quiet(NamedTuple):
    """Flags for samples."""

    usable: Array
    """For the covariance. On a busy site, whatever may be an event is left out of it."""
    between: Array
    """For the thresholds: all that is not surely an event."""


def find_quiet(
    present: Array, least_samples: int, whiten: Callable[[Array, bool], tuple[Energies, Suite]]
) -> Quiet:
    """Among the `present` samples. At least `least_samples` of them are kept.

    `whiten` fits a short filter to the samples that it is given, and measures all that are present. Its
    second argument asks for each channel to be whitened alone, which cannot cancel events that come from one
    place.
    """
    usable = between = unsuspected = present
    is_busy, rounds = False, 0
    for attempt in range(_ROUNDS + 3):
        held, suite = whiten(usable, attempt == 0)
        layout, energy = suite.layout, held.energy[:, held.clean]
        if energy.shape[1] < 8 * layout.window_cells[0]:
            break
        loudness = suite.weights[0] @ _relative(energy, layout)
        bursts = find_bursts(suite, energy, layout.window_cells[0])
        is_busy |= bursts.is_busy or bool(loudness.mean() > _BUSY)
        # What one filter has found stays found: the next may have learned to cancel it.
        between = between & ~held.to_samples(
            bursts.beyond_tail(layout.window_cells[0]), layout.cell_samples, len(present)
        )
        choices = [between & ~held.to_samples(bursts.events, layout.cell_samples, len(present)), between]
        if is_busy:
            unsuspected = (
                unsuspected
                & between
                & ~held.to_samples(bursts.anything | bursts.suspect, layout.cell_samples, len(present))
            )
            choices.insert(0, unsuspected)
            if (rounds := rounds + 1) <= _ROUNDS:
                louder = held.to_samples(
                    _louder_share(loudness, layout, _QUIETEST_SHARE), layout.cell_samples, len(present)
                )
                choices.insert(0, between & ~louder)
        fewer = next((each for each in choices if np.count_nonzero(each) >= least_samples), usable)
        moved, usable = np.count_nonzero(fewer != usable), fewer
        if attempt and (rounds > _ROUNDS or (not is_busy and moved <= 0.005 * len(present))):
            break
    return Quiet(usable, between if np.count_nonzero(between) >= least_samples else usable)
