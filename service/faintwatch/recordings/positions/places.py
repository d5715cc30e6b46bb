"""What any file of positions holds."""

from typing import NamedTuple


class Place(NamedTuple):
    name: str
    values: tuple[float, float, float]
    """East, north and up in metres; or latitude, longitude and elevation."""
    span_ns: tuple[int | None, int | None] = (None, None)
    """When the sensor stood there."""


class Places(NamedTuple):
    rows: list[Place]
    is_geographic: bool
