"""Notes and progress, which go to standard error so that standard output holds only results."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

from faintwatch.units import duration as duration

_PATIENCE_S = 0.5
_REDRAW_S = 0.1
_BAR_WIDTH = 30


def printable(text: str) -> str:
    """Text from files or the network must not drive the terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def _erase() -> None:
    if sys.stderr.isatty():
        print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def show(line: str, file: TextIO | None = None) -> None:
    """Print a line of results, clear of any progress bar."""
    _erase()
    encoding = (file or sys.stdout).encoding or "utf-8"
    print(printable(line).encode(encoding, "backslashreplace").decode(encoding), file=file, flush=True)


def tell(message: str) -> None:
    show(message, sys.stderr)


def note(message: str) -> None:
    tell(f"note: {message}")


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Give a function that takes the fraction done. A bar shows on a terminal, once the work proves long."""
    began = time.monotonic()
    due = began + _PATIENCE_S

    def update(fraction: float) -> None:
        nonlocal due
        now = time.monotonic()
        if now >= due and fraction > 0 and sys.stderr.isatty():
            due = now + _REDRAW_S
            bar = ("#" * round(fraction * _BAR_WIDTH)).ljust(_BAR_WIDTH, ".")
            left = duration(max(1, round((now - began) * (1 - fraction) / fraction)))
            print(
                f"\r{label} [{bar}] {fraction:4.0%}, {left} left\x1b[K", end="", file=sys.stderr, flush=True
            )

    try:
        yield update
    finally:
        _erase()
