"""Laying tracks on one sample clock.

Missing time stays missing, and no sample is ever moved by more than its start time's precision.
Whatever is left out or rounded gets a note.

Parts are placed by the best clock that they all share: a receiver's count, then exact dates, then any other
count. With none of these, `takes` places them one after another.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

from faintwatch.errors import InputError
from faintwatch.recordings.channels import listing
from faintwatch.recordings.parts import Part, Survey
from faintwatch.recordings.segments import Anchor, Segment, cut, cut_anchors, ragged_samples, segments_of
from faintwatch.recordings.takes import lay_out_takes
from faintwatch.recordings.tracks import Track

_Place = Callable[[Part], tuple[float, float]]
"""A part's position in samples, and how far that may be out."""
_DISAGREE_NS = 2 * 10**9


def lay_out(
    tracks: Sequence[Track], rate_hz: float, found: Survey
) -> tuple[list[list[Segment]], list[Anchor]]:
    """The segments of each track, in order and without overlap, and the UTC times, from sample 0's on."""
    if _count_apart(tracks):
        found.note(
            "by their sample counts the channels never overlap, so the counts are not used to align them"
        )
        tracks = [
            replace(each, parts=tuple(replace(part, count=None) for part in each.parts)) for each in tracks
        ]
    by_track, anchors = _place(tracks, rate_hz, found)
    firsts, lasts = [kept[0].start for kept in by_track if kept], [kept[-1].stop for kept in by_track if kept]
    ragged = ragged_samples(max(lasts), rate_hz)
    start = max(first for first in firsts if first <= ragged)
    stop = min(last for last in lasts if last >= max(lasts) - ragged)
    if start or stop < max(lasts):
        found.note(
            f"the channels differ in start or length, so {start} samples at the start and "
            f"{max(lasts) - stop} at the end are left out to align them"
        )
    return [cut(kept, start, stop) for kept in by_track], cut_anchors(anchors, start, rate_hz)


def _place(
    tracks: Sequence[Track], rate_hz: float, found: Survey
) -> tuple[list[list[Segment]], list[Anchor]]:
    parts = [part for track in tracks for part in track.parts]
    counted = all(part.count for part in parts) and any(part.count and part.count.is_stated for part in parts)
    outranking = counted and all(part.count and part.count.outranks_dates for part in parts)
    seismic = all(part.sensor and not (part.count and part.count.outranks_dates) for part in parts)
    clocks = {part.start.is_utc if part.start and part.start.exact else None for part in parts}
    if seismic and True in clocks and len(clocks) > 1:
        raise InputError("some of the files have a date and some have none, so they cannot be aligned")
    dated = clocks in ({True}, {False}) and not outranking
    if dated and (seismic or (len(tracks) > 1 and not any(map(_repeats_a_date, tracks)))):
        return _by_date(tracks, rate_hz, found)
    if counted and not any(map(_count_restarts, tracks)):
        apart_ns = _dates_against_counts_ns(parts, rate_hz)
        if outranking and apart_ns > _DISAGREE_NS:
            found.note(
                f"the files' times and sample counts differ by {apart_ns / 1e9:g} s; the counts are used"
            )
        if outranking or apart_ns <= _DISAGREE_NS:
            return _by_count(tracks, rate_hz, found)
    return lay_out_takes(tracks, rate_hz, found)


def _time_ns(part: Part) -> int:
    return part.start.time_ns if part.start else 0


def _count(part: Part) -> float:
    return part.count.samples if part.count else 0


def _repeats_a_date(track: Track) -> bool:
    """Whether consecutive files share a start time, which is then that of the session."""
    return len(set(map(_time_ns, track.parts))) < len(track.parts)


def _count_apart(tracks: Sequence[Track]) -> bool:
    """Whether each receiver has a counter of its own."""
    if len(tracks) < 2 or not all(part.count for track in tracks for part in track.parts):
        return False
    firsts = [min(map(_count, track.parts)) for track in tracks]
    ends = [max(_count(part) + part.length for part in track.parts) for track in tracks]
    return sorted(firsts)[1] >= min(ends) and max(firsts) >= sorted(ends)[-2]


def _count_restarts(track: Track) -> bool:
    """Whether the count began again, so that it cannot place all of the files."""
    for before, part in pairwise(sorted(track.parts, key=_count)):
        if _count(part) - _count(before) < before.length / 2:
            return True
        overlaps = _count(part) - _count(before) < before.length - 1
        if overlaps and part.start and before.start and _time_ns(part) < _time_ns(before):
            return True
    return False


def _dates_against_counts_ns(parts: Sequence[Part], rate_hz: float) -> float:
    """How far the parts differ on the date at which the count was zero."""
    zeros_ns = [_time_ns(part) - round(_count(part) * 1e9 / rate_hz) for part in parts if part.start]
    return max(zeros_ns) - min(zeros_ns) if zeros_ns else 0


def _by_date(
    tracks: Sequence[Track], rate_hz: float, found: Survey
) -> tuple[list[list[Segment]], list[Anchor]]:
    origin = min((part for track in tracks for part in track.parts), key=_time_ns).start
    assert origin is not None

    def place(part: Part) -> tuple[float, float]:
        slack_ns = part.start.slack_ns if part.start else 0
        return (_time_ns(part) - origin.time_ns) * rate_hz / 1e9, slack_ns * rate_hz / 1e9

    return _by_position(tracks, place, found), [(0, origin.time_ns if origin.is_utc else None)]


def _by_count(
    tracks: Sequence[Track], rate_hz: float, found: Survey
) -> tuple[list[list[Segment]], list[Anchor]]:
    parts = sorted((part for track in tracks for part in track.parts), key=_count)

    def place(part: Part) -> tuple[float, float]:
        return _count(part) - _count(parts[0]), part.count.slack if part.count else 0

    dated = [part for part in parts if part.start and part.start.is_utc]
    best = max(dated, key=lambda part: bool(part.start and part.start.exact), default=None)
    start_ns = None if best is None else _time_ns(best) - round(place(best)[0] * 1e9 / rate_hz)
    return _by_position(tracks, place, found), [(0, start_ns)]


def _by_position(tracks: Sequence[Track], place: _Place, found: Survey) -> list[list[Segment]]:
    by_track, off_grid = [], []
    for track in tracks:
        segments: list[Segment] = []
        end = None
        for part in sorted(track.parts, key=lambda part: place(part)[0]):
            exact, slack = place(part)
            position = round(exact)
            if end is not None and abs(exact - end) <= max(slack, 0.75):
                position = end
            elif end is None and abs(exact - position) > 0.1:
                off_grid.append(track.label)
            segments += segments_of(part, position)
            end = position + part.length
        by_track.append(_without_overlap(segments, track, found))
    if off_grid:
        found.note(
            f"sampled between the other channels' samples, and moved to the nearest: {listing(off_grid)}"
        )
    return by_track


def _without_overlap(segments: Sequence[Segment], track: Track, found: Survey) -> list[Segment]:
    kept: list[Segment] = []
    repeated = 0
    for segment in sorted(segments, key=lambda segment: segment.start):
        covered = kept[-1].stop if kept else segment.start
        repeated += max(0, min(covered, segment.stop) - segment.start)
        if segment.stop > covered:
            kept.append(segment.within(covered, segment.stop))
    if repeated:
        found.note(f"{track.label}: {repeated} samples overlap earlier ones in time, and are left out")
    return kept
