"""What the servers have said lately, in the form that the page shows. One thread writes; others read.

Browsers ask for snapshots and are never pushed to, so a slow one costs no memory and delays nobody.
"""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from faintwatch_client.dashboard.traces import TraceBuffer
from faintwatch_client.dashboard.views import event_view, plain, verdict_view
from faintwatch_client.wire import Message

_ALARM_SHOWN_S = 5.0  # Most events are over in less time than it takes to look up.
_LOSS_SHOWN_S = 60.0
_STATUS_LATE_S = 10.0
_FORGET_AFTER_S = 600.0
_SPARKLINE_STREAMS = 12
_SERVER_STATES = {"server_silent": "silent", "server_refused": "refused", "server_back": "up"}
_STATUS_FIELDS = (
    *("state", "progress", "channels", "channel_names", "rate_hz", "is_complex", "samples_lost"),
    *("frames_rejected", "events", "level_db", "model", "blind_cause", "refusal", "tracking"),
    *("events_ignored", "signatures", "ignore_from", "false_alarms_per_hour", "min_excess", "adjusted"),
)

_log = logging.getLogger("faintwatch_client")


@dataclass
class _Stream:
    status: Message = field(default_factory=dict)
    status_at: float = field(default_factory=time.monotonic)
    listed_in: Message = field(default_factory=dict)
    """The server's latest heartbeat when the stream was last listed."""
    positions_m: object = None
    """Apart from the status, as it is too large to send with every snapshot."""
    alarm_at: float = -math.inf
    loss_at: float = -math.inf
    trace: TraceBuffer = field(default_factory=TraceBuffer)


@dataclass
class _Server:
    address: str
    state: str = "waiting"
    refusal: str = ""
    heartbeat: Message = field(default_factory=dict)
    heard_at: float = field(default_factory=time.monotonic)
    streams: dict[str, _Stream] = field(default_factory=dict)


class Board:
    """Servers are known by their place in `addresses`."""

    def __init__(self, addresses: Sequence[str]) -> None:
        self._servers = [_Server(address) for address in addresses]
        self._places = {address: place for place, address in enumerate(addresses)}
        self._events: deque[Message] = deque(maxlen=100)
        self._notices: deque[Message] = deque(maxlen=50)
        self._verdicts: deque[Message] = deque(maxlen=20)
        self._event_count = self._notice_count = 0
        self._began_s = time.time()
        self._lock = threading.Lock()

    def take(self, message: Message) -> None:
        with self._lock:
            try:
                self._take(self._places[message["server"]], message, time.monotonic())
            except (ArithmeticError, LookupError, TypeError, ValueError) as error:
                _log.warning("%s: cannot show a %s message: %r", message["server"], message["type"], error)

    def snapshot(self) -> Message:
        with self._lock:
            now = time.monotonic()
            few = sum(len(server.streams) for server in self._servers) <= _SPARKLINE_STREAMS
            return {
                "began_s": self._began_s,
                "servers": [_server_view(server, now) for server in self._servers],
                "streams": [
                    {"server": place, "stream": name, **_stream_view(server, stream, now, sparkline=few)}
                    for place, server in enumerate(self._servers)
                    for name, stream in server.streams.items()
                ],
                "events": list(self._events),
                "event_count": self._event_count,
                "verdicts": list(self._verdicts),
                "notices": list(self._notices),
            }

    def trace(self, place: int, name: str, span_s: float | None) -> Message:
        with self._lock:
            return self._servers[place].streams[name].trace.plot(span_s)

    def positions(self, place: int, name: str) -> object:
        with self._lock:
            stream = self._servers[place].streams.get(name)
            return stream and plain(stream.positions_m)

    def control_address(self, place: int) -> str:
        """Raises ConnectionError for a server that is known to be away, rather than wait for it."""
        server = self._servers[place]
        address = server.heartbeat.get("control")
        if server.state != "up":
            raise ConnectionError("the server is not answering")
        if not isinstance(address, str):
            raise ConnectionError("the server's control address is not known; give it with --control")
        return address

    def _take(self, place: int, message: Message, now: float) -> None:
        server = self._servers[place]
        if message["type"] == "heartbeat":
            server.state, server.heartbeat, server.heard_at = "up", message, now
            for name in [name for name, s in server.streams.items() if _is_gone(s, message, now)]:
                del server.streams[name]
            return
        if message["type"] == "notice":
            server.state = _SERVER_STATES.get(message["kind"], server.state)
            server.refusal = message["message"] if message["kind"] == "server_refused" else server.refusal
            self._notice_count += 1
            notice = {key: str(message[key]) for key in ("stream", "kind", "message")}
            self._notices.append(notice | {"server": place, "id": self._notice_count, "time_s": time.time()})
            return
        if message["type"] == "verdict":
            self._verdicts.append(verdict_view(place, message))
            return
        stream = server.streams.get(message["stream"]) or _Stream()
        server.streams[message["stream"]] = stream
        if message["type"] == "status":
            if message.get("samples_lost", 0) > stream.status.get("samples_lost", math.inf):
                stream.loss_at = now
            last_frame_ns = message.get("last_frame_ns")
            status = {key: plain(message[key]) for key in _STATUS_FIELDS if message.get(key) is not None}
            status["quiet_s"] = last_frame_ns and (message["time_ns"] - last_frame_ns) / 1e9
            blind_since_ns = message.get("blind_since_ns")
            status["blind_s"] = blind_since_ns and (message["time_ns"] - blind_since_ns) / 1e9
            status["samples_unsearched"] = sum(dict(message.get("samples_unsearched") or {}).values())
            # A stream that ends while it relearns would wait for ever for the samples to do so.
            is_relearning = message["state"] == "training" and message.get("progress") is None
            if message.get("ended") and (is_relearning or message["state"] in ("silent", "watching")):
                status["state"] = "ended"
            stream.status, stream.status_at, stream.listed_in = status, now, server.heartbeat
            stream.positions_m = message.get("positions_m")
        elif message["type"] == "trace":
            stream.trace.add(message)
        else:
            event = event_view(place, message)
            stream.trace.mark(message["start_sample"], event)
            self._events.append(event)
            self._event_count += 1
            if not (message.get("interrupted") or message.get("ignored")):
                stream.alarm_at = now


def _is_gone(stream: _Stream, heartbeat: Message, now: float) -> bool:
    """A server that stops listing a stream has forgotten it. One that has restarted may yet hear from it."""
    before = stream.listed_in
    is_same_run = "run" in before and before["run"] == heartbeat.get("run")
    if is_same_run and heartbeat["uptime_s"] - before["uptime_s"] > _STATUS_LATE_S / 2:
        return True
    return now - stream.status_at > _FORGET_AFTER_S


def _server_view(server: _Server, now: float) -> Message:
    return {
        "name": server.address.removeprefix("tcp://"),
        "state": server.state,
        "refusal": server.refusal,
        "quiet_s": now - server.heard_at,
        "run": plain(server.heartbeat.get("run")),
        "problems": plain(server.heartbeat.get("problems")) or [],
    }


def _stream_view(server: _Server, stream: _Stream, now: float, *, sparkline: bool) -> Message:
    view: Message = {"state": "unknown", "channels": [], "samples_lost": 0} | stream.status
    if server.state != "up":
        view["state"] = "unknown"
    elif now - stream.status_at > _STATUS_LATE_S:  # The server has restarted, and this stream is not back.
        view |= {
            "state": "ended" if view["state"] == "ended" else "silent",
            "quiet_s": now - stream.status_at,
        }
    view["alarm"] = view["state"] == "alarm" or now - stream.alarm_at < _ALARM_SHOWN_S
    view["losing"] = now - stream.loss_at < _LOSS_SHOWN_S
    if sparkline:
        view["sparkline"] = stream.trace.plot(points=80)["ratio"]
    return view
