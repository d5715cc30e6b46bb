"""Working out a table's separator, header and first row of samples from its first lines."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from faintwatch.errors import InputError
from faintwatch.recordings.formats.table.moments import is_moment
from faintwatch.recordings.formats.table.numbers import is_comment, is_missing, is_number
from faintwatch.recordings.formats.table.text import Row, rows

_TYPICAL_ROWS = 40


@dataclass(frozen=True)
class TableLayout:
    separator: str
    width: int
    names: list[str]
    """One for each column; empty where there is none."""
    units: list[str]
    """From the row under the names, if there is one."""
    body: list[Row]
    """The rows of samples among the first lines."""


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_moment(cell)


def _is_text(cell: str) -> bool:
    return not (_is_value(cell) or is_missing(cell))


def _typical(table: Sequence[Row]) -> list[list[str]]:
    """Rows from the later half, which are clear of titles."""
    later = table[len(table) // 2 :]
    return [cells for _, cells in later[:: max(1, len(later) // _TYPICAL_ROWS)]]


def _separator(head: Sequence[str], path: Path) -> str:
    if declared := re.fullmatch(r'"?sep=(.)"?\n?', head[0], re.IGNORECASE):
        return declared[1]

    def merit(separator: str) -> float:
        typical = _typical(list(rows(head, separator, path)))
        cells = [cell for row in typical for cell in row if not is_missing(cell)]
        splits = sum(len(row) > 1 for row in typical) > len(typical) / 2
        return sum(map(_is_value, cells)) / len(cells) if splits and cells else 0

    # Commas and spaces also occur inside cells, so they come last.
    for separator in "\t;|":
        if any(separator in line for line in head) and merit(separator):
            return separator
    if merit(" ") > merit(","):
        return " "
    # 0,05 is one number, since no whole number is written 05.
    pairs = [re.fullmatch(r"\s*[-+]?\d+,(\d+)\s*", line) for line in head[len(head) // 2 :]]
    return ";" if all(pairs) and any(pair and re.match(r"0\d", pair[1]) for pair in pairs) else ","


def _is_column_numbers(cells: Sequence[str]) -> bool:
    """A header such as 0,1,2,3, which pandas writes for columns that have no names."""
    labels = [cell.strip() for cell in cells[0 if cells[0].strip() else 1 :]]
    return len(labels) > 1 and any(labels == [str(first + i) for i in range(len(labels))] for first in (0, 1))


def _numbers_its_channels(cells: Sequence[str]) -> bool:
    """A header such as time,101,102,103."""
    labels = [cell.strip() for cell in cells[1:]]
    return cells[0][:1].isalpha() and all(map(str.isdecimal, labels)) and len(set(labels)) == len(labels)


def _clean(name: str) -> str:
    return unicodedata.normalize("NFC", " ".join(name.replace("\u200b", "").split()))


def _header(above: Sequence[Row], width: int, filled: Sequence[int]) -> tuple[list[str], list[str]]:
    """The names and the units, from the rows above the samples."""
    fitting = []
    for _, cells in above:
        cells = [_clean(cell) for cell in cells]
        if cells[0].startswith(("#", "%")) and cells[0] != "#":
            cells[0] = cells[0].lstrip("#% ")
        elif cells[0] in ("#", "%") and len(cells) > width:
            del cells[0]
        if len(cells) == width - 1 and filled[-1] == width - 1:  # R leaves out the name of the row numbers.
            cells.insert(0, "")
        if filled[-1] < len(cells) and not any(cells[width:]):
            fitting.append([*cells, *[""] * width][:width])

    def merit(index: int) -> tuple[int, int, int]:
        labels = [fitting[index][column] for column in filled]
        return len(set(labels) - {""}), sum(map(_is_text, labels)), index

    best = max(range(len(fitting)), key=merit, default=None)
    if best is None or sum(bool(fitting[best][column]) for column in filled) <= len(filled) / 2:
        return [""] * width, [""] * width
    return fitting[best], fitting[best + 1] if best + 1 < len(fitting) else [""] * width


def find_layout(head: Sequence[str], path: Path) -> TableLayout:
    """`head` is the first lines, enough of them that most are samples."""
    separator = _separator(head, path) if head else ","
    table = list(rows(head, separator, path))
    typical = _typical(table)
    width = Counter(map(len, typical)).most_common(1)[0][0] if typical else 0
    typical = [cells for cells in typical if len(cells) == width]
    filled = [
        column
        for column in range(width)
        if sum(_is_value(cells[column]) - _is_text(cells[column]) for cells in typical) > 0
    ]

    def kinds(cells: Sequence[str]) -> tuple[int, int]:
        """How many cells hold values, and how many hold text, in the columns that should hold values."""
        known = [cells[column] for column in filled if column < len(cells)]
        return (0, 1) if is_comment(cells[0]) else (sum(map(_is_value, known)), sum(map(_is_text, known)))

    counts = (kinds(cells) for _, cells in table)
    first = next(
        (i for i, (values, texts) in enumerate(counts) if values > len(filled) / 2 and not texts), None
    )
    if first is None:
        raise InputError(
            f"{path} is text, but has no rows of numbers in it; a table needs a column for each sensor"
        )
    # A damaged or sparse row just above is samples too, and must not pass for a title or a header.
    while first > 0 and len(table[first - 1][1]) == width:
        values, texts = kinds(table[first - 1][1])
        if values <= texts or (texts and _numbers_its_channels(table[first - 1][1])):
            break
        first -= 1
    names, units = _header(table[:first], width, filled)
    if not any(names) and _is_column_numbers(table[first][1]):
        first += 1
    return TableLayout(separator, width, names, units, table[first:])
