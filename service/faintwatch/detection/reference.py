"""Stage 3. The energies that have been searched, and the two references that a window is compared with.

Cells that could not be searched are simply not here: an *index* counts searched cells only, so windows and
references run straight across a short gap. An event is cut out once it has ended, and replaced by the level
before it, so that it hides nothing that comes after.
"""

from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from faintwatch.detection.filtering import Piece
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.history import History
from faintwatch.statistic.layout import Layout
from faintwatch.statistic.level import Levels, LongLevel, memory_cells
from faintwatch.statistic.windows import Batch, evaluations, reach_cells

# RAISED is an episode on a quiet background, and NESTED one inside another. FILLED cells were never measured.
QUIET, RAISED, NESTED, FILLED = range(4)

_LEAST_KEPT_CELLS, _KEPT_WINDOWS = 4096, 12


class Run(NamedTuple):
    """Searched cells with no gap between them."""

    start: int
    stop: int
    phase: int
    """A cell's number less its index."""


class Reference:
    """It opens with a past at `level`. Without `is_following`, the long level stays at `fixed_level`."""

    def __init__(
        self, layout: Layout, wait_cells: int, level: Array, fixed_level: Array | None = None
    ) -> None:
        self.layout, self._wait_cells = layout, wait_cells
        self._reach = reach_cells(layout.window_cells[-1])
        self.kept_cells = max(_LEAST_KEPT_CELLS, _KEPT_WINDOWS * layout.window_cells[-1] + wait_cells)
        self.energy = History(len(level), np.float32, -self._reach, "F")
        self.states = History(1, np.uint8, -self._reach)
        self.energy.grow(self._reach)[:], self.states.grow(self._reach)[:] = level, FILLED
        self._starts: list[int] = []
        self._phases: list[int] = []
        self.is_following = fixed_level is None
        self._long = LongLevel(
            layout, wait_cells, level if fixed_level is None else fixed_level, memory_cells(layout), 0
        )

    @property
    def stop(self) -> int:
        return self.energy.stop

    @property
    def level(self) -> Array:
        """(n_columns,): the long reference."""
        return self._long.now.level[:, 0]

    @property
    def support_cells(self) -> float:
        return float(self._long.now.support_cells[0])

    def set_level(self, level: Array, support_cells: float, start: int) -> None:
        """Begin the long reference anew, and learn nothing from before index `start`."""
        if self.is_following:
            self._long = LongLevel(self.layout, self._wait_cells, level, support_cells, start)

    def append(self, piece: Piece) -> None:
        if not self._phases or piece.cell - self.stop != self._phases[-1]:
            self._starts.append(self.stop)
            self._phases.append(piece.cell - self.stop)
        self.states.grow(piece.energy.shape[1])[:] = QUIET
        self.energy.grow(piece.energy.shape[1]).T[:] = piece.energy

    def truncate(self, stop: int) -> None:
        self.energy.rewind(stop)
        self.states.rewind(stop)
        kept = max(1, bisect_right(self._starts, stop - 1))
        del self._starts[kept:], self._phases[kept:]

    def run(self, index: int) -> Run:
        """The one that holds `index`, or else the nearest."""
        place = max(0, bisect_right(self._starts, index) - 1)
        stop = self._starts[place + 1] if place + 1 < len(self._starts) else self.stop
        return Run(self._starts[place], stop, self._phases[place])

    def cell(self, index: int) -> int:
        return index + self.run(index).phase

    def stop_cell(self, stop: int) -> int:
        """The cell after the last of a span that ends at index `stop`."""
        return stop + self.run(stop - 1).phase

    def runs_within(self, start_cell: int, stop_cell: int) -> Iterator[Run]:
        """The parts of runs that lie between two cells."""
        for start, stop, phase in zip(
            self._starts, [*self._starts[1:], self.stop], self._phases, strict=True
        ):
            start, stop = max(start, start_cell - phase, self.energy.start), min(stop, stop_cell - phase)
            if start < stop:
                yield Run(start, stop, phase)

    def index_after(self, cell: int) -> int:
        """That of the first searched cell from `cell` on."""
        return next((run.start for run in self.runs_within(cell, 1 << 62)), self.stop)

    def oldest(self, now: int) -> int:
        """The earliest index that is sure to be kept, however the input was cut into blocks."""
        return max(-self._reach, now - self.kept_cells)

    def batch(self, start: int, stop: int, floor: int | None, is_ahead: bool) -> Batch:
        """The evaluations that end after index `start` and by `stop`, and reach back no further than `floor`.

        With `is_ahead` the long level is followed towards `stop` as if nothing happened, for `commit` to
        keep.
        """
        levels: Levels = self._long.now
        if is_ahead and self.is_following and (due := self._long.due_cells(stop)):
            span = slice(self._long.learned, self._long.learned + due)
            levels = self._long.follow(self.energy[span].T, self.states[span][:, 0] == QUIET)
        ends = evaluations(self.layout, start, stop, self.run(stop - 1).phase, floor)
        first = max(start - self._reach + 1, -self._reach if floor is None else floor)
        first = min(first, stop)
        return Batch(self.energy[first:stop].T, first, ends, levels)

    def commit(self, stop: int) -> None:
        if self.is_following:
            self._long.keep(stop)

    def mark(self, start: int, stop: int, state: int) -> None:
        self.states[min(stop, max(start, self.states.start)) : stop][:] = state

    def fill(self, start: int, stop: int, level: Array) -> None:
        self.energy[min(stop, max(start, self.energy.start)) : stop][:] = level

    def quiet_energy(self, start: int, stop: int) -> Array:
        """(n_columns, n)."""
        start = min(stop, max(start, self.oldest(stop)))
        return self.energy[start:stop].T.compress(self.states[start:stop][:, 0] == QUIET, axis=1)

    def rescale(self, ratio: Array) -> None:
        """Carry everything over to a filter whose output is `ratio` times as strong."""
        self.energy[self.energy.start : self.stop][:] *= ratio.astype(np.float32)
        self._long.rescale(ratio)

    def forget(self, now: int) -> None:
        oldest = self.oldest(now) - self.layout.window_cells[-1] - self._wait_cells
        self.energy.forget(oldest)
        self.states.forget(oldest)
        if gone := max(0, bisect_right(self._starts, oldest) - 1):
            del self._starts[:gone], self._phases[:gone]
