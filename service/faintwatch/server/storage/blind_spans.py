"""The journal's table `blind_spans`: when each stream would have missed an event, by the server's clock.

A span that is still open has no `stop_ns`. The table `journal` holds when the server was last known to run,
so that after a crash the next one can close those spans, and tell for how long nothing was watched.
"""

import sqlite3
import time
from collections.abc import Iterable
from typing import NamedTuple

SCHEMA = (
    """CREATE TABLE blind_spans (
    stream TEXT NOT NULL,
    start_ns INTEGER NOT NULL,
    stop_ns INTEGER,
    cause TEXT NOT NULL,
    PRIMARY KEY (stream, start_ns)
) WITHOUT ROWID""",
    "CREATE INDEX blind_spans_by_stop ON blind_spans (stop_ns)",
    "ALTER TABLE journal ADD COLUMN running_ns INTEGER",
)
_RUNNING_EVERY_NS = 30 * 10**9
_MAX_UNSAVED = 50_000
_REMOVALS_PER_CALL = 2000


class Span(NamedTuple):
    stream: str
    start_ns: int
    stop_ns: int | None
    cause: str


class BlindSpans:
    """Changes wait in memory for `save`, so that noting one costs an alarm nothing."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._unsaved: dict[tuple[str, int], Span] = {}
        self._open: dict[str, Span] = {}
        self._began_ns = time.time_ns()
        self._closed_ns: dict[str, int] = {}
        self._last_run_ns: int | None = database.execute("SELECT running_ns FROM journal").fetchone()[0]
        self._running_ns = 0
        self._count: int = database.execute("SELECT count(*) FROM blind_spans").fetchone()[0]
        for row in database.execute("SELECT * FROM blind_spans WHERE stop_ns IS NULL"):
            span = Span(*row)
            self._put(span._replace(stop_ns=max(self._last_run_ns or 0, span.start_ns)))

    def note_outage(self, streams: Iterable[str]) -> None:
        """These streams were expected while no server ran."""
        if self._last_run_ns is not None and self._last_run_ns < self._began_ns:
            for stream in streams:
                self._put(Span(stream, self._last_run_ns, self._began_ns, "stopped"))
                self._count += 1

    def note(self, stream: str, cause: str | None, since_ns: int | None = None) -> None:
        """Why a stream is blind now and since when, or None if it is not."""
        span = self._open.get(stream)
        if cause == (span and span.cause):
            return
        now_ns = time.time_ns()
        if span is not None:
            self._closed_ns[stream] = max(now_ns, span.start_ns + 1)
            self._put(self._open.pop(stream)._replace(stop_ns=self._closed_ns[stream]))
        if cause is not None:
            start_ns = max(since_ns or now_ns, self._closed_ns.pop(stream, self._began_ns))
            self._open[stream] = Span(stream, start_ns, None, cause)
            self._put(self._open[stream])
            self._count += 1

    def retire(self, stream: str) -> None:
        self.note(stream, None)
        self._closed_ns.pop(stream, None)

    def save(self, database: sqlite3.Connection, *, is_last: bool = False) -> bool:
        """True if anything was written. If that raises sqlite3.Error, the next call tries again."""
        now_ns = time.time_ns()
        if not (self._unsaved or is_last or abs(now_ns - self._running_ns) > _RUNNING_EVERY_NS):
            return False
        with database:
            database.executemany("REPLACE INTO blind_spans VALUES (?,?,?,?)", self._unsaved.values())
            database.execute("UPDATE journal SET running_ns = ?", (now_ns,))
        self._unsaved, self._running_ns = {}, now_ns
        return True

    def prune(self, database: sqlite3.Connection, keep_s: float, max_spans: int) -> None:
        too_old_ns = max(time.time_ns() - round(keep_s * 1e9), 0)
        is_over = self._count > max_spans
        rows = database.execute(
            "SELECT stream, start_ns FROM blind_spans WHERE stop_ns < ? ORDER BY stop_ns LIMIT ?",
            (
                2**63 - 1 if is_over else too_old_ns,
                min(self._count - max_spans, _REMOVALS_PER_CALL) if is_over else _REMOVALS_PER_CALL,
            ),
        ).fetchall()
        if rows:
            with database:
                database.executemany("DELETE FROM blind_spans WHERE stream = ? AND start_ns = ?", rows)
            self._count -= len(rows)

    def _put(self, span: Span) -> None:
        self._unsaved[span.stream, span.start_ns] = span
        if len(self._unsaved) > _MAX_UNSAVED:
            del self._unsaved[next(iter(self._unsaved))]
