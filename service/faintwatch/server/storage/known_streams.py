"""`streams.json`: the streams that a restarted server should still expect, and what it owes them."""

import logging
import secrets
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel

from faintwatch.atomic import replacing
from faintwatch.server.storage.folder import StateFolder
from faintwatch.server.storage.writer import BackgroundWriter
from faintwatch_client.wire import check_stream

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Position:
    run: str
    """The `repr` of the sender's."""
    sample: int
    """The one that is due next."""


@dataclass(frozen=True)
class KnownStream:
    retrain: bool
    ended: bool
    position: Position | None
    """Known only after an orderly stop."""


class _File(BaseModel):
    version: Literal[1]
    streams: dict[Annotated[str, AfterValidator(check_stream)], KnownStream]


class KnownStreams:
    def __init__(self, folder: StateFolder, writer: BackgroundWriter) -> None:
        self._folder = folder
        self._path = folder.path / "streams.json"
        self._writer = writer
        self._saved: dict[str, KnownStream] = {}

    def load(self) -> dict[str, KnownStream]:
        """A file that cannot be read is set aside: streams still work without it."""
        try:
            self._saved = _File.model_validate_json(self._path.read_bytes()).streams
        except FileNotFoundError:
            pass
        except (OSError, ValueError):
            aside = self._path.with_name(f"{self._path.name}.{secrets.token_hex(4)}.unreadable")
            with suppress(OSError):
                self._path.rename(aside)
            _log.warning(
                "%s is damaged or newer, and is kept as %s; a stream is listed once it sends",
                self._path,
                aside.name,
            )
        return self._saved

    def save(self, streams: dict[str, KnownStream]) -> None:
        if streams != self._saved:
            self._saved = streams
            self.save_again()

    def save_again(self) -> None:
        self._writer.submit("the list of streams", partial(self._write, self._saved))

    def _write(self, streams: dict[str, KnownStream]) -> None:
        self._folder.check_ours()
        with replacing(self._path) as draft:
            draft.write_text(_File(version=1, streams=streams).model_dump_json(), encoding="utf-8")
