"""The demo's simulated array, and the score of a detector on it. Neither touches a socket or a clock."""

import itertools
from dataclasses import dataclass

import numpy as np

from faintwatch.polymat.matrix import Array
from faintwatch.simulation.array import Burst
from faintwatch.simulation.plane_waves import PlaneWaveArray

RATE_HZ = 8000
SPEED_M_S = 343.0
# Microphones, east and north. They are uneven, so that no two directions look alike.
POSITIONS_M = (
    *((0.0, 0.0), (0.09, 0.05), (0.03, 0.36), (0.34, 0.14)),
    *((0.25, -0.27), (-0.08, -0.2), (-0.35, -0.12), (-0.21, 0.19)),
)
SOURCES_DEG = (60.0, 200.0, 310.0, 135.0)
"""The azimuth of each `Burst.source`."""
_INTERFERERS_DEG = (15.0, 100.0, 168.0, 240.0, 278.0)
CHANNELS = len(POSITIONS_M)
INTERFERERS = len(_INTERFERERS_DEG)

_LEVELS_DB = (-12.0, -20.0, -16.0, -24.0, -18.0, -22.0, -14.0)
_DURATIONS_SAMPLES = (800, 1600, 1200)
_PERIOD_SAMPLES = RATE_HZ * 3 // 2
# Puts the interference 20 dB under full scale, as a real recorder would be set.
_GAIN = 0.1
# How far from a burst an alarm's onset may be, and how long after the burst the alarm may come.
_ONSET_SLACK_SAMPLES = RATE_HZ // 4
_PATIENCE_SAMPLES = 2 * RATE_HZ


class Show:
    """An array that hides a burst every 1.5 s, from `first_burst` on and ending by `last_burst`.

    Either may be set while it runs. None means not yet, and no end. The bursts' levels vary, unless
    `down_db` fixes them.
    """

    def __init__(self, down_db: float | None = None) -> None:
        self.first_burst: int | None = None
        self.last_burst: int | None = None
        self._array = PlaneWaveArray(POSITIONS_M, SPEED_M_S / RATE_HZ, _INTERFERERS_DEG, SOURCES_DEG)
        self._levels_db = itertools.cycle(_LEVELS_DB if down_db is None else [-down_db])
        self._count = 0

    @property
    def next_sample(self) -> int:
        return self._array.next_sample

    def read(self, n_samples: int) -> tuple[Array, list[Burst]]:
        """The next samples, as float32, and the bursts that start in them."""
        bursts = []
        while self.first_burst is not None:
            start = self.first_burst + self._count * _PERIOD_SAMPLES
            length = _DURATIONS_SAMPLES[self._count % len(_DURATIONS_SAMPLES)]
            too_late = self.last_burst is not None and start + length > self.last_burst
            if too_late or start >= self.next_sample + n_samples:
                break
            source = self._count % len(SOURCES_DEG)
            bursts.append(self._array.add_burst(start, length, next(self._levels_db), source))
            self._count += 1
        return (_GAIN * self._array.read(n_samples)).astype(np.float32), bursts


@dataclass
class Score:
    caught: int = 0
    missed: int = 0
    other_alarms: int = 0


class Referee:
    """Matches alarms to bursts. A burst is caught once: a second alarm for it counts against the detector."""

    def __init__(self) -> None:
        self.score = Score()
        self.waiting: list[Burst] = []

    def alarm(self, onset_sample: int) -> Burst | None:
        """The waiting burst that an alarm with this onset has caught, if any."""
        for burst in self.waiting:
            if burst.start_sample - _ONSET_SLACK_SAMPLES <= onset_sample < burst.stop_sample:
                self.waiting.remove(burst)
                self.score.caught += 1
                return burst
        self.score.other_alarms += 1
        return None

    def give_up(self, processed_samples: int | None = None) -> list[Burst]:
        """The bursts whose alarm is overdue once so many samples are processed; with None, all that wait."""
        missed = [
            burst
            for burst in self.waiting
            if processed_samples is None or burst.stop_sample + _PATIENCE_SAMPLES <= processed_samples
        ]
        self.waiting = [burst for burst in self.waiting if burst not in missed]
        self.score.missed += len(missed)
        return missed
