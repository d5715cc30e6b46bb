"""What file names say: their order, their times and their channels."""

import re
from collections.abc import Sequence
from datetime import datetime
from itertools import takewhile

from faintwatch.recordings.parts import Start
from faintwatch.recordings.utc import to_ns

_STAMP = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)[-_T .]?(\d\d)[-_.:]?(\d\d)[-_.:]?(\d\d)(?!\d)(Z|_?UTC)?"
)
_SEPARATORS = "-_. /\\"
_TOKEN = re.compile(r"[-_. /\\]|[^-_. /\\]+")


def natural_key(text: str) -> list[str | int]:
    """Sorts ch2 before ch10."""
    return [int(piece) if i % 2 else piece.lower() for i, piece in enumerate(re.split(r"([0-9]+)", text))]


def split_stamp(text: str) -> tuple[str, Start | None]:
    """A name without the time in it, such as 20190920T163858Z, and that time."""
    for match in reversed(list(_STAMP.finditer(text))):
        year, month, day, hour, minute, second = map(int, match.groups()[:6])
        try:
            time_ns = to_ns(datetime(year, month, day, hour, minute, second))
        except ValueError:
            continue
        start = Start(time_ns, is_utc=match[7] is not None, exact=False, slack_ns=10**9)
        return _STAMP.sub("", text), start
    return text, None


def _shared(lists: Sequence[list[str]]) -> int:
    """How many leading words all the lists have in common."""
    return len(list(takewhile(lambda words: len(set(words)) == 1, zip(*lists, strict=False))))


def distinguishing(labels: Sequence[str]) -> list[str]:
    """Channel names from the words in which file names differ.

    `monday_mic1` and `friday_mic1` are then the same channel to a model. A bare number gets `ch` before it.
    """
    tokens = [_TOKEN.findall(label) for label in labels]
    head = _shared(tokens)
    tail = _shared([words[head:][::-1] for words in tokens])
    names = ["".join(words[head : len(words) - tail]).strip(_SEPARATORS) for words in tokens]
    names = [f"ch{name}" if name.isdecimal() else name for name in names]
    return names if all(names) and len(set(names)) == len(names) else list(labels)
