"""Sorting parts into tracks: the parts of one track follow one another, and tracks lie side by side."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from faintwatch.errors import InputError
from faintwatch.recordings.channels import listing
from faintwatch.recordings.names import distinguishing, natural_key, split_stamp
from faintwatch.recordings.parts import Part, Survey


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


def sort_into_tracks(parts: Sequence[Part], found: Survey) -> list[Track]:
    """Formats that name their sensors decide for themselves. Otherwise mono files are one channel each,
    and files of several channels are consecutive."""
    parts = [_with_time_from_name(part) for part in parts]
    named = [part for part in parts if part.sensor is not None]
    if len(named) == len(parts):
        return _by_sensor(parts)
    if named:
        other = next(part for part in parts if part.sensor is None)
        raise InputError(
            f"{named[0].path} names its sensors and {other.path} does not, so they cannot be one recording"
        )
    odd = next((part for part in parts if part.channels != parts[0].channels), None)
    if odd:
        raise InputError(
            f"{parts[0].path} has {parts[0].channels} channels and {odd.path} has {odd.channels}; "
            "give one mono file per channel, or consecutive files with the same channels"
        )
    if parts[0].channels == 1 and len(parts) > 1:
        return _by_file_name(parts, found)
    return [_consecutive(parts)]


def _with_time_from_name(part: Part) -> Part:
    return part if part.start else replace(part, start=split_stamp(part.path.stem)[1])


def _by_sensor(parts: Sequence[Part]) -> list[Track]:
    groups: dict[str, list[Part]] = {}
    for part in parts:
        groups.setdefault(str(part.sensor), []).append(part)
    order = list(groups)
    # A Collection's order is meant. Seismic records come in any order, which must not change the numbering.
    if not parts[0].path.suffix.startswith(".sigmf"):
        order.sort(key=natural_key)
    return [Track(tuple(groups[sensor]), groups[sensor][0].names) for sensor in order]


def _by_file_name(parts: Sequence[Part], found: Survey) -> list[Track]:
    """Files whose names differ only in a time, or in their folder, continue the same channel."""
    groups: dict[str, list[Part]] = {}
    for label_of in (_stem, _folder_and_stem):
        groups = {}
        for part in sorted(parts, key=lambda part: natural_key(str(part.path))):
            groups.setdefault(label_of(part), []).append(part)
        if len(groups) > 1:
            break
    labels = sorted(groups, key=natural_key)
    names = distinguishing(labels)
    if len(groups) > 1:
        found.note(f"each mono file is a channel, in this order: {listing(names, 16)}")
    return [Track(tuple(groups[label]), (name,)) for label, name in zip(labels, names, strict=True)]


def _stem(part: Part) -> str:
    return split_stamp(part.path.name.removesuffix(".gz").removesuffix(part.path.suffix))[0]


def _folder_and_stem(part: Part) -> str:
    return split_stamp(str(part.path.absolute().parent))[0] + os.sep + _stem(part)


def _consecutive(parts: Sequence[Part]) -> Track:
    named = [part for part in parts if part.names]
    odd = next((part for part in named if part.names != named[0].names), None)
    if odd:
        raise InputError(
            f"consecutive files must have the same channels, but {named[0].path} has "
            f"{listing(named[0].names or ())} and {odd.path} has {listing(odd.names or ())}"
        )
    # A shell lists part10 before part2. Names that differ in more than numbers were put in order by hand.
    if len({re.sub(r"[0-9]+", "0", str(part.path)) for part in parts}) == 1:
        parts = sorted(parts, key=lambda part: natural_key(str(part.path)))
    return Track(tuple(parts), named[0].names if named else None)
