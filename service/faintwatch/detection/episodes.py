"""Following what an onset began, until its own energy is spent.

An *episode* is measured against what lay before its onset, and lasts while later cells give evidence of their
own. A new onset inside it starts another. The older one then ends if it was fading, and stays open behind the
new one if it was steady. An episode may outlast its report: the far end of a coda is no longer the event, but
must not be learned as background either.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from faintwatch.detection.onsets import Baseline, Onset, Peak, drift
from faintwatch.detection.reference import NESTED, QUIET, RAISED, Reference
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.suite import LONG, SHORT, Suite
from faintwatch.statistic.windows import evaluations, parts, running_sums

# An episode is kept going by its own best test at this share of the threshold, or at this many
# standard deviations if that is more.
_HOLD_SHARE, _HOLD_DEVIATIONS = 0.55, 2.6
# From this score on it does not hover at the threshold, and needs no such help.
_STRONG, _OWN_SHARE = 10.0, 0.2
# It ends after half its own length without evidence, but within these multiples of its best window.
_LEAST_HOLDOFF, _MOST_HOLDOFF = 2, 6
# An event is spent once its excess has fallen to this share of its peak, 23 dB down.
_SPENT = 0.005
# Or to this share, if a quarter of its length then takes off less than this.
_LEVELLED, _STILL_FALLING = 0.1, 0.6
# It is steady while it keeps this share of its peak.
_STEADY = 0.2
# What follows an event is the background once it has been level for this many shortest windows.
_LEVEL_WINDOWS = 16
# A longer window may pick up the fading end of an episode. That is no event unless it scores this much.
_TAIL_SCORE = 3.0
_MOST_NESTED = 3


class Reported(NamedTuple):
    """An event that was confirmed before the blind tests heard it."""

    start_cell: int
    announced_by: str | None
    signature: str | None


@dataclass
class Episode:
    """`start`, `stop` and the like are indices of searched cells."""

    foot: int
    start: int
    stop: int
    peak: Peak
    rises: Array
    """(2, n_windows, n_tests): the largest against each reference."""
    baseline: Baseline
    is_event: bool
    """True until its report has ended. An episode that was never an event is only waited out."""
    start_cell: int
    stop_cell: int
    peak_cell: int
    excess: Array
    """(n_columns,): the energy above the baseline so far."""
    checked: int
    next_check: int = 0
    loudest: float = 0.0
    loud_stop: int = 0
    examined_age: int = 0
    """How long it was when it was last examined for a lasting fault."""
    is_confirmed: bool = False
    announced_by: str | None = None
    """The `id` of the model under which its start was reported."""
    signature: str | None = None


class Episodes:
    """`report` is called with an event whenever it may have news, and whether it has ended."""

    def __init__(self, reference: Reference, suite: Suite, report: Callable[[Episode, bool], None]) -> None:
        self._reference, self.suite, self._report = reference, suite, report
        self._windows = reference.layout.window_cells
        self.open: list[Episode] = []
        """Oldest first. Only the last is being followed."""
        self.last: Episode | None = None
        """The latest that has ended."""

    @property
    def state(self) -> int:
        """That of the cells which are now being searched."""
        return (QUIET, RAISED, NESTED)[min(len(self.open), 2)]

    def rises(self, episode: Episode, start: int, stop: int, floor: int) -> list[tuple[range, Array]]:
        """For each window that ends after `start` and by `stop`, (n_tests, n): its rise over the baseline.

        Cells before `floor` count as being at the baseline.
        """
        first = min(stop, max(floor, start - self._windows[-1] + 1))
        energy = self._reference.energy[first:stop].T
        sums = running_sums((self.suite.weights / episode.baseline.level) @ energy)
        ends = evaluations(self.suite.layout, start, stop, self._reference.run(stop - 1).phase)
        counts = [len(each) for each in ends]
        cells = np.repeat(self._windows, counts)
        high = np.concatenate([np.arange(each.start - first, each.stop - first, each.step) for each in ends])
        np.maximum(high, 0, out=high)
        low = np.maximum(high - cells, 0)
        values = sums.take(high, axis=1) - sums.take(low, axis=1)
        values /= episode.baseline.reference.T.repeat(counts, axis=1)
        values -= high - low
        values /= cells
        return [(each, values[:, part]) for each, part in zip(ends, parts(ends), strict=True)]

    def is_tail(self, onset: Onset) -> bool:
        last = self.last
        if last is None or onset.start - last.stop > self._windows[onset.peak.window] // 2:
            return False
        return onset.peak.score < max(last.peak.score, _TAIL_SCORE) and onset.peak.window > 0

    def begin(
        self, onset: Onset, now: int, is_event: bool, wait_cells: int, reported: Reported | None
    ) -> None:
        if self.open:
            self._give_way(self.open[-1], onset, wait_cells)
        start_cell, announced_by, signature = reported or (self._reference.cell(onset.start), None, None)
        episode = Episode(
            foot=onset.foot,
            start=onset.start,
            stop=onset.start,
            peak=onset.peak._replace(score=0.0),
            rises=onset.rises,
            baseline=onset.baseline,
            is_event=is_event,
            start_cell=start_cell,
            stop_cell=start_cell + 1,
            peak_cell=start_cell,
            excess=np.zeros(len(onset.baseline.level)),
            checked=onset.start,
            is_confirmed=reported is not None,
            announced_by=announced_by,
            signature=signature,
        )
        self.open.append(episode)
        self._reference.mark(onset.foot, now, self.state)
        self._move_stop(episode, onset.stop)
        self._update(episode, now)

    def _give_way(self, older: Episode, onset: Onset, wait_cells: int) -> None:
        # The new rise shows before its onset, and must not count as the older one going on.
        edge = onset.start - max(0, wait_cells - self._windows[0] // 2)
        if older.checked < edge:
            self._update(older, edge)
        if older.stop > onset.start:
            older.stop, older.stop_cell = (
                onset.start,
                max(older.start_cell + 1, self._reference.stop_cell(onset.start)),
            )
        window, test = min(1, onset.peak.window), older.peak.test
        before = onset.baseline.reference[window, test] * (
            self.suite.weights[test] @ (onset.baseline.level / older.baseline.level)
        )
        left = before / older.baseline.reference[older.peak.window, test] - 1
        is_steady = left > _STEADY * older.peak.rise
        has_paused = edge - older.stop >= self._windows[0] and left < older.baseline.threshold[window, test]
        if has_paused:
            self._close(older)
        elif not is_steady or len(self.open) == _MOST_NESTED:
            self.end_event(older)
            if len(self.open) > 1:
                self.open.pop()

    def check(self, now: int) -> None:
        """Bring the newest episode up to date, and close it if it has been without evidence for long
        enough."""
        episode = self.open[-1]
        self._update(episode, now)
        window = self._holding_window(episode)
        holdoff = min(
            max((episode.stop - episode.start) // 2, _LEAST_HOLDOFF * window), _MOST_HOLDOFF * window
        )
        if now >= episode.stop + holdoff:
            self._close(episode)
        elif episode.is_event and (stop := self._spent_at(episode, holdoff)) is not None:
            self.end_event(episode, stop)
        elif (
            not episode.is_event
            and (levelled := self._levelled(episode, _LEVEL_WINDOWS * self._windows[0])) is not None
            and levelled < 1
        ):
            # What is left is small and no longer fading, so it is the background.
            fill = episode.baseline.fill * (1 + max(levelled, 0))
            episode.baseline = episode.baseline._replace(fill=fill)
            self._close(episode)
            if not self.open:
                self._reference.set_level(fill, _LEVEL_WINDOWS * self._windows[0], now)

    def _spent_at(self, episode: Episode, holdoff: int) -> int | None:
        """Where an episode that goes on stopped being the event, if it has."""
        if episode.stop >= episode.loud_stop + holdoff and episode.loudest * _SPENT > 1:
            return episode.loud_stop
        quarter = min(episode.stop - episode.start, self._reference.kept_cells) // 4
        levelled = (
            self._levelled(episode, 2 * quarter)
            if quarter >= max(holdoff // 2, 4 * self._windows[0])
            else None
        )
        is_spent = levelled is not None and max(levelled, 1) < _LEVELLED * episode.loudest
        return episode.stop - 2 * quarter if is_spent else None

    def _levelled(self, episode: Episode, cells: int) -> float | None:
        """Its rise over the last `cells`, unless that is still falling as a coda does."""
        plain, start = self.suite.plain, episode.stop - cells // 2 * 2
        if start < max(episode.start, self.last.stop if self.last else 0):
            return None
        values = self._reference.energy[start : episode.stop] @ (
            self.suite.weights[plain] / episode.baseline.level
        )
        earlier, later = values.reshape(2, -1).mean(axis=1) / episode.baseline.reference[0, plain] - 1
        return float(max(earlier, later)) if later > _STILL_FALLING * earlier or earlier < 0 else None

    def close_all(self, now: int, cut_out: bool = True) -> None:
        if self.open and self.open[-1].checked < now:
            self._update(self.open[-1], now)
        while self.open:
            self._close(self.open[-1], cut_out)

    def confirm(self, episode: Episode) -> None:
        """Another search has heard this event too."""
        episode.is_confirmed = True
        self._report(episode, False)

    def end_events(self) -> None:
        """End the reports, as during a long gap, but go on following the episodes."""
        for episode in reversed(self.open):
            self.end_event(episode)

    def end_event(self, episode: Episode, stop: int | None = None) -> None:
        """End its report, at index `stop` if that is given. The episode goes on."""
        if episode.is_event:
            episode.stop_cell = episode.stop_cell if stop is None else self._reference.stop_cell(stop)
            self._report(episode, True)
            episode.is_event = False

    def _close(self, episode: Episode, cut_out: bool = True) -> None:
        self.end_event(episode)
        self.last = self.open.pop()
        self._reference.mark(
            min(episode.stop + self._windows[0], self._reference.stop), self._reference.stop, self.state
        )
        if cut_out:
            self._reference.fill(episode.foot, episode.stop, episode.baseline.fill)
        if self.open:
            older = self.open[-1]
            older.stop, older.checked, older.loud_stop = episode.stop, episode.stop, episode.stop
            older.next_check = episode.checked + 1

    def _holding_window(self, episode: Episode) -> int:
        # The shortest window alone would split a bouncing impact into several events.
        return self._windows[min(max(episode.peak.window, 1), len(self._windows) - 1)]

    def _update(self, episode: Episode, now: int) -> None:
        since, episode.checked = episode.checked, now
        floor = episode.start if self.last is None else max(episode.start, self.last.stop)
        self._take_peak(episode, self.rises(episode, since, now, floor))
        self._extend(episode, since, now)
        # Checks thin out as an episode goes on, which keeps a lasting one cheap.
        period = max(
            self._holding_window(episode), min((episode.stop - episode.start) // 8, 16 * self._windows[0])
        )
        episode.next_check = now + min(period, 16 * self._windows[0])
        if episode.is_event:
            self._report(episode, False)

    def _take_peak(self, episode: Episode, rises: list[tuple[range, Array]]) -> None:
        baseline, tests = episode.baseline, np.arange(len(self.suite.weights))
        for window, (ends, values) in enumerate(rises):
            if not ends:
                continue
            largest = values.max(axis=1) * np.isfinite(baseline.threshold[window])
            kinds = np.where(baseline.is_long[window], LONG, SHORT)
            episode.rises[kinds, window, tests] = np.maximum(episode.rises[kinds, window, tests], largest)
            test = int((largest / baseline.threshold[window]).argmax())
            if (best := float(largest[test] / baseline.threshold[window, test])) > episode.peak.score:
                end = ends[int(values[test].argmax())]
                episode.peak = Peak(best, window, test, end, float(largest[test]))
                episode.peak_cell = self._reference.cell(
                    max(episode.start, end - (self._windows[window] + 1) // 2)
                )
            if window == 0:
                episode.loudest = max(episode.loudest, float(values[self.suite.plain].max()))
                if len(loud := np.flatnonzero(values[self.suite.plain] > _SPENT * episode.loudest)):
                    episode.loud_stop = ends[int(loud[-1])]

    def _move_stop(self, episode: Episode, stop: int) -> None:
        start = max(episode.stop, self._reference.oldest(stop))
        energy = self._reference.energy[start:stop]
        episode.excess += energy.sum(axis=0, dtype=float) - len(energy) * episode.baseline.fill
        episode.stop, episode.stop_cell = stop, self._reference.stop_cell(stop)

    def _extend(self, episode: Episode, since: int, until: int) -> None:
        """Move the stop on, if the cells after it hold evidence of their own."""
        peak, baseline = episode.peak, episode.baseline
        own = peak.window, peak.test
        hold = min(
            1.0, max(_HOLD_SHARE, _HOLD_DEVIATIONS * baseline.deviation[own] / baseline.threshold[own])
        )
        # Only where the event itself stood out. Elsewhere the background has had time to move.
        is_own = episode.rises.max(axis=0) / baseline.threshold >= _OWN_SHARE * peak.score
        is_own[:, self.suite.plain], is_own[own], is_own[peak.window + 2 :] = True, True, peak.score < _STRONG
        hold = hold if peak.score < _STRONG else 1.0
        for window, (ends, values) in enumerate(
            self.rises(episode, max(since, episode.stop), until, episode.stop)
        ):
            if not ends:
                continue
            scores = values * (is_own[window] / baseline.threshold[window])[:, np.newaxis]
            if window == peak.window:
                scores[peak.test] /= hold
            if len(crossings := np.flatnonzero((scores > 1).any(axis=0))):
                end, test = ends[int(crossings[-1])], int(scores[:, crossings[-1]].argmax())
                first = max(episode.stop, end - self._windows[window])
                weights = self.suite.weights[test] / baseline.level / baseline.reference[window, test]
                cells = self._reference.energy[first:end] @ weights - 1
                # After a burst so loud that the rest vanishes in the sum, the first maximum is still its end.
                sums = np.cumsum(cells - drift(baseline.threshold[window, test] * hold))
                reported = episode.stop_cell
                self._move_stop(episode, first + int(sums.argmax()) + 1)
                # A low band's sliding sum outlasts any loud event, and says nothing of where that ended.
                if self.suite.is_low[test] and not self.suite.is_low[peak.test]:
                    wide = np.flatnonzero((scores[~self.suite.is_low] > 1).any(axis=0))
                    last = (
                        min(episode.stop, ends[int(wide[-1])] - self._windows[window] // 2)
                        if len(wide)
                        else None
                    )
                    episode.stop_cell = (
                        reported if last is None else max(reported, self._reference.stop_cell(last))
                    )
                return
