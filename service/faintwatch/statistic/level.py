"""The long reference: each column's mean energy over the last sixteen ticks in which it was quiet.

It is constant over a *tick* of cells, and comes only from cells older than `delay_cells`. By then the
detector has decided whether they belong to an event, so a burst cannot raise its own threshold.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from faintwatch.polymat.matrix import Array
from faintwatch.statistic import kernels
from faintwatch.statistic.layout import Layout

_FAR_UNDER = 0.5
_TICKS = 16
# In robust standard deviations: a block that is left out of a first estimate, as an event.
_OUTLIER = 4.0
MAD_TO_DEVIATION = 1.4826
_TINY = 1e-30


class Levels(NamedTuple):
    """The level in force from each of the cells `starts` on. The first of them holds for earlier cells
    too."""

    starts: Array
    level: Array
    """(n_columns, n)."""
    support_cells: Array
    """(n,): how many cells each estimate rests on."""


def tick_cells(layout: Layout) -> int:
    return max(layout.window_cells[-1], 6 * layout.window_cells[0])


def memory_cells(layout: Layout) -> int:
    return _TICKS * tick_cells(layout)


def quantiles(values: Array, *shares: float) -> list[Array]:
    """`np.quantile` along the last axis, for values without NaN, at a fraction of its cost."""
    ordered, last, results = np.sort(values), values.shape[-1] - 1, []
    for share in shares:
        low = int(share * last)
        below, above = ordered[..., low], ordered[..., min(low + 1, last)]
        results.append(below + (above - below) * (share * last - low))
    return results


def robust_level(energy: Array, block_cells: int) -> Array:
    """The mean of each row of `energy` over the blocks in which nothing stands out."""
    count = max(1, energy.shape[1] // block_cells)
    whole = energy[:, : energy.shape[1] // count * count]
    blocks = whole.reshape(len(energy), count, -1).mean(axis=2, dtype=float) + _TINY
    totals = np.mean(blocks / quantiles(blocks, 0.5)[0][:, np.newaxis], axis=0)
    (middle,) = quantiles(totals, 0.5)
    (deviation,) = quantiles(np.abs(totals - middle), 0.5)
    limit = middle + np.maximum(_OUTLIER * MAD_TO_DEVIATION * deviation, 0.3 * middle)
    return np.asarray(blocks[:, totals <= limit].mean(axis=1))


@lru_cache(8)
def _runs(ticks: int) -> Array:
    return np.arange(ticks - _TICKS + 1)[:, np.newaxis] + np.arange(_TICKS)


def _estimates(sums: Array) -> tuple[Array, Array]:
    """The level, and the quiet cells that it rests on, for each run of `_TICKS` columns of `sums`.

    Ticks far under the mean are left from before a rise that the level still lags behind, and do not vouch
    for it.
    """
    runs = sums.take(_runs(sums.shape[1]), axis=1)
    totals, energy, cells = np.add.reduce(runs, axis=2), np.add.reduce(runs[:-1]), runs[-1]
    level = totals[:-1] / totals[-1]
    vouches = energy >= (_FAR_UNDER * np.add.reduce(level))[:, np.newaxis] * cells
    return level + _TINY, np.vecdot(cells, vouches)


class LongLevel:
    """Starts from `level`, which rests on `support_cells`, and learns from cell `start` on."""

    def __init__(
        self, layout: Layout, wait_cells: int, level: Array, support_cells: float, start: int
    ) -> None:
        self._tick = tick_cells(layout)
        self.delay_cells = layout.window_cells[-1] + wait_cells
        self.learned = start
        """Every whole tick before this cell has been taken in."""
        # A column for each tick: the energies' sums, then the number of quiet cells.
        self._sums: Array = np.zeros((len(level) + 1, _TICKS))
        self._sums[:, -1] = np.append(level, 1.0) * support_cells
        self.now = Levels(np.zeros(1, np.int64), *_estimates(self._sums))
        self._ahead = self._sums, self.now

    def rescale(self, ratio: Array) -> None:
        self._sums[:-1] *= ratio[:, np.newaxis]
        self.now = Levels(self.now.starts, *_estimates(self._sums))

    def due_cells(self, stop: int) -> int:
        """How many cells from `learned` on are taken in by the time that `stop` is reached."""
        return max(0, (stop - self.delay_cells - self.learned) // self._tick) * self._tick

    def follow(self, energy: Array, quiet: Array) -> Levels:
        """The levels that the due cells, (n_columns, n_cells), lead to. Nothing is kept until `keep`."""
        self._ahead = (self._follow_compiled if kernels.compiled else self._follow)(energy, quiet)
        return self._ahead[1]

    def _follow(self, energy: Array, quiet: Array) -> tuple[Array, Levels]:
        ahead = np.empty((len(energy) + 1, len(quiet) // self._tick))
        ahead[-1] = quiet.reshape(-1, self._tick).sum(axis=1)
        np.add.reduce((energy * quiet).reshape(len(energy), -1, self._tick), axis=2, out=ahead[:-1])
        # Time stands still while nothing is quiet, so that a long event does not wear the level away.
        used = np.concatenate([[0], np.flatnonzero(ahead[-1]) + 1], dtype=np.int64)
        sums = np.concatenate([self._sums, ahead[:, used[1:] - 1]], axis=1)
        return sums, Levels(self.learned + self.delay_cells + self._tick * used, *_estimates(sums))

    def _follow_compiled(self, energy: Array, quiet: Array) -> tuple[Array, Levels]:
        assert kernels.compiled
        most = len(quiet) // self._tick + 1
        sums = np.empty((len(self._sums), _TICKS + most - 1))
        levels = Levels(np.empty(most, np.int64), np.empty((len(energy), most)), np.empty(most))
        constants, first = (self._tick, _FAR_UNDER, _TINY), self.learned + self.delay_cells
        count = kernels.compiled.follow_level(
            kernels.single_rows(energy), quiet, self._sums, constants, first, sums, levels
        )
        return sums, levels if count == most else Levels(*(each[..., :count] for each in levels))

    def keep(self, stop: int) -> None:
        """Take in as much of what was last followed as is due by cell `stop`."""
        if cells := self.due_cells(stop):
            sums, (starts, level, support_cells) = self._ahead
            at = int(starts.searchsorted(stop, "right")) - 1
            self._sums = sums[:, at : at + _TICKS]
            self.now = Levels(self.now.starts, level[:, at : at + 1], support_cells[at : at + 1])
            self.learned += cells
