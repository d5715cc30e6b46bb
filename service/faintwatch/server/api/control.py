"""The control socket: one request in, one reply out, whatever the request holds."""

import reprlib
import sqlite3
from typing import Annotated

import zmq
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from faintwatch.errors import InputError
from faintwatch.server.api.keys import Gatekeeper
from faintwatch.server.api.publisher import Publisher
from faintwatch.server.storage.clips import ClipStore
from faintwatch.server.storage.query import Query
from faintwatch.server.streams.registry import Registry
from faintwatch.server.streams.status import status
from faintwatch_client import wire
from faintwatch_client.wire import Message

_MAX_PARTS = 16
_CHANGING = ("retrain", "forget")


class _ClipRequest(BaseModel):
    model_config = ConfigDict(strict=True)

    id: str
    name: str | None = None
    offset: Annotated[int, Field(ge=0)] = 0


class _ReceiptRequest(BaseModel):
    model_config = ConfigDict(strict=True)

    run: str | int | bytes


class Control:
    """Without a `gatekeeper`, anyone may do anything."""

    def __init__(
        self,
        socket: zmq.Socket[bytes],
        registry: Registry,
        publisher: Publisher,
        clips: ClipStore,
        version: str,
        gatekeeper: Gatekeeper | None,
    ) -> None:
        self.socket = socket
        self._registry = registry
        self._publisher = publisher
        self._clips = clips
        self._version = version
        self._gatekeeper = gatekeeper
        self._operations = {
            "status": self._status,
            "events": self._events,
            "clip": self._clip,
            "receipt": self._receipt,
            "retrain": self._retrain,
            "forget": self._forget,
        }

    def answer(self) -> None:
        """Answer one request, so that frames get their turn before the next."""
        try:
            parts = self.socket.recv_multipart(zmq.NOBLOCK, copy=False)
        except zmq.Again:
            return
        # REQ and proxies end the return address with an empty part. A bare DEALER sends none.
        body_at = next((i + 1 for i, part in enumerate(parts[:-1][:_MAX_PARTS]) if not len(part)), 1)
        try:
            if len(parts) != body_at + 1:
                raise InputError(f"a request has 1 part; this has {len(parts) - body_at}")
            reply = wire.encode_reply(**self._reply(wire.decode_request(parts[-1].buffer), parts[-1]))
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
        self.socket.send_multipart([*parts[:body_at], reply], zmq.NOBLOCK)

    def _reply(self, request: Message, body: zmq.Frame) -> Message:
        if self._gatekeeper is not None and self._gatekeeper.is_revoked("control", body):
            raise InputError("this key is no longer allowed")
        operation = self._operations.get(request["op"])
        if operation is None:
            raise InputError(
                f"there is no op {reprlib.repr(request['op'])}; use {', '.join(self._operations)}"
            )
        if (
            request["op"] in _CHANGING
            and self._gatekeeper is not None
            and not self._gatekeeper.is_operator(body)
        ):
            raise InputError(
                f"this key may only read; {request['op']} needs a key in the server's operator_keys"
            )
        return operation(request)

    def _status(self, request: Message) -> Message:
        streams = list(self._registry.streams.values())
        if request.get("stream") is not None:
            name = wire.check_stream(request["stream"])
            streams = [stream for stream in streams if stream.name == name]
            if not streams:
                raise InputError(f"there is no stream {name}")
        by_name = {stream.name: status(stream, self._publisher) for stream in streams}
        return self._publisher.about() | {"version": self._version, "streams": by_name}

    def _events(self, request: Message) -> Message:
        journal = self._publisher.journal
        events, more = journal.read(Query.model_validate(_given(request, Query)))
        where = {"journal": journal.id, "first_seq": journal.first_seq, "last_seq": journal.last_seq}
        return where | {"run": self._publisher.run, "events": events, "more": more}

    def _clip(self, request: Message) -> Message:
        wanted = _ClipRequest.model_validate(_given(request, _ClipRequest))
        if wanted.name is None:
            return {"files": self._clips.listing(wanted.id)}
        return self._clips.read(wanted.id, wanted.name, wanted.offset)

    def _receipt(self, request: Message) -> Message:
        name = wire.check_stream(request.get("stream"))
        run = _ReceiptRequest.model_validate(_given(request, _ReceiptRequest)).run
        stream = self._registry.streams.get(name)
        has_ended = (
            stream is not None and stream.reception.ordering.run == run and stream.reception.ordering.ended
        )
        return {"refusal": self._registry.refusals.first(name, run), "ended": has_ended}

    def _forget(self, request: Message) -> Message:
        return {"message": self._registry.forget(wire.check_stream(request.get("stream")))}

    def _retrain(self, request: Message) -> Message:
        return {"message": self._registry.retrain(wire.check_stream(request.get("stream")))}


def _given(request: Message, fields: type[BaseModel]) -> Message:
    """Nil is as good as absent, and unknown keys are ignored."""
    return {name: request[name] for name in fields.model_fields if request.get(name) is not None}
