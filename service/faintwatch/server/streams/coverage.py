"""Whether the samples that a stream's detector should get are being searched, and until when they were."""

import time
from collections import Counter
from collections.abc import Mapping

from faintwatch import Model

_LEAST_SEARCHED = 0.25


class Coverage:
    def __init__(self) -> None:
        self.good_until_ns = time.time_ns()
        self.failing: str | None = None
        """While nearly all samples go unsearched, the commonest cause."""
        self._period_samples = 0
        self._samples = 0
        self._unsearched: Counter[str] = Counter()

    def use(self, model: Model) -> None:
        """Judge over periods much longer than the edge of a gap or a glitch, which always costs samples."""
        reach_s = max(model.windows_s) + model.delay_s
        self._period_samples = 4 * (round(reach_s * model.rate_hz) + model.taps)

    def excuse(self) -> None:
        """No samples are due, so this time is not part of any blindness that may follow."""
        if self.failing is None:
            self.good_until_ns = time.time_ns()

    def add(self, n_samples: int, unsearched: Mapping[str, int]) -> None:
        """`unsearched` may be of earlier samples, as a detector decides a little late."""
        self._samples += n_samples
        self._unsearched.update(unsearched)
        is_good = self._unsearched.total() <= (1 - _LEAST_SEARCHED) * self._samples
        if self._samples > self._period_samples:
            self.failing = None if is_good else self._unsearched.most_common(1)[0][0]
            self._samples, self._unsearched = 0, Counter()
        if n_samples > sum(unsearched.values()) and self.failing is None:
            self.good_until_ns = time.time_ns()
