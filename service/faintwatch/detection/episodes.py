"""Scores -> episodes: stretches in which the statistic is raised, whichever tests saw them.

    quiet --a score passes 1--> triggered --the wait ends--> open --no evidence for a while--> quiet

Once an episode has a stop, no window reaches back past it. So a loud click does not keep the long windows
high, and a faint event soon after it is tested on its own cells. Every decision falls on a cell that the
data alone fixes, which is why the way the input was cut makes no difference.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from faintwatch.detection.scanner import EVENT, QUIET, Scanner
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.bank import Bank, Scores

# An open episode is kept going by its own best test at this share of the threshold, or at this many
# standard deviations if that is more.
_HOLD_SHARE, _HOLD_DEVIATIONS = 0.55, 2.6
# It ends after half its own length without evidence, but within these multiples of its best window.
_LEAST_HOLDOFF, _MOST_HOLDOFF = 2, 6
# Anything this far under the peak is the filter's ringing, as far as the onset is concerned.
_RINGING = 0.03
# An unreported episode is judged again if its score rises this many times: an event may have begun.
_ESCALATION = 3.0
# An event whose score rises this many times, after a pause, gives way to a new one with its own onset.
_SUCCESSION = 10.0


class Peak(NamedTuple):
    score: float
    window: int
    group: int
    end: int
    value: float
    """Energy over the background level, less one."""


NO_PEAK = Peak(0.0, 0, 0, 0, 0.0)


@dataclass
class Episode:
    """In cells. `kind` starts as "event" or "tail", and whoever judges the episode may change it."""

    kind: Literal["event", "tail", "fault", "change"]
    start: int
    stop: int
    peak: Peak
    excess: Array
    """(n_columns,): the energy above the background so far."""
    judged_score: float
    quiet_since: int
    next_check: int
    withheld_cells: int = 0
    examined_age: int = 0
    """How long it was when it was last examined for a lasting fault."""


class Change(NamedTuple):
    """An episode that ends, and one that opens after it."""

    closed: Episode | None = None
    opened: Episode | None = None


def _drift(value: float) -> float:
    """The value at which a cell is as likely to come from a rise by `value` as from the background."""
    return (1 + value) * math.log1p(value) / value - 1


def highest(scores: list[Scores], stop: int, bank: Bank, peak: Peak = NO_PEAK) -> Peak:
    """The best of `peak` and the evaluations that end by cell `stop`."""
    for window, each in enumerate(scores):
        if not each.may_pass(peak.score):
            continue
        scored = each.best()[: len(range(each.ends.start, stop + 1, each.ends.step))]
        if scored.max(initial=0) > peak.score:
            index = int(scored.argmax())
            group = int(each.groups[:, index].argmax())
            value = each.groups[group, index] * bank.thresholds[window, group]
            peak = Peak(float(scored[index]), window, group, each.ends[index], float(value))
    return peak


def likeliest_run(values: Array, peak: Peak, shortest_cells: int) -> tuple[int, int]:
    """The span of `values` that most likely holds the rise which gave `peak`."""
    width = min(shortest_cells, len(values))
    loudest = np.convolve(values, np.ones(width) / width, "valid").max()
    sums = np.concatenate([[0], np.cumsum(values - max(_drift(peak.value), _RINGING * loudest))])
    stop = int(np.argmax((sums - np.minimum.accumulate(sums))[1:])) + 1
    return int(np.argmin(sums[:stop])), stop


class Episodes:
    """`grace_cells` is how much withheld input an event outlasts."""

    def __init__(self, scanner: Scanner, wait_cells: int, grace_cells: int) -> None:
        self._scanner, self._wait_cells, self._grace_cells = scanner, wait_cells, grace_cells
        self._windows = scanner.bank.layout.window_cells
        self.open: Episode | None = None
        self.floor = self._checked = scanner.cell
        """No window reaches back before this cell."""
        self._trigger: tuple[int, Peak] | None = None
        self._recent = NO_PEAK
        """The open episode's peak since its last check."""
        self._last: Episode | None = None

    @property
    def is_quiet(self) -> bool:
        return self.open is None and self._trigger is None

    def advance(self, stop: int) -> tuple[list[Scores], Change]:
        """Score towards `stop`, but no further than the next decision."""
        scanner, episode = self._scanner, self.open
        if self._trigger:
            stop = min(stop, self._trigger[0] + self._wait_cells)
        elif episode:
            stop = min(stop, episode.next_check)
        scores = scanner.score(stop, self.floor, EVENT if episode else QUIET)
        if not self._trigger:
            limit = 1.0
            if episode:
                limit = max(
                    limit, episode.judged_score * (_SUCCESSION if episode.kind == "event" else _ESCALATION)
                )
            passed = [(each.ends, each.best() > limit) for each in scores if each.may_pass(limit)]
            if crossings := [ends[int(over.argmax())] for ends, over in passed if over.any()]:
                self._trigger = min(crossings), NO_PEAK
                stop = min(stop, min(crossings) + self._wait_cells)
        scanner.commit(stop)

        if episode and not self._trigger:
            self._recent = highest(scores, stop, scanner.bank, self._recent)
            if stop == episode.next_check and not self._check(episode) and stop >= self._deadline(episode):
                return scores, Change(closed=self.close())
        elif self._trigger:
            self._trigger = self._trigger[0], highest(scores, stop, scanner.bank, self._trigger[1])
            if stop == self._trigger[0] + self._wait_cells:
                return scores, self._decide()
        return scores, Change()

    def interrupt(self) -> Change:
        """Decide on what has been seen, as what follows cannot be scored."""
        if self._trigger:
            return self._decide()
        if self.open and self._checked < self._scanner.cell:
            self._check(self.open)
        return Change()

    def withhold(self, stop: int) -> Episode | None:
        """Pass over cells that cannot be scored, after `interrupt`. Returns an event that ends."""
        episode, count = self.open, stop - self._scanner.cell
        self._scanner.withhold(stop)
        self.floor = self._checked = stop
        if episode:
            episode.withheld_cells += count
            episode.quiet_since += count
            episode.next_check = stop + self._windows[0]
            if episode.withheld_cells > self._grace_cells and episode.kind == "event":
                # It may go on after the gap, which must not make a second event of it.
                self.open = replace(episode, kind="tail", judged_score=episode.peak.score)
                return episode
        return None

    def begin_change(self) -> None:
        """Open an episode that is not an event, for input that is raised from its first sample."""
        cell = self._checked = self._scanner.cell
        peak = Peak(0.0, len(self._windows) - 1, 0, cell, 0.0)
        self.open = Episode("change", cell, cell, peak, 0 * self._scanner.level, math.inf, cell, cell + 1)

    def close(self) -> Episode | None:
        episode, self.open = self.open, None
        if episode:
            self._last, self.floor = episode, max(self.floor, episode.stop)
            self._scanner.mark(episode.stop + self._windows[0], QUIET)
        return episode

    def restart(self) -> None:
        """Drop a fault's episode, and let no window reach before now, as the filter has changed."""
        if self.open and self.open.kind == "fault":
            self.open = None
        self.floor = self._checked = self._scanner.cell

    def promote(self, episode: Episode, start: int, peak: Peak) -> None:
        """Make a fault's episode that of an event from `start` on, which the fault was hiding."""
        episode.kind, episode.start, episode.peak = "event", min(start, episode.stop - 1), peak
        episode.excess, episode.judged_score = 0 * episode.excess, peak.score
        self.floor, self._trigger = self._scanner.cell, None

    def _decide(self) -> Change:
        """Open an episode over the run of cells that most likely holds the rise."""
        assert self._trigger
        (trigger, peak), scanner, self._trigger = self._trigger, self._scanner, None
        reach = trigger - min(2 * self._windows[peak.window], self._windows[-1] + self._windows[0] // 2)
        first = max(self.floor, scanner.values.start, reach)
        self._recent, closed = NO_PEAK, None
        values = scanner.group_values(peak.group, first, scanner.cell)
        start, stop = (first + cell for cell in likeliest_run(values, peak, self._windows[0]))

        if (event := self.open) and event.kind == "event":
            # The new rise shows before its onset, and must not count as the old event going on.
            self._extend(event, max(self._checked, start - self._wait_cells))
            if start - self._wait_cells - event.quiet_since < self._windows[0]:
                self._recent = peak
                self._check(event)
                return Change()
            closed = self.close()

        # A longer window may pick up the fading end of an episode that the shorter ones saw out.
        last = self._last
        follows = last is not None and start - last.quiet_since <= self._windows[peak.window] // 2
        is_tail = follows and last is not None and peak.score < max(last.peak.score, _ESCALATION)
        self.open = Episode(
            "tail" if is_tail else "event", start, start, peak, 0 * scanner.level, peak.score, 0, 0
        )
        scanner.mark(min(start, trigger - self._windows[peak.window]), EVENT)
        self._move_stop(self.open, stop)
        self._checked = stop
        self._check(self.open)
        return Change(closed, self.open)

    def _check(self, episode: Episode) -> bool:
        """Bring an open episode up to date. Returns whether it has grown."""
        episode.peak, self._recent = max(episode.peak, self._recent), NO_PEAK
        if episode.kind == "event":
            episode.judged_score = episode.peak.score
        episode.next_check = self._scanner.cell + self._holding_window(episode)
        return self._extend(episode, self._scanner.cell)

    def _move_stop(self, episode: Episode, stop: int) -> None:
        energy = self._scanner.energy[max(episode.stop, self.floor, self._scanner.energy.start) : stop]
        episode.excess = episode.excess + energy.sum(axis=0, dtype=float) - len(energy) * self._scanner.level
        episode.stop = episode.quiet_since = stop
        episode.withheld_cells = 0

    def _extend(self, episode: Episode, until: int) -> bool:
        """Move the stop on, if the cells after it hold evidence of their own by cell `until`."""
        scanner, peak, since = self._scanner, episode.peak, self._checked
        self._checked = until
        if since == until:
            return False
        floor = max(self.floor, episode.stop)
        deviations = (
            scanner.bank.thresholds[peak.window, peak.group] / scanner.bank.spread[peak.window, peak.group]
        )
        hold = max(_HOLD_SHARE, _HOLD_DEVIATIONS / deviations)
        for window, each in enumerate(scanner.rescore(since, until, floor)):
            if not each.may_pass(min(hold, 1) if window == peak.window else 1):
                continue
            ends, groups = each.ends, each.groups
            held = each.of(peak.group) > hold if window == peak.window else np.zeros(len(ends), bool)
            if len(crossings := np.flatnonzero(held | (each.best() > 1))):
                index = int(crossings[-1])
                group = peak.group if held[index] else int(groups[:, index].argmax())
                first = max(floor, ends[index] - self._windows[window])
                drift = _drift(scanner.bank.thresholds[window, group] * hold)
                sums = np.cumsum(scanner.group_values(group, first, ends[index]) - drift)
                # After a burst so loud that the rest vanishes in the sum, the first maximum is still its end.
                self._move_stop(episode, first + int(sums.argmax()) + 1)
                return True
        return False

    def _holding_window(self, episode: Episode) -> int:
        # The shortest window alone would split a bouncing impact into several events.
        return self._windows[min(max(episode.peak.window, 1), len(self._windows) - 1)]

    def _deadline(self, episode: Episode) -> int:
        window = self._holding_window(episode)
        holdoff = min(
            max((episode.stop - episode.start) // 2, _LEAST_HOLDOFF * window), _MOST_HOLDOFF * window
        )
        return episode.quiet_since + holdoff
