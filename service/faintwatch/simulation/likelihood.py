"""The paper's tests on a stack y of T snapshots, and the measures that compare them.

Under H0, y has covariance R0; under H1, R0 + R1. The log likelihood ratio is, up to constants, y^H A y
with A = R0^-1 - (R0 + R1)^-1, and large values mean H1. No inverse is ever formed: a test keeps A as a
weighted sum of outer products.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from faintwatch.polymat.matrix import Array, hermitian


@dataclass(frozen=True)
class QuadraticTest:
    """The statistic y^H A y, with A = `axes` diag(`weights`) `axes`^H."""

    axes: Array
    weights: Array

    def statistic(self, stacks: Array) -> Array:
        """One value for each row of `stacks`, (n_trials, K)."""
        return np.asarray(np.abs(stacks @ self.axes.conj()) ** 2 @ self.weights)

    def moments(self, covariance: Array, is_complex: bool) -> tuple[float, float]:
        """The exact mean and standard deviation for zero-mean Gaussian y with covariance R.

        The mean is tr(A R). The variance is tr(A R A R) for circular complex y, and twice that for real y.
        """
        product = self.weights[:, np.newaxis] * (hermitian(self.axes) @ covariance @ self.axes)
        variance = np.sum(product * product.T).real * (1 if is_complex else 2)
        return float(np.trace(product).real), float(np.sqrt(variance))


def likelihood_ratio_test(quiet: Array, active: Array) -> QuadraticTest:
    """The LRT between the covariances `quiet` (R0) and `active` (R0 + R1); on estimates, the GLRT."""
    try:
        gains, axes = linalg.eigh(active, quiet)
    except linalg.LinAlgError:
        # An estimate can be indefinite, and then has no Cholesky factor. The formula is applied as it
        # stands, with no repair, because how it then fails is part of what the paper studies.
        values, vectors = np.linalg.eigh(np.stack([quiet, active]))
        return QuadraticTest(np.hstack(list(vectors)), np.concatenate([1 / values[0], -1 / values[1]]))
    return QuadraticTest(axes, 1 - 1 / gains)


def woodbury_test(quiet: Array, transient: Array) -> QuadraticTest:
    """The same test from R0 and the factor H_t of R1 = H_t H_t^H, which has T + J columns.

    A = R0^-1 H_t (I + H_t^H R0^-1 H_t)^-1 H_t^H R0^-1.
    """
    matched = linalg.cho_solve(linalg.cho_factor(quiet), transient)
    core = linalg.cholesky(np.eye(transient.shape[1]) + hermitian(transient) @ matched, lower=True)
    axes = hermitian(linalg.solve_triangular(core, hermitian(matched), lower=True))
    return QuadraticTest(axes, np.ones(transient.shape[1]))


def power_test(size: int) -> QuadraticTest:
    """The plain energy of y, which needs no knowledge of the transient."""
    return QuadraticTest(np.eye(size), np.ones(size))


def separability(quiet: tuple[float, float], active: tuple[float, float]) -> float:
    """delta, from two (mean, deviation) pairs: the distance of the means over the mean deviation."""
    return abs(active[0] - quiet[0]) / ((quiet[1] + active[1]) / 2)


def detection_probability(quiet: Array, active: Array, false_alarm_probability: Array) -> Array:
    """The ROC curve of statistics under H0 and H1: the best detection within each false-alarm budget."""
    allowed = np.floor(false_alarm_probability * len(quiet) + 1e-9).astype(int)
    thresholds = np.append(np.sort(quiet)[::-1], -np.inf)[allowed]
    return np.asarray(1 - np.searchsorted(np.sort(active), thresholds, side="right") / len(active))


def area_under_roc(quiet: Array, active: Array) -> float:
    """The probability that a statistic under H1 exceeds one under H0."""
    return float(np.mean(np.searchsorted(np.sort(quiet), active)) / len(quiet))


def condition_number(eigenvalues: Array) -> float:
    """That of a Hermitian matrix with these eigenvalues, which for an estimate may be negative."""
    return float(np.abs(eigenvalues).max() / np.abs(eigenvalues).min())
