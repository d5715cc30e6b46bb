"""All streams: which are let in, and who yields when the queues are full.

All senders share one socket, so to stop reading it holds up every one of them. A sender that runs ahead of
real time loses nothing by waiting, while a live one does. Samples are therefore dropped only when the queues
are full and waiting would harm a live stream that is keeping up.
"""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from faintwatch.errors import InputError
from faintwatch.server.api.publisher import Publisher
from faintwatch.server.ingest.ordering import Arrival
from faintwatch.server.storage.folder import StateFolder
from faintwatch.server.streams.counters import Counters
from faintwatch.server.streams.planning import Planner, RefusalError, how_to_change, training_bytes
from faintwatch.server.streams.stream import Stream
from faintwatch.server.workers.messages import Note, Plan, StreamFormat
from faintwatch.server.workers.supervisor import Supervisor
from faintwatch.settings import Settings, is_pattern
from faintwatch_client.wire import Frame

_AHEAD_BYTES = 16 * 2**20
_EVICT_AFTER_S = 3600.0


class Registry:
    def __init__(
        self,
        settings: Settings,
        state: StateFolder,
        planner: Planner,
        publisher: Publisher,
        supervisor: Supervisor,
    ) -> None:
        self.streams: dict[str, Stream] = {}
        self.unnamed = Counters()
        """Counts the refused frames that belong to no stream."""
        self.queued_bytes = 0
        self.max_queue_bytes = int(settings.max_queue_bytes)
        self._settings = settings
        self._state = state
        self._planner = planner
        self._publisher = publisher
        self._supervisor = supervisor
        self._hogs: set[Stream] = set()
        for name in settings.streams:
            if not is_pattern(name):
                self._add(name)

    def listed(self) -> list[Stream]:
        """The streams to report: not those names that only refused frames have carried."""
        return [stream for stream in list(self.streams.values()) if self.is_listed(stream)]

    def is_listed(self, stream: Stream) -> bool:
        return stream.plan is not None or stream.name in self._settings.streams

    def receive(self, frame: Frame, now: float) -> Stream | None:
        """Returns the frame's stream, or None if the frame was refused or has to wait."""
        try:
            if len(frame.payload) > self._settings.max_frame_bytes:
                limit = f"the limit is {self._settings.max_frame_bytes} (max_frame_bytes)"
                raise RefusalError("size", f"the samples take {len(frame.payload)} bytes; {limit}")
            stream = self.streams.get(frame.stream) or self._admit(frame.stream, now)
            stream_format = StreamFormat(frame.channels, frame.rate_hz, frame.is_complex)
            if stream.plan is None or stream.plan.format != stream_format:
                self._fit(stream, stream_format, frame.run, now)
        except RefusalError as error:
            self.refuse(frame.stream, error.reason, str(error))
            return None
        time_ns = frame.time_ns
        if time_ns is None:  # The frame's last sample has only just been taken.
            time_ns = time.time_ns() - round(frame.n_samples * 1e9 / frame.rate_hz)
        before, accepted = stream.queued_bytes, stream.counters.frames
        stream.ordering.offer(Arrival(frame, time.monotonic(), time_ns), now)
        self.queued_bytes += stream.queued_bytes - before
        self._supervisor.wake(stream)
        if self.is_hog(stream):
            self._hogs.add(stream)
        return stream if stream.counters.frames > accepted else None

    def refuse(self, name: str | None, reason: str, message: str) -> None:
        if name is not None and name not in self.streams and len(self.streams) < self._settings.max_streams:
            self._add(name)
        if name in self.streams:
            self.streams[name].refuse(reason, message)
        else:
            self.unnamed.count_rejected(reason)
            self._publisher.notice(name or "", Note("rejected", message), reason)

    def retrain(self, name: str) -> str:
        """Returns what will happen. Raises InputError if nothing can."""
        stream = self.streams.get(name)
        if stream is None or not self.is_listed(stream):
            if not self._planner.has_saved(self._state, name):
                raise InputError(f"there is no stream {name}; `faintwatch status` lists them")
            stream = stream or self._add(name)
        if stream.plan is not None:
            try:
                self._reserve_training(stream, stream.plan)
            except RefusalError as error:
                raise InputError(str(error)) from None
            stream.backlog.add_step("retrain")
            stream.condition.progress = 0.0
            self._supervisor.wake(stream)
        stream.retrain_asked = True
        if stream.plan is None:
            return f"{name} will train when its frames come"
        return f"{name} will train on its next {stream.plan.train_samples / stream.plan.format.rate_hz:.4g} s"

    def tend(self, streams: Iterable[Stream], now: float) -> None:
        for stream in streams:
            with self.changing(stream):
                stream.check_silence(now)

    @contextmanager
    def changing(self, stream: Stream) -> Iterator[None]:
        """Anything that adds to a stream's queues or takes from them must be accounted for."""
        before = stream.queued_bytes
        yield
        self.queued_bytes += stream.queued_bytes - before
        self._supervisor.wake(stream)

    def dispatch(self) -> None:
        self.queued_bytes -= self._supervisor.dispatch()
        if self._hogs:
            self._hogs = {stream for stream in self._hogs if self.is_hog(stream)}

    @property
    def has_hogs(self) -> bool:
        return bool(self._hogs)

    @property
    def fill(self) -> float:
        return self.queued_bytes / self.max_queue_bytes

    def is_hog(self, stream: Stream) -> bool:
        """True for a stream that runs ahead of real time, and has enough queued to keep its worker busy."""
        return (
            stream.queued_bytes if stream.pace.is_ahead else stream.ordering.waiting_bytes
        ) > self._share()

    def make_room(self, now: float) -> bool:
        """With the queues full: drop samples if waiting would do more harm. False means wait."""
        largest = max(self.streams.values(), key=lambda stream: stream.queued_bytes)
        with self.changing(largest):
            if largest.ordering.waiting_bytes > largest.backlog.n_bytes:
                largest.ordering.decide(now)  # No worker will ever make this room.
            elif self._anyone_live(largest, now):
                # One large gap blinds the detector for less time than many small ones would.
                largest.shed(largest.backlog.n_bytes // 2, "the server is behind, and its queues are full")
        return self.fill < 1

    def _anyone_live(self, apart_from: Stream, now: float) -> bool:
        return any(
            stream is not apart_from
            and stream.pace.is_live
            and not stream.ordering.is_quiet(now)
            and stream.queued_bytes <= self._share()
            for stream in self.streams.values()
        )

    def _share(self) -> int:
        return min(_AHEAD_BYTES, self.max_queue_bytes // (4 * len(self.streams)))

    def _add(self, name: str) -> Stream:
        stream = self.streams[name] = Stream(name, self._settings.for_stream(name), self._publisher)
        return stream

    def _admit(self, name: str, now: float) -> Stream:
        if len(self.streams) >= self._settings.max_streams:
            spare = (
                s
                for s in self._evictable()
                if not s.condition.model or now - s.ordering.heard > _EVICT_AFTER_S
            )
            if (stream := next(spare, None)) is None:
                limit = f"its limit of {self._settings.max_streams} streams (max_streams)"
                raise RefusalError("streams", f"the server has reached {limit}")
            self._evict(stream)
        return self._add(name)

    def _fit(self, stream: Stream, stream_format: StreamFormat, run: object, now: float) -> None:
        """Open the stream for this format, unless it is open for one that is near enough."""
        if stream.plan is not None:
            if (fault := stream.plan.format.mismatch(stream_format, "the stream")) is None:
                return
            if not stream.may_change(run, now):
                advice = "" if stream.settings.model else f"; {how_to_change(stream.name)}"
                raise RefusalError(fault[0], fault[1] + advice)
            self._planner.forget(stream.plan)
        plan, has_model = self._planner.plan(
            self._state, stream.name, stream.settings, stream_format, afresh=stream.retrain_asked
        )
        if not has_model or stream.retrain_asked:
            self._reserve_training(stream, plan)
        stream.open(plan, has_model)
        self._supervisor.assign(stream)

    def _reserve_training(self, stream: Stream, plan: Plan) -> None:
        limit = self._settings.max_training_bytes
        allowed = f"the limit is {limit / 2**20:.0f} MiB (max_training_bytes)"
        if (alone := training_bytes([plan], 1)) > limit:
            need = f"training on {plan.train_samples} samples needs {alone / 2**20:.0f} MiB"
            raise RefusalError("training", f"{need}, and {allowed}; shorten train_for, or give a model")
        while True:
            others = [
                s for s in self.streams.values() if s is not stream and s.condition.progress is not None
            ]
            if training_bytes([plan, *(s.plan for s in others if s.plan)], self._supervisor.size) <= limit:
                return
            stalled = (s for s in self._evictable() if s.plan and not s.condition.model)
            if (victim := next(stalled, None)) is None:
                busy = f"{len(others)} other streams are training, and {allowed}"
                raise RefusalError("training", f"{busy}; this one can start when they have finished")
            self._evict(victim)

    def _evictable(self) -> Iterable[Stream]:
        return (
            stream
            for stream in self.streams.values()
            if stream.silent and not (stream.backlog or stream.busy or stream.name in self._settings.streams)
        )

    def _evict(self, stream: Stream) -> None:
        del self.streams[stream.name]
        if stream.plan is not None:
            stream.notify("silent", "the stream was closed to make room for another")
            self._planner.forget(stream.plan)
            self._supervisor.release(stream)
