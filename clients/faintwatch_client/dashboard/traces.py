"""The recent trace of one stream, in a buffer of fixed size whose times only rise."""

import numpy as np
from numpy.typing import NDArray

from faintwatch_client.wire import Message

_CAPACITY = 6000
_PLOT_POINTS = 900
_JITTER_S = 1.0


class TraceBuffer:
    """Keeps, for each step, the statistic as a multiple of its threshold, and the input level."""

    def __init__(self) -> None:
        self._times_s = np.empty(0)
        self._values = np.empty((0, 2), np.float32)

    def add(self, trace: Message) -> None:
        levels_db = np.array(trace["input_db"], np.float32)
        if not len(levels_db):
            return
        step_s = trace["step_samples"] / trace["rate_hz"]
        times_s = trace["time_ns"] / 1e9 + step_s * np.arange(len(levels_db))
        # Each window has its own threshold, and the one nearest to it decides the alarm.
        with np.errstate(all="ignore"):
            ratios = np.array(trace["statistic"], np.float32) / np.array(trace["threshold"], np.float32)
        values = np.column_stack([np.fmax.reduce(ratios, axis=1), levels_db])

        if len(self._times_s) and times_s[0] > self._times_s[-1] + 3 * step_s + _JITTER_S:
            times_s = np.append(self._times_s[-1] + step_s, times_s)
            values = np.vstack([np.full(2, np.nan, np.float32), values])
        # If the sender's clock went back, the new points replace those that they overlap.
        stop = int(np.searchsorted(self._times_s, times_s[0]))
        self._times_s = np.append(self._times_s[:stop], times_s)[-_CAPACITY:]
        self._values = np.vstack([self._values[:stop], values])[-_CAPACITY:]

    def plot(self, span_s: float, points: int = _PLOT_POINTS) -> Message:
        """The last `span_s` seconds, thinned to about `points` by maxima so that no peak is lost."""
        if not len(self._times_s):
            return {"time_s": [], "ratio": [], "input_db": []}
        start = int(np.searchsorted(self._times_s, self._times_s[-1] - span_s))
        times_s, values = self._times_s[start:], self._values[start:]
        if len(times_s) > points:
            # Bins of a round width, fixed on the clock, keep the plot still as it scrolls.
            width_s = 2 ** (np.ceil(2 * np.log2((times_s[-1] - times_s[0]) / points)) / 2)
            firsts = np.unique(times_s // width_s, return_index=True)[1]
            times_s, values = times_s[firsts], np.fmax.reduceat(values, firsts)
        return {
            "time_s": times_s.tolist(),
            "ratio": for_json(values[:, 0].astype(float).round(3)),
            "input_db": for_json(values[:, 1].astype(float).round(2)),
        }


def for_json(values: NDArray[np.floating]) -> list[float | None]:
    """JSON has no NaN, and a plot leaves a gap at null."""
    return [
        value if finite else None for value, finite in zip(values.tolist(), np.isfinite(values), strict=True)
    ]
