"""What the polynomial eigenvalue decompositions share: their input, and their measure of success."""

import math

import numpy as np
from scipy import fft

from faintwatch.errors import InputError
from faintwatch.polymat.matrix import Array, PolyMatrix, hermitian

# Well above the rounding of single precision, and well below any real mistake.
_LARGEST_ASYMMETRY = 1e-5


class ConvergenceWarning(RuntimeWarning):
    """A decomposition missed its tolerance. What it returned is the best that it found."""


def normalised(r: PolyMatrix) -> tuple[PolyMatrix, float]:
    """Check that r is parahermitian. Returns it in double precision, with its scale taken out.

    The scale is the root mean square of the eigenvalues, and 0 for a zero matrix.
    """
    if not isinstance(r, PolyMatrix):
        raise InputError(f"r is a {type(r).__name__}, expected PolyMatrix(coefficients, first_lag)")
    if r.shape[0] != r.shape[1] or r.shape[0] == 0:
        raise InputError(f"r has shape {r.shape}, expected a square matrix")
    if not np.isfinite(r.coefficients).all():
        raise InputError("r has coefficients that are not finite")
    # In two steps, so that squares neither overflow nor vanish.
    peak = float(np.abs(r.coefficients).max())
    double = r.coefficients.astype(np.complex128 if r.is_complex else np.float64)
    r = PolyMatrix(double / (peak or 1.0), r.first_lag).trim()
    if peak == 0:
        return r, 0.0
    asymmetry = (r - r.parahermitian()).norm() / r.norm()
    if asymmetry > _LARGEST_ASYMMETRY:
        raise InputError(
            f"r is not parahermitian: R[tau] and R^H[-tau] differ by {asymmetry:.2g} of its norm, "
            f"over lags {r.first_lag} to {r.last_lag}; is first_lag right?"
        )
    rms = r.norm() / math.sqrt(r.shape[0])
    return (r + r.parahermitian()) * (0.5 / rms), peak * rms


def check_tolerance(tolerance: float) -> float:
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance is {tolerance}, expected a relative error between 0 and 1")
    return tolerance


def diagonal_matrix(entries: Array, first_lag: int) -> PolyMatrix:
    """The exactly parahermitian diagonal matrix nearest to `entries`, (n_lags, M)."""
    matrix = PolyMatrix(entries[:, np.newaxis] * np.eye(entries.shape[1]), first_lag)
    return (matrix + matrix.parahermitian()) * 0.5


def paraunitarity_error(q: PolyMatrix) -> float:
    """|Q^P Q - I| / |I|."""
    return (q.parahermitian() @ q - PolyMatrix.identity(q.shape[1])).norm() / math.sqrt(q.shape[1])


def decomposition_error(r: PolyMatrix, q: PolyMatrix, eigenvalues: PolyMatrix) -> float:
    """The larger of |Q Lambda Q^P - R| / |R| and the paraunitarity error, over the whole unit circle."""
    # With as many bins as the difference has lags, Parseval's sum is exact.
    n_bins = fft.next_fast_len(max(2 * q.n_lags + eigenvalues.n_lags, r.n_lags))
    vectors = q.to_bins(n_bins)
    values = np.diagonal(eigenvalues.to_bins(n_bins), axis1=1, axis2=2)
    difference = (vectors * values[:, np.newaxis]) @ hermitian(vectors)
    difference -= r.to_bins(n_bins)
    return max(float(np.linalg.norm(difference)) / math.sqrt(n_bins) / r.norm(), paraunitarity_error(q))
