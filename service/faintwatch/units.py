"""Times, spans and bands as users type them."""

import math
import re
from dataclasses import dataclass

from faintwatch.errors import InputError
from faintwatch.recordings.utc import parse_utc

_SECONDS_PER_UNIT = {"": 1.0, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_TIME = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([a-z]*)\s*")
# Atomic, so that a time's own seconds are never taken for the end of a span.
_ISO = r"(?>\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?(?!\d))?)?(?:Z|[-+]\d\d:?\d\d)?)"
_SPAN = re.compile(rf"\s*({_ISO}|[^:/]*?)\s*[:/]\s*({_ISO}|[^:/]*?)\s*")


@dataclass(frozen=True)
class Time:
    """A time in seconds or in samples, which stays as given until the sample rate is known."""

    value: float
    in_samples: bool = False

    def seconds(self, rate_hz: float) -> float:
        return self.value / rate_hz if self.in_samples else self.value

    def samples(self, rate_hz: float) -> int:
        return round(self.value if self.in_samples else self.value * rate_hz)

    def __str__(self) -> str:
        return f"{self.value:.12g}{'smp' if self.in_samples else 's'}"


@dataclass(frozen=True)
class Instant:
    """A UTC time, which the recording turns into a sample."""

    time_ns: int


def parse_time(text: str) -> Time:
    """Read `2.5`, `20ms`, `5min`, `2h` or `40smp`."""
    match = _TIME.fullmatch(text)
    if match and (match[2] == "smp" or match[2] in _SECONDS_PER_UNIT):
        value = float(match[1]) * _SECONDS_PER_UNIT.get(match[2], 1.0)
        if value < 1e18:
            return Time(value, in_samples=match[2] == "smp")
    raise InputError(f"{text!r} is not a time; give seconds, or a unit as in 20ms, 5min, 2h or 40smp")


def parse_span(text: str) -> tuple[Time | Instant, Time | Instant | None]:
    """Read `A:B` or `A/B`. An empty A is the start, and an empty B (returned as None) is the end."""
    if not (ends := _SPAN.fullmatch(text)) or re.fullmatch(_ISO, text.strip()):
        raise InputError(
            f"{text!r} is not a span; write START:STOP, as in 0:2.5, 10min:15min "
            "or 2024-03-05T10:00:00Z:2024-03-05T10:05:00Z"
        )
    return _span_end(ends[1] or "0"), _span_end(ends[2]) if ends[2] else None


def _span_end(text: str) -> Time | Instant:
    if not re.fullmatch(_ISO, text):
        return parse_time(text)
    try:
        return Instant(parse_utc(text))
    except ValueError as error:
        raise InputError(f"{text!r} is not a date and time: {error}") from None


def parse_band(text: str) -> tuple[float, float]:
    """Read `LO:HI` in hertz. Either may be negative, for complex input."""
    try:
        low, high = (float(part) for part in text.split(":"))
    except ValueError:
        raise InputError(f"{text!r} is not a band; write LOW:HIGH in hertz, as in 0.8:3") from None
    if not (math.isfinite(low) and math.isfinite(high) and low < high):
        raise InputError(f"the band {text!r} must run from a lower to a higher frequency")
    return low, high


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def duration(seconds: float) -> str:
    """A length of time, for people."""
    for unit, unit_s, from_s in (("h", 3600, 7200), ("min", 60, 600), ("s", 1, 1), ("ms", 1e-3, 1e-3)):
        if seconds >= from_s:
            return f"{seconds / unit_s:.4g} {unit}"
    return f"{seconds * 1e6:.4g} us"


def _numbers(text: str) -> list[float]:
    """The finite numbers between colons, or none if any part is something else."""
    try:
        values = [float(part) for part in text.split(":")]
    except ValueError:
        return []
    return values if all(map(math.isfinite, values)) else []


def parse_speed(text: str) -> tuple[float, float]:
    """`V` or `LO:HI`, in metres a second, as the lowest and the highest."""
    values = _numbers(text)
    if len(values) not in (1, 2) or not 0 < values[0] <= values[-1]:
        raise InputError(f"{text!r} is not a speed; write V or LO:HI in m/s, as in 343 or 3000:40000")
    return values[0], values[-1]


def parse_sector(text: str) -> tuple[float, float]:
    """`A:B`: the azimuths from A clockwise to B, in degrees."""
    values = _numbers(text)
    if len(values) != 2 or not all(0 <= value <= 360 for value in values) or values[0] == values[1]:
        raise InputError(
            f"{text!r} is not a sector; write A:B, two different azimuths from 0 to 360, as in 350:20"
        )
    return values[0], values[1]
