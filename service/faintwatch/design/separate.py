"""The simplest filter: each channel is whitened alone.

It cancels nothing, but needs only each channel's own spectrum, so a few seconds will do for any number of
channels. The detector is then an energy detector over the whole array.
"""

from collections.abc import Sequence

import numpy as np

from faintwatch.design.background import fade, fade_samples
from faintwatch.design.canceller import Canceller
from faintwatch.design.recipe import Recipe
from faintwatch.polymat.matrix import Array, PolyMatrix
from faintwatch.polymat.subspace import Grid
from faintwatch.statistic.layout import Layout


def own_covariance(x: Array, usable: Array, max_lag: int) -> PolyMatrix:
    """Like `estimate_covariance`, but with nothing between channels."""
    weights = fade(usable, fade_samples(usable, max_lag))
    faded = x.astype(np.result_type(x, float)) * weights[:, np.newaxis]
    causal = np.array([np.vecdot(faded[: len(x) - lag].T, faded[lag:].T) for lag in range(max_lag + 1)])
    own = np.concatenate([causal[:0:-1].conj(), causal]) / np.sum(weights**2, dtype=float)
    return PolyMatrix(own[:, :, np.newaxis] * np.eye(x.shape[1]), -max_lag)


def own_lags(covariance: PolyMatrix, order: int, active: Sequence[int]) -> Array:
    """(2 order + 1, len(active)): each channel's autocorrelation."""
    return np.asarray(np.diagonal(covariance.truncate(-order, order).coefficients, 0, 1, 2)[:, active])


def _prediction_error(causal: Array) -> Array:
    """Levinson's recursion for every column of `causal`, (order + 1, M), at once."""
    taps, power = np.zeros_like(causal), causal[0].real * (1 + 1e-9)
    taps[0] = 1
    for order in range(1, len(causal)):
        reflection = -np.sum(taps[:order] * causal[order:0:-1], axis=0) / power
        taps[: order + 1] += reflection * taps[order::-1].conj()
        power = power * (1 - np.abs(reflection) ** 2)
    return np.asarray(taps / np.sqrt(np.abs(power)))


def design_separate(
    covariance: PolyMatrix, recipe: Recipe, layout: Layout, active: Sequence[int]
) -> Canceller:
    whitener = _prediction_error(own_lags(covariance, recipe.order, active)[recipe.order :])
    grid = Grid(1 << (8 * recipe.taps).bit_length(), layout.is_complex)
    ideal = grid.to_bins(whitener, 0)

    # The band limit is a short filter of its own, so that cutting it off cannot undo the whitening.
    spare = recipe.taps - recipe.order
    window = fade(np.ones(spare, bool), min(recipe.lead_samples, spare // 3))
    middle = min(recipe.lead_samples, (spare - 1) // 2)
    limit = grid.to_lags(layout.in_band(grid.cycles).astype(complex), -middle, spare) * window
    limit -= limit.sum() * window / window.sum()
    shape = grid.to_bins(limit, -middle)
    taps = grid.to_lags(ideal * shape[:, np.newaxis], -recipe.lead_samples, recipe.taps)

    count, channels = len(active), covariance.shape[0]
    coefficients = np.zeros((recipe.taps, count, channels), np.complex64 if layout.is_complex else np.float32)
    coefficients[:, np.arange(count), active] = taps
    bands, power = layout.band_responses(grid.cycles) / len(shape), np.abs(shape) ** 2
    share = np.zeros((layout.n_bands, channels))
    share[:, active] = 1 / count
    return Canceller(
        fir=PolyMatrix(coefficients, -recipe.lead_samples),
        level=count * bands @ power,
        variance=layout.band_variance(bands * len(power), count * power, count * power**2),
        sensor_share=share,
        signature_contrast=np.zeros(0),
    )
