"""A worker's writing of clips, on a thread of its own so that a slow disk delays no alarm."""

import importlib
import shutil
import traceback
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from faintwatch import Model
from faintwatch.detection import cancel
from faintwatch.recordings.clips import write_clip
from faintwatch.server.storage.space import free_bytes, reserve_bytes
from faintwatch.server.workers.messages import ClipOutcome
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


class ClipWriter:
    """Each clip's outcome appears in `outcomes`, and `wake` is then called."""

    def __init__(self, wake: Callable[[], None]) -> None:
        self.outcomes: deque[ClipOutcome] = deque()
        self._wake = wake
        self._thread = ThreadPoolExecutor(1, "disk")
        self._waiting: deque[int] = deque()
        # Or the first clip would do it, and slow the worker just when alarms are due.
        self._thread.submit(importlib.import_module, "scipy.io.wavfile")

    def save(self, clip: Clip) -> None:
        if sum(self._waiting.copy()) + clip.samples.nbytes > _MAX_WAITING_BYTES:
            why = "a clip was skipped, because they are coming faster than they can be written"
            self._report(ClipOutcome(clip.folder, problem=why, was_skipped=True))
            return
        self._waiting.append(clip.samples.nbytes)
        done = self._thread.submit(lambda: self._report(_attempt(clip)))
        done.add_done_callback(lambda _: self._waiting.popleft())

    def finish(self) -> None:
        self._thread.shutdown()

    def _report(self, outcome: ClipOutcome) -> None:
        self.outcomes.append(outcome)
        self._wake()


def _attempt(clip: Clip) -> ClipOutcome:
    state = clip.folder.parents[2]
    try:
        # The front process removes old clips to keep the whole reserve free, so a new one may dip into it.
        if free_bytes(state) - 2 * clip.samples[clip.keep].nbytes < reserve_bytes(state) // 2:
            why = "a clip cannot be written, as the disk's last free space is kept for the journal"
            return ClipOutcome(clip.folder, problem=why)
        return ClipOutcome(clip.folder, _write(clip))
    except Exception as error:
        if not isinstance(error, OSError):
            traceback.print_exc()
        why = getattr(error, "strerror", None) or repr(error)
        return ClipOutcome(clip.folder, problem=f"a clip cannot be written ({why})")


def _write(clip: Clip) -> int:
    """The folder appears whole or not at all. Returns its size."""
    draft = clip.folder.with_name(f".{clip.folder.name}.part")
    paths: list[Path] = []
    first, event = clip.start_sample - clip.keep.start, clip.event
    span = event["start_sample"] - first, (event["stop_sample"] or first + len(clip.samples)) - first
    try:
        for name, samples in (("raw", clip.samples), ("cancelled", cancel(clip.model, clip.samples, span))):
            paths += write_clip(
                draft / name,
                samples[clip.keep],
                clip.model.rate_hz,
                start_sample=clip.start_sample,
                time_ns=clip.time_ns,
                channel_names=clip.model.channel_names,
                band_hz=clip.model.band_hz,
                details=clip.event,
            )
        n_bytes = sum(path.stat().st_size for path in paths)
        draft.rename(clip.folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return n_bytes
