"""The background's space-time covariance, and the spectra that follow from it.

Every covariance here is positive definite at all frequencies. The unbiased estimate is not, and with
interference 40 dB above the noise its errors would swamp the weak directions that the detector lives in.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import ndimage

from faintwatch.design.prediction import whitening_filter
from faintwatch.polymat.columns import noise_columns
from faintwatch.polymat.covariance import space_time_covariance
from faintwatch.polymat.matrix import Array, PolyMatrix, hermitian
from faintwatch.polymat.subspace import Grid
from faintwatch.statistic.layout import Layout

Estimator = Literal["predicted", "windowed"]

# White noise added to each channel, as a share of its power: about the depth that float32 can cancel.
_FLOOR = 1e-11
_BALANCE_SLACK = 2.0


def runs(flags: Array) -> list[tuple[int, int]]:
    """The half-open spans over which `flags` is true."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def typical_run(flags: Array) -> int:
    """Half of the true `flags` lie in spans of at least this length."""
    lengths = np.sort([stop - start for start, stop in runs(flags)] or [0])
    return int(lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)])


def widen(flags: Array, margin: int) -> Array:
    """True within `margin` places of wherever `flags` is."""
    return np.asarray(ndimage.maximum_filter1d(flags, 2 * margin + 1, mode="constant"))


def fade(usable: Array, ramp_samples: int) -> Array:
    """Weights that are zero outside the usable spans, and rise smoothly from each of their edges."""
    weights = usable.astype(np.float32)
    for start, stop in runs(usable):
        length = min(ramp_samples, (stop - start) // 2)
        ramp = np.sin(np.pi / 2 * (np.arange(length) + 0.5) / max(length, 1)) ** 2
        weights[start : start + length] = ramp
        weights[stop - length : stop] = ramp[::-1]
    return weights


def fade_samples(usable: Array, max_lag: int) -> int:
    """The length of the ramps that the covariance puts on each usable span."""
    return max(2 * max_lag, len(usable) // 100 // max(1, len(runs(usable)) // 2))


def estimate_covariance(x: Array, usable: Array, max_lag: int) -> PolyMatrix:
    """R[tau] of the usable rows of x, (n_samples, M), without its mean. Other rows must still be finite."""
    # A sharp edge is an impulse from every direction, which would fill in the weak ones.
    weights = fade(usable, fade_samples(usable, max_lag))
    faded = x - (weights.astype(np.float64) @ x / weights.sum(dtype=np.float64)).astype(x.dtype)
    faded *= weights[:, np.newaxis]
    r = space_time_covariance(faded, max_lag)
    to_sums = (len(x) - np.abs(r.lags)) / np.sum(weights**2, dtype=np.float64)
    return PolyMatrix(r.coefficients * to_sums[:, np.newaxis, np.newaxis], r.first_lag)


def lag_window(order: int) -> Array:
    """Bohman's window on the lags -order to order. Its transform is positive and falls off fast."""
    share = np.abs(np.arange(-order, order + 1)) / (order + 1)
    return np.asarray((1 - share) * np.cos(np.pi * share) + np.sin(np.pi * share) / np.pi)


def balancing_gains(own_lags: Array, layout: Layout) -> Array:
    """A gain for each channel that brings its typical in-band level near the median channel's.

    Without it, a sensor in other units would count as the quietest direction, or the loudest. Small
    differences are left alone, as they are more likely the scene's than the sensor's.
    `own_lags`, (2 order + 1, M), holds each channel's autocorrelation.
    """
    order = len(own_lags) // 2
    grid = Grid(max(4 * order, 2 * math.ceil(8 * layout.rate_hz / np.ptp(layout.band_hz))), layout.is_complex)
    own = own_lags * lag_window(order)[:, np.newaxis]
    typical = np.sqrt(np.median(np.abs(grid.to_bins(own, -order))[layout.in_band(grid.cycles)], axis=0))
    middle = np.median(typical)
    return np.asarray(np.clip(typical / middle, 1 / _BALANCE_SLACK, _BALANCE_SLACK) / typical)


class Spectrum:
    """R(z) on the unit circle, for the `active` channels, each times its gain, from lags up to `order`.

    The "predicted" estimate resolves more, and the "windowed" one varies less when data is scarce.
    """

    def __init__(
        self,
        covariance: PolyMatrix,
        estimator: Estimator,
        order: int,
        layout: Layout,
        active: Sequence[int] | None = None,
    ) -> None:
        self.estimator = estimator
        self.order = order
        self.is_complex = covariance.is_complex
        self.channels = covariance.shape[0]
        self.active = list(range(self.channels) if active is None else active)
        lags = covariance.truncate(-order, order)[self.active, self.active].coefficients
        self.gains = balancing_gains(np.diagonal(lags, axis1=1, axis2=2), layout)
        self._lags = lags * np.outer(self.gains, self.gains)
        self._lags[order] += _FLOOR * np.diag(np.diagonal(self._lags[order]))
        self._eigen: tuple[Grid, Array, Array] | None = None
        self._columns: dict[tuple[int, str], PolyMatrix] = {}

    def outputs(self, sources: int) -> int:
        return max(1, len(self.active) - sources)

    def balanced(self, path: PolyMatrix) -> PolyMatrix:
        """A response at the sensors, M x 1, as this spectrum sees it."""
        return PolyMatrix(path.coefficients[:, self.active] * self.gains[:, np.newaxis], path.first_lag)

    def for_input(self, values: Array) -> Array:
        """Spread a last axis of active channels over all the input's channels, with zeros for the rest."""
        spread = np.zeros((*values.shape[:-1], self.channels), values.dtype)
        spread[..., self.active] = values
        return spread

    @cached_property
    def whitener(self) -> Array:
        """The causal whitening filter, (order + 1, M, M)."""
        return whitening_filter(self._lags[self.order :])

    def grid(self, taps: int) -> Grid:
        """Bins fine enough for this spectrum and for a filter of `taps` coefficients."""
        longest = max(taps, 2 * self.order if self.estimator == "predicted" else self.order + 1)
        # Short filters get spare bins, which cost little and keep narrow peaks from falling between them.
        spare = min(4 * longest, 2**16 // self.channels**2)
        return Grid(1 << (max(2 * longest, spare) - 1).bit_length(), self.is_complex)

    def eigen(self, grid: Grid) -> tuple[Array, Array]:
        """Each bin's eigenvalues, (n_bins, M), weakest first, and eigenvectors, (n_bins, M, M)."""
        if self._eigen is None or self._eigen[0] != grid:
            if self.estimator == "windowed":
                windowed = self._lags * lag_window(self.order)[:, np.newaxis, np.newaxis]
                self._eigen = grid, *positive_eigen(grid.to_bins(windowed, -self.order))
            else:
                whitener = grid.to_bins(self.whitener, 0)
                inverses, vectors = positive_eigen(hermitian(whitener) @ whitener)
                self._eigen = grid, 1 / inverses[:, ::-1], np.ascontiguousarray(vectors[:, :, ::-1])
        return self._eigen[1:]

    def bins(self, grid: Grid, exponent: float = 1.0) -> Array:
        """R raised to `exponent` in each bin, (n_bins, M, M)."""
        values, vectors = self.eigen(grid)
        return np.asarray((vectors * values[:, np.newaxis] ** exponent) @ hermitian(vectors))

    def decomposed_columns(self, sources: int, method: Literal["analytic", "smd"]) -> PolyMatrix:
        """Q_perp(z) from a full polynomial eigenvalue decomposition."""
        if (sources, method) not in self._columns:
            grid = self.grid(1)
            reach = grid.size // 2 - 1
            r = PolyMatrix(grid.to_lags(self.bins(grid), -reach, 2 * reach + 1), -reach).trim(1e-4)
            self._columns[sources, method] = noise_columns(
                r, len(self.active) - self.outputs(sources), method
            )
        return self._columns[sources, method]


def positive_eigen(matrices: Array) -> tuple[Array, Array]:
    """`eigh` for a stack that is positive definite but for rounding."""
    values, vectors = np.linalg.eigh(matrices)
    return np.maximum(values, 1e-15 * values[:, -1:] + np.finfo(float).tiny), vectors
