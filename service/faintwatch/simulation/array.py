"""A simulated sensor array: loud interferers, sensor noise, and faint bursts from further sources.

The samples depend on the settings and the bursts alone, not on the lengths in which they are read.
They are stationary from the first one, and memory does not grow with the stream.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.random import Generator

from faintwatch.errors import InputError
from faintwatch.polymat.matrix import Array, PolyMatrix, whole_number
from faintwatch.simulation.mixing import dense_mixing, gaussian, paraunitary_mixing

Mixing = Literal["paraunitary", "dense"]
_MIXERS = {"paraunitary": paraunitary_mixing, "dense": dense_mixing}
_MIXER, _BURST_PATH, _INTERFERENCE, _NOISE, _BURST = range(5)


@dataclass(frozen=True)
class Burst:
    """A source that is on over a half-open span. Its echoes last the mixing order longer."""

    start_sample: int
    stop_sample: int
    level_db: float
    """Its power at the sensors against that of all interferers together; -20 is 20 dB under them."""
    source: int


class _Emitter:
    """White Gaussian sources heard through a causal filter."""

    def __init__(self, path: PolyMatrix, rng: Generator) -> None:
        self._path, self._rng = path, rng
        self._echo = np.zeros((path.last_lag, path.shape[0]), path.coefficients.dtype)

    def emit(self, n_samples: int, n_active: int) -> Array:
        """The next `n_samples` at the sensors, with the sources on for the first `n_active` of them."""
        drive = gaussian(self._rng, (n_active, self._path.shape[1]), self._path.is_complex)
        heard = np.zeros((n_samples + len(self._echo), self._path.shape[0]), self._echo.dtype)
        heard[: len(self._echo)] = self._echo
        for lag, taps in enumerate(self._path.coefficients):
            heard[lag : lag + n_active] += drive @ taps.T
        self._echo = heard[n_samples:].copy()
        return heard[:n_samples]


class SimulatedArray:
    """x[n] = H[n] * u[n] + v[n], plus bursts.

    The `interferers` (L) together have a mean power of 1 over the `channels` (M), and the white noise is
    `snr_db` under that. `seed` fixes the mixing systems, of order J, and with `take` the signals:
    another `take` is a fresh recording of the same scene.
    """

    def __init__(
        self,
        channels: int = 8,
        interferers: int = 5,
        *,
        order: int = 10,
        snr_db: float = 20.0,
        mixing: Mixing = "paraunitary",
        is_complex: bool = False,
        seed: int = 0,
        take: int = 0,
    ) -> None:
        self.channels = whole_number("channels", channels, 1)
        self.interferers = whole_number("interferers", interferers, 0)
        self.order = whole_number("order", order, 0)
        if mixing not in _MIXERS:
            raise InputError(f"mixing is {mixing!r}, expected one of {', '.join(_MIXERS)}")
        if mixing == "paraunitary" and interferers > channels:
            raise InputError(f"a paraunitary mixer of {channels} channels cannot take {interferers} sources")
        self.is_complex = is_complex
        self.noise_power = power_ratio("snr_db", snr_db) ** -1
        self.next_sample = 0
        self._mixer = _MIXERS[mixing]
        self._seed, self._take = whole_number("seed", seed, 0), whole_number("take", take, 0)

        self.mixing = self._path(interferers, self._rng(_MIXER))
        """H(z), M x L."""
        self._interference = _Emitter(self.mixing, self._rng(_INTERFERENCE, take))
        self._interference.emit(order, order)
        self._noise = self._rng(_NOISE, take)
        self._bursts: list[tuple[Burst, _Emitter]] = []

    @property
    def covariance(self) -> PolyMatrix:
        """The true R(z) without bursts."""
        noise = PolyMatrix.identity(self.channels) * self.noise_power
        return self.mixing @ self.mixing.parahermitian() + noise

    def burst_path(self, level_db: float = 0.0, source: int = 0) -> PolyMatrix:
        """h_t(z), M x 1: the filters from a unit white source to the sensors. Each `source` has its own."""
        rng = self._rng(_BURST_PATH, whole_number("source", source, 0))
        return self._path(1, rng) * math.sqrt(power_ratio("level_db", level_db))

    def add_burst(self, start_sample: int, n_samples: int, level_db: float, source: int = 0) -> Burst:
        """Schedule a burst, at or after `next_sample`. Bursts may overlap."""
        start = whole_number("start_sample", start_sample, self.next_sample)
        burst = Burst(start, start + whole_number("n_samples", n_samples, 1), level_db, source)
        path = self.burst_path(level_db, source)
        self._bursts.append((burst, _Emitter(path, self._rng(_BURST, self._take, source, start))))
        return burst

    def read(self, n_samples: int) -> Array:
        """The next samples, (n_samples, channels), as float64 or complex128."""
        first = self.next_sample
        stop = self.next_sample = first + whole_number("n_samples", n_samples, 0)
        x = self._interference.emit(n_samples, n_samples)
        x += math.sqrt(self.noise_power) * gaussian(self._noise, x.shape, self.is_complex)
        for burst, emitter in self._bursts:
            low, high = max(first, burst.start_sample), min(stop, burst.stop_sample + self.order)
            if low < high:
                n_active = max(0, min(high, burst.stop_sample) - low)
                x[low - first : high - first] += emitter.emit(high - low, n_active)
        self._bursts = [entry for entry in self._bursts if entry[0].stop_sample + self.order > stop]
        return x

    def _path(self, sources: int, rng: Generator) -> PolyMatrix:
        columns = self._mixer(rng, self.channels, sources, self.order, self.is_complex)
        return columns * math.sqrt(self.channels / max(sources, 1))

    def _rng(self, *purpose: int) -> Generator:
        return np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=purpose))


def power_ratio(name: str, decibels: float) -> float:
    if not abs(decibels) <= 300:
        raise InputError(f"{name} is {decibels}, expected a level between -300 and 300 dB")
    return float(10 ** (decibels / 10))
