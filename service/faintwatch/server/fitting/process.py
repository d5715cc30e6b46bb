"""A fitting process: it runs one task at a time, and holds no lock that detection needs.

It is sent the number of a task's buffers, the pickled task, and the buffers. It answers with a `FitOutcome`.
"""

import contextlib
import os
import pickle
import traceback
from multiprocessing.connection import Connection
from typing import Any

from faintwatch.errors import InputError
from faintwatch.server.children import attach
from faintwatch.server.fitting.jobs import FitOutcome

_NICENESS = 10


def run(pickled_task: bytes, buffers: list[bytes]) -> FitOutcome:
    try:
        result = pickle.loads(pickled_task, buffers=buffers).run()
        return FitOutcome(pickle.dumps(result, pickle.HIGHEST_PROTOCOL))
    except InputError as error:
        return FitOutcome(None, str(error))
    except Exception as error:
        traceback.print_exc()
        return FitOutcome(None, repr(error))


def _serve(connection: "Connection[Any, Any]") -> None:
    os.nice(_NICENESS)  # Watching comes first.
    while True:
        n_buffers = connection.recv()
        connection.send(run(connection.recv_bytes(), [connection.recv_bytes() for _ in range(n_buffers)]))


if __name__ == "__main__":
    with contextlib.suppress(EOFError, ConnectionError):
        _serve(attach())
