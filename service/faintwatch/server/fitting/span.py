"""Collects the samples that a stream trains on."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_SPANS_OF_PATIENCE = 3


class TrainingSpan:
    """Training needs unbroken samples, because at a seam the background does not cancel.

    So a gap starts the span again. A link that keeps breaking would never get there, and after a few
    spans' worth of samples the next stretch that is nearly as long as any so far has to do.
    """

    def __init__(self, n_samples: int) -> None:
        self.n_samples = n_samples
        self.first_sample = 0
        self.filled = 0
        self._span: NDArray[Any] | None = None
        self._discarded = 0
        self._longest = 0

    @property
    def missing(self) -> int:
        return self.n_samples - self.filled

    def add(self, first_sample: int, block: NDArray[Any]) -> None:
        """`block` must follow the last one, and be no longer than `missing`."""
        if self._span is None:
            self.first_sample = first_sample
            self._span = np.empty((self.n_samples, block.shape[1]), block.dtype)
        with np.errstate(over="ignore"):
            self._span[self.filled : self.filled + len(block)] = block
        self.filled += len(block)

    def start_again(self, *, after_gap: bool) -> None:
        if after_gap:
            self._discarded += self.filled
            self._longest = max(self._longest, self.filled)
            if self._discarded >= _SPANS_OF_PATIENCE * self.n_samples:
                self.n_samples, self._discarded, self._longest = max(self._longest * 3 // 4, 1), 0, 0
        self._span, self.filled = None, 0

    def span(self) -> NDArray[Any]:
        assert self._span is not None
        return self._span[: self.filled]
