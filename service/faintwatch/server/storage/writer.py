"""Writes the front process's small files on a thread of its own, so that a slow disk delays no alarm."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field

_RETRY_S = 5.0


@dataclass
class _Write:
    action: Callable[[], None]
    then: list[Callable[[], None]] = field(default_factory=list)
    not_before: float = 0.0
    problem: str | None = None

    def settle(self) -> None:
        while self.then:
            self.then.pop(0)()


class BackgroundWriter:
    """Of the writes under one key, only the latest is made. One that fails is tried until it works."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "files")
        self._due: dict[str, _Write] = {}
        self._running: tuple[str, _Write, Future[None]] | None = None

    @property
    def problem(self) -> str | None:
        return next((write.problem for write in self._due.values() if write.problem), None)

    def is_pending(self, key: str) -> bool:
        return key in self._due

    def submit(self, key: str, action: Callable[[], None], then: Callable[[], None] | None = None) -> None:
        """`then` is called from `tend` after the first attempt, however that went, or from `cancel`."""
        before = self._due.get(key) or _Write(action)
        self._due[key] = _Write(action, [*before.then, *([then] if then else [])], problem=before.problem)
        before.then = []
        self.tend()

    def cancel(self, key: str, patience_s: float) -> bool:
        """False if the write is under way, and still not done after `patience_s`."""
        if self._running and self._running[0] == key and wait([self._running[2]], patience_s).not_done:
            return False
        if (write := self._due.pop(key, None)) is not None:
            write.settle()
        return True

    def tend(self) -> None:
        """Call often."""
        if self._running is not None and self._running[2].done():
            (key, write, attempt), self._running = self._running, None
            if (error := attempt.exception()) is not None:
                why = getattr(error, "strerror", None) or repr(error)
                write.problem, write.not_before = (
                    f"{key} cannot be written ({why})",
                    time.monotonic() + _RETRY_S,
                )
            elif self._due.get(key) is write:
                del self._due[key]
            write.settle()
        if self._running is None and self._due:
            key, write = min(self._due.items(), key=lambda pair: pair[1].not_before)
            if write.not_before <= time.monotonic():
                self._running = key, write, self._thread.submit(write.action)

    def close(self) -> None:
        """Make one more attempt at each."""
        for write in self._due.values():
            write.not_before = 0.0
        self.tend()
        while self._running is not None:
            wait([self._running[2]])
            self.tend()
        self._thread.shutdown()
