"""Sorting parts into tracks: the parts of one track follow one another, and tracks lie side by side."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from faintwatch.errors import InputError
from faintwatch.recordings.channels import listing
from faintwatch.recordings.names import distinguishing, natural_key, split_stamps, without_dates
from faintwatch.recordings.parts import Part, Survey

_SENSOR_WORD = re.compile(
    r"(?:rx|receiver|sdr|ant|antenna|ch|chan|channel|mic|mics|sensor|pair|node|unit|tr|hyd|hydrophone)"
    r"[-_ ]?(?:\d+(?:[-_+]?\d+)?|[a-z])|left|right|front|rear|north|south|east|west",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Track:
    parts: tuple[Part, ...]
    names: tuple[str, ...] | None

    @property
    def channels(self) -> int:
        return self.parts[0].channels

    @property
    def label(self) -> str:
        return listing(self.names, 3) if self.names else str(self.parts[0].path)


def sort_into_tracks(parts: Sequence[Part], side_by_side: bool | None, found: Survey) -> list[Track]:
    """Formats that name their sensors decide for themselves. Otherwise, unless `side_by_side` says,
    mono files are one channel each, and files of several channels are consecutive."""
    named = [part for part in parts if part.sensor is not None]
    if len(named) == len(parts):
        return _by_sensor(parts)
    if named:
        other = next(part for part in parts if part.sensor is None)
        raise InputError(
            f"{named[0].path} names its sensors and {other.path} does not, so they cannot be one recording"
        )
    are_mono = all(part.channels == 1 for part in parts)
    if len(parts) > 1 and (are_mono if side_by_side is None else side_by_side):
        return _by_file_name(parts, found, must_split=bool(side_by_side))
    odd = next((part for part in parts if part.channels != parts[0].channels), None)
    if odd:
        raise InputError(
            f"{parts[0].path} has {parts[0].channels} channels and {odd.path} has {odd.channels}, so they "
            "cannot follow one another; if they were recorded at the same time, give --side-by-side"
        )
    if side_by_side is None and (reason := _why_simultaneous(parts)):
        raise InputError(
            f"{listing([part.path.name for part in parts], 4)} {reason}. If they were recorded at the same "
            "time, give --side-by-side (and --iq if each holds I and Q); if one after another, --consecutive"
        )
    return [_consecutive(parts)]


def _by_sensor(parts: Sequence[Part]) -> list[Track]:
    groups: dict[str, list[Part]] = {}
    for part in parts:
        groups.setdefault(str(part.sensor), []).append(part)
    order = list(groups)
    # A Collection's order is meant. Seismic records come in any order, which must not change the numbering.
    if not (parts[0].count and parts[0].count.outranks_dates):
        order.sort(key=natural_key)
    return [Track(_with_file_offsets(groups[sensor]), groups[sensor][0].names) for sensor in order]


def _with_file_offsets(parts: Sequence[Part]) -> tuple[Part, ...]:
    """A seismic file holds a part for each stretch between gaps."""
    firsts_ns: dict[object, int] = {}
    for part in parts:
        if part.start:
            firsts_ns[part.path] = min(part.start.time_ns, firsts_ns.get(part.path, part.start.time_ns))
    return tuple(
        replace(part, file_offset=round((part.start.time_ns - firsts_ns[part.path]) * part.rate_hz / 1e9))
        if part.start and part.rate_hz
        else part
        for part in parts
    )


def _by_file_name(parts: Sequence[Part], found: Survey, *, must_split: bool) -> list[Track]:
    """Files whose names differ only in a time, or in their folder, continue the same channels."""
    groups = _by_label(parts)
    if must_split and len(groups) == 1:
        raise InputError(
            f"the names of {listing([part.path.name for part in parts], 4)} differ only in their times, "
            "so they cannot lie side by side; leave out --side-by-side"
        )
    labels = sorted(groups, key=natural_key)
    tracks = []
    for label, name in zip(labels, distinguishing(labels), strict=True):
        first = groups[label][0]
        if odd := next((part for part in groups[label] if part.channels != first.channels), None):
            raise InputError(f"{first.path} has {first.channels} channels and {odd.path} has {odd.channels}")
        inner = first.names or [str(number + 1) for number in range(first.channels)]
        names = (name,) if first.channels == 1 else tuple(f"{name}.{each}" for each in inner)
        tracks.append(Track(tuple(groups[label]), names))
    if len(groups) > 1:
        what = "each mono file is a channel" if tracks[0].channels == 1 else "the files lie side by side"
        found.note(
            f"{what}, in this order: {listing([n for track in tracks for n in track.names or ()], 16)}"
        )
    return tracks


def _by_label(parts: Sequence[Part]) -> dict[str, list[Part]]:
    ordered = sorted(parts, key=lambda part: natural_key(str(part.path)))
    groups: dict[str, list[Part]] = {}
    for label_of in (_stem, _folder_and_stem):
        groups = {}
        for part in ordered:
            groups.setdefault(label_of(part), []).append(part)
        if len(groups) > 1:
            break
    return (len(groups) == len(parts) and _by_numbered_take(ordered)) or groups


def _by_numbered_take(parts: Sequence[Part]) -> dict[str, list[Part]]:
    """Some recorders number each take, as in T01_1 and T02_1, and keep its time in the metadata."""
    takes: dict[int, list[Part]] = {}
    for part in parts:
        if part.start is None:
            return {}
        takes.setdefault(part.start.time_ns, []).append(part)
    if len(takes) < 2 or min(map(len, takes.values())) < 2:
        return {}
    groups: dict[str, list[Part]] = {}
    for take in takes.values():
        for part, name in zip(take, distinguishing([_stem(part) for part in take]), strict=True):
            groups.setdefault(name, []).append(part)
    return groups if len(groups) == max(map(len, takes.values())) else {}


def _stem(part: Part) -> str:
    stem = part.path.name.removesuffix(".gz").removesuffix(part.path.suffix)
    # An early AudioMoth names a file by its Unix time, in hexadecimal.
    if part.start and stem == f"{part.start.time_ns // 10**9:08X}":
        return ""
    return split_stamps(stem)[0]


def _folder_and_stem(part: Part) -> str:
    return without_dates(str(part.path.absolute().parent)) + os.sep + _stem(part)


def _why_simultaneous(parts: Sequence[Part]) -> str | None:
    """Why files of several channels may be parts of one array, rather than one after another."""
    groups = _by_label(parts)
    if len(groups) < 2:
        return None
    firsts = [group[0] for group in groups.values()]
    lengths = [part.length for part in firsts]
    starts_ns = [part.start.time_ns for part in firsts if part.start]
    together = len(starts_ns) == len(firsts) and max(starts_ns) - min(starts_ns) <= 2 * 10**9
    counts = [part.count.samples for part in firsts if part.count]
    if min(lengths) < 0.9 * max(lengths) or (counts and max(counts) - min(counts) > min(lengths) / 2):
        return None
    if (
        together
        and firsts[0].rate_hz
        and max(starts_ns) - min(starts_ns) > 0.5e9 * lengths[0] / firsts[0].rate_hz
    ):
        return None
    names = distinguishing(list(groups))
    # A bare number has had `ch` put before it, and says nothing.
    worded = all(name.lower() in label.lower() for name, label in zip(names, groups, strict=True))
    if worded and all(map(_SENSOR_WORD.fullmatch, names)) and (together or not starts_ns):
        return "are of about one length, and are named like sensors"
    several_each = all(len(group) > 1 for group in groups.values())
    numbered = len({re.sub(r"[0-9]+", "0", label) for label in groups}) == 1
    if together and (several_each or not numbered):
        return "begin at the same time"
    return None


def _consecutive(parts: Sequence[Part]) -> Track:
    named = [part for part in parts if part.names]
    odd = next((part for part in named if part.names != named[0].names), None)
    if odd:
        raise InputError(
            f"consecutive files must have the same channels, but {named[0].path} has "
            f"{listing(named[0].names or ())} and {odd.path} has {listing(odd.names or ())}; "
            "if they were recorded at the same time, give --side-by-side"
        )
    # A shell lists part10 before part2. Names that differ in more than numbers were put in order by hand.
    if len({re.sub(r"[0-9]+", "0", str(part.path)) for part in parts}) == 1:
        parts = sorted(parts, key=lambda part: natural_key(str(part.path)))
    return Track(tuple(parts), named[0].names if named else None)
