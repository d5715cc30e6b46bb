"""Text for the terminal. Notes and progress go to standard error, so standard output holds only results."""

import json
import math
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TextIO

from faintwatch.units import count as count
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


def json_line(message: Mapping[str, object]) -> str:
    """One line. JSON has no NaN or infinity, so those become null."""
    not_finite = [
        key for key, value in message.items() if isinstance(value, float) and not math.isfinite(value)
    ]
    return json.dumps({**message, **dict.fromkeys(not_finite)})


def band(band_hz: Sequence[float]) -> str:
    return " to ".join(f"{float(f'{edge_hz:.3g}'):.10g}" for edge_hz in band_hz)


def tell(message: str) -> None:
    show(message, sys.stderr)


def note(message: str) -> None:
    tell(f"note: {message}")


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
