"""The recent trace of one stream and its events, in a buffer of fixed size.

Both are laid out by sample number, and only labelled with the time of day. Times that come from the arrival
of frames bunch up when a sender runs ahead, and would pull the marks off their peaks.
"""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from faintwatch_client.wire import Message

_CAPACITY = 6000
_PLOT_POINTS = 900
_SPANS_S = (30, 120, 600, 3600, 6 * 3600)


class TraceBuffer:
    """Keeps, for each step, the statistic as a multiple of its threshold, and the input level."""

    def __init__(self) -> None:
        self._origin = 0  # Samples are counted from here, so that floats hold them exactly.
        self._samples = np.empty(0)
        self._values = np.empty((0, 2), np.float32)
        self._rate_hz = 1.0
        self._step = 0
        self._origin_s = 0.0
        self._marks: deque[tuple[int, Message]] = deque(maxlen=200)
        self._new_marks = 0

    def mark(self, start_sample: int, event: Message) -> None:
        self._marks.append((start_sample, event))
        self._new_marks += 1

    def add(self, trace: Message) -> None:
        first, step, rate_hz = trace["first_sample"], trace["step_samples"], trace["rate_hz"]
        # Each window has its own threshold, and the one nearest to it decides the alarm.
        with np.errstate(all="ignore"):
            ratios = np.array(trace["statistic"], np.float32) / np.array(trace["threshold"], np.float32)
        values = np.column_stack([np.fmax.reduce(ratios, axis=1), np.array(trace["input_db"], np.float32)])
        if not len(self._samples) or rate_hz != self._rate_hz or first - self._origin <= self._samples[-1]:
            self._begin_run(first, rate_hz)
        samples = float(first - self._origin) + step * np.arange(len(values), dtype=float)
        self._origin_s = trace["time_ns"] / 1e9 - samples[0] / rate_hz
        if len(self._samples) and samples[0] > self._samples[-1] + 2 * self._step:
            samples = np.append(self._samples[-1] + self._step, samples)
            values = np.vstack([np.full(2, np.nan, np.float32), values])
        self._samples = np.append(self._samples, samples)[-_CAPACITY:]
        self._values = np.vstack([self._values, values])[-_CAPACITY:]
        self._step, self._new_marks = step, 0

    def plot(self, span_s: float | None = None, points: int = _PLOT_POINTS) -> Message:
        """The last `span_s` seconds, thinned to about `points` by maxima so that no peak is lost.

        With no `span_s`, the span suits the stream's pace: half a minute of sound, or more of a slow sensor.
        """
        if not len(self._samples):
            return {"span_s": _SPANS_S[0], "time_s": [], "ratio": [], "input_db": [], "marks": []}
        times_s, values = self._samples / self._rate_hz, self._values
        if span_s is None:
            span_s = next((s for s in _SPANS_S if s * self._rate_hz >= 200 * self._step), _SPANS_S[-1])
        elif math.isinf(span_s):
            span_s = max(times_s[-1] - times_s[0], 10.0)
        start = int(np.searchsorted(times_s, times_s[-1] - span_s))
        times_s, values = times_s[start:], values[start:]
        if len(times_s) > points:
            # Bins of a round width, fixed on the clock, keep the plot still as it scrolls.
            width_s = 2 ** (np.ceil(2 * np.log2((times_s[-1] - times_s[0]) / points)) / 2)
            firsts = np.unique(times_s // width_s, return_index=True)[1]
            times_s, values = times_s[firsts], np.fmax.reduceat(values, firsts)
        latest = {event["id"]: (sample, event) for sample, event in self._marks}
        return {
            "span_s": span_s,
            "time_s": (self._origin_s + times_s).tolist(),
            "ratio": for_json(values[:, 0].astype(float).round(3)),
            "input_db": for_json(values[:, 1].astype(float).round(2)),
            "marks": [
                {"from_s": self._origin_s + (sample - self._origin) / self._rate_hz, "event": event}
                for sample, event in latest.values()
            ],
        }

    def _begin_run(self, first_sample: int, rate_hz: float) -> None:
        """Events come before the trace that shows them, so those since the last trace are the new run's."""
        self._origin, self._rate_hz = first_sample, rate_hz
        self._samples, self._values = self._samples[:0], self._values[:0]
        while len(self._marks) > self._new_marks:
            self._marks.popleft()


def for_json(values: NDArray[np.floating]) -> list[float | None]:
    """JSON has no NaN, and a plot leaves a gap at null."""
    return [value if math.isfinite(value) else None for value in values.tolist()]
