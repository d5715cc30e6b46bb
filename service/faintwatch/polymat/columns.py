"""Q_perp(z) from either polynomial eigenvalue decomposition, in bounded time.

Training wants a subspace, not single eigenvectors, and has no use for a warning: it measures what the
filter cancels. So both methods stop at a fixed amount of work and return the best that they have.
"""

from typing import Literal

import numpy as np

from faintwatch.errors import InputError
from faintwatch.polymat.analytic import dft_sizes
from faintwatch.polymat.decomposition import normalised, paraunitarity_error
from faintwatch.polymat.matrix import Array, PolyMatrix, whole_number
from faintwatch.polymat.sequential import Diagonalisation
from faintwatch.polymat.smoothing import real_basis, smooth_basis, to_grid
from faintwatch.polymat.subspace import nearest_unitary
from faintwatch.polymat.tracking import follow

# Leakage at -80 dB is under what any estimated covariance allows.
_TOLERANCE = 1e-4
_RESOLUTION = 1e-10
_MAX_BINS = 2048
_MAX_VALUES = 1 << 20
_SMD_TRIM = 1e-4
_SMD_MAX_ITERATIONS = 3000
_SMD_MAX_VALUES = 1 << 27


def noise_columns(r: PolyMatrix, sources: int, method: Literal["analytic", "smd"]) -> PolyMatrix:
    """The M x (M - L) paraunitary Q_perp(z) of r's weakest eigenvalues, for L `sources`.

    It is real if r is, and its columns are centred on lag 0. Its length is whatever the decomposition
    needs, which for an estimated covariance is hundreds of lags or more.
    """
    unit, scale = normalised(r)
    channels = r.shape[0]
    if whole_number("sources", sources, 0) >= channels:
        raise InputError(f"sources is {sources}, expected fewer than the {channels} channels")
    if method not in ("analytic", "smd"):
        raise InputError(f"method is {method!r}, expected analytic or smd")
    if sources == 0 or scale == 0:
        return PolyMatrix.identity(channels)[:, sources:]
    return _analytic(unit, channels - sources) if method == "analytic" else _sequential(unit, sources)


def _analytic(r: PolyMatrix, width: int) -> PolyMatrix:
    """The analytic EVD with the weakest eigenvalues taken as one repeated eigenvalue.

    Estimation splits a noise floor into eigenvalues whose own eigenvectors are far longer than a basis
    of their span needs to be.
    """
    attempts = []
    for n_bins in dft_sizes(r, max(min(_MAX_BINS, _MAX_VALUES // r.shape[0] ** 2), 2 * r.n_lags, 16)):
        values, vectors = np.linalg.eigh(to_grid(r, n_bins))
        tracks = follow(values, vectors, _RESOLUTION)
        weakest = np.argsort(tracks.values.mean(axis=0), kind="stable")[:width]
        # An estimate's eigenvalues never quite cross, so their tracks end up as the sorted ones. Those are
        # tried too, because a grid too coarse for a near miss follows it as a crossing.
        for bases in (tracks.vectors[:, :, weakest], vectors[:, :, :width]):
            q = _smooth(bases, real=not r.is_complex)
            attempts.append((paraunitarity_error(q), q))
            if attempts[-1][0] <= _TOLERANCE:
                return q
    return min(attempts, key=lambda attempt: attempt[0])[1]


def _smooth(bases: Array, real: bool) -> PolyMatrix:
    coefficients = smooth_basis(bases)
    if real:
        # Where no rotation makes them real, the real part is far from paraunitary, and so is passed over.
        rotated = real_basis(coefficients)
        coefficients = coefficients.real if rotated is None else rotated
    return PolyMatrix(coefficients, -(len(coefficients) // 2)).trim(_TOLERANCE / 10)


def _sequential(r: PolyMatrix, sources: int) -> PolyMatrix:
    state, values = Diagonalisation(r, _SMD_TRIM), 0
    while (
        state.remainder > _TOLERANCE and state.iterations < _SMD_MAX_ITERATIONS and values < _SMD_MAX_VALUES
    ):
        state.step()
        values += state.n_lags * r.shape[0] ** 2
    q = state.factors(_SMD_TRIM)[0][:, sources:].trim(_SMD_TRIM)
    # SMD smears its columns over many lags. Another basis of the same span survives truncation far better.
    return _smooth(nearest_unitary(to_grid(q, 2 << q.n_lags.bit_length())), real=not r.is_complex)
