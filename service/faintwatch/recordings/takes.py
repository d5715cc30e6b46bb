"""Laying takes one after another, each as near to its own time as the one before allows.

A sample is left out only if it is seen to repeat an earlier one. Each take is timed by its own start, so a
fault in one file's time touches no file but those that it contradicts.
"""

from collections.abc import Sequence

import numpy as np

from faintwatch.recordings.channels import listing
from faintwatch.recordings.parts import Part, Start, Survey
from faintwatch.recordings.segments import Anchor, Segment, between, segments_of
from faintwatch.recordings.simultaneous import Take, sort_into_takes
from faintwatch.recordings.tracks import Track

_CLOCK_STEP_NS = 3 * 10**9
"""Times that overlap by less than this are those of a clock that was corrected, and both still stand."""
_COMPARED_SAMPLES = 64
_MOST_SEARCHED_VALUES = 1 << 24


def lay_out_takes(
    tracks: Sequence[Track], rate_hz: float, found: Survey
) -> tuple[list[list[Segment]], list[Anchor]]:
    takes = sort_into_takes(tracks, rate_hz, found)
    if len(takes) > 1:
        unknown = len(tracks) == 1 and not any(take.leader.start for take in takes)
        hint = "; if they were recorded at the same time, give --side-by-side" if unknown else ""
        found.note(f"read one after another: {listing([take.leader.path.name for take in takes])}{hint}")
    placer = _Placer(rate_hz, found)
    by_track: list[list[Segment]] = [[] for _ in tracks]
    for take in takes:
        end = placer.end
        position = placer.place(take)
        for index, part in take.files.items():
            segments = list(segments_of(part, position + take.offsets[index]))
            by_track[index] += between(segments, end, position + take.length) if placer.end > end else ()
    if any(time_ns is not None for _, time_ns in placer.anchors) and placer.undated:
        found.note(
            f"these files have no time of their own, so no UTC is given in them: {listing(placer.undated)}"
        )
    return by_track, placer.anchors


class _Placer:
    def __init__(self, rate_hz: float, found: Survey) -> None:
        self.end = 0
        self.anchors: list[Anchor] = []
        self.undated: list[str] = []
        self._rate_hz, self._found = rate_hz, found
        self._before: tuple[int, Take] | None = None
        """The last take, with its position."""
        self._stamp: tuple[int, Start] | None = None
        """The last new start time, with its position."""
        self._origin: tuple[int, Start] | None = None
        """The start from which the clock has run on since."""

    def place(self, take: Take) -> int:
        """Where the take begins. That is before `end` if it opens with samples that are already placed."""
        start, counted = take.leader.start, self._by_count(take)
        if counted is not None and (self._origin or not start):
            position = counted
        elif start is None:
            position, self._origin = self.end, None
            self.undated.append(take.leader.path.name)
            self._anchor(position, None)
        elif self._origin and self._stamp and start.time_ns == self._stamp[1].time_ns:
            position = self.end  # The time is the session's, and runs on.
        else:
            position = self._by_date(take, start) if counted is None else self._time(counted, start)
            self._stamp = position, start
        if position + take.length > self.end:
            self._before, self.end = (position, take), position + take.length
        return position

    def _by_count(self, take: Take) -> int | None:
        """The position by a count that has carried on from the take before, if the dates bear that out."""
        if self._before is None:
            return None
        position, before = self._before
        count, earlier = take.leader.count, before.leader.count
        if not (count and earlier and count.is_stated):
            return None
        missing = count.samples - earlier.samples - before.length
        slack = max(count.slack, 0.75)
        if missing < -slack:
            return None
        position = self.end + (round(missing) if missing > slack else 0)
        start = take.leader.start
        if start and self._stamp and abs(self._late_ns(self._stamp, position, start)) > _CLOCK_STEP_NS:
            return None
        return position

    def _by_date(self, take: Take, start: Start) -> int:
        if self._stamp is None or self._before is None:
            return self._time(self.end, start)
        before, slack_ns = self._before[1], self._slack_ns(start)
        late_ns = self._late_ns(self._stamp, self.end, start)
        if late_ns >= slack_ns:
            by_clock = self._late_ns(self._origin or self._stamp, self.end, start) * self._rate_hz / 1e9
            return self._time(self.end + max(1, round(by_clock)), start)
        early, slack = -late_ns * self._rate_hz / 1e9, slack_ns * self._rate_hz / 1e9
        if early > 0.5 and (repeated := _repeated(before, take, early, slack)):
            self._found.note(
                f"{take.leader.path.name} opens with {min(repeated, take.length)} samples that overlap "
                f"{before.leader.path.name}; they are read once"
            )
            return self._time(self.end - repeated, start)
        if -late_ns <= _CLOCK_STEP_NS or before.leader.start is None:
            return self._time(self.end, start)
        self._found.note(
            f"by their times {before.leader.path.name} and {take.leader.path.name} overlap by "
            f"{-late_ns / 1e9:g} s, but their samples differ; both are read whole, with no UTC"
        )
        self._anchor(self._before[0], None)
        self._origin = None
        return self.end

    def _time(self, position: int, start: Start) -> int:
        """Time the samples from `position` on by `start`, unless the clock has run on to just that."""
        if self._origin is None or abs(self._late_ns(self._origin, position, start)) >= self._slack_ns(start):
            self._origin = position, start
            first = max(position, self.end)
            time_ns = start.time_ns + round((first - position) * 1e9 / self._rate_hz)
            self._anchor(first, time_ns if start.is_utc else None)
        return position

    def _anchor(self, position: int, time_ns: int | None) -> None:
        while self.anchors and self.anchors[-1][0] >= position:
            self.anchors.pop()
        if not self.anchors or time_ns is not None or self.anchors[-1][1] is not None:
            self.anchors.append((position, time_ns))

    def _late_ns(self, since: tuple[int, Start], position: int, start: Start) -> float:
        """How much later `start` is than a clock that ran on from `since` to `position`."""
        return start.time_ns - since[1].time_ns - (position - since[0]) * 1e9 / self._rate_hz

    def _slack_ns(self, start: Start) -> float:
        return max(start.slack_ns, self._stamp[1].slack_ns if self._stamp else 0, 0.75e9 / self._rate_hz)


def _repeated(before: Take, take: Take, expected: float, slack: float) -> int:
    """How many samples before the end of `before` the same samples begin as open `take`. 0 if nowhere."""
    index = next((index for index in take.files if index in before.files), None)
    if index is None or take.offsets[index] or before.offsets[index]:
        return 0
    earlier, later = before.files[index], take.files[index]
    end = earlier.n_samples - max(0, earlier.length - before.length)
    slack = min(slack + 1, _MOST_SEARCHED_VALUES // earlier.channels)
    first, last = max(0, round(end - expected - slack)), min(end - 1, round(end - expected + slack))
    found = _find_opening(earlier, first, last, later) if first <= last else []
    return end - found[0] if len(found) == 1 else 0


def _find_opening(earlier: Part, first: int, last: int, later: Part) -> list[int]:
    """The samples of `earlier`, from `first` to `last`, at which the opening of `later` is found."""
    opening = later.read(0, min(_COMPARED_SAMPLES, later.n_samples))
    searched = earlier.read(first, min(last + len(opening), earlier.n_samples))
    # With few samples left to compare, a match could be chance.
    least = -(-min(16, opening.size) // later.channels)
    places = np.arange(min(last - first + 1, len(searched) - least + 1))
    for row, values in enumerate(opening):
        there = searched[np.minimum(places + row, len(searched) - 1)]
        same = ((there == values) | (np.isnan(there) & np.isnan(values))).all(axis=1)
        places = places[same | (places + row >= len(searched))]
    return [first + int(place) for place in places[:2]]
