"""Parsing a table once, into a temporary file of numbers that can be read at random."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from faintwatch.columns import is_named_as_time
from faintwatch.errors import InputError
from faintwatch.recordings.channels import listing
from faintwatch.recordings.formats.raw import spool
from faintwatch.recordings.formats.table.columns import Columns, TimeColumn, find_columns
from faintwatch.recordings.formats.table.layout import TableLayout, find_layout
from faintwatch.recordings.formats.table.moments import Moments, is_moment
from faintwatch.recordings.formats.table.numbers import is_comment, is_missing, is_number
from faintwatch.recordings.formats.table.sample_times import SampleTimes
from faintwatch.recordings.formats.table.text import Row, lines, rows
from faintwatch.recordings.parts import Count, Part, Start, Survey

_HEAD_LINES = 1000
_BATCH_CELLS = 200_000
_FOOTER_ROWS = 20


class _Body:
    """The rows of samples, without comments, repeated headers and a footer."""

    def __init__(self, path: Path, layout: TableLayout, columns: Columns, found: Survey) -> None:
        self._path, self._layout, self._columns, self._found = path, layout, columns, found
        self._used = sorted([*columns.sensors, *(columns.time.columns if columns.time else ())])
        self._moments = Moments(found.zone)
        self._first_time: Decimal | None = None

    def __iter__(self) -> Iterator[Row]:
        layout, lead, last = self._layout, self._used[0], self._used[-1]
        odd: list[Row] = []
        try:
            for row in rows(lines(self._path), layout.separator, self._path):
                line, cells = row
                if line < layout.body[0][0] or is_comment(cells[0]):
                    continue
                fits = len(cells) > last and not any(map(str.strip, cells[layout.width :]))
                if fits and (
                    (cells[lead][-1:].isdigit() and cells[lead][0] in "-0123456789") or self._leads(cells)
                ):
                    if odd:
                        raise self._fault(odd[0])
                    yield row
                elif [cell.strip() for cell in cells[: layout.width]] != layout.names:
                    odd.append(row)
                    if len(odd) > _FOOTER_ROWS:
                        raise self._fault(odd[0])
        except EOFError:
            self._found.truncated(self._path, "its gzip stream ends early")
        if odd and self._leads(odd[0][1]) and odd[0][1][0].strip():
            if len(odd) > 1 or len(odd[0][1]) > last:
                raise self._fault(odd[0])
            self._found.truncated(self._path, f"its last row, line {odd[0][0]}, is cut short")
        elif odd:
            self._found.note(
                f"{self._path}: the text from line {odd[0][0]} on is not samples, and is left out"
            )

    def _leads(self, cells: list[str]) -> bool:
        """Whether the row opens as a row of samples does."""
        cell = cells[min(self._used[0], len(cells) - 1)]
        return is_number(cell) or is_moment(cell) or is_missing(cell) or cell[:1].isdigit()

    def _fault(self, row: Row) -> InputError:
        line, cells = row
        if self._leads(cells):
            reason = f"it has {len(cells)} cells, where other rows have {self._layout.width}"
        else:
            reason = f"{cells[min(self._used[0], len(cells) - 1)][:40]!r} is not a number"
        return InputError(f"{self._path}, line {line}: {reason}")

    def samples(self, batch: list[Row]) -> NDArray[np.float64]:
        numbers, sensors = self._columns.numbers, self._columns.sensors
        try:
            return numbers.values([cells[column] for _, cells in batch for column in sensors])
        except ValueError:
            line, column, cell = next(
                (line, column, cells[column])
                for line, cells in batch
                for column in sensors
                if not numbers.fits(cells[column])
            )
        style = f" with {numbers.decimal_mark!r} as the decimal mark, as above it" if is_number(cell) else ""
        raise InputError(
            f"{self._path}, line {line}, column {column + 1}: {cell[:40]!r} is not a number{style}"
        )

    def times(self, batch: list[Row], time: TimeColumn) -> NDArray[np.float64]:
        """Since the first row, so that no precision is lost to a large epoch."""
        times = np.empty(len(batch))
        for index, (line, cells) in enumerate(batch):
            cell = " ".join(cells[column].strip() for column in time.columns)
            try:
                if time.is_text:
                    times[index] = self._moments.seconds(cell)
                    continue
                value = Decimal(self._columns.numbers.plain(cell))
                if not np.isfinite(float(value)):
                    raise ValueError(cell)
                self._first_time = value if self._first_time is None else self._first_time
                times[index] = value - self._first_time
            except (ValueError, ArithmeticError):
                raise InputError(f"{self._path}, line {line}: {cell[:40]!r} is not a time") from None
        return times

    def start(self, time: TimeColumn, slack_ns: int) -> Start | None:
        """The first row's time. It is not UTC if it is only elapsed time, or a time of day."""
        if time.is_text:
            if self._moments.date_is_ambiguous:
                self._found.note(
                    f"{self._path}: its dates may be day/month or month/day, so no UTC times are given; "
                    "write them as 2024-02-01"
                )
                return None
            if self._moments.date_is_known and not self._moments.has_zone:
                self._found.note(
                    "the table's times have no zone, and are taken as UTC; --timezone gives another"
                )
            return Start(self._moments.first_ns, is_utc=self._moments.date_is_known, slack_ns=slack_ns)
        if time.unit_s is None or self._first_time is None:
            return None
        time_ns = round(self._first_time * round(time.unit_s * 1e9))
        return Start(time_ns, is_utc=time.is_epoch, slack_ns=slack_ns)


def survey(path: Path, found: Survey) -> list[Part]:
    head: list[str] = []
    with suppress(EOFError):  # The full pass reports it.
        head.extend(islice(lines(path), _HEAD_LINES))
    layout = find_layout(head, path)
    columns = find_columns(layout, path)
    if columns.others:
        found.note(f"these columns are not sensors, and are left out: {listing(columns.others)}")

    for label, cell in zip(layout.names, layout.body[0][1], strict=False):
        if label in columns.others and cell[:1].isdigit() and not (is_number(cell) or is_moment(cell)):
            fault = (
                f"{label!r} holds text such as {cell[:20]!r}; a unit belongs in the header, not in each cell"
            )
            found.note(fault)
            found.why_no_rate = fault if is_named_as_time(label) else found.why_no_rate

    body, clock = _Body(path, layout, columns, found), SampleTimes(path)

    def blocks() -> Iterator[NDArray[np.float64]]:
        remaining = iter(body)
        while batch := list(islice(remaining, max(256, _BATCH_CELLS // layout.width))):
            yield body.samples(batch).reshape(len(batch), -1)
            if columns.time:
                clock.add(body.times(batch, columns.time), [line for line, _ in batch])

    stored, n_samples = spool(blocks(), len(columns.sensors), np.dtype(np.float64))
    part = Part(path, n_samples, len(columns.sensors), np.dtype(np.float64), stored)
    names = tuple(layout.names[column] for column in columns.sensors)
    if all(names) and len(set(names)) == len(names):
        part = replace(part, names=tuple(f"ch{name}" if name.isdecimal() else name for name in names))
    return [_with_times(part, columns.time, body, clock, found) if columns.time else part]


def _with_times(part: Part, time: TimeColumn, body: _Body, clock: SampleTimes, found: Survey) -> Part:
    if clock.repeats:
        found.note(f"{part.path}: {clock.repeats} rows repeat the time of the row before, and are kept")
    part = replace(part, gaps=clock.gaps())
    unit_s = 1.0 if time.is_text else time.unit_s
    rate_hz = clock.rate(unit_s) if unit_s else None
    disputed = time.unit_is_guessed and found.rate_hz and abs((rate_hz or 0) / found.rate_hz - 1) > 0.01
    if unit_s is None or rate_hz is None or disputed:
        found.why_no_rate = f"{time.label!r} has no unit, as in 'time (ms)', or is too coarse"
        found.note(f"{time.label!r} is a time or a row number, not a sensor, and does not give the rate")
        return part
    guess = f", if its unit is {unit_s:g} s; if not, give --rate" if time.unit_is_guessed else ""
    found.note(f"{time.label!r} is the time, and gives a rate of {rate_hz:.10g} Hz{guess}")
    start = body.start(time, round(2 * clock.scatter * unit_s * 1e9))
    if start and not start.is_utc:
        count = Count(start.time_ns * rate_hz / 1e9, start.slack_ns * rate_hz / 1e9)
        return replace(part, rate_hz=rate_hz, count=count)
    return replace(part, rate_hz=rate_hz, start=start)
