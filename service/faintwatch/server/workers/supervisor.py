"""The worker processes, as the front process sees them.

Two workers start at once and the rest as streams need them. A stream stays with its worker. A worker is sent
a round whenever it has a free slot, so a frame that finds it idle goes at once, and frames that find it busy
go in one batch.
"""

import contextlib
import logging
import math
import mmap
import os
import tempfile
import time
from itertools import islice
from pathlib import Path

from faintwatch.server.children import Child
from faintwatch.server.streams.stream import Stream
from faintwatch.server.workers.messages import SLOT_BYTES, SLOTS, Reply, Round, Stored
from faintwatch.settings import Settings

_log = logging.getLogger(__name__)

# Besides bounding delay, these keep two rounds inside the socket's buffer, so that sending never blocks.
_STREAMS_PER_ROUND = 32
_ENTRIES_PER_ROUND = 512
# A whole slot of one stream's samples would keep the others waiting too long.
_SHARED_ROUND_BYTES = 2 * 2**20
_HUNG_AFTER_S = 120.0
_RESTART_EVERY_S = 1.0


def _usable_cores() -> int:
    """In a container, that is its quota and not the host's count."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        return min(cores, math.ceil(quota / period))
    return cores


class WorkerHandle:
    """One place among the workers. Its process is replaced if it dies."""

    def __init__(self, number: int, arguments: list[str]) -> None:
        self.number = number
        self.streams: dict[str, Stream] = {}
        self.waiting: dict[str, Stream] = {}
        """The streams that have steps to send, in the order of their turns."""
        self.closed: list[str] = []
        self.busy_s = 0.0
        self.child: Child | None = None
        self.ready = False
        self.rounds_out = 0
        self.heard = 0.0
        self._slot = 0
        self._arguments = arguments
        if hasattr(os, "memfd_create"):
            self._fd = os.memfd_create("faintwatch-samples")
        else:
            with tempfile.TemporaryFile() as file:
                self._fd = os.dup(file.fileno())
        os.ftruncate(self._fd, SLOTS * SLOT_BYTES)
        self._area = memoryview(mmap.mmap(self._fd, SLOTS * SLOT_BYTES))

    @property
    def weight(self) -> float:
        return sum(s.plan.bytes_per_sample * s.plan.format.rate_hz for s in self.streams.values() if s.plan)

    def start(self) -> None:
        self.ready, self.rounds_out, self.heard = False, 0, time.monotonic()
        self.child = Child(
            "faintwatch.server.workers.process.main", str(self._fd), *self._arguments, shared_fd=self._fd
        )

    def send_round(self) -> int:
        """Returns the bytes that left the backlogs."""
        assert self.child is not None
        jobs: Round = [(name, ["forget"]) for name in self.closed[:_STREAMS_PER_ROUND]]
        del self.closed[:_STREAMS_PER_ROUND]
        offset = self._slot * SLOT_BYTES
        is_shared = len(list(islice((s for s in self.streams.values() if not s.silent), 2))) > 1
        limit, freed, entries = offset + (_SHARED_ROUND_BYTES if is_shared else SLOT_BYTES), 0, 0
        while self.waiting and not self.closed and len(jobs) < _STREAMS_PER_ROUND:
            stream = self.waiting.pop(next(iter(self.waiting)))
            if stream.busy:
                continue
            before = stream.backlog.n_bytes
            steps, offset = stream.take_steps(self._area, offset, limit)
            freed += before - stream.backlog.n_bytes
            entries += sum(4 + len(getattr(step, "times", ())) for step in steps)
            jobs.append((stream.name, steps))
            if stream.backlog:
                self.waiting[stream.name] = stream
            if stream.backlog or entries > _ENTRIES_PER_ROUND:
                break
        if jobs:
            if not self.rounds_out:
                self.heard = time.monotonic()
            self._slot = (self._slot + 1) % SLOTS
            self.rounds_out += 1
            with contextlib.suppress(OSError):  # The worker has died, which reading will show.
                self.child.connection.send(jobs)
        return freed


class Supervisor:
    """`scratch` is a folder for the workers to remove if the front process is killed."""

    def __init__(self, settings: Settings, scratch: Path | None) -> None:
        self.size = settings.workers or _usable_cores()
        self.workers: list[WorkerHandle] = []
        self.restarts = 0
        self._arguments = [str(scratch or ""), str(int(settings.max_model_bytes))]
        self._arguments += [str(settings.model)] if settings.model else []
        self._places: dict[Stream, WorkerHandle] = {}
        self._has_started = False
        for _ in range(min(self.size, 2)):
            self._grow()

    @property
    def ready(self) -> bool:
        return self._has_started and any(worker.ready for worker in self.workers)

    @property
    def idle(self) -> bool:
        waiting = any(worker.rounds_out or worker.waiting for worker in self.workers)
        return not (waiting or any(stream.busy for stream in self._places))

    def by_fd(self) -> dict[int, WorkerHandle]:
        return {worker.child.connection.fileno(): worker for worker in self.workers if worker.child}

    def assign(self, stream: Stream) -> None:
        if stream not in self._places:
            worker = min(self.workers, key=lambda worker: worker.weight)
            if worker.streams and len(self.workers) < self.size:
                worker = self._grow()
            self._places[stream] = worker
            worker.streams[stream.name] = stream

    def release(self, stream: Stream) -> None:
        worker = self._places.pop(stream)
        del worker.streams[stream.name]
        worker.waiting.pop(stream.name, None)
        worker.closed.append(stream.name)

    def wake(self, stream: Stream) -> None:
        """Call when a stream's backlog may have grown."""
        if stream.backlog and not stream.busy:
            self._places[stream].waiting[stream.name] = stream

    def dispatch(self) -> int:
        """Give work to every worker with a free slot. Returns the bytes that left the backlogs."""
        freed = 0
        for worker in self.workers:
            while worker.ready and worker.rounds_out < SLOTS and (worker.waiting or worker.closed):
                freed += worker.send_round()
        return freed

    def read(self, worker: WorkerHandle) -> list[Stored]:
        """Take one reply. Returns what it says of clips and models."""
        assert worker.child is not None
        try:
            reply: Reply = worker.child.connection.recv()
        except (EOFError, OSError):
            self._bury(worker, "died")
            return []
        worker.ready, worker.heard = True, time.monotonic()
        self._has_started = self._has_started or all(worker.ready for worker in self.workers[:2])
        worker.rounds_out -= reply.frees_slot
        for report in reply.reports:
            worker.busy_s += report.seconds
            if stream := worker.streams.get(report.stream):
                stream.apply(report)
                self.wake(stream)
        return reply.stored

    def tend(self) -> None:
        """Replace workers that have died or hang."""
        for worker in self.workers:
            quiet_s = time.monotonic() - worker.heard
            if worker.child is None and quiet_s > _RESTART_EVERY_S:
                self._start(worker)
            elif worker.child and (worker.rounds_out or not worker.ready) and quiet_s > _HUNG_AFTER_S:
                self._bury(worker, f"gave no answer for {_HUNG_AFTER_S:.0f} s")

    def close(self, patience_s: float = 0.0) -> None:
        """Give the workers a moment to finish writing files, and end them."""
        deadline = time.monotonic() + patience_s
        children = [worker.child for worker in self.workers if worker.child and worker.ready]
        for child in children:
            with contextlib.suppress(OSError):
                child.connection.send(None)
        for child in children:
            with contextlib.suppress(EOFError, OSError):
                while (left_s := deadline - time.monotonic()) > 0 and child.connection.poll(left_s):
                    child.connection.recv()
        for worker in self.workers:
            if worker.child is not None:
                worker.child.kill()
            worker.child, worker.ready = None, False

    def _grow(self) -> WorkerHandle:
        worker = WorkerHandle(len(self.workers) + 1, self._arguments)
        self.workers.append(worker)
        self._start(worker)
        return worker

    def _start(self, worker: WorkerHandle) -> None:
        try:
            worker.start()
        except OSError as error:
            _log.error("cannot start worker %d: %s", worker.number, error)

    def _bury(self, worker: WorkerHandle, what_happened: str) -> None:
        assert worker.child is not None
        how = f"{what_happened} ({worker.child.kill()})"
        worker.child, worker.ready, worker.rounds_out, worker.heard = None, False, 0, time.monotonic()
        self.restarts += 1
        _log.error("worker %d %s; starting another", worker.number, how)
        for stream in worker.streams.values():
            stream.lose_worker("failure", f"the stream's worker process {how}")
            self.wake(stream)
