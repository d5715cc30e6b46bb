"""Sample numbers to UTC."""

from collections import deque
from collections.abc import Iterable

_MAX_ANCHORS = 4096


class Clock:
    """Keeps the times of recent frames, apart from those that follow from the one before."""

    def __init__(self, rate_hz: float) -> None:
        self._period_ns = 1e9 / rate_hz
        self._anchors: deque[tuple[int, int]] = deque(maxlen=_MAX_ANCHORS)

    def reset(self) -> None:
        self._anchors.clear()

    def add(self, anchors: Iterable[tuple[int, int]]) -> None:
        """Pairs of a sample number and its time, in rising order of sample."""
        for sample, time_ns in anchors:
            if not self._anchors or abs(self._from(self._anchors[-1], sample) - time_ns) > 1000:
                self._anchors.append((sample, time_ns))

    def forget_before(self, sample: int) -> None:
        while len(self._anchors) > 1 and self._anchors[1][0] <= sample:
            self._anchors.popleft()

    def time_ns(self, sample: int) -> int:
        anchor = next((each for each in reversed(self._anchors) if each[0] <= sample), self._anchors[0])
        return self._from(anchor, sample)

    def shifted(self, time_ns: int, n_samples: int) -> int:
        """Held within 64 bits, as the wire and the journal need."""
        return max(-(2**63), min(time_ns + round(n_samples * self._period_ns), 2**63 - 1))

    def _from(self, anchor: tuple[int, int], sample: int) -> int:
        return self.shifted(anchor[1], sample - anchor[0])
