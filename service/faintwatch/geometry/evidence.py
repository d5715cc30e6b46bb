"""What a span of whitened frames says about waves: two small matrices for each frequency.

A frame z has been turned into u = R^-1 z, where R is the background's covariance. The power that a plane wave
with the steering vector a would explain is then |a^H u|^2 / (a^H R^-1 a), the adaptive matched filter. It is
1 on the background, however loud the interferers in other directions are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from faintwatch.polymat.matrix import Array, hermitian

# Directions that whitening has all but removed hold rounding errors, and are not counted.
_LOADING = 1e-3


def quadratic(vectors: Array, matrices: Array) -> Array:
    """(n_bins, n): a^H M a, for `vectors`, (n_bins, n, M), and one Hermitian matrix in each bin."""
    scale = np.abs(matrices).max(axis=(1, 2), keepdims=True) + 1e-300
    # In real numbers, for which NumPy's products of such short rows are twice as fast.
    parts = np.ascontiguousarray(vectors).view(vectors.real.dtype)
    rows = np.ascontiguousarray((matrices / scale).swapaxes(1, 2), vectors.dtype)
    products = parts @ np.stack([rows, 1j * rows], axis=2).view(parts.dtype).reshape(
        len(rows), -1, parts.shape[2]
    )
    products *= parts
    sums = products.reshape(-1, parts.shape[2]) @ np.ones(parts.shape[2], parts.dtype)
    return np.asarray(sums.reshape(parts.shape[:2]) * scale[:, 0])


def loaded_inverse(matrices: Array) -> Array:
    size = np.trace(matrices, axis1=1, axis2=2).real[:, np.newaxis, np.newaxis] / matrices.shape[1]
    return np.asarray(np.linalg.inv(matrices + (_LOADING * size + 1e-300) * np.eye(matrices.shape[1])))


@dataclass(frozen=True, eq=False)
class Evidence:
    seen: Array
    """(n_bins, M, M): the sum of u u^H over the frames."""
    expected: Array
    """What the background alone would give for that sum."""
    frames: int

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(self.seen + other.seen, self.expected + other.expected, self.frames + other.frames)

    @cached_property
    def _inverse(self) -> Array:
        return loaded_inverse(self.expected)

    @cached_property
    def dimensions(self) -> Array:
        """(n_bins,): how many directions count."""
        return np.asarray(np.einsum("fmn,fnm->f", self._inverse, self.expected).real.clip(1.01))

    @cached_property
    def level(self) -> Array:
        """(n_bins,): the mean power in those directions, against the background's."""
        return np.asarray(np.einsum("fmn,fnm->f", self._inverse, self.seen).real / self.dimensions + 1e-30)

    def power(self, vectors: Array) -> Array:
        """(n_bins, n): that of each steering vector, (n_bins, n, M), against the background's."""
        gain = quadratic(vectors, self.expected)
        floor = _LOADING * np.trace(self.expected, axis1=1, axis2=2).real[:, np.newaxis] / 10 + 1e-300
        return np.asarray(quadratic(vectors, self.seen).clip(0) / np.maximum(gain, floor))

    def over_level(self, level: float) -> "Evidence":
        """Against a background that is `level` times as strong."""
        return Evidence(self.seen, self.expected * level, self.frames)

    def against(self, before: "Evidence") -> "Evidence":
        """Whitened once more, by what was going on `before`, so that only what is new shows."""
        # Few frames give a poor covariance, so the background's counts for as many as there are channels.
        prior = self.seen.shape[1]
        own = self.expected / self.frames
        covariance = (before.seen + prior * own * max(1, float(before.level.min()) / prior)) / (
            before.frames + prior
        )
        turn = own @ loaded_inverse(covariance)
        return Evidence(turn @ self.seen @ hermitian(turn), turn @ self.expected, self.frames)

    def without(self, vectors: Array) -> "Evidence":
        """With whatever `vectors`, (n_bins, M), could explain taken out: a wave, or one sensor's samples."""
        column = vectors[:, :, np.newaxis]
        response = self.expected @ column
        keep = np.eye(vectors.shape[1]) - response @ hermitian(column) / (
            hermitian(column) @ response + 1e-300
        )
        return Evidence(keep @ self.seen @ hermitian(keep), keep @ self.expected, self.frames)

    def without_sensor(self, index: int) -> "Evidence":
        return self.without(np.broadcast_to(np.eye(self.seen.shape[1])[index], self.seen.shape[:2]))

    def with_negated(self, index: int) -> "Evidence":
        signs = 1 - 2 * np.eye(self.seen.shape[1])[index]
        return Evidence(
            self.seen * np.outer(signs, signs), self.expected * np.outer(signs, signs), self.frames
        )
