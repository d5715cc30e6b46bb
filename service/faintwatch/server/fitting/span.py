"""Collects the samples that a stream trains on, across gaps, restarts and the wakes of a duty cycle."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from faintwatch.server.ingest.ordering import ReceivedFrame
from faintwatch_client.wire import Frame

_TIME_TOLERANCE_NS = 1000


@dataclass(slots=True)
class _Stretch:
    """Rows whose sample numbers and times follow on from those of the first."""

    row: int
    n_samples: int
    sample: int
    time_ns: int

    def leads_to(self, arrival: ReceivedFrame) -> bool:
        elapsed_ns = arrival.time_ns - self.time_ns
        return abs(elapsed_ns - self.n_samples * 1e9 / arrival.frame.rate_hz) <= _TIME_TOLERANCE_NS


class TrainingSpan:
    def __init__(self, n_samples: int) -> None:
        self.n_samples = n_samples
        self.filled = 0
        self.joins: list[int] = []
        """The rows that do not follow on from the row before."""
        self._rows: NDArray[Any] | None = None
        self._like: Frame | None = None
        self.next_sample: int | None = None
        self._unsearched: list[_Stretch] = []

    @property
    def is_full(self) -> bool:
        return self.filled >= self.n_samples

    @property
    def samples(self) -> NDArray[Any]:
        assert self._rows is not None
        return self._rows[: self.filled]

    def add(self, arrival: ReceivedFrame, columns: tuple[int, ...] | None) -> int:
        """Copy as many of a frame's samples as are still wanted, and return their number."""
        frame = arrival.frame
        block = frame.samples()[: self.n_samples - self.filled]
        block = block if columns is None else block[:, columns]
        if self._rows is None:
            self._rows = np.empty((self.n_samples, block.shape[1]), block.dtype)
            self._like = Frame(frame.stream, 0, block.shape[1], frame.rate_hz, block.dtype.name, 0, b"")
        with np.errstate(over="ignore"):
            self._rows[self.filled : self.filled + len(block)] = block
        follows_on = frame.sample == self.next_sample
        if self.filled and not follows_on:
            self.joins.append(self.filled)
        last = self._unsearched[-1] if follows_on and self._unsearched else None
        if last and last.leads_to(arrival):
            last.n_samples += len(block)
        else:
            self._unsearched.append(_Stretch(self.filled, len(block), frame.sample, arrival.time_ns))
        self.filled += len(block)
        self.next_sample = frame.sample + len(block)
        return len(block)

    def mark_join(self) -> None:
        """The next samples do not follow on, whatever their numbers say."""
        self.next_sample = None

    def resize(self, n_samples: int) -> None:
        """Keeps what is gathered, so a span that is shortened is full with the next sample."""
        self.n_samples = max(n_samples, self.filled + 1)
        if self._rows is not None and len(self._rows) != self.n_samples:
            gathered = self.samples
            self._rows = np.empty((self.n_samples, gathered.shape[1]), gathered.dtype)
            self._rows[: self.filled] = gathered

    def give_up_searching(self) -> int:
        """The samples so far will be trained on and not searched. Returns how many that newly holds for."""
        stretches, self._unsearched = self._unsearched, []
        return sum(stretch.n_samples for stretch in stretches)

    def to_search(self) -> Iterator[ReceivedFrame]:
        """The other samples, as frames again."""
        for stretch in self._unsearched:
            assert self._like is not None
            rows = self.samples[stretch.row : stretch.row + stretch.n_samples]
            payload = rows.reshape(-1).view(np.uint8).data
            frame = replace(self._like, sample=stretch.sample, n_samples=len(rows), payload=payload)
            yield ReceivedFrame(frame, 0.0, stretch.time_ns, is_from_span=True)
