"""The settings for directions, checked early, since a fault that is found only in training blinds a stream.

A file of positions is read at start-up. It is matched to the channels then too if a model or a source names
them, and otherwise at a stream's first frame.
"""

import hashlib
from pathlib import Path
from typing import Any

from faintwatch import Model
from faintwatch.geometry.array import Input, make_geometry
from faintwatch.recordings.positions.matching import read_places
from faintwatch.server.ingest.matching import Selection, StreamFormat
from faintwatch.settings import StreamSettings, StreamTable
from faintwatch.training.checks import choose_band

NEED_POSITIONS = ("speed", "carrier", "ignore_from")


def positions_digest(path: Path) -> str:
    """Tells one content from another. Raises InputError if the file does not hold positions."""
    read_places(path)
    return hashlib.sha256(path.read_bytes()).hexdigest()[:12]


def geometry_options(settings: StreamSettings, given: Model | None) -> dict[str, Any]:
    """Keyword arguments for `train`: the settings, over what a given model has. Empty without positions."""
    options = settings.geometry_options()
    if given is not None and (own := given.geometry):
        carrier_hz = own.carrier_hz or None
        return {
            "positions_m": own.positions_m,
            "speed_m_s": own.speed_m_s,
            "carrier_hz": carrier_hz,
        } | options
    return options if settings.positions else {}


def check_positions(settings: StreamSettings, watched: StreamFormat) -> None:
    """Raises InputError if training on such samples would refuse the positions, speed or carrier."""
    if options := geometry_options(settings, None):
        channels, rate_hz, is_complex, names = watched
        data = Input(channels, rate_hz, choose_band(settings.band, rate_hz, is_complex), is_complex, names)
        make_geometry(options["positions_m"], settings.speed, settings.carrier, data)


def source_format(table: StreamTable, picks: str | None) -> StreamFormat | None:
    """What a GNU Radio or SeedLink source will give the detector. Raises RefusalError for bad `picks`."""
    if radio := table.gnuradio:
        return Selection(StreamFormat(radio.channels, radio.rate, radio.dtype.startswith("c")), picks).format
    if link := table.seedlink:
        return Selection(StreamFormat(len(link.channels), link.rate, False, link.channels), picks).format
    return None
