"""What each request to the control socket does. docs/protocol.md gives their keys and answers."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Annotated, Literal, TypeAlias, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from faintwatch.errors import InputError
from faintwatch.server.api.publisher import Publisher
from faintwatch.server.storage import history
from faintwatch.server.storage.clips import ClipStore
from faintwatch.server.storage.query import Name, Query
from faintwatch.server.streams.registry import Registry
from faintwatch.server.streams.signatures import OnDone, no_model_yet
from faintwatch.server.streams.status import sensitivity, status
from faintwatch.server.streams.stream import Stream
from faintwatch_client import wire
from faintwatch_client.wire import Message

Answer: TypeAlias = Message | Future[Message]
"""A future for work that is done off the main loop."""

_MAX_NOTE_CHARACTERS = 2000
_MAX_EXAMPLES = 16
_Fields = TypeVar("_Fields", bound=BaseModel)


class _Request(BaseModel):
    model_config = ConfigDict(strict=True)


class _ClipRequest(_Request):
    id: str
    name: str | None = None
    offset: Annotated[int, Field(ge=0)] = 0


class _ReceiptRequest(_Request):
    run: str | int | bytes


class _MarkRequest(_Request):
    id: Name
    verdict: Literal["real", "false"] | None = None
    note: Annotated[str, Field(max_length=_MAX_NOTE_CHARACTERS)] = ""


class _LearnRequest(_Request):
    id: Annotated[
        list[Name],
        BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
        Field(min_length=1, max_length=_MAX_EXAMPLES),
    ]
    name: str | None = None
    ignore: bool = False


class _UnlearnRequest(_Request):
    name: Name


class _AdjustRequest(history.SensitivitySettings):
    reset: bool = False


class Operations:
    """Each takes a request, and raises InputError or pydantic's ValidationError to refuse it."""

    def __init__(self, registry: Registry, publisher: Publisher, clips: ClipStore, version: str) -> None:
        self._registry = registry
        self._publisher = publisher
        self._journal = publisher.journal
        self._clips = clips
        self._version = version
        self.reading: dict[str, Callable[[Message], Answer]] = {
            "status": self._status,
            "events": self._events,
            "clip": self._clip,
            "receipt": self._receipt,
            "history": self._history,
            "preview": self._preview,
        }
        self.changing: dict[str, Callable[[Message], Answer]] = {
            "retrain": self._retrain,
            "forget": self._forget,
            "mark": self._mark,
            "learn": self._learn,
            "unlearn": self._unlearn,
            "adjust": self._adjust,
        }

    def _status(self, request: Message) -> Message:
        streams = list(self._registry.streams.values())
        if request.get("stream") is not None:
            name = wire.check_stream(request["stream"])
            streams = [stream for stream in streams if stream.name == name]
            if not streams:
                raise InputError(f"there is no stream {name}")
        by_name = {stream.name: status(stream, self._publisher) for stream in streams}
        return self._publisher.about() | {"version": self._version, "streams": by_name}

    def _events(self, request: Message) -> Answer:
        journal, query = self._journal, _parse(request, Query)
        where = {"journal": journal.id, "first_seq": journal.first_seq, "last_seq": journal.last_seq}

        def answer(page: tuple[list[Message], bool]) -> Message:
            return where | {"run": self._publisher.run, "events": page[0], "more": page[1]}

        if not query.may_take_long:
            return answer(journal.read(query))
        read = journal.prepare_read(query)
        return journal.search(lambda database: answer(read(database)))

    def _history(self, request: Message) -> Answer:
        return self._journal.search(partial(history.history, wanted=_parse(request, history.HistoryRequest)))

    def _preview(self, request: Message) -> Answer:
        return self._journal.search(partial(history.preview, wanted=_parse(request, history.PreviewRequest)))

    def _clip(self, request: Message) -> Message:
        wanted = _parse(request, _ClipRequest)
        if wanted.name is None:
            return {"files": self._clips.listing(wanted.id)}
        return self._clips.read(wanted.id, wanted.name, wanted.offset)

    def _receipt(self, request: Message) -> Message:
        name = wire.check_stream(request.get("stream"))
        run = _parse(request, _ReceiptRequest).run
        stream = self._registry.streams.get(name)
        has_ended = (
            stream is not None and stream.reception.ordering.run == run and stream.reception.ordering.ended
        )
        return {"refusal": self._registry.refusals.first(name, run), "ended": has_ended}

    def _forget(self, request: Message) -> Message:
        return {"message": self._registry.forget(wire.check_stream(request.get("stream")))}

    def _retrain(self, request: Message) -> Message:
        return {"message": self._registry.retrain(wire.check_stream(request.get("stream")))}

    def _mark(self, request: Message) -> Message:
        wanted = _parse(request, _MarkRequest)
        if "verdict" not in request:  # Or a misspelt key would withdraw a verdict.
            raise InputError("the request has no verdict; give real or false, or nil to withdraw one")
        if wanted.verdict is None and wanted.note:
            raise InputError("a note needs a verdict; give real or false")
        verdict = self._publisher.mark(wanted.id, wanted.verdict, wanted.note)
        outcome = f"is marked {wanted.verdict}" if wanted.verdict else "has no verdict now"
        return verdict | {"message": f"event {wanted.id} of {verdict['stream']} {outcome}"}

    def _learn(self, request: Message) -> Answer:
        wanted = _parse(request, _LearnRequest)
        ids = list(dict.fromkeys(wanted.id))
        names = sorted({self._journal.event(each)["stream"] for each in ids})
        if len(names) > 1:
            raise InputError(f"the events are of {' and '.join(names)}; a signature belongs to one stream")
        # The journal outlasts a stream that has ended, whose model is chosen only when it sends again.
        if (stream := self._registry.streams.get(names[0])) is None:
            raise no_model_yet(names[0])
        name = f"like-{ids[0][:8]}" if wanted.name is None else wanted.name
        effect = "be recorded as ignored, and raise no alarm" if wanted.ignore else "carry that name"
        answer, on_done = _promise(
            stream, name, f"{stream.name} has learned {name}; such events will {effect}"
        )
        stream.signatures.learn([self._clips.folder_of(each) for each in ids], name, wanted.ignore, on_done)
        return answer

    def _unlearn(self, request: Message) -> Answer:
        stream, name = self._stream(request.get("stream")), _parse(request, _UnlearnRequest).name
        answer, on_done = _promise(stream, name, f"{stream.name} no longer listens for {name}")
        stream.signatures.remove(name, on_done)
        return answer

    def _adjust(self, request: Message) -> Answer:
        stream, wanted = self._stream(request.get("stream")), _parse(request, _AdjustRequest)
        values = wanted.model_dump(exclude={"reset"}, exclude_none=True)
        if not (values or wanted.reset):
            raise InputError("nothing would change; give false_alarms_per_hour, min_excess or reset")
        answer: Future[Message] = Future()
        stream.adjust(
            values,
            reset=wanted.reset,
            then=lambda message: answer.set_result(sensitivity(stream) | {"message": message}),
        )
        return answer

    def _stream(self, name: object) -> Stream:
        if (stream := self._registry.streams.get(wire.check_stream(name))) is None:
            raise InputError(f"there is no stream {name}; `faintwatch status` lists them")
        return stream


def _promise(stream: Stream, name: str, message: str) -> tuple[Future[Message], OnDone]:
    """The answer to a change of signatures, and the function that settles it."""
    answer: Future[Message] = Future()

    def on_done(problem: str | None) -> None:
        if problem is None:
            answer.set_result({"stream": stream.name, "name": name, "message": message})
        else:
            answer.set_exception(InputError(problem))

    return answer, on_done


def _parse(request: Message, fields: type[_Fields]) -> _Fields:
    """Nil is as good as absent, and unknown keys are ignored."""
    return fields.model_validate(
        {name: request[name] for name in fields.model_fields if request.get(name) is not None}
    )
