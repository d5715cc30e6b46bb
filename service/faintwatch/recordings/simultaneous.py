"""Grouping files into takes. A take is the files that were recorded together, at most one from each track."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from faintwatch.errors import InputError
from faintwatch.recordings.channels import listing
from faintwatch.recordings.names import natural_key
from faintwatch.recordings.parts import Part, Survey
from faintwatch.recordings.segments import ragged_samples
from faintwatch.recordings.tracks import Track

_Files = dict[int, Part]
"""By the index of their track."""
_TOGETHER_NS = 2 * 10**9


@dataclass(frozen=True)
class Take:
    files: _Files
    offsets: dict[int, int]
    """How many samples after the take's start each file begins."""
    length: int
    leader: Part
    """The file whose times stand for the take's."""


def sort_into_takes(tracks: Sequence[Track], rate_hz: float, found: Survey) -> list[Take]:
    """The takes, in order of time."""
    # Local times cannot be compared with UTC, so beside it they count as none.
    has_utc = any(part.start and part.start.is_utc for track in tracks for part in track.parts)
    ordered = [
        _in_order(
            [p if not has_utc or (p.start and p.start.is_utc) else replace(p, start=None) for p in parts]
        )
        for parts in (track.parts for track in tracks)
    ]
    groups = _group(tracks, ordered, rate_hz)
    for index, track in enumerate(tracks):
        if lacking := [next(iter(files.values())).path.name for files in groups if index not in files]:
            found.note(f"{track.label} has no file to go with {listing(lacking, 4)}, and is missing there")
    return [_align(files, rate_hz, found, is_alone=len(groups) == 1) for files in groups]


def _time_ns(part: Part) -> int:
    return part.start.time_ns if part.start else 0


def _in_order(parts: Sequence[Part]) -> list[Part]:
    """A file with no time stays after the one that it followed."""
    keys: list[float] = []
    for part in parts:
        keys.append(part.start.time_ns if part.start else keys[-1] if keys else -float("inf"))
    return [parts[index] for index in sorted(range(len(parts)), key=keys.__getitem__)]


def _group(tracks: Sequence[Track], ordered: Sequence[list[Part]], rate_hz: float) -> list[_Files]:
    indexed = [(index, part) for index, parts in enumerate(ordered) for part in parts]
    dated = all(
        all(part.start for part in parts) and len(set(map(_time_ns, parts))) == len(parts)
        for parts in ordered
    )
    if dated and len(indexed) > len(tracks):
        groups: list[_Files] = []
        halfway_ns = 0.0
        for index, part in sorted(indexed, key=lambda pair: _time_ns(pair[1])):
            if not groups or index in groups[-1] or _time_ns(part) > halfway_ns:
                groups.append({})
                halfway_ns = _time_ns(part) + max(_TOGETHER_NS, part.length * 0.5e9 / rate_hz)
            groups[-1][index] = part
        return groups
    by_folder: dict[str, _Files] = {}
    for index, part in indexed:
        by_folder.setdefault(str(part.path.parent), {})[index] = part
    odd = next((index for index, parts in enumerate(ordered) if len(parts) != len(ordered[0])), None)
    if odd is None:
        return [dict(enumerate(parts)) for parts in zip(*ordered, strict=True)]
    if sum(map(len, by_folder.values())) == len(indexed):
        return [by_folder[folder] for folder in sorted(by_folder, key=natural_key)]
    raise InputError(
        f"channel {tracks[0].label} has {len(ordered[0])} files "
        f"and {tracks[odd].label} has {len(ordered[odd])}"
    )


def _align(files: _Files, rate_hz: float, found: Survey, *, is_alone: bool) -> Take:
    parts = list(files.values())
    if all(part.count for part in parts) and any(part.count and part.count.is_stated for part in parts):
        places = {index: part.count.samples for index, part in files.items() if part.count}
    elif all(part.start and part.start.exact for part in parts):
        places = {
            index: (_time_ns(part) - _time_ns(parts[0])) * rate_hz / 1e9 for index, part in files.items()
        }
    else:
        places = dict.fromkeys(files, 0)
    offsets = {index: round(place - min(places.values())) for index, place in places.items()}
    if any(offsets.values()):
        length = max(offsets[index] + part.length for index, part in files.items())
        return Take(files, offsets, length, files[min(offsets, key=offsets.__getitem__)])

    _check_starts(parts, found)
    leader = min(parts, key=lambda part: (part.start is None, part.length))
    shortest, longest = min(parts, key=lambda part: part.length), max(parts, key=lambda part: part.length)
    spare = longest.length - shortest.length
    if spare > ragged_samples(longest.length, rate_hz):
        if not is_alone:
            found.note(f"{shortest.path.name} ends {spare} samples before {longest.path.name}, leaving a gap")
            return Take(files, offsets, longest.length, leader)
        if not found.allow_truncated:
            raise InputError(
                f"{shortest.path} has {shortest.length} samples and {longest.path} has {longest.length}: "
                "either they are not channels of one recording, or one is truncated "
                "(--allow-truncated cuts all to it)"
            )
    if spare:
        found.note(
            f"the files differ in length: {longest.path.name} is {spare} samples longer than "
            f"{shortest.path.name}; they are aligned at their starts and cut to the shortest"
        )
    return Take(files, offsets, shortest.length, leader)


def _check_starts(parts: Sequence[Part], found: Survey) -> None:
    if dated := [part for part in parts if part.start]:
        first, last = min(dated, key=_time_ns), max(dated, key=_time_ns)
        apart_s = (_time_ns(last) - _time_ns(first)) / 1e9
        if apart_s > _TOGETHER_NS / 1e9:
            raise InputError(
                f"{last.path} starts {apart_s:g} s after {first.path}; whole seconds cannot align channels"
            )
        if apart_s:
            found.note(f"the channels' start times are {apart_s:g} s apart, and are taken to be the same")
