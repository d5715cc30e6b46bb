"""From a subspace in every bin to a compact paraunitary basis of it.

The K bins lie at 2 pi (k + 1/2) / K. That grid is symmetric, misses 0 and pi, where the eigenvalues of
real matrices tend to meet, and shares no point with the grid of 2K.
"""

import numpy as np

from faintwatch.polymat.matrix import Array, PolyMatrix, hermitian
from faintwatch.polymat.subspace import Grid, align, nearest_unitary

# The share of a basis's energy that must survive making it real: 1 if it can be real, near 1/2 if not.
_LEAST_REAL_SHARE = 0.9


def to_grid(matrix: PolyMatrix, n_bins: int) -> Array:
    shift = np.exp(-1j * np.pi * matrix.lags / n_bins)[:, np.newaxis, np.newaxis]
    return PolyMatrix(matrix.coefficients * shift, matrix.first_lag).to_bins(n_bins)


def from_grid(bins: Array) -> Array:
    """The coefficients for lags 1 - K/2 to K/2 - 1 of the values `bins`, (K, rows, columns)."""
    shifted = PolyMatrix.from_bins(bins)
    shift = np.exp(1j * np.pi * shifted.lags / len(bins))[:, np.newaxis, np.newaxis]
    return np.asarray((shifted.coefficients * shift)[1:])


def smooth_basis(bases: Array) -> Array:
    """Coefficients, as from `from_grid`, of a smooth basis for the orthonormal `bases`, (K, M, m).

    For one column this is phase smoothing. Of all bases it has the least energy-weighted spread over
    lags, and each column is centred within about half a lag of 0.
    """
    n_bins, _, width = bases.shape
    if width > 1:
        return from_grid(align(bases, Grid(n_bins, is_complex=True)))
    # Phases add, so a single column needs no walk through the bins.
    steps = np.angle(hermitian(np.roll(bases, -1, axis=0)) @ bases)
    steps -= np.angle(np.exp(1j * steps.sum())) / n_bins
    return from_grid(bases * np.exp(1j * (np.cumsum(steps, axis=0) - steps)))


def real_basis(coefficients: Array) -> Array | None:
    """The same columns, (n_lags, M, m), rotated to be real; None if no rotation does that."""
    width = coefficients.shape[2]
    stacked = coefficients.reshape(-1, width)
    axes, sizes, _ = np.linalg.svd(np.hstack([stacked.real, stacked.imag]), full_matrices=False)
    if np.sum(sizes[:width] ** 2) < _LEAST_REAL_SHARE * np.sum(sizes**2):
        return None
    return np.asarray((coefficients @ nearest_unitary(hermitian(stacked) @ axes[:, :width])).real)
