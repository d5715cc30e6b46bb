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
from itertools import islice
from pathlib import Path
from typing import Any

from faintwatch.server.storage.journal_file import Syncer, copy_journal, identity, open_journal
from faintwatch.server.storage.query import MAX_PAGE, Query
from faintwatch_client.wire import Message

_log = logging.getLogger(__name__)

_COMMITS_PER_CHECKPOINT = 200
_MAX_UNSAVED = 50_000


class Journal:
    def __init__(self, path: Path) -> None:
        self._open(path)
        self.id: str = self._value("SELECT id FROM journal")
        self.last_seq: int = self._value("SELECT max(seq) FROM sqlite_sequence") or 0
        self.problem: str | None = None
        """Why messages are not reaching the disk, while that is so."""
        self.make_room: Callable[[], bool] = lambda: False
        """Called when the disk is full. True if it has freed some space."""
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
        if query.journal not in (None, self.id):
            query = query.model_copy(update={"after": 0})
        limit, conditions = min(query.limit, MAX_PAGE), query.conditions()
        where = " AND ".join(f"{column} {relation} ?" for column, relation, _ in conditions)
        order = "DESC" if query.newest else "ASC"
        rows = self._database.execute(
            f"SELECT json FROM messages WHERE {where} ORDER BY seq {order} LIMIT ?",
            [*(value for _, _, value in conditions), limit + 1],
        )
        found = [json.loads(text) for (text,) in rows]
        found += islice(query.filter(reversed(self._unsaved) if query.newest else self._unsaved), limit + 1)
        found.sort(key=lambda message: message["seq"], reverse=query.newest)
        return found[:limit], len(found) > limit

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
            oldest = "SELECT seq, stream, written_s FROM messages ORDER BY seq LIMIT ?"
            self._delete(
                f"SELECT seq, stream FROM ({oldest}) WHERE written_s < ?", batch, time.time() - keep_s
            )
            for stream, count in _fair_cuts(
                self._counts, min(self._counts.total() - max_messages, batch)
            ).items():
                self._delete(
                    "SELECT seq, stream FROM messages WHERE stream = ? ORDER BY seq LIMIT ?", stream, count
                )
        # Left to SQLite, this would happen in an alarm's commit.
        if self._commits >= _COMMITS_PER_CHECKPOINT:
            self.checkpoint()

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
        """`select` gives the `seq` and `stream` of each message."""
        rows = self._database.execute(select, values).fetchall()
        if rows:
            with self._database:
                self._database.executemany("DELETE FROM messages WHERE seq = ?", [row[:1] for row in rows])
            self._counts -= Counter(stream for _, stream in rows)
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
