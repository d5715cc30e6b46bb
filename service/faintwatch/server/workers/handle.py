"""One place among the workers, as the front process sees it. Its process is replaced if it dies.

A worker is sent a round whenever it has a free slot, so a frame that finds it idle goes at once, and frames
that find it busy go in one batch.
"""

import mmap
import os
import tempfile
import time
from itertools import islice
from pathlib import Path

from faintwatch.server.children import Child
from faintwatch.server.streams.detection import Detection
from faintwatch.server.workers.messages import SLOT_BYTES, SLOTS, Round

# These bound the delay that one round can cause.
_STREAMS_PER_ROUND = 16
_ENTRIES_PER_ROUND = 512
# A whole slot of one stream's samples would keep the others waiting too long.
_SHARED_ROUND_BYTES = 2 * 2**20
_STUCK_AFTER_S = 1.5


class WorkerHandle:
    def __init__(self, number: int, scratch: Path | None) -> None:
        self.number = number
        self.streams: dict[int, Detection] = {}
        self.waiting: dict[int, Detection] = {}
        """The streams that have steps to send, in the order of their turns."""
        self.to_close: list[int] = []
        self.busy_s = 0.0
        self.child: Child | None = None
        self.ready = False
        self.rounds_out = 0
        self.started = self.heard = 0.0
        self._slot = 0
        self._scratch = str(scratch or "")
        if hasattr(os, "memfd_create"):
            self._fd = os.memfd_create("faintwatch-samples")
        else:
            with tempfile.TemporaryFile() as file:
                self._fd = os.dup(file.fileno())
        os.ftruncate(self._fd, SLOTS * SLOT_BYTES)
        self._area = memoryview(mmap.mmap(self._fd, SLOTS * SLOT_BYTES))

    @property
    def is_stuck(self) -> bool:
        """True while it has long owed an answer. It then seems idle, and is not."""
        return self.rounds_out > 0 and time.monotonic() - self.heard > _STUCK_AFTER_S

    def start(self) -> None:
        self.ready, self.rounds_out = False, 0
        self.started = self.heard = time.monotonic()
        self.child = Child(
            "faintwatch.server.workers.process.main", str(self._fd), self._scratch, shared_fd=self._fd
        )

    def dispatch(self) -> None:
        while self.ready and self.rounds_out < SLOTS and (self.waiting or self.to_close):
            if work := self._next_round():
                assert self.child is not None
                if not self.rounds_out:
                    self.heard = time.monotonic()
                self._slot = (self._slot + 1) % SLOTS
                self.rounds_out += 1
                self.child.link.send(work)

    def _next_round(self) -> Round:
        work: Round = [(key, ["close"]) for key in self.to_close]
        self.to_close.clear()
        offset, entries = self._slot * SLOT_BYTES, 0
        is_shared = len(list(islice((each for each in self.streams.values() if each.is_active), 2))) > 1
        limit = offset + (_SHARED_ROUND_BYTES if is_shared else SLOT_BYTES)
        while self.waiting and len(work) < _STREAMS_PER_ROUND and entries <= _ENTRIES_PER_ROUND:
            detection = self.waiting.pop(next(iter(self.waiting)))
            steps, offset = detection.take_steps(self._area, offset, limit)
            entries += sum(4 + len(getattr(step, "times", ())) for step in steps)
            if steps:
                work.append((detection.key, steps))
            if detection.has_steps:  # It is waiting again, and the slot may be full.
                break
        return work
