"""One stream as the front process sees it: its sender, its backlog, its counts and its state.

Every sample accepted is in the backlog, in flight to a worker, or counted as either processed or lost.
"""

import math
import time

from faintwatch.server.api.publisher import Publisher
from faintwatch.server.ingest.ordering import Arrival, Ordering
from faintwatch.server.ingest.pace import Pace
from faintwatch.server.streams.backlog import Backlog
from faintwatch.server.streams.counters import Counters
from faintwatch.server.workers.messages import Condition, Note, Plan, Report, Samples, Step
from faintwatch.settings import StreamSettings
from faintwatch_client.wire import Message

STATES = ("training", "watching", "alarm", "degraded", "silent")

_SILENT_AFTER_S = 5.0
_CLOCK_JUMP_NS = 10**9
_DEGRADED_FOR_S = 10.0


class Stream:
    """`now` is the listening clock, which stands still while the server is not reading."""

    def __init__(self, name: str, settings: StreamSettings, publisher: Publisher) -> None:
        self.name = name
        self.settings = settings
        self.plan: Plan | None = None
        """Set by the first frame that fits."""
        self.worker_plan: Plan | None = None
        """The plan that the worker has been sent."""
        self.retrain_asked = False
        self.ordering = Ordering(self)
        self.backlog = Backlog()
        self.counters = Counters()
        self.condition = Condition()
        self.in_flight = 0
        self.busy = False
        self.silent = True
        self.last_frame_ns: int | None = None
        self.pace = Pace()
        self._publisher = publisher
        self._missed = False
        self._frame_s = 0.0
        self._sender_time: tuple[int, int] | None = None
        self._degraded_until = 0.0

    @property
    def queued_bytes(self) -> int:
        return self.backlog.n_bytes + self.ordering.waiting_bytes

    @property
    def state(self) -> str:
        condition = self.condition
        if self._publisher.in_event(self.name):
            return "alarm"
        if self.silent:
            return "silent"
        failing = condition.blind or time.monotonic() < self._degraded_until
        if not failing and (condition.progress is not None or condition.relearning):
            return "training"
        if failing or self._publisher.problems or any(health != "ok" for health in condition.channels):
            return "degraded"
        return "watching"

    def open(self, plan: Plan, has_model: bool) -> None:
        self.plan = plan
        self.ordering = Ordering(self)
        self.condition = Condition(progress=None if has_model else 0.0)
        self._sender_time = None
        self.backlog.add_step(plan)
        if has_model and self.retrain_asked:
            self.backlog.add_step("retrain")

    def may_change(self, run: object, now: float) -> bool:
        """Whether a frame of another format is a new array under this name, and not a fault."""
        if self.ordering.waiting_bytes or self.backlog or self.busy:
            return False
        if self.retrain_asked:
            return self.silent or self.ordering.ended
        is_new_run = run not in (None, self.ordering.run) and self.ordering.is_quiet(now)
        is_untrained = self.condition.progress is not None and self.condition.model is None
        return is_untrained and (self.silent or is_new_run)

    def accept(self, arrival: Arrival) -> None:
        frame = arrival.frame
        if self._missed:
            self.notify("resumed", "frames are coming again")
        self.silent = self._missed = False
        if frame.n_samples:
            self._frame_s = frame.n_samples / frame.rate_hz
            self.pace.add(self._frame_s, self.ordering.heard)
        self.counters.frames += 1
        self.last_frame_ns = time.time_ns()
        if self._sender_time is not None:
            sample, time_ns = self._sender_time
            expected_ns = time_ns + round((frame.sample - sample) * 1e9 / frame.rate_hz)
            if frame.time_ns is None:
                arrival.time_ns = expected_ns
            elif abs(jump_ns := arrival.time_ns - expected_ns) > max(_CLOCK_JUMP_NS, 2e9 / frame.rate_hz):
                self.notify("clock", f"the sender's clock jumped by {jump_ns / 1e9:+.6g} s", frame.sample)
        if frame.time_ns is not None:
            self._sender_time = frame.sample, arrival.time_ns
        if frame.n_samples:
            self.backlog.add(arrival)
        if frame.end:
            self.backlog.add_step("end")

    def refuse(self, reason: str, message: str) -> None:
        self.counters.count_rejected(reason)
        self._publisher.notice(self.name, Note("rejected", message), reason)

    def gap(self, first_sample: int, n_samples: int) -> None:
        self.counters.samples_lost += n_samples
        self.notify("gap", f"{self._amount(n_samples)} never came, from sample {first_sample}", first_sample)

    def restart(self, why: str | None) -> None:
        self._sender_time = None
        self.backlog.add_step("restart")
        if why is not None:
            self.notify("restart", why)

    def notify(self, kind: str, message: str, sample: int | None = None) -> None:
        self._publisher.notice(self.name, Note(kind, message, sample))

    def is_behind(self) -> bool:
        return self.pace.is_ahead

    def shed(self, keep_bytes: int, why: str) -> None:
        """Drop queued frames, the oldest first, and count them."""
        if n_samples := self.backlog.shed(keep_bytes):
            self.counters.samples_lost += n_samples
            self._degraded_until = time.monotonic() + _DEGRADED_FOR_S
            self.notify("overload", f"{self._amount(n_samples)} were dropped: {why}")

    def check_silence(self, now: float) -> None:
        self.ordering.settle(now)
        if self.silent or self.plan is None or self.backlog or self.busy:
            return
        limit_s = max(_SILENT_AFTER_S, min(3 * self._frame_s, 3600.0))
        if self.settings.silent_after is not None:
            limit_s = self.settings.silent_after.seconds(self.plan.format.rate_hz)
        if now - self.ordering.heard > limit_s:
            self.silent = True
            if not self.ordering.ended:
                self._missed = True
                self.notify("silent", f"no frame has come for {limit_s:.3g} s")
                self.backlog.add_step("silence")

    def take_steps(self, area: memoryview, offset: int, limit: int) -> tuple[list[Step], int]:
        steps, offset = self.backlog.take(area, offset, limit)
        for step in steps:
            if isinstance(step, Samples):
                self.in_flight += step.n_samples
            elif isinstance(step, Plan):
                self.worker_plan = step
        return steps, offset

    def apply(self, report: Report) -> None:
        """Publish first and count after, so that whoever sees the counts can find the events."""
        if report.events:
            self._publisher.events(self.name, report.events, report.arrived)
            self.counters.events += sum(event["state"] == "started" for event in report.events)
        if report.failed:
            self._publisher.interrupt(self.name)
            self._degraded_until = time.monotonic() + _DEGRADED_FOR_S
        self.condition = report.condition or self.condition
        if report.fitting:
            self.condition.progress = 1.0
        for note in report.notes:
            self.retrain_asked &= note.kind != "trained"
            self._publisher.notice(self.name, note)
        for trace in report.traces:
            self._publisher.send(trace)
        if report.seconds and self.plan is not None:
            self.counters.count_work(report.seconds, report.samples / self.plan.format.rate_hz)
        self.counters.samples += report.samples
        self.counters.samples_lost += report.lost
        self.in_flight -= report.samples + report.lost
        self.busy = report.busy

    def lose_worker(self, kind: str, why: str) -> None:
        """Write off what was in flight, and have the next worker begin where the backlog does."""
        note = Note(kind, f"{why}; {self._amount(self.in_flight)} in hand were lost")
        self.apply(Report(self.name, lost=self.in_flight, failed=True, notes=[note]))
        if self.worker_plan is not None:
            self.backlog.put_back(self.worker_plan)
            self.worker_plan = None

    def status(self) -> Message:
        condition, counters, stream_format = self.condition, self.counters, self.plan and self.plan.format
        channels = condition.channels or ("ok",) * (self.plan.watched.channels if self.plan else 0)
        return {
            "state": self.state,
            "time_ns": time.time_ns(),
            "progress": condition.progress,
            "ended": self.ordering.ended,
            "channels": channels,
            "channel_names": condition.channel_names,
            "rate_hz": stream_format.rate_hz if stream_format else None,
            "is_complex": stream_format.is_complex if stream_format else None,
            "frames": counters.frames,
            "samples": counters.samples,
            "samples_lost": min(counters.samples_lost, 2**63 - 1),
            "frames_rejected": sum(counters.rejected.values()),
            "events": counters.events,
            "next_sample": self.ordering.next_sample,
            "queued_samples": self.backlog.n_samples + self.in_flight,
            "level_db": condition.level_db if math.isfinite(condition.level_db or 0) else None,
            "load": counters.load,
            "model": condition.model,
            "windows_s": condition.windows_s,
            "last_frame_ns": self.last_frame_ns,
        }

    def _amount(self, n_samples: int) -> str:
        assert self.plan is not None
        return f"{n_samples} samples ({n_samples / self.plan.format.rate_hz:.4g} s)"
