"""What a model's filter does at each frequency, for people to read."""

from typing import NamedTuple

import numpy as np

from faintwatch.design.background import Spectrum, balancing_gains, lag_window
from faintwatch.design.separate import own_lags
from faintwatch.polymat.matrix import Array, PolyMatrix
from faintwatch.polymat.subspace import Grid
from faintwatch.statistic.layout import Layout


class Spectra(NamedTuple):
    frequencies_hz: Array
    """(n_bins,), rising, within the band."""
    eigenvalues_db: Array
    """(n_bins, M), strongest first, against the strongest of all."""
    cancellation_db: Array
    """(n_bins,)."""


class Response(NamedTuple):
    """For each bin within the band."""

    frequencies_hz: Array
    eigenvalues: Array
    """(n_bins, M), weakest first."""
    output: Array
    """The background's power after the filter."""
    gain: Array
    """The power after the filter of a unit event from anywhere."""

    def spectra(self) -> Spectra:
        values = self.eigenvalues
        cancellation = values.mean(axis=1) * self.gain / self.output
        return Spectra(
            self.frequencies_hz, 10 * np.log10(values[:, ::-1] / values.max()), 10 * np.log10(cancellation)
        )

    @property
    def cancellation_db(self) -> float:
        return float(10 * np.log10(self.eigenvalues.mean(axis=1) @ self.gain / self.output.sum()))


def _rising_bins(grid: Grid, layout: Layout) -> Array:
    bins = np.flatnonzero(layout.in_band(grid.cycles))
    return bins[np.argsort(grid.cycles[bins])]


def filter_response(fir: PolyMatrix, spectrum: Spectrum, layout: Layout, level_ratio: float) -> Response:
    grid = spectrum.grid(fir.n_lags)
    bins = _rising_bins(grid, layout)
    values, vectors = (part[bins] for part in spectrum.eigen(grid))
    response = grid.to_bins(fir.coefficients[:, :, spectrum.active], 0)[bins] / spectrum.gains
    gains = np.sum(np.abs(response @ vectors) ** 2, axis=1) + np.finfo(float).tiny
    output = level_ratio * np.sum(gains * values, axis=1)
    return Response(grid.cycles[bins] * layout.rate_hz, values, output, gains.sum(axis=1))


def separate_response(covariance: PolyMatrix, taps: int, active: list[int], layout: Layout) -> Response:
    """For a filter that whitens each channel alone."""
    order, grid = covariance.last_lag, Grid(1 << (4 * taps).bit_length(), layout.is_complex)
    own, bins = own_lags(covariance, order, active), _rising_bins(grid, layout)
    windowed = own * balancing_gains(own, layout) ** 2 * lag_window(order)[:, np.newaxis]
    values = np.sort(np.abs(grid.to_bins(windowed, -order))[bins], axis=1)
    output = np.full(len(bins), float(len(active)))
    return Response(grid.cycles[bins] * layout.rate_hz, values, output, np.sum(1 / values, axis=1))
