"""A worker process. Its arguments are CONNECTION AREA SCRATCH."""

import contextlib
import mmap
import os
import select
import sys
import time
import traceback
from multiprocessing.connection import Connection
from typing import Any

from faintwatch.server.children import attach
from faintwatch.server.garbage import settle_garbage_collector
from faintwatch.server.workers.messages import SLOT_BYTES, SLOTS, Reply, Report, Round
from faintwatch.server.workers.process.runner import Shared, StreamRunner

_SWEEP_EVERY_S = 0.1
_NICENESS = 5
# A worker's first few streams are reviewed just when a scan of the same samples would be.
_REVIEWED_TOGETHER = 4
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def _review_phase(earlier_streams: int) -> float:
    """Multiples of the golden ratio lie evenly, however many there are."""
    return earlier_streams // _REVIEWED_TOGETHER * _GOLDEN_RATIO % 1


class WorkerLoop:
    def __init__(self, connection: "Connection[Any, Any]", area: memoryview) -> None:
        self._connection = connection
        self._wake_reader, self._wake_writer = os.pipe()
        os.set_blocking(self._wake_writer, False)
        self._shared = Shared(area, self._wake)
        self._runners: dict[int, StreamRunner] = {}
        self._reports: list[Report] = []

    def run(self) -> None:
        """Until the front process says to stop."""
        poller = select.poll()
        poller.register(self._connection, select.POLLIN)
        poller.register(self._wake_reader, select.POLLIN)
        self._reply()
        sweep_at = 0.0
        while True:
            ready = dict(poller.poll(1000 * _SWEEP_EVERY_S))
            if self._connection.fileno() in ready:
                if (work := self._connection.recv()) is None:
                    self._shared.clips.finish()
                    return
                self._work(work)
            if self._wake_reader in ready:
                os.read(self._wake_reader, 4096)
            if self._wake_reader in ready or time.monotonic() > sweep_at:
                sweep_at = time.monotonic() + _SWEEP_EVERY_S
                self._sweep()

    def _work(self, work: Round) -> None:
        for key, steps in work:
            if key not in self._runners:
                self._runners[key] = StreamRunner(key, self._shared, _review_phase(len(self._runners)))
            runner = self._runners[key]
            runner.run(steps)
            self._collect(runner)
        self._reply(frees_slot=True)

    def _sweep(self) -> None:
        """Go on after long steps, and report on streams that have had no step to carry a report."""
        now = time.monotonic()
        for runner in list(self._runners.values()):
            if runner.can_go_on:
                runner.run()
                self._collect(runner)
            elif not runner.busy and now > runner.describe_at + (_SWEEP_EVERY_S if runner.changed else 5.0):
                self._collect(runner)
        if self._reports or self._shared.clips.outcomes:
            self._reply()

    def _collect(self, runner: StreamRunner) -> None:
        # Five traces a second make a smooth plot; with many streams, one has to do.
        interval_s = min(max(len(self._runners) / 100, 0.2), 1.0)
        report = runner.take_report(time.monotonic(), interval_s)
        self._reports.append(report)
        if report.events:
            self._reply()
        if runner.can_go_on:
            self._wake()
        elif runner.is_closed:
            del self._runners[runner.key]

    def _reply(self, frees_slot: bool = False) -> None:
        clips = self._shared.clips.outcomes
        self._connection.send(Reply(self._reports, [clips.popleft() for _ in range(len(clips))], frees_slot))
        self._reports = []

    def _wake(self) -> None:
        with contextlib.suppress(BlockingIOError):
            os.write(self._wake_writer, b"!")


def _main() -> None:
    def tidy_up() -> None:
        if sys.argv[3]:
            # In a new program, because a thread of this one could still be putting a clip there.
            remove = "import shutil, sys; shutil.rmtree(sys.argv[1], ignore_errors=True)"
            os.execv(sys.executable, [sys.executable, "-I", "-c", remove, sys.argv[3]])

    connection = attach(tidy_up)
    area = mmap.mmap(int(sys.argv[2]), SLOTS * SLOT_BYTES, access=mmap.ACCESS_READ)
    # NumPy lets go of the interpreter many times a call, and each time a background thread may keep it.
    sys.setswitchinterval(0.0002)
    # A worker that is kept waiting makes up for it with larger batches, and the front process cannot.
    os.nice(_NICENESS)
    settle_garbage_collector()
    try:
        WorkerLoop(connection, memoryview(area)).run()
    except (EOFError, ConnectionError):
        tidy_up()
    except Exception:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)  # Without waiting for a long step whose result nobody will take.


if __name__ == "__main__":
    _main()
