"""A detector's trace, as a message for plots and as gauges for metrics."""

import math
import time

import numpy as np

from faintwatch.detection.updates import Trace
from faintwatch_client.wire import Message

_POINTS_PER_S = 20
_POINTS_PER_MESSAGE = 256
_PEAK_PERIOD_S = 10
_PEAK_PERIODS = 6


def thinned(trace: Trace, rate_hz: float) -> Message:
    """Thinned by taking maxima, so that no peak is lost. The last point may cover less than the others."""
    n_steps = len(trace.statistic)
    factor = math.ceil(max(rate_hz / (_POINTS_PER_S * trace.step_samples), n_steps / _POINTS_PER_MESSAGE))
    starts = np.arange(0, n_steps, factor)
    return {
        "step_samples": trace.step_samples * factor,
        "rate_hz": rate_hz,
        "threshold": trace.threshold.tolist(),
        "statistic": np.fmax.reduceat(trace.statistic, starts).tolist(),
        "input_db": np.fmax.reduceat(trace.input_db, starts).tolist(),
    }


class Gauges:
    """For each window, the latest score, its threshold and its recent peak."""

    def __init__(self) -> None:
        self.statistic: tuple[float, ...] = ()
        self.threshold: tuple[float, ...] = ()
        self._peaks: dict[int, tuple[float, ...]] = {}
        """By the period of `_PEAK_PERIOD_S` in which they came."""

    def update(self, rows: list[list[float]], threshold: list[float]) -> None:
        """`rows` has each window's score in each step, or NaN for a step that was not searched."""
        self.threshold, now = tuple(threshold), int(time.monotonic() // _PEAK_PERIOD_S)
        if now not in self._peaks:
            self._peaks = {when: row for when, row in self._peaks.items() if now - when <= _PEAK_PERIODS}
        if searched := [row for row in rows if not math.isnan(row[0])]:
            self.statistic = tuple(searched[-1])
            self._peaks[now] = tuple(map(max, self._peaks.get(now, self.statistic), *searched))

    @property
    def peak(self) -> tuple[float, ...]:
        """The largest value over the last minute at least, which no scrape can then miss."""
        peaks = tuple(map(max, zip(*self._peaks.values(), strict=True)))
        return peaks or (math.nan,) * len(self.threshold)
