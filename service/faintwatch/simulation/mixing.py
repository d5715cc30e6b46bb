"""Random convolutive mixing systems. Each is causal and has exactly the order asked for."""

import numpy as np
from numpy.random import Generator

from faintwatch.polymat.matrix import Array, PolyMatrix, hermitian


def gaussian(rng: Generator, shape: tuple[int, ...], is_complex: bool) -> Array:
    """White Gaussian values of unit power. Drawing in several pieces gives the same values as in one."""
    if not is_complex:
        return rng.standard_normal(shape)
    return rng.normal(scale=0.5**0.5, size=(*shape, 2)).view(np.complex128)[..., 0]


def random_paraunitary(rng: Generator, size: int, order: int, is_complex: bool) -> PolyMatrix:
    """A lossless square system: a rotation, then `order` stages that each delay a random half of space."""
    system = PolyMatrix(np.linalg.qr(gaussian(rng, (1, size, size), is_complex)).Q)
    for _ in range(order):
        basis = np.linalg.qr(gaussian(rng, (size, max(1, size // 2)), is_complex)).Q
        delayed = basis @ hermitian(basis)
        system = PolyMatrix([np.eye(size) - delayed, delayed]) @ system
    return system


def paraunitary_mixing(
    rng: Generator, channels: int, sources: int, order: int, is_complex: bool
) -> PolyMatrix:
    """Spectrally shaped sources of equal power, through a lossless mixer. Each takes half of the order.

    The sources' spectra are the nonzero eigenvalues of H(z) H^P(z). Each column has unit energy.
    """
    shaping = gaussian(rng, (order // 2 + 1, 1, sources), is_complex)
    shaping /= np.linalg.norm(shaping, axis=0)
    mixer = random_paraunitary(rng, channels, order - order // 2, is_complex)
    return mixer[:, :sources] @ PolyMatrix(shaping * np.eye(sources))


def dense_mixing(rng: Generator, channels: int, sources: int, order: int, is_complex: bool) -> PolyMatrix:
    """An independent random filter from every source to every sensor. Each column has unit energy."""
    taps = gaussian(rng, (order + 1, channels, sources), is_complex)
    return PolyMatrix(taps / np.linalg.norm(taps, axis=(0, 1)))
