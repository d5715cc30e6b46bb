"""Whether one sensor, or two or three, could have caused a rise of the fixed filter's output.

In doubt the answer is no: the sensors must explain the rise better than a real source could by chance.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from faintwatch.design.background import fade
from faintwatch.detection.filtering import FixedFilter
from faintwatch.polymat.matrix import Array, hermitian
from faintwatch.polymat.subspace import Grid
from faintwatch.statistic.layout import Layout

# The sensors must explain this share of the excess, and beat all but one of these many chance sources.
_LEAST_EXPLAINED, _MOST_SENSORS = 0.75, 3
_CHANCE_SOURCES = 48
_CHANCE_BINS = 32
# The cancellation from which an array counts as small, and how much louder a channel in wind then is.
_DEEP_DB, _LOUDER = 15.0, 2.0
_SLIPS = (1, -1, 2, -2)
# A slip is taken for the cause of an excess of 3 dB or more if undoing it leaves no more than this share.
_SLIP_REMAINDER = 0.25


class Suspects(NamedTuple):
    channels: tuple[int, ...]
    is_sure: bool
    """No real source would line up with them so well by chance."""


@lru_cache(16)
def _band_responses(layout: Layout, grid: Grid) -> Array:
    return layout.band_responses(grid.cycles)


def _pursue(columns: Array, signals: Array, weights: Array, count: int) -> Iterator[tuple[Array, Array]]:
    """Orthogonal matching pursuit: for each signal, the next sensor that explains most of it, and how much.

    `columns` is (n_bins, K, M), `signals` is (n, n_bins, K), and `weights` is (n_bins,).
    """
    remaining, which = columns[np.newaxis], np.arange(len(signals))
    for step in range(1, count + 1):
        sizes = np.linalg.norm(remaining, axis=2, keepdims=True)
        units = np.broadcast_to(
            remaining / np.where(sizes > 1e-5, sizes, np.inf), (len(signals), *columns.shape)
        )
        explained = weights @ np.abs(signals[:, :, np.newaxis].conj() @ units)[:, :, 0] ** 2
        best = explained.argmax(axis=1)
        yield best, explained[which, best]
        if step == count:
            return
        chosen = units[which, :, :, best][:, :, :, np.newaxis]
        remaining = remaining - chosen @ (hermitian(chosen) @ remaining)


class LoneSensorTest:
    """Spans are in samples, and a `level` is each column's background in the filter's own units."""

    def __init__(self, running: FixedFilter) -> None:
        self._model, self._layout, self._active = running.model, running.model.layout, running.active
        self._canceller, self._samples = running.design.canceller, running.screening.samples
        self._meter, self._gains = running.meter.twin(), running.design.short_time.gains

    def suspects(self, span: tuple[int, int], group: int, level: Array) -> list[Suspects]:
        """Ever larger sets of channels whose own signals could give the excess over `span`."""
        layout, blind, count = self._layout, self._canceller.blind, span[1] - span[0]
        x = self._samples[span[0] - self._meter.lag_samples : span[1] + self._meter.lead_samples]
        y = self._meter.convolver.process(x)[: blind.shape[0]].T.astype(np.result_type(x, np.float64))
        if not np.isfinite(y).all():
            return []
        grid = Grid(1 << (count + blind.n_lags).bit_length(), layout.is_complex)
        bands = slice(*layout.groups[group])
        weights = _band_responses(layout, grid)[bands].sum(axis=0) / len(grid.cycles)
        output = grid.to_bins(y, 0)[:, :, np.newaxis]
        columns = grid.to_bins(blind.coefficients[:, :, self._active], 0)
        columns = columns / (np.linalg.norm(columns, axis=1).max(axis=0) + 1e-30)
        columns /= np.linalg.norm(columns, axis=(1, 2), keepdims=True) + 1e-30

        power = weights * np.sum(np.abs(output) ** 2, axis=(1, 2))
        noise = level[bands] * count
        excess = power.sum() - noise.sum()
        if excess <= 0:
            return []
        shares = self._canceller.sensor_share[bands][:, self._active]
        error = 0.5 * math.sqrt(noise**2 @ self._canceller.variance[bands] / count) / excess
        # The model's shares are those of its own samples, and are the further off the more it overfits.
        misfit = 0.05 + 0.5 * np.abs(np.log(self._model.calibration.level_ratio[bands]))
        doubt = 2.5 * error + (noise * misfit) @ shares.max(axis=1) / excess + 0.02

        most = max(1, min(_MOST_SENSORS, blind.shape[0] // 2, len(self._active) // 2))
        chosen, explained, found = [], 0.0, []
        for best, gained in _pursue(columns, output[np.newaxis, :, :, 0], weights, most):
            chosen.append(int(best[0]))
            explained += float(gained[0] - noise @ shares[:, chosen[-1]]) / excess
            if explained >= _LEAST_EXPLAINED:
                is_sure = explained - doubt > max(0.5, 1 - 0.5 / len(chosen))
                is_sure = is_sure and explained - doubt > self._by_chance(columns, power, len(chosen))
                is_sure = is_sure or self._is_wind(x, power, grid, chosen)
                found.append(Suspects(tuple(sorted(self._active[each] for each in chosen)), bool(is_sure)))
        return found

    def _is_wind(self, x: Array, power: Array, grid: Grid, chosen: list[int]) -> bool:
        """Whether the `chosen` channels are louder than the rest at frequencies where no wave could be.

        Where the background cancels deeply the array is small against a wavelength, so any wave is as loud on
        each sensor. That is only relied on at a site whose training met bursts. `power` is the output's
        spectrum.
        """
        model = self._model
        if not model.calibration.spread.heavy_tail:
            return False
        spectra, weights = model.spectra(), power**2 / (power @ power)
        if (
            weights @ np.interp(grid.cycles * model.rate_hz, spectra.frequencies_hz, spectra.cancellation_db)
            < _DEEP_DB
        ):
            return False
        span = x[self._meter.lag_samples : len(x) - self._meter.lead_samples, self._active]
        bins = grid.to_bins(
            (span - x[:, self._active].mean(axis=0))
            * fade(np.ones(len(span), bool), len(span) // 8)[:, np.newaxis],
            0,
        )
        own = weights @ np.abs(bins) ** 2 * self._gains**2
        return bool(own[chosen].min() > _LOUDER * np.median(np.delete(own, chosen)))

    def _by_chance(self, columns: Array, power: Array, sensors: int) -> float:
        """What that many sensors explain of nearly the luckiest real source with the spectrum `power`.

        With few outputs, or in a narrow band, a real source often lines up with some sensor.
        """
        bins = np.searchsorted(np.cumsum(power), power.sum() * (np.arange(_CHANCE_BINS) + 0.5) / _CHANCE_BINS)
        draws = np.random.default_rng(0).standard_normal((2, len(self._active), _CHANCE_SOURCES))
        chance = (columns[bins] @ (draws[0] + 1j * draws[1] * self._layout.is_complex)).transpose(2, 0, 1)
        chance /= np.linalg.norm(chance, axis=2, keepdims=True) + 1e-20
        steps = _pursue(columns[bins], chance, np.full(len(bins), 1 / len(bins)), sensors)
        return float(np.sort(np.sum([gained for _, gained in steps], axis=0))[-2])

    def has_slipped(self, span: tuple[int, int], channel: int, level: Array) -> bool:
        """Whether moving `channel` a sample or two, from `span` on or throughout, removes the excess."""
        lag, cell, reach = self._meter.lag_samples, self._layout.cell_samples, max(_SLIPS)
        start, stop = span[0] + reach, span[1] - reach
        start += (stop - start) % cell
        if start >= stop:
            return False
        x = self._samples[start - lag - reach : stop + self._meter.lead_samples + reach]

        def excess(slip: int, first: int) -> float:
            moved = x[reach:-reach].copy()
            moved[first:, channel] = x[first + reach + slip : len(x) - reach + slip, channel]
            return float(np.mean(self._meter.process(moved).mean(axis=1, dtype=float) / level)) - 1

        enough = _SLIP_REMAINDER * excess(0, 0)
        onset = max(0, lag - (start - span[0]))
        return enough > _SLIP_REMAINDER and any(
            excess(slip, first) < enough for slip in _SLIPS for first in (0, onset)
        )
