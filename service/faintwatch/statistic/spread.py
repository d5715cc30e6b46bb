"""How much more the tests scatter on a real background than on Gaussian noise.

A test's value is the logarithm of its window's energy over a reference. Two numbers describe it:

- its *variance ratio* against Gaussian theory, measured from the middle of its distribution, and
- its *tail*: beyond 1.5 standard deviations, z deviations' worth of rarity lies `tail` (z^2 - 1.5^2)
  further out. As z^2 goes with minus the logarithm of the chance, that is the exponential tail of
  extreme-value theory, with its slope measured from the largest values.

A short span holds few long windows, so the estimate runs from single cells up to the longest window. Each
starts from what the last implies, and moves to its own measurement only as far as that is significant.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from faintwatch.polymat.matrix import Array
from faintwatch.statistic import kernels
from faintwatch.statistic.layout import Layout
from faintwatch.statistic.level import LongLevel, memory_cells
from faintwatch.statistic.suite import LONG, SHORT, Suite
from faintwatch.statistic.windows import Batch, evaluations, parts, reach_cells, sliding_means

TAIL_START = 1.5

# Values are cut off here when the variance is measured, so that events hardly move it.
_CLIP = 2.5
_CLIPPED_POWER = 0.9776
# In standard errors: where a measurement starts to count in training, and where one is followed at once
# later.
_SIGNIFICANT, _SURE = 2.5, 4.0
# There are many tests, and a tail is extrapolated far.
_SIGNIFICANT_TAIL = 3.2
_LEAST_RATIO = 0.6
_LEAST_WINDOWS, _FEW_WINDOWS, _LEAST_TAIL_WINDOWS = 4, 100, 100
# The tail is read at the fourth largest value or a later one, so that a few stray events do not set it.
_LEAST_RANK, _WINDOWS_PER_RANK = 4, 500
_HEAVY_TAIL = 0.15
# The level has moved over a cut if the median of this many windows is this many times what it was.
_STEP_WINDOWS, _STEP = 4, 1.5
# How many windows a later measurement is averaged with.
_INERTIA = 2000


class _Fit(NamedTuple):
    """The fixed-point iteration for a variance ratio, which the kernel follows too."""

    clip: float = _CLIP
    clipped_power: float = _CLIPPED_POWER
    rises_alone: float = 1.15
    exponent: float = 1.1
    least_ratio: float = 0.01
    tolerance: float = 0.03
    rounds: int = 8


_FIT = _Fit()


@dataclass(frozen=True)
class Spread:
    """Being relative to theory, it carries over to a filter that is redesigned without new data."""

    weights: Array
    """(n_groups, n_bands): how the bands are averaged."""
    variance_ratio: Array
    """(2, n_windows, n_tests), for the LONG and the SHORT reference. Signatures behave like the whole
    band."""
    tail: Array
    """The same shape."""
    is_impulsive: bool
    """The tail is made of clicks of a sample or two, which are noise however loud they are."""
    samples: int
    """How many it was measured on."""

    @property
    def scatter(self) -> Array:
        """(2, n_windows, n_tests): the variance ratio, with an allowance for the tail."""
        return np.asarray(self.variance_ratio * (1 + 10 * self.tail))

    @property
    def heavy_tail(self) -> float:
        """The heaviest tail, if at least two tests have a heavy one. Otherwise 0."""
        tails = np.sort(self.tail.max(axis=(0, 1)))
        return float(tails[-1]) if tails[-2:].min() > _HEAVY_TAIL else 0.0

    def for_suite(self, suite: Suite) -> "Spread":
        extra = len(suite.weights) - self.tail.shape[2]
        like = [*range(self.tail.shape[2]), *[0] * extra]
        return replace(self, variance_ratio=self.variance_ratio[:, :, like], tail=self.tail[:, :, like])


def gaussian_spread(suite: Suite, weights: Array) -> Spread:
    return Spread(weights, np.ones(suite.deviation.shape), np.zeros(suite.deviation.shape), False, 0)


def _window_ends(layout: Layout, count: int) -> list[range]:
    """The evaluations that overlap by half."""
    return [
        each[:: max(1, cells // 2 // each.step)]
        for each, cells in zip(evaluations(layout, 0, count, floor=0), layout.window_cells, strict=True)
    ]


def _between_steps(suite: Suite, values: list[Array], energy: Array, cells: Array) -> list[Array]:
    """Those of `log_ratios` that do not reach across a cut over which the level has moved."""
    layout, is_step = suite.layout, np.zeros(len(cells), bool)
    whole = suite.weights[suite.plain] @ (energy / (energy.mean(axis=1, keepdims=True) + 1e-30))
    side = _STEP_WINDOWS * layout.window_cells[0]
    for at in (np.flatnonzero(np.diff(cells) > 1) + 1).tolist():
        is_step[at] = np.median(whole[at : at + side]) > _STEP * np.median(whole[max(0, at - side) : at])
    steps, kept = np.concatenate([[0], np.cumsum(is_step)]), []
    for each, ends, window in zip(values, _window_ends(layout, len(cells)), layout.window_cells, strict=True):
        stops = np.array(ends, int)
        kept.append(each[:, :, steps[stops] == steps[(stops - reach_cells(window)).clip(0)]])
    return kept


def log_ratios(suite: Suite, energy: Array, level: Array) -> list[Array]:
    """For each window, (2, n_tests, n): its values on quiet cells, with the long level followed from
    `level`."""
    layout, count = suite.layout, energy.shape[1]
    follower = LongLevel(layout, 0, level, memory_cells(layout) / 2, 0)
    due = follower.due_cells(count)
    ends = _window_ends(layout, count)
    levels = follower.follow(energy[:, :due], np.ones(due, bool))
    means = sliding_means(Batch(energy, 0, ends, levels), layout, suite.weights.astype(np.float32))
    values = np.stack([means.window, means.window / means.recent])
    values += 1e-30
    np.log(values, out=values)
    return [values[:, :, part] for part in parts(ends)]


def _variance_ratio(suite: Suite, values: Array, reference: int, window: int, guess: Array) -> Array:
    """(n_tests,): the square of the scale that gives `values` the clipped power of Gaussian noise."""
    ratio, expected = np.array(guess, float), suite.expected_ratio[reference]
    if kernels.compiled:
        shapes = suite.freedom[0][window], suite.freedom[1][reference, window]
        kernels.compiled.variance_ratios(values, *shapes, expected, _FIT, ratio)
        return ratio
    for _ in range(_FIT.rounds):
        deviations = suite.to_deviations(values / np.sqrt(ratio)[:, np.newaxis], reference, window)
        squares = np.minimum(deviations**2, _FIT.clip**2) / _FIT.clipped_power
        # Falls make no alarms. The rises alone count where they scatter clearly less, but never under theory.
        rises = _FIT.rises_alone * 2 * np.mean(squares * (deviations > 0), axis=1)
        step = np.minimum(squares.mean(axis=1), np.maximum(rises, expected / ratio))
        ratio = np.maximum(ratio * step**_FIT.exponent, _FIT.least_ratio)
        if np.abs(step - 1).max() < _FIT.tolerance:
            break
    return ratio


def _error(count: int) -> float:
    """Of the logarithm of a variance, from that many half-overlapping windows."""
    return float(np.sqrt(3.3 / count))


def _belief(difference: Array, error: Array | float, significant: Array | float) -> Array:
    """From 0 for a difference that chance explains, towards 1 for one that it cannot."""
    return np.asarray(np.maximum(0, 1 - (significant * error) ** 2 / (difference**2 + 1e-30)))


def _cell_ratio(suite: Suite, energy: Array) -> Array:
    """(n_tests,): the variance ratio of differences between near cells, which slow wander does not touch."""
    cells = max(1, suite.layout.window_cells[0] // 2)
    blocks = energy[:, : energy.shape[1] // cells * cells].reshape(len(energy), -1, cells).mean(axis=2)
    values = suite.weights @ (blocks / (np.median(blocks, axis=1, keepdims=True) + 1e-30)) + 1e-30
    shape = suite.freedom[0][0] * cells / suite.layout.window_cells[0]
    gaussian = 2 * special.polygamma(1, shape)
    squares = np.log(values[:, 2:] / values[:, :-2]) ** 2 / gaussian[:, np.newaxis]
    scale = np.median(squares, axis=1, keepdims=True) / 0.455 + 1e-30
    return np.asarray(np.mean(np.minimum(squares, _CLIP**2 * scale), axis=1) / _CLIPPED_POWER)


def _tail(suite: Suite, values: Array, reference: int, window: int, ratio: Array, prior: Array) -> Array:
    """(n_tests,), from how far the largest `values` lie beyond where the variance alone would put them."""
    count = values.shape[1] // 4
    if 2 * count < _LEAST_TAIL_WINDOWS:
        return prior
    # The largest of each four evaluations, so that one burst counts once.
    peaks = values[:, : 4 * count].reshape(len(values), count, 4).max(axis=2)
    rank = max(_LEAST_RANK, 2 * count // _WINDOWS_PER_RANK)
    measured = np.partition(peaks, -rank, axis=1)[:, -rank] / np.sqrt(ratio)
    expected = -float(special.ndtri((rank - 0.3) / (3.6 * count)))
    gaussian = suite.to_log_ratio(np.full(suite.deviation.shape, expected))[reference, window]
    lever = expected**2 - TAIL_START**2
    beyond = (measured - gaussian) / suite.deviation[reference, window] - prior * lever
    error = (1 / expected + 2 * prior) / np.sqrt(rank)
    # Where the background is known not to be Gaussian, a heavy tail needs little proof.
    significant = np.where((beyond > 0) & (ratio > 1.5), 1.0, _SIGNIFICANT_TAIL)
    return np.asarray(np.maximum(0, prior + _belief(beyond, error, significant) * beyond / lever))


def measure_spread(suite: Suite, weights: Array, quiet: Array, energy: Array, cells: Array) -> Spread:
    """From cells, (n_columns, n), that did not fit the filter: `energy` for the tail, and `quiet` for the
    variance. `cells` are the numbers that those of `energy` had, before others were cut out."""
    values = [
        log_ratios(suite, each, each[:, : memory_cells(suite.layout)].mean(axis=1, dtype=float))
        for each in (quiet, energy)
    ]
    values[1] = _between_steps(suite, values[1], energy, cells)
    cell_ratio = np.maximum(_cell_ratio(suite, quiet), 1)
    spread = _chain(suite, weights, values, cell_ratio)
    if spread.heavy_tail:
        # The low bands are part of the first one, where the same bursts are harder to measure.
        first_band = suite.weights[:, :: suite.layout.n_bands].sum(axis=1)
        low = spread.tail.max(axis=2, keepdims=True, where=suite.is_low, initial=0)
        np.maximum(spread.tail, low * first_band, out=spread.tail)
    return replace(spread, samples=energy.shape[1] * suite.layout.cell_samples)


def _chain(suite: Suite, weights: Array, values: list[list[Array]], cell_ratio: Array) -> Spread:
    spread = gaussian_spread(suite, weights)
    for reference in (LONG, SHORT):
        ratio, least = (each * suite.expected_ratio[reference] for each in (cell_ratio, _LEAST_RATIO))
        growth, tail = np.ones(len(ratio)), np.zeros(len(ratio))
        for window, (each, with_bursts) in enumerate(zip(*values, strict=True)):
            expected, margin, count = ratio * growth, np.ones(1), each.shape[2]
            if count >= _LEAST_WINDOWS:
                change = np.log(
                    _variance_ratio(suite, each[reference], reference, window, expected) / expected
                )
                # A rise needs little proof where the noise is not Gaussian, or the windows too few to say so.
                significant = np.where(
                    (change > 0) & ((expected > 1.5) | (count < _FEW_WINDOWS)), 1.0, _SIGNIFICANT
                )
                belief = _belief(change, _error(count), significant)
                expected = np.maximum(expected * np.exp(belief * change), least)
                # Student's t: a threshold near 5 deviations must allow for a variance that is itself
                # uncertain.
                margin = 1 + belief * min(1.0, 6.5 * _error(count) ** 2)
                tail = _tail(suite, with_bursts[reference], reference, window, expected, tail)
            # Slow wander matters more the longer the window, so expect a rise to go on.
            growth = np.clip(expected / ratio, 1, 3) if window else growth
            ratio = expected
            spread.variance_ratio[reference, window], spread.tail[reference, window] = ratio * margin, tail
    return spread


def follow_spread(suite: Suite, spread: Spread, energy: Array, level: Array, may_fall: bool) -> Spread:
    """`spread` moved towards that of more quiet cells: slowly, or at once where chance cannot explain it."""
    ratios, by_window = spread.variance_ratio, log_ratios(suite, energy, level)
    counts = np.array([[values.shape[2]] for values in by_window])
    measured, is_enough = ratios.copy(), counts >= _LEAST_WINDOWS
    for window in np.flatnonzero(is_enough).tolist():
        for reference, values in enumerate(by_window[window]):
            measured[reference, window] = _variance_ratio(
                suite, values, reference, window, ratios[reference, window]
            )
    change = np.log(measured / ratios)
    # A wandering level makes neighbouring windows alike, and so fewer than they seem.
    significant = np.where(change < 0, _SURE + np.log(ratios).clip(0), _SURE)
    sure = _belief(change, _error(1) / np.sqrt(counts.clip(1)), significant)
    moved = ratios * np.exp(change * np.maximum(sure, may_fall * counts / (counts + _INERTIA)))
    least = _LEAST_RATIO * suite.expected_ratio[:, np.newaxis] if may_fall else ratios
    return replace(spread, variance_ratio=np.where(is_enough, np.maximum(moved, least), ratios))
