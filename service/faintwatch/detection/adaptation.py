"""When to learn the background again, and the samples to learn it from.

The level is followed all the time, at almost no cost. The covariance is measured only on evidence that
it has moved, because any drift in the background's structure lets more of it through the filter.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from faintwatch.detection.chain import Chain
from faintwatch.detection.episodes import Episode
from faintwatch.detection.roster import NEVER
from faintwatch.detection.scanner import EVENT, QUIET
from faintwatch.errors import InputError
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.level import memory_cells
from faintwatch.training import refit
from faintwatch.training.folds import widen

Purpose = Literal["refresh", "change", "return"]

_DRIFT_DB = 0.3
# Even with no such evidence, as when an interferer has gone quiet, the covariance is checked this often.
_ROUTINE_S, _ROUTINE_SPANS = 1800.0, 200
_MOST_GATHERED_VALUES = 1 << 23
_DEFAULT_RELEARN_S, _DEFAULT_RELEARN_WINDOWS = 30.0, 50
# Reviews are this many samples apart, so as not to break up large batches, but within these times.
_REVIEW_SAMPLES, _REVIEW_S = 1 << 15, (5.0, 60.0)


@dataclass
class Gathering:
    """Input being copied for a refit: from inside its episode for a "change", and otherwise outside any."""

    purpose: Purpose
    channels: list[int]
    running: list[int]
    """The channels that were in use when it began."""
    start: int
    """In cells, like `filled`."""
    filled: int
    samples: Array
    usable: Array
    """(n_cells,)."""


class Adaptation:
    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        model, size = chain.model, chain.layout.cell_samples
        per_second = model.rate_hz / size
        default_s = max(_DEFAULT_RELEARN_S, _DEFAULT_RELEARN_WINDOWS * model.windows_s[-1])
        self._relearn_cells = max(1, round((chain.options.relearn_after_s or default_s) * per_second))
        review_s = float(np.clip(_REVIEW_SAMPLES / model.rate_hz, *_REVIEW_S))
        self._review_cells = max(round(review_s * per_second), memory_cells(chain.layout))
        self._next_review = chain.cell + self._review_cells

        least_cells = -(-refit.least_samples(model) // size)
        most_cells = min(model.training_samples, _MOST_GATHERED_VALUES // model.channels) // size
        self._span_cells = max(least_cells, most_cells)
        self._change_cells = min(max(3 * self._relearn_cells // 4, least_cells), self._span_cells)
        self._routine_cells = max(round(_ROUTINE_S * per_second), _ROUTINE_SPANS * self._span_cells)
        self._fitted_db = 0.0
        # A model learned in haste after a change is due for more samples at once.
        is_thin = model.fitted_samples < 0.6 * self._span_cells * size
        self._routine_cell = chain.cell + (0 if is_thin else self._routine_cells)
        self._gathering: Gathering | None = None

    @property
    def refit_cell(self) -> int:
        """When the samples being gathered will be complete."""
        if gathering := self._gathering:
            return gathering.start + len(gathering.usable) + self._chain.scanner.undecided_cells
        return NEVER

    @property
    def due_cell(self) -> int:
        # A refit that is overdue waits for an episode to end, which is a stop of its own.
        return min(self._next_review, self.refit_cell if self.refit_cell > self._chain.cell else NEVER)

    def follow(self, episode: Episode) -> None:
        """Gather in time for an episode that may turn out a lasting change, and call it one when it does."""
        age = episode.stop - episode.start
        begun = self._gathering and self._gathering.purpose == "change"
        if not begun and age >= max(self._relearn_cells - self._change_cells, self._relearn_cells // 4):
            self._begin("change", self._chain.roster.active)
        if age >= self._relearn_cells:
            self._chain.call_it_a_change(episode)

    def ask_back(self, channel: int) -> None:
        """Learn a channel anew, once it has long been alive but unlike what the model knew."""
        chain = self._chain
        is_free = not self._gathering or self._gathering.purpose == "refresh"
        if is_free and chain.cell - chain.roster.absent[channel].since_cell >= self._relearn_cells:
            self._begin("return", sorted([*chain.roster.active, channel]))

    def attend(self) -> Model | None:
        """Do what is due at the chain's cell. Returns a retrained model, which needs a new chain."""
        chain, gathering = self._chain, self._gathering
        if gathering:
            has_passed = gathering.purpose == "change" and not chain.episodes.open
            if has_passed or gathering.running != chain.roster.active:
                self._gathering = None
            else:
                self._gather(gathering)
                can_swap = gathering.purpose == "change" or chain.episodes.is_quiet
                if chain.cell >= self.refit_cell and can_swap and (successor := self._refit(gathering)):
                    return successor
        if chain.cell >= self._next_review:
            chain.scanner.learn_spread(self._next_review - self._review_cells)
            self._next_review += self._review_cells
            has_drifted = abs(chain.level_db - self._fitted_db) > _DRIFT_DB
            if not self._gathering and (has_drifted or chain.cell >= self._routine_cell):
                self._begin("refresh", chain.roster.active)
        return None

    def _begin(self, purpose: Purpose, channels: list[int]) -> None:
        chain = self._chain
        cells = self._change_cells if purpose == "change" else self._span_cells
        shape = cells * chain.layout.cell_samples, chain.model.channels
        samples, usable = np.zeros(shape, chain.intake.samples.dtype), np.zeros(cells, bool)
        running = chain.roster.active
        self._gathering = Gathering(purpose, channels, running, chain.cell, chain.cell, samples, usable)

    def _gather(self, gathering: Gathering) -> None:
        """Copy the cells whose state is settled."""
        scanner, intake, timing = self._chain.scanner, self._chain.intake, self._chain.timing
        start = gathering.filled
        stop = min(gathering.start + len(gathering.usable), scanner.cell - scanner.undecided_cells)
        if stop <= start:
            return
        size, step = timing.cell_samples, timing.step_cells
        low, high = start - gathering.start, stop - gathering.start
        gathering.samples[low * size : high * size] = intake.samples[start * size : stop * size]
        faults = intake.faults[start // step : -(-stop // step)][:, gathering.channels].any(axis=1)
        sound = ~np.repeat(faults, step)[start % step :][: stop - start]
        wanted = EVENT if gathering.purpose == "change" else QUIET
        gathering.usable[low:high] = sound & (scanner.states[start:stop][:, 0] >= wanted)
        gathering.filled = stop

    def _refit(self, gathering: Gathering) -> Model | None:
        chain, self._gathering = self._chain, None
        margin_cells = chain.layout.window_cells[0] + chain.timing.wait_cells
        usable = np.repeat(~widen(~gathering.usable, margin_cells), chain.layout.cell_samples)
        if gathering.purpose == "change" and chain.episodes.open:
            chain.call_it_a_change(chain.episodes.open)
        try:
            if gathering.purpose == "refresh":
                self._refresh(gathering, usable)
                return None
            successor = refit.retrain(chain.model, gathering.samples, usable, gathering.channels)
        except (InputError, np.linalg.LinAlgError) as error:
            chain.reporter.not_learned(chain.scored_position, str(error))
            return None
        for channel in sorted(set(gathering.channels) - set(gathering.running)):
            chain.reporter.taken_back(chain.scored_position, channel)
        chain.reporter.retrained(chain.scored_position, successor)
        return successor

    def _refresh(self, gathering: Gathering, usable: Array) -> None:
        chain = self._chain
        if newer := refit.refresh(
            chain.model, chain.filter.canceller, gathering.samples, usable, gathering.channels
        ):
            chain.change_model(*newer)
        self._fitted_db, self._routine_cell = chain.level_db, chain.cell + self._routine_cells
