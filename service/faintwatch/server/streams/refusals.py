"""Tells of refused frames. Nothing goes back on the frames socket, so a sender has to ask about its own."""

from faintwatch.server.api.publisher import Publisher
from faintwatch.server.workers.messages import Note

_MAX_REMEMBERED = 4096


class Refusals:
    def __init__(self, publisher: Publisher) -> None:
        self._publisher = publisher
        self._first: dict[tuple[str, object], str] = {}

    def add(self, stream: str, reason: str, message: str, run: object) -> None:
        self._publisher.notice(stream, Note("rejected", message), reason)
        if run is not None and len(repr(run)) <= 256:
            self._first.setdefault((stream, run), message)
            if len(self._first) > _MAX_REMEMBERED:
                del self._first[next(iter(self._first))]

    def first(self, stream: str, run: object) -> str | None:
        """Why a frame of this run was first refused, if one has been."""
        return self._first.get((stream, run))
