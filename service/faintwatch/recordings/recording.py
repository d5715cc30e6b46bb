"""The one interface through which commands read samples."""

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from faintwatch.errors import InputError
from faintwatch.recordings.parts import Samples
from faintwatch.recordings.timeline import Run
from faintwatch.units import parse_span

_BLOCK_VALUES = 1 << 20


@dataclass(frozen=True, kw_only=True)
class Recording(ABC):
    """Samples on one clock, which counts from the first sample and runs on through gaps."""

    rate_hz: float
    channels: int
    dtype: np.dtype[Any]
    n_samples: int | None
    """With gaps. None for a pipe."""
    channel_names: tuple[str, ...] | None = None
    start_ns: int | None = None
    """UTC of sample 0."""
    notes: tuple[str, ...] = ()
    """What the user should know about how the input was read."""
    files: tuple[Path, ...] = ()
    retunes: tuple[int, ...] = ()
    """The samples at which the input declares that the receiver was tuned to another frequency."""

    @abstractmethod
    def read(self, start: int, stop: int) -> Samples:
        """(n_samples, n_channels), with NaN for what is missing. Shorter if the recording ends first."""

    @abstractmethod
    def blocks(self, start: int = 0) -> Iterator[tuple[int, Samples]]:
        """Pairs of a first sample's number and a block. The numbers jump where no channel has samples."""

    @abstractmethod
    def complete_spans(self, start: int, stop: int) -> list[tuple[int, int]]:
        """The stretches from `start` to `stop` in which no channel has a gap."""

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @property
    def row_bytes(self) -> int:
        return self.channels * self.dtype.itemsize

    def time_ns(self, sample: int) -> int | None:
        return None if self.start_ns is None else self.start_ns + round(sample * 1e9 / self.rate_hz)

    def span(self, text: str) -> tuple[int, int]:
        """The samples that `A:B` means."""
        first, last = parse_span(text)
        start = first.samples(self.rate_hz)
        stop = self.n_samples if last is None else last.samples(self.rate_hz)
        if stop is None:
            raise InputError(f"the span {text} needs an end, because the input is a pipe")
        if self.n_samples is not None:
            # A little over is allowed, for a duration that was rounded up.
            if start >= self.n_samples or stop > self.n_samples * 1.001 + 1:
                end_s = self.n_samples / self.rate_hz
                raise InputError(f"the span {text} runs past the end of the recording, at {end_s:g} s")
            stop = min(stop, self.n_samples)
        if stop <= start:
            raise InputError(f"the span {text} is empty; it must end after it starts")
        return start, stop


@dataclass(frozen=True)
class Lane:
    """One track: its `columns` become the recording's `channels`."""

    runs: Sequence[Run]
    columns: Sequence[int]
    channels: Sequence[int]

    def between(self, start: int, stop: int) -> Iterator[Run]:
        for index in range(bisect_right(self.runs, start, key=lambda run: run.stop), len(self.runs)):
            if self.runs[index].start >= stop:
                break
            yield self.runs[index].within(start, stop)


@dataclass(frozen=True, kw_only=True)
class Stored(Recording):
    """A recording in files, which can be read in any order, and pickled."""

    n_samples: int
    lanes: Sequence[Lane]

    def read(self, start: int, stop: int) -> Samples:
        stop = max(start, min(stop, self.n_samples))
        pieces = [(lane, run) for lane in self.lanes for run in lane.between(start, stop)]
        if len(self.lanes) == len(pieces) == 1:
            lane, run = pieces[0]
            if (run.start, run.stop) == (start, stop) and list(lane.columns) == list(
                range(run.part.channels)
            ):
                return run.part.read(run.first, run.first + stop - start).astype(self.dtype, copy=False)
        samples = np.full((stop - start, self.channels), np.nan, self.dtype)
        for lane, run in pieces:
            # In steps, since a file may have many more channels than were picked from it.
            step = max(1, _BLOCK_VALUES // run.part.channels)
            for piece in (run.within(at, at + step) for at in range(run.start, run.stop, step)):
                stored = piece.part.read(piece.first, piece.first + piece.stop - piece.start)
                samples[piece.start - start : piece.stop - start, lane.channels] = stored[:, lane.columns]
        return samples

    def blocks(self, start: int = 0) -> Iterator[tuple[int, Samples]]:
        step = max(1024, _BLOCK_VALUES // self.channels)
        for first, stop in self.spans(start, self.n_samples, least_lanes=1):
            for at in range(first, stop, step):
                yield at, self.read(at, min(at + step, stop))

    def complete_spans(self, start: int, stop: int) -> list[tuple[int, int]]:
        return self.spans(start, stop, least_lanes=len(self.lanes))

    def spans(self, start: int, stop: int, least_lanes: int) -> list[tuple[int, int]]:
        """The stretches in which at least that many tracks have samples."""
        changes: dict[int, int] = {}
        for run in (run for lane in self.lanes for run in lane.between(start, stop)):
            changes[run.start] = changes.get(run.start, 0) + 1
            changes[run.stop] = changes.get(run.stop, 0) - 1
        edges: list[int] = []
        present = 0
        for sample in sorted(changes):
            present += changes[sample]
            if (present >= least_lanes) != bool(len(edges) % 2):
                edges.append(sample)
        return list(zip(edges[::2], edges[1::2], strict=True))
