"""Parahermitian matrices with known eigenvalues, and slow, obvious checks of a decomposition."""

import numpy as np

from faintwatch.polymat import PolyMatrix
from faintwatch.simulation.mixing import random_paraunitary

# On no DFT grid but for 0 and pi, so that errors between a decomposition's bins show.
OMEGA = np.append(np.random.default_rng(0).uniform(-np.pi, np.pi, 200), [0, np.pi])


def with_eigenvalues(filters, is_complex, floor=0.01, order=4, seed=0):
    """R(z) whose eigenvalues are the filters' power spectra plus `floor`, and those at OMEGA."""
    length = max(map(len, filters))
    taps = np.array([np.pad(f, (0, length - len(f))) for f in filters]).T
    mixer = random_paraunitary(np.random.default_rng(seed), len(filters), order, is_complex)
    h = mixer @ PolyMatrix(taps[:, None] * np.eye(len(filters)))
    spectra = abs(np.exp(-1j * np.outer(OMEGA, np.arange(length))) @ taps) ** 2 + floor
    return h @ h.parahermitian() + PolyMatrix.identity(len(filters)) * floor, spectra


def spectra_of(eigenvalues):
    return np.diagonal(eigenvalues.evaluate(OMEGA), axis1=1, axis2=2)


def largest_errors(r, q, eigenvalues):
    """The largest entry of Q Lambda Q^H - R, and of Q^H Q - I, at OMEGA."""
    vectors = q.evaluate(OMEGA)
    back = vectors.conj().swapaxes(1, 2)
    return (
        abs(vectors @ eigenvalues.evaluate(OMEGA) @ back - r.evaluate(OMEGA)).max(),
        abs(back @ vectors - np.eye(q.shape[1])).max(),
    )


def centres(q):
    energies = np.sum(abs(q.coefficients) ** 2, axis=1)
    return q.lags @ energies / energies.sum(axis=0)
