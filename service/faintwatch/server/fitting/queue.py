"""The one queue of fits: first trainings, retrainings, and the refits of detectors that adapt.

Every job that is not cancelled gets exactly one outcome, in bounded time. Jobs start in the order in which
they are due, so an urgent one passes others and still none waits for ever. A process is started when a job
needs it and ended soon after the last, which gives its memory back to the system.
"""

import logging
import time
from collections import Counter
from dataclasses import dataclass

from faintwatch.server.children import STALLED_AFTER_S, Child
from faintwatch.server.fitting.jobs import FitJob, FitOutcome, working_bytes
from faintwatch.settings import Settings

_log = logging.getLogger(__name__)

_MAY_WAIT_S = 30.0
_IDLE_S = 10.0
_ATTEMPTS = 2


@dataclass(eq=False)
class Fitter:
    """A fitting process. `since` is when it began or finished its job."""

    child: Child
    job: FitJob | None = None
    since: float = 0.0


class FitQueue:
    def __init__(self, settings: Settings, size: int) -> None:
        self.settings = settings
        self.fitters: list[Fitter] = []
        self.waiting: list[FitJob] = []
        self.outcomes: Counter[str] = Counter(done=0, failed=0, died=0, hung=0)
        """How the attempts so far have ended."""
        self._size = size

    @property
    def running(self) -> list[FitJob]:
        return [job for fitter in list(self.fitters) if (job := fitter.job)]

    def submit(self, job: FitJob) -> None:
        """Its `on_done` is never called from here."""
        job.due = time.monotonic() + (0.0 if job.is_urgent else _MAY_WAIT_S)
        self.waiting.append(job)

    def cancel(self, job: FitJob) -> None:
        if job in self.waiting:
            self.waiting.remove(job)
        for fitter in [fitter for fitter in self.fitters if fitter.job is job]:
            self._dismiss(fitter)

    def dispatch(self) -> None:
        while self.waiting and len(running := self.running) < self._size:
            job = min(self.waiting, key=lambda job: job.due)
            n_bytes = sum(working_bytes(each.n_bytes) for each in (job, *running))
            if running and n_bytes > self.settings.max_training_bytes:
                return
            self.waiting.remove(job)
            self._start(job)

    def read(self, fitter: Fitter) -> None:
        """Call when its channel is ready."""
        if fitter not in self.fitters:
            return
        try:
            outcomes = fitter.child.link.exchange()
        except EOFError:
            self._lose(fitter, "died", "died")
            return
        for outcome in outcomes:
            assert isinstance(outcome, FitOutcome)
            assert fitter.job is not None
            job, fitter.job, fitter.since = fitter.job, None, time.monotonic()
            self.outcomes["failed" if outcome.pickled_result is None else "done"] += 1
            job.on_done(outcome)

    def tend(self) -> None:
        """Call once a second."""
        deadline_s = self.settings.fit_timeout.value
        for fitter in list(self.fitters):
            if fitter not in self.fitters:  # Cancelled as a result of another's outcome.
                continue
            elapsed_s = time.monotonic() - fitter.since
            if fitter.child.has_stalled(has_work=fitter.job is not None):
                self._lose(fitter, "hung", f"did no work for {STALLED_AFTER_S} s")
            elif fitter.job is not None and elapsed_s > deadline_s:
                fitter.job.attempts = _ATTEMPTS  # Another attempt would take as long.
                self._lose(fitter, "hung", f"was not done in {deadline_s:g} s (fit_timeout)")
            elif fitter.job is None and elapsed_s > _IDLE_S:
                self._dismiss(fitter)

    def close(self) -> None:
        for fitter in list(self.fitters):
            self._dismiss(fitter)

    def _start(self, job: FitJob) -> None:
        fitter = next((fitter for fitter in self.fitters if fitter.job is None), None)
        if fitter is None:
            try:
                self.fitters.append(fitter := Fitter(Child("faintwatch.server.fitting.process")))
            except OSError as error:
                self.outcomes["died"] += 1
                job.on_done(FitOutcome(None, f"a fitting process cannot be started ({error})"))
                return
        fitter.job, fitter.since = job, time.monotonic()
        job.attempts += 1
        fitter.child.link.send(len(job.buffers))
        for part in (memoryview(job.pickled_task), *job.buffers):
            fitter.child.link.send_bytes(part)

    def _lose(self, fitter: Fitter, label: str, what_happened: str) -> None:
        problem = f"the fitting process {what_happened}, and ended with {self._dismiss(fitter)}"
        if (job := fitter.job) is None:
            return
        self.outcomes[label] += 1
        if job.attempts < _ATTEMPTS:
            _log.warning("%s: training: %s; fitting the same samples again", job.stream, problem)
            self.waiting.append(job)
        else:
            job.on_done(FitOutcome(None, problem))

    def _dismiss(self, fitter: Fitter) -> str:
        self.fitters.remove(fitter)
        return fitter.child.kill()
