"""Multichannel linear prediction from a space-time covariance.

The prediction-error filter of order p is the least-squares canceller of that length, and its inverse is
the spectrum of greatest entropy that agrees with the first p lags. Unlike a windowed spectrum it does not
smear strong directions into weak ones, which is worth several decibels in a reverberant room.

The recursion is Schur's form of Whittle's, split in halves so that an order of thousands takes a few
polynomial products by FFT, not p^2 block operations.
"""

import numpy as np
from scipy import linalg

from faintwatch.polymat.matrix import Array, PolyMatrix, hermitian

_DIRECT_ORDER = 32


def _product(left: Array, right: Array) -> Array:
    return (PolyMatrix(left) @ PolyMatrix(right)).coefficients


def _divide(numerator: Array, denominator: Array) -> Array:
    """numerator @ inv(denominator). On small matrices, `np.linalg.solve` spends its time on checks."""
    solve = (
        linalg.lapack.zgesv if "c" in (numerator.dtype.kind, denominator.dtype.kind) else linalg.lapack.dgesv
    )
    *_, solution, failure = solve(denominator.T, numerator.T)
    if failure:
        raise np.linalg.LinAlgError("Singular matrix")
    return np.asarray(solution.T)


def _raise(residuals: Array, power: Array) -> tuple[Array, Array]:
    """Raise the forward and backward predictors by n orders.

    `residuals`, (n + 1, 2M, M), stacks the two errors' correlations with the input, from the lag of the
    present order on. `power` is the forward error's covariance. Returns the (n + 1, 2M, 2M) polynomial
    that turns the old pair of error filters into the new, and the new `power`.
    """
    steps, channels = len(residuals) - 1, residuals.shape[2]
    if steps > _DIRECT_ORDER:
        half = steps // 2
        first, power = _raise(residuals[: half + 1], power)
        second, power = _raise(_product(first, residuals)[half : steps + 1], power)
        return _product(second, first), power

    # One table holds the residuals and the polynomial, since each step does the same to both.
    table = np.zeros((2 * channels, steps + 1, 3 * channels), residuals.dtype)
    table[:, :, :channels] = residuals.swapaxes(0, 1)
    table[:, 0, channels:] = np.eye(2 * channels)
    forward, backward = np.split(table.reshape(2 * channels, -1), 2)
    width = 3 * channels
    for step in range(1, steps + 1):
        backward[:, width:] = backward[:, :-width]
        backward[:, :width] = 0
        here = slice(step * width, step * width + channels)
        partial = forward[:, here].copy()
        to_forward = _divide(partial, backward[:, here])
        to_backward = _divide(hermitian(partial), power)
        change = to_forward @ backward
        backward -= to_backward @ forward
        forward -= change
        power = power - to_forward @ hermitian(partial)
    return table[:, :, channels:].swapaxes(0, 1), power


def whitening_filter(causal: Array) -> Array:
    """The causal filter, (p + 1, M, M), whose output is white with unit power.

    `causal`, (p + 1, M, M), holds R[0] to R[p] of a positive definite covariance.
    """
    channels = causal.shape[1]
    transfer, power = _raise(np.concatenate([causal, causal], axis=1), causal[0])
    error_filter = transfer[:, :channels, :channels] + transfer[:, :channels, channels:]
    values, vectors = np.linalg.eigh((power + hermitian(power)) / 2)
    return np.asarray((vectors / np.sqrt(np.abs(values))) @ hermitian(vectors) @ error_filter)
