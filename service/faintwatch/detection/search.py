"""Stages 3 to 5 in step: energies in, onsets out.

    quiet --a score passes 1--> triggered --the wait ends--> an onset, for the caller to describe

Cells are scored in batches on the assumption that nothing happens, and kept only up to the first at which
something does. Every decision falls on a cell that the data alone fixes, so block sizes make no difference.
"""

from collections.abc import Callable

import numpy as np

from faintwatch.detection.episodes import Episode, Episodes, Reported
from faintwatch.detection.onsets import Onset, Onsets
from faintwatch.detection.reference import FILLED, RAISED, Reference
from faintwatch.detection.scoring import Scores, peak_scores, score
from faintwatch.detection.tracer import Tracer
from faintwatch.polymat.matrix import Array
from faintwatch.statistic import kernels
from faintwatch.statistic.level import quantiles, robust_level
from faintwatch.statistic.thresholds import Thresholds
from faintwatch.statistic.windows import REFERENCE_WINDOWS, Batch, parts, sliding_means

LOOSER = 10.0
"""Near misses are what this many times the rate of false alarms would report."""

_LEAST_BATCH_CELLS, _MOST_BATCH_CELLS = 256, 4096
# The kernel rounds differently, so a score within this share of a threshold is worked out again in full.
_CLEARLY_UNDER = 0.999
# An event's first arrivals and echoes are not events of their own for this many independent samples.
_LEAST_SPACING_SAMPLES = 200
# But an episode that scores under this does not hold up one that rises by this much at once.
_MARGINAL, _SUDDEN_RISE = 4.0, 9.0


Follower = Callable[["Search", int, Tracer | None], None]
"""Is told of each advance, and the cell that it began at, before anything is decided."""


class Search:
    """`now` is the index up to which cells have been scored."""

    def __init__(
        self,
        reference: Reference,
        thresholds: Thresholds,
        wait_cells: int,
        report: Callable[[Episode, bool], None],
    ) -> None:
        self.reference, self._wait_cells = reference, wait_cells
        self.episodes = Episodes(reference, thresholds.suite, report)
        self.now = self._first = 0
        self.trigger: int | None = None
        self._verdict_at = self._missed_until = 0
        self._batch_cells = _LEAST_BATCH_CELLS
        self._near_miss: int | None = None
        self.near_misses = 0
        self.is_wary = False
        """The long level is itself raised, so the thresholds do not describe the background."""
        layout = reference.layout
        self._shortest = layout.window_cells[0]
        independent = layout.cell_samples * layout.band_share
        self._spacing = min(6 * self._shortest, round(_LEAST_SPACING_SAMPLES / independent))
        self.set_thresholds(thresholds)

    def set_thresholds(self, thresholds: Thresholds) -> None:
        self.thresholds, self.episodes.suite = thresholds, thresholds.suite
        self._weights = np.ascontiguousarray(thresholds.suite.weights, np.float32)
        looser = thresholds.rise_at(LOOSER * thresholds.false_alarms_per_hour)
        self._looser_score = float(quantiles((looser[:, :, 0] / thresholds.rise[:, :, 0]).ravel(), 0.5)[0])

    @property
    def cell(self) -> int:
        """The one after the last that has been scored."""
        return self.reference.stop_cell(self.now)

    @property
    def is_quiet(self) -> bool:
        return self.trigger is None and not self.episodes.open

    @property
    def earliest(self) -> int:
        """What lies before this index is settled."""
        last, episodes = self.episodes.last, self.episodes.open
        return max(self._first, last.stop if last else 0, episodes[-1].start + 1 if episodes else 0)

    @property
    def _floor(self) -> int | None:
        """No reference reaches back past the open episode's onset, unless that was too faint to matter."""
        if not self.episodes.open:
            return None
        episode = self.episodes.open[-1]
        return episode.start - (REFERENCE_WINDOWS * self._shortest if episode.peak.score < _MARGINAL else 0)

    def _is_too_soon(self, onset: Onset) -> bool:
        """Whether it is only the open episode still building up."""
        if not self.episodes.open:
            return False
        episode = self.episodes.open[-1]
        is_sudden = (
            episode.peak.score < _MARGINAL and onset.peak.window == 0 and onset.peak.rise > _SUDDEN_RISE
        )
        return onset.start < episode.start + (
            2 * self._shortest if is_sudden else max(self._spacing, 2 * self._shortest)
        )

    def _scores(self, batch: Batch) -> Scores:
        means = sliding_means(batch, self.reference.layout, self._weights)
        return score(means, self.thresholds, not self.episodes.open, self.reference.is_following)

    def _peaks_if_uneventful(self, batch: Batch) -> Array | None:
        """The short path: each evaluation's best score, if the kernel shows that none comes near an alarm."""
        if not (kernels.compiled and self.is_quiet):
            return None
        peaks = peak_scores(batch, self._weights, self.thresholds, self.reference.is_following)
        return None if np.count_nonzero(peaks >= _CLEARLY_UNDER * self._looser_score) else peaks

    def _look_for_crossing(self, scores: Scores, stop: int) -> int:
        """Returns how much of the batch, which ends at `stop`, may be kept."""
        if self.trigger is None and scores.first_over(self._looser_score) is not None:
            if (crossing := scores.first_over(1)) is not None:
                self.trigger, self._verdict_at = crossing, crossing + self._wait_cells
                stop, self._batch_cells = min(stop, self._verdict_at), _LEAST_BATCH_CELLS
            if not self.episodes.open:
                self._count_near_misses(scores, stop if crossing is None else crossing)
        return stop

    def advance(self, stop: int, tracer: Tracer | None, follower: Follower | None) -> Onset | None:
        """Score towards index `stop`, but no further than the next decision. An onset must then be settled
        by `begin`, `postpone`, `rewind` or `dismiss`."""
        start, run = self.now, self.reference.run(self.now)
        episode = self.episodes.open[-1] if self.episodes.open else None
        stop = min(stop, run.stop, start + self._batch_cells)
        if self.trigger is not None:
            stop = min(stop, self._verdict_at)
        elif episode:
            stop = min(stop, max(episode.next_check, start + 1))
        if episode:
            self.reference.mark(start, stop, self.episodes.state)
        batch = self.reference.batch(start, stop, self._floor, is_ahead=True)
        self._batch_cells = min(2 * self._batch_cells, _MOST_BATCH_CELLS)
        if (peaks := self._peaks_if_uneventful(batch)) is None:
            scores = self._scores(batch)
            stop, peaks = self._look_for_crossing(scores, stop), scores.best.max(axis=0)
        self.reference.commit(stop)
        self.now = stop
        if tracer:
            self._trace(tracer, batch.ends, peaks, start, run.phase)
        if follower:
            follower(self, start + run.phase, tracer)
        if self.trigger is not None:
            return self.decide() if stop >= self._verdict_at else None
        if episode and stop >= episode.next_check:
            self.episodes.check(stop)
        return None

    def _count_near_misses(self, scores: Scores, stop: int) -> None:
        """A run of scores over the looser threshold counts once, and is taken back if it becomes an event."""
        over, spans = np.asarray((scores.best > self._looser_score).any(axis=0)), []
        for cells, ends, part in zip(
            self.reference.layout.window_cells, scores.means.ends, parts(scores.means.ends), strict=True
        ):
            spans += [(ends[at], cells) for at in np.flatnonzero(over[part]).tolist() if ends[at] <= stop]
        for end, cells in sorted(spans):
            if end - cells >= self._missed_until:
                self.near_misses, self._near_miss = self.near_misses + 1, end
            self._missed_until = max(self._missed_until, end + cells)

    def _trace(self, tracer: Tracer, ends: list[range], peaks: Array, start: int, phase: int) -> None:
        if self.episodes.open:
            # Against what lay before it, an event stays over the threshold for as long as it lasts.
            episode = self.episodes.open[0]
            floor = max(episode.start, self.episodes.last.stop if self.episodes.last else 0)
            rises = self.episodes.rises(episode, start, self.now, floor)
            ends = [each for each, _ in rises]
            limits = episode.baseline.threshold[:, :, np.newaxis]
            peaks = np.concatenate(
                [(values / limit).max(axis=0) for (_, values), limit in zip(rises, limits, strict=True)]
            )
        tracer.add(start + phase, self.now + phase, ends, phase, peaks)

    def decide(self) -> Onset | None:
        """The onset behind the trigger, as far as can be told now."""
        if self.trigger is None:
            return None
        scores = self._scores(self.reference.batch(self.trigger - 1, self.now, self._floor, is_ahead=False))
        onset = Onsets(self.reference, self.thresholds, self.is_wary).find(
            scores, self.trigger, self.now, self._floor, self.earliest
        )
        if onset is None or self._is_too_soon(onset):
            self.dismiss()
            return None
        return onset

    def dismiss(self) -> None:
        self.trigger = None

    def postpone(self, most_windows: int) -> bool:
        """Wait another window for the verdict, unless that many have gone by."""
        assert self.trigger is not None
        self._verdict_at = self.now + self._shortest
        self.reference.mark(self.trigger - self._shortest, self.now, max(RAISED, self.episodes.state))
        return self._verdict_at <= self.trigger + self._wait_cells + most_windows * self._shortest

    def skip_to(self, now: int) -> None:
        """Take the cells before index `now` as already searched."""
        self.now = self._first = now

    def recover(self, onset: Onset) -> None:
        """The onset was the end of a dip. Raise the past to the present level, so that it is not one
        again."""
        reference, self.trigger = self.reference, None
        present = reference.energy[max(onset.start, self.now - self._shortest) : self.now].mean(
            axis=0, dtype=float
        )
        gain = float(self._weights[self.thresholds.suite.plain] @ (present / reference.level))
        past = reference.energy[reference.oldest(self.now) : self.now]
        past[past @ (self._weights[0] / reference.level) < gain] = gain * reference.level
        reference.mark(reference.oldest(self.now), self.now, FILLED)
        if gain > 1:
            reference.set_level(gain * reference.level, self._shortest, self.now)

    def begin(self, onset: Onset, is_event: bool, reported: Reported | None = None) -> None:
        assert self.trigger is not None
        if self._near_miss is not None and self.trigger <= self._missed_until:
            self.near_misses -= 1
        self.trigger = self._near_miss = None
        self.episodes.begin(onset, self.now, is_event, self._wait_cells, reported)

    def rewind(self, index: int) -> int:
        """Drop what has been searched from about `index` on, for it to be done again. Returns that cell."""
        run, episodes = self.reference.run(self.now - 1), self.episodes.open
        index = min(self.now, max(index, run.start, self.earliest, episodes[-1].checked if episodes else 0))
        self.reference.truncate(index)
        self.now, self.trigger = index, None
        return index + run.phase

    def rescale(self, ratio: Array) -> None:
        self.reference.rescale(ratio)
        for episode in self.episodes.open:
            level, fill = episode.baseline.level * ratio, episode.baseline.fill * ratio
            episode.baseline = episode.baseline._replace(level=level, fill=fill)

    def recent_level(self, cells: int) -> Array:
        """(n_columns,): the usual energy in the last `cells`."""
        start = max(0, self.now - cells, self.reference.oldest(self.now))
        if start >= self.now:
            return self.reference.level
        return robust_level(self.reference.energy[start : self.now].T, self._shortest)

    def take_as_background(self, cells: int, and_before: bool = False) -> None:
        """End all episodes, and take the last `cells` for the level.

        With `and_before` it stands for all the past, or longer windows would meet the same rise again.
        """
        self.episodes.close_all(self.now, cut_out=False)
        reference, level = self.reference, self.recent_level(cells)
        reference.set_level(level, min(cells, self.now), self.now)
        if and_before:
            reference.fill(reference.oldest(self.now), self.now - cells, level)
            reference.mark(reference.oldest(self.now), self.now - cells, FILLED)
