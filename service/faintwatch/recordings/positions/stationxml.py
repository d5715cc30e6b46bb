"""Positions from FDSN StationXML, at the level of channels or of stations."""

import math
from datetime import datetime
from pathlib import Path
from xml.etree import ElementTree

from faintwatch.errors import InputError
from faintwatch.recordings.positions.places import Place, Places
from faintwatch.recordings.utc import to_ns


def _place(name: str, element: ElementTree.Element, path: Path) -> Place:
    try:
        latitude, longitude = (
            float(element.findtext(f"{{*}}{tag}", "")) for tag in ("Latitude", "Longitude")
        )
        elevation = float(element.findtext("{*}Elevation") or 0)
        dates = [element.get(key) for key in ("startDate", "endDate")]
        start_ns, stop_ns = (to_ns(datetime.fromisoformat(date)) if date else None for date in dates)
        if not math.isfinite(latitude + longitude + elevation):
            raise ValueError
    except ValueError:
        raise InputError(f"{path}: {name} has no valid latitude and longitude, or a damaged date") from None
    return Place(name, (latitude, longitude, elevation), (start_ns, stop_ns))


def read_stationxml(path: Path) -> Places:
    try:
        root = ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"{path} is not valid XML: {error}") from None
    if not root.tag.endswith("FDSNStationXML"):
        raise InputError(f"{path} is XML, but not FDSN StationXML")
    places = []
    for network in root.iterfind("{*}Network"):
        for station in network.iterfind("{*}Station"):
            name = f"{network.get('code', '')}.{station.get('code', '')}"
            places.append(_place(name, station, path))
            for channel in station.iterfind("{*}Channel"):
                location = channel.get("locationCode", "").strip(" -")
                places.append(_place(f"{name}.{location}.{channel.get('code', '')}", channel, path))
    return Places(places, is_geographic=True)
