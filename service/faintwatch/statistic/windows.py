"""Sliding means of the energies, and of the recent past that each is compared with.

    ... | reference: two windows | guard | window | end

This is cell-averaging CFAR (constant false-alarm rate), as in radar, or STA/LTA with a very short LTA.
"""

from typing import NamedTuple

import numpy as np

from faintwatch.polymat.matrix import Array
from faintwatch.statistic import kernels
from faintwatch.statistic.layout import Layout
from faintwatch.statistic.level import Levels

REFERENCE_WINDOWS = 2


class Batch(NamedTuple):
    """Evaluations that are to be made together, and all that they rest on."""

    energy: Array
    """(n_columns, n_cells), from `first_cell` on."""
    first_cell: int
    ends: list[range]
    """For each window, the cell after the last of each of its evaluations."""
    levels: Levels


class Means(NamedTuple):
    """Every evaluation of every window, side by side, shortest window first. Energies are over the long
    level."""

    ends: list[range]
    window: Array
    """(n_tests, n)."""
    recent: Array
    """(n_tests, n): the short reference."""
    support_cells: Array
    """(n,), or (1,) for all: how many cells the long level rests on."""


def guard_cells(window_cells: int) -> int:
    """Keeps the foot of a rise out of its own reference."""
    return max(1, window_cells // 4)


def reach_cells(window_cells: int) -> int:
    """From the start of a window's reference to its end."""
    return (1 + REFERENCE_WINDOWS) * window_cells + guard_cells(window_cells)


def parts(ends: list[range]) -> list[slice]:
    """Where each window's evaluations lie among all of them."""
    slices, first = [], 0
    for each in ends:
        slices.append(slice(first, first + len(each)))
        first += len(each)
    return slices


def evaluations(
    layout: Layout, start: int, stop: int, phase: int = 0, floor: int | None = None
) -> list[range]:
    """The ends after `start` and up to `stop`, on a grid shifted by `phase`, that reach no further than
    `floor`."""
    ends = []
    for cells, stride in zip(layout.window_cells, layout.stride_cells, strict=True):
        first = start + 1 if floor is None else max(start + 1, floor + reach_cells(cells))
        ends.append(range(first + -(first + phase) % stride, stop + 1, stride))
    return ends


def running_sums(energy: Array, zeros: int = 0) -> Array:
    """Column i is the sum of the first i cells, after `zeros` empty ones have been put in front."""
    # In double precision and afresh in each call, so that a loud burst does not blind later windows.
    sums = np.empty((len(energy), zeros + energy.shape[1] + 1))
    sums[:, : zeros + 1] = 0
    np.add.accumulate(energy, axis=1, dtype=float, out=sums[:, zeros + 1 :])
    return sums


def kernel_plan(layout: Layout, ends: list[range]) -> Array:
    """The evaluations as the kernels take them, with a row for each window."""
    fields: list[int] = []
    for cells, each in zip(layout.window_cells, ends, strict=True):
        fields += cells, guard_cells(cells), each.start, each.step, len(each)
    return np.array(fields, np.int64).reshape(len(ends), -1)


def sliding_means(batch: Batch, layout: Layout, weights: Array) -> Means:
    """`weights` is (n_tests, n_columns)."""
    energy, first_cell, ends, levels = batch
    index = _level_index(ends, levels)
    if not kernels.compiled:
        return Means(ends, *_sliding_means(batch, layout, weights, index), levels.support_cells[index])
    means = np.empty((2 * len(weights), sum(map(len, ends))), np.float32)
    energy, weights = kernels.single_rows(energy), kernels.single_rows(weights)
    plan = kernel_plan(layout, ends)
    kernels.compiled.sliding_means(energy, first_cell, plan, REFERENCE_WINDOWS, weights, levels, means)
    return Means(ends, means[: len(weights)], means[len(weights) :], levels.support_cells[index])


def _level_index(ends: list[range], levels: Levels) -> Array:
    """Which of the levels each evaluation has: (n,), or (1,) for all."""
    if len(levels.starts) == 1:
        return np.zeros(1, int)
    flat = np.concatenate([np.arange(each.start, each.stop, each.step) for each in ends])
    return np.asarray(levels.starts[1:].searchsorted(flat, "right"))


def _sliding_means(batch: Batch, layout: Layout, weights: Array, index: Array) -> tuple[Array, Array]:
    energy, first_cell, ends, levels = batch
    sums = running_sums(energy)
    counts = [len(each) for each in ends]
    means = np.empty((2, len(energy), sum(counts)), np.float32)
    for cells, each, part in zip(layout.window_cells, ends, parts(ends), strict=True):
        if each:
            low, high, step = each.start - first_cell, each[-1] - first_cell + 1, each.step
            near, far = cells + guard_cells(cells), reach_cells(cells)
            for mean, newest, oldest in ((means[0], 0, cells), (means[1], near, far)):
                later, earlier = (sums[:, low - back : high - back : step] for back in (newest, oldest))
                np.subtract(later, earlier, out=mean[:, part], casting="same_kind")

    lengths = np.array(layout.window_cells, np.float32).repeat(counts)
    means *= (1 / levels.level).astype(np.float32).take(index, axis=1) / lengths
    return weights @ means[0], (weights / REFERENCE_WINDOWS) @ means[1] + 1e-30


def window_means(values: Array, usable: Array, cells: int) -> Array:
    """(n_rows, n): means over the half-overlapping windows of `values` whose cells are all usable."""
    starts = np.arange(0, values.shape[1] - cells + 1, max(1, cells // 2))
    bad = np.concatenate([[0], np.cumsum(~usable)])
    starts = starts[bad[starts + cells] == bad[starts]]
    sums = running_sums(np.where(usable, values, 0))
    return np.asarray((sums[:, starts + cells] - sums[:, starts]) / cells)
