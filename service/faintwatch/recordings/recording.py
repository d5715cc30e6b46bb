"""The one interface through which commands read samples."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from faintwatch.errors import InputError
from faintwatch.recordings.parts import Samples
from faintwatch.recordings.segments import Anchor, Segment, between, cut, cut_anchors, time_at
from faintwatch.recordings.utc import format_utc, to_datetime
from faintwatch.units import Instant, Time, parse_span

_BLOCK_VALUES = 1 << 20
_LAST_NS = 2**63
"""Times are kept in 64 bits on the wire and in tables."""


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
    later_times: tuple[Anchor, ...] = ()
    """Where a later file has a time of its own that does not follow from the one before, or has none."""
    notes: tuple[str, ...] = ()
    """What the user should know about how the input was read."""
    files: tuple[Path, ...] = ()
    retunes: tuple[int, ...] = ()
    """The samples at which the input declares that the receiver was tuned to another frequency."""
    carrier_hz: float | None = None
    """The frequency that the input declares it was first tuned to."""
    coordinates: tuple[tuple[float, float, float], ...] | None = None
    """Each channel's latitude, longitude and elevation, if the input has them all."""
    positions_m: ArrayLike | None = None
    """Each channel's position, where a program has given those with the samples."""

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

    @property
    def start_time(self) -> datetime | None:
        """UTC of sample 0, to the microsecond."""
        time_ns = self.time_ns(0)
        return None if time_ns is None else to_datetime(time_ns)

    @property
    def anchors(self) -> list[Anchor]:
        return [(0, self.start_ns), *self.later_times]

    @property
    def has_utc(self) -> bool:
        """Whether any of it has a known time."""
        return any(time_ns is not None for _, time_ns in self.anchors)

    def time_ns(self, sample: int) -> int | None:
        time_ns = time_at(self.anchors, sample, self.rate_hz)
        return time_ns if time_ns is not None and abs(time_ns) < _LAST_NS else None

    @property
    def is_split(self) -> bool:
        """Whether some channel runs through several files."""
        return False

    def locate(self, start: int, stop: int | None = None) -> tuple[Path, float] | None:
        """The file that holds the first stored sample of a span, and how many seconds into it that is."""
        return None

    def _sample_at(self, moment: Time | Instant) -> int:
        if isinstance(moment, Time):
            return moment.samples(self.rate_hz)
        if not self.has_utc:
            raise InputError(
                f"{format_utc(moment.time_ns)} cannot be found, as the input gives no UTC; give seconds from "
                "its start, or --timezone if it has local times"
            )
        sample = None
        for (first, time_ns), (end, _) in pairwise([*self.anchors, (_LAST_NS, None)]):
            if time_ns is not None and moment.time_ns >= time_ns - 0.5e9 / self.rate_hz:
                sample = min(end, first + round((moment.time_ns - time_ns) * self.rate_hz / 1e9))
        if sample is None:
            began_ns = next(time_ns for _, time_ns in self.anchors if time_ns is not None)
            raise InputError(
                f"{format_utc(moment.time_ns)} is before the recording, at {format_utc(began_ns)}"
            )
        return sample

    def span(self, text: str) -> tuple[int, int]:
        """The samples that `A:B` means."""
        first, last = parse_span(text)
        start = self._sample_at(first)
        stop = self.n_samples if last is None else self._sample_at(last)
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
class PlacedTrack:
    """A track on the recording's clock. Its `columns` become the recording's `channels`."""

    segments: Sequence[Segment]
    columns: Sequence[int]
    channels: Sequence[int]

    def between(self, start: int, stop: int) -> Iterator[Segment]:
        return between(self.segments, start, stop)


@dataclass(frozen=True, kw_only=True)
class Stored(Recording):
    """A recording in files, which can be read in any order, and pickled."""

    n_samples: int
    tracks: Sequence[PlacedTrack]

    def read(self, start: int, stop: int) -> Samples:
        stop = max(start, min(stop, self.n_samples))
        pieces = [(track, segment) for track in self.tracks for segment in track.between(start, stop)]
        if len(self.tracks) == len(pieces) == 1:
            track, segment = pieces[0]
            in_order = list(track.columns) == list(track.channels) == list(range(segment.part.channels))
            if (segment.start, segment.stop) == (start, stop) and in_order:
                return segment.part.read(segment.first, segment.first + stop - start).astype(
                    self.dtype, copy=False
                )
        samples = np.full((stop - start, self.channels), np.nan, self.dtype)
        for track, segment in pieces:
            # In steps, since a file may have many more channels than were picked from it.
            step = max(1, _BLOCK_VALUES // segment.part.channels)
            for piece in (segment.within(at, at + step) for at in range(segment.start, segment.stop, step)):
                stored = piece.part.read(piece.first, piece.first + piece.stop - piece.start)
                samples[piece.start - start : piece.stop - start, track.channels] = stored[:, track.columns]
        return samples

    @property
    def is_split(self) -> bool:
        return any(len({segment.part.path for segment in track.segments}) > 1 for track in self.tracks)

    def locate(self, start: int, stop: int | None = None) -> tuple[Path, float] | None:
        segments = (
            segment for track in self.tracks for segment in track.between(start, max(start + 1, stop or 0))
        )
        segment = min(segments, key=lambda segment: segment.start, default=None)
        if segment is None or not segment.part.in_file:
            return None
        return segment.part.path, (segment.part.file_offset + segment.first) / self.rate_hz

    def cut(self, start: int, stop: int) -> "Stored":
        """That span alone, on a clock that counts from its start."""
        anchors = cut_anchors(self.anchors, start, self.rate_hz)
        return replace(
            self,
            n_samples=stop - start,
            start_ns=anchors[0][1],
            later_times=tuple(anchor for anchor in anchors[1:] if anchor[0] < stop - start),
            retunes=tuple(sample - start for sample in self.retunes if start < sample < stop),
            tracks=[replace(track, segments=cut(track.segments, start, stop)) for track in self.tracks],
        )

    def blocks(self, start: int = 0) -> Iterator[tuple[int, Samples]]:
        step = max(1024, _BLOCK_VALUES // self.channels)
        for first, stop in self.spans(start, self.n_samples, least_tracks=1):
            for at in range(first, stop, step):
                yield at, self.read(at, min(at + step, stop))

    def complete_spans(self, start: int, stop: int) -> list[tuple[int, int]]:
        return self.spans(start, stop, least_tracks=len(self.tracks))

    def spans(self, start: int, stop: int, least_tracks: int) -> list[tuple[int, int]]:
        """The stretches in which at least that many tracks have samples."""
        changes: dict[int, int] = {}
        for segment in (segment for track in self.tracks for segment in track.between(start, stop)):
            changes[segment.start] = changes.get(segment.start, 0) + 1
            changes[segment.stop] = changes.get(segment.stop, 0) - 1
        edges: list[int] = []
        present = 0
        for sample in sorted(changes):
            present += changes[sample]
            if (present >= least_tracks) != bool(len(edges) % 2):
                edges.append(sample)
        return list(zip(edges[::2], edges[1::2], strict=True))
