"""From a rate of false alarms to the number of standard deviations that each test must pass."""

from functools import cache

import numpy as np
from scipy import special

from faintwatch.polymat.matrix import Array
from faintwatch.statistic.layout import Layout

# Of each window's false alarms, the whole band gets this share, and the sub-bands the rest.
_WHOLE_BAND_SHARE = 0.7
# Windows share the false alarms equally, but one that would span more than this many of them gets fewer,
# or its alarms would run into the others.
_MOST_ALARMS_PER_WINDOW = 0.02
STEERED_SHARE = 0.7
"""With positions, this share of all false alarms goes to the steered tests."""
_DEVIATIONS = np.linspace(2.0, 12.0, 501)


def group_shares(layout: Layout) -> Array:
    """(n_windows, n_groups): how a window's false alarms are shared out. Unused tests get none."""
    shares = np.where(layout.in_use, np.sqrt(layout.group_bins), 0.0)
    shares[:, 0] = 0
    rest = shares.sum(axis=1)
    shares[:, 0] = np.where(rest > 0, rest * _WHOLE_BAND_SHARE / (1 - _WHOLE_BAND_SHARE), 1)
    return np.asarray(shares / shares.sum(axis=1, keepdims=True))


@cache
def _rarity(window_cells: int, stride_cells: int, neighbours: float) -> Array:
    """For each of `_DEVIATIONS`, minus the logarithm of the events per cell that a test at that level gives.

    Overlapping windows exceed a level together, which is Siegmund's correction for a moving sum. Tests of
    neighbouring bands, correlated by about 0.7, often fire on the same noise too.
    """
    step = _DEVIATIONS**2 * stride_cells / window_cells
    half = np.sqrt(step / 2)
    density = np.exp(-(half**2) / 2) / np.sqrt(2 * np.pi)
    overshoot = (special.ndtr(half) - 0.5) / half / (half * special.ndtr(half) + density)
    shared = 1 + neighbours * special.ndtr(-0.42 * _DEVIATIONS)
    return np.asarray(-np.log(special.ndtr(-_DEVIATIONS) * step * overshoot / stride_cells / shared))


def deviations_at(rates: Array, window: int, stride: int) -> Array:
    """The Gaussian thresholds at which one test gives `rates` events for each step that its window moves."""
    return np.asarray(np.interp(-np.log(rates + 1e-300), _rarity(window, stride, 0.0), _DEVIATIONS))


def rate_at(deviations: float, window: int, stride: int) -> float:
    """The reverse."""
    return float(np.exp(-np.interp(deviations, _DEVIATIONS, _rarity(window, stride, 0.0))))


def threshold_deviations(layout: Layout, shares: Array, false_alarms_per_hour: Array | float) -> Array:
    """The Gaussian threshold of each test, for `shares`, (..., n_windows, n_tests), of its window's
    alarms."""
    per_cell = np.asarray(false_alarms_per_hour) / 3600 / layout.rate_hz * layout.cell_samples
    windows = np.minimum(
        1, _MOST_ALARMS_PER_WINDOW / (per_cell * np.array(layout.window_cells)[:, np.newaxis])
    )
    wanted = -np.log(per_cell * shares * (windows / windows.sum(axis=-2, keepdims=True)) + 1e-300)
    neighbours = 3.0 * (len(layout.groups) > 1)
    deviations = np.empty_like(wanted)
    for index, (cells, stride) in enumerate(zip(layout.window_cells, layout.stride_cells, strict=True)):
        rarity = _rarity(cells, stride, neighbours)
        deviations[..., index, :] = np.interp(wanted[..., index, :], rarity, _DEVIATIONS)
    return np.asarray(deviations)
