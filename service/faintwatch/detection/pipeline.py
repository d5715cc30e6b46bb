"""The detector's loop, and the only place where the running filter changes.

    screening -> filtering -> reference -> scoring -> onsets -> description -> episodes -> reporter

Each step filters the cells up to the next fault, or searches those that have been filtered, up to the next
decision. Nothing is decided from input beyond a cell's look-ahead, although more may be at hand. A fault that
only the search reveals is dealt with like one that screening finds: the search goes back to just before it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from faintwatch.design.tracking import Tracking
from faintwatch.detection import description
from faintwatch.detection.channels import Channels, cause_of
from faintwatch.detection.diagnosis import Finding
from faintwatch.detection.episodes import Episode
from faintwatch.detection.filtering import Filter, Piece, joined
from faintwatch.detection.front_end import FrontEnd
from faintwatch.detection.onsets import Onset
from faintwatch.detection.probing import probe
from faintwatch.detection.reference import Reference
from faintwatch.detection.reporter import Measurement, Reporter
from faintwatch.detection.screening import CLIPPED, JOIN, NON_FINITE, SKIPPED, Stretch
from faintwatch.detection.search import Search
from faintwatch.detection.splicing import Splice, measure_splice
from faintwatch.detection.startup import FAR_DB, first_look, plain_level_db, settling_cells
from faintwatch.detection.steered.bearing import Sector
from faintwatch.detection.steered.stage import SteeredSearch
from faintwatch.detection.tracer import TraceQueue, Tracer
from faintwatch.geometry.estimate import Direction
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.level import robust_level
from faintwatch.statistic.spread import Spread
from faintwatch.statistic.thresholds import Thresholds

# Across a gap up to this long, all that was being followed goes on.
_BRIDGED_SAMPLES = 1 << 15
POSTPONED_WINDOWS = 8
_LASTING_FAULT_WINDOWS, _WIND_WINDOWS = 16, 6
_LONGEST_JUMP = 1 << 36
_FADE_DEPTH = 0.25


@dataclass(frozen=True)
class Options:
    adapt: bool
    relearn_after_s: float | None
    single_sensor_events: bool
    ignore_from: tuple[Sector, ...] = ()


class Trial(NamedTuple):
    """Another filter, run over the recent input."""

    filter: Filter
    pieces: list[Piece]


class Pipeline:
    def __init__(self, model: Model, options: Options, reporter: Reporter, traces: TraceQueue | None) -> None:
        self.options, self._reporter, self._traces = options, reporter, traces
        self.layout, self.channels = model.layout, Channels(model, reporter)
        self._size, self._shortest = self.layout.cell_samples, self.layout.window_cells[0]
        self.front = FrontEnd(model, self.channels.active)
        self._set_spread(model.tracking_spread or model.calibration.spread)
        self.steered = (
            SteeredSearch(model.geometry, self.front, reporter, options.ignore_from)
            if model.geometry
            else None
        )
        self.search: Search | None = None
        """None while the level is being measured."""
        self._searched_before = self._near_misses_before = 0
        self._level_db = 0.0
        self.openings = self.troubles = 0
        """How often a level has been measured afresh, and how often a sensor has been muted for noise."""
        self._begin(0)

    def _begin(self, position: int) -> None:
        front = self.front
        self._waiting: list[Piece] = []
        self._sound_until, self._is_ending, self._looks = front.cell, False, 0
        self._edge = position, front.cell * self._size
        self._tracer = (
            Tracer(self.model, front.cell, self._reporter.first_sample, self._traces)
            if self._traces
            else None
        )

    @property
    def model(self) -> Model:
        return self.front.filter.model

    @property
    def clock(self) -> int:
        """How many cells have been searched."""
        return self._searched_before + (self.search.now if self.search else 0)

    @property
    def near_misses(self) -> int:
        return self._near_misses_before + (self.search.near_misses if self.search else 0)

    @property
    def level_db(self) -> float:
        return (
            plain_level_db(self.front, self.thresholds, self.search.reference.level)
            if self.search
            else self._level_db
        )

    @property
    def grace_cells(self) -> int:
        """An open event outlasts a gap of this length."""
        reach = (self.model.taps + self.front.filter.timing.delay_samples) // self._size
        return 2 * (max(self.layout.window_cells[-1], 8 * self._shortest) + reach)

    @property
    def bridged_samples(self) -> int:
        return max(_BRIDGED_SAMPLES, self.grace_cells * self._size)

    def step(self, due_clock: int) -> bool:
        """Do the next thing, searching no further than `due_clock`. False if more input is needed."""
        front, search = self.front, self.search
        if search and search.now < search.reference.stop:
            stop = max(search.now + 1, due_clock - self._searched_before)
            if onset := search.advance(stop, self._tracer, self.steered.follow if self.steered else None):
                self._settle_onset(search, onset, may_wait=True)
            elif search.episodes.open and search.episodes.open[-1].checked == search.now:
                self._look_for_lasting_fault(search, search.episodes.open[-1])
                self._look_for_wind(search, search.episodes.open[-1])
        elif front.cell >= front.filter.limit_cell:
            return False
        elif front.cell >= self.channels.due_cell:
            self._attend_to_channels()
        else:
            stretch = front.filter.stretch(front.cell, min(front.filter.limit_cell, self.channels.due_cell))
            if not stretch.channels:
                self._filter(stretch.stop)
            elif len(stretch.channels) < len(front.filter.active):
                self._reporter.muted(stretch.position, stretch.fault, stretch.channels)
                self.channels.mute(tuple(stretch.channels), cause_of(stretch.fault), front.cell, front.cell)
                self.splice(self.model)
            else:
                self._withhold(stretch)
        return True

    def tidy(self) -> None:
        """After the last step that the input allows."""
        front, spare = self.front, self._tracer.batch_cells + self._tracer.step_cells if self._tracer else 0
        if self._edge[0] < self._edge[1] and not self._is_ending:
            front.count(self._edge[0], min(self._edge[1], front.position), "edge")
        if self._tracer:
            self._tracer.report(front.screening.samples, self.thresholds.in_deviations, now=self._is_ending)
        front.forget(self._waiting[0].cell if self._waiting else front.cell, spare)
        if self.search:
            self.search.reference.forget(self.search.now)

    def begin_ending(self) -> Array:
        """Samples that push the last real ones through the filters. Append them, step on, and `restart`."""
        self._is_ending, self._end = True, self.front.position
        timing = self.front.filter.timing
        return np.full(
            ((timing.ahead_steps + 2) * timing.step_samples, self.model.channels), np.nan, np.float32
        )

    def restart(self, position: int) -> None:
        """End all events, and go on at `position` as with a new stream."""
        self.front.count(self._sound_until * self._size, self._end, "edge")
        self.front.count(self._end, position, "gap")
        self._end_search()
        self.channels.tell_bursts(1 << 62)
        # Most of a huge gap only shifts the numbering, so that positions always fit 64 bits.
        shift = max(0, position - self.front.position - _LONGEST_JUMP)
        self._reporter.first_sample += shift
        self.front.restart(position - shift)
        self._begin(position - shift)

    def _filter(self, stop: int) -> None:
        front = self.front
        if not self.search:
            stop = min(
                stop,
                front.cell
                + settling_cells(self.layout)
                - sum(each.energy.shape[1] for each in self._waiting),
            )
        piece = front.filter.energy(front.cell, stop)
        if piece.cell > front.cell:
            front.count(front.cell * self._size, piece.cell * self._size, "edge")
        front.cell = self._sound_until = stop
        if not piece.energy.size:
            return
        if self.search:
            self.search.reference.append(piece)
            return
        if self._waiting and self._waiting[-1].stop == piece.cell:
            piece = Piece(self._waiting[-1].cell, joined([self._waiting.pop(), piece]))
        self._waiting.append(piece)
        if sum(each.energy.shape[1] for each in self._waiting) >= settling_cells(self.layout):
            self._open_search()

    def _withhold(self, stretch: Stretch) -> None:
        front, search = self.front, self.search
        if search and (onset := search.decide()):
            self._settle_onset(search, onset, may_wait=False)
            return
        grace, bridged = (
            self._sound_until + self.grace_cells,
            self._sound_until + self.bridged_samples // self._size,
        )
        if self._waiting and (
            self._is_ending
            or front.cell >= min(bridged, self._waiting[0].cell + 4 * (bridged - self._sound_until))
        ):
            self._open_search()
            return
        stop = min([stretch.stop, *(cell for cell in (grace, bridged) if cell > front.cell)])
        start, front.cell = front.cell * self._size, stop
        if stretch.fault != SKIPPED:
            self._reporter.withheld(stretch.position, stop * self._size, stretch.fault, stretch.channels)
        if not (self._is_ending and stretch.fault == SKIPPED):
            front.count(*self._edge, "edge")
            front.count(start, stop * self._size, "gap" if stretch.fault >= NON_FINITE else "fault")
            if self._tracer and not self._waiting:
                self._tracer.withhold(stop)
        if search and stop == grace:
            search.episodes.end_events()
            if self.steered:
                self.steered.end()
        if stop == bridged:
            self._end_search()

    def _set_spread(self, spread: Spread) -> None:
        self.thresholds = Thresholds(
            self.front.filter.suite(spread.weights),
            spread,
            self.model.false_alarms_per_hour,
            self.model.blind_share,
        )

    def set_spread(self, spread: Spread) -> None:
        self._set_spread(spread)
        if self.search:
            self.search.set_thresholds(self.thresholds)

    def _report(self, episode: Episode, has_ended: bool) -> None:
        direction = self.steered.direction(episode, has_ended) if self.steered else Direction()
        if direction is not None and (has_ended or episode.announced_by is None):
            measured, signature = (
                Measurement.of(episode, self.thresholds),
                description.signature(episode, self.front.filter),
            )
            is_ignored = self.steered is not None and self.steered.is_ignored(direction)
            self._reporter.event(episode, has_ended, measured, signature, direction, is_ignored)

    def _end_search(self) -> None:
        if search := self.search:
            self._level_db = plain_level_db(
                self.front, self.thresholds, search.recent_level(settling_cells(self.layout))
            )
            self._level_db = max(self._level_db, self.level_db) if search.episodes.open else self.level_db
            search.episodes.close_all(search.now)
            if self.steered:
                self.steered.end()
            self._searched_before, self._near_misses_before = self.clock, self.near_misses
        self.search, self._looks = None, 0

    def _new_search(self, pieces: list[Piece], level: Array) -> Search:
        running = self.front.filter
        is_fixed = not self.options.adapt and not running.tracking
        undecided = running.timing.wait_cells
        reference = Reference(self.layout, undecided, level, np.ones(len(level)) if is_fixed else None)
        for piece in pieces:
            reference.append(piece)
        reference.set_level(level, reference.stop, reference.stop)
        self._opening_level: float | None = None
        self._is_fading_in = False
        self.search = Search(reference, self.thresholds, running.timing.wait_cells, self._report)
        return self.search

    def _open_search(self) -> None:
        front, pieces, self._waiting = self.front, self._waiting, []
        look, position = first_look(front, self.thresholds, pieces), pieces[0].cell * self._size
        self._looks += 1
        is_in_other_units = abs(look.input_db) > FAR_DB and not look.is_raised and self.options.adapt
        power, front.power = front.power, 10 ** (look.input_db / 10) if is_in_other_units else 1.0
        is_stale = bool(front.filter.tracking) and abs(math.log10(front.power / power)) > FAR_DB / 10
        if front.filter.tracking and not is_stale:
            front.power = power
        if self._looks <= self.model.channels and (look.order is not None or look.finding or is_stale):
            if look.order is not None:
                front.screening.reorder(look.order)
                assert front.screening.order is not None
                self._reporter.reordered(position, front.screening.order)
            if (
                look.order is not None
                or is_stale
                or (look.finding and self._mute(look.finding, pieces[0].cell, front.cell))
            ):
                front.cell = pieces[0].cell
                self.splice(self.model)
                return
        # A few cells between two faults say too little to warn about.
        is_enough = 2 * sum(piece.energy.shape[1] for piece in pieces) >= settling_cells(self.layout)
        if is_enough and abs(look.level_db - self._level_db) > FAR_DB and abs(look.level_db) > FAR_DB:
            self._reporter.far_level(
                position, look.level_db, look.input_db, look.is_raised, self.options.adapt
            )
        search = self._new_search(pieces, look.level)
        self._opening_level = 1 / float(self.thresholds.suite.weights[0] @ search.reference.level)
        search.is_wary = look.is_raised and self.options.adapt
        self.openings += 1

    def _settle_onset(self, search: Search, onset: Onset, may_wait: bool) -> None:
        lone = not self.options.single_sensor_events
        verdict = description.describe(
            self.front, search, onset, lone, self._opening_level, self._is_fading_in
        )
        if (
            verdict.is_unsure
            and may_wait
            and self.model.max_delay_s is None
            and search.postpone(POSTPONED_WINDOWS)
        ):
            return
        start_cell = search.reference.cell(onset.start)
        if verdict.kind == "recovery":
            # A fade-in comes from far below. Chance gives lesser dips, and those must hide no later event.
            depth = onset.baseline.reference[onset.peak.window, onset.peak.test]
            self._is_fading_in |= bool(depth < _FADE_DEPTH * max(1, self._opening_level or 1))
            before = search.reference.level
            search.recover(onset)
            if self._opening_level:
                self._opening_level *= float(np.mean(before / search.reference.level))
            power = self.front.input_power(max(start_cell, search.cell - self._shortest), search.cell)
            if not self.front.filter.tracking and self.front.power < 1:
                self.front.power = max(self.front.power, power) if power < 10 ** (-FAR_DB / 10) else 1.0
        elif verdict.kind == "fault" and verdict.finding and self._go_round(search, onset, verdict.finding):
            return
        else:
            if verdict.kind == "event":
                self.channels.heard_event()
                onset = onset.not_before(search.reference.index_after(self.channels.told_until))
                if verdict.finding:
                    self._reporter.overload(start_cell * self._size, verdict.finding.channels)
            is_event = verdict.kind == "event"
            search.begin(
                *(self.steered.meet(search, onset, is_event) if self.steered else (onset, is_event, None))
            )

    def _mute(self, finding: Finding, start_cell: int, now_cell: int) -> bool:
        if not self.channels.can_spare(finding.channels):
            return False
        if finding.cause == "clipping":
            self._reporter.muted(start_cell * self._size, CLIPPED, finding.channels)
        elif finding.cause == "slipped":
            self._reporter.slipped(start_cell * self._size, finding.channels)
        else:
            self.troubles += 1
            if not (self.search and any(episode.is_event for episode in self.search.episodes.open)):
                self.channels.note_burst(finding.channels, start_cell)
        self.channels.mute(finding.channels, finding.cause, start_cell, now_cell)
        return True

    def _go_round(self, search: Search, onset: Onset, finding: Finding) -> bool:
        """Search again from before a fault, without its channels or its samples. False if neither can go."""
        front, ringing = self.front, self.front.filter.timing.wait_cells
        index = min(onset.start, search.trigger or onset.start) - ringing - self._shortest // 2
        if finding.cause == "join" or not self._mute(
            finding, search.reference.cell(onset.start), search.cell
        ):
            if finding.cause not in ("join", "clipping"):
                self.troubles += 1
                return False
            step = front.filter.timing.step_samples
            if front.screening.faults[finding.samples[0] // step : -(-finding.samples[1] // step)][
                :, front.filter.active
            ].all():
                return False
            front.screening.mark(*finding.samples, JOIN if finding.cause == "join" else CLIPPED)
        front.cell = self._sound_until = search.rewind(max(index, search.now - front.kept_cells // 2))
        self.splice(self.model)
        return True

    def _look_for_lasting_fault(self, search: Search, episode: Episode) -> None:
        """A fault that has lasted is plainer than at its onset, and may have begun inside an event."""
        age, start = episode.stop - episode.start, search.now - 4 * self._shortest
        is_due = age >= max(_LASTING_FAULT_WINDOWS * self._shortest, 2 * episode.examined_age)
        if (
            not is_due
            or self.options.single_sensor_events
            or start < search.reference.run(search.now - 1).start
        ):
            return
        episode.examined_age = age
        examined = description.diagnosis(
            self.front, search, start, episode.peak.test, episode.baseline.fill, alone=True
        )
        finding = examined.of_sensors(None, search.cell, self.front.designs)
        if finding and self._mute(finding, search.cell, search.cell):
            self.splice(self.model)

    def _look_for_wind(self, search: Search, episode: Episode) -> None:
        cells = _WIND_WINDOWS * self._shortest
        if (
            episode.is_event
            and search.now - cells > episode.start
            and description.is_only_wind(self.front, search, cells)
        ):
            search.episodes.end_event(episode, min(episode.stop, search.now - cells))

    def _attend_to_channels(self) -> None:
        """Give notices that have waited, and try the muted channels that are due."""
        front, channels = self.front, self.channels
        channels.tell_bursts(front.cell)
        if splice := probe(front, self.search, channels):
            self._take(splice)

    def splice(self, model: Model) -> None:
        """Go on without a break, with the channels that are now active and a filter of the same shape."""
        front, search = self.front, self.search
        candidate = front.make_filter(model, self.channels.active, front.filter.tracking)
        if search and search.now < search.reference.stop:
            front.cell = self._sound_until = search.rewind(search.now)
        if search and (candidate.tracking or candidate.design is not front.filter.design):
            self._take(measure_splice(front, search, candidate, 2 * self.channels.probe_cells))
        else:
            self._take(Splice(candidate, np.ones(len(self.thresholds.suite.column_variance))))

    def _take(self, splice: Splice) -> None:
        before, after = self.front.filter.design, splice.filter.design
        is_measured = (
            splice.surprise_db is not None and not splice.filter.tracking and before.model is after.model
        )
        if is_measured and before.typical is not None and tuple(after.active) != after.model.active:
            after.typical = before.typical * splice.ratio
        self.front.filter, self._reporter.model = splice.filter, splice.filter.model
        if self.search:
            self.search.rescale(splice.ratio)
        self.set_spread(self.thresholds.spread)

    def trial(self, model: Model, active: list[int], tracking: Tracking | None, cells: int) -> Trial:
        """Another filter's energies over the last `cells`, as far as the input allows."""
        assert self.search
        front, now = self.front, self.search.cell
        candidate = front.make_filter(model, active, tracking)
        start = max(now - cells, front.earliest_cell(candidate, now))
        return Trial(candidate, candidate.sound_pieces(start, front.latest_cell(candidate, now)))

    def switch(self, trial: Trial, spread: Spread) -> None:
        """End all events, and go on with the filter of `trial`, whose cells become the recent past."""
        self._end_search()
        front, energy = self.front, joined(trial.pieces)
        front.filter, front.cell = trial.filter, trial.pieces[-1].stop
        self._sound_until, self._reporter.model = front.cell, trial.filter.model
        self.channels.take_model(trial.filter.model, trial.filter.active, front.cell)
        self._set_spread(spread)
        search = self._new_search(trial.pieces, robust_level(energy, self._shortest))
        search.skip_to(energy.shape[1])
        self._searched_before -= search.now
