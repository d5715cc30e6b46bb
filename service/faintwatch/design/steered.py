"""The filter for steered tests and directions: u = R^-1 x, and then short frames of u.

The order matters. A short frame of the input leaks each interferer into every direction, which no weights can
undo. After a long filter has cancelled them, frames may be as short as an event. The filter has zero phase
for every wave, so a^H u is as compact in time as the event itself.
"""

import numpy as np
from scipy import fft

from faintwatch.design.background import Spectrum
from faintwatch.design.fir import fit_fir
from faintwatch.design.recipe import Recipe
from faintwatch.design.short_time import frame_cycles
from faintwatch.geometry.steering import Waves
from faintwatch.polymat.matrix import Array, hermitian
from faintwatch.statistic.convolver import Convolver
from faintwatch.statistic.layout import Layout
from faintwatch.statistic.timing import hop_samples

_MOST_BINS, _LONGEST_HOP_WINDOWS = 128, 8
# Half a frame spans this many of a wave's typical delays.
_DELAYS_PER_HOP = 3.0
# The taps that cancel a plane wave lie within this many of its typical delays.
_REACH_DELAYS = 8.0


def steered_hop(layout: Layout, waves: Waves) -> int:
    """Half the shortest window, which then takes whole frames, but long enough for a wave to cross the array
    within a frame."""
    bins_per_hop = layout.band_share * (2 if layout.is_complex else 1)
    most = min(_LONGEST_HOP_WINDOWS * layout.shortest_samples, round(_MOST_BINS / bins_per_hop))
    return max(
        hop_samples(layout, 0.5), min(round(_DELAYS_PER_HOP * waves.typical_delay_s * layout.rate_hz), most)
    )


class InverseFilter:
    """Its frames are placed as `ShortTime`'s are, and have the same bins."""

    def __init__(self, spectrum: Spectrum, recipe: Recipe, layout: Layout, hop: int) -> None:
        self._hop, self._channels = hop, spectrum.active
        taps, lead = recipe.taps, recipe.lead_samples
        grid = spectrum.grid(max(taps, 2 * hop))
        values, vectors = spectrum.eigen(grid)
        # Each frequency is scaled so that u has a flat spectrum.
        gains = 1 / values / np.sqrt(np.sum(1 / values, axis=1, keepdims=True))
        target = (vectors * gains[:, np.newaxis]) @ hermitian(vectors)
        target *= layout.in_band(grid.cycles)[:, np.newaxis, np.newaxis]
        coefficients = fit_fir(target, values, vectors, grid, -lead, taps)
        self._coefficients, self._lead, self._cycles = coefficients, lead, frame_cycles(layout, hop)
        self._convolver = Convolver(coefficients * spectrum.gains)
        self.lead_samples, self.lag_samples = lead + hop - hop // 2, taps - 1 - lead + hop // 2

        times = np.arange(2 * hop)[:, np.newaxis] + 0.5
        kernel = np.sin(np.pi * times / (2 * hop)) * np.exp(-2j * np.pi * times * self._cycles)
        self._kernel = np.ascontiguousarray(kernel, np.complex64)
        response, reach = grid.to_bins(coefficients, -lead), 2 * hop - 1
        lags = grid.to_lags(response @ spectrum.bins(grid) @ hermitian(response), -reach, 2 * reach + 1)
        kernel_lags = fft.ifft(np.abs(fft.fft(kernel, 4 * hop, axis=0)) ** 2, axis=0)[
            np.arange(-reach, reach + 1)
        ]
        covariance = np.tensordot(kernel_lags.T, lags, 1)
        self.covariance = (covariance + hermitian(covariance)) / 2
        """(n_bins, M, M): that of a frame, on the trained background."""

    def response(self, delay_samples: float) -> Array:
        """(n_bins, M, M): what a frame holds of a wave with that typical delay.

        A bin is wide, so its mean has shallower nulls than the filter. But a wave's phases turn across the
        bin as the nulls do, so the lags that a delay can reach count in full.
        """
        lags = np.arange(len(self._coefficients)) - self._lead
        beyond = (np.abs(lags) - _REACH_DELAYS * delay_samples).clip(0) / (2 * self._hop)
        lags, coefficients, beyond = (each[beyond < 1] for each in (lags, self._coefficients, beyond))
        overlap = (1 - beyond) * np.cos(np.pi * beyond) + np.sin(np.pi * beyond) / np.pi
        return np.tensordot(overlap * np.exp(-2j * np.pi * np.outer(self._cycles, lags)), coefficients, 1)

    def frames(self, x: Array) -> Array:
        """(n_bins, M, n_frames), of input that begins `lag_samples` before a frame's hop."""
        rows = self._convolver.process(x[:, self._channels])
        windows = np.lib.stride_tricks.sliding_window_view(rows, 2 * self._hop, axis=1)[:, :: self._hop]
        kernel = self._kernel if rows.dtype.kind == "c" else self._kernel.view(np.float32)
        return np.asarray((np.ascontiguousarray(windows) @ kernel).view(np.complex64).transpose(2, 0, 1))
