"""One server as a subscriber sees it: the live socket, fetches from its journal, and whether it is there.

Nothing here waits, so a server that is down never holds up the others.
"""

import logging
import math
import time
from collections.abc import Callable, Sequence

import zmq

from faintwatch_client import wire
from faintwatch_client.control import Call, ControlError
from faintwatch_client.cursor import Cursor
from faintwatch_client.keys import ClientKeys
from faintwatch_client.sequencer import Sequencer
from faintwatch_client.sockets import Link
from faintwatch_client.wire import Message

_BATCH = 200
_PAGE = 1000
_FETCH_TRIES = 3
_HANDSHAKE_S = 3.0
_CLOCK_DRIFT = 1e-3
_REQUIRED: dict[str, dict[str, type | tuple[type, ...]]] = {
    "event": {"seq": int, "stream": str},
    "heartbeat": {"seq": int, "started_seq": int, "journal": str, "run": str, "uptime_s": (int, float)},
    "page": {"events": list, "more": bool},
}

_log = logging.getLogger("faintwatch_client")


class Feed:
    """Hands each message of one server to `deliver`, with `server` set to the address of its events."""

    def __init__(
        self,
        address: str,
        control: str | None,
        keys: ClientKeys | None,
        topics: Sequence[bytes],
        after: Cursor | None,
        silent_after_s: float,
        deliver: Callable[[Message], None],
    ) -> None:
        self.address = address
        self.heard = False
        """True once a heartbeat has come."""
        self.silent = False
        self.late = False
        """Set by the owner if the server was not there at the start."""
        self._given_control = self._control = control
        self._keys = keys
        self._topics = topics
        self._silent_after_s = silent_after_s
        self._deliver = deliver
        self._sequencer = Sequencer(after, self._emit, self._notify)
        self._wants_events = wire.topic("event") in topics
        self._began = self._last_heard = self._connected_at = time.monotonic()
        self._call: Call | None = None
        self._asked: tuple[str | None, int] = (None, 0)  # The run, and its head, when the call was made.
        self._told_refusal = False
        self._failure: tuple[float, Exception] | None = None
        """When and why the last fetch failed, until the server is known to have been running since."""
        self._failures = 0
        self._run_began = math.inf
        """By this machine's monotonic clock, which lets a heartbeat that has lain unread be dated."""
        self._last_uptime_s = 0.0
        self.link = self._connect()

    @property
    def place(self) -> Cursor | None:
        """Just after the last event message that was delivered."""
        return self._sequencer.place

    def sockets(self) -> list[zmq.Socket[bytes]]:
        """Those on which input gives `step` something to do."""
        return [self.link.socket, self.link.monitor, *([self._call.link.socket] if self._call else [])]

    def step(self, *, fetch: bool) -> None:
        """Take in what has arrived. Without `fetch` no new page is asked for, which bounds memory."""
        for _ in range(_BATCH):
            try:
                parts = self.link.socket.recv_multipart(zmq.NOBLOCK)
            except zmq.Again:
                break
            try:
                self._take(wire.decode_published(parts))
            except wire.WireError as error:
                _log.warning("%s: ignored a message: %s", self.address, error)
        self._check_presence()
        try:
            self._collect()
            if fetch and self._wants_events and self._sequencer.behind and not (self._failure or self._call):
                self._ask()
        except (OSError, ValueError, ControlError) as error:
            self._hang_up()
            self._failure = time.monotonic(), error

    def close(self) -> None:
        self._hang_up()
        self.link.close()

    def _connect(self) -> Link:
        link = Link(zmq.SUB, self.address, self._keys)
        # The heartbeat goes last: the server answers its subscription, which proves that the others are in.
        for topic in (*self._topics, wire.topic("heartbeat")):
            link.socket.subscribe(topic)
        self._connected_at = time.monotonic()
        return link

    def _take(self, message: Message) -> None:
        _require(message["type"], message)
        self._last_heard = time.monotonic()
        if self.silent:
            self.silent = self._told_refusal = False
            self._notify("server_back", "the server is back" if self.heard else "the server is there now")
        if message["type"] == "event":
            self._sequencer.live(message)
            return
        if message["type"] == "heartbeat":
            if message["run"] != self._sequencer.run:
                self._hang_up()
                self._failure, self._failures, self._run_began = None, 0, math.inf
            self._judge_failure(self._sent_at(message["uptime_s"]))
            self.heard = True
            self._control = self._given_control or _reachable(message.get("control"), self.address)
            message["control"] = self._control
            if self._wants_events:
                younger = message["uptime_s"] < time.monotonic() - self._began
                self._sequencer.heartbeat(message, whole_run=self.late and younger)
        self._emit(message)

    def _check_presence(self) -> None:
        now = time.monotonic()
        self.link.update()
        if self.link.refused or now - self._last_heard > self._silent_after_s:
            if self.link.problem and not self._told_refusal:
                self._told_refusal = True
                self._notify("server_refused", self.link.problem)
            elif not self.silent:
                self._notify("server_silent", f"nothing from the server for {now - self._last_heard:.0f} s")
            self.silent = True
        # A connection can go mute while the server is well. And ZeroMQ gives up on a key that is refused,
        # which may yet be added to the server's list.
        if self.silent and now - self._connected_at > max(self._silent_after_s, _HANDSHAKE_S):
            self.link.close()
            self.link = self._connect()

    def _ask(self) -> None:
        if self._control is None:
            raise ValueError("the server's control address is not known; give it")
        message = wire.encode_request("events", after=self._sequencer.cursor, limit=_PAGE)
        self._asked = self._sequencer.run, self._sequencer.head
        self._call = Call(self._control, self._keys, message, self._silent_after_s)

    def _collect(self) -> None:
        if self._call is None or (reply := self._call.reply()) is None:
            return
        self._hang_up()
        run, head = self._asked
        if reply.get("run") != run:
            raise ValueError(f"{self._control} is the control socket of another server")
        _require("page", reply)
        for event in reply["events"]:
            _require("event", event)
        self._failures = 0
        self._sequencer.page(reply, head)

    def _sent_at(self, uptime_s: float) -> float:
        """When a heartbeat was sent, judging by the promptest so far."""
        drift_s = _CLOCK_DRIFT * abs(uptime_s - self._last_uptime_s)
        self._run_began = min(self._run_began + drift_s, time.monotonic() - uptime_s)
        self._last_uptime_s = uptime_s
        return self._run_began + uptime_s

    def _judge_failure(self, running_at: float) -> None:
        """New alarms wait behind a hole, so give up in the end on a server that runs and does not answer.

        A fetch that failed because the server had stopped or restarted does not count.
        """
        if self._failure is None or running_at < self._failure[0]:
            return
        error, self._failure = self._failure[1], None
        self._failures += 1
        if self._failures >= _FETCH_TRIES:
            self._failures = 0
            self._sequencer.skip_to(self._sequencer.head, f"fetching them failed: {error}")

    def _hang_up(self) -> None:
        if self._call is not None:
            self._call.link.close()
            self._call = None

    def _emit(self, message: Message) -> None:
        message["server"] = self.address
        self._deliver(message)

    def _notify(self, kind: str, text: str) -> None:
        notice = {"v": wire.VERSION, "type": "notice", "stream": "", "kind": kind, "message": text}
        self._emit(notice | {"time_ns": time.time_ns()})


def _require(what: str, fields: object) -> None:
    for key, kind in _REQUIRED.get(what, {}).items():
        if not (isinstance(fields, dict) and isinstance(fields.get(key), kind)):
            raise wire.WireError("field", f"the {what} has no valid {key}")


def _reachable(bound: object, events: str) -> str | None:
    """The control socket as seen from here. A server chooses its port, but cannot name another host."""
    if not isinstance(bound, str) or bound[:6] != events[:6]:
        return None
    return f"{events.rpartition(':')[0]}:{bound.rpartition(':')[2]}" if bound[:6] == "tcp://" else bound
