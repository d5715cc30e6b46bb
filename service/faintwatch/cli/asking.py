"""What several commands share: asking the control socket, and showing its answer."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated

from typer import Option

from faintwatch.cli import options
from faintwatch.cli.terminal import printable, show
from faintwatch.errors import InputError
from faintwatch.recordings.utc import parse_utc
from faintwatch.settings import Settings
from faintwatch.units import parse_time
from faintwatch_client import control, wire
from faintwatch_client.cursor import Cursor, parse_cursor

WHEN = "UTC as in 2026-03-01T12:00, or how long ago as in 2h"

Control = Annotated[
    str | None,
    Option(
        "--control", metavar="ADDRESS", help=f"The server's control socket. [default: {wire.DEFAULT_CONTROL}]"
    ),
]
OPTIONS = {"control": Control, **options.KEYS}


def reachable(address: str) -> str:
    """An address may come from the server's own settings, where * means every interface."""
    return address.replace("//*:", "//127.0.0.1:")


def read_cursor(text: str) -> Cursor:
    try:
        return parse_cursor(text)
    except ValueError as error:
        raise InputError(f"--{error}") from None


def read_moment(flag: str, text: str | None) -> int | None:
    if text is None:
        return None
    try:
        moment = parse_utc(text)
    except (ValueError, OverflowError):
        try:
            ago = parse_time(text)
        except InputError:
            ago = None
        if ago is None or ago.in_samples:
            raise InputError(f"{flag} {text!r} is not a time; give {WHEN}") from None
        moment = time.time_ns() - round(ago.value * 1e9)
    return max(-(2**63), min(moment, 2**63 - 1))


@contextmanager
def connected(settings: Settings) -> Iterator[control.Control]:
    """Its requests raise InputError if they are at fault, and OSError if the server cannot be reached."""
    if "," in settings.control:
        raise InputError(f"control names several addresses ({settings.control}); choose one with --control")
    try:
        yield control.Control(reachable(settings.control), key=settings.key, server_key=settings.server_key)
    except UnicodeEncodeError as error:
        raise InputError(f"{error.object!a} is not valid text; is the terminal set to UTF-8?") from None
    except (control.ControlError, ValueError) as error:
        raise InputError(printable(str(error))) from None


def ask(settings: Settings, op: str, **fields: object) -> wire.Message:
    with connected(settings) as server:
        return server.request(op, **fields)


def show_table(rows: Sequence[Sequence[str]], alignments: str) -> None:
    """`alignments` has a `<` or a `>` for each column."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = zip(row, alignments, widths, strict=True)
        show("  ".join(f"{cell:{alignment}{width}}" for cell, alignment, width in cells).rstrip())
