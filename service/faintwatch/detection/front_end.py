"""Stages 1 and 2 together: samples in, and the energies of whichever filter is running out."""

from collections import Counter

import numpy as np

from faintwatch.design.tracking import Tracking
from faintwatch.detection.filtering import Designs, Filter, FixedFilter, TrackedFilter
from faintwatch.detection.replay import Replay
from faintwatch.detection.screening import Screening
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array
from faintwatch.threads import one_thread
from faintwatch.training.refit import rough_power

# Enough past input to try another filter on, in shortest and in longest windows.
_KEPT_SHORTEST, _KEPT_LONGEST = 64, 4


class FrontEnd:
    """Positions count samples from the stream's first. `cell` is the next to be filtered or withheld."""

    def __init__(self, model: Model, active: list[int]) -> None:
        self.designs, self._replay = Designs(), Replay(model)
        self._size = model.layout.cell_samples
        self.power = 1.0
        """The input's level over its level in training, if it seems to be in other units."""
        self.unsearched: Counter[str] = Counter()
        self._counted = 0
        self.screening = Screening(model, 0)
        self.filter = self.make_filter(model, active, model.tracking)
        self.cell = self.filter.first_cell

    @property
    def position(self) -> int:
        return self.screening.samples.stop

    def make_filter(self, model: Model, active: list[int], tracking: Tracking | None) -> Filter:
        design = self.designs.get(model, active)
        if tracking is None or model.framing(tracking) is None:
            return FixedFilter(design, self.screening, self._replay)
        with one_thread():
            tracker = model.tracking_filter(tracking, design.short_time, self.power)
        return TrackedFilter(design, self.screening, tracking, tracker)

    def restart(self, position: int) -> None:
        """Go on at `position` with nothing kept of the input before it."""
        running = self.filter
        self.screening = Screening(running.model, position, self.screening.order)
        self.filter = self.make_filter(running.model, running.active, running.tracking)
        self.cell, self._counted = self.filter.first_cell, position

    def append(self, block: Array, is_skipped: bool) -> None:
        if not is_skipped:
            self._replay.process(block, self.position)
        self.screening.append(block, is_skipped)

    def count(self, start: int, stop: int, cause: str) -> None:
        """The samples from `start` to `stop` go unsearched. None is counted twice."""
        if stop > max(start, self._counted):
            self.unsearched[cause] += stop - max(start, self._counted)
            self._counted = stop

    @property
    def kept_cells(self) -> int:
        """How far back any filter's cells can be worked out again, if it is no longer than the running
        one."""
        windows = self.filter.model.layout.window_cells
        return (
            max(_KEPT_SHORTEST * windows[0], _KEPT_LONGEST * windows[-1])
            + 2 * self.filter.model.taps // self._size
        )

    def earliest_cell(self, candidate: Filter, now_cell: int) -> int:
        """The first that `candidate` may be given at `now_cell`, however the input was cut into blocks."""
        spare_steps = max(0, candidate.back_steps - self.filter.back_steps)
        return max(candidate.first_cell, now_cell - self.kept_cells + spare_steps * self.screening.step_cells)

    def latest_cell(self, candidate: Filter, now_cell: int) -> int:
        """Likewise the end of its cells, as it may look further ahead than the running filter."""
        return (
            now_cell
            - max(0, candidate.timing.ahead_steps - self.filter.timing.ahead_steps)
            * self.screening.step_cells
        )

    def input_power(self, start_cell: int, stop_cell: int) -> float:
        """The middle channel's level over its level in training."""
        active = self.filter.active
        x = self.screening.samples[start_cell * self._size : stop_cell * self._size + 1][:, active]
        power = np.mean(np.abs(np.diff(x, axis=0)).astype(float) ** 2, axis=0)
        return float(np.median(power / rough_power(self.filter.model.covariance, active))) + 1e-300

    def forget(self, now_cell: int, wanted_cell: int) -> None:
        """The input from `wanted_cell` on is kept too, if that lies further back than filters need."""
        cells = self.kept_cells + (self.filter.back_steps + 2) * self.screening.step_cells
        position = (now_cell - cells) * self._size - self.screening.railed_run_samples
        position = min(position, wanted_cell * self._size)
        self.screening.forget(position)
        self._replay.forget(position)
