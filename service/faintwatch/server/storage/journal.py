"""The journal of event messages, which gives each its `seq`.

`append` returns once the messages are committed. If the disk will not take them, they stay in memory, where
`read` still finds them, until it does. Their highest `seq` then goes into a small file that is overwritten in
place and so needs no free space: a crash may lose those messages, but never reuses their numbers.
"""

import contextlib
import heapq
import json
import logging
import os
import sqlite3
import time
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from pathlib import Path
from typing import Any

from faintwatch.errors import InputError
from faintwatch.server.storage import event_table
from faintwatch.server.storage.blind_spans import BlindSpans
from faintwatch.server.storage.journal_file import Syncer, copy_journal, identity, open_journal, open_to_read
from faintwatch.server.storage.query import MAX_PAGE, Query
from faintwatch_client.wire import Message

_log = logging.getLogger(__name__)

_COMMITS_PER_CHECKPOINT = 200
_MAX_UNSAVED = 50_000
_MAX_SEARCHES = 32


class Journal:
    def __init__(self, path: Path) -> None:
        self._open(path)
        self.id: str = self._value("SELECT id FROM journal")
        self.last_seq: int = self._value("SELECT max(seq) FROM sqlite_sequence") or 0
        self.problem: str | None = None
        """Why messages are not reaching the disk, while that is so."""
        self.make_room: Callable[[], bool] = lambda: False
        """Called when the disk is full. True if it has freed some space."""
        self.blind_spans = BlindSpans(self._database)
        self._searcher = ThreadPoolExecutor(1, "search")
        self._searches: list[Future[Message]] = []
        self._commits = 0
        self._unsaved: deque[Message] = deque()
        self._counts = Counter(
            dict(self._database.execute("SELECT stream, count(*) FROM messages GROUP BY stream"))
        )
        marked_seq = 0
        with contextlib.suppress(OSError, ValueError):
            version, journal_id, seq = path.with_suffix(".mark").read_text().split()
            marked_seq = int(seq) if (version, journal_id) == ("1", self.id) else 0
        if marked_seq > self.last_seq:
            lost = f"event messages {self.last_seq + 1} to {marked_seq} are not in the journal"
            _log.error("%s: the disk would not take them before the server last stopped", lost)
        self.last_seq = self._tended_seq = max(self.last_seq, marked_seq)
        self._mark(marked_seq)

    @property
    def is_in_place(self) -> bool:
        """False once the files that are being written are no longer the ones at `path`."""
        return identity(self.path) == self._identity

    @property
    def is_supplanted(self) -> bool:
        """True if another journal lies at `path`."""
        return identity(self.path)[0] not in (None, self._identity[0])

    @property
    def first_seq(self) -> int:
        """The oldest message that is still kept, or the next one if there is none."""
        oldest: int | None = self._value("SELECT min(seq) FROM messages")
        return oldest or (self._unsaved[0]["seq"] if self._unsaved else self.last_seq + 1)

    def append(self, messages: list[Message]) -> None:
        """Set each message's `seq`, and commit them together."""
        for message in messages:
            self.last_seq += 1
            message["seq"] = self.last_seq
        self._unsaved += messages
        if self.problem is None:
            self._save()
        if self._unsaved:
            self._mark(self.last_seq)
        if len(self._unsaved) > _MAX_UNSAVED:
            self._thin_unsaved()

    def read(self, query: Query) -> tuple[list[Message], bool]:
        """One page of the messages that match, and whether there are more."""
        return self.prepare_read(query)(self._database)

    def prepare_read(self, query: Query) -> Callable[[sqlite3.Connection], tuple[list[Message], bool]]:
        """As `read`, for another thread to finish. Messages that come meanwhile are left out."""
        if query.journal not in (None, self.id):
            query = query.model_copy(update={"after": 0})
        limit = min(query.limit, MAX_PAGE)
        unsaved = [
            *islice(query.filter(reversed(self._unsaved) if query.newest else self._unsaved), limit + 1)
        ]
        before = self._unsaved[0]["seq"] if self._unsaved else self.last_seq + 1
        saved = query.model_copy(
            update={"before": before if query.before is None else min(before, query.before)}
        )

        def finish(database: sqlite3.Connection) -> tuple[list[Message], bool]:
            found = event_table.select_messages(database, saved, limit + 1) + unsaved
            found.sort(key=lambda message: message["seq"], reverse=query.newest)
            return found[:limit], len(found) > limit

        return finish

    def search(self, question: Callable[[sqlite3.Connection], Message]) -> Future[Message]:
        """Have a question that may take long answered on another thread, so that it delays no alarm."""
        self._searches = [each for each in self._searches if not each.done()]
        if len(self._searches) >= _MAX_SEARCHES:
            raise InputError(f"{_MAX_SEARCHES} searches of the journal are waiting already; try again soon")
        if not self.is_in_place or self._value("PRAGMA locking_mode") == "exclusive":
            answer: Future[Message] = Future()  # Only this connection can still read it.
            answer.set_result(question(self._database))
            return answer

        def ask(path: Path) -> Message:
            with contextlib.closing(open_to_read(path)) as database:
                database.execute("BEGIN")  # All its queries see the same events.
                return question(database)

        self._searches.append(self._searcher.submit(ask, self.path))
        return self._searches[-1]

    def event(self, event_id: str) -> Message:
        """An event's latest message. Raises InputError if there is none."""
        for message in self.read(Query(id=event_id, newest=True, limit=1))[0]:
            return message
        raise InputError(f"there is no event {event_id!r} in the journal; `faintwatch events` lists them")

    def set_verdict(self, event_id: str, verdict: Message) -> None:
        """`verdict` has the keys `verdict`, `note` and `marked_ns`. Raises InputError if that fails."""
        if any(message["id"] == event_id for message in self._unsaved):
            raise InputError(f"the verdict was not recorded, as {self.problem}")
        try:
            with self._database:
                event_table.set_verdict(self._database, event_id, verdict)
        except sqlite3.Error as error:
            raise InputError(
                f"the verdict was not recorded, as the journal cannot be written ({error})"
            ) from None
        self._syncer.request()
        self._commits += 1

    def open_events(self) -> list[Message]:
        """The `started` messages on disk that have no `ended`."""
        found = [json.loads(text) for (text,) in self._database.execute("SELECT json FROM open_events")]
        return sorted(found, key=lambda message: message["seq"])

    def tend(self, keep_s: float, max_messages: int) -> None:
        """Try the disk again, and drop what is past keeping. A large excess goes over many calls."""
        if self._unsaved:
            self._save()
        batch, self._tended_seq = 500 + self.last_seq - self._tended_seq, self.last_seq
        with contextlib.suppress(sqlite3.Error):
            oldest = "SELECT id, seq, stream, written_s FROM messages ORDER BY seq LIMIT ?"
            self._delete(
                f"SELECT id, seq, stream FROM ({oldest}) WHERE written_s < ?", batch, time.time() - keep_s
            )
            for stream, count in _fair_cuts(
                self._counts, min(self._counts.total() - max_messages, batch)
            ).items():
                self._delete(
                    "SELECT id, seq, stream FROM messages WHERE stream = ? ORDER BY seq LIMIT ?",
                    stream,
                    count,
                )
            self._commits += self.blind_spans.save(self._database)
            self.blind_spans.prune(self._database, keep_s, max_messages)
        # Left to SQLite, this would happen in an alarm's commit.
        if self._commits >= _COMMITS_PER_CHECKPOINT:
            self.checkpoint()

    def note_stop(self) -> None:
        """The server watches nothing from now on."""
        with contextlib.suppress(sqlite3.Error):
            self.blind_spans.save(self._database, is_last=True)

    def checkpoint(self) -> None:
        """Move the commits from the log into the journal itself, so that the log's space is used again."""
        self._commits = 0
        with contextlib.suppress(sqlite3.Error):
            self._database.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()

    def move_to(self, path: Path) -> None:
        """Copy the journal, which can be read even if its files were deleted, and go on in the copy.

        If that raises OSError or sqlite3.Error, nothing has changed.
        """
        copy_journal(self._database, path)
        database, syncer = self._database, self._syncer
        self._open(path)
        syncer.close()
        database.close()
        self._mark(self.last_seq if self._unsaved else 0)

    def close(self) -> None:
        while self._unsaved and self._save():
            pass
        if self._unsaved:
            _log.error("%d event messages are lost from history: %s", len(self._unsaved), self.problem)
            self._unsaved.clear()
        self._searcher.shutdown(cancel_futures=True)
        self._syncer.close()
        self._database.close()

    def _open(self, path: Path) -> None:
        self._database = open_journal(path)
        self.path, self._identity, self._syncer = path, identity(path), Syncer(path)

    def _save(self) -> bool:
        batch = list(islice(self._unsaved, MAX_PAGE))
        try:
            with self._database:
                for message in batch:
                    self._insert(message)
                event_table.record(self._database, batch)
        except sqlite3.Error as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_FULL and self.make_room():
                self.checkpoint()
                return self._save()
            self.problem = f"the journal cannot be written ({error}); new events are only in memory"
            return False
        self._syncer.request()
        self._commits += 1
        for _ in batch:
            self._counts[self._unsaved.popleft()["stream"]] += 1
        self.problem = self.problem if self._unsaved else None
        return True

    def _delete(self, select: str, *values: object) -> None:
        """`select` gives the `id`, `seq` and `stream` of each message."""
        rows = self._database.execute(select, values).fetchall()
        if rows:
            with self._database:
                self._database.executemany("DELETE FROM messages WHERE seq = ?", [row[1:2] for row in rows])
                event_table.remove(self._database, [row[:2] for row in rows])
            self._counts -= Counter(stream for *_, stream in rows)
            self._commits += len(rows)

    def _thin_unsaved(self) -> None:
        excess = len(self._unsaved) - 9 * _MAX_UNSAVED // 10
        cuts, kept = (
            _fair_cuts(Counter(message["stream"] for message in self._unsaved), excess),
            deque[Message](),
        )
        _log.error("%d event messages of %s are lost from history: %s", excess, ", ".join(cuts), self.problem)
        for message in self._unsaved:
            cuts[message["stream"]] -= 1
            if cuts[message["stream"]] < 0:
                kept.append(message)
        self._unsaved = kept

    def _insert(self, message: Message) -> None:
        text = json.dumps(message, separators=(",", ":"))
        columns = [message[key] for key in ("seq", "id", "stream", "state", "time_ns")]
        self._database.execute("INSERT INTO messages VALUES (?,?,?,?,?,?,?)", [*columns, time.time(), text])
        if message["state"] == "started":
            self._database.execute("REPLACE INTO open_events VALUES (?,?)", (message["id"], text))
        else:
            self._database.execute("DELETE FROM open_events WHERE id = ?", (message["id"],))

    def _mark(self, seq: int) -> None:
        with contextlib.suppress(OSError):
            descriptor = os.open(self.path.with_suffix(".mark"), os.O_WRONLY | os.O_CREAT, 0o644)
            try:
                os.write(descriptor, f"1 {self.id} {seq:020}\n".encode())
            finally:
                os.close(descriptor)

    def _value(self, sql: str) -> Any:
        return self._database.execute(sql).fetchone()[0]


def _fair_cuts(counts: Counter[str], excess: int) -> Counter[str]:
    """How many messages each stream gives up, if each in turn is taken from the stream that has the most."""
    cuts: Counter[str] = Counter()
    largest = [(-count, stream) for stream, count in counts.items()] if excess > 0 else []
    heapq.heapify(largest)
    for _ in range(excess):
        negative_count, stream = largest[0]
        heapq.heapreplace(largest, (negative_count + 1, stream))
        cuts[stream] += 1
    return cuts
