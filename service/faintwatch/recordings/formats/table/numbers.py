"""Numbers in cells, with a decimal point or a decimal comma, and perhaps marks between thousands."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from faintwatch.errors import InputError

_MISSING = {"", "-", "--", "na", "n/a", "#n/a", "#nv", "null", "none", "nan", "-nan", "\\n"}
_TIDY = str.maketrans({"\u2212": "-"} | dict.fromkeys("'\u2019", " "))
_SHAPE = re.compile(
    r"[-+]?(?:(?:\d{1,3}(?:[., ]\d{3})+|\d+)(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?|[-+]?inf(?:inity)?"
)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark} ]\d{{3}})+(?:[^{mark}\d]\d*)?") for mark in ".,"
}
_OTHER = {".": ",", ",": "."}


def _tidy(cell: str) -> str:
    return (
        (cell if cell.isascii() and "'" not in cell else normalize("NFKC", cell).translate(_TIDY))
        .strip()
        .lower()
    )


def is_missing(cell: str) -> bool:
    return _tidy(cell) in _MISSING


def is_comment(first_cell: str) -> bool:
    """A spreadsheet's error values, such as #N/A and #DIV/0!, are not comments."""
    return first_cell.startswith("#") and not re.fullmatch(r"#(?:N/A|NV|[A-Z/0]+[!?])\s*", first_cell)


def is_number(cell: str) -> bool:
    return _SHAPE.fullmatch(_tidy(cell)) is not None


@dataclass(frozen=True)
class Numbers:
    decimal_mark: str

    def plain(self, cell: str) -> str:
        """The cell as Python would write it. Raises ValueError if it is no number in this style."""
        text = _tidy(cell)
        if text in _MISSING:
            return "nan"
        thousands = _OTHER[self.decimal_mark]
        if _GROUPED[thousands].fullmatch(text):
            text = text.replace(thousands, "").replace(" ", "")
        if thousands in text or " " in text or not _SHAPE.fullmatch(text):
            raise ValueError(cell)
        return text.replace(",", ".")

    def value(self, cell: str) -> float:
        return float(self.plain(cell))

    def fits(self, cell: str) -> bool:
        try:
            self.value(cell)
        except ValueError:
            return False
        return True

    def values(self, cells: Sequence[str]) -> NDArray[np.float64]:
        """`value` of each cell, but fast when all of them are plain."""
        joined = "\0".join(cells)
        if _OTHER[self.decimal_mark] not in joined and "_" not in joined:
            try:
                plain = joined.replace(",", ".").split("\0") if "," in joined else cells
                return np.fromiter(map(float, plain), np.float64, len(cells))
            except ValueError:
                pass
        return np.fromiter(map(self.value, cells), np.float64, len(cells))


def choose_style(cells: Iterable[str], separator: str, path: Path) -> Numbers:
    """The decimal mark that fits. It is an error if two readings would differ in more than scale."""
    numbers = [cell for cell in cells if is_number(cell)]
    point, comma = Numbers("."), Numbers(",")
    marked = [cell for cell in numbers if "." in cell or "," in cell]
    lead = sum(point.fits(cell) - comma.fits(cell) for cell in marked)
    if lead or not marked:
        return comma if lead < 0 or (not marked and separator == ";") else point
    # Every marked number is like 1,234.
    mark = "," if "," in marked[0] else "."
    if separator == "," or (mark == "." and separator != ";"):
        return point
    bare = [abs(point.value(cell)) for cell in numbers if "." not in cell and "," not in cell]
    if any(0 < value < math.inf for value in bare):
        raise InputError(
            f"{path}: in {marked[0].strip()!r} the {mark!r} may mark decimals or thousands; "
            "save the table without thousands separators, or with the same decimals in every cell"
        )
    return Numbers(mark)
