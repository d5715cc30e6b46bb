"""What several commands share: asking the control socket, and showing its answer."""

from collections.abc import Sequence
from typing import Annotated

from typer import Option

from faintwatch.cli.terminal import printable, show
from faintwatch.errors import InputError
from faintwatch.settings import Settings
from faintwatch_client import control, wire
from faintwatch_client.cursor import Cursor, parse_cursor

Control = Annotated[
    str | None,
    Option(
        "--control", metavar="ADDRESS", help=f"The server's control socket. [default: {wire.DEFAULT_CONTROL}]"
    ),
]


def reachable(address: str) -> str:
    """An address may come from the server's own settings, where * means every interface."""
    return address.replace("//*:", "//127.0.0.1:")


def read_cursor(text: str) -> Cursor:
    try:
        return parse_cursor(text)
    except ValueError as error:
        raise InputError(f"--{error}") from None


def ask(settings: Settings, op: str, **fields: object) -> wire.Message:
    """Raises InputError if the request is at fault, and OSError if the server cannot be reached."""
    if "," in settings.control:
        raise InputError(f"control names several addresses ({settings.control}); choose one with --control")
    address = reachable(settings.control)
    try:
        return control.request(address, op, fields, key=settings.key, server_key=settings.server_key)
    except (control.ControlError, ValueError) as error:
        raise InputError(printable(str(error))) from None


def show_table(rows: Sequence[Sequence[str]], alignments: str) -> None:
    """`alignments` has a `<` or a `>` for each column."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = zip(row, alignments, widths, strict=True)
        show("  ".join(f"{cell:{alignment}{width}}" for cell, alignment, width in cells).rstrip())
