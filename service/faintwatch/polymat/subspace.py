"""A short FIR basis for the noise-only subspace of a space-time covariance.

Each frequency bin fixes the subspace but leaves its basis free. Single eigenvectors need not be smooth
over frequency, and in a noise floor they are not. So the freedom is spent on making neighbouring bins
as alike as possible, which is the same as making the impulse response as compact as possible.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg

from faintwatch.errors import InputError
from faintwatch.polymat.matrix import Array, PolyMatrix, hermitian, whole_number

_ALTERNATIONS = 8
# Moves the logarithm's branch cut off -1, where a half-sample delay puts a whole cluster of eigenvalues.
_BRANCH_SHIFT = 0.1
# The squares of smaller entries might underflow.
_LEAST_SIZE = 1e-15


@dataclass(frozen=True)
class Grid:
    """An even number of DFT bins. Real data keeps only those from zero to half the rate."""

    size: int
    is_complex: bool

    @property
    def cycles(self) -> Array:
        """Each bin's frequency, in cycles per sample."""
        return np.asarray((fft.fftfreq if self.is_complex else fft.rfftfreq)(self.size))

    def to_bins(self, coefficients: Array, first_lag: int) -> Array:
        """The response of at most `size` coefficients, along the first axis, that start at `first_lag`."""
        wrapped = np.zeros((self.size, *coefficients.shape[1:]), coefficients.dtype)
        wrapped[np.arange(first_lag, first_lag + len(coefficients)) % self.size] = coefficients
        return np.asarray((fft.fft if self.is_complex else fft.rfft)(wrapped, axis=0, overwrite_x=True))

    def to_lags(self, bins: Array, first_lag: int, n_lags: int) -> Array:
        """The `n_lags` coefficients from `first_lag` on."""
        wrapped = (fft.ifft if self.is_complex else fft.irfft)(bins, self.size, axis=0)
        return np.asarray(wrapped[np.arange(first_lag, first_lag + n_lags) % self.size])


def nearest_unitary(matrices: Array) -> Array:
    """The unitary polar factor of each matrix in a stack: the solution of the Procrustes problem."""
    # The smallest sizes have closed forms, which are many times as fast as a stack of decompositions.
    if matrices.shape[-2:] in ((1, 1), (2, 2)) and np.all(np.abs(matrices).max(axis=(-2, -1)) > _LEAST_SIZE):
        scaled = matrices
        if matrices.shape[-1] == 2:
            determinant = (
                matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]
            )
            phase = np.where(determinant == 0, 1, np.sign(determinant))[..., np.newaxis, np.newaxis]
            scaled = matrices + phase * matrices[..., ::-1, ::-1].conj() * np.array(
                [[1, -1], [-1, 1]], np.int8
            )
        return np.asarray(scaled / np.linalg.norm(scaled[..., :1], axis=-2, keepdims=True))
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return np.asarray(left @ right)


def _accumulate(turns: Array) -> None:
    """In place, make each matrix its product with all before it, the latest on the left.

    Runs of the square root of their number go side by side, which takes far fewer calls than one at a time.
    """
    run = math.isqrt(len(turns))
    for place in range(1, run):
        turns[place::run] = turns[place::run] @ turns[place - 1 : -1 : run]
    for start in range(run, len(turns), run):
        turns[start : start + run] = turns[start : start + run] @ turns[start - 1]


def _powers(unitary: Array, exponents: Array) -> Array:
    triangle, vectors = linalg.schur(unitary, output="complex")
    angles = np.angle(np.diagonal(triangle) * np.exp(-1j * _BRANCH_SHIFT)) + _BRANCH_SHIFT
    return np.asarray((vectors * np.exp(1j * np.outer(exponents, angles))[:, np.newaxis]) @ vectors.conj().T)


def align(frames: Array, grid: Grid) -> Array:
    """Turn each bin's columns, (n_bins, M, K), among themselves so that they vary least over frequency."""
    turns = np.empty((len(frames), frames.shape[2], frames.shape[2]), np.complex128)
    turns[1:] = nearest_unitary(hermitian(frames[1:]) @ frames[:-1])
    turns[0] = np.eye(frames.shape[2])
    if not grid.is_complex:
        turns[0] = _powers(nearest_unitary(frames[0].T @ frames[0]), np.array([-0.5]))[0]
    _accumulate(turns)
    aligned = frames @ turns

    # What is left at the far end is spread over all bins: a complex response must meet its own start,
    # and a real one its mirror image.
    far_end = hermitian(aligned[0]) if grid.is_complex else aligned[-1].T
    mismatch = nearest_unitary(far_end @ aligned[-1])
    return np.asarray(aligned @ _powers(mismatch, -np.arange(len(frames)) / grid.size))


def compact_basis(basis: Array, grid: Grid, taps: int, alternations: int = _ALTERNATIONS) -> PolyMatrix:
    """`taps` coefficients, centred on lag 0, whose columns nearly span each bin of the aligned `basis`."""
    first_lag = -((taps - 1) // 2)
    coefficients = grid.to_lags(basis, first_lag, taps)
    for _ in range(alternations):
        turned = basis @ nearest_unitary(hermitian(basis) @ grid.to_bins(coefficients, first_lag))
        coefficients = grid.to_lags(turned, first_lag, taps)
    return PolyMatrix(coefficients, first_lag)


def noise_subspace(r: PolyMatrix, sources: int, taps: int) -> PolyMatrix:
    """Q_perp(z), M x (M - sources): the directions in which the parahermitian R(z) is weakest.

    It has `taps` coefficients centred on lag 0, and is real for a real R. It is paraunitary, and
    Q_perp^P(z) cancels the sources, to within what cutting it to that length loses.
    """
    if not isinstance(r, PolyMatrix) or r.shape[0] != r.shape[1]:
        raise InputError(f"r is {r!r}, expected a square PolyMatrix")
    channels = r.shape[0]
    if whole_number("sources", sources, 0) >= channels:
        raise InputError(f"sources is {sources}, expected fewer than the {channels} channels")
    if not np.isfinite(r.coefficients).all():
        raise InputError("r has coefficients that are not finite")
    size = 2 * fft.next_fast_len(max(2 * whole_number("taps", taps, 1), r.n_lags, 64), real=True)
    grid = Grid(size, r.is_complex)
    _, vectors = np.linalg.eigh(grid.to_bins(r.coefficients, r.first_lag).astype(np.complex128))
    return compact_basis(align(vectors[:, :, : channels - sources], grid), grid, taps)
