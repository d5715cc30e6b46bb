"""Everything that the server publishes. An event message goes to the journal before it goes out."""

import logging
import secrets
import time
from collections.abc import Sequence
from typing import Literal, NamedTuple

import zmq

from faintwatch.server.api.rate_limit import RateLimit
from faintwatch.server.storage.journal import Journal
from faintwatch.server.streams.ledger import Histogram
from faintwatch.server.workers.messages import Note
from faintwatch_client import wire
from faintwatch_client.wire import Message

_log = logging.getLogger(__name__)
_ROUTINE = ("trained", "resumed", "restart", "reloaded", "adjusted", "signatures")
_MAX_LIMITS = _MAX_SUBSCRIPTIONS = 20_000
_NOBLOCK = int(zmq.NOBLOCK)
_MORE = int(zmq.NOBLOCK | zmq.SNDMORE)


class EventCounts(NamedTuple):
    alarms: int
    ignored: int
    """Events that ended without having raised an alarm."""


class Publisher:
    def __init__(self, socket: zmq.Socket[bytes], journal: Journal, control_address: str) -> None:
        self.socket = socket
        self.journal = journal
        self.run = secrets.token_hex(8)
        self.alarm_latency = Histogram()
        self.problems: dict[str, str] = {}
        """What is wrong with storage, by what is affected."""
        self._control_address = control_address
        self._started = time.monotonic()
        self._started_seq = journal.last_seq
        self._limits: dict[tuple[str, str, str | None], RateLimit] = {}
        self._all_refusals = RateLimit(burst=100, every_s=0.1)
        self._subscriptions: dict[str, set[bytes]] = {"trace": set(), "status": set()}
        """The prefixes subscribed to, for the types of message that are made only on demand."""
        self._open: dict[str, dict[str, Message]] = {}
        for message in journal.open_events():
            self._open.setdefault(message["stream"], {})[message["id"]] = message

    def send(self, parts: Sequence[bytes]) -> None:
        self.socket.send(parts[0], _MORE)
        self.socket.send(parts[1], _NOBLOCK)

    def is_wanted(self, message_type: Literal["trace", "status"], stream: str) -> bool:
        """Whether any subscriber would be sent the stream's messages of that type."""
        if not (prefixes := self._subscriptions[message_type]):
            return False
        topic = wire.topic(message_type, stream)
        return len(prefixes) >= _MAX_SUBSCRIPTIONS or any(
            topic[:length] in prefixes for length in range(len(topic) + 1)
        )

    def in_event(self, stream: str) -> bool:
        return stream in self._open

    def in_alarm(self, stream: str) -> bool:
        """True while an event is open that is not ignored."""
        return any(map(wire.is_alarm, self._open.get(stream, {}).copy().values()))

    def events(self, stream: str, events: list[Message], arrived: float | None = None) -> EventCounts:
        """`arrived` is when the frames came that caused them."""
        common: Message = {"v": wire.VERSION, "type": "event", "stream": stream}
        still_open, messages, ignored = self._open.get(stream, {}), [], 0
        for event in events:
            started = still_open.pop(event["id"], None)
            if started is None and event["state"] == "ended":  # It has been ended as interrupted.
                continue
            # The first message that is not ignored raises the alarm, even if that is the end.
            has_alarmed = started is not None and wire.is_alarm(started)
            alarm = not (has_alarmed or event.get("ignored"))
            messages.append(common | event | {"alarm": alarm, "journal": self.journal.id, "run": self.run})
            if started is None:
                still_open[event["id"]] = messages[-1]
            else:
                ignored += not (alarm or has_alarmed)
        self.journal.append(messages)
        for message in messages:
            self.send((wire.topic("event", stream), wire.pack(message)))
            if message["alarm"] and arrived:
                self.alarm_latency.observe(time.monotonic() - arrived)
        if still_open:
            self._open[stream] = still_open
        else:
            self._open.pop(stream, None)
        self.set_problem("journal", self.journal.problem)
        return EventCounts(sum(map(wire.is_alarm, messages)), ignored)

    def mark(self, event_id: str, verdict: str | None, note: str) -> Message:
        """Record a verdict, or with None withdraw one, and publish that. Raises InputError."""
        stream = self.journal.event(event_id)["stream"]
        fields: Message = {"verdict": verdict, "note": note or None, "marked_ns": verdict and time.time_ns()}
        self.journal.set_verdict(event_id, fields)
        self.send(wire.encode_published("verdict", stream, fields | {"id": event_id}))
        return fields | {"id": event_id, "stream": stream}

    def interrupt(self, stream: str | None = None) -> int:
        """End the open events of one stream, or of all, whose detector is gone. Counts the ignored ones."""
        ignored = 0
        for name in [name for name in self._open if stream in (None, name)]:
            ends = [
                # The event is known to have lasted to its peak so far, and no further.
                started | {"state": "ended", "stop_sample": started["peak_sample"] + 1, "interrupted": True}
                for started in self._open[name].values()
            ]
            ignored += self.events(name, ends).ignored
        return ignored

    def notice(self, stream: str, note: Note, reason: str | None = None, *, is_limited: bool = True) -> None:
        """Publish and log a notice, unless too many like it have gone before."""
        key = stream, note.kind, reason
        if key not in self._limits:
            if len(self._limits) >= _MAX_LIMITS:
                del self._limits[next(iter(self._limits))]
            self._limits[key] = RateLimit(burst=3 if reason else 10, every_s=5.0)
        limit = self._limits[key]
        # A sender can make up names without end, and each would get a limit of its own.
        if is_limited and not limit.allows(self._all_refusals if reason else None):
            return
        suppressed = limit.take_suppressed()
        fields = note._asdict() | {"time_ns": time.time_ns(), "suppressed": suppressed}
        self.send(wire.encode_published("notice", stream, fields | ({"reason": reason} if reason else {})))
        _log.log(
            logging.INFO if note.kind in _ROUTINE else logging.WARNING,
            "%s%s: %s%s",
            f"{stream}: " if stream else "",
            note.kind,
            note.message,
            f" ({suppressed} more like it were not shown)" if suppressed else "",
        )

    def set_problem(self, subject: str, problem: str | None) -> None:
        if problem is not None:
            if subject not in self.problems:
                self.notice("", Note("storage", problem))
            self.problems[subject] = problem
        elif self.problems.pop(subject, None):
            self.notice("", Note("storage", f"the trouble with the {subject} is over"))

    def status(self, stream: str, fields: Message) -> None:
        self.send(wire.encode_published("status", stream, fields))

    def about(self) -> Message:
        """The server's own status."""
        return {
            "journal": self.journal.id,
            "run": self.run,
            "seq": self.journal.last_seq,
            "started_seq": self._started_seq,
            "time_ns": time.time_ns(),
            "uptime_s": time.monotonic() - self._started,
            "control": self._control_address,
            "problems": list(self.problems.values()),
        }

    def heartbeat(self) -> None:
        self.send(wire.encode_published("heartbeat", "", self.about()))

    def greet_subscribers(self) -> None:
        """A heartbeat tells a new subscriber at once that it is connected, and where `seq` stands."""
        wanted = False
        for _ in range(256):
            try:
                subscription = self.socket.recv(_NOBLOCK)
            except zmq.Again:
                break
            wanted |= (b"\x01" + wire.topic("heartbeat", "")).startswith(subscription)
            self._note_subscription(subscription)
        if wanted:
            self.heartbeat()

    def _note_subscription(self, message: bytes) -> None:
        """ZeroMQ passes on each subscription to a prefix, and its end once the last subscriber has gone."""
        action, prefix = message[:1], message[1:]
        for message_type, prefixes in self._subscriptions.items():
            start = wire.topic(message_type)
            # Once full, a set has missed some, so it stays full and every stream counts as wanted.
            if len(prefixes) >= _MAX_SUBSCRIPTIONS or not start.startswith(prefix[: len(start)]):
                continue
            if action == b"\x01":
                prefixes.add(prefix)
            elif action == b"\x00":
                prefixes.discard(prefix)
