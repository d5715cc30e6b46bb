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
        self.peak: tuple[float, ...] = ()
        self._recent = _RecentPeak()

    def update(self, trace: Message) -> None:
        rows = trace["statistic"]
        self.statistic = tuple(
            next((row for row in reversed(rows) if not math.isnan(row[0])), self.statistic)
        )
        self.threshold, self.peak = tuple(trace["threshold"]), self._recent.update(rows)


class _RecentPeak:
    """The largest value in each window over the last minute at least, which no scrape can then miss."""

    def __init__(self) -> None:
        self._periods: dict[int, list[float]] = {}

    def update(self, rows: list[list[float]]) -> tuple[float, ...]:
        now = int(time.monotonic() // _PEAK_PERIOD_S)
        self._periods = {when: row for when, row in self._periods.items() if now - when <= _PEAK_PERIODS}
        if now in self._periods:
            rows = [*rows, self._periods[now]]
        self._periods[now] = np.fmax.reduce(rows).tolist()
        return tuple(np.fmax.reduce(list(self._periods.values())).tolist())
