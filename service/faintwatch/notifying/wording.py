"""Events in words, and several pieces of news in one message."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from faintwatch.recordings.utc import format_utc
from faintwatch.units import count, duration
from faintwatch_client.wire import Message

Severity = Literal["info", "success", "warning", "failure"]

_ROOM_FOR_EVERY_LINE = 16_000
"""A service that takes bodies this long gets a line for each alarm, in as many digests as that needs."""
_MOST_STREAMS_NAMED = 5


class Notification(NamedTuple):
    title: str
    body: str
    severity: Severity


@dataclass(eq=False)
class Alarm:
    event: Message
    """The latest of its messages."""
    journal: str | None
    seq: int
    """Those of the message which raised it."""
    heard_at: float
    where: str
    """The stream, and the server if there are several."""

    @property
    def line(self) -> str:
        return f"{self._onset} {self.where} event {self.event['id']}: {', '.join(facts(self.event))}"

    def notification(self, *, is_follow_up: bool = False) -> Notification:
        title = f"Plot of the alarm on {self.where}" if is_follow_up else f"Alarm on {self.where}"
        body = f"Event {self.event['id']} on {self.where} at {self._onset}: {', '.join(facts(self.event))}."
        return Notification(title, body, "info" if is_follow_up else "warning")

    @property
    def _onset(self) -> str:
        return format_utc(self.event["time_ns"], "milliseconds")


@dataclass(eq=False)
class Outage:
    """A stream has gone blind or sees again, or alarms were lost. The server itself is the stream ""."""

    server: str
    stream: str
    is_blind: bool | None
    title: str
    line: str

    def notification(self) -> Notification:
        return Notification(self.title, self.line, "success" if self.is_blind is False else "failure")


News = Alarm | Outage


def direction(event: Message) -> str | None:
    """Its azimuth with the error, as in `132 +/- 4 deg`."""
    if (azimuth := event.get("azimuth_deg")) is None:
        return None
    error = event.get("azimuth_error_deg")
    digits = int(error is not None and error < 1)
    spread = "" if error is None else f" +/- {max(error, 0.1):.{digits}f}"
    return f"{round(azimuth, digits) % 360:.{digits}f}{spread} deg"


def facts(event: Message) -> list[str]:
    """What is known of an event beside its time and stream. A server of version 0.1 sends fewer keys."""
    found = [f"{event['excess_db']:+.1f} dB"]
    if (chance := event.get("chance_per_hour")) is not None:
        found.append(f"by chance {chance:.2g} per hour")
    if azimuth := direction(event):
        found.append(f"from {azimuth}")
    elif event.get("direction_note"):
        found.append(f"no direction ({event['direction_note']})")
    if event.get("elevation_deg") is not None:
        found.append(f"elevation {event['elevation_deg']:.0f} deg")
    if event.get("speed_m_s") is not None:
        found.append(f"apparent speed {float(format(event['speed_m_s'], '.3g')):g} m/s")
    if event["stop_sample"] is not None:
        found.append(f"lasted {duration((event['stop_sample'] - event['start_sample']) / event['rate_hz'])}")
    if event.get("signature"):
        found.append(f"like {event['signature']}")
    if event.get("ignored"):
        found.append("ignored")
    if event.get("interrupted"):
        found.append("interrupted, so its true end is unknown")
    return found


def digest(news: Sequence[News], max_characters: int) -> tuple[Notification, int]:
    """One notification for much news, and how many pieces from the front it accounts for."""
    if max_characters >= _ROOM_FOR_EVERY_LINE:
        news = news[: max(_lines_that_fit([each.line for each in news], max_characters), 1)]
    alarms = Counter(each.where for each in news if isinstance(each, Alarm))
    outages = [each for each in news if isinstance(each, Outage)]
    streams = ", ".join(alarms) if len(alarms) <= _MOST_STREAMS_NAMED else f"{len(alarms)} streams"
    parts = [f"{count(alarms.total(), 'alarm')} on {streams}"] if alarms else []
    parts += [count(len(outages), "notice")] if outages else []
    # Where not all fit, a stream that has gone blind matters more than one more alarm.
    lines = [each.line for each in sorted(news, key=lambda each: isinstance(each, Alarm))]
    if _lines_that_fit(lines, max_characters) < len(lines):
        rest = "and {} more; see `faintwatch events`"
        shown = _lines_that_fit(lines, max_characters - len(rest.format(len(lines))))
        lines = [*lines[:shown], rest.format(len(lines) - shown)]
    severity: Severity = "failure" if any(each.is_blind is not False for each in outages) else "warning"
    return Notification(", and ".join(parts), "\n".join(lines), severity), len(news)


def _lines_that_fit(lines: Sequence[str], max_characters: int) -> int:
    used = 0
    for index, line in enumerate(lines):
        used += len(line) + 1
        if used > max_characters:
            return index
    return len(lines)
