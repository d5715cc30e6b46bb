"""The steered search, which follows the blind one frame by frame, and the directions of the events of both.

    quiet --a beam passes--> waiting --a few frames on--> an arrival --its beam falls--> quiet

While an event of either search is open, the beams are not tested. The latest frames are
then set against those before them, and a wave from a new side is a new arrival. While the blind search waits
for a verdict, this one waits too, so the order of all reports is fixed by the data alone.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from faintwatch.detection import recognition
from faintwatch.detection.episodes import Episode, Reported
from faintwatch.detection.front_end import FrontEnd
from faintwatch.detection.onsets import Onset
from faintwatch.detection.reporter import Reporter
from faintwatch.detection.search import Search
from faintwatch.detection.steered.arrivals import Arrival, beam_rise, from_crossing, from_new_side, measure
from faintwatch.detection.steered.beams import Crossing
from faintwatch.detection.steered.bearing import Bearing, Sector, is_within
from faintwatch.detection.steered.sensors import Beamformer, Sensors
from faintwatch.detection.steered.whitening import Whitening
from faintwatch.detection.tracer import Tracer
from faintwatch.geometry.array import Geometry
from faintwatch.geometry.estimate import NO_PLANE_WAVE, TOO_FAINT, TOO_SHORT, Direction
from faintwatch.statistic.budget import STEERED_SHARE
from faintwatch.threads import one_thread

_PAST_WINDOWS, _KEPT_WINDOWS = 8, 32
# Fewer frames than this cannot show that a wave comes from a new side.
_LEAST_NEW_FRAMES = 4
# An arrival ends after this many windows without its beam. One that lasts for this many updates of the
# beams' levels is taken as the background.
_HOLDOFF_WINDOWS, _LONGEST_TICKS = 2, 16
# A blind onset that scores under this, and lies within an arrival that has ended, is that arrival again.
_ECHO_SCORE = 3.0
# With sectors to ignore, an event with no direction yet is held back for up to this many of its windows.
_PATIENT_WINDOWS = 4
# In gusts, a blind onset that scores under this is held back until a plane wave fits it.
_GUST_SCORE = 1.3


class SteeredSearch:
    def __init__(
        self, geometry: Geometry, front: FrontEnd, reporter: Reporter, ignored: Sequence[Sector]
    ) -> None:
        self._front, self._reporter, self._ignored = front, reporter, ignored
        self._sensors = Sensors(geometry, reporter)
        self._layout = front.filter.model.layout
        self._former: Beamformer | None = None
        self._run: tuple[Search, int] | None = None
        """The search that is followed, and the phase of its cells."""
        self._bearings: dict[int, Bearing] = {}
        """For each of the blind search's open events, by its first cell."""
        self.arrival: Arrival | None = None
        self._last: Arrival | None = None
        self._echo_cell: int | None = None
        """Where an episode began that may be the last arrival again. It is held back unless it grows."""
        self._crossing: Crossing | None = None
        self._has_ended = False
        """Whether `_since` is the end of an event, and not the start of the frames."""
        self._now = self._due = self._since = self._given = 0
        """Frames: those searched, the next decision, the last onset or end, and the last in any bearing."""

    def _frames_by(self, whitening: Whitening, cell: int) -> int:
        """How many frames the input allows once the blind search has reached `cell`."""
        spare = self._front.filter.lead_samples - whitening.lead_samples
        return (cell * self._layout.cell_samples + spare) // whitening.hop

    def follow(self, search: Search, from_cell: int, tracer: Tracer | None) -> None:
        """The blind search has gone from `from_cell` to where it is now, and has not yet acted on that."""
        with one_thread():
            former = self._sensors.beamformer(self._front.filter, self._front.power)
            run = search.reference.run(search.now - 1)
            if former is not self._former or (search, run.phase) != self._run:
                self._restart(
                    former, max(from_cell - self._front.kept_cells // 4, run.start + run.phase), from_cell
                )
                self._run = search, run.phase
            if former is None:
                return
            whitening, beams = former.whitening, former.beams
            whitening.forget(
                min(self._now, self._frames_by(whitening, from_cell)) - self._kept_frames(former)
            )
            whitening.extend(self._front.screening.samples, self._frames_by(whitening, search.cell))
            cell = search.cell if search.trigger is None else search.trigger - 1 + run.phase
            stop = whitening.complete(self._frames_by(whitening, cell))
            while self._now < stop and self._former is former:
                before = self.arrival
                if self.arrival or any(each.is_confirmed for each in search.episodes.open):
                    self._now = min(stop, max(self._due, self._now + 1))
                    beams.restart(self._now)
                    self._crossing = None
                    if self._now >= self._due:
                        self._check(former, search)
                else:
                    self._test(former, search, stop)
                arrival = self.arrival
                if tracer and arrival and (arrival is not before or arrival.stop == self._now):
                    tracer.lift(arrival.stop * whitening.hop, beams.windows[arrival.window], arrival.score)

    def _kept_frames(self, former: Beamformer) -> int:
        cells = self._layout.window_cells
        kept = 2 * cells[-1] + _KEPT_WINDOWS * cells[0] + self._front.filter.timing.wait_cells
        return (
            kept * self._layout.cell_samples // former.whitening.hop
            + 2 * _PAST_WINDOWS * former.beams.window_frames[0]
        )

    def _restart(self, former: Beamformer | None, first_cell: int, searched_cell: int) -> None:
        """Frames begin again with `first_cell`. Those before `searched_cell` serve only as the past."""
        self.end()
        self._former, self._last, self._has_ended = former, None, False
        if former:
            whitening, size = former.whitening, self._layout.cell_samples
            first = -(
                -(first_cell * size - self._front.filter.lag_samples + whitening.lag_samples) // whitening.hop
            )
            whitening.restart(first)
            self._now = self._due = self._since = max(first, self._frames_by(whitening, searched_cell))
            self._given = first
            former.beams.restart(self._now)
            self._bearings = {
                cell: bearing if bearing.has_frames else Bearing(whitening, former.estimator, first, None)
                for cell, bearing in self._bearings.items()
            }

    @property
    def _per_hour(self) -> float:
        return STEERED_SHARE * self._front.filter.model.false_alarms_per_hour

    def _is_in_time(self, former: Beamformer) -> bool:
        """Whether a steered alarm comes within `max_delay_s`."""
        running, whitening = self._front.filter, former.whitening
        screening = running.timing.delay_samples - running.timing.wait_cells * self._layout.cell_samples
        delay = (
            screening + whitening.lead_samples - running.lead_samples + whitening.batch_frames * whitening.hop
        )
        return running.model.max_delay_s is None or delay <= running.model.max_delay_s * self._layout.rate_hz

    def _test(self, former: Beamformer, search: Search, stop: int) -> None:
        beams, crossing = former.beams, self._crossing
        if not self._is_in_time(former):
            self._now = stop
            return
        if crossing is None:
            self._crossing = beams.advance(stop, self._per_hour)
            is_hurried = self._front.filter.model.max_delay_s is not None
            self._due = beams.now + (0 if is_hurried else beams.window_frames[0])
        elif better := beams.advance(min(stop, self._due), self._per_hour, best_of_all=True):
            self._crossing = max(crossing, better, key=lambda each: each.score)
        self._now = beams.now
        if (crossing := self._crossing) and self._now >= self._due:
            start, frames = from_crossing(beams, crossing, self._since), beams.window_frames[crossing.window]
            arrival = Arrival(
                *(start, crossing.stop, max(start, crossing.stop - (frames + 1) // 2), crossing.window),
                *(crossing.group, crossing.score, crossing.rise, beams.vectors[:, crossing.beam, np.newaxis]),
                self._bearing(former, start),
            )
            # A longer window picks up the fading end of what has just been reported.
            is_tail = self._has_ended and start <= self._since + frames and crossing.score < _ECHO_SCORE
            held = [] if is_tail else [each for each in search.episodes.open if each.is_event]
            for episode in held:
                # It was held back. It is the same event, and knows its strength better than a beam does.
                self._crossing = self._echo_cell = None
                search.episodes.confirm(episode)
            if not held:
                self._begin(former, replace(arrival, is_event=not is_tail))

    def _bearing(self, former: Beamformer, start: int) -> Bearing:
        whitening = former.whitening
        first = max(
            whitening.start,
            self._now - self._kept_frames(former),
            start - 1 - _PAST_WINDOWS * former.beams.window_frames[0],
        )
        stop = min(start - 1, whitening.stop)
        return Bearing(
            whitening, former.estimator, start, whitening.evidence(first, stop) if first < stop else None
        )

    def _begin(self, former: Beamformer, arrival: Arrival) -> None:
        self.end()
        self.arrival, self._crossing, self._since = arrival, None, arrival.start
        self._due = self._now + self._holding_frames(former)
        arrival.bearing.gather(arrival.start, arrival.stop)
        self._report(arrival, has_ended=False)

    def _holding_frames(self, former: Beamformer) -> int:
        frames = former.beams.window_frames
        return frames[min(max(self.arrival.window if self.arrival else 0, 1), len(frames) - 1)]

    def _check(self, former: Beamformer, search: Search) -> None:
        """During an event: whether a wave has come from a new side, and whether the arrival goes on."""
        beams, now, frames = former.beams, self._now, self._holding_frames(former)
        self._due, self._has_ended = now + frames, True
        window, latest = beams.window_frames.index(frames), max(frames, _LEAST_NEW_FRAMES)
        first = max(
            self._since,
            former.whitening.start,
            now - (1 + _PAST_WINDOWS) * latest,
            now - self._kept_frames(former),
        )
        if now - first >= 3 * latest:
            span, threshold = (first, now - latest, now), beams.threshold(window, self._per_hour)
            if found := from_new_side(former.whitening, former.estimator, beams, span, window, threshold):
                if found[1] and search.episodes.open:
                    cell = found[0].start * former.whitening.hop // self._layout.cell_samples
                    episode = search.episodes.open[-1]
                    search.episodes.end_event(
                        episode, max(episode.start + 1, search.reference.index_after(cell))
                    )
                if self.arrival:
                    self.arrival.stop = min(self.arrival.stop, max(self.arrival.start + 1, found[0].start))
                self._begin(former, found[0])
                return
        if arrival := self.arrival:
            rise, least = beam_rise(arrival, beams, former.whitening.evidence(now - frames, now))
            if rise > least:
                arrival.bearing.gather(arrival.stop, now)
                arrival.stop = now
                if rise > arrival.rise and window == arrival.window:
                    arrival.score *= rise / arrival.rise
                    arrival.rise, arrival.peak = rise, now - (frames + 1) // 2
                    arrival.is_event |= arrival.score >= _ECHO_SCORE
                self._report(arrival, has_ended=False)
            if now >= arrival.stop + _HOLDOFF_WINDOWS * frames:
                self.end()
            elif now - arrival.start > _LONGEST_TICKS * beams.tick_frames:
                self.end()
                beams.forget_level()
        if not self.arrival and not search.episodes.open:
            self._since = now

    def end(self) -> None:
        """End the arrival, if one is open."""
        arrival, self.arrival, self._crossing = self.arrival, None, None
        if arrival:
            self._report(arrival, has_ended=True)
            self._last = arrival

    def _report(self, arrival: Arrival, has_ended: bool) -> None:
        if not arrival.is_event or not (has_ended or arrival.announced_by is None):
            return
        assert self._former
        beams, age = self._former.beams, self._now - arrival.start
        direction = self._direction(
            arrival.bearing, has_ended or age > _PATIENT_WINDOWS * beams.window_frames[arrival.window]
        )
        if direction is None:
            return
        measurement = measure(arrival, beams, self._layout)
        assert self._run
        # The blind search may be further on, by as much as the block happened to hold.
        whitening, search = self._former.whitening, self._run[0]
        spare = self._front.filter.lead_samples - whitening.lead_samples
        now = min(search.cell, (self._now * whitening.hop - spare) // self._layout.cell_samples)
        arrival.signature = recognition.of_opening(self._front, search, measurement, now, arrival.signature)
        self._reporter.event(arrival, has_ended, measurement, direction, self.is_ignored(direction))

    def is_ignored(self, direction: Direction) -> bool:
        return is_within(direction.azimuth_deg, self._ignored)

    def _direction(self, bearing: Bearing, is_due: bool) -> Direction | None:
        """None if the event should wait to be announced, as it may yet prove to be one to ignore."""
        with one_thread():
            self._sensors.check(bearing)
            direction = bearing.direction(self._ignored)
        may_wait = self._ignored and not is_due and self._front.filter.model.max_delay_s is None
        return None if may_wait and direction.azimuth_deg is None else direction

    def meet(self, search: Search, onset: Onset, is_event: bool) -> tuple[Onset, bool, Reported | None]:
        """A blind onset, settled against the arrivals: where it begins, whether it is an event, and the
        arrival whose report it carries on, if it is that one grown louder."""
        start_cell, windows = search.reference.cell(onset.start), self._layout.window_cells
        arrival, taken_over = self.arrival, None
        if arrival and arrival.is_event and arrival.is_confirmed:
            first, stop, _ = arrival.cells(self._layout)
            # By the onset's own window: a faint, long arrival must not swallow a sharp event that follows it.
            window = min(onset.peak.window, self._former.beams.windows[arrival.window] if self._former else 0)
            is_soon = start_cell <= first + 2 * windows[window]
            if is_soon or (start_cell < stop and onset.peak.score < _ECHO_SCORE):
                taken_over = Reported(first, arrival.announced_by, arrival.signature)
                self.arrival, is_event = None, True
            else:
                arrival.stop = max(arrival.start + 1, min(arrival.stop, self._frame(start_cell)))
        elif (
            not arrival
            and self._last
            and self._last.is_event
            and start_cell < (stop := self._last.cells(self._layout)[1])
        ):
            onset = onset.not_before(search.reference.index_after(stop))
            self._echo_cell = search.reference.cell(onset.start)
        if arrival and not arrival.is_confirmed:
            self.arrival = None
        self.end()
        self._since = self._frame(start_cell)
        if self._former:
            self._due = self._now + self._holding_frames(self._former)
        return onset, is_event, taken_over

    def _frame(self, cell: int) -> int:
        return cell * self._layout.cell_samples // self._former.whitening.hop if self._former else 0

    def direction(self, episode: Episode, has_ended: bool) -> Direction | None:
        """Bring a blind event's evidence up to date. Returns its direction if a report of it is due."""
        former, key = self._former, episode.start_cell
        if former and key not in self._bearings:
            self._bearings[key], self._given = self._bearing(former, self._frame(key)), self._frame(key)
        bearing = self._bearings.pop(key, None) if has_ended else self._bearings.get(key)
        if bearing and former and bearing.whitening is former.whitening:
            stop = self._frame(episode.stop_cell - 1) + 1
            if self._front.filter.tracking == "moving":
                # Later frames are whitened by a covariance that holds the event itself.
                stop = min(stop, self._frame(key) + former.beams.window_frames[0] + 1)
            bearing.gather(max(self._given, self._now - self._kept_frames(former)), stop)
            self._given = max(self._given, bearing.until)
        if has_ended:
            self._since, self._has_ended = max(self._since, self._frame(episode.stop_cell)), True
        elif episode.announced_by is not None:
            return None
        if key == self._echo_cell and episode.peak.score < _ECHO_SCORE:
            return None
        if bearing is None:
            return Direction(direction_note=TOO_SHORT)
        is_due = (
            episode.checked - episode.start
            > _PATIENT_WINDOWS * self._layout.window_cells[episode.peak.window]
        )
        direction = self._direction(bearing, has_ended or is_due)
        may_be_gust = self._front.filter.tracking == "gusts" and episode.peak.score < _GUST_SCORE
        is_gust = may_be_gust and direction and direction.direction_note in (NO_PLANE_WAVE, TOO_FAINT)
        return None if is_gust and not episode.is_confirmed else direction
