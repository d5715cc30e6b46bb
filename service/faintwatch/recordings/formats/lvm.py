"""LabVIEW's measurement files: a header, then segments of rows, each perhaps with a header of its own.

They are parsed here, a row at a time, so that a long file fits in memory and a bad cell is an error.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path

import numpy as np

from faintwatch.errors import InputError
from faintwatch.recordings.formats.raw import Rows, spool
from faintwatch.recordings.formats.table.numbers import Numbers
from faintwatch.recordings.formats.table.text import Row, lines
from faintwatch.recordings.formats.timed import with_elapsed_times
from faintwatch.recordings.parts import Part, Samples, Start, Survey
from faintwatch.recordings.utc import to_ns

MAGIC = "LabVIEW Measurement"
_BATCH_CELLS = 200_000
_TAG = re.compile(r"\*\*\*\w+\*\*\*|[A-Z][A-Za-z0-9_]+")


@dataclass
class _Reader:
    """Takes the lines in order, keeping the headers' tags as it passes them."""

    path: Path
    found: Survey
    tags: dict[str, str] = field(default_factory=dict)
    """Each tag's latest value, for the first channel."""
    titles: list[str] = field(default_factory=list)
    columns: list[int] = field(default_factory=list)
    segments: list[tuple[int, dict[str, str]]] = field(default_factory=list)
    """The first row of each segment that has a header, with the tags then."""
    n_rows: int = 0

    def rows(self) -> Iterator[Row]:
        separator, is_special, short = None, False, None
        for number, line in enumerate(lines(self.path), 1):
            if separator is None:
                separator = "," if line.startswith(f"{MAGIC},") else "\t"
                continue
            cells = line.rstrip("\r\n").split(separator)
            tag = cells[0].strip()
            if tag in ("***Start_Special***", "***End_Special***"):
                is_special = tag == "***Start_Special***"
            elif is_special or not line.strip(separator + " \r\n"):
                continue
            elif short:
                raise InputError(f"{self.path}, line {short}: the row has too few cells")
            elif _TAG.fullmatch(tag) and tag not in ("NaN", "Inf"):
                self._take_tag(number, tag, cells)
            elif not self.columns:
                if self.tags.get("Channels"):
                    raise InputError(f"{self.path}, line {number}: samples come before the X_Value row")
            elif len(cells) <= self.columns[-1] or not line.endswith("\n"):
                short = number
            else:
                self.n_rows += 1
                yield number, cells
        if short:
            self.found.truncated(self.path, f"its last row, line {short}, is cut short")

    def _take_tag(self, number: int, tag: str, cells: list[str]) -> None:
        if tag != "X_Value":
            values = {cell.strip() for cell in cells[1:]} - {""}
            if tag == "Delta_X" and len(values) > 1:
                raise InputError(f"{self.path}, line {number}: the channels have different sample rates")
            self.tags[tag] = cells[1].strip() if len(cells) > 1 else ""
            return
        titles = [cell.strip() for cell in cells]
        while titles[-1] in ("", "Comment"):
            titles.pop()
        if self.titles and titles != self.titles:
            raise InputError(f"{self.path}, line {number}: this segment has other channels than the first")
        self.titles = titles
        self.columns = [column for column, title in enumerate(titles) if title != "X_Value"]
        self.segments.append((self.n_rows, dict(self.tags)))

    def values(self, batch: Sequence[Row], columns: Sequence[int]) -> Samples:
        cells = [cells[column] for _, cells in batch for column in columns]
        # Version 1 does not name its decimal mark, and LabVIEW writes no mark between thousands.
        numbers = Numbers("," if "," in "".join(cells) else ".")
        try:
            return numbers.values(cells).reshape(len(batch), -1)
        except ValueError:
            index = next(index for index, cell in enumerate(cells) if not numbers.fits(cell))
        line = batch[index // len(columns)][0]
        raise InputError(f"{self.path}, line {line}: {cells[index][:40]!r} is not a number")


def _blocks(reader: _Reader, rows: Iterator[Row], first: Row, columns: Sequence[int]) -> Iterator[Samples]:
    batch = [first]
    for row in rows:
        if len(batch) * len(columns) >= _BATCH_CELLS:
            yield reader.values(batch, columns)
            batch = []
        batch.append(row)
    yield reader.values(batch, columns)


def survey(path: Path, found: Survey) -> list[Part]:
    reader = _Reader(path, found)
    rows = reader.rows()
    if (first := next(rows, None)) is None:
        raise InputError(f"there are no samples in {path}")
    has_times = bool(first[1][0].strip())
    columns = [0] * has_times + reader.columns
    stored, n_samples = spool(_blocks(reader, rows, first, columns), len(columns), np.dtype(np.float64))
    names = tuple(reader.titles[column] for column in reader.columns)
    part = Part(
        path, n_samples, len(names), np.dtype(np.float64), replace(stored, first_channel=int(has_times))
    )
    part = replace(part, names=names if len(set(names) - {""}) == len(names) else None)

    tags = reader.segments[0][1]
    step_s = _number(tags.get("Delta_X", ""))
    if has_times and _rises(stored, n_samples):
        timed = with_elapsed_times(part, "time (s)", stored, Survey())
        part = replace(part, rate_hz=timed.rate_hz, gaps=timed.gaps)
    # Delta_X may have only six decimals, and then the times give the rate better.
    if step_s and 1e-12 < step_s < 1e9 and (not part.rate_hz or "E" in tags["Delta_X"].upper()):
        part = replace(part, rate_hz=float(f"{1 / step_s:.7g}"))
    if part.rate_hz and not part.gaps:
        part = replace(part, gaps=_gaps(reader.segments, n_samples, part.rate_hz))
    return [replace(part, start=_start(tags))]


def _rises(stored: Rows, n_samples: int) -> bool:
    """False if the times begin again in each segment."""
    step = max(2, _BATCH_CELLS // stored.encoding.channels)
    pieces = (stored(at, min(at + step + 1, n_samples))[:, 0] for at in range(0, n_samples, step))
    return all(bool((np.diff(piece) >= 0).all()) for piece in pieces)


def _number(text: str) -> float | None:
    with suppress(ValueError):
        return float(text.replace(",", "."))
    return None


def _start(tags: dict[str, str]) -> Start | None:
    """The date and time are local, and are those at which X is zero."""
    clock, _, fraction = tags.get("Time", "").replace(",", ".").partition(".")
    offset_s = _number(tags.get("X0", "")) or 0.0
    try:
        moment = datetime.strptime(f"{tags.get('Date')} {clock}", "%Y/%m/%d %H:%M:%S")
        time_ns = to_ns(moment) + round(float(f"0.{fraction}") * 1e6) * 1000
    except (ValueError, OverflowError):
        return None
    if not (1980 < moment.year < 2200 and abs(offset_s) < 1e8):
        return None
    return Start(time_ns + round(offset_s * 1e9), is_utc=False, exact=False, slack_ns=10**7)


def _gaps(
    segments: Sequence[tuple[int, dict[str, str]]], n_samples: int, rate_hz: float
) -> tuple[tuple[int, int], ...]:
    """The rows that are missing between segments, by their start times."""
    gaps, last = [], None
    for row, tags in segments:
        if (start := _start(tags)) and row < n_samples:
            late_ns = (
                start.time_ns - last[1] - (row - last[0]) * 1e9 / rate_hz if last and row > last[0] else 0
            )
            if late_ns > max(start.slack_ns, 1e9 / rate_hz):
                gaps.append((row, round(late_ns * rate_hz / 1e9)))
            last = row, start.time_ns
    return tuple(gaps)
