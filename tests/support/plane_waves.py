"""Arrays with known positions, and exact plane waves across them, made without the product's steering."""

from dataclasses import dataclass
from functools import cache

import numpy as np

import faintwatch
from tests.support.scenes import RATE_HZ, WINDOW

_MARGIN = 16
SOUND_M_S, LIGHT_M_S = 343.0, 299_792_458.0


def apart_deg(first, second):
    return np.abs((np.asarray(first, float) - second + 180) % 360 - 180)


@dataclass(frozen=True)
class Site:
    """Interferers of unit power each, 20 dB over the sensors' own noise. With a carrier it is complex."""

    positions_m: tuple
    speed_m_s: float = SOUND_M_S
    carrier_hz: float | None = None
    interferers_deg: tuple = (20, 140, 265)

    def noise(self, rng, *shape):
        values = rng.standard_normal((2, *shape))
        return (values[0] + 1j * values[1]) / np.sqrt(2) if self.carrier_hz else values[0]

    def wave(self, drive, azimuth_deg, elevation_deg=0.0):
        east, north, up = np.pad(self.positions_m, ((0, 0), (0, 3 - len(self.positions_m[0])))).T
        azimuth, elevation = np.radians([azimuth_deg, elevation_deg])
        nearer_m = np.cos(elevation) * (east * np.sin(azimuth) + north * np.cos(azimuth))
        leads_s = (nearer_m + up * np.sin(elevation)) / self.speed_m_s
        hertz = np.fft.fftfreq(len(drive), 1 / RATE_HZ) + (self.carrier_hz or 0)
        x = np.fft.ifft(np.fft.fft(drive)[:, None] * np.exp(2j * np.pi * np.outer(hertz, leads_s)), axis=0)
        return x if self.carrier_hz else x.real

    def background(self, n_samples, seed=1):
        rng = np.random.default_rng([seed, 1])
        x = 0.1 * self.noise(rng, n_samples, len(self.positions_m))
        return x + sum(self.wave(self.noise(rng, n_samples), each) for each in self.interferers_deg)

    def add(self, x, start, level_db, azimuth_deg, length=WINDOW, elevation_deg=0.0):
        """Adds a burst to x, at a level against one interferer."""
        drive = self.noise(np.random.default_rng([start, round(azimuth_deg)]), length)
        burst = self.wave(np.pad(drive, _MARGIN), azimuth_deg, elevation_deg)
        x[start - _MARGIN : start + length + _MARGIN] += 10 ** (level_db / 20) * burst
        return x

    def recording(self, n_samples, *bursts, seed=1):
        """Each burst is the arguments of `add`."""
        x = self.background(n_samples, seed)
        for burst in bursts:
            self.add(x, *burst)
        return x

    def train(self, x=None, **options):
        x = self.background(30_000, 0) if x is None else x
        told = {"positions_m": self.positions_m, "speed_m_s": self.speed_m_s, "carrier_hz": self.carrier_hz}
        usual = {"windows_s": [WINDOW / RATE_HZ], "taps": 64, "false_alarms_per_hour": 1}
        return faintwatch.train(x, RATE_HZ, **usual | told | options)


def ring(sensors, radius_m):
    angles = 2 * np.pi * np.arange(sensors) / sensors
    return tuple(zip(radius_m * np.sin(angles), radius_m * np.cos(angles), strict=True))


MICROPHONES = Site(ring(8, 0.7))
ANTENNAS = Site(ring(7, 0.35), LIGHT_M_S, 433e6, (20, 140))
SCATTERED = Site(
    ((0, 0), (0.9, 0.2), (0.3, 1.0), (-0.7, 0.6), (-0.6, -0.5), (0.2, -0.9)), interferers_deg=(140,)
)


@cache
def trained(site):
    return site.train()
