"""The journal's table `events`: one row for each event, as its latest message has it, with its verdict.

The rows lie in order of stream and time, and are small. So a question about months of events reads a few
megabytes in one sweep, and none of the messages. A row lasts as long as its latest message.
"""

import json
import sqlite3
from collections.abc import Iterable, Sequence

from faintwatch.server.storage.query import Query, as_sql
from faintwatch_client.wire import Message

SCHEMA = (
    """CREATE TABLE events (
    stream TEXT NOT NULL,
    time_ns INTEGER NOT NULL,
    id TEXT NOT NULL,
    started_seq INTEGER,
    ended_seq INTEGER,
    excess_db REAL,
    chance_per_hour REAL,
    azimuth_deg REAL,
    signature TEXT,
    ignored INTEGER NOT NULL,
    verdict TEXT,
    marked_ns INTEGER,
    note TEXT,
    PRIMARY KEY (stream, time_ns, id)
) WITHOUT ROWID""",
    "CREATE UNIQUE INDEX events_by_id ON events (id)",
)
_FEW_MESSAGES = 50_000
_NEARBY_MESSAGES = 4000
_COPIED = ("time_ns", "excess_db", "chance_per_hour", "azimuth_deg", "signature")
_RECORD = f"""
INSERT INTO events (stream, id, started_seq, ended_seq, ignored, {", ".join(_COPIED)})
VALUES (?,?,?,?,?,{",".join("?" * len(_COPIED))})
ON CONFLICT (id) DO UPDATE SET
{", ".join(f"{column} = excluded.{column}" for column in ("ended_seq", "ignored", *_COPIED))}
"""


def record(database: sqlite3.Connection, messages: Iterable[Message]) -> None:
    """The messages must come in the order of their `seq`."""
    rows = (
        (
            message["stream"],
            message["id"],
            *(message["seq"] if message["state"] == state else None for state in ("started", "ended")),
            bool(message.get("ignored")),
            *map(message.get, _COPIED),
        )
        for message in messages
    )
    database.executemany(_RECORD, rows)


def remove(database: sqlite3.Connection, messages: Sequence[tuple[str, int]]) -> None:
    """Follow the removal of messages, each given by its event's id and its `seq`."""
    database.executemany("DELETE FROM events WHERE id = ? AND coalesce(ended_seq, started_seq) = ?", messages)
    database.executemany("UPDATE events SET started_seq = NULL WHERE id = ? AND started_seq = ?", messages)


def set_verdict(database: sqlite3.Connection, event_id: str, verdict: Message) -> None:
    database.execute(
        "UPDATE events SET verdict = :verdict, note = :note, marked_ns = :marked_ns WHERE id = :id",
        verdict | {"id": event_id},
    )


def select_messages(database: sqlite3.Connection, query: Query, limit: int) -> list[Message]:
    """The first `limit` that match, each with its event's verdict if there is one."""
    if not query.event_conditions():
        return _read(database, query, *_matching_messages(database, query), limit)
    # Where most events match, the nearest messages fill the page, and to sort all the matches would be slow.
    nearest = _read(database, query, *_matching_nearby(query), limit)
    return nearest if len(nearest) == limit else _read(database, query, *_matching_events(query), limit)


def _order(query: Query) -> str:
    return "DESC" if query.newest else "ASC"


def _read(
    database: sqlite3.Connection, query: Query, source: str, values: list[object], limit: int
) -> list[Message]:
    order = _order(query)
    rows = database.execute(
        f"SELECT json, verdict, note, marked_ns FROM ({source} ORDER BY seq {order} LIMIT ?) "
        f"JOIN messages USING (seq) LEFT JOIN events USING (id) ORDER BY seq {order}",
        [*values, limit],
    )
    return [
        json.loads(text) | ({"verdict": verdict, "note": note, "marked_ns": marked_ns} if verdict else {})
        for text, verdict, note, marked_ns in rows
    ]


def _matching_messages(database: sqlite3.Connection, query: Query) -> tuple[str, list[object]]:
    where, values = as_sql(query.conditions())
    # Left to itself, SQLite takes the index by stream, and reads all of a stream's messages for an hour's.
    index = "INDEXED BY messages_by_time" if query.id is None and _spans_few(database, query) else ""
    return f"SELECT seq FROM messages {index} WHERE {where}", values


def _spans_few(database: sqlite3.Connection, query: Query) -> bool:
    if not (times := [condition for condition in query.conditions() if condition[0] == "time_ns"]):
        return False
    where, values = as_sql(times)
    beyond = f"SELECT 1 FROM messages WHERE {where} LIMIT 1 OFFSET {_FEW_MESSAGES}"
    return database.execute(beyond, values).fetchone() is None


def _matching_nearby(query: Query) -> tuple[str, list[object]]:
    """As `_matching_events`, among only the messages that come first in the query's order."""
    times = [condition for condition in query.conditions() if condition[0] == "time_ns"]
    near, near_values = as_sql([condition for condition in query.conditions() if condition not in times])
    where, values = as_sql(times + query.event_conditions())
    first = f"SELECT seq, id FROM messages WHERE {near} ORDER BY seq {_order(query)} LIMIT {_NEARBY_MESSAGES}"
    return f"SELECT seq FROM ({first}) CROSS JOIN events USING (id) WHERE {where}", near_values + values


def _matching_events(query: Query) -> tuple[str, list[object]]:
    where, values = as_sql(query.conditions() + query.event_conditions())
    both = " UNION ALL ".join(
        f"SELECT {state}_seq AS seq, '{state}' AS state, * FROM events" for state in ("started", "ended")
    )
    return f"SELECT seq FROM ({both}) WHERE {where}", values
