"""Summaries of one stream's past: its events by time and direction, and what a stricter setting keeps."""

import heapq
import sqlite3
import time
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from faintwatch.errors import InputError
from faintwatch.server.storage.query import EventFilter, Int64, Name, as_sql
from faintwatch_client.wire import Message

_DAY_NS = 86_400 * 10**9
_MAX_LISTED_SPANS = 1000
_VERDICTS = ("real", "false", "none")


class HistoryRequest(EventFilter):
    stream: Name
    since_ns: Int64 | None = None
    until_ns: Int64 | None = None
    time_bins: Annotated[int, Field(ge=1, le=1000)] = 120
    azimuth_bins: Annotated[int, Field(ge=1, le=360)] = 36


class SensitivitySettings(BaseModel):
    """The settings that an operator may change while the server runs."""

    model_config = ConfigDict(strict=True)

    false_alarms_per_hour: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    min_excess: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = None


class PreviewRequest(SensitivitySettings):
    stream: Name
    since_ns: Int64 | None = None


def history(database: sqlite3.Connection, wanted: HistoryRequest) -> Message:
    """The answer to `history`, as in docs/protocol.md."""
    first_ns, last_ns = (
        database.execute(f"SELECT {end}(time_ns) FROM events WHERE stream = ?", (wanted.stream,)).fetchone()[
            0
        ]
        for end in ("min", "max")
    )
    until_ns = wanted.until_ns
    if until_ns is None:  # A recording that is sent at full speed can be dated into the future.
        until_ns = min(max(time.time_ns(), (last_ns or 0) + 1), 2**63 - 1)
    since_ns = max(until_ns - _DAY_NS, -(2**63)) if wanted.since_ns is None else wanted.since_ns
    if since_ns >= until_ns:
        raise InputError(f"since_ns is {since_ns}; it must be before until_ns, which is {until_ns}")
    bin_ns = -((since_ns - until_ns) // wanted.time_bins)
    edges = [min(since_ns + index * bin_ns, until_ns) for index in range(wanted.time_bins + 1)]
    span = {"since_ns": since_ns, "until_ns": until_ns, "bin_ns": bin_ns}
    counts = _count_events(database, wanted, edges) | _blindness(database, wanted.stream, edges)
    return span | {"first_ns": first_ns, "last_ns": last_ns} | counts


def _count_events(database: sqlite3.Connection, wanted: HistoryRequest, edges: list[int]) -> Message:
    where, values = as_sql([("stream", "=", wanted.stream), *wanted.event_conditions()])
    # One query for each bin: to sort a few rows many times is quicker than to sort them all at once.
    sql = (
        "SELECT CAST(azimuth_deg * ? / 360 AS INTEGER) % ? AS sector, count(*), sum(ignored), "
        "sum(verdict IS 'real'), sum(verdict IS 'false'), max(excess_db) "
        f"FROM events WHERE {where} AND time_ns >= ? AND time_ns < ? GROUP BY sector"
    )
    by_time = {key: [0] * wanted.time_bins for key in ("events", "ignored", "real", "false")}
    strongest: list[float | None] = []
    cells: list[tuple[int, int, int]] = []
    for index in range(wanted.time_bins):
        sectors = wanted.azimuth_bins
        rows = database.execute(sql, [sectors, sectors, *values, *edges[index : index + 2]]).fetchall()
        for column, counts in enumerate(by_time.values(), 1):
            counts[index] = sum(row[column] for row in rows)
        strongest.append(max((row[5] for row in rows if row[5] is not None), default=None))
        cells += [(index, sector, count) for sector, count, *_ in rows if sector is not None]
    by_azimuth = [0] * wanted.azimuth_bins
    for _, sector, count in cells:
        by_azimuth[sector] += count
    names = database.execute(
        "SELECT signature, count(*) FROM events WHERE stream = ? AND time_ns >= ? AND time_ns < ? "
        "AND signature IS NOT NULL GROUP BY signature",
        (wanted.stream, edges[0], edges[-1]),
    )
    return {
        "total": sum(by_time["events"]),
        "by_time": by_time | {"excess_db": strongest},
        "by_azimuth": by_azimuth,
        "cells": cells,
        "signatures": dict(names),
    }


def _blindness(database: sqlite3.Connection, stream: str, edges: list[int]) -> Message:
    since_ns, until_ns, bin_ns = edges[0], edges[-1], edges[1] - edges[0]
    rows = database.execute(
        "SELECT max(start_ns, :since), min(coalesce(stop_ns, :now), :until), cause FROM blind_spans "
        "WHERE stream = :stream AND start_ns < :until AND coalesce(stop_ns, :now) > :since",
        {"stream": stream, "since": since_ns, "until": until_ns, "now": time.time_ns()},
    )
    spans = [row for row in rows if row[0] < row[1]]
    blind_ns = [0] * (len(edges) - 1)
    for start_ns, stop_ns, _ in spans:
        for index in range((start_ns - since_ns) // bin_ns, (stop_ns - 1 - since_ns) // bin_ns + 1):
            blind_ns[index] += min(stop_ns, edges[index + 1]) - max(start_ns, edges[index])
    longest = heapq.nlargest(_MAX_LISTED_SPANS, spans, key=lambda span: span[1] - span[0])
    return {
        "blind": [dict(zip(("start_ns", "stop_ns", "cause"), span, strict=True)) for span in sorted(longest)],
        "blind_s": [each / 1e9 for each in blind_ns],
    }


def preview(database: sqlite3.Connection, wanted: PreviewRequest) -> Message:
    """The answer to `preview`. An event whose chance is unknown counts as kept by any rate."""
    since_ns = time.time_ns() - 7 * _DAY_NS if wanted.since_ns is None else wanted.since_ns
    kept = "coalesce(chance_per_hour <= :rate, 1) AND coalesce(excess_db >= :excess, 1)"
    sums = [
        f"total(verdict IS '{verdict}'{test})" for test in ("", f" AND {kept}") for verdict in _VERDICTS[:2]
    ]
    row = database.execute(
        f"SELECT count(*), total({kept}), count(*) - count(chance_per_hour), {', '.join(sums)} "
        "FROM events WHERE stream = :stream AND time_ns >= :since AND NOT ignored",
        {
            "stream": wanted.stream,
            "since": since_ns,
            "rate": wanted.false_alarms_per_hour,
            "excess": wanted.min_excess,
        },
    ).fetchone()
    n_events, n_kept, unknown, *judged = map(int, row)
    return {
        "since_ns": since_ns,
        "events": _by_verdict(n_events, *judged[:2]),
        "kept": _by_verdict(n_kept, *judged[2:]),
        "without_chance": unknown,
    }


def _by_verdict(total: int, real: int, false: int) -> Message:
    return dict(zip(_VERDICTS, (real, false, total - real - false), strict=True))
