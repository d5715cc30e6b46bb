"""Counts kept by the front process. Only its main thread writes them; the HTTP thread reads."""

from bisect import bisect_left
from dataclasses import dataclass, field

BUCKETS_S = (0.0005, 0.002, 0.005, 0.01, 0.05, 0.25, 1.0, 5.0)


class Histogram:
    def __init__(self) -> None:
        self.counts = [0] * (len(BUCKETS_S) + 1)
        self.total_s = 0.0

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(BUCKETS_S, seconds)] += 1
        self.total_s += seconds


@dataclass
class Counters:
    """One stream's counts since the server started."""

    frames: int = 0
    samples: int = 0
    samples_lost: int = 0
    events: int = 0
    rejected: dict[str, int] = field(default_factory=dict)
    processing: Histogram = field(default_factory=Histogram)
    _recent_work_s: float = 0.0
    _recent_data_s: float = 0.0

    def count_rejected(self, reason: str) -> None:
        self.rejected[reason] = self.rejected.get(reason, 0) + 1

    def count_work(self, work_s: float, data_s: float) -> None:
        self.processing.observe(work_s)
        memory = 10 / (10 + data_s)
        self._recent_work_s = memory * self._recent_work_s + work_s
        self._recent_data_s = memory * self._recent_data_s + data_s

    @property
    def load(self) -> float:
        """Seconds of work per second of data, over about the last ten seconds of data."""
        return self._recent_work_s / self._recent_data_s if self._recent_data_s else 0.0
