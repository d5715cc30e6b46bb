"""The signal chain for one unbroken stretch of input: intake, filter, scanner and episodes.

It holds the state that the loop in `watch`, the care of `sensors` and `adaptation` share, and is the only
place where the running filter is changed or an episode is reported.
"""

import math
from dataclasses import dataclass

from faintwatch.design.canceller import design_canceller
from faintwatch.detection.diagnosis import Diagnosis, Finding
from faintwatch.detection.episodes import Episode, Episodes
from faintwatch.detection.intake import Intake
from faintwatch.detection.reporter import Reporter
from faintwatch.detection.roster import Roster
from faintwatch.detection.scanner import Scanner
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.bank import Bank
from faintwatch.statistic.energy import EnergyMeter
from faintwatch.threads import one_thread

_KEPT_FILTERS = 4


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
    retrained: bool = False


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
        self.roster = Roster(model, cell, handover.absent)
        self._filters: dict[tuple[int, ...], Filter] = {}
        self._take_filter()
        level = self.filter.level * 10 ** (handover.level_db / 10)
        self.scanner = Scanner(self.bank, self.timing.wait_cells, level, cell, options.adapt)
        self.grace_samples = 2 * (self.layout.longest_samples + model.taps + self.timing.delay_samples)
        """An open event outlasts a gap of this length."""
        grace_cells = self.grace_samples // self.layout.cell_samples
        self.episodes = Episodes(self.scanner, self.timing.wait_cells, grace_cells)

        self.settle_cells = max(8 * self.layout.window_cells[0], self.layout.window_cells[-1])
        self.unsettled = True
        """The level must be measured before another cell is scored."""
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
        """Go on with the roster's channels. An open event ends here, since its level no longer compares."""
        self.end_episode()
        relative = 10 ** (self.level_db / 10)
        self._take_filter()
        self.scanner.energy.rewind(self.cell)
        self.scanner.set_level(self.filter.level * relative, self.settle_cells, self.cell)
        self.episodes.restart()
        self.unsettled, self.sound_since = True, self.cell

    def opened(self, episode: Episode | None) -> None:
        """Judge an episode that has just opened, and report it as an event or a fault."""
        if episode is None:
            return
        size = self.layout.cell_samples
        finding = self.filter.diagnosis.examine(
            self.intake,
            (episode.start * size, episode.stop * size),
            (self.sound_since * size, self.scored_position),
            episode.peak.group,
            self.scanner.level,
            lone=not self.options.single_sensor_events,
        )
        self.finding = None
        if finding:
            if self.roster.is_news(list(finding.channels), episode.start, self.cell):
                self.reporter.finding(episode.start * size, finding)
            if finding.cause != "overload":
                episode.kind, self.finding = "fault", finding
        if episode.kind == "event":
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
        self.opened(self.episodes.interrupt())
        self.closed(self.episodes.close())

    def call_it_a_change(self, episode: Episode) -> None:
        """End an event that goes on and on. Its episode stays open, unreported, until it is learned."""
        if episode.kind == "change":
            return
        self.closed(episode)
        episode.kind, episode.judged_score = "change", math.inf
        size = self.layout.cell_samples
        self.reporter.lasting_change(episode.start * size, episode.stop * size)
