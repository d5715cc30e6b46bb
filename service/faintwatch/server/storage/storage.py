"""All that the server keeps on disk: within its limits, with room for the journal, and still in its place."""

import contextlib
import logging
import sqlite3
import time
from collections.abc import Callable

from faintwatch.errors import InputError
from faintwatch.server.api.publisher import Publisher
from faintwatch.server.storage.adjustments import AdjustmentStore
from faintwatch.server.storage.clips import ClipStore
from faintwatch.server.storage.folder import StateFolder
from faintwatch.server.storage.known_streams import KnownStreams
from faintwatch.server.storage.models import ModelStore
from faintwatch.server.storage.space import free_bytes, reserve_bytes
from faintwatch.server.storage.writer import BackgroundWriter
from faintwatch.server.workers.messages import ClipOutcome, Note
from faintwatch.settings import Settings

_log = logging.getLogger(__name__)

_FAULT_STANDS_S = 60.0
_ROOM_FOR_A_COMMIT_BYTES = 2**20
_CHECKS_BEFORE_REBUILDING = 3
"""Whoever is removing or replacing the folder gets a moment to finish."""


class Storage:
    def __init__(self, settings: Settings, folder: StateFolder, publisher: Publisher) -> None:
        self.folder = folder
        self.writer = BackgroundWriter()
        self.models = ModelStore(folder, self.writer, settings.max_model_bytes, self._tell_unreadable)
        self._publisher = publisher
        self.adjustments = AdjustmentStore(folder, self.writer, self._tell_unreadable)
        self.known_streams = KnownStreams(folder, self.writer)
        self.clips = ClipStore(folder.clips, settings.keep_clips_for.value, settings.max_clips_bytes)
        self.on_rebuilt: Callable[[], None] = lambda: None
        """Called when the folder has been made again, and needs its models."""
        self._settings = settings
        self._journal = publisher.journal
        self._journal.make_room = lambda: self._give_way(_ROOM_FOR_A_COMMIT_BYTES)
        self._passing: dict[str, float] = {}
        """When each problem was last seen that nothing would ever show to be over."""
        self._checks_displaced = 0

    def reconfigure(self, settings: Settings) -> None:
        self._settings = settings
        self.models.max_bytes = settings.max_model_bytes
        self.clips.keep_s, self.clips.max_bytes = settings.keep_clips_for.value, settings.max_clips_bytes

    def note_clip(self, outcome: ClipOutcome) -> None:
        if outcome.problem is None:
            self._publisher.set_problem("clips", None)
            self.clips.add(outcome.folder, outcome.n_bytes, time.time())
            self.clips.prune()
            self._keep_reserve()
            return
        self.clips.skipped += 1
        kind = "overload" if outcome.was_skipped else "storage"
        self._publisher.notice(
            outcome.folder.parent.name, Note(kind, f"{outcome.problem}: {outcome.folder.name}")
        )
        if not outcome.was_skipped:  # A clip is tried only once, and the next event may be weeks away.
            self._publisher.set_problem("clips", outcome.problem)
            self._passing["clips"] = time.monotonic()

    def tend(self) -> None:
        """Call once a second."""
        self._check_place(_CHECKS_BEFORE_REBUILDING)
        self._keep_reserve()
        self._journal.tend(self._settings.keep_events_for.value, self._settings.max_journal_messages)
        self._publisher.set_problem("journal", self._journal.problem)
        self._publisher.set_problem("models", self.writer.problem)
        self.models.tend()
        self.clips.prune()
        for subject, when in list(self._passing.items()):
            if time.monotonic() - when > _FAULT_STANDS_S:
                del self._passing[subject]
                self._publisher.problems.pop(subject, None)

    def close(self) -> None:
        if not self.folder.is_temporary:
            self._check_place(1)
        self._journal.note_stop()
        self.writer.close()
        if self.writer.problem:
            _log.error("%s, and is lost", self.writer.problem)

    def _keep_reserve(self) -> None:
        with contextlib.suppress(OSError):  # A folder that is gone is for `_check_place`.
            if (short := reserve_bytes(self.folder.path) - free_bytes(self.folder.path)) > 0:
                self._give_way(short)
                self._journal.checkpoint()

    def _give_way(self, n_bytes: int) -> bool:
        if removed := self.clips.give_way(n_bytes):
            message = f"the disk is nearly full, so old clips make room for the journal: {removed} removed"
            self._publisher.notice("", Note("storage", message))
        return bool(removed)

    def _check_place(self, checks_before_rebuilding: int) -> None:
        if self.folder.is_ours and self._journal.is_in_place:
            self._checks_displaced = 0
            return
        self._checks_displaced += 1
        self._passing["state folder"] = time.monotonic()
        what = f"the state folder {self.folder.path}, or its journal, was removed or replaced"
        if self._checks_displaced < checks_before_rebuilding:
            self._tell_displaced(what)
            return
        try:
            self._tell_displaced(f"{what}; {self._rebuild()}")
        except (InputError, OSError, sqlite3.Error) as error:
            self._tell_displaced(f"{what}, and new events will not outlast this server: {error}")

    def _rebuild(self) -> str:
        """The open journal can still be read, so none of it is lost. Another journal is never touched."""
        if not self.folder.is_ours:
            self.folder.take_again()
        outcome = "the journal and the models in use have been written there again"
        if self._journal.is_supplanted or (
            self._journal.path != self.folder.journal and self.folder.journal.exists()
        ):
            self._journal.move_to(self.folder.path / f"journal-{self._publisher.run}.sqlite")
            del self._passing["state folder"]
            outcome = (
                f"this server's events go on in {self._journal.path}. Restart it to use the other journal"
            )
        else:
            if not self._journal.is_in_place:
                self._journal.move_to(self.folder.journal)
            self.on_rebuilt()
        self.known_streams.save_again()
        self.adjustments.save_again()
        self.clips.find_all()
        return outcome

    def _tell_displaced(self, problem: str) -> None:
        if self._publisher.problems.get("state folder") != problem:
            self._publisher.problems.pop("state folder", None)
            self._publisher.set_problem("state folder", problem)

    def _tell_unreadable(self, stream: str, problem: str) -> None:
        self._publisher.notice(stream, Note("storage", problem))
