"""The detector's work on one unbroken stretch of input, with one geometry of filter.

Each turn of the loop scores, or withholds, cells up to the next position at which anything is due, and
then attends to it. Nothing is decided from input beyond a step's look-ahead, although more may be at hand.
"""

import math
from dataclasses import dataclass

import numpy as np

from faintwatch.design.canceller import Canceller, design_canceller
from faintwatch.detection.adaptation import Adaptation
from faintwatch.detection.diagnosis import Diagnosis, Finding
from faintwatch.detection.episodes import Episode, Episodes
from faintwatch.detection.intake import NON_FINITE, Intake
from faintwatch.detection.replay import ReplayWatch
from faintwatch.detection.reporter import Reporter
from faintwatch.detection.roster import Roster, Stretch
from faintwatch.detection.scanner import Scanner, robust_level
from faintwatch.detection.tracer import TraceQueue, Tracer
from faintwatch.errors import InputError
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.bank import Bank
from faintwatch.statistic.energy import EnergyMeter
from faintwatch.threads import one_thread
from faintwatch.training import refit

_FAR_DB = 6.0
# A returning channel may raise the statistic by this much, or by five standard deviations if that is more.
_RETURN_RISE = 0.25
_NEVER = 1 << 62


@dataclass(frozen=True)
class Options:
    adapt: bool
    relearn_after_s: float | None
    single_sensor_events: bool


@dataclass
class Handover:
    """What the next watch inherits."""

    model: Model
    bank: Bank
    absent: dict[int, str]
    level_db: float = 0.0


class Filter:
    """A running filter for one set of channels, and what goes with it."""

    def __init__(self, model: Model, active: list[int]) -> None:
        self.active = active
        self.canceller: Canceller = model.canceller
        if tuple(active) != model.active:
            with one_thread():
                self.canceller = design_canceller(
                    model.spectrum(active), model.recipe, model.layout, model.signatures
                )
        signatures = len(model.signatures)
        self.meter = EnergyMeter(self.canceller.fir, model.layout, signatures, model.timing.step_samples)
        self.diagnosis = Diagnosis(model, self.canceller, self.meter, active)
        self.level = self.canceller.level * model.calibration.for_signatures(
            model.calibration.level_ratio, signatures
        )
        """What the model expects of fresh samples."""
        self._cell_samples = model.layout.cell_samples

    def energy(self, intake: Intake, start: int, stop: int) -> Array:
        first, last = start * self._cell_samples, stop * self._cell_samples
        x = intake.samples[first - self.meter.lag_samples : last + self.meter.lead_samples]
        return self.meter.process(x, first)


class Watch:
    """`position` is that of the first sample to come, counted from the stream's first."""

    def __init__(
        self,
        handover: Handover,
        options: Options,
        position: int,
        reporter: Reporter,
        traces: TraceQueue | None,
    ) -> None:
        self.model = model = handover.model
        self._options, self._reporter, self._traces = options, reporter, traces
        self._layout, self._timing = model.layout, model.timing
        self._size, windows = model.layout.cell_samples, model.layout.window_cells
        self._intake = Intake(model, position)
        self._replay = ReplayWatch(model.habits)
        self._replay_cell = _NEVER

        lag_steps = -(-model.canceller.fir.last_lag // self._timing.step_samples)
        self._sound_since = cell = (self._intake.faults.stop + lag_steps) * self._timing.step_cells
        self._roster = Roster(model, cell, handover.absent)
        self._filters: dict[tuple[int, ...], Filter] = {}
        self._filter = self._filter_for(self._roster.active)
        self._bank = handover.bank
        self._bank.set_filter(self._filter.canceller.variance)
        level = self._filter.level * 10 ** (handover.level_db / 10)
        self._scanner = Scanner(self._bank, self._timing.wait_cells, level, cell, options.adapt)
        self.grace_samples = 2 * model.layout.longest_samples + 2 * (model.taps + self._timing.delay_samples)
        self._episodes = Episodes(self._scanner, self._timing.wait_cells, self.grace_samples // self._size)
        self._adaptation = Adaptation(model, cell, options.relearn_after_s) if options.adapt else None
        self._tracer = Tracer(model, cell, reporter.first_sample) if traces else None

        self._settle_cells = max(8 * windows[0], windows[-1])
        self._unsettled = self._first_look = True
        self._finding: Finding | None = None
        self._announced_until = -1
        recent_cells = max(
            self._roster.probe_cells, self._scanner.undecided_cells + 2 * windows[-1] + 6 * windows[0]
        )
        recent_cells += self._timing.step_cells + (self._tracer.step_cells if self._tracer else 0)
        self._kept_samples = recent_cells * self._size + 2 * model.taps + self._intake.railed_run_samples
        self.withheld_samples = 0
        self.successor: Model | None = None
        """Set when a retrained model must take over, in a new watch."""

    @property
    def position(self) -> int:
        return self._intake.samples.stop

    @property
    def level_db(self) -> float:
        return 10 * math.log10(self._relative(self._scanner.level, self._filter))

    @property
    def episode(self) -> Episode | None:
        return self._episodes.open

    def handover(self) -> Handover:
        absent = {channel: absence.cause for channel, absence in self._roster.absent.items()}
        if self.successor is None:
            return Handover(self.model, self._bank, absent, self.level_db if self._options.adapt else 0.0)
        absent = {channel: cause for channel, cause in absent.items() if channel not in self.successor.active}
        return Handover(self.successor, self.successor.bank(), absent)

    def long_call_due(self, n_samples: int) -> bool:
        reach = (self.position + n_samples) // self._size
        refit_cell = self._adaptation.due_cell(self._scanner) if self._adaptation else _NEVER
        suspect = self._finding is not None or self._roster.is_wavering(self._scanner.cell)
        return suspect or min(refit_cell, self._roster.next_probe_cell) <= reach

    def process(self, block: Array, announced: bool = False) -> int:
        """Returns how many samples were used: all, unless `successor` is set. `announced` ones need no notice."""
        start = self.position
        if announced:
            self._announced_until = start + len(block)
        elif self._adaptation and (found := self._replay.process(block, start)) is not None:
            self._replay_cell = max(found // self._size, self._scanner.cell)
        self._intake.append(block)
        self._run(final=False)
        if self.successor is None:
            return len(block)
        steps = -(-self._scanner.cell // self._timing.step_cells) + self._timing.ahead_steps
        return min(len(block), max(0, steps * self._timing.step_samples - start))

    def finish(self) -> None:
        """Score what can still be scored, and end an open event."""
        missing = (self._timing.ahead_steps + 2) * self._timing.step_samples
        self._announced_until = _NEVER
        withheld = self.withheld_samples
        self._intake.append(np.full((missing, self.model.channels), np.nan, np.float32))
        self._run(final=True)
        self.withheld_samples = withheld
        self._opened(self._episodes.interrupt())
        self._closed(self._episodes.close())

    def _run(self, final: bool) -> None:
        scanner = self._scanner
        limit = (self._intake.faults.stop - self._timing.ahead_steps) * self._timing.step_cells
        while scanner.cell < limit and self.successor is None:
            stretch = self._roster.stretch(self._intake, scanner.cell, limit)
            stop = min(stretch.stop, self._next_due())
            if stretch.channels and stop > scanner.cell:
                self._withhold(stretch, stop)
            elif stop > scanner.cell:
                if (
                    self._unsettled
                    and stretch.stop == limit < scanner.cell + self._settle_cells
                    and not final
                ):
                    break
                if scanner.energy.stop < stretch.stop:
                    energy = self._filter.energy(self._intake, scanner.energy.stop, stretch.stop)
                    scanner.energy.grow(energy.shape[1])[:] = energy.T
                if self._unsettled:
                    self._settle(min(stretch.stop, scanner.cell + self._settle_cells))
                self._score(stop)
            self._attend()
        if self._tracer and self._traces:
            self._traces.put(self._tracer.finished(self._intake.samples, self._bank.threshold_deviations))
        scanner.forget()
        self._intake.forget(scanner.cell * self._size - self._kept_samples)

    def _next_due(self) -> int:
        due = min(self._roster.next_probe_cell, self._replay_cell)
        if self._adaptation:
            due = min(due, self._adaptation.next_review, self._adaptation.due_cell(self._scanner))
        return due

    def _attend(self) -> None:
        cell, adaptation = self._scanner.cell, self._adaptation
        if cell >= self._replay_cell:
            self._leave_replay()
        if cell >= self._roster.next_probe_cell:
            self._probe()
        if adaptation:
            adaptation.gather(self._scanner, self._intake)
            if cell >= adaptation.due_cell(self._scanner):
                self._refit(adaptation)
            if cell >= adaptation.next_review:
                adaptation.review(self.level_db, self._roster.active, self._scanner, self._intake)

    def _relative(self, level: Array, running: Filter) -> float:
        """`level` over what the model expects of this filter."""
        return float(self._bank.weights[0] @ (level / running.level)) + 1e-300

    def _settle(self, stop: int) -> None:
        """Measure the level on the cells up to `stop` before they are scored, as no model knows today's."""
        scanner, count = self._scanner, stop - self._scanner.cell
        measured = robust_level(
            scanner.energy[scanner.cell : stop].T, self._bank.weights[0], self._layout.window_cells[0]
        )
        measured_db = 10 * math.log10(self._relative(measured, self._filter))
        is_far = (
            self._first_look
            and abs(measured_db - self.level_db) > _FAR_DB
            and 2 * count >= self._settle_cells
        )
        self._unsettled, self._first_look = False, self._first_look and 2 * count < self._settle_cells
        if is_far:
            x = self._intake.samples[scanner.cell * self._size : stop * self._size][:, self._filter.active]
            power = np.mean(np.abs(np.diff(x, axis=0)).astype(float) ** 2) + 1e-300
            input_db = 10 * math.log10(power / refit.rough_power(self.model.covariance, self._filter.active))
            # A change of units moves input and output alike, and leaves the filter as good as it was.
            is_change = measured_db > (max(input_db, self.level_db) if self._adaptation else 0) + _FAR_DB
            is_change |= (
                measured_db < self.level_db and measured_db > input_db + _FAR_DB and bool(self._adaptation)
            )
            remedy = "Nothing is detected until it falls" if is_change else "Detection goes on"
            if self._adaptation:
                remedy += " or has been learned." if is_change else " at the new level."
            self._reporter.far_level(
                scanner.cell * self._size, measured_db, input_db, remedy.rstrip(".") + "."
            )
            if is_change:
                if self._adaptation:
                    scanner.set_level(measured / 10 ** (_FAR_DB / 10), self._settle_cells, stop)
                self._episodes.begin_change()
                return
        if self._adaptation:
            scanner.set_level(measured, count, stop)

    def _leave_replay(self) -> None:
        calibration, scanner = self.model.calibration, self._scanner
        ratio = calibration.for_signatures(calibration.replay_ratio, len(self.model.signatures))
        fresh_cell = self._replay_cell + self.model.habits.samples_after_landmark // self._size
        scanner.set_level(scanner.level * ratio, self._settle_cells, fresh_cell)
        self._replay_cell = _NEVER

    def _score(self, stop: int) -> None:
        progress = self._episodes.advance(stop)
        if self._tracer:
            self._tracer.add(progress.scores, self._scanner.cell)
        self._opened(progress.opened)
        self._closed(progress.closed)
        if episode := self._episodes.open:
            self._check_lasting(episode)

    def _withhold(self, stretch: Stretch, stop: int) -> None:
        cell, roster = self._scanner.cell, self._roster
        self._opened(self._episodes.interrupt())
        stop, leaving = roster.strike(stretch.channels, cell, stop)
        position = stretch.first_step * self._timing.step_samples
        everywhere = len(stretch.channels) == len(roster.active)
        if roster.is_news(stretch.channels, cell, stop) and not (
            everywhere and position <= self._announced_until
        ):
            self._reporter.fault(position, stretch.fault, stretch.channels, everywhere)
        self._closed(self._episodes.withhold(stop))
        self.withheld_samples += (stop - cell) * self._size
        self._sound_since = stop
        if self._tracer:
            self._tracer.add(None, stop)
        if leaving:
            self._leave_out(leaving, "non-finite" if stretch.fault == NON_FINITE else "stuck")

    def _opened(self, episode: Episode | None) -> None:
        if episode is None:
            return
        size, cell = self._size, self._scanner.cell
        finding = self._filter.diagnosis.examine(
            self._intake,
            (episode.start * size, episode.stop * size),
            (self._sound_since * size, cell * size),
            episode.peak.group,
            self._scanner.level,
            lone=not self._options.single_sensor_events,
        )
        self._finding = None
        if finding:
            if self._roster.is_news(list(finding.channels), episode.start, cell):
                self._reporter.finding(episode.start * size, finding)
            if finding.cause != "overload":
                episode.kind, self._finding = "fault", finding
        if episode.kind == "event":
            self._reporter.event("started", episode, self._filter.canceller)

    def _closed(self, episode: Episode | None) -> None:
        if episode is None:
            return
        self._finding = None
        if episode.kind == "event":
            self._reporter.event("ended", episode, self._filter.canceller)
        self._unsettled |= episode.kind == "change" and self._options.adapt
        if self._adaptation and self._adaptation.gathering and self._adaptation.gathering.purpose == "change":
            self._adaptation.gathering = None

    def _check_lasting(self, episode: Episode) -> None:
        age, finding, roster = episode.stop - episode.start, self._finding, self._roster
        if finding and age >= roster.patience_cells and 2 * len(finding.channels) <= len(roster.active):
            cause: str = finding.cause
            span = (
                (self._scanner.cell - 4 * self._layout.window_cells[0]) * self._size,
                (self._scanner.cell - 2) * self._size,
            )
            if cause == "noisy" and self._filter.diagnosis.has_slipped(
                self._intake, span, finding.channels[0], self._scanner.level
            ):
                cause = "slipped"
            self._leave_out(list(finding.channels), cause)
        elif self._adaptation:
            self._adaptation.watch_change(age, roster.active, self._scanner, self._intake)
            if age >= self._adaptation.relearn_cells and episode.kind != "change":
                self._end_as_change(episode)

    def _end_as_change(self, episode: Episode) -> None:
        if episode.kind == "event":
            self._reporter.event("ended", episode, self._filter.canceller)
        episode.kind, episode.judged_score, self._finding = "change", math.inf, None
        seconds = (episode.stop - episode.start) * self._size / self.model.rate_hz
        message = (
            f"the level has stayed raised for {seconds:.3g} s, so it is being learned as the new background"
        )
        self._reporter.notice("background", episode.stop * self._size, message)

    def _filter_for(self, active: list[int]) -> Filter:
        if tuple(active) not in self._filters:
            if len(self._filters) >= 4:
                del self._filters[next(iter(self._filters))]
            self._filters[tuple(active)] = Filter(self.model, active)
        return self._filters[tuple(active)]

    def _change_channels(self) -> None:
        """Go on with the roster's channels. An event that is open ends here, since its level no longer compares."""
        self._opened(self._episodes.interrupt())
        self._closed(self._episodes.close())
        relative = self._relative(self._scanner.level, self._filter)
        self._filter = self._filter_for(self._roster.active)
        self._bank.set_filter(self._filter.canceller.variance)
        self._scanner.energy.rewind(self._scanner.cell)
        self._scanner.set_level(self._filter.level * relative, self._settle_cells, self._scanner.cell)
        self._episodes.restart()
        self._unsettled, self._sound_since = True, self._scanner.cell
        if self._adaptation:
            self._adaptation.gathering = None

    def _leave_out(self, channels: list[int], cause: str) -> None:
        for channel in channels:
            self._roster.remove(channel, cause, self._scanner.cell)
            self._reporter.left_out(self._scanner.cell * self._size, channel, cause, len(self._roster.active))
        self._change_channels()

    def _probe(self) -> None:
        """Take back a channel if the filter that includes it does as well as the model says it should."""
        roster, scanner, cell = self._roster, self._scanner, self._scanner.cell
        start, step = cell - roster.probe_cells, self._timing.step_cells
        channel, absence = min(roster.absent.items(), key=lambda item: item[1].probe_cell)
        roster.postpone(channel, cell)
        if not self._episodes.is_quiet or start < self._sound_since:
            return
        first_step = max(
            self._intake.faults.start, (start * self._size - self.model.taps) // self._timing.step_samples
        )
        if self._intake.faults[first_step : (cell - 1) // step + self._timing.ahead_steps + 1][
            :, channel
        ].any():
            absence.since_cell, absence.probes = cell, 0
            return
        active = sorted([*roster.active, channel])
        if channel in self.model.active:
            trial = self._filter_for(active)
            with_it = self._relative(trial.energy(self._intake, start, cell).mean(axis=1, dtype=float), trial)
            without = self._relative(scanner.energy[start:cell].mean(axis=0, dtype=float), self._filter)
            chance = (
                5 * self._bank.spread[-1, 0] * math.sqrt(self._layout.window_cells[-1] / roster.probe_cells)
            )
            if with_it < without * (1 + max(_RETURN_RISE, chance)):
                roster.restore(channel)
                self._reporter.taken_back(cell * self._size, channel)
                self._change_channels()
                return
        # It is alive, but not as the model knew it.
        if self._adaptation and cell - absence.since_cell >= self._adaptation.relearn_cells:
            self._adaptation.ask_back(active, scanner, self._intake)

    def _refit(self, adaptation: Adaptation) -> None:
        gathering, usable = adaptation.take()
        position, episode = self._scanner.cell * self._size, self._episodes.open
        if gathering.purpose == "change":
            if episode and episode.kind != "change":
                self._end_as_change(episode)
        elif not self._episodes.is_quiet:
            return
        if gathering.purpose == "refresh":
            result = refit.refresh(
                self.model, self._filter.canceller, gathering.samples, usable, gathering.channels
            )
            if result:
                self.model = self._reporter.model = result[0]
                self._filters.clear()
                self._filter = self._filter_for(self._roster.active)
                self._bank.set_filter(self._filter.canceller.variance)
                self._scanner.rescale(result[1])
            adaptation.note_refresh(self._scanner.cell, self.level_db)
            return
        try:
            self.successor = refit.retrain(self.model, gathering.samples, usable, gathering.channels)
        except (InputError, np.linalg.LinAlgError) as error:
            self._reporter.notice("background", position, f"the background could not be learned yet: {error}")
            return
        for channel in sorted(set(gathering.channels) - set(self._roster.active)):
            self._reporter.taken_back(position, channel)
        self._reporter.notice(
            "trained", position, f"learned the background again, as model {self.successor.id}"
        )
        self._episodes.restart()
