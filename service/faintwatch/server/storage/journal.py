"""The journal of event messages, which gives each its `seq`.

`append` returns once the messages are committed. If the disk will not take them, they stay in memory, where
`read` still finds them, until it does. Their highest `seq` then goes into a small file that is overwritten in
place and so needs no free space: a crash may lose those messages, but never reuses their numbers.
"""

import contextlib
import json
import operator
import os
import sqlite3
import time
from collections import deque
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from faintwatch.server.storage.journal_file import Syncer, open_journal
from faintwatch_client.wire import Message

_MAX_PAGE = 1000
_COMMITS_PER_CHECKPOINT = 200
_MAX_UNSAVED = 50_000
_Int64 = Annotated[int, Field(ge=-(2**63), lt=2**63)]
_Name = Annotated[str, Field(max_length=64)]


class Query(BaseModel):
    """The fields of an `events` request."""

    model_config = ConfigDict(strict=True)

    after: Annotated[_Int64, Field(ge=0)] = 0
    before: _Int64 | None = None
    limit: Annotated[int, Field(ge=0)] = _MAX_PAGE
    newest: bool = False
    stream: _Name | None = None
    id: _Name | None = None
    state: Literal["started", "ended"] | None = None
    since_ns: _Int64 | None = None
    until_ns: _Int64 | None = None

    def conditions(self) -> list[tuple[str, str, int | str]]:
        every = [
            ("seq", ">", self.after),
            ("seq", "<", self.before),
            ("stream", "=", self.stream),
            ("id", "=", self.id),
            ("state", "=", self.state),
            ("time_ns", ">=", self.since_ns),
            ("time_ns", "<", self.until_ns),
        ]
        return [(column, relation, value) for column, relation, value in every if value is not None]


_RELATIONS = {">": operator.gt, "<": operator.lt, "=": operator.eq, ">=": operator.ge}


class Journal:
    def __init__(self, path: Path) -> None:
        self._database = open_journal(path)
        self.id: str = self._value("SELECT id FROM journal")
        self.last_seq: int = self._value("SELECT max(seq) FROM sqlite_sequence") or 0
        self.problem: str | None = None
        """Why messages are not reaching the disk, while that is so."""
        self._syncer = Syncer(path)
        self._commits = 0
        self._unsaved: deque[Message] = deque(maxlen=_MAX_UNSAVED)
        self._mark_path = path.with_suffix(".mark")
        marked_seq = 0
        with contextlib.suppress(OSError, ValueError):
            version, journal_id, seq = self._mark_path.read_text().split()
            marked_seq = int(seq) if (version, journal_id) == ("1", self.id) else 0
        self.last_seq = self._tended_seq = max(self.last_seq, marked_seq)
        self._mark(marked_seq)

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

    def read(self, query: Query) -> tuple[list[Message], bool]:
        """One page of the messages that match, and whether there are more."""
        limit, conditions = min(query.limit, _MAX_PAGE), query.conditions()
        where = " AND ".join(f"{column} {relation} ?" for column, relation, _ in conditions)
        order = "DESC" if query.newest else "ASC"
        rows = self._database.execute(
            f"SELECT json FROM messages WHERE {where} ORDER BY seq {order} LIMIT ?",
            [*(value for _, _, value in conditions), limit + 1],
        )
        found = [json.loads(text) for (text,) in rows]
        unsaved = (
            message
            for message in (reversed(self._unsaved) if query.newest else self._unsaved)
            if all(_RELATIONS[relation](message[column], value) for column, relation, value in conditions)
        )
        found += islice(unsaved, limit + 1)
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
        with contextlib.suppress(sqlite3.Error), self._database:
            dropped = self._database.execute(
                "DELETE FROM messages WHERE seq < (SELECT min(seq) FROM messages) + ? "
                "AND (seq <= ? OR written_s < ?)",
                (batch, self.last_seq - max_messages, time.time() - keep_s),
            )
            self._commits += dropped.rowcount
        if (
            self._commits >= _COMMITS_PER_CHECKPOINT
        ):  # Left to SQLite, this would happen in an alarm's commit.
            self._commits = 0
            with contextlib.suppress(sqlite3.Error):
                self._database.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()

    def close(self) -> None:
        while self._unsaved and self._save():
            pass
        self._syncer.close()
        self._database.close()

    def _save(self) -> bool:
        batch = list(islice(self._unsaved, _MAX_PAGE))
        try:
            with self._database:
                for message in batch:
                    self._insert(message)
        except sqlite3.Error as error:
            self.problem = f"the journal cannot be written ({error}); new events are only in memory"
            return False
        self._syncer.request()
        self._commits += 1
        for _ in batch:
            self._unsaved.popleft()
        self.problem = self.problem if self._unsaved else None
        return True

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
            descriptor = os.open(self._mark_path, os.O_WRONLY | os.O_CREAT, 0o644)
            try:
                os.write(descriptor, f"1 {self.id} {seq:020}\n".encode())
            finally:
                os.close(descriptor)

    def _value(self, sql: str) -> Any:
        return self._database.execute(sql).fetchone()[0]
