"""The analytic eigenvalue decomposition of a parahermitian matrix, in the DFT domain."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from faintwatch.polymat.decomposition import (
    ConvergenceWarning,
    check_tolerance,
    decomposition_error,
    diagonal_matrix,
    normalised,
)
from faintwatch.polymat.matrix import Array, PolyMatrix, whole_number
from faintwatch.polymat.smoothing import from_grid, real_basis, smooth_basis, to_grid
from faintwatch.polymat.tracking import Tracks, find_clusters, follow

# Against the eigenvalues' rms. Rounding alone can split a repeated eigenvalue by nearly this much.
_FINEST_RESOLUTION = 1e-13
# A coarse grid can mistake a near miss at 0 or pi for a crossing of mirror images. Complex factors of a
# real matrix are believed only when they are this exact.
_MIRROR_TOLERANCE = 1e-5
_DEFAULT_MAX_BINS = 1 << 14
_DEFAULT_MAX_VALUES = 1 << 21


@dataclass(frozen=True, order=True)
class _Attempt:
    lost_realness: bool
    error: float
    q: PolyMatrix = field(compare=False)
    eigenvalues: PolyMatrix = field(compare=False)


def analytic_evd(
    r: PolyMatrix, *, tolerance: float | None = None, max_bins: int | None = None
) -> tuple[PolyMatrix, PolyMatrix]:
    """Factorise R(z) = Q(z) Lambda(z) Q^P(z), following each eigenvalue through its crossings.

    Returns `(q, eigenvalues)`, both M x M: Q is paraunitary with its columns centred on lag 0, and Lambda
    is diagonal, in order of falling mean power. They are real if r is, unless r's eigenvalues come in
    mirror-image pairs, which have no real eigenvectors.

    The DFT size doubles until both |Q Lambda Q^P - R| / |R| and |Q^P Q - I| / |I| are within `tolerance`
    (1e-8, or 1e-5 for single-precision r). If `max_bins` is not enough, the best attempt is returned with
    a `ConvergenceWarning`. The default is 16384 bins, and fewer from 12 channels up, to bound memory.
    """
    unit, scale = normalised(r)
    single = np.finfo(r.coefficients.dtype).bits == 32
    tolerance = (1e-5 if single else 1e-8) if tolerance is None else check_tolerance(tolerance)
    if max_bins is None:
        max_bins = min(_DEFAULT_MAX_BINS, max(_DEFAULT_MAX_VALUES // r.shape[0] ** 2, 32, 2 * unit.n_lags))
    sizes = dft_sizes(unit, whole_number("max_bins", max_bins, 4))
    if scale == 0:
        return PolyMatrix.identity(r.shape[0]), unit

    best: _Attempt | None = None
    for n_bins in sizes:
        spectrum = to_grid(unit, n_bins)
        for tracks in candidate_tracks(*np.linalg.eigh(spectrum), tolerance):
            q, eigenvalues = _assemble(spectrum, tracks, real=not unit.is_complex)
            lost_realness = q.is_complex and not unit.is_complex
            goal = min(tolerance, _MIRROR_TOLERANCE) if lost_realness else tolerance
            q, eigenvalues = q.trim(goal / 10), eigenvalues.trim(goal / 10)
            attempt = _Attempt(lost_realness, decomposition_error(unit, q, eigenvalues), q, eigenvalues)
            if attempt.error <= goal:
                return q, eigenvalues * scale
            best = attempt if best is None else min(best, attempt)
    assert best is not None
    if best.error > tolerance:
        message = _explain(best.error, tolerance, sizes[-1], tracks.closed)
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return best.q, best.eigenvalues * scale


def _explain(error: float, tolerance: float, n_bins: int, closed: bool) -> str:
    cause = (
        "Eigenvalues that nearly meet, as those of an estimated covariance do, have very long eigenvectors: "
        "raise tolerance or max_bins."
        if closed
        else "The eigenvalues did not return to themselves after a lap of the unit circle. Either r has no "
        "analytic EVD, as with multiplexed data, or two are equal over a whole band: use smd."
    )
    return (
        f"analytic_evd did not converge in {n_bins} bins: its error is {error:.2g}, "
        f"and the tolerance {tolerance:.2g}. {cause}"
    )


def dft_sizes(r: PolyMatrix, max_bins: int) -> list[int]:
    """The powers of two to try, from the first that holds r up to `max_bins`."""
    last = max_bins.bit_length() - 1
    first = min(max(r.n_lags.bit_length(), 4), last)
    return [1 << exponent for exponent in range(first, last + 1)]


def candidate_tracks(values: Array, vectors: Array, tolerance: float) -> Iterator[Tracks]:
    """Tracks with eigenvalues within `tolerance` taken as equal, and then, if that differs, told apart."""
    previous = None
    for resolution in (tolerance, _FINEST_RESOLUTION):
        clusters = find_clusters(values, resolution)
        if previous is None or not np.array_equal(clusters, previous):
            yield follow(values, vectors, resolution)
        previous = clusters


def _assemble(spectrum: Array, tracks: Tracks, real: bool) -> tuple[PolyMatrix, PolyMatrix]:
    # Rayleigh quotients, because sorting says nothing about which value in a cluster is whose.
    values = np.sum(tracks.vectors.conj() * (spectrum @ tracks.vectors), axis=1).real
    members = [np.flatnonzero(tracks.groups == group) for group in np.unique(tracks.groups)]
    members.sort(key=lambda columns: -values[:, columns].mean())
    means = np.stack([values[:, columns].mean(axis=1) for columns in members for _ in columns], axis=1)
    entries = from_grid(means[:, np.newaxis])[:, 0]
    bases = [smooth_basis(tracks.vectors[:, :, columns]) for columns in members]
    if real:
        real_bases = [basis for basis in map(real_basis, bases) if basis is not None]
        if len(real_bases) == len(bases):
            bases, entries = real_bases, entries.real
    first_lag = -(len(entries) // 2)
    q = PolyMatrix(np.concatenate(bases, axis=2), first_lag)
    return q, diagonal_matrix(entries, first_lag)
