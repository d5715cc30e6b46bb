"""One stream's detector in a worker: its updates become messages, clips and saved models."""

import math
import secrets
import time
from collections.abc import Iterable
from concurrent.futures import Future
from dataclasses import asdict
from typing import Any

import msgpack
from numpy.typing import NDArray

from faintwatch import Detector, Model
from faintwatch.detection.updates import Event, Notice, Trace
from faintwatch.server.workers.messages import Condition, Note, Plan, Report
from faintwatch.server.workers.process.clip_cutter import ClipCutter
from faintwatch.server.workers.process.clock import Clock
from faintwatch.server.workers.process.file_writer import FileWriter
from faintwatch.server.workers.process.traces import RecentPeak, thinned
from faintwatch_client.wire import Message, encode_published, pack

_SAVE_EVERY_S = 10.0


class LiveDetector:
    """Each method adds what it has to say to the `report` that it is given.

    `made_s` is when the model was made, for one that is on disk already, and None for one to be saved.
    """

    def __init__(
        self, plan: Plan, model: Model, made_s: float | None, clock: Clock, disk: FileWriter
    ) -> None:
        self._plan = plan
        self._clock = clock
        self._disk = disk
        self._model = model
        self.detector = self._new_detector(0)
        self._cutter = ClipCutter(plan, model, clock, disk.save_clip)
        self._running = False
        self._open: dict[str, Message] = {}
        self._made_s = made_s or time.time()
        self._unsaved = made_s is None
        self._saving: Future[bool] | None = None
        self._save_after = 0.0
        self._checked = 0, 0
        self._blind = False
        self._peak = RecentPeak()
        self._gauges: tuple[tuple[float, ...], ...] = (), (), ()

    @property
    def history(self) -> int:
        """How many samples back an event or a clip can still begin."""
        return self._cutter.history

    def process(self, first_sample: int, block: NDArray[Any], report: Report) -> None:
        started = time.perf_counter()
        if not self._running:
            self.detector = self._new_detector(first_sample)
            self._running, self._checked = True, (first_sample, 0)
        elif first_sample > self.detector.next_sample:
            missing = first_sample - self.detector.next_sample
            # The front process has told of the gap, and knows its cause.
            self._take((u for u in self.detector.skip(missing) if getattr(u, "kind", "") != "gap"), report)
            self._checked = self._progress()
            self._cutter.reset()
        self._take(self.detector.process(block), report)
        self._cutter.add(first_sample, block)
        report.seconds += time.perf_counter() - started

    def flush(self, report: Report) -> None:
        if self._running:
            self._take(self.detector.flush(), report)
            self._cutter.flush()
            self._trace(report)

    def restart(self, report: Report) -> None:
        """The next block may have any sample number."""
        self.flush(report)
        self._cutter.reset()
        self._running = False

    def condition(self, report: Report) -> Condition:
        self._trace(report)
        model, health = self._model, self.detector.health
        statistic, threshold, peak = self._gauges
        seen, withheld = (now - then for now, then in zip(self._progress(), self._checked, strict=True))
        if seen > self.history:  # Far more than the edge of a gap or a glitch takes.
            self._blind, self._checked = withheld > 0.75 * seen, self._progress()
        return Condition(
            model=model.id,
            model_time_s=self._made_s,
            channel_names=model.channel_names,
            windows_s=tuple(map(float, model.windows_s)),
            channels=health.channels,
            level_db=float(health.level_db),
            relearning=bool(health.relearning),
            blind=self._blind,
            statistic=statistic,
            threshold=threshold,
            peak=peak,
        )

    def save_model(self, *, now: bool = False) -> Future[bool] | None:
        """Save the model if it has changed, or the last attempt failed; unless `now`, not too often."""
        if self._saving is not None and self._saving.done():
            self._unsaved |= not self._saving.result()
            self._saving = None
        if self._unsaved and (now or time.monotonic() > self._save_after):
            self._saving = self._disk.save_model(self._model, self._plan.saved_model)
            self._unsaved, self._save_after = False, time.monotonic() + _SAVE_EVERY_S
        return self._saving

    def _progress(self) -> tuple[int, int]:
        return self.detector.next_sample, self.detector.health.withheld_samples

    def _new_detector(self, first_sample: int) -> Detector:
        """`Detector.reset` would go back to the model as it was before it adapted."""
        options = self._plan.settings.detector_options(self._model.rate_hz)
        return Detector(self._model, first_sample=first_sample, trace=True, **options)

    def _take(self, updates: Iterable[Event | Notice], report: Report) -> None:
        for update in updates:
            if isinstance(update, Event):
                message = self._message(update)
                report.events.append(message)
                self._cutter.note(message, self._model)
            else:
                report.notes.append(Note(update.kind, update.message, update.sample, update.channels))
        if self.detector.model is not self._model:
            if self.detector.model.windows_s != self._model.windows_s:
                self._peak, self._gauges = RecentPeak(), ((), (), ())
            self._model, self._made_s, self._unsaved = self.detector.model, time.time(), True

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
        while (trace := self.detector.take_trace()) is not None:
            self._report_trace(trace, report)

    def _report_trace(self, trace: Trace, report: Report) -> None:
        fields = thinned(trace, self._plan.format.rate_hz)
        fields |= {"time_ns": self._clock.time_ns(trace.first_sample), "windows_s": self._model.windows_s}
        report.traces.append(encode_published("trace", self._plan.stream, fields))
        rows = fields["statistic"]
        latest = next((row for row in reversed(rows) if not math.isnan(row[0])), self._gauges[0])
        self._gauges = tuple(latest), tuple(fields["threshold"]), self._peak.update(rows)
