"""Segments: where the samples of each part lie on a recording's clock."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from faintwatch.recordings.parts import Part

Anchor = tuple[int, int | None]
"""A sample and its UTC, from which later samples are timed. None where the time is unsure."""


@dataclass(frozen=True)
class Segment:
    """Samples `start` to `stop` of the recording are stored in `part`, from its sample `first`."""

    start: int
    stop: int
    part: Part
    first: int

    def within(self, start: int, stop: int) -> "Segment":
        start = max(start, self.start)
        return Segment(start, min(stop, self.stop), self.part, self.first + start - self.start)


def segments_of(part: Part, position: int) -> Iterator[Segment]:
    """The stretches between the gaps of a part that begins at `position`."""
    first = 0
    for stop, missing in (*part.gaps, (part.n_samples, 0)):
        if stop > first:
            yield Segment(position, position + stop - first, part, first)
        position += stop - first + missing
        first = stop


def between(segments: Sequence[Segment], start: int, stop: int) -> Iterator[Segment]:
    """What lies from `start` to `stop` of segments that are in order and do not overlap."""
    for index in range(bisect_right(segments, start, key=lambda segment: segment.stop), len(segments)):
        if segments[index].start >= stop:
            break
        yield segments[index].within(start, stop)


def cut(segments: Sequence[Segment], start: int, stop: int) -> list[Segment]:
    """As `between`, on a clock that counts from `start`."""
    kept = between(segments, start, stop)
    return [replace(segment, start=segment.start - start, stop=segment.stop - start) for segment in kept]


def without_file_starts(segments: Sequence[Segment], n_samples: int) -> list[Segment]:
    """Leaves a gap in place of the first `n_samples` of each file."""
    kept = (
        segment.within(segment.start + n_samples - segment.part.file_offset - segment.first, segment.stop)
        for segment in segments
    )
    return [segment for segment in kept if segment.start < segment.stop]


def time_at(anchors: Sequence[Anchor], sample: int, rate_hz: float) -> int | None:
    first, time_ns = anchors[max(0, bisect_right(anchors, sample, key=lambda anchor: anchor[0]) - 1)]
    return None if time_ns is None else time_ns + round((sample - first) * 1e9 / rate_hz)


def cut_anchors(anchors: Sequence[Anchor], start: int, rate_hz: float) -> list[Anchor]:
    """The anchors of a clock that counts from `start`. The first is at sample 0."""
    later = [(sample - start, time_ns) for sample, time_ns in anchors if sample > start]
    return [(0, time_at(anchors, start, rate_hz)), *later]


def retunes(tracks: Sequence[Sequence[Segment]]) -> tuple[int, ...]:
    """The samples at which any track's frequency differs from the one before, in a file or between files."""
    found = set()
    for segments in tracks:
        tuned_hz = None
        for segment in segments:
            tunings = segment.part.tunings
            first = max(0, bisect_right(tunings, segment.first, key=lambda tuning: tuning[0]) - 1)
            stop = bisect_right(
                tunings, segment.first + segment.stop - segment.start - 1, key=lambda tuning: tuning[0]
            )
            for stored, frequency_hz in tunings[first:stop]:
                if tuned_hz not in (None, frequency_hz):
                    found.add(segment.start + max(0, stored - segment.first))
                tuned_hz = frequency_hz
    return tuple(sorted(found))


def ragged_samples(n_samples: int, rate_hz: float) -> int:
    """How much may be cut off so that channels start and end together."""
    return min(n_samples // 10, round(60 * rate_hz))
