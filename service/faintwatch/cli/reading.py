"""What the commands that read recordings share."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from faintwatch import Model
from faintwatch.analysis.observer import Observer
from faintwatch.analysis.opening import check_recording, request_for
from faintwatch.cli import terminal
from faintwatch.recordings.opening import open_live, open_recording
from faintwatch.recordings.pipe import late_notes
from faintwatch.recordings.recording import Recording
from faintwatch.settings import Settings
from faintwatch.units import parse_span


class Terminal(Observer):
    def note(self, message: str) -> None:
        super().note(message)
        terminal.note(message)

    def tell(self, message: str) -> None:
        terminal.tell(message)

    def progress(self, label: str) -> AbstractContextManager[Callable[[float], None]]:
        return terminal.progress_bar(label)


def open_input(
    files: Sequence[Path],
    settings: Settings,
    raw: str | None,
    allow_truncated: bool,
    *,
    live: bool,
    model: Model | None = None,
) -> Recording:
    """Open the files, tell the user how they were read, and check them against the model if there is one.

    Unless `live`, the result is `Stored`.
    """
    request = request_for(settings, raw, allow_truncated, model)
    with terminal.progress_bar("Reading") as progress:
        recording = (open_live if live else open_recording)(files, request, progress)
    check_recording(recording, files[0], settings, model, Terminal())
    return recording


def has_end(span: str | None) -> bool:
    """Whether training on this span can go ahead before a pipe has ended."""
    return span is not None and parse_span(span)[1] is not None


def tell_late_notes(recording: Recording) -> None:
    for message in late_notes(recording):
        terminal.note(message)
