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
_LOUD, _LONE = 4.0, 40.0
_SLIPS = (-2, -1, 1, 2)


class Finding(NamedTuple):
    cause: Literal["zero-filled", "clipping", "overload", "noisy"]
    """Only "overload", an event loud enough to clip, is still a detection."""
    channels: tuple[int, ...]


def _piles_up(values: Array) -> bool:
    """Whether one value comes far more often than those around it."""
    levels, counts = np.unique(values, return_counts=True)
    top = int(counts.argmax())
    if counts[top] >= 4 and np.count_nonzero(counts > 1) <= 2 < len(levels) / 8:
        # Finely quantised, since nothing but the two rails repeats.
        return True
    near = np.abs(levels - levels[top]) <= 0.03 * (levels[-1] - levels[0])
    near[max(0, top - 2) : top + 3] = True
    is_outer = min(counts[:top].sum(), counts[top + 1 :].sum()) < 0.2 * len(values)
    return bool(is_outer and counts[top] >= 4 + 2 * (counts[near].sum() - counts[top]))


def _clipped(x: Array) -> list[int]:
    """The channels that sit on a rail."""
    parts = np.sort(x.view(np.float32), axis=0)
    suspects = np.flatnonzero((parts[2:] == parts[:-2]).any(axis=0))
    return sorted(
        {int(part) * x.shape[1] // parts.shape[1] for part in suspects if _piles_up(parts[:, part])}
    )


def _rises(x: Array, before: Array, width: int) -> Array:
    """(M,): each channel's highest power over `width` samples of x, against its power `before`."""
    power, usual = (np.abs(np.diff(part, axis=0)).astype(float) ** 2 for part in (x, before))
    peaks = ndimage.uniform_filter1d(power, min(width, len(power)), axis=0, mode="constant").max(axis=0)
    return np.asarray(peaks / (usual.mean(axis=0) + np.finfo(float).tiny))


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
        start = max(limits[0] - lag, span[0] - max(shortest, min(lag, span[1] - span[0])))
        x = intake.samples[start : limits[1] + lead].take(self._active, axis=1)
        zeros = (-intake.offsets[self._active]).astype(x.dtype)
        if len(self._active) > 1 and not self._model.habits.has_zero_rows and (x == zeros).all(axis=1).any():
            return Finding("zero-filled", tuple(self._active))

        before = intake.samples[max(limits[0] - lag, start - 4 * shortest - 64) : start].take(
            self._active, axis=1
        )
        rises = _rises(x, before, max(16, shortest)) if min(len(before), len(x)) > 16 else np.ones(x.shape[1])
        if clipped := tuple(self._active[index] for index in _clipped(x)):
            is_event = np.count_nonzero(rises > _LOUD) > 1 or (not lone and rises.max() > _LOUD)
            return Finding("overload" if is_event else "clipping", clipped)
        if not lone or len(self._active) < 2:
            return None
        second, first = np.argsort(rises)[-2:]
        if rises[first] > _LONE * max(rises[second], 1):
            return Finding("noisy", (self._active[first],))
        # The close span has the least noise. The wide one has all of a long filter's ringing.
        for margin in dict.fromkeys((min(lead, (span[1] - span[0]) // 4), lead)):
            wide = max(limits[0], span[0] - margin), min(limits[1], span[1] + margin)
            if (channel := self._lone_sensor(intake, wide, group, level)) is not None:
                return Finding("noisy", (channel,))
        return None

    def _lone_sensor(self, intake: Intake, span: tuple[int, int], group: int, level: Array) -> int | None:
        """The channel on which some signal alone would give the excess output over `span`."""
        layout, blind, count = self._layout, self._canceller.blind, span[1] - span[0]
        if blind.shape[0] < 2:
            return None
        x = intake.samples[span[0] - self._meter.lag_samples : span[1] + self._meter.lead_samples]
        y = self._meter.convolver.process(x)[: blind.shape[0]].T.astype(np.result_type(x, np.float64))
        if not np.isfinite(y).all():
            return None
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
            return None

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
        if explained.max() / excess - 2.5 * error - bias - 0.02 < lined_up:
            return None
        return self._active[int(explained.argmax())]

    def has_slipped(self, intake: Intake, stop: int, channel: int, level: Array) -> bool:
        """Whether moving `channel` by a sample or two removes most of the excess just before `stop`."""
        reach = max(_SLIPS)
        start = stop - 2 * reach - 4 * self._layout.shortest_samples
        x = intake.samples[start - self._meter.lag_samples : stop + self._meter.lead_samples]

        def excess(slip: int) -> float:
            moved = x[reach:-reach].copy()
            moved[:, channel] = x[reach + slip : len(x) - reach + slip, channel]
            return float(np.mean(self._meter.process(moved).mean(axis=1, dtype=float) / level)) - 1

        return min(map(excess, _SLIPS)) < 0.25 * excess(0)
