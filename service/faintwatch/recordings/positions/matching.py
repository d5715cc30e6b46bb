"""From a file of positions to one position for each channel."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from unicodedata import normalize

import numpy as np

from faintwatch.errors import InputError
from faintwatch.geometry.earth import local_metres
from faintwatch.polymat.matrix import Array
from faintwatch.recordings.channels import listing, pick_channels
from faintwatch.recordings.formats.table.text import GZIP_MAGIC, encoding_of
from faintwatch.recordings.positions.places import Place, Places
from faintwatch.recordings.positions.stationxml import read_stationxml
from faintwatch.recordings.positions.table import read_table


def read_places(path: Path) -> Places:
    """Raises InputError for a file that is missing or cannot be right."""
    try:
        with path.open("rb") as file:
            head = file.read(4096)
        encoding = "utf-8" if head.startswith(GZIP_MAGIC) else encoding_of(head)
        if encoding is None:
            raise InputError(f"{path} is not a table of positions or StationXML; save it as CSV")
        is_xml = head.decode(encoding, "ignore").lstrip("\ufeff \t\r\n").startswith("<")
        places = read_stationxml(path) if is_xml else read_table(path)
    except (OSError, EOFError) as error:
        raise InputError(
            f"the positions {path} cannot be read: {getattr(error, 'strerror', error)}"
        ) from None
    if not places.rows:
        raise InputError(f"{path} holds no positions")
    for name, (latitude, longitude, _), _ in places.rows if places.is_geographic else ():
        if abs(latitude) > 90 or not -180 <= longitude <= 360:
            raise InputError(
                f"{path}: {name} is at latitude {latitude:g} and longitude {longitude:g}, which are not "
                "degrees; are the columns swapped, or in metres?"
            )
    return places


def _key(name: str) -> str:
    return normalize("NFC", name).strip().casefold()


def _aliases(name: str) -> Iterator[str]:
    """The names that cover a channel, the closest first: its own, then its station's."""
    yield name
    fields = name.split(".")
    if len(fields) == 4:
        yield from (".".join(fields[low:high]) for low, high in ((1, 4), (0, 3), (0, 2), (1, 2)))
    elif stem := re.fullmatch(r"(.+?)[._ -](?:[a-z]{0,2}[enzxy]|[0-9])", name):
        yield stem[1]


@dataclass(frozen=True)
class PositionsFile:
    """Called with the number of channels and their names, it gives their positions in metres.

    `picks` is the setting `channels`, by which a row's number is that of the channel before they were picked.
    `time_ns` chooses between the places that a station has had; by default the latest is taken.
    """

    path: Path
    picks: str | None = None
    time_ns: int | None = None

    def __call__(self, channels: int, names: Sequence[str] | None) -> Array:
        places, by_name = read_places(self.path), dict[str, list[Place]]()
        for place in places.rows:
            by_name.setdefault(_key(place.name), []).append(place)
        keys = [next((key for key in _aliases(_key(name)) if key in by_name), None) for name in names or ()]
        labels = list(names or ())
        if not keys or None in keys:
            numbered = {str(int(key)): key for key in by_name if key.isdecimal() and len(key) < 10}
            if len(numbered) == len(by_name) and not any(keys):
                labels = self._numbers(channels, first=0 if "0" in numbered else 1)
                keys = [numbered.get(label) for label in labels]
            elif not names:
                raise InputError(
                    f"{self.path} names its sensors ({listing([row.name for row in places.rows], 4)}), but "
                    "these channels have no names; number the rows from 1, in the order of the channels"
                )
        if absent := [label for label, key in zip(labels, keys, strict=True) if key is None]:
            raise InputError(
                f"{self.path} has no position for channel {listing(absent)}; it has "
                f"{listing(list(dict.fromkeys(row.name for row in places.rows)))}. Add what is missing, or "
                "leave it out with --channels"
            )
        values = np.array([self._one(by_name[str(key)]).values for key in keys])
        return local_metres(values) if places.is_geographic else self._checked_metres(values)

    def _numbers(self, channels: int, first: int) -> list[str]:
        if self.picks and not re.fullmatch(r"[0-9,\s-]+", self.picks):
            raise InputError(
                f"{self.path} numbers its sensors, but --channels picks by name; use one or the other"
            )
        picked = pick_channels(self.picks, 1 << 16) if self.picks else range(channels)
        return [str(index + first) for index in picked]

    def _one(self, places: list[Place]) -> Place:
        if len(places) > 1 and any(place.span_ns == (None, None) for place in places):
            raise InputError(f"{self.path} has {places[0].name} more than once; keep one row for each sensor")
        begun = [place for place in places if self.time_ns is None or (place.span_ns[0] or 0) <= self.time_ns]
        return max(begun or places, key=lambda place: place.span_ns[0] or 0)

    def _checked_metres(self, values: Array) -> Array:
        level, span = np.abs(values[:, :2]), np.ptp(values[:, :2], axis=0).max()
        if level.max() <= 180 and span < 1 and level.min() > max(5, 20 * span):
            raise InputError(
                f"the positions in {self.path} look like degrees, not metres; head those columns latitude "
                f"and longitude"
            )
        return values
