"""The worker processes, and which stream is with which.

Two workers start at once and the rest as streams need them. A stream is with one worker at a time: it gets
the next only when the last has reported it closed, or has died.
"""

import contextlib
import logging
import math
import os
import select
import time
from collections.abc import Callable
from pathlib import Path

from faintwatch.server.children import STALLED_AFTER_S
from faintwatch.server.streams.detection import Detection
from faintwatch.server.workers.balance import Balance
from faintwatch.server.workers.handle import WorkerHandle
from faintwatch.server.workers.messages import SLOTS, ClipOutcome, Reply
from faintwatch.settings import Settings

_log = logging.getLogger(__name__)

_HUNG_AFTER_S = 120.0
_RESTART_EVERY_S = 2.0


def _usable_cores() -> int:
    """In a container, that is its quota and not the host's count."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        return min(cores, math.ceil(quota / period))
    return cores


class Supervisor:
    """`scratch` is a folder for the workers to remove if the front process is killed."""

    def __init__(self, settings: Settings, scratch: Path | None) -> None:
        self.size = settings.workers or _usable_cores()
        self.workers: list[WorkerHandle] = []
        self.restarts = 0
        self.on_clip: Callable[[ClipOutcome], None] = lambda _: None
        self._scratch = scratch
        self._balance = Balance()
        self._places: dict[Detection, WorkerHandle] = {}
        self._leaving: dict[Detection, WorkerHandle | None] = {}
        """The streams that their workers are closing, and where each goes next, if anywhere."""
        self._has_started = False
        for _ in range(min(self.size, 2)):
            self._grow()

    @property
    def ready(self) -> bool:
        return self._has_started and any(worker.ready for worker in self.workers)

    @property
    def idle(self) -> bool:
        return not (
            self._leaving
            or any(each.has_work for each in self._places)
            or any(w.rounds_out for w in self.workers)
        )

    @property
    def is_saturated(self) -> bool:
        """True while no worker has a free slot."""
        return all(worker.rounds_out == SLOTS for worker in self.workers)

    def wake(self, detection: Detection) -> None:
        """Call when a stream may have steps to send."""
        if detection.has_steps and detection not in self._leaving:
            worker = self._places.get(detection) or self._place(detection, self._choose())
            worker.waiting[detection.key] = detection

    def release(self, detection: Detection) -> None:
        """For a stream that will have no more samples. Its worker still reports on those that it has."""
        if detection in self._places:
            self._close(detection, None)

    def dispatch(self) -> None:
        for worker in self.workers:
            worker.dispatch()

    def read(self, worker: WorkerHandle) -> None:
        """Call when its channel is ready."""
        if worker.child is None:
            return
        try:
            replies = worker.child.link.exchange()
        except EOFError:
            self._bury(worker, "died")
            return
        for reply in replies:
            assert isinstance(reply, Reply)
            self._take(worker, reply)

    def tend(self) -> None:
        """Call once a second. Replaces workers that have died or hang, and evens out their loads."""
        for worker in self.workers:
            quiet_s, is_owing = time.monotonic() - worker.heard, bool(worker.rounds_out or not worker.ready)
            if worker.child is None:
                self._restart(worker)
            elif worker.child.has_stalled(has_work=is_owing):
                self._bury(worker, f"did no work for {STALLED_AFTER_S} s")
            elif (is_owing and quiet_s > _HUNG_AFTER_S) or any(
                each.held_s > _HUNG_AFTER_S for each in worker.streams.values()
            ):
                self._bury(worker, f"gave no answer for {_HUNG_AFTER_S:.0f} s")
        self._balance.update(self.workers)
        for detection, target in self._balance.moves(self.workers):
            if detection not in self._leaving:
                self._close(detection, target)

    def close(self, patience_s: float = 0.0) -> None:
        """Give the workers a moment to finish, end them, and write off what they still had."""
        deadline = time.monotonic() + patience_s
        running = [(worker, worker.child) for worker in self.workers if worker.child]
        for _, child in running:
            child.link.send(None)
        for worker, child in running:
            with contextlib.suppress(EOFError):
                while worker.ready and (left_s := deadline - time.monotonic()) > 0:
                    poller = select.poll()
                    poller.register(child.link, select.POLLIN | select.POLLOUT * child.link.has_unsent)
                    poller.poll(1000 * left_s)
                    for reply in child.link.exchange():
                        assert isinstance(reply, Reply)
                        self._take(worker, reply)
            child.kill()
            worker.child, worker.ready = None, False
        for detection in [each for each in self._places if each.in_flight]:
            detection.lose_worker("overload", "the server stopped")

    def _take(self, worker: WorkerHandle, reply: Reply) -> None:
        worker.ready, worker.heard = True, time.monotonic()
        self._has_started = self._has_started or all(worker.ready for worker in self.workers[:2])
        worker.rounds_out -= reply.frees_slot
        for report in reply.reports:
            worker.busy_s += report.seconds
            if detection := worker.streams.get(report.key):
                self._balance.count(report.key, report.seconds)
                detection.apply(report)
                if report.closed:
                    self._move_on(detection)
        for outcome in reply.clips:
            self.on_clip(outcome)

    def _choose(self) -> WorkerHandle:
        worker = self._balance.lightest(self.workers)
        return self._grow() if self._balance.load(worker) and len(self.workers) < self.size else worker

    def _place(self, detection: Detection, worker: WorkerHandle) -> WorkerHandle:
        self._places[detection] = worker
        worker.streams[detection.key] = detection
        return worker

    def _close(self, detection: Detection, next_worker: WorkerHandle | None) -> None:
        worker = self._places[detection]
        if detection not in self._leaving:
            worker.waiting.pop(detection.key, None)
            worker.to_close.append(detection.key)
        self._leaving[detection] = next_worker

    def _move_on(self, detection: Detection) -> None:
        """The stream's worker has let go of it."""
        detection.leave_worker()
        del self._places.pop(detection).streams[detection.key]
        if (worker := self._leaving.pop(detection)) is not None:
            self._place(detection, worker)
            self.wake(detection)

    def _grow(self) -> WorkerHandle:
        worker = WorkerHandle(len(self.workers) + 1, self._scratch)
        self.workers.append(worker)
        self._start(worker)
        return worker

    def _restart(self, worker: WorkerHandle) -> None:
        """At once, unless the worker keeps dying."""
        if time.monotonic() - worker.started > _RESTART_EVERY_S:
            self._start(worker)

    def _start(self, worker: WorkerHandle) -> None:
        try:
            worker.start()
        except OSError as error:
            _log.error("cannot start worker %d: %s", worker.number, error)

    def _bury(self, worker: WorkerHandle, what_happened: str) -> None:
        assert worker.child is not None
        how = f"{what_happened} ({worker.child.kill()})"
        worker.child, worker.ready, worker.rounds_out = None, False, 0
        worker.to_close.clear()
        self.restarts += 1
        _log.error("worker %d %s; starting another", worker.number, how)
        for detection in list(worker.streams.values()):
            detection.lose_worker("failure", f"the stream's worker process {how}")
            if detection in self._leaving:
                self._move_on(detection)
        self._restart(worker)
