"""A place in a server's journal, from which a reader can resume."""

import re
import reprlib
from typing import NamedTuple

_TEXT = re.compile(r"(?:([A-Za-z0-9]{1,64}):)?([0-9]{1,18})")


class Cursor(NamedTuple):
    """As text, `JOURNAL:SEQ`. A `seq` means nothing in another journal, which only the id can reveal."""

    journal: str | None
    seq: int

    def __str__(self) -> str:
        return str(self.seq) if self.journal is None else f"{self.journal}:{self.seq}"


def parse_cursor(value: object) -> Cursor:
    """Read `JOURNAL:SEQ`, or a bare `seq`. Raises ValueError."""
    match = _TEXT.fullmatch(str(value)) if isinstance(value, int | str) else None
    if match is None:
        raise ValueError(
            f"after is {reprlib.repr(value)}; give a seq, which is a whole number from 0, or JOURNAL:SEQ"
        )
    return Cursor(match[1], int(match[2]))
