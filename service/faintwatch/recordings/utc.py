"""UTC times, as nanoseconds since 1970 and as text."""

import re
from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_BELOW_MICROSECONDS = re.compile(r"[.,]\d{6}(\d{1,3})")


def to_ns(moment: datetime) -> int:
    """A time with no zone is taken as UTC."""
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // timedelta(microseconds=1) * 1000


def parse_utc(text: str) -> int:
    """Read ISO 8601 to the nanosecond. Raises ValueError."""
    rest = _BELOW_MICROSECONDS.search(text)
    return to_ns(datetime.fromisoformat(text)) + (int(rest[1].ljust(3, "0")) if rest else 0)


def format_utc(time_ns: int, timespec: str = "microseconds") -> str:
    moment = _EPOCH + timedelta(microseconds=time_ns // 1000)
    return moment.isoformat(timespec=timespec).replace("+00:00", "Z")
