"""Sequential matrix diagonalisation (SMD): a polynomial EVD built up in the lag domain.

Each step finds the column and lag with the most off-diagonal energy, delays that channel so that the
energy lands on lag 0, and diagonalises lag 0. Every step is paraunitary, so the energy on the diagonal
of lag 0 can only grow. Trimming keeps the orders from growing with it.
"""

import math
import warnings

import numpy as np

from faintwatch.polymat.decomposition import (
    ConvergenceWarning,
    check_tolerance,
    decomposition_error,
    diagonal_matrix,
    normalised,
)
from faintwatch.polymat.matrix import Array, PolyMatrix, hermitian, whole_number

# The part of the tolerance that is left for trimming.
_TRIM_SHARE = 0.2


def smd(
    r: PolyMatrix, *, tolerance: float = 1e-2, max_iterations: int = 5000
) -> tuple[PolyMatrix, PolyMatrix]:
    """Approximate R(z) by Q(z) Lambda(z) Q^P(z), with eigenvalues that tend to be ordered at every frequency.

    Returns `(q, eigenvalues)`, both M x M and real if r is: Q is paraunitary with its columns centred on
    lag 0, and Lambda is diagonal, in order of falling mean power.

    It iterates until both |Q Lambda Q^P - R| / |R| and |Q^P Q - I| / |I| are within `tolerance`, and
    trims both factors in proportion to it. If `max_iterations` are not enough, the result so far is
    returned with a `ConvergenceWarning`.
    """
    unit, scale = normalised(r)
    check_tolerance(tolerance)
    whole_number("max_iterations", max_iterations, 1)
    if scale == 0:
        return PolyMatrix.identity(r.shape[0]), unit

    state = Diagonalisation(unit, trim=_TRIM_SHARE * tolerance / math.sqrt(max_iterations))
    goal = tolerance * (1 - _TRIM_SHARE / 2)
    while True:
        while state.remainder > goal and state.iterations < max_iterations:
            state.step()
        q, eigenvalues = state.factors(_TRIM_SHARE * tolerance / 2)
        error = decomposition_error(unit, q, eigenvalues)
        if error <= tolerance or state.iterations == max_iterations or state.remainder == 0:
            break
        goal = 0.9 * state.remainder
    if error > tolerance:
        warnings.warn(
            f"smd did not converge in {state.iterations} iterations: its error is {error:.2g}, and the "
            f"tolerance {tolerance:.2g}. Raise tolerance or max_iterations, or use analytic_evd.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return q, eigenvalues * scale


class Diagonalisation:
    """S(z) = Q^P(z) R(z) Q(z) on its way to diagonal. Each step may drop `trim` of the norm of either."""

    def __init__(self, r: PolyMatrix, trim: float) -> None:
        self.iterations = 0
        self._size = r.shape[0]
        self._energy = r.norm() ** 2
        self._trim = trim
        # S is parahermitian, so only its lags from 0 up are kept. Q's delay is arbitrary, and is not kept.
        self._s = r.truncate(0, r.last_lag).coefficients
        self._q = np.eye(self._size)[np.newaxis]
        self._rotate()

    @property
    def remainder(self) -> float:
        """The norm of what is off S's diagonal, against that of R."""
        return math.sqrt(2 * self._off_diagonal.sum() / self._energy)

    @property
    def n_lags(self) -> int:
        """The lags of S and Q together, which set the cost of a step."""
        return 2 * len(self._s) + len(self._q)

    def step(self) -> None:
        # A row at lag tau is the column at lag -tau.
        energies = np.stack([self._off_diagonal.sum(axis=1), self._off_diagonal.sum(axis=2)])
        is_row, distance, channel = map(int, np.unravel_index(np.argmax(energies), energies.shape))
        self._shift(channel, distance, bool(is_row))
        self._rotate()
        self.iterations += 1

    def factors(self, trim: float) -> tuple[PolyMatrix, PolyMatrix]:
        """Q and the diagonal of S. Each column of Q is moved to lag 0, which leaves the diagonal as it is."""
        n_lags = len(self._q)
        energies = np.sum(np.abs(self._q) ** 2, axis=1)
        centres = np.rint(np.arange(n_lags) @ energies / energies.sum(axis=0)).astype(int)
        centred = np.zeros((2 * n_lags, self._size, self._size), self._q.dtype)
        for column, centre in enumerate(centres):
            centred[n_lags - centre : 2 * n_lags - centre, :, column] = self._q[:, :, column]
        causal = np.diagonal(self._s, axis1=1, axis2=2)
        eigenvalues = diagonal_matrix(np.concatenate([causal[:0:-1].conj(), causal]), 1 - len(causal))
        return PolyMatrix(centred, -n_lags).trim(trim), eigenvalues.trim(trim)

    def _shift(self, channel: int, distance: int, is_row: bool) -> None:
        """Bring the channel's column, or its row, from lag `distance` to lag 0."""
        s, n_lags = self._s, len(self._s)
        shifted = np.zeros((n_lags + distance, self._size, self._size), s.dtype)
        shifted[:n_lags] = s
        old, new = (s.swapaxes(1, 2), shifted.swapaxes(1, 2)) if is_row else (s, shifted)
        new[:, :, channel] = 0
        new[: n_lags - distance, :, channel] = old[distance:, :, channel]
        new[:distance, channel] = old[distance:0:-1, :, channel].conj()
        new[distance:, channel] = old[:, channel]
        new[:, channel, channel] = 0
        new[:n_lags, channel, channel] = old[:, channel, channel]

        q = np.zeros((len(self._q) + distance, self._size, self._size), self._q.dtype)
        early, late = slice(len(self._q)), slice(distance, None)
        others, moved = (early, late) if is_row else (late, early)
        q[others] = self._q
        q[:, :, channel] = 0
        q[moved, :, channel] = self._q[:, :, channel]
        self._s, self._q = shifted, q

    def _rotate(self) -> None:
        rotation = np.linalg.eigh(self._s[0]).eigenvectors[:, ::-1].copy()
        s = hermitian(rotation) @ (self._s.reshape(-1, self._size) @ rotation).reshape(self._s.shape)
        q = (self._q.reshape(-1, self._size) @ rotation).reshape(self._q.shape)

        powers = np.abs(s) ** 2
        tail = _negligible(powers.sum(axis=(1, 2))[:0:-1], self._trim**2 * self._energy / 2)
        self._s = s[: len(s) - tail]
        self._off_diagonal = powers[: len(s) - tail] * (1 - np.eye(self._size))
        self._off_diagonal[0] = 0

        energies, allowed = np.sum(np.abs(q) ** 2, axis=(1, 2)), self._trim**2 * self._size / 2
        self._q = q[_negligible(energies, allowed) : len(q) - _negligible(energies[::-1], allowed)]


def _negligible(energies: Array, allowed: float) -> int:
    """How many of the first `energies` sum to at most `allowed`."""
    return int(np.searchsorted(np.cumsum(energies), allowed, side="right"))
