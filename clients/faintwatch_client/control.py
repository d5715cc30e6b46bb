"""Requests to a server's control socket."""

import contextlib
import time
from collections.abc import Sequence
from typing import Any, Literal

import zmq

from faintwatch_client import wire
from faintwatch_client.keys import ClientKeys, KeyPath, load_client_keys
from faintwatch_client.sockets import Link

FIT_TIMEOUT_S = 120.0
"""How long to wait for an answer that takes a fit, which may queue behind other streams' training."""


class ControlError(RuntimeError):
    """The server answered, and the answer was no."""


class Call:
    """One request in flight. It has a connection of its own, so a late reply can never answer another."""

    def __init__(self, address: str, keys: ClientKeys | None, message: bytes, timeout_s: float) -> None:
        self.link = Link(zmq.REQ, address, keys)
        self._timeout_s = timeout_s
        self._deadline = time.monotonic() + timeout_s
        with contextlib.suppress(zmq.Again):  # Refused already, which `reply` reports.
            self.link.socket.send(message, zmq.NOBLOCK)

    def reply(self, wait_ms: int = 0) -> wire.Message | None:
        """The reply, or None if it may still come. Raises as `request` does."""
        if self.link.socket.poll(wait_ms):
            reply = wire.decode_reply(self.link.socket.recv())
            if not reply["ok"]:
                raise ControlError(str(reply.get("error")))
            return reply
        self.link.update()
        if self.link.problem:
            raise ConnectionRefusedError(f"{self.link.address}: {self.link.problem}")
        if time.monotonic() > self._deadline:
            waited = f"no answer from {self.link.address} in {self._timeout_s:g} s"
            raise TimeoutError(f"{waited}; is `faintwatch serve` running there?")
        return None


def request(
    address: str,
    op: str,
    fields: wire.Message | None = None,
    *,
    key: KeyPath | None = None,
    server_key: KeyPath | None = None,
    timeout_s: float = 5.0,
) -> wire.Message:
    """Send one request and return the reply. Any thread may call.

    Raises ControlError if the server refuses the request, ConnectionRefusedError if it refuses the keys,
    TimeoutError if it does not answer, and ValueError for a bad address or key file.
    """
    message = wire.encode_request(op, **(fields or {}))
    call = Call(address, load_client_keys(key, server_key), message, timeout_s)
    try:
        while (reply := call.reply(wait_ms=50)) is None:
            pass
        return reply
    finally:
        call.link.close()


class Control:
    """A server's control operations, with the keys and answers of docs/protocol.md. Any thread may call.

    Each method raises as `request` does. `key` is this client's secret key file and `server_key` the server's
    public one.
    """

    def __init__(
        self,
        address: str = wire.DEFAULT_CONTROL,
        *,
        key: KeyPath | None = None,
        server_key: KeyPath | None = None,
        timeout_s: float = 5.0,
    ) -> None:
        self.address = address
        self._key = key
        self._server_key = server_key
        self._timeout_s = timeout_s

    def request(self, op: str, **fields: Any) -> wire.Message:
        """Any operation."""
        timeout_s = max(self._timeout_s, FIT_TIMEOUT_S) if op in ("learn", "unlearn") else self._timeout_s
        return request(
            self.address, op, fields, key=self._key, server_key=self._server_key, timeout_s=timeout_s
        )

    def status(self, stream: str | None = None) -> wire.Message:
        return self.request("status", stream=stream)

    def events(self, **query: Any) -> wire.Message:
        """One page of the journal's messages."""
        return self.request("events", **query)

    def clip(self, event_id: str, names: Sequence[str] | None = None) -> dict[str, bytes]:
        """The files of an event's clip, or those of them that are named."""
        files = {}
        for name in names or [each["name"] for each in self.request("clip", id=event_id)["files"]]:
            content = bytearray()
            while piece := self.request("clip", id=event_id, name=name, offset=len(content))["data"]:
                content += piece
            files[name] = bytes(content)
        return files

    def history(self, stream: str, **query: Any) -> wire.Message:
        """A stream's events by time and by azimuth, and when it was blind."""
        return self.request("history", stream=stream, **query)

    def preview(
        self,
        stream: str,
        *,
        false_alarms_per_hour: float | None = None,
        min_excess: float | None = None,
        since_ns: int | None = None,
    ) -> wire.Message:
        """How many of a stream's recent events these settings would have kept, by verdict."""
        setting = {"false_alarms_per_hour": false_alarms_per_hour, "min_excess": min_excess}
        return self.request("preview", stream=stream, since_ns=since_ns, **setting)

    def adjust(
        self,
        stream: str,
        *,
        false_alarms_per_hour: float | None = None,
        min_excess: float | None = None,
        reset: bool = False,
    ) -> wire.Message:
        """Give a stream these settings. `reset` first drops those that it was given before."""
        setting = {"false_alarms_per_hour": false_alarms_per_hour, "min_excess": min_excess}
        return self.request("adjust", stream=stream, reset=reset, **setting)

    def mark(self, event_id: str, verdict: Literal["real", "false"] | None, note: str = "") -> wire.Message:
        """Record a verdict, or with None withdraw one."""
        return self.request("mark", id=event_id, verdict=verdict, note=note)

    def learn(
        self, event_id: str | Sequence[str], name: str | None = None, *, ignore: bool = False
    ) -> wire.Message:
        """Learn a signature from one event or several. It returns once their stream listens for it."""
        ids = event_id if isinstance(event_id, str) else list(event_id)
        return self.request("learn", id=ids, name=name, ignore=ignore)

    def unlearn(self, stream: str, name: str) -> wire.Message:
        """Remove a signature."""
        return self.request("unlearn", stream=stream, name=name)
