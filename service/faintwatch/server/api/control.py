"""The control socket: one request in, one reply out, whatever the request holds."""

import logging
import reprlib
import sqlite3
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

import zmq
from pydantic import ValidationError

from faintwatch.errors import InputError
from faintwatch.server.api.keys import Gatekeeper
from faintwatch.server.api.operations import Answer, Operations
from faintwatch_client import wire
from faintwatch_client.wire import Message

_log = logging.getLogger(__name__)

_MAX_PARTS = 16


class ControlSocket:
    """Without a `gatekeeper`, anyone may do anything."""

    def __init__(
        self, socket: zmq.Socket[bytes], operations: Operations, gatekeeper: Gatekeeper | None
    ) -> None:
        self.socket = socket
        self._operations = operations
        self._gatekeeper = gatekeeper
        self._pending: list[tuple[list[zmq.Frame], Future[Message]]] = []

    def answer(self) -> None:
        """Answer one request, so that frames get their turn before the next."""
        try:
            parts = self.socket.recv_multipart(zmq.NOBLOCK, copy=False)
        except zmq.Again:
            return
        # REQ and proxies end the return address with an empty part. A bare DEALER sends none.
        body_at = next((i + 1 for i, part in enumerate(parts[:-1][:_MAX_PARTS]) if not len(part)), 1)
        self._reply(parts[:body_at], partial(self._perform, parts[body_at:]))

    def send_late_replies(self) -> None:
        """Call often. It sends those whose work has been done off the main loop."""
        for pending in [each for each in self._pending if each[1].done()]:
            self._pending.remove(pending)
            self._reply(pending[0], pending[1].result)

    def _reply(self, address: list[zmq.Frame], produce: Callable[[], Answer]) -> None:
        try:
            if isinstance(answer := produce(), Future):
                self._pending.append((address, answer))
                return
            reply = wire.encode_reply(**answer)
        except ValidationError as errors:
            error = errors.errors()[0]
            field = ".".join(map(str, error["loc"]))
            reply = wire.encode_refusal(f"the request's {field} is not valid: {error['msg']}")
        except (InputError, wire.WireError) as error:
            reply = wire.encode_refusal(str(error))
        except (OSError, sqlite3.Error) as error:
            reply = wire.encode_refusal(
                f"the state folder cannot be read: {getattr(error, 'strerror', error)}"
            )
        except Exception as error:  # No request is worth the alarms of every stream.
            _log.exception("a request failed")
            reply = wire.encode_refusal(f"the server failed at this request: {error!r}")
        self.socket.send_multipart([*address, reply], zmq.NOBLOCK)

    def _perform(self, body: list[zmq.Frame]) -> Answer:
        if len(body) != 1:
            raise InputError(f"a request has 1 part; this has {len(body)}")
        request, gatekeeper = wire.decode_request(body[0].buffer), self._gatekeeper
        if gatekeeper is not None and gatekeeper.is_revoked("control", body[0]):
            raise InputError("this key is no longer allowed")
        op, known = request["op"], self._operations.reading | self._operations.changing
        if op not in known:
            raise InputError(f"there is no op {reprlib.repr(op)}; use {', '.join(known)}")
        if op in self._operations.changing and gatekeeper is not None and not gatekeeper.is_operator(body[0]):
            raise InputError(f"this key may only read; {op} needs a key in the server's operator_keys")
        return known[op](request)
