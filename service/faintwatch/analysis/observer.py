"""Whoever wants to hear how a scan is going."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

from faintwatch.analysis.result import TimedNotice
from faintwatch.model import Model
from faintwatch.offline.reports import Report


class Observer:
    """This one only keeps the notes. A command's prints everything as it comes."""

    def __init__(self) -> None:
        self.notes: list[str] = []

    def note(self, message: str) -> None:
        """Something that the user should know about the input or the model."""
        self.notes.append(message)

    def tell(self, message: str) -> None:
        """What has been done."""

    def notice(self, notice: TimedNotice) -> None: ...

    def event(self, event: Report, model: Model) -> None: ...

    def progress(self, label: str) -> AbstractContextManager[Callable[[float], None]]:
        """Gives a function that takes the fraction done."""
        return nullcontext(lambda _: None)
