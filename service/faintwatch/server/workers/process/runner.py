"""Runs one stream's steps in order: quick ones at once, and long ones on another thread.

While a step runs there, that thread alone touches the detector, and writes to a report of its own. Later
steps wait here with a copy of their samples.

The detector goes on watching while it waits for a refit. But a recording that is sent at full speed would be
over before the refit came, so meanwhile no stream is let run far ahead of real time.
"""

import time
import traceback
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from weakref import WeakValueDictionary

from faintwatch import Model
from faintwatch.errors import InputError
from faintwatch.server.workers.messages import Command, Note, Plan, RefitMessage, Report, Samples, Step
from faintwatch.server.workers.process.clip_writer import ClipWriter
from faintwatch.server.workers.process.live_detector import LiveDetector

# A large batch is worked through in pieces, so that a refit is asked for near the sample that called for it.
_PIECE_S, _PIECE_DURING_REFIT_S, _LEAST_PIECE_SAMPLES = 2.0, 0.25, 2048
_SPEED_DURING_REFIT, _LEAD_DURING_REFIT_S, _MOST_HELD_S = 1.1, 1.0, 20.0


class Shared:
    """What a worker's streams share. `wake` is called, from any thread, when something there has finished."""

    def __init__(self, area: memoryview, wake: Callable[[], None]) -> None:
        self.area = area
        self.wake = wake
        self.clips = ClipWriter(wake)
        self.threads = ThreadPoolExecutor(2, "long step")
        self.models: WeakValueDictionary[str, Model] = WeakValueDictionary()

    def payload(self, step: Samples) -> memoryview:
        return self.area[step.offset : step.offset + step.n_bytes] if step.copy is None else step.copy


class StreamRunner:
    """`review_phase` is for `Detector.stagger_reviews`."""

    def __init__(self, key: int, shared: Shared, review_phase: float = 0.0) -> None:
        self.key = key
        self.describe_at = 0.0
        self.changed = False
        """True if steps have run since the stream's condition was last reported."""
        self._shared, self._review_phase = shared, review_phase
        self._plan: Plan | None = None
        self._live: LiveDetector | None = None
        self._steps: deque[Plan | Samples | Command] = deque()
        self._answers: deque[RefitMessage] = deque()
        self._report = Report(key)
        self._running: Future[Report] | None = None
        self._refit_began = 0.0
        self._samples_since_refit = 0

    @property
    def busy(self) -> bool:
        return self._running is not None

    @property
    def can_go_on(self) -> bool:
        """True if `run` has something to do without new steps."""
        if self._running is not None:
            return self._running.done()
        return bool(self._answers) or (bool(self._steps) and not self._is_held())

    @property
    def is_closed(self) -> bool:
        return self._plan is None and not self._steps

    def run(self, steps: Iterable[Step] = ()) -> None:
        for step in steps:
            if isinstance(step, RefitMessage):
                self._answers.append(step)
            else:
                self._steps.append(step)
        self.changed = True
        if self._running is not None and self._running.done():
            # Whatever came before was reported when the step began.
            self._report, self._running = self._running.result(), None
            self.describe_at = 0.0
        while self._running is None and not self._report.failed and self.can_go_on:
            self._begin(self._answers.popleft() if self._answers else self._next_step())
        for step in self._steps:
            self._detach(step)

    def take_report(self, now: float, interval_s: float) -> Report:
        """It describes the stream if there is news, or if that is due and would delay no event."""
        report, self._report = self._report, Report(self.key)
        report.busy = self.busy or bool(self._steps)
        if not self.busy and (report.notes or (now >= self.describe_at and not report.events)):
            self.changed, self.describe_at = False, now + interval_s
            self._guarded(report, lambda live: live.describe(report))
        return report

    def _is_held(self) -> bool:
        if self._plan is None or self._live is None or self._live.refit_token is None:
            return False
        waited_s = time.monotonic() - self._refit_began
        lead_s = self._samples_since_refit / self._plan.format.rate_hz - _SPEED_DURING_REFIT * waited_s
        return (
            isinstance(self._steps[0], Samples) and waited_s < _MOST_HELD_S and lead_s > _LEAD_DURING_REFIT_S
        )

    def _next_step(self) -> Plan | Samples | Command:
        step = self._steps.popleft()
        if isinstance(step, Samples) and self._plan is not None:
            is_refitting = self._live is not None and self._live.refit_token is not None
            most = max(
                round((_PIECE_DURING_REFIT_S if is_refitting else _PIECE_S) * self._plan.format.rate_hz),
                _LEAST_PIECE_SAMPLES,
            )
            if step.n_samples >= 2 * most:
                step, rest = _split(step, most)
                self._steps.appendleft(rest)
        return step

    def _begin(self, step: Step) -> None:
        report = self._report
        if isinstance(step, Samples):
            self._begin_samples(step)
            return
        self.describe_at = 0.0
        if isinstance(step, RefitMessage):
            if self._live is not None and step.token == self._live.refit_token:
                self._guarded(report, lambda live: live.finish_refit(step, report))
                self._refit_began, self._samples_since_refit = time.monotonic(), 0
        elif step == "restart":
            self._guarded(report, lambda live: live.restart(report))
        else:
            self._guarded(report, lambda live: live.pause(report))
            if isinstance(step, Plan):
                model = self._shared.models.setdefault(step.model_token, step.model)
                self._plan, self._live = replace(step, model=model), None
            elif step == "close":
                self._plan, self._live, report.closed = None, None, True

    def _begin_samples(self, step: Samples) -> None:
        if self._live is None or self._live.refit_token is None:
            self._refit_began, self._samples_since_refit = time.monotonic(), 0
        else:
            self._samples_since_refit += step.n_samples
        if self._live is not None and not self._live.may_take_long(step):
            self._process(step, self._report)
            return
        self._detach(step)
        self._running = self._shared.threads.submit(self._process, step, Report(self.key))
        self._running.add_done_callback(lambda _: self._shared.wake())

    def _process(self, step: Samples, report: Report) -> Report:
        assert self._plan is not None
        report.arrived = report.arrived if report.events else step.arrived
        try:
            if self._live is None:
                self._live = LiveDetector(
                    self._plan, step.first_sample, self._shared.clips.save, self._review_phase
                )
            self._live.process(step, self._shared.payload(step), report)
        except Exception as error:
            self._fail(error, report)
            report.lost += step.n_samples
        return report

    def _guarded(self, report: Report, action: Callable[[LiveDetector], None]) -> None:
        try:
            if self._live is not None:
                action(self._live)
        except Exception as error:
            self._fail(error, report)

    def _fail(self, error: Exception, report: Report) -> None:
        """A fault in one stream must not reach the others. The stream starts again from its latest model."""
        place = traceback.extract_tb(error.__traceback__)[-1]
        expected = isinstance(error, InputError | OSError)
        why = str(error) if expected else f"{error!r} in {place.name}, line {place.lineno}"
        report.notes.append(Note("failure", f"the detector failed, and starts again: {why}"))
        report.failed = True
        if self._plan is not None and self._live is not None:
            self._plan = replace(self._plan, model=self._live.model)
        self._live = None

    def _detach(self, step: Step) -> None:
        if isinstance(step, Samples) and step.copy is None:
            step.copy = memoryview(bytes(self._shared.payload(step)))


def _split(step: Samples, n_samples: int) -> tuple[Samples, Samples]:
    n_bytes = step.n_bytes // step.n_samples * n_samples
    head = replace(step, n_samples=n_samples, n_bytes=n_bytes)
    rest = replace(step, first_sample=step.first_sample + n_samples, n_samples=step.n_samples - n_samples)
    rest.offset, rest.n_bytes, rest.times = step.offset + n_bytes, step.n_bytes - n_bytes, []
    if step.copy is not None:
        head.copy, rest.copy = step.copy[:n_bytes], step.copy[n_bytes:]
    return head, rest
