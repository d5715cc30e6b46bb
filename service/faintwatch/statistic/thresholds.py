"""From a rate of false alarms to a threshold for every test.

A test's value is its window's energy over the background level, less one. Its distribution is taken as
Pearson type III: a gamma distribution, as for Gaussian noise, but with a free skew for heavier tails.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from faintwatch.polymat.matrix import Array
from faintwatch.statistic.layout import Layout

# Of each window's false alarms, the whole band gets this share, and the sub-bands the rest.
_WHOLE_BAND_SHARE = 0.6
# Of all false alarms, the signatures together get this share.
_SIGNATURE_SHARE = 0.5
# Windows share the false alarms equally, but one that would span more than this many of them gets fewer,
# or its alarms would run into the others.
_MOST_ALARMS_PER_WINDOW = 0.02
# A span vouches for rates at which it would hold this many alarms. Below that, in a restless background, ten
# times fewer alarms take a threshold 10 ** _POWER_LAW times as high. Impulses make the law steeper,
# by up to _IMPULSE_LAW for a test whose skew is 1 more than that of steady noise.
_SUPPORTED_ALARMS = 3.0
_POWER_LAW, _IMPULSE_LAW = 0.17, 0.25
# Over many decades the law is itself a guess, and must not make the detector deaf.
_MOST_STRETCH = 4.5
_SCORES = np.linspace(2.0, 12.0, 501)


@dataclass(frozen=True)
class Calibration:
    """How the tests behaved on samples that did not fit the filter, relative to Gaussian theory.

    Being relative, it carries over to a filter that is redesigned without new data.
    """

    level_ratio: Array
    """(n_bands,): the level on fresh samples over the level that the covariance predicts."""
    replay_ratio: Array
    """(n_bands,): the level on fresh samples over the level on the training samples themselves."""
    weights: Array
    """(n_groups, n_bands): each row sums to 1."""
    variance_ratio: Array
    """(n_windows, n_groups)."""
    skew_ratio: Array
    """(n_windows, n_groups): the skew over that of a gamma distribution of the same variance."""
    restlessness: float
    """From 0 for steady noise to 1 for a background that surely wanders, or is impulsive."""
    samples: int

    def for_signatures(self, values: Array, signatures: int) -> Array:
        """Extend per-band `values` to the signatures' columns, which behave like the whole band."""
        return np.concatenate([values, np.full(signatures, self.weights[0] @ values)])


def pearson_quantile(tail: Array | float, skew: Array) -> Array:
    """The value, in standard deviations above the mean, that is exceeded with probability `tail`."""
    shape = 4 / np.maximum(skew, 1e-3) ** 2
    return np.asarray((special.gammainccinv(shape, tail) - shape) / np.sqrt(shape))


def threshold_deviations(
    layout: Layout, calibration: Calibration, skew: Array, skew_ratio: Array, false_alarms_per_hour: float
) -> Array:
    """(n_windows, n_groups + signatures): the thresholds in standard deviations; infinite for unused tests.

    Steady noise can be extrapolated with its own distribution. A restless background is made of
    rarer things than a short span can show, so beyond what the span supports, its tail follows a power law.
    """
    signatures = skew.shape[1] - len(layout.groups)

    def at(rate_per_hour: float) -> Array:
        return pearson_quantile(_tail_probabilities(layout, signatures, rate_per_hour), skew)

    supported = _SUPPORTED_ALARMS * 3600 * layout.rate_hz / calibration.samples
    if calibration.restlessness == 0 or false_alarms_per_hour >= supported:
        return at(false_alarms_per_hour)
    law = _POWER_LAW + _IMPULSE_LAW * np.minimum(1, skew - skew / skew_ratio)
    stretch = np.minimum(
        (supported / false_alarms_per_hour) ** (law * calibration.restlessness), _MOST_STRETCH
    )
    return np.asarray(np.maximum(at(false_alarms_per_hour), at(supported) * stretch))


def _crossings_per_test(window_cells: int, stride_cells: int) -> Array:
    """For each of `_SCORES`, the chance that one evaluation of a test begins a new run above it.

    Overlapping windows exceed a level together. This is Siegmund's correction for a moving sum.
    """
    step = _SCORES**2 * stride_cells / window_cells
    half = np.sqrt(step / 2)
    density = np.exp(-(half**2) / 2) / np.sqrt(2 * np.pi)
    overshoot = (special.ndtr(half) - 0.5) / half / (half * special.ndtr(half) + density)
    return np.asarray(special.ndtr(-_SCORES) * step * overshoot)


def _shares(layout: Layout, signatures: int, per_cell: float) -> Array:
    widths = np.array([high - low for low, high in layout.groups], float)
    blind = np.where(layout.in_use, np.sqrt(widths), 0.0)
    blind[:, 0] = 0
    rest = blind.sum(axis=1)
    blind[:, 0] = np.where(rest > 0, rest * _WHOLE_BAND_SHARE / (1 - _WHOLE_BAND_SHARE), 1)
    blind /= blind.sum(axis=1, keepdims=True)
    if signatures:
        known = np.full((len(blind), signatures), _SIGNATURE_SHARE / signatures)
        blind = np.hstack([blind * (1 - _SIGNATURE_SHARE), known])
    windows = np.minimum(1, _MOST_ALARMS_PER_WINDOW / (per_cell * np.array(layout.window_cells)))
    return np.asarray(blind * (windows / windows.sum())[:, np.newaxis])


def _tail_probabilities(layout: Layout, signatures: int, false_alarms_per_hour: float) -> Array:
    """(n_windows, n_groups + signatures): each evaluation's chance to pass its threshold; 0 if unused."""
    per_cell = false_alarms_per_hour / 3600 / layout.rate_hz * layout.cell_samples
    shares = _shares(layout, signatures, per_cell)
    # Tests of neighbouring windows and bands, correlated by about 0.7, often fire on the same noise, and
    # then make one event between them.
    neighbours = 2.0 * (len(shares) > 1) + 3.0 * (len(layout.groups) > 1) + 1.0 * (signatures > 0)
    shared = 1 + neighbours * special.ndtr(-0.42 * _SCORES)
    tails = np.zeros_like(shares)
    for tail, share, cells, stride in zip(
        tails, shares, layout.window_cells, layout.stride_cells, strict=True
    ):
        events_per_cell = _crossings_per_test(cells, stride) / stride / shared
        used = share > 0
        tail[used] = special.ndtr(
            -np.interp(-np.log(per_cell * share[used]), -np.log(events_per_cell), _SCORES)
        )
    return tails
