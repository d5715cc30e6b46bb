"""When to learn the background again, and the samples to learn it from.

The level is followed all the time, at almost no cost. The covariance is measured only on evidence that
it has moved, because any drift in the background's structure lets more of it through the filter.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from faintwatch.detection.intake import Intake
from faintwatch.detection.scanner import EVENT, QUIET, Scanner
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.level import memory_cells
from faintwatch.training.folds import widen
from faintwatch.training.refit import least_samples

_DRIFT_DB = 0.3
# Even with no such evidence, as when an interferer has gone quiet, the covariance is checked this often.
_ROUTINE_S, _ROUTINE_SPANS = 1800.0, 20
_MOST_GATHERED_VALUES = 1 << 23
_DEFAULT_RELEARN_S, _DEFAULT_RELEARN_WINDOWS = 30.0, 50


@dataclass
class Gathering:
    """Input being copied for a refit. A "change" is learned from inside its episode, the others outside any."""

    purpose: Literal["refresh", "change", "return"]
    channels: list[int]
    start: int
    """In cells, like `stop` and `filled`."""
    stop: int
    filled: int
    samples: Array
    usable: Array


class Adaptation:
    def __init__(self, model: Model, cell: int, relearn_after_s: float | None) -> None:
        layout = model.layout
        self._cell_samples = layout.cell_samples
        self._step_cells = model.timing.step_cells
        per_second = model.rate_hz / layout.cell_samples
        default_s = max(_DEFAULT_RELEARN_S, _DEFAULT_RELEARN_WINDOWS * model.windows_s[-1])
        self.relearn_cells = max(1, round((relearn_after_s or default_s) * per_second))
        # Long enough not to break up large batches.
        review_s = max(5.0, min(60.0, 65536 / model.rate_hz))
        self._review_cells = max(round(review_s * per_second), memory_cells(layout))
        self.next_review = cell + self._review_cells

        self._least_cells = -(-least_samples(model) // layout.cell_samples)
        most = min(model.training_samples, _MOST_GATHERED_VALUES // model.channels) // layout.cell_samples
        self._most_cells = max(self._least_cells, most)
        self._change_cells = min(max(3 * self.relearn_cells // 4, self._least_cells), self._most_cells)
        self._routine_cells = max(round(_ROUTINE_S * per_second), _ROUTINE_SPANS * self._most_cells)
        self._margin_cells = layout.window_cells[0] + model.timing.wait_cells
        self._fitted: tuple[int, float | None] = cell, None
        self._wants_more = model.fitted_samples < 0.6 * self._most_cells * layout.cell_samples
        self.gathering: Gathering | None = None

    def _begin(
        self,
        purpose: Literal["refresh", "change", "return"],
        channels: list[int],
        scanner: Scanner,
        intake: Intake,
    ) -> None:
        cells = self._change_cells if purpose == "change" else self._most_cells
        like = intake.samples[intake.samples.stop : intake.samples.stop]
        samples = np.zeros((cells * self._cell_samples, like.shape[1]), like.dtype)
        start = scanner.cell
        self.gathering = Gathering(
            purpose, channels, start, start + cells, start, samples, np.zeros(cells, bool)
        )

    def review(self, level_db: float, channels: list[int], scanner: Scanner, intake: Intake) -> None:
        """At `next_review`."""
        scanner.learn_spread(self.next_review - self._review_cells)
        self.next_review += self._review_cells
        cell, fitted_db = self._fitted
        drifted = abs(level_db - (fitted_db or 0.0)) > _DRIFT_DB
        if not self.gathering and (drifted or self._wants_more or scanner.cell - cell > self._routine_cells):
            self._begin("refresh", channels, scanner, intake)

    def note_refresh(self, cell: int, level_db: float) -> None:
        self._fitted, self._wants_more = (cell, level_db), False

    def watch_change(self, age_cells: int, channels: list[int], scanner: Scanner, intake: Intake) -> None:
        """Start to gather so as to be ready when an episode now `age_cells` long counts as a lasting change."""
        ready = self.gathering and self.gathering.purpose == "change"
        if not ready and age_cells >= max(self.relearn_cells - self._change_cells, self.relearn_cells // 4):
            self._begin("change", channels, scanner, intake)

    def ask_back(self, channels: list[int], scanner: Scanner, intake: Intake) -> None:
        if not self.gathering or self.gathering.purpose == "refresh":
            self._begin("return", channels, scanner, intake)

    def due_cell(self, scanner: Scanner) -> int:
        """When the gathering will be complete."""
        return self.gathering.stop + scanner.undecided_cells if self.gathering else 1 << 62

    def gather(self, scanner: Scanner, intake: Intake) -> None:
        """Copy the cells whose state is settled."""
        gathering = self.gathering
        if (
            not gathering
            or (stop := min(gathering.stop, scanner.cell - scanner.undecided_cells)) <= gathering.filled
        ):
            return
        start, size, step = gathering.filled, self._cell_samples, self._step_cells
        here = slice(start - gathering.start, stop - gathering.start)
        gathering.samples[here.start * size : here.stop * size] = intake.samples[start * size : stop * size]
        faults = intake.faults[start // step : -(-stop // step)][:, gathering.channels].any(axis=1)
        sound = ~np.repeat(faults, step)[start % step :][: stop - start]
        wanted = EVENT if gathering.purpose == "change" else QUIET
        gathering.usable[here] = sound & (scanner.states[start:stop][:, 0] >= wanted)
        gathering.filled = stop

    def take(self) -> tuple[Gathering, Array]:
        """The finished gathering, and which of its samples may be learned from."""
        assert self.gathering
        gathering, self.gathering = self.gathering, None
        return gathering, np.repeat(~widen(~gathering.usable, self._margin_cells), self._cell_samples)
