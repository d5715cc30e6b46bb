"""Settling when each file began, from its metadata, its name, the other files and --timezone.

No source of time is dropped because another is missing or local. Where two contradict each other, the file
keeps its place among the others, but has no UTC.
"""

from collections.abc import Sequence
from dataclasses import replace

from faintwatch.recordings.channels import listing
from faintwatch.recordings.names import split_stamps
from faintwatch.recordings.parts import Part, Start, Survey
from faintwatch.recordings.utc import format_utc, utc_readings

_ZONE_STEP_NS = 900 * 10**9
_WIDEST_ZONE_NS = 14 * 3600 * 10**9
_AGREE_NS = 3 * 10**9
"""A recorder names a file and stamps it at slightly different moments."""
_NEVER_SET_NS = (0, 365 * 86400 * 10**9)
"""A clock that was never set counts from 1970."""


def date_parts(parts: Sequence[Part], found: Survey) -> list[Part]:
    """The parts, each with the best start that is known for it."""
    dated, doubted, offsets_ns = [], set(), set()
    for index, part in enumerate(parts):
        stated, named = part.start, _in_name(part)
        start = stated or named
        if stated and named and not (stated.exact and stated.is_utc):
            offset_ns = _zone_offset_ns(stated, named)
            if offset_ns is None:
                start = named
                # A local time in a header is often just when an editor saved the file.
                if stated.is_utc:
                    doubted.add(index)
            elif stated.is_utc != named.is_utc:
                offsets_ns.add(offset_ns if named.is_utc else -offset_ns)
                start = stated if stated.is_utc else _shifted(stated, -offset_ns)
        if start and not start.exact and _NEVER_SET_NS[0] <= start.time_ns < _NEVER_SET_NS[1]:
            doubted.add(index)
        dated.append(replace(part, start=start))

    local: list[Part] = []
    unsure: list[Part] = []
    for index, part in enumerate(dated):
        if part.start and index in doubted:
            dated[index] = replace(part, start=replace(part.start, is_utc=False))
        elif part.start and not part.start.is_utc:
            readings = _utc_readings(part.start, offsets_ns, found)
            if len(readings) == 1:
                dated[index] = replace(part, start=_shifted(part.start, readings[0] - part.start.time_ns))
            else:
                (unsure if readings else local).append(part)
    if doubted:
        found.note(
            "no UTC is given where the recorder's clock was never set, or the time in a file's name "
            f"contradicts its metadata: {listing([parts[index].path.name for index in sorted(doubted)])}"
        )
    if unsure:
        names = listing([part.path.name for part in unsure])
        found.note(f"no UTC is given for files that began while the clocks changed: {names}")
    # Editors stamp the files that they save, so one file's header alone is not worth a remark.
    if local and local[0].start and (len(local) > 1 or _in_name(local[0])):
        began = format_utc(local[0].start.time_ns, "seconds").removesuffix("Z")
        found.note(
            f"{local[0].path.name} began at {began} in an unknown zone; for UTC times, give --timezone"
        )
    return dated


def _in_name(part: Part) -> Start | None:
    """Of two times in a name, the last is the file's own, unless it is where the file ends."""
    starts = split_stamps(part.path.name)[1] if part.in_file else []
    if len(starts) > 1 and part.rate_hz:
        end_ns = starts[-2].time_ns + part.length * 1e9 / part.rate_hz
        if abs(starts[-1].time_ns - end_ns) <= _AGREE_NS:
            return starts[-2]
    return starts[-1] if starts else None


def _zone_offset_ns(stated: Start, named: Start) -> int | None:
    """How far `stated` is ahead, if the two are one moment in different zones. None if they are not."""
    ahead_ns = stated.time_ns - named.time_ns
    offset_ns = 0 if stated.is_utc == named.is_utc else round(ahead_ns / _ZONE_STEP_NS) * _ZONE_STEP_NS
    return offset_ns if abs(ahead_ns - offset_ns) <= _AGREE_NS and abs(offset_ns) <= _WIDEST_ZONE_NS else None


def _utc_readings(local: Start, offsets_ns: set[int], found: Survey) -> list[int]:
    """Files that give both a local time and UTC show the zone of those that give only the first."""
    if found.zone:
        return utc_readings(local.time_ns, found.zone)
    return [local.time_ns - offset_ns for offset_ns in offsets_ns] if len(offsets_ns) == 1 else []


def _shifted(start: Start, by_ns: int) -> Start:
    return replace(start, time_ns=start.time_ns + by_ns, is_utc=True)
