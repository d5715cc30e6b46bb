"""The time of each block that a sensor sends, for a sensor that is not told it.

Times follow the sample clock, because the moment at which a block is handed over jitters. The system clock
only corrects them: a block cannot be newer than the present, and a live one is never much older.
"""

import math

_SECOND_NS = 10**9
_PAUSE_NS = 2 * _SECOND_NS
"""A block that is this much later than the sample clock says has come after a pause."""
_DRIFT_WINDOW_NS = 10 * _SECOND_NS


class Timestamps:
    """No I/O and no clock: each call is given the system's time."""

    def __init__(self, rate_hz: float) -> None:
        self.is_live = False
        """True unless the sample clock has lately run ahead of the system's, as when a file is sent."""
        self._period_ns = _SECOND_NS / rate_hz
        self._anchor: tuple[int, int] | None = None
        """A sample number and its time."""
        self._is_given = False
        self._next_sample = 0
        self._returned_ns = 0
        self._excused_ns = 0
        """Lateness that comes of waiting for the server, and says nothing of when a block was taken."""
        self._last_late_ns = 0
        self._least_late_ns = math.inf
        self._window_began_ns = 0

    def stamp(self, sample: int, n_samples: int, now_ns: int, given_ns: int | None = None) -> int:
        """The time of `sample`. A time that is given holds for later blocks too."""
        stop = sample + n_samples
        waited = 2 * (now_ns - self._returned_ns) >= self._span_ns(stop - self._next_sample)
        if given_ns is not None:
            self._anchor, self._is_given = (sample, given_ns), True
            self.is_live = abs(self._unexplained_ns(now_ns - self._time_ns(stop))) < _PAUSE_NS
        elif self._anchor is None or abs(self._time_ns(stop)) >= 2**63:
            self._anchor_at(stop, now_ns)
        elif not self._is_given:
            self._correct(sample, stop, now_ns, waited)
        self._next_sample, self._returned_ns = stop, now_ns
        return self._time_ns(sample)

    def returned(self, now_ns: int) -> None:
        """Call when the block has been queued, which may have meant a long wait."""
        self._excused_ns += max(now_ns - self._returned_ns, 0)
        self._returned_ns = now_ns

    def _correct(self, sample: int, stop: int, now_ns: int, waited: bool) -> None:
        late_ns = now_ns - self._time_ns(stop)
        # Blocks that come back to back are a backlog or a recording, and keep to the sample clock.
        if waited and (early_ns := -min(late_ns, self._last_late_ns)) > 0:
            self._shift(-early_ns)
            late_ns += early_ns
        unexplained_ns = self._unexplained_ns(late_ns)
        if sample < self._next_sample or unexplained_ns > _PAUSE_NS + self._span_ns(stop - sample):
            self._anchor_at(stop, now_ns)
            return
        self._last_late_ns, self.is_live = late_ns, late_ns > -_PAUSE_NS
        self._least_late_ns = min(self._least_late_ns, unexplained_ns)
        if now_ns - self._window_began_ns > _DRIFT_WINDOW_NS:
            # If even the promptest block of the window was late, the sample clock runs slow.
            self._shift(max(int(self._least_late_ns), 0))
            self._least_late_ns, self._window_began_ns = math.inf, now_ns

    def _unexplained_ns(self, late_ns: int) -> int:
        self._excused_ns = max(min(self._excused_ns, late_ns), 0)
        return late_ns - self._excused_ns

    def _anchor_at(self, sample: int, now_ns: int) -> None:
        self._anchor, self.is_live = (sample, now_ns), True
        self._excused_ns = self._last_late_ns = 0
        self._least_late_ns, self._window_began_ns = math.inf, now_ns

    def _shift(self, by_ns: int) -> None:
        assert self._anchor is not None
        self._anchor = self._anchor[0], self._anchor[1] + by_ns
        self._last_late_ns -= by_ns

    def _time_ns(self, sample: int) -> int:
        assert self._anchor is not None
        return self._anchor[1] + self._span_ns(sample - self._anchor[0])

    def _span_ns(self, n_samples: int) -> int:
        return round(n_samples * self._period_ns)
