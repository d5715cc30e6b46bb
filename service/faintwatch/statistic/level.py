"""The background level of each column, followed slowly.

The level is constant over a *tick* of cells, and comes only from cells older than `delay_cells`. By then
the detector has decided whether they belong to an event, so a burst cannot raise its own threshold.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from faintwatch.polymat.matrix import Array
from faintwatch.statistic.layout import Layout

# The time constant, in windows. Following the level adds about 1 / this to a window's variance.
_LONGEST_WINDOWS = 8
_SHORTEST_WINDOWS = 48
# Machines and weather dip for seconds and come back. The level keeps this share of its mean over that long.
_DIP_S, _DIP_SHARE = 3.0, 0.8


class Levels(NamedTuple):
    level: Array
    """(n_columns, n)."""
    support_cells: Array
    """(n,): how many cells each estimate rests on."""


def memory_cells(layout: Layout) -> int:
    return max(_LONGEST_WINDOWS * layout.window_cells[-1], _SHORTEST_WINDOWS * layout.window_cells[0])


def _smooth(rows: Array, decay: float) -> None:
    """y[n] = decay y[n - 1] + x[n] along each row, in place. scipy.signal would take a second to import."""
    bands = np.empty((2, rows.shape[1]), order="F")
    bands[1] = -decay
    rows[:] = lapack.dtbtrs(bands, rows.T, uplo="L", diag="U", overwrite_b=True)[0].T


class LevelTracker:
    """Three smoothers. The second smooths the first, and their ratio gives the trend, which keeps a slow rise
    from building a lag. A fall is not extrapolated, and the slower third holds the level up through a dip,
    since the way back up would raise an alarm.
    """

    def __init__(self, layout: Layout, wait_cells: int, level: Array, support_cells: float) -> None:
        memory = self._memory = memory_cells(layout)
        self.tick_cells = max(1, memory // 8)
        self.delay_ticks = -(-(layout.window_cells[-1] + wait_cells) // self.tick_cells)
        dip = max(memory, _DIP_S * layout.rate_hz / layout.cell_samples)
        self._decays = 1 - self.tick_cells / np.array([memory, memory, dip])
        self._ones = np.ones(self.tick_cells, np.float32)
        self._foresight = 1 + self.delay_ticks * self.tick_cells / memory
        self.reset(level, support_cells)

    def reset(self, level: Array, support_cells: float) -> None:
        # A row for each smoother: its weighted sum for every column, then its total weight.
        first = np.append(level, 1.0) * min(support_cells, self._memory)
        self._state = np.stack([first, first * first[-1] / self.tick_cells, first])

    def rescale(self, ratio: Array) -> None:
        self._state[:, :-1] *= ratio

    @property
    def now(self) -> Levels:
        return self._estimate(self._state[:, :, np.newaxis])

    def follow(self, energy: Array, learnable: Array) -> tuple[Levels, Array]:
        """The levels now and after each tick of `energy`, (n_columns, n_cells), and the states behind them.

        Nothing is kept until one of those states is given to `keep`.
        """
        if not learnable.all():
            energy = energy * learnable
        sums = np.empty((len(energy) + 1, len(learnable) // self.tick_cells))
        sums[:-1] = energy.reshape(len(energy), -1, self.tick_cells) @ self._ones
        sums[-1] = learnable.reshape(-1, self.tick_cells) @ self._ones
        # Time stands still while nothing can be learned, so that a long event does not wear the level away.
        used = None if sums[-1].all() else sums[-1] > 0
        if used is not None:
            sums = sums[:, used]
        states = np.empty((3, len(sums), sums.shape[1] + 1))
        states[:, :, 0] = self._state
        states[::2, :, 1:] = sums
        _smooth(states[0], self._decays[0])
        states[1, :, 1:] = states[0, :, 1:]
        _smooth(states[1], self._decays[1])
        _smooth(states[2], self._decays[2])
        if used is not None:
            states = states[:, :, np.concatenate([[0], np.cumsum(used)])]
        return self._estimate(states), states

    def keep(self, state: Array) -> None:
        self._state = state.copy()

    def _estimate(self, states: Array) -> Levels:
        first, second, slow = np.maximum(states[:, :-1] / states[:, -1:], 1e-38)
        level = np.maximum(first * np.maximum(first / second, 1) ** self._foresight, _DIP_SHARE * slow)
        return Levels(level, states[0, -1])
