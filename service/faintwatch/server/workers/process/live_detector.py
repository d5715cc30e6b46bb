"""One stream's detector in a worker: samples in, and messages, clips and counts out."""

import pickle
import secrets
import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import asdict

import msgpack

from faintwatch import Detector
from faintwatch.detection.updates import Event, Notice
from faintwatch.server.workers.messages import Condition, Note, Plan, RefitMessage, Report, Samples
from faintwatch.server.workers.process.clip_cutter import ClipCutter
from faintwatch.server.workers.process.clip_writer import Clip
from faintwatch.server.workers.process.clock import Clock
from faintwatch.server.workers.process.encoded import EncodedBlock
from faintwatch.server.workers.process.renumbering import Renumbering
from faintwatch.server.workers.process.traces import Gauges, thinned
from faintwatch_client.wire import Message, encode_published, pack


class LiveDetector:
    """For one thread at a time. Each method adds what it has to say to the `report` that it is given.

    One `Detector` serves all of a sender's runs, so that what it learns adds up over a duty cycle.
    """

    def __init__(
        self, plan: Plan, first_sample: int, save: Callable[[Clip], None], review_phase: float
    ) -> None:
        self.model = model = plan.model
        self.refit_token: str | None = None
        """That of the fit whose result is awaited."""
        self._plan = plan
        options = plan.settings.detector_options(model.rate_hz)
        self._detector = Detector(model, first_sample=first_sample, trace=True, defer_fits=True, **options)
        self._detector.stagger_reviews(review_phase)
        self._is_traced = True
        self._numbers = Renumbering(first_sample)
        self._has_restarted = False
        self._clock = Clock(plan.format.rate_hz)
        self._cutter = ClipCutter(plan, model, self._clock, save)
        self._gauges = Gauges()
        self._open: dict[str, Message] = {}
        self._counted: Counter[str] = Counter()
        self._skipped = 0

    def may_take_long(self, step: Samples) -> bool:
        """Whether these samples may hold up other streams."""
        gap = 0 if self._has_restarted else step.first_sample - self._next_sample
        return self._detector.long_call_due(gap + step.n_samples)

    def process(self, step: Samples, payload: memoryview, report: Report) -> None:
        started, first = time.perf_counter(), step.first_sample
        if step.is_traced != self._is_traced:
            self._trace(report)
            self._is_traced = step.is_traced
            self._detector.coarsen_trace(not step.is_traced)
        if self._has_restarted:
            self._begin_run(first, report)
        elif first > self._next_sample:
            self._skip(first - self._next_sample, report)
        self._clock.add(step.times)
        block = EncodedBlock.of(step, payload)
        self._take(self._detector.process(block.decoded()), report)
        self._cutter.add(block)
        self._clock.forget_before(min(first, self._next_sample - self._cutter.history))
        report.samples += step.n_samples
        report.seconds += time.perf_counter() - started

    def pause(self, report: Report) -> None:
        self._take(self._detector.flush(), report)
        self._cutter.flush()
        self._trace(report)

    def restart(self, report: Report) -> None:
        """The next samples may have any number."""
        self.pause(report)
        self._has_restarted = True

    def finish_refit(self, answer: RefitMessage, report: Report) -> None:
        self.refit_token = None
        result = None if answer.pickled is None else pickle.loads(answer.pickled)
        self._take(self._detector.finish_fit(result), report)

    def describe(self, report: Report) -> None:
        self._trace(report)
        health, gauges = self._detector.health, self._gauges
        report.condition = Condition(
            windows_s=tuple(map(float, self.model.windows_s)),
            channels=health.channels,
            level_db=float(health.level_db),
            relearning=bool(health.relearning),
            tracking=health.tracking,
            statistic=gauges.statistic,
            threshold=gauges.threshold,
            peak=gauges.peak,
        )

    @property
    def _next_sample(self) -> int:
        return self._detector.next_sample + self._numbers.offset

    def _begin_run(self, first_sample: int, report: Report) -> None:
        self._skip(self._numbers.break_samples(self._detector), report)
        self._trace(Report(report.key))  # It shows only the break, which is on no sender's clock.
        self._numbers.offset = first_sample - self._detector.next_sample
        self._clock.reset()
        self._has_restarted = False

    def _skip(self, n_samples: int, report: Report) -> None:
        self._skipped += n_samples
        # The front process has told of the gap, and knows its cause.
        self._take(
            (each for each in self._detector.skip(n_samples) if getattr(each, "kind", "") != "gap"), report
        )
        self._cutter.reset()

    def _take(self, updates: Iterable[Event | Notice], report: Report) -> None:
        for update in map(self._numbers.apply, updates):
            if isinstance(update, Event):
                message = self._message(update)
                report.events.append(message)
                self._cutter.note(message, self.model)
            else:
                report.notes.append(Note(update.kind, update.message, update.sample, update.channels))
        self._count_unsearched(report)
        if (model := self._detector.model) is not self.model:
            if model.windows_s != self.model.windows_s:
                self._gauges = Gauges()
            self.model, report.adapted = model, (self._plan.number, model)
        if (task := self._detector.take_fit()) is not None:
            self.refit_token = secrets.token_hex(8)
            report.refit = RefitMessage(self.refit_token, pickle.dumps(task, pickle.HIGHEST_PROTOCOL))

    def _count_unsearched(self, report: Report) -> None:
        """The detector counts skipped samples too. Those never arrived, and the front has them as lost."""
        if self._detector.unsearched_samples == self._counted.total():
            return
        risen = Counter(self._detector.health.unsearched) - self._counted
        self._counted += risen
        skipped = min(risen["gap"], self._skipped)
        self._skipped -= skipped
        report.unsearched = Counter(report.unsearched) + (risen - Counter(gap=skipped))

    def _message(self, event: Event) -> Message:
        started = self._open.pop(event.id, None)
        if started is None:
            name, time_ns = secrets.token_hex(8), self._clock.time_ns(event.start_sample)
        else:
            name = started["id"]
            time_ns = self._clock.shifted(started["time_ns"], event.start_sample - started["start_sample"])
        extra = {"id": name, "time_ns": time_ns, "rate_hz": self._plan.format.rate_hz, "interrupted": False}
        # By way of the wire's encoding, which leaves none of NumPy's number types for JSON to trip over.
        message: Message = msgpack.unpackb(pack(asdict(event) | extra))
        if event.state == "started":
            self._open[event.id] = message
        return message

    def _trace(self, report: Report) -> None:
        while (trace := self._detector.take_trace()) is not None:
            if not self._is_traced:
                self._gauges.update(trace.statistic.tolist(), trace.threshold.tolist())
                continue
            first = trace.first_sample + self._numbers.offset
            fields: Message = thinned(trace, self._plan.format.rate_hz) | {"first_sample": first}
            fields |= {"time_ns": self._clock.time_ns(first), "windows_s": self.model.windows_s}
            report.traces.append(encode_published("trace", self._plan.stream, fields))
            self._gauges.update(fields["statistic"], fields["threshold"])
