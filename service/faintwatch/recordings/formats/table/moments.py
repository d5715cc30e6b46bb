"""Dates and times of day in cells."""

import re
from datetime import date, datetime, tzinfo

from faintwatch.recordings.utc import utc_readings

_MOMENT = re.compile(
    r"(?P<date>[^:]*?)[T_,\s]*"
    r"(?:(?<!\d)(?:(?P<hour>\d{1,3}):)?(?P<minute>\d\d?):(?P<second>\d\d)(?:[.,:](?P<fraction>\d+))?"
    r"\s*(?P<half>[AP]M)?\s*(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)
_DATE_FORMATS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d.%m.%y"),
    *("%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
)
_DATE_SHAPE = re.compile(r"\w+[-/. ]\w+,?[-/. ]\d+")
_DAY_NS = 86400 * 10**9


def _days(text: str) -> dict[str, int]:
    """The days since 1970 that `text` may mean, by format."""
    readings = {}
    for form in _DATE_FORMATS if _DATE_SHAPE.fullmatch(text) else ():
        try:
            readings[form] = (datetime.strptime(text, form).date() - date(1970, 1, 1)).days
        except ValueError:
            continue
    return readings


def has_clock(cell: str) -> bool:
    return ":" in cell


def is_moment(cell: str) -> bool:
    match = _MOMENT.fullmatch(cell.strip())
    return match is not None and bool(
        _DATE_SHAPE.fullmatch(match["date"]) if match["date"] else match["second"]
    )


class Moments:
    """Reads one column in order. 01/02/2024 stays ambiguous until a later date settles it."""

    def __init__(self, zone: tzinfo | None = None) -> None:
        self.has_zone = False
        self._zone = zone
        self._offsets_ns: tuple[int, list[int]] | None = None
        """A quarter of an hour, and how far the zone may be ahead of UTC in it."""
        self._first_days: dict[str, int] = {}
        self._date_text = ""
        self._day = 0
        self._first_ns: int | None = None
        self._last_ns = 0

    @property
    def first_ns(self) -> int:
        """The first time: since 1970 if `date_is_known`, and else since midnight."""
        day = next(iter(self._first_days.values())) if self.date_is_known else 0
        return day * _DAY_NS + (self._first_ns or 0)

    @property
    def date_is_known(self) -> bool:
        return len(set(self._first_days.values())) == 1

    @property
    def date_is_ambiguous(self) -> bool:
        return len(set(self._first_days.values())) > 1

    def seconds(self, cell: str) -> float:
        """The time since the first cell's. Raises ValueError."""
        match = _MOMENT.fullmatch(cell.strip())
        if match is None or not (match["date"] or match["second"]):
            raise ValueError(cell)
        if match["date"] != self._date_text:
            self._change_date(match["date"])
        time_ns = self._day * _DAY_NS + self._since_midnight_ns(match)
        if not match["date"] and time_ns < self._last_ns - _DAY_NS // 2:
            self._day += 1
            time_ns += _DAY_NS
        if self._zone and self.date_is_known and not match["zone"]:
            time_ns = self._in_utc(time_ns, self._zone)
        self._last_ns = time_ns
        if self._first_ns is None:
            self._first_ns = time_ns
        return (time_ns - self._first_ns) / 1e9

    def _in_utc(self, time_ns: int, zone: tzinfo) -> int:
        """When the clocks go back an hour comes twice, and the rows before tell which one this is."""
        self.has_zone = True
        local_ns = next(iter(self._first_days.values())) * _DAY_NS + time_ns
        quarter = local_ns // (_DAY_NS // 96)
        if self._offsets_ns is None or self._offsets_ns[0] != quarter:
            self._offsets_ns = quarter, [local_ns - utc_ns for utc_ns in utc_readings(local_ns, zone)]
        readings = [time_ns - offset_ns for offset_ns in self._offsets_ns[1]]
        is_first = self._first_ns is None
        return next((each for each in readings if is_first or each >= self._last_ns), readings[0])

    def _change_date(self, text: str) -> None:
        readings = _days(text)
        first_days = self._first_days or readings
        elapsed = {form: readings[form] - day for form, day in first_days.items() if form in readings}
        if not elapsed:
            raise ValueError(text)
        # Of two readings, the one by which less time has passed.
        self._day = min(elapsed.values(), key=lambda days: (days < self._day, abs(days)))
        self._first_days = {form: first_days[form] for form, days in elapsed.items() if days == self._day}
        self._date_text = text

    def _since_midnight_ns(self, match: re.Match[str]) -> int:
        hour, minute, second = (int(match[name] or 0) for name in ("hour", "minute", "second"))
        if match["hour"] is None and match["fraction"] is None:  # 12:30, unlike 12:30.5, has hours.
            hour, minute, second = minute, second, 0
        if match["half"]:
            hour = hour % 12 + (12 if match["half"].upper() == "PM" else 0)
        if zone := match["zone"]:
            self.has_zone = True
            if zone[0] in "+-":
                ahead = int(zone[1:3]) * 60 + int(zone[3:].lstrip(":") or 0)
                minute -= ahead if zone[0] == "+" else -ahead
        return ((hour * 60 + minute) * 60 + second) * 10**9 + int((match["fraction"] or "").ljust(9, "0")[:9])
