"""Runs: where the samples of each part lie on a recording's clock."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from faintwatch.recordings.parts import Part

Anchor = tuple[int, int | None]
"""A sample and its UTC, from which later samples are timed. None where the time is unsure."""


@dataclass(frozen=True)
class Run:
    """Samples `start` to `stop` of the recording are stored in `part`, from its sample `first`."""

    start: int
    stop: int
    part: Part
    first: int

    def within(self, start: int, stop: int) -> "Run":
        start = max(start, self.start)
        return Run(start, min(stop, self.stop), self.part, self.first + start - self.start)


def runs_of(part: Part, position: int) -> Iterator[Run]:
    """The stretches between the gaps of a part that begins at `position`."""
    first = 0
    for stop, missing in (*part.gaps, (part.n_samples, 0)):
        if stop > first:
            yield Run(position, position + stop - first, part, first)
        position += stop - first + missing
        first = stop


def between(runs: Sequence[Run], start: int, stop: int) -> Iterator[Run]:
    """What lies from `start` to `stop` of runs that are in order and do not overlap."""
    for index in range(bisect_right(runs, start, key=lambda run: run.stop), len(runs)):
        if runs[index].start >= stop:
            break
        yield runs[index].within(start, stop)


def cut(runs: Sequence[Run], start: int, stop: int) -> list[Run]:
    """As `between`, on a clock that counts from `start`."""
    kept = between(runs, start, stop)
    return [replace(run, start=run.start - start, stop=run.stop - start) for run in kept]


def without_file_starts(runs: Sequence[Run], n_samples: int) -> list[Run]:
    """Leaves a gap in place of the first `n_samples` of each file."""
    kept = (run.within(run.start + n_samples - run.part.file_offset - run.first, run.stop) for run in runs)
    return [run for run in kept if run.start < run.stop]


def time_at(anchors: Sequence[Anchor], sample: int, rate_hz: float) -> int | None:
    first, time_ns = anchors[max(0, bisect_right(anchors, sample, key=lambda anchor: anchor[0]) - 1)]
    return None if time_ns is None else time_ns + round((sample - first) * 1e9 / rate_hz)


def cut_anchors(anchors: Sequence[Anchor], start: int, rate_hz: float) -> list[Anchor]:
    """The anchors of a clock that counts from `start`. The first is at sample 0."""
    later = [(sample - start, time_ns) for sample, time_ns in anchors if sample > start]
    return [(0, time_at(anchors, start, rate_hz)), *later]


def retunes(tracks: Sequence[Sequence[Run]]) -> tuple[int, ...]:
    """The samples at which any track's frequency differs from the one before, in a file or between files."""
    found = set()
    for runs in tracks:
        tuned_hz = None
        for run in runs:
            tunings = run.part.tunings
            first = max(0, bisect_right(tunings, run.first, key=lambda tuning: tuning[0]) - 1)
            stop = bisect_right(tunings, run.first + run.stop - run.start - 1, key=lambda tuning: tuning[0])
            for stored, frequency_hz in tunings[first:stop]:
                if tuned_hz not in (None, frequency_hz):
                    found.add(run.start + max(0, stored - run.first))
                tuned_hz = frequency_hz
    return tuple(sorted(found))


def ragged_samples(n_samples: int, rate_hz: float) -> int:
    """How much may be cut off so that channels start and end together."""
    return min(n_samples // 10, round(60 * rate_hz))
