"""Runs one stream's steps in order: quick ones at once, and long ones on another thread.

While a step runs there, that thread alone touches the pipeline, and writes to a report of its own. Later
steps wait here with a copy of their samples.
"""

import traceback
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor

from faintwatch.errors import InputError
from faintwatch.server.fitting.process import Trainer
from faintwatch.server.workers.messages import Command, Note, Plan, Report, Samples, Step
from faintwatch.server.workers.process.file_writer import FileWriter
from faintwatch.server.workers.process.pipeline import Pipeline


class Shared:
    """What a worker's streams share. `wake` is called, from any thread, when something there has finished."""

    def __init__(self, area: memoryview, wake: Callable[[], None]) -> None:
        self.area = area
        self.wake = wake
        self.disk = FileWriter(wake)
        self.trainer = Trainer()
        self.threads = {"fitting": ThreadPoolExecutor(2, "fit"), "training": ThreadPoolExecutor(1, "train")}

    def payload(self, step: Samples) -> bytes | memoryview:
        return self.area[step.offset : step.offset + step.n_bytes] if step.copy is None else step.copy


class StreamRunner:
    def __init__(self, name: str, shared: Shared) -> None:
        self.name = name
        self.describe_at = 0.0
        self.changed = False
        """True if steps have run since the stream's condition was last reported."""
        self._shared = shared
        self._pipeline: Pipeline | None = None
        self._steps: deque[Step] = deque()
        self._report = Report(name)
        self._running: Future[Report] | None = None
        self._unusable = False

    @property
    def busy(self) -> bool:
        return self._running is not None

    @property
    def can_go_on(self) -> bool:
        """True if `run` has something to do without new steps."""
        return bool(self._steps) if self._running is None else self._running.done()

    @property
    def is_closed(self) -> bool:
        return self._pipeline is None and not self._steps

    def run(self, steps: Iterable[Step] = ()) -> None:
        self._steps.extend(steps)
        self.changed = True
        if self._running is not None and self._running.done():
            # Whatever came before was reported when the step began.
            self._report, self._running = self._running.result(), None
            self.describe_at = 0.0
        while self._steps and self._running is None and not self._report.failed:
            self._begin(self._steps.popleft())
        for step in self._steps:
            self._detach(step)

    def take_report(self, now: float, interval_s: float) -> Report:
        """It describes the stream if there is news, or if that is due and would delay no event."""
        report, self._report = self._report, Report(self.name)
        report.busy = self.busy or bool(self._steps)
        if not self.busy and (report.notes or (now >= self.describe_at and not report.events)):
            self.changed, self.describe_at = False, now + interval_s
            if self._pipeline is not None and self._pipeline.is_open:
                self._guarded(report, lambda pipeline: pipeline.describe(report))
                self._pipeline.save_model()
        return report

    def _begin(self, step: Step) -> None:
        if isinstance(step, Plan) or step == "forget":
            if self._pipeline is not None:
                self._guarded(self._report, lambda pipeline: pipeline.command("forget", self._report))
            self._pipeline = self._new_pipeline(step) if isinstance(step, Plan) else None
            return
        assert self._pipeline is not None
        if self._unusable:  # This step is given up, and the next tries to open the stream again.
            self._unusable = False
            self._report.lost += step.n_samples if isinstance(step, Samples) else 0
            return
        effort = self._pipeline.effort(step)
        if effort == "little":
            self._apply(step, self._report)
            if not isinstance(step, Samples):
                self.describe_at = 0.0
            return
        self._detach(step)
        self._report.fitting |= effort == "training"
        threads = self._shared.threads[effort]
        if self._pipeline.is_open:
            self._running = threads.submit(self._apply, step, Report(self.name))
        else:
            self._steps.appendleft(step)
            self._running = threads.submit(self._open)
        self._running.add_done_callback(lambda _: self._shared.wake())

    def _open(self) -> Report:
        report = Report(self.name)
        self._unusable = not self._guarded(report, Pipeline.open)
        return report

    def _apply(self, step: Samples | Command, report: Report) -> Report:
        if isinstance(step, Samples):
            report.arrived = report.arrived if report.events else step.arrived
            payload = self._shared.payload(step)
            if not self._guarded(report, lambda pipeline: pipeline.process(step, payload, report)):
                report.lost += step.n_samples
        else:
            self._guarded(report, lambda pipeline: pipeline.command(step, report))
        return report

    def _guarded(self, report: Report, action: Callable[[Pipeline], None]) -> bool:
        """A fault in one stream must not reach the others. The stream starts again from its model."""
        assert self._pipeline is not None
        try:
            action(self._pipeline)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            expected = isinstance(error, InputError | OSError)
            why = str(error) if expected else f"{error!r} in {place.name}, line {place.lineno}"
            report.notes.append(Note("failure", f"the detector failed, and starts again: {why}"))
            report.failed = True
            self._pipeline = self._new_pipeline(self._pipeline.plan)
            return False
        return True

    def _new_pipeline(self, plan: Plan) -> Pipeline:
        return Pipeline(plan, self._shared.disk, self._shared.trainer)

    def _detach(self, step: Step) -> None:
        if isinstance(step, Samples) and step.copy is None:
            step.copy = bytes(self._shared.payload(step))
