"""Follow eigenvalues around the unit circle, through their crossings.

A per-bin eigendecomposition sorts the eigenvalues, which puts a kink at every crossing. Analytic
eigenvectors do not jump there, so each bin's columns are matched to the previous bin's by overlap.

Eigenvalues closer than a resolution form a *cluster*, whose eigenvectors are known only up to a
rotation. Those that are clustered in every bin form a *group*: one repeated eigenvalue, such as a noise
floor. Where a cluster holds several groups, its rotation is interpolated from the other bins.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from faintwatch.polymat.matrix import Array, hermitian
from faintwatch.polymat.subspace import nearest_unitary

Labels = NDArray[np.intp]

# Rounding turns an eigenvector by 1e-16 over its eigenvalue's gap, here against the eigenvalues' rms.
_TRUSTED_GAP = 1e-5
_MOST_SMOOTHING_WORK = 1 << 27
# Interpolation makes this derivative over frequency as small as it can.
_SMOOTHNESS_ORDER = 10


@dataclass(frozen=True)
class Tracks:
    values: Array
    """(K, M): each column is one eigenvalue over the bins."""
    vectors: Array
    """(K, M, M): their eigenvectors, each group's with an arbitrary rotation in every bin."""
    groups: Labels
    """(M,): equal for the columns of one repeated eigenvalue."""
    closed: bool
    """False if a lap of the unit circle turns one eigenvalue into another."""


def find_clusters(values: Array, resolution: float) -> Labels:
    """Number the clusters of ascending eigenvalues, (..., M), from 0."""
    return np.cumsum(np.diff(values, prepend=values[..., :1]) > resolution, axis=-1)


def follow(values: Array, vectors: Array, resolution: float) -> Tracks:
    """Sort per-bin eigenvalues (K, M) and eigenvectors (K, M, M) into tracks."""
    # Slow to load, and most programs that import this package never decompose anything.
    from scipy.optimize import linear_sum_assignment

    n_bins = len(values)
    clusters = find_clusters(values, resolution)
    start = int(np.argmax(clusters[:, -1]))
    groups = clusters[start].copy()
    same_group = _averaging(groups)
    values, vectors = values.copy(), vectors.copy()
    unresolved = clusters[:, -1] < groups[-1]

    def match(k: int) -> Labels:
        overlap = same_group @ np.abs(hermitian(vectors[k - 1]) @ vectors[k]) ** 2
        if unresolved[k]:
            overlap = overlap @ _averaging(clusters[k])
        return np.asarray(linear_sum_assignment(overlap, maximize=True)[1])

    for k in [*range(start + 1, n_bins), *range(start)]:
        order = match(k)
        values[k], vectors[k], clusters[k] = values[k, order], vectors[k][:, order], clusters[k, order]
        if unresolved[k]:
            for columns in _mixed_clusters(clusters[k], groups):
                basis = vectors[k][:, columns]
                vectors[k][:, columns] = basis @ nearest_unitary(
                    hermitian(basis) @ vectors[k - 1][:, columns]
                )
    closed = bool(np.array_equal(groups[match(start)], groups))

    if closed:
        _steady(values, vectors, groups, resolution)
    return Tracks(values, vectors, groups, closed)


def _averaging(labels: Labels) -> Array:
    same = labels[:, np.newaxis] == labels
    return np.asarray(same / same.sum(axis=0))


def _mixed_clusters(clusters: Labels, groups: Labels) -> list[Labels]:
    """The columns of each of one bin's clusters that holds more than one group."""
    members = (np.flatnonzero(clusters == label) for label in np.flatnonzero(np.bincount(clusters) > 1))
    return [columns for columns in members if groups[columns[0]] != groups[columns[-1]]]


def _steady(values: Array, vectors: Array, groups: Labels, resolution: float) -> None:
    """Rotate the eigenvectors of close eigenvalues, in place, to continue those of the other bins.

    The matrix with R's eigenvectors and the groups' numbers as eigenvalues is analytic too, and its
    eigenvalues never meet. It is smoothed, and then diagonalised within each cluster. Turning two
    eigenvectors changes R by their gap times the angle, so the gap is the price of changing a bin.
    """
    n_bins = len(values)
    order = np.argsort(values, axis=1)
    ascending = np.take_along_axis(values, order, axis=1)
    between_groups = np.where(np.diff(groups[order], axis=1) != 0, np.diff(ascending, axis=1), np.inf)
    gaps = between_groups.min(axis=1, initial=np.inf)
    gaps[gaps <= resolution] = 0
    bins = np.flatnonzero(gaps < _TRUSTED_GAP)
    if not 0 < n_bins * len(bins) ** 2 <= _MOST_SMOOTHING_WORK:
        return

    guide = (vectors * groups) @ hermitian(vectors)
    lags = np.arange(n_bins)[:, np.newaxis]
    roughness = np.sin(np.pi * lags / n_bins) ** _SMOOTHNESS_ORDER
    effect = roughness * np.exp(2j * np.pi * (lags * bins % n_bins) / n_bins) / n_bins
    price = np.diag(gaps[bins]) / np.sqrt(n_bins)
    excess = np.pad(roughness * fft.ifft(guide, axis=0).reshape(n_bins, -1), ((0, len(bins)), (0, 0)))
    corrections = np.linalg.lstsq(np.vstack([effect, price]), -excess, rcond=1e-13)[0]

    for k, correction in zip(bins, corrections.reshape(-1, *guide.shape[1:]), strict=True):
        clusters = find_clusters(ascending[k], max(_TRUSTED_GAP, resolution))[np.argsort(order[k])]
        for columns in _mixed_clusters(clusters, groups):
            basis = vectors[k][:, columns]
            rotation = np.linalg.eigh(hermitian(basis) @ (guide[k] + correction) @ basis).eigenvectors
            vectors[k][:, columns] = basis @ rotation
