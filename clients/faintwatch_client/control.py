"""Requests to a server's control socket."""

import contextlib
import time

import zmq

from faintwatch_client import wire
from faintwatch_client.keys import ClientKeys, KeyPath, load_client_keys
from faintwatch_client.sockets import Link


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
