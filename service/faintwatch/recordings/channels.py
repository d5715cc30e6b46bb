"""Choosing channels by number or name."""

import re
from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from unicodedata import normalize

from faintwatch.errors import InputError

_NUMBERS = re.compile(r"([0-9]{1,9})(?:\s*-\s*([0-9]{1,9}))?")


def listing(names: Sequence[object], limit: int = 8) -> str:
    """The items with commas between them, less the middle of a long list."""
    shown = names if len(names) <= limit else [*names[: limit - 1], "...", names[-1]]
    return ", ".join(map(str, shown))


def pick_channels(
    spec: str, n_channels: int, names: Sequence[str] | None = None, note: Callable[[str], None] | None = None
) -> list[int]:
    """The indices, from 0 and in the order asked for, that a list such as `1-4,7,CN.YKR*` picks.

    Numbers count from 1. A name may hold wildcards, or be one field of a dotted name, such as a station.
    A number that cannot be a channel's, being too large or having a 0 before it, may be a station's code.
    """
    picked: list[int] = []
    for item in (item.strip() for item in spec.split(",")):
        if not item:
            raise InputError(f"--channels {spec!r} has an empty item; write it as in 1-4,7")
        numbers = _NUMBERS.fullmatch(item)
        if numbers is None:
            found = _by_name(item, n_channels, names)
        elif (coded := _by_code(numbers, names)) and (
            int(numbers[2] or numbers[1]) > n_channels or item[0] == "0"
        ):
            found = coded
        else:
            found = _by_number(numbers, n_channels)
            if names and note and coded and coded != found:
                note(
                    f"--channels {spec} counts channels, but stations have such numbers too; "
                    f"to pick stations, write them as in '*.{_station(names[coded[0]])}.*'"
                )
                note = None
        if set(found) & set(picked):
            raise InputError(f"--channels {spec!r} picks a channel twice, at {item!r}")
        picked += found
    return picked


def _by_number(numbers: re.Match[str], n_channels: int) -> list[int]:
    first, last = int(numbers[1]), int(numbers[2] or numbers[1])
    if not 1 <= first <= last <= n_channels:
        raise InputError(f"--channels asks for {numbers[0]}, but the channels are numbered 1 to {n_channels}")
    return list(range(first - 1, last))


def _station(name: str) -> str:
    fields = name.split(".")
    return fields[1] if len(fields) == 4 else ""


def _by_code(numbers: re.Match[str], names: Sequence[str] | None) -> list[int]:
    """The channels of the stations whose codes are these numbers."""
    first, last = int(numbers[1]), int(numbers[2] or numbers[1])
    codes = [_station(name) for name in names or ()]
    return [index for index, code in enumerate(codes) if code.isdecimal() and first <= int(code) <= last]


def _by_name(item: str, n_channels: int, names: Sequence[str] | None) -> list[int]:
    if names is None:
        raise InputError(
            f"--channels asks for {item!r}, but these channels have no names; use numbers, 1 to {n_channels}"
        )
    # macOS and Linux write an accented letter in different ways.
    item, names = normalize("NFC", item), [normalize("NFC", name) for name in names]
    if item in names:
        return [names.index(item)]
    found = [
        index
        for index, name in enumerate(names)
        if any(fnmatchcase(text, item.lower()) for text in (name.lower(), *name.lower().split(".")))
    ]
    if not found:
        raise InputError(f"--channels asks for {item!r}, but the channels are {listing(names, 40)}")
    return found
