"""Copying the samples that a new model is to be fitted on, as they are searched."""

import numpy as np

from faintwatch.design.background import widen
from faintwatch.detection.front_end import FrontEnd
from faintwatch.detection.reference import QUIET, RAISED, Reference
from faintwatch.polymat.matrix import Array
from faintwatch.training.refit import Purpose


class Gathering:
    """Up to `cells` cells from `start_cell` on, across gaps. For a "change", a lasting rise is background."""

    def __init__(
        self, purpose: Purpose, states: tuple[str, ...], front: FrontEnd, start_cell: int, cells: int
    ) -> None:
        self.purpose, self.states = purpose, states
        """For each channel, "ok" if it is to be learned."""
        self.running = front.filter.active
        self._size, self._next_cell = front.filter.timing.cell_samples, start_cell
        self._samples = np.zeros((cells, self._size, len(states)), front.screening.samples.dtype)
        self._usable = np.zeros(cells, bool)
        self._filled = 0

    @property
    def is_full(self) -> bool:
        return self._filled == len(self._usable)

    @property
    def usable_samples(self) -> int:
        return int(np.count_nonzero(self._usable)) * self._size

    def gather(self, front: FrontEnd, reference: Reference, stop_cell: int) -> None:
        """Copy what has been searched up to `stop_cell`, by when no verdict on it can change."""
        screening, step = front.screening, front.screening.step_cells
        wanted = [channel for channel, state in enumerate(self.states) if state == "ok"]
        for run in reference.runs_within(
            max(self._next_cell, -(-screening.samples.start // self._size) + step), stop_cell
        ):
            first = run.start + run.phase
            # An unusable cell keeps the two sides of a gap apart.
            self._filled += first > self._next_cell and not self.is_full
            count = min(run.stop - run.start, len(self._usable) - self._filled)
            into = slice(self._filled, self._filled + count)
            x = screening.samples[first * self._size : (first + count) * self._size]
            self._samples[into] = x.reshape(count, self._size, len(self.states))
            faults = screening.faults[first // step : -(-(first + count) // step)][:, wanted].any(axis=1)
            is_sound = ~faults.repeat(step)[first % step :][:count]
            highest = RAISED if self.purpose == "change" else QUIET
            self._usable[into] = is_sound & (reference.states[run.start : run.start + count][:, 0] <= highest)
            self._filled, self._next_cell = into.stop, run.stop + run.phase

    def samples(self, margin_cells: int) -> Array:
        """(n_samples, M), with NaN within `margin_cells` of whatever is not background."""
        samples = self._samples[: self._filled]
        samples[widen(~self._usable[: self._filled], margin_cells)] = np.nan
        return samples.reshape(-1, len(self.states))
