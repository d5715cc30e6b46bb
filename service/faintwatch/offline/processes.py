"""Running the shares of a scan in processes on this machine."""

import functools
import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, closing, suppress
from multiprocessing.connection import Connection
from typing import Any

from threadpoolctl import threadpool_limits

from faintwatch.offline.overview import Overview
from faintwatch.offline.serial import Step
from faintwatch.offline.shares import Job, Share, join, scan_share, seams

_ATTEMPTS = 3

Seams = tuple[int, int]
"""The numbers of the two that a share lies between."""


def _start_worker(lifeline: "Connection[Any, Any]") -> None:
    """The scan never writes to `lifeline`, which closes when the scan ends in any way."""

    def end_with_scan() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    # The terminal sends Ctrl-C to the workers too, and each would print a traceback.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threadpool_limits(1)
    threading.Thread(target=end_with_scan, daemon=True).start()


_load_job = functools.lru_cache(1)(pickle.loads)


def _scan(pickled_job: bytes, start: int, stop: int) -> Share:
    return scan_share(_load_job(pickled_job), start, stop)


class _Pool:
    """It scans all shares in order. If a process dies, new ones take over the shares that are not done."""

    def __init__(self, job: Job, cuts: list[int], size: int) -> None:
        self._job, self._cuts, self._size = pickle.dumps(job), cuts, size
        self._futures: dict[Seams, Future[Share]] = {}
        self._parts = ExitStack()
        self._executor: ProcessPoolExecutor | None = None

    def close(self) -> None:
        self._parts.close()
        self._executor = None

    def fetch(self, first: int, last: int) -> Share:
        for passed in [pair for pair in self._futures if pair[0] < first]:
            self._futures.pop(passed).cancel()
        for _ in range(_ATTEMPTS):
            try:
                if self._executor is None:
                    self._start()
                    self._submit([(first, last), *((n, n + 1) for n in range(last, len(self._cuts) - 1))])
                self._submit([(first, last)])
                return self._futures.pop((first, last)).result()
            except BrokenProcessPool:
                self.close()
                self._futures = {
                    pair: future
                    for pair, future in self._futures.items()
                    if future.done() and not future.cancelled() and future.exception() is None
                }
        raise ChildProcessError(
            f"the scan's processes died {_ATTEMPTS} times at sample {self._cuts[first]}. If memory is short, "
            'give fewer jobs; in a script, scan under `if __name__ == "__main__":`'
        )

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        theirs, ours = context.Pipe(duplex=False)
        self._executor = ProcessPoolExecutor(self._size, context, _start_worker, (theirs,))
        self._parts.callback(self._executor.shutdown, cancel_futures=True)
        self._parts.callback(theirs.close)
        self._parts.callback(ours.close)

    def _submit(self, pairs: Iterable[Seams]) -> None:
        assert self._executor is not None
        with ExitStack() as stack:
            if hasattr(signal, "pthread_sigmask"):  # A new process inherits this, until it ignores Ctrl-C.
                before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
                stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
            for first, last in pairs:
                if (first, last) not in self._futures:
                    span = self._cuts[first], self._cuts[last]
                    self._futures[first, last] = self._executor.submit(_scan, self._job, *span)


def scan_in_processes(
    job: Job, jobs: int, overview: Overview | None, tell: Callable[[str], None]
) -> Generator[Step, None, None]:
    """The steps of a scan, in order."""
    cuts = seams(job, jobs)
    size = min(jobs, len(cuts) - 1)
    tell(f"Spans to scan: {len(cuts) - 1}, over {size} process{'es' * (size > 1)}.")
    with closing(_Pool(job, cuts, size)) as pool:
        yield from join(cuts, pool.fetch, overview)
