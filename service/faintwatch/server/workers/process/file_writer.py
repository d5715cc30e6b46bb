"""A worker's writing of clips and models, on a thread of its own so that a slow disk delays no alarm."""

import importlib
import shutil
import traceback
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from faintwatch import Model
from faintwatch.detection import cancel
from faintwatch.recordings.clips import write_clip
from faintwatch.server.workers.messages import Stored
from faintwatch_client.wire import Message

_MAX_WAITING_BYTES = 256 * 2**20


@dataclass(frozen=True)
class Clip:
    """`samples[keep]` is the clip. The rest is there for the filter to settle on."""

    folder: Path
    model: Model
    samples: NDArray[Any]
    keep: slice
    start_sample: int
    time_ns: int
    event: Message


class FileWriter:
    """Outcomes appear in `stored`, and `wake` is called after each."""

    def __init__(self, wake: Callable[[], None]) -> None:
        self.stored: deque[Stored] = deque()
        self._wake = wake
        self._thread = ThreadPoolExecutor(1, "disk")
        self._waiting: deque[int] = deque()
        # Or the first clip would do it, and slow the worker just when alarms are due.
        self._thread.submit(importlib.import_module, "scipy.io.wavfile")

    def save_model(self, model: Model, path: Path) -> Future[bool]:
        def write() -> int:
            path.parent.mkdir(parents=True, exist_ok=True)
            model.save(path)
            return 0

        return self._thread.submit(self._attempt, Stored("model", path), write)

    def save_clip(self, clip: Clip) -> None:
        if sum(self._waiting.copy()) + clip.samples.nbytes > _MAX_WAITING_BYTES:
            why = "a clip was skipped, because they are coming faster than they can be written"
            self._report(Stored("skipped clip", clip.folder, problem=why))
            return
        self._waiting.append(clip.samples.nbytes)
        done = self._thread.submit(self._attempt, Stored("clip", clip.folder), lambda: _write(clip))
        done.add_done_callback(lambda _: self._waiting.popleft())

    def finish(self) -> None:
        self._thread.shutdown()

    def _attempt(self, outcome: Stored, write: Callable[[], int]) -> bool:
        try:
            outcome = outcome._replace(n_bytes=write())
        except Exception as error:
            if not isinstance(error, OSError):
                traceback.print_exc()
            why = getattr(error, "strerror", None) or repr(error)
            outcome = outcome._replace(problem=f"a {outcome.kind} cannot be written ({why})")
        self._report(outcome)
        return outcome.problem is None

    def _report(self, outcome: Stored) -> None:
        self.stored.append(outcome)
        self._wake()


def _write(clip: Clip) -> int:
    """The folder appears whole or not at all. Returns its size."""
    draft = clip.folder.with_name(f".{clip.folder.name}.part")
    paths: list[Path] = []
    try:
        for name, samples in (("raw", clip.samples), ("cancelled", cancel(clip.model, clip.samples))):
            paths += write_clip(
                draft / name,
                samples[clip.keep],
                clip.model.rate_hz,
                start_sample=clip.start_sample,
                time_ns=clip.time_ns,
                channel_names=clip.model.channel_names,
                details=clip.event,
            )
        n_bytes = sum(path.stat().st_size for path in paths)
        draft.rename(clip.folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return n_bytes
