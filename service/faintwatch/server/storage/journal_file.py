"""The journal's file: its tables, their migration, and the checks that come before it is written to."""

import json
import logging
import os
import secrets
import sqlite3
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from faintwatch.errors import InputError
from faintwatch.server.storage import blind_spans, event_table

_log = logging.getLogger(__name__)

_APPLICATION_ID = int.from_bytes(b"Fntw")
_VERSION = 2
_MIGRATION_CACHE_KIB = 128 * 1024
_FIRST_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = 1;
CREATE TABLE journal (id TEXT NOT NULL);
CREATE TABLE messages (
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL,
    stream TEXT NOT NULL,
    state TEXT NOT NULL,
    time_ns INTEGER NOT NULL,
    written_s REAL NOT NULL,
    json TEXT NOT NULL
);
CREATE INDEX messages_by_id ON messages (id);
CREATE INDEX messages_by_stream ON messages (stream);
CREATE INDEX messages_by_time ON messages (time_ns);
CREATE TABLE open_events (id TEXT PRIMARY KEY, json TEXT NOT NULL) WITHOUT ROWID;
PRAGMA journal_mode = WAL;
"""


def open_journal(path: Path) -> sqlite3.Connection:
    """Open the journal, or make it. One that is damaged, foreign or too new is refused, and left as it is."""
    try:
        if path.exists():
            _check(path)
        else:
            _create(path)
        try:
            return _connect(path, "NORMAL")
        except sqlite3.OperationalError:
            # On a full disk there is no room for the index that lets other programs read along.
            return _connect(path, "EXCLUSIVE")
    except (sqlite3.OperationalError, OSError) as error:
        raise InputError(f"cannot open the journal {path}: {error}") from None
    except sqlite3.Error as error:
        raise _damaged(path, str(error)) from None


def open_to_read(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True, timeout=1.0)


def copy_journal(source: sqlite3.Connection, path: Path) -> None:
    """Write the journal to `path`, whole or not at all, in place of whatever is there."""
    with _drafting(path) as copy:
        source.backup(copy)


def identity(path: Path) -> list[tuple[int, int] | None]:
    """The device and inode of the journal and of its log, or None for one that is missing."""
    found: list[tuple[int, int] | None] = [None, None]
    for index, each in enumerate((path, _companions(path)[0])):
        with suppress(OSError):
            status = each.stat()
            found[index] = status.st_dev, status.st_ino
    return found


class Syncer:
    """Forces each commit from the system's cache to the disk at once, but on a thread of its own.

    A commit outlasts any crash of the process as it is. Waiting for the disk as well would hold up alarms,
    and with them every frame, for as long as the slowest card takes.
    """

    def __init__(self, path: Path) -> None:
        self._log = _companions(path)[0]
        self._thread = ThreadPoolExecutor(1, "sync")
        self._is_due = False

    def request(self) -> None:
        if not self._is_due:
            self._is_due = True
            self._thread.submit(self._sync)

    def close(self) -> None:
        self._thread.shutdown()

    def _sync(self) -> None:
        self._is_due = False
        # SQLite keeps no lock on this file, so closing it here releases none.
        with suppress(OSError), self._log.open("rb") as log:
            os.fsync(log.fileno())


def _connect(path: Path, locking: str) -> sqlite3.Connection:
    # The timeout is short, so that another program's lock makes a write fail and not the server stall.
    connection = sqlite3.connect(path, timeout=0.02)
    try:
        connection.execute(f"PRAGMA locking_mode = {locking}")
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = NORMAL")  # `Syncer` does the rest.
        connection.execute("PRAGMA wal_autocheckpoint = 0")
        connection.execute("SELECT id FROM journal").fetchall()
        if connection.execute("PRAGMA user_version").fetchone()[0] == 1:
            _log.info("bringing the journal up to format %d, which earlier versions cannot read", _VERSION)
            _migrate_from_version_1(connection)
    except sqlite3.Error:
        connection.close()
        raise
    return connection


def _create(path: Path) -> None:
    with _drafting(path) as connection:
        with connection:
            connection.executescript(_FIRST_SCHEMA)
            connection.execute("INSERT INTO journal VALUES (?)", (secrets.token_hex(8),))
        _migrate_from_version_1(connection)


def _migrate_from_version_1(connection: sqlite3.Connection) -> None:
    """In one transaction, so that a crash or a full disk leaves version 1. No message is changed."""
    # Ids are random, so with less room than their index takes, each event would cost a read and a write.
    usual_cache = connection.execute("PRAGMA cache_size").fetchone()[0]
    connection.execute(f"PRAGMA cache_size = -{_MIGRATION_CACHE_KIB}")
    with connection:
        connection.execute("BEGIN IMMEDIATE")
        for statement in (*event_table.SCHEMA, *blind_spans.SCHEMA, "PRAGMA user_version = 2"):
            connection.execute(statement)
        texts = connection.execute("SELECT json FROM messages ORDER BY seq")
        try:
            event_table.record(connection, (json.loads(text) for (text,) in texts))
        except (ValueError, LookupError, TypeError) as error:
            raise sqlite3.DatabaseError(f"a message cannot be read: {error!r}") from None
    connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
    connection.execute(f"PRAGMA cache_size = {usual_cache}")


@contextmanager
def _drafting(path: Path) -> Iterator[sqlite3.Connection]:
    """A journal is made under another name, so that it is never found half made."""
    draft = path.with_suffix(".part")
    for stale in (draft, *_companions(draft)):
        stale.unlink(missing_ok=True)
    try:
        with closing(sqlite3.connect(draft)) as connection:
            yield connection
        for orphan in _companions(path):  # They belong to a journal that was moved away, and may be needed.
            if orphan.exists():
                orphan.rename(orphan.with_name(f"{orphan.name}.{secrets.token_hex(4)}.old"))
        draft.rename(path)
    finally:
        draft.unlink(missing_ok=True)


def _check(path: Path) -> None:
    mode = "mode=ro" if _companions(path)[0].exists() else "immutable=1"
    with closing(sqlite3.connect(f"{path.as_uri()}?{mode}", uri=True)) as connection:
        if connection.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise _damaged(path, "it is empty, or another program's")
        version = connection.execute("PRAGMA user_version").fetchone()[0]
        if version > _VERSION:
            raise InputError(
                f"the journal {path} has the newer format {version}, and this Faintwatch reads {_VERSION}; "
                "upgrade it, or give another --state"
            )
        verdict = connection.execute("PRAGMA quick_check(1)").fetchone()[0]
        if verdict != "ok" or connection.execute("SELECT id FROM journal").fetchone() is None:
            raise _damaged(path, verdict.splitlines()[-1] if verdict != "ok" else "it has no id")


def _companions(path: Path) -> list[Path]:
    return [path.with_name(path.name + suffix) for suffix in ("-wal", "-shm")]


def _damaged(path: Path, detail: str) -> InputError:
    return InputError(
        f"the journal {path} is damaged ({detail}); restore it from a backup, or move it away to begin anew"
    )
