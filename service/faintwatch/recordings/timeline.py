"""Laying tracks on one sample clock.

Missing time stays missing, and no sample is ever moved by more than its start time's precision.
Whatever is left out or rounded gets a note.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from faintwatch.errors import InputError
from faintwatch.recordings.channels import listing
from faintwatch.recordings.parts import Part, Start, Survey
from faintwatch.recordings.tracks import Track

_Positions = list[tuple[int, Part]]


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


def lay_out(tracks: Sequence[Track], rate_hz: float, found: Survey) -> tuple[list[list[Run]], int | None]:
    """The runs of each track, in order and without overlap, and the UTC of sample 0 if that is known."""
    starts = [part.start for track in tracks for part in track.parts]
    timed = all(start and start.exact for start in starts) and not any(map(_restarts, tracks))
    lanes, origin = (_by_time if timed else _by_turn)(tracks, rate_hz, found)

    firsts, lasts = [lane[0].start for lane in lanes], [lane[-1].stop for lane in lanes]
    little = _little(max(lasts), rate_hz)
    start = max(first for first in firsts if first <= little)
    stop = min(last for last in lasts if last >= max(lasts) - little)
    if start or stop < max(lasts):
        found.note(
            f"the channels differ in start or length, so {start} samples at the start and "
            f"{max(lasts) - stop} at the end are left out to align them"
        )
    lanes = [
        [run.within(start, stop) for run in lane if run.start < stop and run.stop > start] for lane in lanes
    ]
    lanes = [[replace(run, start=run.start - start, stop=run.stop - start) for run in lane] for lane in lanes]
    is_utc = origin is not None and origin.is_utc
    return lanes, origin.time_ns + round(start * 1e9 / rate_hz) if origin and is_utc else None


def retunes(lanes: Sequence[Sequence[Run]]) -> tuple[int, ...]:
    """The samples at which any track's frequency differs from the one before, in a file or between files."""
    found = set()
    for lane in lanes:
        tuned_hz = None
        for run in lane:
            earlier = [tuning for tuning in run.part.tunings if tuning[0] <= run.first]
            during = [each for each in run.part.tunings if 0 < each[0] - run.first < run.stop - run.start]
            for stored, frequency_hz in earlier[-1:] + during:
                if tuned_hz not in (None, frequency_hz):
                    found.add(run.start + max(0, stored - run.first))
                tuned_hz = frequency_hz
    return tuple(sorted(found))


def _little(n_samples: int, rate_hz: float) -> int:
    """How much may be cut off so that channels start and end together."""
    return min(n_samples // 10, round(60 * rate_hz))


def _time_ns(part: Part) -> int:
    return part.start.time_ns if part.start else 0


def _restarts(track: Track) -> bool:
    """Whether consecutive files share a start time, which is then that of the session, or just zero."""
    times = {_time_ns(part) for part in track.parts}
    return track.parts[0].sensor is None and len(times) < len(track.parts)


def _late_ns(part: Part, before: Part, rate_hz: float) -> float:
    """How long after the end of `before` the part starts; 0 if that is within what the times can tell."""
    late_ns = _time_ns(part) - _time_ns(before) - before.length * 1e9 / rate_hz
    slack_ns = max(each.start.slack_ns if each.start else 0 for each in (part, before))
    return late_ns if abs(late_ns) > max(slack_ns, 0.5e9 / rate_hz) else 0


def _by_time(tracks: Sequence[Track], rate_hz: float, found: Survey) -> tuple[list[list[Run]], Start | None]:
    parts = [part for track in tracks for part in track.parts]
    earliest = min(parts, key=_time_ns)
    if len({part.start.is_utc for part in parts if part.start}) > 1:
        raise InputError("some of the files have a date and some have none, so they cannot be aligned")
    lanes, off_grid = [], []
    for track in tracks:
        positions: _Positions = []
        for part in sorted(track.parts, key=_time_ns):
            exact = (_time_ns(part) - _time_ns(earliest)) * rate_hz / 1e9
            position = round(exact)
            if positions:
                end = positions[-1][0] + positions[-1][1].length
                slack = (part.start.slack_ns if part.start else 0) * rate_hz / 1e9
                position = end if abs(exact - end) <= max(slack, 0.75) else position
            elif abs(exact - position) > 0.1:
                off_grid.append(track.label)
            positions.append((position, part))
        lanes.append(_without_overlap(positions, track, found))
    if off_grid:
        found.note(
            f"sampled between the other channels' samples, and moved to the nearest: {listing(off_grid)}"
        )
    return lanes, earliest.start


def _by_turn(tracks: Sequence[Track], rate_hz: float, found: Survey) -> tuple[list[list[Run]], Start | None]:
    """With no exact times, the tracks' n-th files start together, and follow the ones before."""
    odd = next((track for track in tracks if len(track.parts) != len(tracks[0].parts)), None)
    if odd:
        raise InputError(
            f"channel {tracks[0].label} has {len(tracks[0].parts)} files and {odd.label} has {len(odd.parts)}"
        )
    stamped = all(part.start for track in tracks for part in track.parts)
    turns = list(zip(*(sorted(t.parts, key=_time_ns) if stamped else t.parts for t in tracks), strict=True))
    leaders = [min(turn, key=lambda part: part.length) for turn in turns]
    delays_ns = [_late_ns(part, before, rate_hz) if stamped else 0 for before, part in pairwise(leaders)]
    if any(delay_ns < 0 for delay_ns in delays_ns):
        found.note("the files' start times overlap, so they are ignored")
        delays_ns = [0] * len(delays_ns)
    if len(turns) > 1:
        found.note(f"read one after another: {listing([turn[0].path.name for turn in turns])}")

    lanes: list[list[Run]] = [[] for _ in tracks]
    position = 0
    for turn, shortest, delay_ns in zip(turns, leaders, [0, *delays_ns], strict=True):
        _check_together(turn, shortest, rate_hz, found)
        if delay_ns:
            by_clock = round((_time_ns(shortest) - _time_ns(leaders[0])) * rate_hz / 1e9)
            position = max(position + 1, by_clock)
        stop = position + shortest.length
        for lane, part in zip(lanes, turn, strict=True):
            lane += [run.within(position, stop) for run in _runs(position, part) if run.start < stop]
        position = stop
    return lanes, leaders[0].start


def _check_together(turn: Sequence[Part], shortest: Part, rate_hz: float, found: Survey) -> None:
    longest = max(turn, key=lambda part: part.length)
    spare = longest.length - shortest.length
    if spare > _little(longest.length, rate_hz) and not found.allow_truncated:
        raise InputError(
            f"{shortest.path} has {shortest.length} samples and {longest.path} has {longest.length}: either "
            "they are not channels of one recording, or one is truncated (--allow-truncated cuts all to it)"
        )
    if spare:
        found.note(
            f"the files differ in length: {longest.path.name} is {spare} samples longer than "
            f"{shortest.path.name}; they are aligned at their starts and cut to the shortest"
        )
    if all(part.start for part in turn):
        first, last = min(turn, key=_time_ns), max(turn, key=_time_ns)
        apart_s = (_time_ns(last) - _time_ns(first)) / 1e9
        if apart_s > 2:
            raise InputError(
                f"{last.path} starts {apart_s:g} s after {first.path}; whole seconds cannot align channels"
            )
        if apart_s:
            found.note(f"the channels' start times are {apart_s:g} s apart, and are taken to be the same")


def _runs(position: int, part: Part) -> Iterator[Run]:
    first = 0
    for stop, missing in (*part.gaps, (part.n_samples, 0)):
        if stop > first:
            yield Run(position, position + stop - first, part, first)
        position += stop - first + missing
        first = stop


def _without_overlap(positions: _Positions, track: Track, found: Survey) -> list[Run]:
    lane: list[Run] = []
    repeated = 0
    for run in sorted((run for at, part in positions for run in _runs(at, part)), key=lambda run: run.start):
        covered = lane[-1].stop if lane else run.start
        repeated += max(0, min(covered, run.stop) - run.start)
        if run.stop > covered:
            lane.append(run.within(covered, run.stop))
    if repeated:
        found.note(f"{track.label}: {repeated} samples overlap earlier ones in time, and are left out")
    return lane
