"""Short-time spectra of the raw channels, and what the trained background looks like in them.

The fixed filter is long and exact, but cannot change quickly. Frames shorter than a window are cruder, but
their covariance is one small matrix in each bin, which can be renewed many times a second.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import fft, linalg

from faintwatch.design.background import Spectrum, balancing_gains
from faintwatch.design.separate import own_lags
from faintwatch.polymat.matrix import Array, PolyMatrix, hermitian
from faintwatch.statistic.layout import Layout
from faintwatch.statistic.timing import hop_samples

_LONGEST_PREWHITENER = 64
# Factor analysis counts a direction as shared by the sensors if it is this many times their own noise.
_SHARED = 1.5
_FACTOR_ROUNDS = 20


def frame_cycles(layout: Layout, hop: int) -> Array:
    """The frequencies, in cycles per sample, of the bins in the band of a frame two hops long."""
    cycles = (np.arange(-hop if layout.is_complex else 0, hop) + 0.5) / (2 * hop)
    inside = layout.in_band(cycles)
    return np.asarray(cycles[inside] if inside.any() else [np.mean(layout.band_hz) / layout.rate_hz])


class ShortTime:
    """Frame j is centred on the samples from j * hop to (j + 1) * hop. `spectrum` is called only if
    needed."""

    def __init__(
        self,
        covariance: PolyMatrix,
        layout: Layout,
        active: Sequence[int],
        spectrum: Callable[[], Spectrum],
        hop: int | None = None,
    ) -> None:
        self._covariance, self._spectrum, self.active = covariance, spectrum, list(active)
        self.hop = hop = hop or hop_samples(layout)
        order = min(hop, covariance.last_lag, _LONGEST_PREWHITENER)
        own = own_lags(covariance, order, active)
        self.gains = balancing_gains(own, layout)

        self.cycles = frame_cycles(layout, hop)
        bands = layout.band_responses(self.cycles) + 1e-9
        self.bands = bands / bands.sum(axis=1, keepdims=True)
        """(n_bands, n_bins): each row sums to 1."""

        # One filter flattens the channels' mean spectrum first, or a short frame would leak its peaks
        # everywhere.
        mean = own[order:] @ self.gains**2
        mean[0] *= 1 + 1e-9
        prewhitener = np.append(1, -linalg.solve_toeplitz(mean[:-1], mean[1:]))
        times = np.arange(2 * hop) + 0.5
        taper = np.sin(np.pi * times / (2 * hop))[:, np.newaxis]
        waves = taper * np.exp(-2j * np.pi * np.outer(times, self.cycles))
        waves -= taper * waves.sum(axis=0) / taper.sum()
        self._kernel = np.stack([np.convolve(wave, prewhitener[::-1]) for wave in waves.T], axis=1)
        power = np.einsum("tb,t->b", self._kernel_lags(order), own @ self.gains**2).real / len(self.active)
        self._kernel /= np.sqrt(np.abs(power))
        self._single = np.ascontiguousarray(self._kernel, np.complex64)
        self.lag_samples, self.lead_samples = hop // 2 + order, hop - hop // 2
        """How far a frame reaches before and after its own hop."""

    def _kernel_lags(self, reach: int) -> Array:
        """(2 reach + 1, n_bins): what each lag of the covariance adds to a bin's."""
        size = fft.next_fast_len(2 * len(self._kernel))
        lags = fft.ifft(np.abs(fft.fft(self._kernel, size, axis=0)) ** 2, axis=0)
        return np.asarray(lags[np.arange(-reach, reach + 1)])

    @property
    def white_power(self) -> Array:
        """(n_bins,): the power in each bin of white noise of unit power."""
        return np.asarray(np.sum(np.abs(self._kernel) ** 2, axis=0))

    def frames(self, x: Array) -> Array:
        """(n_bins, len(active), n_frames), of input that begins `lag_samples` before a frame's hop."""
        rows = (x[:, self.active] * self.gains.astype(np.float32)).T
        windows = np.lib.stride_tricks.sliding_window_view(rows, len(self._single), axis=1)[:, :: self.hop]
        kernel = self._single if rows.dtype.kind == "c" else self._single.view(np.float32)
        return np.asarray(
            (np.ascontiguousarray(windows) @ kernel).view(np.complex64).transpose(2, 0, 1), complex
        )

    @cached_property
    def covariance(self) -> Array:
        """(n_bins, M, M), for the active channels."""
        reach = len(self._kernel) - 1
        if reach <= self._covariance.last_lag:
            lags = self._covariance.truncate(-reach, reach)[self.active, self.active].coefficients
        else:
            spectrum = self._spectrum()
            grid = spectrum.grid(reach + 1)
            lags = grid.to_lags(spectrum.bins(grid), -reach, 2 * reach + 1)
            lags = lags / np.outer(spectrum.gains, spectrum.gains)
        bins = self._to_bins(lags)
        return np.asarray(bins + 1e-7 * bins * np.eye(len(self.active)))

    def source_covariance(self, path: PolyMatrix) -> Array:
        """Likewise for white noise through `path`, which has a row for each of the input's channels."""
        reach, own = len(self._kernel) - 1, PolyMatrix(path.coefficients[:, self.active], path.first_lag)
        return self._to_bins((own @ own.parahermitian()).truncate(-reach, reach).coefficients)

    def _to_bins(self, lags: Array) -> Array:
        bins = np.tensordot(self._kernel_lags(len(lags) // 2).T, lags * np.outer(self.gains, self.gains), 1)
        return np.asarray((bins + hermitian(bins)) / 2)

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """The covariance split into what the sensors share, (n_bins, M, M), and each one's own, (n_bins,
        M)."""
        whole = self.covariance
        own = 1 / np.diagonal(np.linalg.inv(whole), 0, 1, 2).real
        for _ in range(_FACTOR_ROUNDS):
            scale = np.sqrt(own[:, :, np.newaxis] * own[:, np.newaxis])
            values, vectors = np.linalg.eigh(whole / scale)
            shared = (vectors * np.where(values > _SHARED, values - 1, 0)[:, np.newaxis]) @ hermitian(vectors)
            shared *= scale
            own = np.maximum(np.diagonal(whole - shared, 0, 1, 2).real, 1e-3 * own)
        return shared, own
