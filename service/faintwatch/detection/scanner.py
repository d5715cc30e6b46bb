"""Energies -> scores, against a level that learns only from quiet cells.

`score` looks ahead on the assumption that nothing happens, and `commit` keeps as much of that as turned
out true. So a long quiet stretch is one vectorised call, yet the result is that of going cell by cell.
"""

import numpy as np

from faintwatch.polymat.matrix import Array
from faintwatch.statistic.bank import Bank, Scores
from faintwatch.statistic.level import Levels, LevelTracker, memory_cells
from faintwatch.statistic.tape import Tape

WITHHELD, EVENT, QUIET = range(3)

_LEAST_SPREAD_CELLS = 4096


class Scanner:
    """Without `tracking`, the level stays where it is set."""

    def __init__(self, bank: Bank, wait_cells: int, level: Array, cell: int, tracking: bool) -> None:
        self.bank = bank
        self.cell = cell
        """Every cell before this one is scored."""
        self._tracking = tracking
        self._tracker = LevelTracker(bank.layout, wait_cells, level, memory_cells(bank.layout))
        self._tick = self._tracker.tick_cells
        self._learned_ticks = -(-cell // self._tick)
        self._learn_from = cell
        self._now = self._tracker.now
        self._ahead: tuple[Levels, Array] | None = None
        self.undecided_cells = self._tracker.delay_ticks * self._tick
        """A cell further back than this keeps its state for good."""
        self.kept_cells = max(_LEAST_SPREAD_CELLS, memory_cells(bank.layout) + self.undecided_cells)
        self.energy = Tape(len(level), np.float32, cell, "F")
        """May run ahead of `cell`."""
        self.values = Tape(len(level), np.float64, cell, "F")
        """Each column's energy over its level, less one."""
        self.states = Tape(1, np.uint8, cell)
        self._support = Tape(1, np.float64, cell)

    @property
    def level(self) -> Array:
        return self._now.level[:, 0]

    def set_level(self, level: Array, support_cells: float, learn_from: int) -> None:
        """Start afresh, and learn nothing from the cells before `learn_from`."""
        self._tracker.reset(level, support_cells)
        self._now = self._tracker.now
        self._learn_from = learn_from

    def rescale(self, ratio: Array) -> None:
        """Carry the level over to a filter whose output is `ratio` times as strong."""
        self._tracker.rescale(ratio)
        self._now = self._tracker.now
        self.energy.rewind(self.cell)
        self.energy[self.energy.start : self.cell][:] *= ratio

    def _grow(self, stop: int, state: int) -> tuple[Array, Array]:
        """Make room for the cells up to `stop`. Returns their inverse levels, and room for their values."""
        count = stop - self.cell
        self.states.grow(count)[:] = state
        due = (stop - 1) // self._tick - self._tracker.delay_ticks
        if not self._tracking or due <= self._learned_ticks:
            self._ahead = None
            self._support.grow(count)[:] = self._now.support_cells if self._tracking else np.inf
            return 1 / self._now.level, self.values.grow(count).T
        span = slice(self._learned_ticks * self._tick, due * self._tick)
        learnable = self.states[span][:, 0] == QUIET
        learnable[: max(0, self._learn_from - span.start)] = False
        levels, _ = self._ahead = self._tracker.follow(self.energy[span].T, learnable)
        # The level changes where a tick begins. Of the ticks that are due, some may only just have become so.
        repeats = np.full(len(levels.support_cells), self._tick)
        first = self.cell // self._tick - self._tracker.delay_ticks - self._learned_ticks
        repeats[: max(0, first)] = 0
        repeats[max(0, first)] -= self.cell % self._tick + min(0, first) * self._tick
        repeats[-1] -= -stop % self._tick
        self._support.grow(count)[:, 0] = levels.support_cells.repeat(repeats)
        return (1 / levels.level).repeat(repeats, axis=1), self.values.grow(count).T

    def group_values(self, group: int, start: int, stop: int) -> Array:
        return np.asarray(self.values[start:stop] @ self.bank.weights[group])

    def score(self, stop: int, floor: int, state: int) -> list[Scores]:
        """Score the cells up to `stop`, taking them to be in `state`. No window reaches before `floor`."""
        inverse, values = self._grow(stop, state)
        np.multiply(self.energy[self.cell : stop].T, inverse, out=values)
        values -= 1
        return self.rescore(self.cell, stop, floor)

    def rescore(self, start: int, stop: int, floor: int) -> list[Scores]:
        values = self.values[min(stop, max(floor, self.values.start)) : stop].T
        return self.bank.score(values, start, stop, self._support[start:stop][:, 0])

    def commit(self, stop: int) -> None:
        ticks = (stop - 1) // self._tick - self._tracker.delay_ticks - self._learned_ticks
        if ticks > 0:
            self._learned_ticks += ticks
            if self._ahead:
                (level, support_cells), states = self._ahead
                self._tracker.keep(states[:, :, ticks])
                self._now = Levels(level[:, ticks : ticks + 1], support_cells[ticks : ticks + 1])
        if stop < self.values.stop:
            for tape in (self.values, self.states, self._support):
                tape.rewind(stop)
        self.cell = stop

    def withhold(self, stop: int) -> None:
        self.energy.rewind(self.cell)
        self.energy.grow(stop - self.cell)[:] = 0
        self._grow(stop, WITHHELD)[1][:] = 0
        self.commit(stop)

    def mark(self, start: int, state: int) -> None:
        """Revise the state of the cells from `start` on, unless they were withheld."""
        states = self.states[min(self.cell, max(start, self.states.start)) : self.cell]
        states[states != WITHHELD] = state

    def learn_spread(self, since: int) -> None:
        """Learn from the quiet cells that have been decided since cell `since`."""
        stop = self.cell - self.undecided_cells
        start = max(since - self.undecided_cells, self.cell - self.kept_cells, self._learn_from)
        if start < stop:
            quiet = self.states[start:stop][:, 0] == QUIET
            self.bank.learn_spread(self.values[start:stop].T, quiet, float(self._now.support_cells[0]))

    def forget(self) -> None:
        for tape in (self.energy, self.values, self.states, self._support):
            tape.forget(self.cell - self.kept_cells)
