"""Telling a table's sensors from its times, row numbers and remarks."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from faintwatch.columns import INDEX_WORDS, SECONDS_PER_UNIT, TIME_WORDS, is_named_as_time, words_of
from faintwatch.errors import InputError
from faintwatch.recordings.formats.table.layout import TableLayout
from faintwatch.recordings.formats.table.moments import has_clock, is_moment
from faintwatch.recordings.formats.table.numbers import Numbers, choose_style, is_missing, is_number

_EPOCH_S = (6e8, 4.2e9)
"""The years 1989 to 2103."""
_SPREADSHEET_DAYS = (32500, 74200)


@dataclass(frozen=True)
class TimeColumn:
    columns: tuple[int, ...]
    """Two, if the date and the time of day are apart."""
    label: str
    is_text: bool = False
    unit_s: float | None = None
    """None for row numbers, and for whole numbers in a unit that is not given."""
    unit_is_guessed: bool = False
    is_epoch: bool = False


@dataclass(frozen=True)
class Columns:
    numbers: Numbers
    sensors: list[int]
    time: TimeColumn | None
    others: list[str]
    """The labels of the columns that are neither."""


def _counts_up(values: Sequence[float], *, evenly: bool) -> bool:
    """Whether a column behaves like a clock. Rounding makes a clock's steps uneven, or zero."""
    steps = np.diff(np.array(values)[np.isfinite(values)])
    if len(steps) < 2 or steps.max() <= 0:
        return False
    usual = np.median(steps)
    if usual > 0 and np.mean(np.abs(steps - usual) <= 0.01 * usual) >= 0.9:
        return True
    return not evenly and len(steps) >= 16 and bool(np.mean(steps < 0) < 0.005 < np.mean(steps > 0))


def _wraps_round(values: Sequence[float]) -> bool:
    """A packet counter, which returns to its start again and again, says nothing about time."""
    return sum(earlier > later and later in (0, 1) for earlier, later in pairwise(values)) > 1


def numeric_time(column: int, label: str, unit: str, values: Sequence[float]) -> TimeColumn:
    words = words_of(label) + words_of(unit)
    finite = [value for value in values if np.isfinite(value)] or [0.0]
    stated = next((SECONDS_PER_UNIT[word] for word in words if word in SECONDS_PER_UNIT), None)
    if stated is None and set(words) & INDEX_WORDS and not set(words) & TIME_WORDS:
        return TimeColumn((column,), label)
    for unit_s in [stated] if stated else [1.0, 1e-3, 1e-6, 1e-9]:
        if _EPOCH_S[0] < finite[0] * unit_s < _EPOCH_S[1]:
            return TimeColumn((column,), label, unit_s=unit_s, unit_is_guessed=not stated, is_epoch=True)
    if not stated and _SPREADSHEET_DAYS[0] < finite[0] < _SPREADSHEET_DAYS[1]:
        return TimeColumn((column,), label)  # Days since 1900, or seconds since midnight?
    if stated or all(value.is_integer() for value in finite):
        return TimeColumn((column,), label, unit_s=stated)
    return TimeColumn((column,), label, unit_s=1.0, unit_is_guessed=True)


def find_columns(layout: TableLayout, path: Path) -> Columns:
    body = [cells for _, cells in layout.body if len(cells) >= layout.width]
    if layout.width > max(len(body), 16):
        raise InputError(f"{path} has {len(body)} rows of {layout.width} columns; is the table transposed?")
    by_column = [[cells[column] for cells in body] for column in range(layout.width)]
    numbers = choose_style(
        (cell for cells in body[:: 1 + len(body) // 250] for cell in cells), layout.separator, path
    )

    sensors: list[int] = []
    clocks: list[TimeColumn] = []
    dates: list[TimeColumn] = []
    others: list[str] = []
    for column, (name, cells) in enumerate(zip(layout.names, by_column, strict=True)):
        label = name or f"column {column + 1}"
        given = [cell for cell in cells if not is_missing(cell)]
        if not given:
            if name and any(cell.strip() for cell in cells):  # NaN so far; an empty column is no sensor.
                sensors.append(column)
            elif name:
                others.append(label)
        elif sum(map(is_number, given[:50])) > len(given[:50]) / 2:
            values = [numbers.value(cell) for cell in given if numbers.fits(cell)]
            leads = not sensors and not any(clock.unit_s or clock.is_text for clock in clocks)
            if is_named_as_time(name) and _wraps_round(values):
                others.append(label)
            elif is_named_as_time(name) or _counts_up(values, evenly=not leads):
                clocks.append(numeric_time(column, label, layout.units[column], values))
            else:
                sensors.append(column)
        elif is_moment(given[0]):
            (clocks if has_clock(given[0]) else dates).append(TimeColumn((column,), label, is_text=True))
        else:
            others.append(label)

    time = max(clocks or dates, key=_merit, default=None)
    others += [clock.label for clock in clocks + dates if clock is not time]
    if time and time.is_text and clocks and dates and has_clock(by_column[time.columns[0]][0].strip()[:3]):
        others.remove(dates[0].label)
        time = TimeColumn(dates[0].columns + time.columns, f"{dates[0].label} and {time.label}", is_text=True)
    if not sensors:
        raise InputError(f"{path} has no column of samples, only times, row numbers or text")
    return Columns(numbers, sensors, time, others)


def _merit(clock: TimeColumn) -> tuple[bool, bool, bool]:
    return clock.is_text or clock.is_epoch, clock.unit_s is not None, not clock.unit_is_guessed
