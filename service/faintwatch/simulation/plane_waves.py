"""A simulated array in the open, where each source is a plane wave from an azimuth."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from faintwatch.errors import InputError
from faintwatch.polymat.matrix import Array, PolyMatrix, whole_number
from faintwatch.simulation.array import SimulatedArray, power_ratio
from faintwatch.simulation.mixing import gaussian

# A fractional delay is a windowed sinc that reaches this many samples to each side.
_SINC_REACH = 12
_SHAPING_TAPS = 4


class PlaneWaveArray(SimulatedArray):
    """Real sensors at `positions_m`, (n_channels, 2), east and north.

    The interferers come from `interferers_deg`, each with a spectrum of its own. Bursts are white, and source
    n comes from `sources_deg[n]`. The other arguments are those of `SimulatedArray`.
    """

    def __init__(
        self,
        positions_m: ArrayLike,
        metres_per_sample: float,
        interferers_deg: Sequence[float],
        sources_deg: Sequence[float],
        *,
        snr_db: float = 20.0,
        seed: int = 0,
        take: int = 0,
    ) -> None:
        positions = np.asarray(positions_m, float)
        if positions.ndim != 2 or positions.shape[1] != 2:
            raise InputError(f"positions have shape {positions.shape}, expected (n_channels, 2)")
        self._places = (positions - positions.mean(axis=0)) / metres_per_sample
        self._reach = math.ceil(np.linalg.norm(self._places, axis=1).max()) + _SINC_REACH
        self._interferers_deg, self._sources_deg = interferers_deg, sources_deg
        order = 2 * self._reach + _SHAPING_TAPS - 1
        super().__init__(
            len(positions),
            len(interferers_deg),
            order=order,
            snr_db=snr_db,
            mixing="dense",
            seed=seed,
            take=take,
        )

    def burst_path(self, level_db: float = 0.0, source: int = 0) -> PolyMatrix:
        if whole_number("source", source, 0) >= len(self._sources_deg):
            raise InputError(f"source is {source}, but only {len(self._sources_deg)} have an azimuth")
        path = self._waves([self._sources_deg[source]], np.eye(_SHAPING_TAPS, 1))
        return path * math.sqrt(power_ratio("level_db", level_db))

    def _path(self, sources: int, rng: Generator) -> PolyMatrix:
        return self._waves(self._interferers_deg, gaussian(rng, (_SHAPING_TAPS, sources), False))

    def _waves(self, azimuths_deg: Sequence[float], shaping: Array) -> PolyMatrix:
        """A column for each azimuth, through its column of `shaping`. Each sensor gets unit power."""
        angles = np.radians(azimuths_deg)
        # A sensor that lies toward the source hears it early.
        early = self._places @ np.array([np.sin(angles), np.cos(angles)])
        offsets = np.arange(-self._reach, self._reach + 1)[:, np.newaxis, np.newaxis] + early
        delays = np.sinc(offsets) * np.cos(np.pi / 2 * (offsets / _SINC_REACH).clip(-1, 1)) ** 2
        taps = (PolyMatrix(delays) @ PolyMatrix(shaping[:, np.newaxis] * np.eye(len(angles)))).coefficients
        return PolyMatrix(
            taps / np.linalg.norm(taps, axis=(0, 1)) * math.sqrt(self.channels / max(len(angles), 1))
        )
