"""The detector's loop over one unbroken stretch of input.

Each turn scores, or withholds, the cells up to the next one at which anything is due, and then attends to
that. Nothing is decided from input beyond a step's look-ahead, although more may be at hand.
"""

from collections import deque

import numpy as np

from faintwatch.detection import sensors
from faintwatch.detection.adaptation import Adaptation
from faintwatch.detection.chain import Chain, Handover, Options
from faintwatch.detection.replay import ReplayWatch
from faintwatch.detection.reporter import Reporter
from faintwatch.detection.roster import NEVER, Stretch
from faintwatch.detection.settling import settle
from faintwatch.detection.tracer import TraceQueue, Tracer
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array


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
        self.chain = chain = Chain(handover, options, position, reporter)
        model, windows = chain.model, chain.layout.window_cells
        self._adaptation = Adaptation(chain) if options.adapt else None
        self._tracer = Tracer(model, chain.cell, reporter.first_sample, traces) if traces else None
        self._replay = ReplayWatch(model.habits)
        self._replay_cell = NEVER
        self._compare_level = handover.level_is_known
        self._announced: deque[range] = deque()

        # Enough input for a probe, for a diagnosis and what came before it, and for gathering.
        cells = max(
            chain.roster.probe_cells, chain.scanner.undecided_cells + 2 * windows[-1] + 10 * windows[0]
        )
        cells += chain.timing.step_cells + (self._tracer.batch_cells if self._tracer else 0)
        self._kept_samples = (
            cells * chain.layout.cell_samples + 2 * model.taps + chain.intake.railed_run_samples
        )
        self._was_changing = False
        self.withheld_samples = 0
        self.successor: Model | None = None
        """Set when a retrained model must take over, in a new watch."""

    @property
    def position(self) -> int:
        return self.chain.intake.samples.stop

    @property
    def _must_settle(self) -> bool:
        return self.chain.unsettled and self.chain.episodes.is_quiet

    def handover(self) -> Handover:
        chain, successor = self.chain, self.successor
        if successor is None:
            level_db = chain.level_db if self._adaptation else 0.0
            return Handover(chain.model, chain.bank, chain.roster.causes, level_db, not self._was_changing)
        absent = {
            channel: cause
            for channel, cause in chain.roster.causes.items()
            if channel not in successor.active
        }
        return Handover(successor, successor.bank(), absent, level_is_known=False)

    def long_call_due(self, n_samples: int) -> bool:
        chain = self.chain
        due = min(self._adaptation.refit_cell if self._adaptation else NEVER, chain.roster.next_probe_cell)
        is_suspect = chain.finding is not None or chain.roster.is_wavering(chain.cell)
        return is_suspect or due * chain.layout.cell_samples <= self.position + n_samples

    # Broken input overflows. That is found and dealt with, so NumPy need not warn of it.
    @np.errstate(over="ignore", invalid="ignore")
    def process(self, block: Array, announced: bool = False) -> int:
        """Returns how many samples were used: all, unless `successor` is set.

        An `announced` block stands for a gap that has had its notice.
        """
        chain, timing, start = self.chain, self.chain.timing, self.position
        if announced:
            self._announced.append(range(start, start + len(block)))
        elif self._adaptation and (found := self._replay.process(block, start)) is not None:
            self._replay_cell = max(found // timing.cell_samples, chain.cell)
        chain.intake.append(block)
        self._run()
        if self.successor is None:
            return len(block)
        steps = -(-chain.cell // timing.step_cells) + timing.ahead_steps
        return min(len(block), max(0, steps * timing.step_samples - start))

    def finish(self) -> None:
        """Score what can still be scored, and end an open event."""
        chain, withheld = self.chain, self.withheld_samples
        missing = (chain.timing.ahead_steps + 2) * chain.timing.step_samples
        self.process(np.full((missing, chain.model.channels), np.nan, np.float32), announced=True)
        self.withheld_samples = withheld
        episode = chain.episodes.open
        self._was_changing = chain.options.adapt and episode is not None and episode.kind == "change"
        chain.end_episode()

    def _run(self) -> None:
        chain = self.chain
        limit = (chain.intake.faults.stop - chain.timing.ahead_steps) * chain.timing.step_cells
        if limit <= chain.cell:
            return
        while chain.cell < limit and self.successor is None:
            stretch = chain.roster.stretch(chain.intake, chain.cell, limit)
            adaptation_cell = self._adaptation.due_cell if self._adaptation else NEVER
            stop = min(stretch.stop, chain.roster.next_probe_cell, self._replay_cell, adaptation_cell)
            if stop > chain.cell:
                if stretch.channels:
                    self._withhold(stretch, stop)
                elif self._must_settle and stretch.stop == limit < chain.cell + chain.settle_cells:
                    break
                else:
                    self._score(stretch, stop)
            self._attend()
        if self._tracer:
            is_last = self.successor is not None or any(gap.stop == self.position for gap in self._announced)
            self._tracer.report(chain.intake.samples, chain.bank.threshold_deviations, now=is_last)
        chain.scanner.forget()
        chain.intake.forget(chain.scored_position - self._kept_samples)

    def _score(self, stretch: Stretch, stop: int) -> None:
        chain, energy = self.chain, self.chain.scanner.energy
        if energy.stop < stretch.stop:
            fresh = chain.filter.energy(chain.intake, energy.stop, stretch.stop)
            energy.grow(fresh.shape[1]).T[:] = fresh
        if self._must_settle:
            cells = min(stretch.stop - chain.cell, chain.settle_cells)
            # A few cells between two faults say too little to warn about.
            compare = self._compare_level and 2 * cells >= chain.settle_cells
            settle(chain, chain.cell + cells, compare)
            self._compare_level &= not compare
        stop_before = chain.episodes.open.stop if chain.episodes.open else NEVER
        scores, change = chain.episodes.advance(stop)
        if self._tracer:
            self._tracer.add(scores, chain.cell)
        chain.report(change)
        # Only where an episode has grown: other turns end wherever the input happens to.
        if (episode := chain.episodes.open) and episode.stop != stop_before:
            if not change.opened:
                chain.look_behind_fault(
                    episode, max(episode.start, stop_before - chain.layout.window_cells[-1])
                )
            sensors.leave_out_if_lasting(chain, episode)
            if chain.episodes.open and self._adaptation:
                self._adaptation.follow(episode)

    def _withhold(self, stretch: Stretch, stop: int) -> None:
        chain, start = self.chain, self.chain.scored_position
        step = chain.timing.step_samples
        while self._announced and self._announced[0].stop <= stretch.first_step * step:
            self._announced.popleft()
        is_announced = bool(self._announced) and self._announced[0].start < (stretch.first_step + 1) * step
        sensors.withhold(chain, stretch, stop, is_announced)
        self.withheld_samples += chain.scored_position - start
        if self._tracer:
            self._tracer.withhold(chain.cell)

    def _attend(self) -> None:
        chain = self.chain
        if chain.cell >= self._replay_cell:
            self._leave_replay()
        if chain.cell >= chain.roster.next_probe_cell:
            stranger = sensors.probe(chain)
            if stranger is not None and self._adaptation:
                self._adaptation.ask_back(stranger)
        if self._adaptation:
            self.successor = self._adaptation.attend()

    def _leave_replay(self) -> None:
        """Raise the level to that of fresh samples, and learn no more from the training span."""
        chain, model = self.chain, self.chain.model
        ratio = model.calibration.for_signatures(model.calibration.replay_ratio, len(model.signatures))
        fresh_cell = self._replay_cell + model.habits.samples_after_landmark // chain.layout.cell_samples
        chain.scanner.set_level(chain.scanner.level * ratio, chain.settle_cells, fresh_cell)
        self._replay_cell = NEVER
