"""Keeps the journal and the clips within their limits, and knows whether storage works."""

import time

from faintwatch.server.api.publisher import Publisher
from faintwatch.server.storage.clips import ClipStore
from faintwatch.server.workers.messages import Note, Stored
from faintwatch.settings import Settings

_FAULT_STANDS_S = 60.0


class Retention:
    def __init__(self, settings: Settings, publisher: Publisher, clips: ClipStore) -> None:
        self._settings = settings
        self._publisher = publisher
        self._clips = clips
        self._failed_at: dict[str, float] = {}

    def note(self, stored: Stored) -> None:
        """Take a worker's word on a clip or a model."""
        if stored.kind == "skipped clip":
            self._clips.skipped += 1
            self._publisher.notice(stored.path.parent.name, Note("overload", str(stored.problem)))
            return
        subject = f"{stored.kind}s"
        self._publisher.set_problem(subject, stored.problem)
        if stored.problem is not None:
            self._failed_at[subject] = time.monotonic()
            self._clips.skipped += stored.kind == "clip"
        elif stored.kind == "clip":
            self._clips.add(stored.path, stored.n_bytes, time.time())
            self._clips.prune()

    def tend(self) -> None:
        """Call once a second."""
        journal = self._publisher.journal
        journal.tend(self._settings.keep_events_for.value, self._settings.max_journal_messages)
        self._publisher.set_problem("journal", journal.problem)
        self._clips.prune()
        # A clip is tried only once, and the next event may be weeks away.
        for subject, when in list(self._failed_at.items()):
            if time.monotonic() - when > _FAULT_STANDS_S:
                del self._failed_at[subject]
                self._publisher.problems.pop(subject, None)
