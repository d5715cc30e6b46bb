"""All streams: which are let in, which make room, and which are remembered across a restart."""

import time
from collections.abc import Iterable

from faintwatch.errors import InputError
from faintwatch.server.api.publisher import Publisher
from faintwatch.server.fitting.jobs import working_bytes
from faintwatch.server.fitting.queue import FitQueue
from faintwatch.server.ingest.matching import RefusalError
from faintwatch.server.storage.known_streams import KnownStream
from faintwatch.server.storage.storage import Storage
from faintwatch.server.streams.context import StreamContext
from faintwatch.server.streams.ledger import Ledger
from faintwatch.server.streams.life import WITH_MODEL, Phase
from faintwatch.server.streams.planning import Planner
from faintwatch.server.streams.queues import Queues
from faintwatch.server.streams.refusals import Refusals
from faintwatch.server.streams.status import blind_cause, blind_since_ns
from faintwatch.server.streams.stream import Stream
from faintwatch.server.workers.supervisor import Supervisor
from faintwatch.settings import Settings, is_pattern
from faintwatch_client.wire import Frame

_EVICT_AFTER_S = 3600.0
_REFUSED_LISTED_S = 600.0


class Registry:
    """`now` is the listening clock, which stands still while the server is not reading."""

    def __init__(
        self, planner: Planner, storage: Storage, publisher: Publisher, supervisor: Supervisor, fits: FitQueue
    ) -> None:
        self.streams: dict[str, Stream] = {}
        self.unnamed = Ledger()
        """Counts the refused frames that belong to no stream."""
        self.queues = Queues(int(planner.settings.max_queue_bytes))
        self.refusals = Refusals(publisher)
        self._context = StreamContext(
            planner,
            publisher,
            self.refusals,
            fits,
            storage.models,
            storage.adjustments,
            storage.folder.clips,
            self._reserve_training,
        )
        self._storage = storage
        self._supervisor = supervisor
        self._blind_spans = publisher.journal.blind_spans
        self._began = time.monotonic()
        self._remembered: set[str] = set()
        """Those that were sending, or due to retrain, before this start."""
        for name, known in storage.known_streams.load().items():
            stream = self._add(name)
            stream.schedule.is_asked, stream.reception.left_off = known.retrain, known.position
            stream.reception.ended_unheard = known.ended
            self._remembered.add(name)
        self._blind_spans.note_outage(name for name, s in self.streams.items() if not s.reception.has_ended)
        self._add_named()

    @property
    def settings(self) -> Settings:
        return self._context.planner.settings

    def receive(self, frame: Frame, now: float) -> Stream | None:
        """Returns the frame's stream, or None if the frame was refused or has to wait."""
        try:
            if len(frame.payload) > self.settings.max_frame_bytes:
                limit = f"the limit is {self.settings.max_frame_bytes} (max_frame_bytes)"
                raise RefusalError("size", f"the samples take {len(frame.payload)} bytes; {limit}")
            stream = self.streams.get(frame.stream) or self._admit(frame.stream, now)
            accepted = stream.ledger.frames
            stream.receive(frame, now)
        except RefusalError as error:
            self.refuse(frame.stream, error.reason, str(error), now, frame)
            return None
        return stream if stream.ledger.frames > accepted else None

    def refuse(
        self, name: str | None, reason: str, message: str, now: float, frame: Frame | None = None
    ) -> None:
        if name is not None and name not in self.streams and len(self.streams) < self.settings.max_streams:
            self._add(name)
        if name in self.streams:
            self.streams[name].reception.turn_away(reason, message, frame, now)
        else:
            self.unnamed.rejected[reason] += 1
            self.refusals.add(name or "", reason, message, frame and frame.run)

    def retrain(self, name: str) -> str:
        """Returns what will happen. Raises InputError if nothing can."""
        self._check_known(name)
        stream = self.streams.get(name) or self._add(name)
        try:
            stream.retrain()
        except RefusalError as error:
            raise InputError(str(error)) from None
        self.remember()
        if (training := stream.training) is None:
            return f"{name} will train when its frames come"
        return f"{name} will train on its next {training.seconds(training.span.n_samples)}"

    def forget(self, name: str) -> str:
        """Retire a stream and delete its saved models. Returns what was done, or raises InputError."""
        self._check_known(name)
        self._storage.models.remove(name)
        self._storage.adjustments.remove(name)
        message = f"{name} is forgotten, with its saved models and adjustments; its events and clips are kept"
        if (stream := self.streams.get(name)) is not None:
            if stream.detection.is_active or stream.reception.is_refused:
                message += ". It was still sending, and its next frame will begin a new stream"
            self._retire(stream, "the stream was forgotten")
            self.remember()
        if name in self.settings.streams:
            message += (
                f". Remove [streams.{name}] from the settings, or a reload or restart will expect it again"
            )
        return message

    def reconfigure(self, planner: Planner) -> None:
        before, self._context.planner = self.settings, planner
        self.queues.max_bytes = int(planner.settings.max_queue_bytes)
        for stream in list(self.streams.values()):
            if stream.name in before.streams and self._is_only_refused(stream):
                self._retire(stream, "the stream is no longer in the settings")
            elif stream.phase is not Phase.RETIRED:  # It may have made room for another's training.
                stream.reconfigure()
        self._add_named()

    def save_models(self) -> None:
        """Write again all the trained or adapted models that are in use."""
        for name, stream in self.streams.items():
            if (kept := stream.detection.kept) and not kept.is_given:
                self._storage.models.save(name, kept)

    def tend(self, streams: Iterable[Stream], now: float) -> None:
        for stream in streams:
            if stream.phase is not Phase.RETIRED:
                stream.tend(now)
                if not self._is_only_refused(stream):
                    self._blind_spans.note(stream.name, blind_cause(stream), blind_since_ns(stream))
                elif now - stream.reception.refused_at > _REFUSED_LISTED_S:
                    self._retire(stream, "no frame has come for long")

    def take_waiting_runs(self) -> None:
        """No more frames will come, so there is nothing left for a restarted sender's to wait for."""
        for stream in self.streams.values():
            stream.reception.ordering.decide()
            stream.changed()

    def stop(self, stopped_ns: int) -> None:
        self.remember(stopped_ns)
        for stream in self.streams.values():
            stream.stop("the server stopped")

    def remember(self, stopped_ns: int | None = None) -> None:
        """Save what should outlast a restart. Given the time of a stop, that includes positions."""
        known = {}
        for name, stream in self.streams.items():
            reception, is_asked = stream.reception, stream.schedule.is_asked
            is_over = self._is_only_refused(stream) or (
                reception.has_ended and name not in self.settings.streams
            )
            if is_asked or not is_over:
                position = reception.left_off if stopped_ns is None else reception.position(stopped_ns)
                known[name] = KnownStream(is_asked, reception.has_ended, position)
        self._storage.known_streams.save(known)

    def _check_known(self, name: str) -> None:
        if name not in self.streams and not self._storage.models.has_any(name):
            raise InputError(f"there is no stream {name}; `faintwatch status` lists them")

    def _is_only_refused(self, stream: Stream) -> bool:
        """True for a name that only refused frames have carried."""
        is_expected = stream.name in self.settings.streams or stream.name in self._remembered
        return not (is_expected or stream.format or stream.schedule.is_asked)

    def _add(self, name: str) -> Stream:
        stream = self.streams[name] = Stream(name, self._context, self._note_change)
        return stream

    def _add_named(self) -> None:
        for name in self.settings.streams:
            if not (is_pattern(name) or name in self.streams):
                self._add(name)

    def _note_change(self, stream: Stream) -> None:
        if stream.phase is not Phase.RETIRED:
            self.queues.count(stream)
        self._supervisor.wake(stream.detection)

    def _admit(self, name: str, now: float) -> Stream:
        if len(self.streams) >= self.settings.max_streams:
            spare = (
                stream
                for stream in self._evictable()
                if (stream.phase not in WITH_MODEL and (stream.format or self._is_only_refused(stream)))
                or now - max(stream.reception.ordering.heard, self._began) > _EVICT_AFTER_S
            )
            if (
                stream := min(spare, key=lambda stream: not self._is_only_refused(stream), default=None)
            ) is None:
                limit = f"its limit of {self.settings.max_streams} streams (max_streams)"
                raise RefusalError("streams", f"the server has reached {limit}")
            self._evict(stream)
        return self._add(name)

    def _reserve_training(self, name: str, n_bytes: int) -> None:
        limit = self.settings.max_training_bytes
        allowed = f"the limit is {limit / 2**20:.0f} MiB (max_training_bytes)"
        if (alone := n_bytes + working_bytes(n_bytes)) > limit:
            need = f"training needs {alone / 2**20:.0f} MiB"
            raise RefusalError("training", f"{need}, and {allowed}; shorten train_for, or give a model")
        while True:
            others = {s: s.training.n_bytes for s in self.streams.values() if s.training and s.name != name}
            spans = sorted([n_bytes, *others.values()], reverse=True)
            if sum(spans) + sum(map(working_bytes, spans[: self._supervisor.size])) <= limit:
                return
            stalled = [s for s in others if s.reception.is_silent and not s.has_work]
            if untrained := [s for s in self._evictable() if s in stalled and s.phase is Phase.GATHERING]:
                self._evict(untrained[0])
            elif retraining := [s for s in stalled if s.phase is Phase.RETRAIN_GATHERING]:
                retraining[0].give_up_retraining(
                    "retraining was given up, as the stream is silent and another needs the memory"
                )
            else:
                busy = f"{len(others)} other streams are training, and {allowed}"
                raise RefusalError("training", f"{busy}; this one can start when they have finished")

    def _evictable(self) -> Iterable[Stream]:
        return (
            stream
            for stream in self.streams.values()
            if stream.reception.is_silent and not (stream.has_work or stream.name in self.settings.streams)
        )

    def _evict(self, stream: Stream) -> None:
        if not self._is_only_refused(stream):
            stream.reception.notify("silent", "the stream was closed to make room for another")
        self._retire(stream, "the stream was closed")

    def _retire(self, stream: Stream, why: str) -> None:
        del self.streams[stream.name]
        self._remembered.discard(stream.name)
        self._blind_spans.retire(stream.name)
        stream.stop(why)
        self.queues.remove(stream)
        self._supervisor.release(stream.detection)
