"""Whether a stream's sender is live, or runs ahead of real time and so loses nothing by waiting."""

_AHEAD_S = 2.0
# The cap, and a clock that runs a tenth fast, let a live sender live down a burst within half a minute.
_MOST_LEAD_S = 5.0
_ALLOWANCE = 1.1


class Pace:
    """`now` is the listening clock, which stands still while the server is not reading."""

    def __init__(self) -> None:
        self.is_ahead = False
        self._lead_s = 0.0
        self._frame_s = 0.0
        self._now = 0.0
        self._paced_since: float | None = None

    def add(self, frame_s: float, now: float) -> None:
        lead_s = self._lead_s + self._frame_s - _ALLOWANCE * (now - self._now)
        self._lead_s = min(max(lead_s, 0.0), _MOST_LEAD_S)
        self._frame_s, self._now = frame_s, now
        self.is_ahead = self._lead_s > _AHEAD_S
        if self.is_ahead or self._paced_since is None:
            self._paced_since = now

    @property
    def is_live(self) -> bool:
        """More than not being ahead: it has been seen to keep to real time."""
        seen_s = 0.0 if self._paced_since is None else self._now - self._paced_since
        return seen_s > 1.0 and self._lead_s < 0.2 * seen_s
