"""The detector's loop, and the only place where the running filter changes.

    screening -> filtering -> reference -> scoring -> onsets -> description -> episodes -> reporter

Each step filters the cells up to the next fault, or searches those that have been filtered, up to the next
decision. Nothing is decided from input beyond a cell's look-ahead, although more may be at hand. A fault that
only the search reveals is dealt with like one that screening finds: the search goes back to just before it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from faintwatch.design.tracking import Tracking
from faintwatch.detection import description, recognition
from faintwatch.detection.channels import Channels
from faintwatch.detection.episodes import Episode
from faintwatch.detection.faults import Faults
from faintwatch.detection.filtering import Filter, Piece, joined
from faintwatch.detection.front_end import FrontEnd
from faintwatch.detection.onsets import Onset
from faintwatch.detection.probing import probe
from faintwatch.detection.reference import Reference
from faintwatch.detection.reporter import Measurement, Reporter
from faintwatch.detection.screening import NON_FINITE, SKIPPED, Stretch
from faintwatch.detection.search import Search
from faintwatch.detection.settling import Settling
from faintwatch.detection.splicing import Splice, measure_splice
from faintwatch.detection.startup import plain_level_db, settling_cells
from faintwatch.detection.steered.bearing import Sector
from faintwatch.detection.steered.stage import SteeredSearch
from faintwatch.detection.tracer import TraceQueue, Tracer
from faintwatch.geometry.estimate import Direction
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.level import robust_level
from faintwatch.statistic.spread import Spread
from faintwatch.statistic.thresholds import Thresholds
from faintwatch.threads import one_thread

# Across a gap up to this long, all that was being followed goes on.
_BRIDGED_SAMPLES = 1 << 15
POSTPONED_WINDOWS = 8
_LONGEST_JUMP = 1 << 36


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
        self.faults = Faults(self.front, self.channels, reporter)
        self._settling = Settling(self.front, self.faults, reporter, options.adapt)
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
        self.openings = 0
        """How often a level has been measured afresh."""
        self._begin(0)

    def _begin(self, position: int) -> None:
        front = self.front
        self._settling.pieces, self._sound_until, self._is_ending = [], front.cell, False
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
                episode = search.episodes.open[-1]
                with one_thread():
                    if not self.options.single_sensor_events and self.faults.mute_lasting(search, episode):
                        self.splice(self.model)
                    self.faults.end_if_only_wind(search, episode)
        elif front.cell >= front.filter.limit_cell:
            return False
        elif front.cell >= self.channels.due_cell:
            self.channels.tell_bursts(front.cell)
            if splice := probe(front, search, self.channels):
                self._take(splice)
        else:
            stretch = front.filter.stretch(front.cell, min(front.filter.limit_cell, self.channels.due_cell))
            if not stretch.channels:
                self._filter(stretch.stop)
            elif len(stretch.channels) < len(front.filter.active):
                self.faults.mute_screened(stretch)
                self.splice(self.model)
            else:
                self._withhold(stretch)
        return True

    def tidy(self) -> None:
        """After the last step that the input allows."""
        front = self.front
        if self._edge[0] < self._edge[1] and not self._is_ending:
            front.count(self._edge[0], min(self._edge[1], front.position), "edge")
        if self._tracer:
            self._tracer.report(front.screening.samples, self.thresholds, now=self._is_ending)
        now = self._settling.pieces[0].cell if self._settling.pieces else front.cell
        front.forget(now, self._tracer.unreported_cell if self._tracer else now)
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
            stop = min(stop, front.cell + self._settling.wanted_cells)
        piece = front.filter.energy(front.cell, stop)
        if piece.cell > front.cell:
            front.count(front.cell * self._size, piece.cell * self._size, "edge")
        front.cell = self._sound_until = stop
        if not piece.energy.size:
            return
        if self.search:
            self.search.reference.append(piece)
            return
        self._settling.add(piece)
        if self._settling.wanted_cells <= 0:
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
        if self._settling.pieces and (
            self._is_ending
            or front.cell >= min(bridged, self._settling.pieces[0].cell + 4 * (bridged - self._sound_until))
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
            if self._tracer and not self._settling.pieces:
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
            assert self.search
            measured = Measurement.of(episode, self.thresholds)
            episode.signature = recognition.of_episode(self.front, self.search, episode, measured)
            is_ignored = self.steered is not None and self.steered.is_ignored(direction)
            self._reporter.event(episode, has_ended, measured, direction, is_ignored)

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
        self.search = None
        self._settling.reset()

    def _new_search(self, pieces: list[Piece], level: Array) -> Search:
        running = self.front.filter
        is_fixed = not self.options.adapt and not running.tracking
        undecided = running.timing.wait_cells
        reference = Reference(self.layout, undecided, level, np.ones(len(level)) if is_fixed else None)
        for piece in pieces:
            reference.append(piece)
        reference.set_level(level, reference.stop, reference.stop)
        self.search = Search(reference, self.thresholds, running.timing.wait_cells, self._report)
        return self.search

    def _open_search(self) -> None:
        pieces, look = self._settling.measure(self.thresholds, self._level_db)
        if look is None:
            self.front.cell = pieces[0].cell
            self.splice(self.model)
            return
        search = self._new_search(pieces, look.level)
        self._settling.trained_level = 1 / float(self.thresholds.suite.weights[0] @ search.reference.level)
        search.is_wary = look.is_raised and self.options.adapt
        self.openings += 1

    @one_thread()
    def _settle_onset(self, search: Search, onset: Onset, may_wait: bool) -> None:
        lone, settling = not self.options.single_sensor_events, self._settling
        verdict = description.describe(
            self.front, search, onset, lone, settling.trained_level, settling.is_fading_in
        )
        may_wait = may_wait and self.model.max_delay_s is None
        if verdict.is_unsure and may_wait and search.postpone(POSTPONED_WINDOWS):
            return
        if verdict.kind == "recovery":
            settling.recover(search, onset)
            return
        fault = verdict.finding if verdict.kind == "fault" else None
        if fault and (index := self.faults.exclude(search, onset, fault)) is not None:
            self.front.cell = self._sound_until = search.rewind(index)
            self.splice(self.model)
            return
        if is_event := verdict.kind == "event":
            self.channels.heard_event()
            if verdict.finding:
                position = search.reference.cell(onset.start) * self._size
                self._reporter.overload(position, verdict.finding.channels)
            onset = onset.not_before(search.reference.index_after(self.channels.told_until))
        search.begin(
            *(self.steered.meet(search, onset, is_event) if self.steered else (onset, is_event, None))
        )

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
