"""The plane wave that best explains some evidence, and how far that can be trusted.

Each frequency adds its beam's share of the whitened power (the adaptive coherence estimator), weighted by how
much of the event it holds. That sum is turned into a log-likelihood by dividing by its own scatter, which has
two parts: the background's noise, and whatever the event has that no plane wave explains. The second part
does not average away, so echoes and wrong positions widen the interval as noise does.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from faintwatch.geometry.evidence import Evidence
from faintwatch.geometry.steering import Waves
from faintwatch.polymat.matrix import Array

_MOST_TABLE_VALUES, _PEAKS = 1 << 20, 5
# Frames overlap by half, as do their bins, so a sum over them varies this much more than its count implies.
OVERLAP = 2.0
_LEAST_WEIGHT = 0.1
# A wave is in a null if whitening leaves it this share of what it leaves of most waves.
_NULL = 0.02
# A whitened wave has its own delays, and those of the interferers on the way into and out of the filter.
_SPILL = 3.0
# What no plane wave explains is alike over many frequencies, so it is at most this many independent errors.
_MOST_MISFITS = 3.0
# In log-likelihood: a second peak this near the best makes it ambiguous, and the best must stand this far
# above what chance gives.
_RIVAL, _STANDS_OUT = 2.0, 1.0
# A rival peak this near the best one only widens its interval.
_NEAR_DEG = 12.0
_NINETY, _WIDEST_DEG, _WIDEST_ELEVATION_DEG, _WIDEST_SPEED = 1.645, 35.0, 20.0, 0.5
_ZOOM = np.stack(np.meshgrid(*[np.linspace(-1, 1, 5)] * 2, indexing="ij"), -1).reshape(-1, 2)
_FINE = np.stack(np.meshgrid(*[np.linspace(-1, 1, 13)] * 2, indexing="ij"), -1).reshape(-1, 2)

NO_PLANE_WAVE, TOO_FAINT, TOO_SHORT = "no plane wave fits", "too faint to tell", "too few samples"


class Direction(NamedTuple):
    """The fields of an `Event`, with None for what the array cannot tell."""

    azimuth_deg: float | None = None
    azimuth_error_deg: float | None = None
    elevation_deg: float | None = None
    speed_m_s: float | None = None
    direction_note: str | None = None


class Fit(NamedTuple):
    angles: Array
    """(n_peaks, 2), the best first."""
    values: Array
    """(n_peaks,): the weighted sum at each."""
    weights: Array
    """(n_bins,)."""
    power: Array
    """(n_bins,): that of the best."""
    share: float
    """How much of the event's power it explains, from 0 to 1."""
    rise: float
    """Its power over the background's, less one."""


def degrees_apart(first: float, second: float) -> float:
    return abs((first - second + 180) % 360 - 180)


class Estimator:
    """For frames of `frame_s` seconds, whose bins lie at `frequencies_hz`."""

    def __init__(self, waves: Waves, frequencies_hz: Array, frame_s: float) -> None:
        self.waves, self.frequencies_hz, self._frame_s = waves, frequencies_hz, frame_s
        self._wave_hz = np.abs(frequencies_hz + waves.carrier_hz)
        self.typical_hz = float(np.sqrt(np.mean(self._wave_hz**2))) - waves.carrier_hz

    @cached_property
    def grid(self) -> tuple[Array, float, Array]:
        """The waves that a search starts from, their step, and their steering vectors."""
        most = _MOST_TABLE_VALUES // (len(self.frequencies_hz) * len(self.waves.channels))
        top_hz = float(self.frequencies_hz[np.argmax(self._wave_hz)])
        angles, step = self.waves.grid((self.typical_hz + top_hz) / 2, max(most, 200), self._frame_s / 2)
        return angles, step, self.vectors(angles)

    @cached_property
    def _grid_slowness(self) -> Array:
        """(3, n), as a share of the largest."""
        return np.ascontiguousarray(self.waves.slowness(self.grid[0]).T * self.waves.slowest_m_s)

    def vectors(self, angles: Array) -> Array:
        return self.waves.vectors(angles, self.frequencies_hz)

    @cached_property
    def _any_wave(self) -> Array:
        """(n_bins, M, M): the covariance of waves from all over the grid."""
        vectors = self.grid[2]
        return np.asarray(vectors.swapaxes(1, 2) @ vectors.conj() / vectors.shape[1])

    def _power(self, evidence: Evidence, vectors: Array) -> Array:
        """In an interferer's null a whitened wave changes so fast with its direction that one would fit
        anything. So a wave that is all but cancelled counts for less."""
        mean_gain = np.einsum("fmn,fnm->f", evidence.expected, self._any_wave).real
        return evidence.power(vectors, _NULL * mean_gain[:, np.newaxis])

    def _weights(self, evidence: Evidence) -> Array:
        """Wiener's gain for each bin, over its level."""
        excess = evidence.dimensions * (evidence.level - 1)
        # A faint event's spectrum shows only over many bins, and a loud one's in each.
        noise = OVERLAP * evidence.dimensions / evidence.frames
        smooth = ndimage.uniform_filter1d(excess, int(np.clip(2 * noise.mean(), 1, len(excess))) | 1)
        excess = np.where(excess > 5 * np.sqrt(noise), excess, np.minimum(smooth, 5 * np.sqrt(noise))).clip(0)
        gain = excess / (1 + excess)
        gain = np.maximum(gain, _LEAST_WEIGHT * gain.max() / math.sqrt(1 + evidence.frames / 8)) + 1e-6
        return np.asarray(gain / np.maximum(evidence.level, 1))

    def _inside(self, angles: Array) -> Array:
        angles[..., 1] = angles[..., 1].clip(*self.waves.tilts)
        return angles

    def _spans(self, angles: Array, step: float) -> Array:
        """(n, 2): changes of azimuth and of tilt that each move a wave by about `step`."""
        across, along = np.cos(angles[:, 1]).clip(step / math.pi), np.abs(np.sin(angles[:, 1]))
        return np.stack([step / across, step / np.maximum(along, math.sqrt(step / 2))], 1)

    def fit(self, evidence: Evidence, peaks: int = _PEAKS) -> Fit:
        angles, step, vectors = self.grid
        weights = self._weights(evidence)
        values, chosen = weights @ self._power(evidence, vectors), list[int]()
        slowness = self._grid_slowness
        while len(chosen) < peaks and values.max() > -np.inf:
            chosen.append(int(values.argmax()))
            values[np.linalg.norm(slowness - slowness[:, chosen[-1:]], axis=0) < 2 * step] = -np.inf
        best = angles[chosen]
        for _ in range(5):
            tried = self._inside(best[:, np.newaxis] + self._spans(best, step)[:, np.newaxis] * _ZOOM)
            values = (weights @ self._power(evidence, self.vectors(tried.reshape(-1, 2)))).reshape(
                len(best), -1
            )
            best, step = tried[np.arange(len(best)), values.argmax(axis=1)], step / 2.5
        order = np.argsort(-values.max(axis=1))
        power = self._power(evidence, self.vectors(best[order[:1]]))[:, 0]
        explained, excess = weights @ (power - 1), weights @ (evidence.dimensions * (evidence.level - 1))
        share = float(np.clip(explained / max(excess, explained, 1e-30), 0, 1))
        return Fit(
            best[order], values.max(axis=1)[order], weights, power, share, float(explained / weights.sum())
        )

    def _spill(self, evidence: Evidence, fit: Fit) -> float:
        """How much of a wave shows in each other direction, since a frame cuts it unlike on each sensor."""
        delay_s = float(np.std(self.waves.leads_s(fit.angles[:1])))
        return _SPILL * (math.pi * delay_s / self._frame_s) ** 2 / float(evidence.dimensions.mean() - 1)

    def without(self, evidence: Evidence, fit: Fit) -> Evidence:
        """With the best wave taken out, and with what it spills counted as background."""
        rest = evidence.without(self.vectors(fit.angles[:1])[:, 0])
        return rest.over_level(1 + 2 * self._spill(evidence, fit) * max(0.0, fit.rise))

    def _scatter(self, evidence: Evidence, fit: Fit) -> tuple[float, float, float]:
        """What one unit of log-likelihood is worth for noise and for one misfit, and the misfits' number."""
        dimensions, signal = evidence.dimensions, (fit.power - 1).clip(0)
        rest = ((dimensions * evidence.level - fit.power) / (dimensions - 1)).clip(0)
        # A bin's say in the direction grows with the square of its frequency.
        lever = fit.weights * self._wave_hz**2
        overlap = OVERLAP * (1 - 0.3 / evidence.frames)
        noise = (lever * fit.weights) @ (signal + 1) / (lever @ signal + 1e-300) * overlap / evidence.frames
        held = fit.weights * signal + 1e-300
        bins = held.sum() ** 2 / (held @ held)
        # This looks like a misfit, but averages away.
        spilled = self._spill(evidence, fit) * held.sum()
        chance = math.sqrt(fit.weights**2 @ (overlap / evidence.frames / (dimensions - 1)))
        unexplained = max(0.0, fit.weights @ (rest - 1) - chance)
        misfit = max(0.0, unexplained - spilled)
        noise += (unexplained - misfit) * overlap / evidence.frames / bins
        # In a band that is narrow against its carrier, every bin has the same misfit.
        widths = np.ptp(self._wave_hz) / self._wave_hz.max()
        return float(noise), misfit, max(1.0, min(bins / OVERLAP, 1 + 40 * float(widths)))

    def _posterior(self, evidence: Evidence, fit: Fit, unit: float) -> tuple[Array, Array]:
        """Waves that cover the best peak, (n, 2), and the probability of each."""
        middle, spans = fit.angles[0], self._spans(fit.angles[:1], self.grid[1])[0]
        for _ in range(6):
            spans = np.minimum(spans, [math.pi / 2, math.pi / 2])
            tried = middle + spans * _FINE
            inside = self._inside(tried.copy())
            values = fit.weights @ self._power(evidence, self.vectors(inside)) / unit
            values = np.where(np.abs(tried - inside)[:, 1] <= spans[1] / 12, values, -np.inf)
            reach = np.abs(_FINE[values > values.max() - 5]).max(axis=0)
            middle = inside[values.argmax()]
            if np.all(reach > 0.4) and np.all((reach < 1) | (spans >= math.pi / 2)):
                break
            spans = spans * np.where(reach < 1, reach + 0.2, 2)
        probability = np.exp(values - values.max())
        return inside, probability / probability.sum()

    def direction(self, evidence: Evidence, fit: Fit | None = None) -> Direction:
        fit = fit or self.fit(evidence)
        noise, misfit, misfits = self._scatter(evidence, fit)
        unit = noise + misfit / misfits
        # Against a wave from nowhere in particular, whose power would be the mean in all directions.
        above = (fit.values[0] - fit.weights @ evidence.level) / unit
        unknown = Direction(direction_note=NO_PLANE_WAVE if misfit / misfits > noise / 2 else TOO_FAINT)
        chance = math.log(len(self.grid[0]))
        if not above > chance / 2 + _STANDS_OUT:
            return unknown
        angles, probability = self._posterior(evidence, fit, unit)
        # Echoes bend the peak alike over many frequencies, so it is less sure than its width says.
        widen = math.sqrt((noise + misfit / min(misfits, _MOST_MISFITS)) / unit)
        azimuth, error = _mean_and_error(np.degrees(angles[:, 0]), probability, widen)
        elevation_deg, speed_m_s = self._tilt(angles[:, 1], probability, widen, float(fit.angles[0, 1]))
        # The more directions there are, the more lesser peaks share what the best one lacks.
        is_rival = fit.values[0] - fit.values[1:] < max(_RIVAL, chance / 2) * unit
        others = (np.degrees(fit.angles[1:, 0][is_rival]) % 360).tolist()
        rivals = [other for other in others if degrees_apart(other, azimuth) > max(2 * error, _NEAR_DEG)]
        near = [degrees_apart(other, azimuth) for other in others if other not in rivals]
        error = max([error, *(each for each in near if each > 2 * error)])
        if self.waves.is_line:
            return Direction(direction_note=self._line_note(fit.angles[0]))
        if error > _WIDEST_DEG:
            is_steep = math.cos(fit.angles[0, 1]) < 0.3 and above > chance + 2 * _RIVAL
            return (
                Direction(None, None, elevation_deg, None, "from too near the vertical")
                if is_steep
                else unknown
            )
        if rivals and above < chance + 2 * _RIVAL:
            return unknown
        if any(degrees_apart(other, rivals[0]) > _NEAR_DEG for other in rivals):
            return Direction(direction_note="ambiguous: several directions fit")
        if rivals:
            return Direction(direction_note=f"ambiguous: {azimuth % 360:.0f} or {rivals[0]:.0f} degrees")
        # The error is rounded up, and covers the azimuth's own rounding.
        return Direction(
            round(azimuth, 2) % 360, math.ceil(100 * error + 0.5) / 100, elevation_deg, speed_m_s
        )

    def _line_note(self, angles: Array) -> str:
        """A line tells only the angle from its own axis. For a level wave, that leaves two azimuths."""
        axis, slowness = self.waves.axis, self.waves.slowness(angles[np.newaxis])[0]
        if not self.waves.has_elevation or abs(axis[2]) > 0.1:
            return "ambiguous: the sensors stand in a line"
        off = math.degrees(math.acos(np.clip(slowness @ axis * self.waves.slowest_m_s, -1, 1)))
        first, second = sorted(
            round(math.degrees(math.atan2(*axis[:2])) + side * off) % 360 for side in (1, -1)
        )
        return f"ambiguous: {first} or {second} degrees, as the sensors stand in a line"

    def _tilt(
        self, tilts: Array, probability: Array, widen: float, best: float
    ) -> tuple[float | None, float | None]:
        """The elevation and the apparent speed, each if it is known well enough."""
        level, level_error = _mean_and_error(np.cos(tilts), probability, widen)
        speed = (
            float(f"{self.waves.slowest_m_s / level:.4g}") if level_error < _WIDEST_SPEED * level else None
        )
        if not self.waves.has_elevation:
            # At an end of the range that was given, the true speed may lie anywhere beyond it.
            return None, speed if self.waves.tilts[0] < best < self.waves.tilts[1] else None
        elevation, error = _mean_and_error(np.degrees(tilts), probability, widen)
        # Near its own plane, a level array sees only the square of the elevation.
        is_known = error < _WIDEST_ELEVATION_DEG and (self.waves.tilts[0] < 0 or elevation > 3 * error)
        return (round(elevation, 1), speed) if is_known else (None, None)


def _mean_and_error(values: Array, probability: Array, widen: float) -> tuple[float, float]:
    mean = float(probability @ values)
    return mean, _NINETY * widen * math.sqrt(probability @ (values - mean) ** 2)
