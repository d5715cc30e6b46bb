"""The FIR filter whose output comes closest to that of an ideal frequency response.

Cutting the ideal impulse response short spreads its error evenly over directions and frequencies, and
the share that lands on a strong interferer then dominates the output. Weighting the error by the
background moves it to where the background is weak.
"""

import numpy as np

from faintwatch.polymat.matrix import Array, hermitian
from faintwatch.polymat.subspace import Grid

_MOST_ITERATIONS = 24
# Stop when a step removes less than this share of the ideal output's power: 0.001 dB.
_TOLERANCE = 2e-4


def fit_fir(target: Array, values: Array, vectors: Array, grid: Grid, first_lag: int, taps: int) -> Array:
    """Coefficients, (taps, K, M), that sum to zero and minimise the background's power in the error.

    `target` is (n_bins, K, M), and `values` and `vectors` are the background's eigensystem in each bin.
    This is conjugate gradients on the block-Toeplitz normal equations, with R(z)^-1 as preconditioner.
    """
    weight = (vectors * values[:, np.newaxis]) @ hermitian(vectors)
    inverse = (vectors / values[:, np.newaxis]) @ hermitian(vectors)

    def without_dc(bins: Array) -> Array:
        coefficients = grid.to_lags(bins, first_lag, taps)
        return np.asarray(coefficients - coefficients.mean(axis=0))

    def times(coefficients: Array, matrices: Array) -> Array:
        return without_dc(grid.to_bins(coefficients, first_lag) @ matrices)

    def dot(left: Array, right: Array) -> Array:
        return np.asarray(np.sum((left.conj() * right).real, axis=(0, 2), keepdims=True))

    weighted = target @ weight
    power = np.mean(np.sum((weighted * target.conj()).real, axis=(1, 2)))
    solution = without_dc(target)
    residual = without_dc(weighted) - times(solution, weight)
    direction = times(residual, inverse)
    size = dot(residual, direction)
    tiny = np.finfo(float).tiny
    for _ in range(_MOST_ITERATIONS):
        pushed = times(direction, weight)
        step = size / np.maximum(dot(direction, pushed), tiny)
        solution += step * direction
        if np.sum(step * size) < _TOLERANCE * power:
            break
        residual -= step * pushed
        fresh = times(residual, inverse)
        size, before = dot(residual, fresh), size
        direction = fresh + size / np.maximum(before, tiny) * direction
    return solution
