"""UTC times, as nanoseconds since 1970 and as text, and the zones that local times are in."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from faintwatch.errors import InputError

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_BELOW_MICROSECONDS = re.compile(r"[.,]\d{6}(\d{1,3})")
_OFFSET = re.compile(r"(?:UTC|GMT)?([-+])(\d\d?)(?::?([0-5]\d))?", re.IGNORECASE)


def to_ns(moment: datetime) -> int:
    """A time with no zone is taken as UTC."""
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // timedelta(microseconds=1) * 1000


def to_datetime(time_ns: int) -> datetime:
    return _EPOCH + timedelta(microseconds=time_ns // 1000)


def parse_utc(text: str) -> int:
    """Read ISO 8601 to the nanosecond. Raises ValueError."""
    rest = _BELOW_MICROSECONDS.search(text)
    return to_ns(datetime.fromisoformat(text)) + (int(rest[1].ljust(3, "0")) if rest else 0)


def format_utc(time_ns: int, timespec: str = "microseconds") -> str:
    return to_datetime(time_ns).isoformat(timespec=timespec).replace("+00:00", "Z")


def parse_zone(text: str) -> tzinfo:
    """Read `UTC`, an offset such as `+10` or `UTC-3:30`, or a name such as `Europe/Oslo`."""
    text = text.strip()
    if text.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if (offset := _OFFSET.fullmatch(text)) and int(offset[2]) <= 14:
        ahead = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(ahead if offset[1] == "+" else -ahead)
    try:
        return ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"{text!r} is not a time zone; give --timezone UTC, an offset such as +10 or -03:30, "
            "or a name such as Europe/Oslo"
        ) from None


def utc_readings(local_ns: int, zone: tzinfo) -> list[int]:
    """What a local time is in UTC, in rising order. There are two around a change of the clocks."""
    moment = to_datetime(local_ns).replace(tzinfo=zone)
    return sorted({to_ns(moment.replace(fold=fold)) + local_ns % 1000 for fold in (0, 1)})
