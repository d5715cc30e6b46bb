"""What file names say: their order, their times and their channels."""

import re
from collections.abc import Sequence
from datetime import datetime
from itertools import takewhile

from faintwatch.recordings.parts import Start
from faintwatch.recordings.utc import parse_zone, to_ns

_ZONE = (
    r"(?P<zone>Z|[_ ]?\(?UTC(?:[-+]\d\d?(?::?[0-5]\d)?)?\)?"
    # After a bare minus, four digits are more often a file's number than a zone, unless the time is ISO's.
    r"|(?:[_(]?\+|[_(]-|(?(iso)-|(?!)))(?:0\d|1[0-4])[:_]?(?:00|30|45)(?!\d)\)?)?"
)
_TIME_OF_DAY = (
    r"(?P<hour>\d\d)[-_.:h]?(?P<minute>\d\d)[-_.:m]?(?P<second>\d\d)"
    r"(?:\.(?P<fraction>\d{1,6})(?=Z|\+)|(?<=m\d\d)s)?(?!\d)"
)
_STAMPS = (
    re.compile(
        r"(?<!\d)(?P<year>(?:19|20)\d\d)[-_.]?(?P<month>\d\d)[-_.]?(?P<day>\d\d)(?:(?P<iso>T)|[-_ .$]{0,3})"
        + _TIME_OF_DAY
        + _ZONE
    ),
    re.compile(
        r"(?<!\d)(?P<year>\d\d)(?P<dash>-?)(?P<month>\d\d)(?P=dash)(?P<day>\d\d)(?:(?P<iso>T)|[-_ ]?)"
        + _TIME_OF_DAY
        + _ZONE
    ),
)
_DATE = re.compile(r"(?<!\d)(?:19|20)\d\d[-_./\\]?(?:0[1-9]|1[0-2])[-_./\\]?(?:0[1-9]|[12]\d|3[01])(?!\d)")
_SEPARATORS = "-_. /\\"
_TOKEN = re.compile(r"[-_. /\\]|[^-_. /\\]+")


def natural_key(text: str) -> list[str | int]:
    """Sorts ch2 before ch10."""
    return [int(piece) if i % 2 else piece.lower() for i, piece in enumerate(re.split(r"([0-9]+)", text))]


def split_stamps(text: str) -> tuple[str, list[Start]]:
    """A name without the times in it, such as 20190920T163858Z or 190920163858, and each of those times."""
    for pattern in _STAMPS:
        if starts := [start for match in pattern.finditer(text) if (start := _read_stamp(match))]:
            return pattern.sub("", text), starts
    return text, []


def without_dates(text: str) -> str:
    """A path without the times and dates in it, as in the name of a folder for each day."""
    return _DATE.sub("", split_stamps(text)[0])


def _read_stamp(match: re.Match[str]) -> Start | None:
    year, *rest = (int(match[name]) for name in ("year", "month", "day", "hour", "minute", "second"))
    month, day, hour, minute, second = rest
    if year < 100 and _could_lack_seconds(match):
        return None
    try:
        zone = parse_zone(re.sub(r"[_ ()]", "", match["zone"])) if match["zone"] else None
        year += 0 if year >= 100 else 2000 if year < 70 else 1900
        microsecond = int((match["fraction"] or "").ljust(6, "0"))
        moment = datetime(year, month, day, hour, minute, second, microsecond, zone)
    except ValueError:
        return None
    return Start(to_ns(moment), is_utc=zone is not None, exact=False, slack_ns=10**9)


def _could_lack_seconds(match: re.Match[str]) -> bool:
    """201106151100 may be in 2011 or 2020. After a serial number and a dot it is a SoundTrap's, so 2020."""
    digits = match[0][:12]
    if not digits.isdecimal() or digits[:2] not in ("19", "20"):
        return False
    if re.search(r"\d\.$", match.string[: match.start()]):
        return False
    try:
        return datetime.strptime(digits, "%Y%m%d%H%M").year >= 1990
    except ValueError:
        return False


def _shared(lists: Sequence[list[str]]) -> int:
    """How many leading words all the lists have in common."""
    return len(list(takewhile(lambda words: len(set(words)) == 1, zip(*lists, strict=False))))


def distinguishing(labels: Sequence[str]) -> list[str]:
    """Channel names from the words in which file names differ.

    `monday_mic1` and `friday_mic1` are then the same channel to a model. A bare number gets `ch` before it.
    """
    tokens = [_TOKEN.findall(label) for label in labels]
    head = _shared(tokens)
    tail = _shared([words[head:][::-1] for words in tokens])
    names = ["".join(words[head : len(words) - tail]).strip(_SEPARATORS) for words in tokens]
    names = [f"ch{name}" if name.isdecimal() else name for name in names]
    return names if all(names) and len(set(names)) == len(names) else list(labels)
