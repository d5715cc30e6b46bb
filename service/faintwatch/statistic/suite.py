"""Which tests are run on a filter's columns, and what Gaussian noise would make of them."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import linalg, special

from faintwatch.polymat.matrix import Array
from faintwatch.statistic.budget import group_shares
from faintwatch.statistic.layout import Layout
from faintwatch.statistic.level import memory_cells
from faintwatch.statistic.windows import REFERENCE_WINDOWS

LONG, SHORT = range(2)

# The shares of all false alarms that go to the signatures together, and to a tracking filter's plain columns.
_SIGNATURE_SHARE, _UNTRACKED_SHARE = 0.5, 0.15
_KNOTS = np.array([2, 3, 4, 5, 6, 7, 8, 10, 12.0])


@dataclass(frozen=True, eq=False)
class Suite:
    """Arrays of shape (2, n_windows, n_tests) hold the LONG and the SHORT reference."""

    layout: Layout
    weights: Array
    """(n_tests, n_columns): each row sums to 1."""
    column_variance: Array
    """(n_columns,): the variance of energy over level for Gaussian noise, times the samples averaged."""
    groups: tuple[int, ...]
    """For each test, the layout's group whose frequencies it covers."""
    shares: Array
    """(n_windows, n_tests): each test's share of its window's false alarms."""
    plain: int = 0
    """The whole-band test from which nothing has been tracked away."""
    kept_variance: float = 1.0
    """For the tests before `plain`: the share of their variance against a long level that tracking leaves."""

    @cached_property
    def is_low(self) -> Array:
        """(n_tests,): which test one of the layout's low bands."""
        return np.array([self.layout.groups[group][0] >= self.layout.equal_bands for group in self.groups])

    @cached_property
    def expected_ratio(self) -> Array:
        """(2, n_tests): the variance on Gaussian noise, over that which `deviation` gives."""
        is_tracked = np.arange(len(self.groups)) < self.plain
        return np.stack([np.where(is_tracked, self.kept_variance, 1), np.ones(len(self.groups))])

    @cached_property
    def freedom(self) -> tuple[Array, Array]:
        """The gamma shapes of a window's mean, (n_windows, n_tests), and of its two references."""
        cells = np.array(self.layout.window_cells, float)[:, np.newaxis]
        per_cell = self.layout.cell_samples / (self.weights**2 @ self.column_variance)
        long = np.full_like(cells, memory_cells(self.layout))
        return cells * per_cell, np.stack([long, REFERENCE_WINDOWS * cells]) * per_cell

    @cached_property
    def deviation(self) -> Array:
        """(2, n_windows, n_tests): the standard deviation of a window's logarithm against its reference."""
        return np.asarray(np.sqrt(1 / self.freedom[0] + 1 / self.freedom[1]))

    def to_deviations(self, log_ratio: Array, reference: int, window: int) -> Array:
        """The Gaussian values that are as rare as `log_ratio`, (n_tests, n), by Paulson's cube root."""
        own, other = (
            1 / (9 * shape[:, np.newaxis])
            for shape in (self.freedom[0][window], self.freedom[1][reference, window])
        )
        root = np.exp(np.clip(log_ratio, -30, 30) / 3)
        return np.asarray(((1 - other) * root - (1 - own)) / np.sqrt(own + other * root**2))

    @cached_property
    def _knot_ratios(self) -> Array:
        """The log ratios at each of `_KNOTS` in turn, for every reference, window and test."""
        own, other = np.broadcast_arrays(*self.freedom)
        return _quantiles(own.tobytes(), other.tobytes()).ravel()

    def to_log_ratio(self, deviations: Array) -> Array:
        """The reverse from 2 deviations up, (..., 2, n_windows, n_tests), by the exact F distribution."""
        table, size = self._knot_ratios, self.deviation.size
        low = _KNOTS[1:-1].searchsorted(deviations)
        places = low * size + np.arange(size).reshape(self.deviation.shape)
        below, above = table[places], table[places + size]
        return np.asarray(
            below + (above - below) * (deviations - _KNOTS[low]) / (_KNOTS[low + 1] - _KNOTS[low])
        )


@lru_cache(32)
def _quantiles(own_bytes: bytes, other_bytes: bytes) -> Array:
    own, other = np.frombuffer(own_bytes), np.frombuffer(other_bytes)
    share = special.betaincinv(other, own, special.ndtr(-_KNOTS)[:, np.newaxis]).clip(1e-300)
    return np.asarray(np.log(other / own) + np.log1p(-share) - np.log(share))


def band_weights(layout: Layout, variance: Array) -> Array:
    """(n_groups, n_bands): each band counts by how steady it is, so that a restless one drowns no other."""
    weights = np.zeros((len(layout.groups), layout.n_bands))
    for row, (low, high) in zip(weights, layout.groups, strict=True):
        row[low:high] = 1 / variance[low:high] / np.sum(1 / variance[low:high])
    return weights


def fixed_suite(layout: Layout, weights: Array, column_variance: Array) -> Suite:
    """For the fixed filter, whose columns are the bands and then the signatures."""
    signatures, shares = len(column_variance) - layout.n_bands, group_shares(layout)
    if signatures:
        known = np.full((len(shares), signatures), _SIGNATURE_SHARE / signatures)
        shares = np.hstack([shares * (1 - _SIGNATURE_SHARE), known])
    groups = (*range(len(layout.groups)), *[0] * signatures)
    return Suite(layout, linalg.block_diag(weights, np.eye(signatures)), column_variance, groups, shares)


def tracking_suite(layout: Layout, weights: Array, band_variance: Array, kept_variance: float) -> Suite:
    """For a tracking filter, whose columns are the bands with the background tracked, and again without."""
    shares, count = group_shares(layout), len(layout.groups)
    return Suite(
        layout,
        linalg.block_diag(weights, weights),
        np.tile(band_variance, 2),
        2 * tuple(range(count)),
        np.hstack([shares * (1 - _UNTRACKED_SHARE), shares * _UNTRACKED_SHARE]),
        plain=count,
        kept_variance=kept_variance,
    )
