"""Telling a broken sensor from an event, once the statistic has risen.

In doubt the answer is "event": a fault must explain the rise better than a real source could by chance.
"""

import math
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage

from faintwatch.design.canceller import Canceller
from faintwatch.detection.intake import Intake
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array, hermitian
from faintwatch.polymat.subspace import Grid
from faintwatch.statistic.energy import EnergyMeter

# One sensor must explain this share of the excess, and beat all but one of these many chance sources.
_LEAST_EXPLAINED = 0.75
_CHANCE_SOURCES = 48
_CHANCE_BINS = 64
# Power ratios: a channel that an event has made loud, and one far louder than any other.
_LOUD, _LONE = 6.0, 30.0
_SLIPS = (1, -1, 2, -2)
# A slip is taken for the cause of an excess of 3 dB or more if undoing it leaves no more than this share.
_SLIP_REMAINDER = 0.25


class Finding(NamedTuple):
    cause: Literal["zero-filled", "clipping", "overload", "noisy", "slipped"]
    """Only "overload", an event loud enough to clip, is still a detection."""
    channels: tuple[int, ...]


def _rises(x: Array, earlier: Array, width: int) -> Array:
    """(M,): each channel's highest power over `width` samples of x, against that of its quieter moments."""
    power = np.abs(np.diff(np.concatenate([earlier, x]), axis=0)).astype(float) ** 2
    smooth = ndimage.uniform_filter1d(power, min(width, len(power)), axis=0)
    usual = np.sort(smooth[:: max(1, width // 2)], axis=0)
    return np.asarray(smooth[len(earlier) :].max(axis=0) / (usual[len(usual) // 4] + np.finfo(float).tiny))


class Diagnosis:
    """For one running filter."""

    def __init__(self, model: Model, canceller: Canceller, meter: EnergyMeter, active: list[int]) -> None:
        self._model, self._layout = model, model.layout
        self._canceller, self._meter, self._active = canceller, meter, active

    def examine(
        self,
        intake: Intake,
        span: tuple[int, int],
        limits: tuple[int, int],
        group: int,
        level: Array,
        lone: bool,
    ) -> Finding | None:
        """The fault behind a rise over `span`. Output is valid within `limits`. `lone` allows "noisy"."""
        lead, lag, shortest = self._meter.lead_samples, self._meter.lag_samples, self._layout.shortest_samples
        # A rise that was there when scoring began may be the ringing of anything within the filter's reach.
        reach = (
            lag + shortest if span[0] < limits[0] + shortest else max(shortest, min(lag, span[1] - span[0]))
        )
        start = max(limits[0] - lag, span[0] - reach)
        x = intake.samples[start : limits[1] + lead]
        earlier = intake.samples[max(limits[0] - lag, start - 8 * shortest - 64) : start]
        zeros = (-intake.offsets).astype(x.dtype)
        may_be_filled = len(self._active) > 1 and not self._model.habits.has_zero_rows
        if may_be_filled and (x == zeros)[:, self._active].all(axis=1).any():
            return Finding("zero-filled", tuple(self._active))

        rises = _rises(x, earlier, max(16, shortest))[self._active]
        if clipped := tuple(c for c in intake.rails.clipped(x, earlier) if c in self._active):
            is_event = np.count_nonzero(rises > _LOUD) > 1 or (not lone and rises.max() > _LOUD)
            return Finding("overload" if is_event else "clipping", clipped)
        if not lone or len(self._active) < 2:
            return None
        second, first = np.argsort(rises)[-2:]
        if rises[first] > _LONE * rises[second]:
            return Finding("noisy", (self._active[first],))

        # The close span has the least noise. The wide one has all of a long filter's ringing.
        suspect = None
        for margin in dict.fromkeys((min(lead, (span[1] - span[0]) // 4), lead)):
            wide = max(limits[0], span[0] - margin), min(limits[1], span[1] + margin)
            channel, is_sure = self._lone_sensor(intake, wide, group, level)
            suspect = channel if suspect is None or is_sure else suspect
            if is_sure:
                break
        if suspect is not None and self._has_slipped(intake, (span[0], limits[1]), suspect, level):
            return Finding("slipped", (suspect,))
        return Finding("noisy", (suspect,)) if suspect is not None and is_sure else None

    def _lone_sensor(
        self, intake: Intake, span: tuple[int, int], group: int, level: Array
    ) -> tuple[int | None, bool]:
        """The channel whose signal alone could give the excess over `span`, and whether no source could."""
        layout, blind, count = self._layout, self._canceller.blind, span[1] - span[0]
        x = intake.samples[span[0] - self._meter.lag_samples : span[1] + self._meter.lead_samples]
        y = self._meter.convolver.process(x)[: blind.shape[0]].T.astype(np.result_type(x, np.float64))
        if not np.isfinite(y).all():
            return None, False
        grid = Grid(1 << (count + blind.n_lags).bit_length(), layout.is_complex)
        bands = slice(*layout.groups[group if group < len(layout.groups) else 0])
        weights = layout.band_responses(grid.cycles)[bands].sum(axis=0) / len(grid.cycles)
        output = grid.to_bins(y, 0)[:, :, np.newaxis]
        columns = grid.to_bins(blind.coefficients[:, :, self._active], 0)
        columns /= np.abs(columns).max(axis=(0, 1))
        units = columns / (np.linalg.norm(columns, axis=1, keepdims=True) + 1e-20)

        power = weights * np.sum(np.abs(output) ** 2, axis=(1, 2))
        noise = level[bands] * count
        excess = power.sum() - noise.sum()
        explained = weights @ np.abs(hermitian(units) @ output)[:, :, 0] ** 2
        explained -= noise @ self._canceller.sensor_share[bands][:, self._active]
        if excess <= 0 or explained.max() < _LEAST_EXPLAINED * excess:
            return None, False

        # With few outputs, or in a narrow band, a real source often lines up with some sensor.
        bins = np.searchsorted(np.cumsum(power), power.sum() * (np.arange(_CHANCE_BINS) + 0.5) / _CHANCE_BINS)
        draws = np.random.default_rng(0).standard_normal((2, len(self._active), _CHANCE_SOURCES))
        chance = columns[bins] @ (draws[0] + 1j * draws[1] * layout.is_complex)
        chance /= np.linalg.norm(chance, axis=1, keepdims=True) + 1e-20
        lined_up = np.sort(np.mean(np.abs(hermitian(units[bins]) @ chance) ** 2, axis=0).max(axis=0))[-2]
        error = 0.5 * math.sqrt(noise**2 @ self._canceller.variance[bands] / count) / excess
        # The model's shares are those of its own samples, and are the further off the more it overfits.
        misfit = 0.05 + 0.5 * np.abs(np.log(self._model.calibration.level_ratio[bands]))
        bias = (noise * misfit) @ self._canceller.sensor_share[bands].max(axis=1) / excess
        is_sure = explained.max() / excess - 2.5 * error - bias - 0.02 > lined_up
        return self._active[int(explained.argmax())], bool(is_sure)

    def _has_slipped(self, intake: Intake, span: tuple[int, int], channel: int, level: Array) -> bool:
        """Whether moving `channel` a sample or two, from `span` on or throughout, removes the excess."""
        lag, cell, reach = self._meter.lag_samples, self._layout.cell_samples, max(_SLIPS)
        start, stop = span[0] + reach, span[1] - reach
        start += (stop - start) % cell
        if start >= stop:
            return False
        x = intake.samples[start - lag - reach : stop + self._meter.lead_samples + reach]

        def excess(slip: int, first: int) -> float:
            moved = x[reach:-reach].copy()
            moved[first:, channel] = x[first + reach + slip : len(x) - reach + slip, channel]
            return float(np.mean(self._meter.process(moved).mean(axis=1, dtype=float) / level)) - 1

        enough = _SLIP_REMAINDER * excess(0, 0)
        onset = max(0, lag - (start - span[0]))
        return enough > _SLIP_REMAINDER and any(
            excess(slip, first) < enough for slip in _SLIPS for first in (0, onset)
        )
