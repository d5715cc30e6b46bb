"""What a span of whitened frames says about waves: two small matrices for each frequency.

A frame z has been turned into u = R^-1 z, where R is the background's covariance. The power that a plane wave
with the steering vector a would explain is then |a^H u|^2 / (a^H R^-1 a), the adaptive matched filter. It is
1 on the background, however loud the interferers in other directions are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from faintwatch.polymat.matrix import Array, hermitian
from faintwatch.statistic import kernels
from faintwatch.statistic.inverses import invert_positive

# Directions that whitening has all but removed hold rounding errors, and are not counted.
_LOADING = 1e-3
_OVERLAP_IN_TIME = 1.3


def quadratic(vectors: Array, matrices: Array) -> Array:
    """(..., n_bins, n): a^H H a, for `vectors`, (n_bins, n, M), and Hermitian H, (..., n_bins, M, M)."""
    forms, scale = _scaled_quadratic(vectors, matrices)
    return np.asarray(forms * scale)


def _scaled_quadratic(vectors: Array, matrices: Array) -> tuple[Array, Array]:
    """The same as two factors, the first of which is in the precision of `vectors`."""
    scale = np.abs(matrices).max(axis=(-2, -1), keepdims=True) + 1e-300
    scaled, (bins, count, channels) = np.ascontiguousarray(matrices / scale, vectors.dtype), vectors.shape
    if kernels.compiled and vectors.dtype == np.complex64 and count:
        forms = np.empty((*matrices.shape[:-2], count), np.float32)
        rows = np.ascontiguousarray(vectors).reshape(bins, -1)
        kernels.compiled.quadratic_forms(
            rows, scaled.reshape(-1, channels**2), channels, forms.reshape(-1, count)
        )
    else:
        forms = np.vecdot(vectors, vectors @ scaled.swapaxes(-2, -1)).real
    return forms, scale[..., 0]


def loaded_inverse(matrices: Array) -> Array:
    size = np.trace(matrices, axis1=1, axis2=2).real[:, np.newaxis, np.newaxis] / matrices.shape[1]
    return invert_positive(matrices + (_LOADING * size + 1e-300) * np.eye(matrices.shape[1]))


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

    def power(self, vectors: Array, least_gain: Array | float = 0.0) -> Array:
        """(n_bins, n): that of each steering vector, (n_bins, n, M), against the background's.

        No a^H R^-1 a is taken as less than `least_gain`, (n_bins, 1).
        """
        (seen, gain), scale = _scaled_quadratic(vectors, np.stack([self.seen, self.expected]))
        floor = _LOADING * np.trace(self.expected, axis1=1, axis2=2).real[:, np.newaxis] / 10 + 1e-300
        floor = np.maximum(floor, least_gain)
        np.maximum(seen, 0, out=seen)
        seen /= np.maximum(gain, (floor / scale[1]).astype(gain.dtype), out=gain)
        return np.asarray(seen * (scale[0] / scale[1]))

    @property
    def incoherent_level(self) -> Array:
        """(n_bins,): `level` without the strongest source, whether or not that is a plane wave."""
        # That source also takes up one frame's worth of the noise.
        if (kept := 1 - _OVERLAP_IN_TIME / self.frames) <= 0.5:
            return self.level
        root = np.linalg.cholesky((self._inverse + hermitian(self._inverse)) / 2)
        powers = np.linalg.eigvalsh(hermitian(root) @ self.seen @ root)
        return np.asarray(powers[:, :-1].sum(axis=1) / (self.dimensions - 1) / kept)

    def over_level(self, level: Array | float) -> "Evidence":
        """Against a background that is `level` times as strong, in all bins or in each."""
        return Evidence(self.seen, self.expected * np.reshape(level, (-1, 1, 1)), self.frames)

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
