"""Plane waves across an array: which are possible, and the phases with which they reach the sensors.

A wave is its *slowness* vector, which points to where it came from and is one over its speed long. It is also
two angles, so that a search can move along the possible ones: the azimuth, and a *tilt*. Where the speed of
the wave is known, the tilt is its elevation. Where a range of apparent speeds is given, heights are not used,
and the cosine of the tilt is the lowest speed over the apparent one.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from faintwatch.geometry.array import Geometry
from faintwatch.polymat.matrix import Array

# Between neighbours of a grid, the sensors' phases differ by this many radians, root mean square.
_STEP_RADIANS = 0.9
_MOST_RINGS, _LEAST_RINGS = 96, 6
# An array is flat, or a line, if it is this much thinner than it is long.
_THIN = 0.02


class Waves:
    """The plane waves that the `channels` of a geometry may meet."""

    def __init__(self, geometry: Geometry, channels: Sequence[int]) -> None:
        self.geometry, self.channels, self.carrier_hz = geometry, list(channels), geometry.carrier_hz
        self.slowest_m_s, fastest_m_s = geometry.speed_m_s
        self.has_elevation = self.slowest_m_s == fastest_m_s
        positions = geometry.positions_m[self.channels] * [1, 1, self.has_elevation]
        self.positions_m = positions - positions.mean(axis=0)
        self.signs = np.array([-1.0 if geometry.wiring[each] == "reversed" else 1.0 for each in channels])
        variances, axes = np.linalg.eigh(self.positions_m.T @ self.positions_m / len(positions))
        self._extents = axes * np.sqrt(variances.clip(0))
        self.axis = axes[:, -1]
        self.radius_m = math.sqrt(variances[-1])
        """The root mean square extent along the array's longest axis."""
        self.is_line = bool(variances[1] <= _THIN**2 * variances[2])
        is_level = np.std(self.positions_m[:, 2]) <= _THIN * self.radius_m
        # A level array cannot tell up from down, so waves are taken to come from above.
        self.tilts = (
            (0.0 if is_level else -math.pi / 2, math.pi / 2)
            if self.has_elevation
            else (0.0, math.acos(self.slowest_m_s / fastest_m_s))
        )

    @cached_property
    def typical_delay_s(self) -> float:
        """From the array's middle to a sensor, for a wave at the geometric mean of the speeds."""
        return (
            self.radius_m / self.slowest_m_s * (1 if self.has_elevation else math.cos(self.tilts[1]) ** 0.5)
        )

    def slowness(self, angles: Array) -> Array:
        """(n, 3), for `angles`, (n, 2): azimuth and tilt in radians."""
        azimuth, tilt = angles.T
        level = np.cos(tilt)
        return np.asarray(
            np.stack([level * np.sin(azimuth), level * np.cos(azimuth), np.sin(tilt)], 1) / self.slowest_m_s
        )

    def leads_s(self, angles: Array) -> Array:
        """(n, M): how much earlier each wave reaches each sensor than the array's middle."""
        return np.asarray(self.slowness(angles) @ self.positions_m.T)

    def vectors(self, angles: Array, frequencies_hz: Array) -> Array:
        """(n_frequencies, n, M): the steering vectors, at frequencies of the samples."""
        leads_s = self.leads_s(angles)
        turns = np.multiply.outer(frequencies_hz + self.carrier_hz, leads_s.ravel())
        turns -= np.rint(turns)
        phases = (
            np.multiply(turns, 2 * np.pi, out=turns).astype(np.float32).reshape(len(turns), *leads_s.shape)
        )
        vectors = np.empty(phases.shape, np.complex64)
        vectors.real, vectors.imag = np.cos(phases), np.sin(phases)
        if (self.signs != 1).any():
            vectors *= self.signs.astype(np.float32)
        return vectors

    def apart(self, angles: Array, other: Array, frequency_hz: float) -> Array:
        """(n,): how far the waves at `angles` are from one `other`, in radians of phase on the sensors."""
        offsets = (self.slowness(angles) - self.slowness(other[np.newaxis])) @ self._extents
        return np.asarray(2 * np.pi * abs(frequency_hz + self.carrier_hz) * np.linalg.norm(offsets, axis=1))

    def step(self, frequency_hz: float) -> float:
        """The angle, in radians, between level waves that the array begins to tell apart."""
        phase = 2 * np.pi * abs(frequency_hz + self.carrier_hz) * self.radius_m / self.slowest_m_s
        return min(_STEP_RADIANS / (phase + 1e-12), math.pi / _LEAST_RINGS)

    def grid(self, frequency_hz: float, most: int, longest_delay_s: float = math.inf) -> tuple[Array, float]:
        """(n, 2): up to `most` waves that cover the possible ones, and their step.

        It is as fine as `frequency_hz` needs, if that many allow. Waves whose root mean square delay is over
        `longest_delay_s` are left out.
        """
        step = self.step(frequency_hz)
        while len(angles := self._thinned(step, longest_delay_s)) > most:
            step *= max(1.05, math.sqrt(len(angles) / most))
        return angles, step

    def _thinned(self, step: float, longest_delay_s: float) -> Array:
        low, high = self.tilts
        if not self.has_elevation:
            reach = min(1, max(math.cos(high), 2 * longest_delay_s * self.slowest_m_s / self.radius_m))
            count = min(math.ceil(2 * (reach - math.cos(high)) / step) + 1, _MOST_RINGS)
            tilts = np.arccos(np.linspace(math.cos(high), reach, count))
        else:
            reach, count = 1, min(math.ceil(2 * high / step) + 1, _MOST_RINGS)
            tilts = np.linspace(0, high, count)
            # Level waves come first, and so are the ones that the thinning keeps.
            tilts = np.concatenate([tilts, -tilts[1:]]) if low < 0 else tilts
        fine = max(step / 2, reach / 4 / _MOST_RINGS)
        rings = [
            np.arange(0, 2 * np.pi, 2 * np.pi / max(8, math.ceil(2 * np.pi * math.cos(t) / fine)))
            for t in tilts
        ]
        angles = np.stack([np.concatenate(rings), np.repeat(tilts, [len(ring) for ring in rings])], 1)
        delays = self.slowness(angles) @ self._extents
        is_near = np.linalg.norm(delays, axis=1) <= longest_delay_s
        cells = np.round(delays[is_near] * self.slowest_m_s / self.radius_m / step).astype(np.int64)
        keys = cells @ np.array([1, 1 << 20, 1 << 40])
        return np.asarray(angles[is_near][np.sort(np.unique(keys, return_index=True)[1])])
