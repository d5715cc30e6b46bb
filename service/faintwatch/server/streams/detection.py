"""The front's end of a stream's detection: what waits for the worker, what it has, and what it reports.

Whatever a worker holds for the stream can be made again from here, so it may die or be changed at any time.
"""

import itertools
import time
from collections.abc import Callable
from dataclasses import replace

from faintwatch import Model
from faintwatch.server.fitting.jobs import FitJob, FitOutcome
from faintwatch.server.ingest.matching import Selection
from faintwatch.server.storage.models import KeptModel
from faintwatch.server.streams.backlog import Backlog, Item
from faintwatch.server.streams.context import StreamContext
from faintwatch.server.streams.coverage import Coverage
from faintwatch.server.streams.ledger import Ledger
from faintwatch.server.workers.messages import Condition, Note, Plan, RefitMessage, Report, Samples, Step
from faintwatch.settings import StreamSettings

_DEGRADED_FOR_S = 10.0
# A guess at a stream's share of a core, for until it is measured: the calls, and then each value.
_LOAD_OF_A_STREAM, _LOAD_OF_A_VALUE_PER_S = 0.002, 2e-8

_numbers = itertools.count()


class Detection:
    """`on_change` is called whenever the backlog or what can be sent may have changed."""

    def __init__(
        self, name: str, ledger: Ledger, context: StreamContext, on_change: Callable[[], None]
    ) -> None:
        self.key = next(_numbers)
        self.name = name
        self.kept: KeptModel | None = None
        self.selection: Selection | None = None
        """The model that new frames are for and their channels for it, while there is one."""
        self.backlog = Backlog()
        self.plan: Plan | None = None
        """The latest, which may still be in the backlog."""
        self.condition = Condition()
        self.coverage = Coverage()
        self.in_flight = 0
        self.is_busy = False
        self.is_active = False
        """True while samples are expected."""
        self.failures = 0
        """How often in a row the detector has failed."""
        self.answer: RefitMessage | None = None
        """Goes to the worker ahead of the backlog, which may be waiting for it."""
        self._ledger = ledger
        self._context = context
        self._publisher = context.publisher
        self._on_change = on_change
        self._sent_plan: Plan | None = None
        self._refit: FitJob | None = None
        self._degraded_until = 0.0
        self._moved_at = self._held_since = time.monotonic()

    @property
    def has_work(self) -> bool:
        return bool(self.backlog or self.in_flight or self.is_busy)

    @property
    def has_steps(self) -> bool:
        """True if there is something to send now."""
        return self.answer is not None or (bool(self.backlog) and not self.is_busy)

    @property
    def stalled_s(self) -> float:
        """For how long samples have waited with none being processed."""
        return time.monotonic() - self._moved_at if self.backlog.n_samples or self.in_flight else 0.0

    @property
    def held_s(self) -> float:
        """For how long the worker has had samples and processed none."""
        return time.monotonic() - self._held_since if self.in_flight else 0.0

    @property
    def lost_lately(self) -> bool:
        return time.monotonic() < self._degraded_until

    @property
    def can_move(self) -> bool:
        """True if a new detector would lose no more than the edge of a gap does."""
        return not (
            self.is_busy or self._refit or self.condition.relearning or self._publisher.in_event(self.name)
        )

    @property
    def least_load(self) -> float:
        assert self.plan is not None
        channels, rate_hz, _, _ = self.plan.format
        return min(_LOAD_OF_A_STREAM + _LOAD_OF_A_VALUE_PER_S * channels * rate_hz, 1.0)

    def open(self, kept: KeptModel, selection: Selection, settings: StreamSettings) -> None:
        self.kept, self.selection, self.failures = kept, selection, 0
        if len(self.condition.channels) != selection.format.channels:
            self.condition = Condition()
        self.follow(settings, is_new_model=True)

    def follow(self, settings: StreamSettings, *, is_new_model: bool = False) -> None:
        """Have the samples that follow watched with these settings. No detector is replaced needlessly."""
        assert self.kept is not None
        assert self.selection is not None
        kept = self.kept = self.kept.with_false_alarms(self._context.planner.false_alarms_per_hour(settings))
        if kept.model.geometry is None:  # It may be watching until one with positions is trained.
            settings = settings.model_copy(update={"ignore_from": ()})
        folder = self._context.clip_folder / self.name
        plan = Plan(
            next(_numbers), self.name, self.selection.format, settings, kept.model, kept.token, folder
        )
        if is_new_model or self.plan is None or _essence(plan) != _essence(self.plan):
            self.plan = plan
            self.coverage.use(plan.model)
            self.add(plan)

    def close(self) -> None:
        """What is in the backlog is still searched."""
        self.kept = self.selection = None
        self.cancel_refit()
        self.add("pause")

    def add(self, item: Item) -> None:
        if not (self.backlog.n_samples or self.in_flight):
            self._moved_at = time.monotonic()
        self.backlog.add(item)

    def take_steps(self, area: memoryview, offset: int, limit: int) -> tuple[list[Step], int]:
        steps: list[Step] = [] if self.answer is None else [self.answer]
        self.answer = None
        if not self.is_busy:
            taken, offset = self.backlog.take(area, offset, limit)
            steps += taken
        for step in steps:
            if isinstance(step, Samples):
                self._held_since = self._held_since if self.in_flight else time.monotonic()
                self.in_flight += step.n_samples
                step.is_traced = self._publisher.is_wanted("trace", self.name)
            elif isinstance(step, Plan):
                self._sent_plan = step
        self._on_change()
        return steps, offset

    def apply(self, report: Report) -> None:
        """Publish first and count after, so that whoever sees the counts can find the events."""
        ledger = self._ledger
        if report.events:
            counts = self._publisher.events(self.name, report.events, report.arrived)
            ledger.events += counts.alarms
            ledger.events_ignored += counts.ignored
        if report.failed:
            self._write_off(report.lost)
        for note in report.notes:
            self._publisher.notice(self.name, note)
        for trace in report.traces:
            self._publisher.send(trace)
        self.condition = report.condition or self.condition
        if report.adapted is not None:
            self._adopt(*report.adapted)
        if report.refit is not None and self.kept is not None:
            self._submit(report.refit)
        if report.samples and self.plan is not None:
            ledger.count_work(report.seconds, report.samples / self.plan.format.rate_hz)
            self._moved_at = self._held_since = time.monotonic()
        ledger.count_processed(report.samples, report.unsearched)
        self.coverage.add(report.samples, report.unsearched)
        self.failures = self.failures + 1 if report.failed else 0 if report.samples else self.failures
        self.in_flight -= report.samples
        self.is_busy = report.busy
        self._on_change()

    def lose_worker(self, kind: str, why: str) -> None:
        """Write off what was in flight, and have the next worker begin where the backlog does."""
        self._publisher.notice(
            self.name, Note(kind, f"{why}; {self._amount(self.in_flight)} in hand were lost")
        )
        self._write_off(self.in_flight)
        self.leave_worker()

    def leave_worker(self) -> None:
        self.cancel_refit()
        if self._sent_plan is not None:
            self.backlog.put_back(self._sent_plan)
        self._sent_plan, self.answer, self.is_busy = None, None, False
        self._on_change()

    def shed(self, backlog: Backlog, keep_bytes: int, why: str) -> None:
        """Drop the oldest frames of one of the stream's backlogs, and count them."""
        if n_samples := backlog.shed(keep_bytes):
            self._count_dropped(n_samples, "overload")
            self._publisher.notice(
                self.name, Note("overload", f"{self._amount(n_samples)} were dropped: {why}")
            )

    def cancel_refit(self) -> None:
        if self._refit is not None:
            self._context.fits.cancel(self._refit)
            self._refit = None

    def _write_off(self, n_samples: int) -> None:
        """The detector is gone, and with it these samples and the end of any open event."""
        self._ledger.events_ignored += self._publisher.interrupt(self.name)
        self.cancel_refit()
        self._count_dropped(n_samples, "failure")
        self.in_flight -= n_samples

    def _count_dropped(self, n_samples: int, cause: str) -> None:
        self._ledger.count_dropped(n_samples, cause)
        self.coverage.add(n_samples, {cause: n_samples})
        self._degraded_until = time.monotonic() + _DEGRADED_FOR_S

    def _adopt(self, number: int, model: Model) -> None:
        if self.kept is not None and self.plan is not None and self.plan.number == number:
            self.kept = KeptModel(model, self.kept.origin, time.time())
            self.plan = self._sent_plan = replace(self.plan, model=model, model_token=self.kept.token)
            self.coverage.use(model)
            self._context.models.save(self.name, self.kept)

    def _submit(self, refit: RefitMessage) -> None:
        def answer(outcome: FitOutcome) -> None:
            if outcome.pickled_result is None:
                message = f"adapting failed: {outcome.problem} (keeping the old model)"
                self._publisher.notice(self.name, Note("training", message))
            self._refit, self.answer = None, RefitMessage(refit.token, outcome.pickled_result)
            self._on_change()

        assert refit.pickled is not None
        self.cancel_refit()
        self._refit = FitJob(self.name, refit.pickled, answer)
        self._context.fits.submit(self._refit)

    def _amount(self, n_samples: int) -> str:
        seconds = f" ({n_samples / self.plan.format.rate_hz:.4g} s)" if self.plan else ""
        return f"{n_samples} samples{seconds}"


def _essence(plan: Plan) -> tuple[object, ...]:
    settings = plan.settings
    return (
        plan.model_token,
        settings.detector_options(plan.format.rate_hz),
        settings.clips,
        settings.clip_margin,
    )
