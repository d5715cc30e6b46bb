"""One stream's counts. Only the front's main thread writes them; the HTTP thread reads.

Every sample on a stream's clock is in exactly one account:

    missing + dropped = lost
    accepted = dropped + queued + taken
    taken = searched + unsearched + undecided
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping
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
class Ledger:
    """Since the server started."""

    frames: int = 0
    events: int = 0
    """Those that raised an alarm."""
    events_ignored: int = 0
    rejected: Counter[str] = field(default_factory=Counter)
    missing: int = 0
    """Samples that never came."""
    accepted: int = 0
    dropped: int = 0
    taken: int = 0
    """Samples that were given to a detector, or gathered for a first training."""
    unsearched: Counter[str] = field(default_factory=lambda: Counter(training=0))
    processing: Histogram = field(default_factory=Histogram)
    _gathered: int = 0
    """Taken, and in a training span."""
    _requeued: int = 0
    """Taken, and on their way from a training span to the detector."""
    _recent_work_s: float = 0.0
    _recent_data_s: float = 0.0

    @property
    def lost(self) -> int:
        return self.missing + self.dropped

    @property
    def queued(self) -> int:
        return self.accepted - self.dropped - self.taken

    @property
    def undecided(self) -> int:
        """Gathered for a first training, and to be searched if that gives a model."""
        return self._gathered + self._requeued

    @property
    def searched(self) -> int:
        return self.taken - self.undecided - sum(self.unsearched.values())

    def count_gathered(self, n_samples: int) -> None:
        self.taken += n_samples
        self._gathered += n_samples

    def count_requeued(self) -> None:
        """All that was gathered now waits for the detector."""
        self._requeued, self._gathered = self.undecided, 0

    def count_span_given_up(self, n_samples: int) -> None:
        """All that was gathered, and any of the span that still counts as queued, will not be searched."""
        self.taken += n_samples - self._gathered
        self._gathered = 0
        self.unsearched["training"] += n_samples

    def count_passed_over(self, n_samples: int) -> None:
        """Queued samples for which there will be no model."""
        self.taken += n_samples
        self.unsearched["training"] += n_samples

    def count_processed(self, n_samples: int, unsearched: Mapping[str, int]) -> None:
        self.taken += n_samples - self._take_requeued(n_samples)
        for cause, count in unsearched.items():
            self.unsearched[cause] += min(count, self.searched)

    def count_dropped(self, n_samples: int, cause: str) -> None:
        """Those that came from a training span are taken already, and so count as unsearched instead."""
        if requeued := self._take_requeued(n_samples):
            self.unsearched[cause] += requeued
        self.dropped += n_samples - requeued

    def count_work(self, work_s: float, data_s: float) -> None:
        self.processing.observe(work_s)
        memory = 10 / (10 + data_s)
        self._recent_work_s = memory * self._recent_work_s + work_s
        self._recent_data_s = memory * self._recent_data_s + data_s

    @property
    def load(self) -> float:
        """Seconds of work per second of data, over about the last ten seconds of data."""
        return self._recent_work_s / self._recent_data_s if self._recent_data_s else 0.0

    def _take_requeued(self, n_samples: int) -> int:
        requeued = min(n_samples, self._requeued)
        self._requeued -= requeued
        return requeued
