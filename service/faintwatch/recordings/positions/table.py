"""A table of positions, headed `name,x,y[,z]` or `name,latitude,longitude[,elevation]`, in any order."""

import math
import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

from faintwatch.errors import InputError
from faintwatch.recordings.formats.table.numbers import choose_style, is_comment, is_missing
from faintwatch.recordings.formats.table.text import Row, lines, rows
from faintwatch.recordings.positions.places import Place, Places

_COLUMNS = {
    "name": ("name", "station", "sta", "sensor", "channel", "id", "code", "mic"),
    "x": ("x", "east", "easting"),
    "y": ("y", "north", "northing"),
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon", "long"),
    "z": ("z", "up", "elevation", "elev", "height", "altitude"),
}
_METRES = {"": 1.0, "m": 1.0, "metres": 1.0, "meters": 1.0, "km": 1e3, "cm": 0.01, "mm": 1e-3, "ft": 0.3048}
_HEADING = re.compile(r"\W*([a-z]+)[\W_]*([a-z]*)\W*")
_MOST_LINES, _TITLE_LINES = 100_000, 20
_WANTED = "name,x,y[,z] in metres, or name,latitude,longitude[,elevation]"


def _columns(cells: Sequence[str]) -> dict[str, tuple[int, str]]:
    """For each column that is known, its index and the unit in its heading."""
    headings = [_HEADING.fullmatch(cell.lower()) for cell in cells]
    found: dict[str, tuple[int, str]] = {}
    for column, words in _COLUMNS.items():
        for word in words:
            for index, heading in enumerate(headings):
                if heading and heading[1] == word:
                    found.setdefault(column, (index, heading[2]))
    return found


def _find_header(text: list[str], path: Path) -> tuple[str, dict[str, tuple[int, str]], list[Row]]:
    for separator in ",;\t| ":
        table = list(rows(text, separator, path))
        for index, (_, cells) in enumerate(table[:_TITLE_LINES]):
            cells = cells[1:] if separator == " " and cells[0] == "#" else cells
            columns = _columns(cells)
            if {"x", "y"} <= columns.keys() or {"latitude", "longitude"} <= columns.keys():
                return separator, columns, [row for row in table[index + 1 :] if not is_comment(row[1][0])]
    raise InputError(f"{path} has no header that names the columns; write {_WANTED}")


def read_table(path: Path) -> Places:
    """Without a column of names, the rows are numbered from 1."""
    separator, columns, table = _find_header(list(islice(lines(path), _MOST_LINES)), path)
    is_geographic = {"latitude", "longitude"} <= columns.keys()
    wanted = ("latitude", "longitude", "z") if is_geographic else ("x", "y", "z")
    used = [columns[name][0] for name in wanted if name in columns]
    style = choose_style((cells[at] for _, cells in table for at in used if at < len(cells)), separator, path)

    def cell_of(cells: list[str], column: str) -> str:
        return cells[columns[column][0]].strip() if columns.get(column, (len(cells),))[0] < len(cells) else ""

    def value_of(line: int, cells: list[str], column: str) -> float:
        cell, unit = cell_of(cells, column), columns.get(column, (0, ""))[1]
        if column == "z" and all(is_missing(cell_of(each, column)) for _, each in table):
            return 0.0
        if not (style.fits(cell) and math.isfinite(style.value(cell))):
            raise InputError(f"{path}, line {line}: {column} is {cell!r}, expected a number")
        if column in ("latitude", "longitude"):
            return style.value(cell)
        if unit not in _METRES:
            raise InputError(f"{path}: the unit {unit!r} of {column} is not known; use m, km, cm, mm or ft")
        return style.value(cell) * _METRES[unit]

    places = []
    for number, (line, cells) in enumerate(table, 1):
        first, second, third = (value_of(line, cells, column) for column in wanted)
        name = cell_of(cells, "name") if "name" in columns else str(number)
        if not name:
            raise InputError(f"{path}, line {line}: the sensor has no name")
        places.append(Place(name, (first, second, third)))
    return Places(places, is_geographic)
