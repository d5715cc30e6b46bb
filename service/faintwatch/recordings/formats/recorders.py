"""The times that field recorders keep in a WAV's chunks, or in a log beside it."""

import re
import struct
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path

from faintwatch.recordings.names import split_stamps
from faintwatch.recordings.parts import Count, Start
from faintwatch.recordings.utc import parse_zone, to_ns

CHUNKS = (b"bext", b"guan", b"wamd", b"LIST")
_DAY_NS = 86400 * 10**9
_SECOND_NS = 10**9
_WAMD_TIMESTAMP = 5
_AUDIOMOTH = re.compile(
    r"Recorded at (\d\d:\d\d:\d\d)(\.\d{1,6})? (\d\d)/(\d\d)/(\d{4}) \((UTC(?:[-+]\d\d?(?::[ \d]\d)?)?)\)"
)
_GUANO = re.compile(r"^[ \t]*Timestamp[ \t]*:(.*)$", re.MULTILINE)
_SOUNDTRAP_FORMATS = [
    date + clock
    for date in ("%Y-%m-%dT", "%Y-%m-%d ", "%d/%m/%Y ", "%m/%d/%Y ")
    for clock in ("%H:%M:%S", "%I:%M:%S %p")
]
_LOG_BYTES = 1 << 22


def times_in(chunks: Mapping[bytes, bytes], rate_hz: float) -> tuple[Start | None, Count | None]:
    """The best start among the chunks, and Broadcast WAV's count of samples. A damaged chunk gives none."""
    broadcast, count = _broadcast(chunks.get(b"bext", b""), rate_hz)
    starts = [
        _guano(chunks.get(b"guan", b"")),
        _audiomoth(chunks.get(b"LIST", b"")),
        _wildlife_acoustics(chunks.get(b"wamd", b"")),
        broadcast,
    ]
    return max(filter(None, starts), key=lambda start: (start.is_utc, start.exact), default=None), count


def _coarse(moment: datetime) -> Start:
    """Separate recorders have separate clocks, so even a time with decimals cannot align their samples."""
    return Start(to_ns(moment), is_utc=moment.tzinfo is not None, exact=False, slack_ns=_SECOND_NS)


def _iso(text: str) -> Start | None:
    # Some Song Meters write an offset's hours with one digit.
    text = re.sub(r"([-+])(\d:\d\d)$", r"\g<1>0\2", text.strip("\0 \t\r"))
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    return _coarse(moment) if ":" in text and 1970 <= moment.year < 2200 else None


def _guano(chunk: bytes) -> Start | None:
    field = _GUANO.search(chunk.decode("utf-8", "replace"))
    return _iso(field[1]) if field else None


def _audiomoth(chunk: bytes) -> Start | None:
    if not (comment := _AUDIOMOTH.search(chunk.decode("latin-1"))):
        return None
    clock, fraction, day, month, year, zone = comment.groups("")
    try:
        moment = datetime.fromisoformat(f"{year}-{month}-{day}T{clock}{fraction}")
        return _iso(moment.replace(tzinfo=parse_zone(zone.replace(" ", "0"))).isoformat())
    except ValueError:
        return None


def _wildlife_acoustics(chunk: bytes) -> Start | None:
    at = 0
    while at + 6 <= len(chunk):
        field, size = struct.unpack_from("<HI", chunk, at)
        if field == _WAMD_TIMESTAMP:
            return _iso(chunk[at + 6 : at + 6 + size].decode("latin-1"))
        at += 6 + size
    return None


def _broadcast(chunk: bytes, rate_hz: float) -> tuple[Start | None, Count | None]:
    """The time reference counts samples since local midnight, if the timecode was the time of day."""
    if len(chunk) < 346:
        return None, None
    reference = int.from_bytes(chunk[338:346], "little")
    count = Count(reference, is_stated=reference > 0) if reference < 2 * 86400 * rate_hz else None
    try:
        date = datetime(int(chunk[320:324]), int(chunk[325:327]), int(chunk[328:330]))
        moment = date.replace(
            hour=int(chunk[330:332]), minute=int(chunk[333:335]), second=int(chunk[336:338])
        )
    except ValueError:
        return None, count
    if not 1970 <= date.year < 2200:
        return None, count
    start = _coarse(moment)
    if count and reference:
        by_reference_ns = to_ns(date) + reference * _SECOND_NS // round(rate_hz)
        if moment == date:  # The writer left the time of day at zero.
            return Start(by_reference_ns, is_utc=False), count
        by_reference_ns += round((start.time_ns - by_reference_ns) / _DAY_NS) * _DAY_NS
        # Timecode is set by hand, and a pre-roll moves it by some seconds more.
        if abs(by_reference_ns - start.time_ns) <= 60 * _SECOND_NS:
            return Start(by_reference_ns, is_utc=False), count
    return start, count


def soundtrap_log(wav_path: Path) -> Path:
    return wav_path.with_suffix(".log.xml")


def soundtrap_start(wav_path: Path) -> Start | None:
    """A SoundTrap's file may be named in local time, but its log gives UTC."""
    try:
        with soundtrap_log(wav_path).open("rb") as file:
            log = file.read(_LOG_BYTES).decode("latin-1")
    except OSError:
        return None
    stated = re.search(r'SamplingStartTimeUTC="([^"]{8,40})"', log)
    readings = set()
    for form in _SOUNDTRAP_FORMATS:
        try:
            readings.add(to_ns(datetime.strptime(stated[1].strip() if stated else "", form)))
        except ValueError:
            continue
    # Older logs follow the computer's order of day and month, which the file's name settles.
    if named := split_stamps(wav_path.name)[1]:
        readings = {time_ns for time_ns in readings if abs(time_ns - named[-1].time_ns) < _DAY_NS}
    if len(readings) != 1:
        return None
    microseconds = re.search(r'SamplingStartTimeSubS="(\d{1,6}) us"', log)
    time_ns = readings.pop() + (1000 * int(microseconds[1]) if microseconds else 0)
    return Start(time_ns, exact=False, slack_ns=_SECOND_NS)
