"""Messages name the flag that fixes a problem. For a Python caller they name the keyword instead."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from faintwatch.errors import InputError

_SPECIAL = {
    "--rate HZ": "rate_hz=",
    "--rate": "rate_hz",
    "--raw int16:8": "raw='int16:8'",
    "--dataset NAME": "dataset=",
    "--train A:B": "train=(A, B)",
    "--consecutive": "side_by_side=False",
}
_SWITCHES = ("--allow-truncated", "--side-by-side", "--iq", "--single-sensor-events")
_FLAG = re.compile(rf"(?<![\w/.-])(?:{'|'.join(_SPECIAL)}|--[a-z]+(?:-[a-z]+)*)(?![\w./-]*[\w/])")


def as_keywords(message: str) -> str:
    def keyword(flag: re.Match[str]) -> str:
        name = flag[0][2:].replace("-", "_")
        return _SPECIAL.get(flag[0], f"{name}=True" if flag[0] in _SWITCHES else f"`{name}`")

    return _FLAG.sub(keyword, message)


@contextmanager
def speaking_of_keywords() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (as_keywords(str(error)),)
        raise
