"""Requests to a server's control socket."""

import math
import time
from typing import Any

import zmq

from faintwatch_client import wire
from faintwatch_client.keys import KeyPath, load_client_keys
from faintwatch_client.sockets import Link


class ControlError(RuntimeError):
    """The server answered, and the answer was no."""


def request(
    address: str,
    op: str,
    fields: wire.Message | None = None,
    *,
    key: KeyPath | None = None,
    server_key: KeyPath | None = None,
    timeout_s: float = 5.0,
) -> dict[str, Any]:
    """Send one request, on a connection of its own so that any thread may call, and return the reply.

    Raises ControlError if the server refuses the request, ConnectionRefusedError if it refuses the keys,
    TimeoutError if it does not answer, and ValueError for a bad address or key file.
    """
    link = Link(zmq.REQ, address, load_client_keys(key, server_key))
    try:
        poller = zmq.Poller()
        poller.register(link.socket, zmq.POLLOUT)
        poller.register(link.monitor, zmq.POLLIN)
        deadline = time.monotonic() + timeout_s
        while (left_s := deadline - time.monotonic()) > 0:
            ready = dict(poller.poll(math.ceil(1000 * left_s))).get(link.socket)
            if ready == zmq.POLLIN:
                reply = wire.decode_reply(link.socket.recv())
                if not reply["ok"]:
                    raise ControlError(str(reply.get("error")))
                return reply
            if ready == zmq.POLLOUT:
                link.socket.send(wire.encode_request(op, **(fields or {})))
                poller.modify(link.socket, zmq.POLLIN)
            link.update()
            if link.refusal:
                raise ConnectionRefusedError(f"{address}: {link.refusal}")
        raise TimeoutError(
            f"no answer from {address} in {timeout_s:g} s; is `faintwatch serve` running there?"
        )
    finally:
        link.close()
