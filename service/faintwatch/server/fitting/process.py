"""Training in a process of its own, where it holds no lock that detection needs.

The process ends when there is nothing more to train, which also gives its memory back to the system.
"""

import contextlib
import threading
import traceback
from typing import Any

import numpy as np
from numpy.typing import NDArray

from faintwatch import Model, train
from faintwatch.errors import InputError
from faintwatch.server.children import Child, attach

_IDLE_S = 1.0


class Trainer:
    """For one thread at a time."""

    def __init__(self) -> None:
        self._child: Child | None = None
        self._dismissal: threading.Timer | None = None

    def train(self, span: NDArray[Any], rate_hz: float, options: dict[str, Any]) -> Model:
        """As `faintwatch.train`. Every failure, even a crash, is an InputError."""
        if self._dismissal is not None:
            self._dismissal.cancel()
            self._dismissal.join()
        child = self._child = self._child or Child(__name__)
        try:
            child.connection.send((span.dtype, span.shape, rate_hz, options))
            child.connection.send_bytes(span.reshape(-1).view(np.uint8).data)
            outcome = child.connection.recv()
        except (EOFError, OSError):
            self._child = None
            raise InputError(f"the training process died ({child.kill()})") from None
        self._dismissal = threading.Timer(_IDLE_S, self._dismiss)
        self._dismissal.start()
        if not isinstance(outcome, Model):
            raise InputError(outcome)
        return outcome

    def _dismiss(self) -> None:
        if self._child is not None:
            self._child.kill()
            self._child = None


def _serve() -> None:
    connection = attach()
    while True:
        dtype, shape, rate_hz, options = connection.recv()
        span = np.frombuffer(connection.recv_bytes(), dtype).reshape(shape)
        outcome: Model | str
        try:
            outcome = train(span, rate_hz, **options)
        except InputError as error:
            outcome = str(error)
        except Exception as error:
            traceback.print_exc()
            outcome = repr(error)
        connection.send(outcome)


if __name__ == "__main__":
    with contextlib.suppress(EOFError, ConnectionError):
        _serve()
