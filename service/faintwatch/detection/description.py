"""Stage 6. What an onset is: an event, a fault, the end of a dip, or too early to tell."""

import math
from typing import Literal, NamedTuple

import numpy as np

from faintwatch.design.tracking import GustFilter
from faintwatch.detection.diagnosis import Diagnosis, Finding, InputRise
from faintwatch.detection.filtering import TrackedFilter
from faintwatch.detection.front_end import FrontEnd
from faintwatch.detection.onsets import Onset
from faintwatch.detection.opening import Opening, opening_cells
from faintwatch.detection.search import Search
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.suite import LONG
from faintwatch.training.local_bursts import most_local

# A dip, or a fade-in, is over within this time or this many shortest windows.
_DIP_S, _DIP_WINDOWS = 3.0, 16
# A fade-in may end this far above the level in training.
_FADE_OVERSHOOT = 4.0
# In gusts, an event is over when the sensors share less than this of their power.
_SHARED = 0.3


class Verdict(NamedTuple):
    kind: Literal["event", "tail", "gust", "fault", "recovery"]
    """A "tail" belongs to something older. A "gust" is a few sensors' own, and came too fast for the tracking
    filter. A "recovery" is the gain coming back to where it was."""
    finding: Finding | None = None
    is_unsure: bool = False
    """It is still growing, and too faint to show which sensors have it."""


def diagnosis(
    front: FrontEnd, search: Search, start: int, test: int, level: Array, alone: bool = False
) -> Diagnosis:
    """Of the rise from index `start` until now. With `alone`, what came before it is not looked at."""
    run, now = search.reference.run(search.now - 1), search.cell
    since = max(
        (start if alone else run.start) + run.phase,
        run.start + run.phase,
        front.earliest_cell(front.filter, now),
    )
    return Diagnosis(front.filter, search.thresholds, (since, start + run.phase, now), test, level)


def _is_recovery(
    search: Search, onset: Onset, rise: InputRise | None, opening_level: float | None, is_fading_in: bool
) -> bool:
    """Whether input and output are rising together out of a brief dip, to no more than the usual level.

    `opening_level` is the model's level over the long one, if the search began with the stream.
    """
    layout, reference, peak, baseline = search.reference.layout, search.reference, onset.peak, onset.baseline
    shortest, test, thresholds = layout.window_cells[0], peak.test, search.thresholds
    if search.episodes.open:
        return False
    dip_cells = max(round(_DIP_S * layout.rate_hz / layout.cell_samples), _DIP_WINDOWS * shortest)
    is_opening = opening_level is not None and onset.start < dip_cells
    before = baseline.reference[peak.window, test]
    usual = max(1.0, opening_level or 1.0) if is_opening else 1.0
    if is_opening and is_fading_in and before * (1 + peak.rise) < usual:
        return True
    # At the very start there is no input before the rise to compare with.
    if not (is_opening if rise is None else np.median(rise.ratios) > (1 + peak.rise) ** 0.4):
        return False
    limit = usual * (1 + min(thresholds.rise[LONG, peak.window, test], 1))
    if is_opening and is_fading_in:
        return bool(before * (1 + peak.rise) < _FADE_OVERSHOOT * usual)
    if before * (1 + peak.rise) > limit or before > usual * math.exp(
        -2 * thresholds.deviation[LONG, peak.window, test]
    ):
        return False
    first = max(onset.start - dip_cells, reference.oldest(search.now))
    values = reference.energy[first : onset.start] @ (thresholds.suite.weights[test] / baseline.level)
    blocks = values[len(values) % (4 * shortest) :].reshape(-1, 4 * shortest).mean(axis=1)
    return is_opening or bool(blocks.max(initial=0) > 0.8)


def _is_gust(front: FrontEnd, search: Search, onset: Onset) -> bool:
    running, reference = front.filter, search.reference
    if not isinstance(running, TrackedFilter):
        return False
    span = reference.cell(onset.start), reference.stop_cell(onset.stop)
    cells = opening_cells(front, search, span, onset.peak.window, search.cell)
    bands = slice(*reference.layout.groups[search.thresholds.suite.groups[onset.peak.test]])
    opening = cells and Opening.of(running, cells)
    # Moving sources leave few directions free, and a real source could be put down to a few sensors in those.
    most = most_local(len(running.active)) if running.tracking == "gusts" else 1
    return opening is not None and opening.is_local(running.design.short_time.bands[bands].mean(axis=0), most)


def describe(
    front: FrontEnd, search: Search, onset: Onset, lone: bool, opening_level: float | None, is_fading_in: bool
) -> Verdict:
    """With `lone`, a burst that only some sensors have is a fault."""
    examined = diagnosis(front, search, onset.start, onset.peak.test, onset.baseline.fill)
    stop_cell = search.reference.stop_cell(onset.stop)
    rise = examined.input_rise(stop_cell)
    if _is_recovery(search, onset, rise, opening_level, is_fading_in):
        return Verdict("recovery")
    finding = examined.of_the_input(rise, lone)
    if lone and not finding:
        finding = examined.of_sensors(rise, stop_cell, front.designs, onset.is_growing, onset.peak.rise)
    if finding and finding.cause != "overload":
        return Verdict("fault", finding)
    was_under_way = opening_level is not None and onset.start < search.reference.layout.window_cells[0]
    if was_under_way or search.episodes.is_tail(onset):
        return Verdict("tail")
    if lone and not finding and _is_gust(front, search, onset):
        return Verdict("gust")
    is_hidden = rise is not None and 2 * rise.risen.sum() <= len(rise.risen)
    return Verdict("event", finding, lone and onset.is_growing and is_hidden and not front.filter.tracking)


def is_only_wind(front: FrontEnd, search: Search, cells: int) -> bool:
    """Whether, in gusts, the last `cells` hold nothing that the sensors share beyond the trained
    background."""
    running, run = front.filter, search.reference.run(search.now - 1)
    if (
        not isinstance(running, TrackedFilter)
        or not isinstance(running.tracker, GustFilter)
        or search.now - cells < run.start
    ):
        return False
    size = running.timing.cell_samples
    x = front.screening.samples[(search.cell - cells) * size : search.cell * size]
    return running.tracker.shared_share(running.tracker.frames(x)) < _SHARED
