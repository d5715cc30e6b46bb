"""The signal chain for one unbroken stretch of input: intake, filter, scanner and episodes.

It holds the state that the loop in `watch`, the care of `sensors` and `adaptation` share, and is the only
place where the running filter is changed or an episode is reported.
"""

import math
from dataclasses import dataclass

import numpy as np

from faintwatch.design.canceller import design_canceller
from faintwatch.detection.diagnosis import Diagnosis, Finding
from faintwatch.detection.episodes import Change, Episode, Episodes, Peak, highest, likeliest_run
from faintwatch.detection.intake import Intake
from faintwatch.detection.reporter import Reporter
from faintwatch.detection.roster import Roster
from faintwatch.detection.scanner import Scanner
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.bank import Bank
from faintwatch.statistic.energy import EnergyMeter
from faintwatch.threads import one_thread

_KEPT_FILTERS = 8
# A filter that has not been running has a level that is only predicted, to about this share.
_LEVEL_DOUBT = 0.1
# A gap up to this long is passed over like a fault, and all that was being followed or gathered goes on.
_BRIDGED_SAMPLES = 1 << 15


@dataclass(frozen=True)
class Options:
    adapt: bool
    relearn_after_s: float | None
    single_sensor_events: bool


@dataclass(frozen=True)
class Handover:
    """What a stretch inherits from the one before."""

    model: Model
    bank: Bank
    absent: dict[int, str]
    level_db: float = 0.0
    level_is_known: bool = True


class Filter:
    """The running filter for one set of channels, and what goes with it."""

    def __init__(self, model: Model, active: list[int]) -> None:
        self.active = active
        self.canceller = model.canceller
        if tuple(active) != model.active:
            with one_thread():
                spectrum = model.spectrum(active)
                self.canceller = design_canceller(spectrum, model.recipe, model.layout, model.signatures)
        calibration, signatures = model.calibration, len(model.signatures)
        self.meter = EnergyMeter(self.canceller.fir, model.layout, signatures, model.timing.step_samples)
        self.diagnosis = Diagnosis(model, self.canceller, self.meter, active)
        self.level = self.canceller.level * calibration.for_signatures(calibration.level_ratio, signatures)
        """What the model expects of fresh samples."""
        self._weights = calibration.weights[0]
        self._cell_samples = model.layout.cell_samples

    def energy(self, intake: Intake, start: int, stop: int) -> Array:
        """(n_columns, n_cells), for the cells from `start` to `stop`."""
        first, last = start * self._cell_samples, stop * self._cell_samples
        earliest = max(intake.samples.start, first - self.meter.lag_samples - self.meter.convolver.size)
        return self.meter.process(
            intake.samples[earliest : last + self.meter.lead_samples], last - first, first
        )

    def relative_db(self, level: Array) -> float:
        """Each column's `level` over what the model expects, as one figure for the whole band."""
        return 10 * math.log10(self._weights @ (level / self.level)[: len(self._weights)] + 1e-300)


class Chain:
    """`position` is that of the first sample to come, counted from the stream's first."""

    def __init__(self, handover: Handover, options: Options, position: int, reporter: Reporter) -> None:
        self.model = reporter.model = model = handover.model
        self.options, self.reporter, self.bank = options, reporter, handover.bank
        self.layout, self.timing = model.layout, model.timing
        self.intake = Intake(model, position)

        lag_steps = -(-model.canceller.fir.last_lag // self.timing.step_samples)
        self.sound_since = cell = (self.intake.faults.stop + lag_steps) * self.timing.step_cells
        """No cell from this one on was withheld, or scored with other channels."""
        self.unsound_cells = 0
        """How many were withheld just before it."""
        self.roster = Roster(model, cell, handover.absent)
        self._filters: dict[tuple[int, ...], Filter] = {}
        self._take_filter()
        level = self.filter.level * 10 ** (handover.level_db / 10)
        self.scanner = Scanner(self.bank, self.timing.wait_cells, level, cell, options.adapt)
        reach_cells = (model.taps + self.timing.delay_samples) // self.layout.cell_samples
        self.grace_cells = 2 * max(self.layout.window_cells[-1] + reach_cells, self.roster.patience_cells)
        """An open event outlasts a gap of this length."""
        self.bridged_samples = max(_BRIDGED_SAMPLES, self.grace_cells * self.layout.cell_samples)
        self.episodes = Episodes(self.scanner, self.timing.wait_cells, self.grace_cells)

        self.settle_cells = max(8 * self.layout.window_cells[0], self.layout.window_cells[-1])
        self.unsettled = True
        """The level must be measured before another cell is scored outside an episode."""
        self.finding: Finding | None = None
        """The fault behind the open episode."""

    @property
    def cell(self) -> int:
        return self.scanner.cell

    @property
    def scored_position(self) -> int:
        return self.scanner.cell * self.layout.cell_samples

    @property
    def level_db(self) -> float:
        return self.filter.relative_db(self.scanner.level)

    def filter_for(self, active: list[int]) -> Filter:
        if tuple(active) not in self._filters:
            if len(self._filters) >= _KEPT_FILTERS:
                del self._filters[next(iter(self._filters))]
            self._filters[tuple(active)] = Filter(self.model, active)
        return self._filters[tuple(active)]

    def _take_filter(self) -> None:
        self.filter = self.filter_for(self.roster.active)
        self.bank.set_filter(self.filter.canceller.variance)

    def change_model(self, model: Model, level_ratio: Array) -> None:
        """Go on without a break, with a filter of the same shape and `level_ratio` times the level."""
        self.model = self.reporter.model = model
        self._filters.clear()
        self._take_filter()
        self.scanner.rescale(level_ratio)

    def change_channels(self) -> None:
        """Go on with the roster's channels. An event stays open, against a predicted level."""
        self.report(self.episodes.interrupt())
        relative = 10 ** (self.level_db / 10) * (1 + _LEVEL_DOUBT * self.options.adapt)
        self._take_filter()
        self.scanner.energy.rewind(self.cell)
        self.scanner.set_level(self.filter.level * relative, self.settle_cells, self.cell)
        self.episodes.restart()
        self.unsettled, self.sound_since, self.finding = True, self.cell, None

    def examine(self, start: int, stop: int, group: int) -> Finding | None:
        """The fault behind a rise over these cells."""
        size = self.layout.cell_samples
        limits = self.sound_since * size, self.scored_position
        lone = not self.options.single_sensor_events
        return self.filter.diagnosis.examine(
            self.intake, (start * size, stop * size), limits, group, self.scanner.level, lone
        )

    def can_spare(self, channels: tuple[int, ...]) -> bool:
        return 2 * len(channels) <= len(self.roster.active)

    def heard_without(self, channels: tuple[int, ...], start: int) -> tuple[int, Peak] | None:
        """The onset and peak of an event, if the other channels have heard one since cell `start`."""
        start = max(
            start, self.sound_since, self.cell - self.layout.window_cells[-1] - self.scanner.undecided_cells
        )
        if not self.can_spare(channels) or start >= self.cell:
            return None
        others = self.filter_for([channel for channel in self.roster.active if channel not in channels])
        level = others.level * (self.scanner.level / self.filter.level) * (1 + _LEVEL_DOUBT)
        wider = np.sqrt(np.maximum(1, others.canceller.variance / self.filter.canceller.variance))
        values = (others.energy(self.intake, start, self.cell) / level[:, np.newaxis] - 1) / wider[
            :, np.newaxis
        ]
        support = np.full(self.cell - start, self.settle_cells)
        peak = highest(self.bank.score(values, start, self.cell, support), self.cell, self.bank)
        if peak.score <= 1:
            return None
        return start + likeliest_run(
            self.bank.weights[peak.group] @ values, peak, self.layout.window_cells[0]
        )[0], peak

    def report(self, change: Change) -> None:
        self.closed(change.closed)
        if change.opened:
            self._judge(change.opened)

    def _judge(self, episode: Episode) -> None:
        """Report an episode that has just opened, as an event or a fault."""
        finding, self.finding = self.examine(episode.start, episode.stop, episode.peak.group), None
        if finding and self.roster.is_news(list(finding.channels), episode.start, self.cell):
            self.reporter.finding(episode.start * self.layout.cell_samples, finding)
        if finding and finding.cause != "overload":
            is_tail = episode.kind == "tail"
            episode.kind, self.finding = "fault", finding
            if not is_tail:
                self.look_behind_fault(episode, episode.start - self.layout.window_cells[0])
        elif episode.kind == "event":
            self.reporter.event("started", episode, self.filter.canceller)

    def look_behind_fault(self, episode: Episode, start: int) -> None:
        """Report an event that the faulty channels have been hiding since cell `start`."""
        if self.finding and (
            heard := self.heard_without(self.finding.channels, max(start, self.episodes.floor))
        ):
            self.episodes.promote(episode, *heard)
            self.finding = None
            self.reporter.event("started", episode, self.filter.canceller)

    def closed(self, episode: Episode | None) -> None:
        if episode is None:
            return
        self.finding = None
        if episode.kind == "event":
            self.reporter.event("ended", episode, self.filter.canceller)
        self.unsettled |= episode.kind == "change" and self.options.adapt

    def end_episode(self) -> None:
        """Decide on what has been seen, and close whatever is open."""
        self.report(self.episodes.interrupt())
        self.closed(self.episodes.close())

    def call_it_a_change(self, episode: Episode) -> None:
        """End an event that goes on and on. Its episode stays open, unreported, until it is learned."""
        if episode.kind == "change":
            return
        self.closed(episode)
        episode.kind, episode.judged_score = "change", math.inf
        size = self.layout.cell_samples
        self.reporter.lasting_change(episode.start * size, episode.stop * size)
