"""A stream's senders, as the stream sees them: whether frames are coming, in what order, and their times."""

import math
import time
from collections.abc import Callable

from faintwatch.server.ingest.ordering import Ordering, ReceivedFrame
from faintwatch.server.ingest.pace import Pace
from faintwatch.server.storage.known_streams import Position
from faintwatch.server.streams.context import StreamContext
from faintwatch.server.streams.ledger import Ledger
from faintwatch.server.workers.messages import Command, Note
from faintwatch.units import Time
from faintwatch_client.wire import Frame

_SILENT_AFTER_S = 5.0
_CLOCK_JUMP_NS = 10**9
_CLOCK_PAUSE_NS = 5 * 10**9
"""A clock that jumps this far ahead has slept, and the samples on either side do not join."""


class Reception:
    """`now` is the listening clock, which stands still while the server is not reading."""

    def __init__(
        self,
        name: str,
        ledger: Ledger,
        context: StreamContext,
        deliver: Callable[[ReceivedFrame | Command], None],
    ) -> None:
        self.ordering = Ordering(self)
        self.pace = Pace()
        self.silent_after: Time | None = None
        self.is_silent = True
        self.last_frame_ns: int | None = None
        self.refusal: str | None = None
        """Why a frame was last refused."""
        self.refused_at = -math.inf
        self.left_off: Position | None = None
        """Where the stream stood when the server last stopped, until its first frame since."""
        self.ended_unheard = False
        """True if the stream's `end` was in a refused frame, or came before the server last stopped."""
        self.now = 0.0
        self._ledger = ledger
        self._name = name
        self._context = context
        self._deliver = deliver
        self._is_missed = False
        self._rate_hz = 1.0
        self._frame_s = 0.0
        self._samples_heard = -math.inf
        self._sender_time: tuple[int, int] | None = None
        self._named: tuple[object, tuple[str, ...]] | None = None

    @property
    def patience_s(self) -> float:
        """How long the stream may go without samples."""
        if self.silent_after is not None:
            return self.silent_after.seconds(self._rate_hz)
        return max(_SILENT_AFTER_S, min(3 * self._frame_s, 3600.0))

    @property
    def has_ended(self) -> bool:
        return self.ordering.ended or self.ended_unheard

    @property
    def is_refused(self) -> bool:
        """True while frames are coming, and none that holds samples has been taken for long."""
        return self.now - self.refused_at <= self.patience_s < self.refused_at - self._samples_heard

    @property
    def is_empty(self) -> bool:
        """True while frames are coming that hold no samples."""
        return self.ordering.heard - self._samples_heard > self.patience_s

    def position(self, stopped_ns: int) -> Position | None:
        """Where the next server should expect the stream to go on, if it can tell that it is the same run."""
        run, sample = self.ordering.run, self.ordering.next_sample
        if sample is None:
            return self.left_off
        was_sending = (self.pace.is_live and not self.is_silent) or (self.last_frame_ns or 0) > stopped_ns
        return (
            Position(repr(run), sample) if not self.has_ended and (run is not None or was_sending) else None
        )

    def carry_names(self, frame: Frame) -> None:
        """A frame that names no channels has those of the last one of its run that did."""
        if frame.channel_names is not None:
            self._named = frame.run, frame.channel_names
        elif self._named is not None and (frame.run, frame.channels) == (self._named[0], len(self._named[1])):
            frame.channel_names = self._named[1]

    def offer(self, frame: Frame, now: float) -> None:
        self.now, time_ns = now, frame.time_ns
        if time_ns is None:  # The frame's last sample has only just been taken.
            time_ns = time.time_ns() - round(frame.n_samples * 1e9 / frame.rate_hz)
        self.ordering.offer(ReceivedFrame(frame, time.monotonic(), time_ns), now)

    def turn_away(self, reason: str, message: str, frame: Frame | None, now: float) -> None:
        """Refuse a frame that was never offered. It is None if it could not be decoded."""
        self.now = now
        self.ended_unheard = frame is not None and frame.end and self.ordering.next_sample is None
        self.refuse(reason, message, frame and frame.run)

    def begin_anew(self) -> None:
        """For another array under the same name."""
        self.ordering, self._sender_time = Ordering(self), None

    def tend(self, now: float, *, has_work: bool) -> None:
        """With work still queued, the server may be what keeps the sender waiting."""
        self.now = now
        self.ordering.settle(now)
        if not (self.is_silent or has_work) and now - self.ordering.heard > self.patience_s:
            self.is_silent = True
            if not self.ordering.ended:
                self._is_missed = True
                what = "been taken" if now - self.refused_at <= self.patience_s else "come"
                self.notify("silent", f"no frame has {what} for {self.patience_s:.3g} s")
                self._deliver("pause")

    def accept(self, arrival: ReceivedFrame) -> None:
        frame = arrival.frame
        self._rate_hz = frame.rate_hz
        if self._is_missed:
            self.notify("resumed", "frames are coming again")
        if (left_off := self.left_off) and left_off.run == repr(frame.run) and left_off.sample < frame.sample:
            self.gap(left_off.sample, frame.sample - left_off.sample, "were lost while the server restarted")
        self.is_silent = self._is_missed = self.ended_unheard = False
        self.left_off, self.last_frame_ns = None, time.time_ns()
        self._ledger.frames += 1
        self._ledger.accepted += frame.n_samples
        self._set_time(arrival)
        if frame.n_samples:
            self._frame_s, self._samples_heard = frame.n_samples / frame.rate_hz, self.ordering.heard
            self.pace.add(self._frame_s, self.ordering.heard)
            self._deliver(arrival)
        if frame.end:
            self._deliver("pause")

    def refuse(self, reason: str, message: str, run: object) -> None:
        self._ledger.rejected[reason] += 1
        self.refusal, self.refused_at = message, self.now
        self._context.refusals.add(self._name, reason, message, run)

    def gap(self, first_sample: int, n_samples: int, what: str = "never came") -> None:
        self._ledger.missing += n_samples
        amount = f"{n_samples} samples ({n_samples / self._rate_hz:.4g} s)"
        self.notify("gap", f"{amount} {what}, from sample {first_sample}", first_sample)

    def restart(self, why: str | None) -> None:
        self._sender_time = None
        self._deliver("restart")
        if why is not None:
            self.notify("restart", why)

    def notify(self, kind: str, message: str, sample: int | None = None) -> None:
        self._context.publisher.notice(self._name, Note(kind, message, sample))

    def is_behind(self) -> bool:
        return self.pace.is_ahead

    def _set_time(self, arrival: ReceivedFrame) -> None:
        frame = arrival.frame
        if self._sender_time is not None:
            sample, time_ns = self._sender_time
            expected_ns = time_ns + round((frame.sample - sample) * 1e9 / frame.rate_hz)
            if frame.time_ns is None:
                arrival.time_ns = expected_ns
            elif abs(jump_ns := arrival.time_ns - expected_ns) > max(_CLOCK_JUMP_NS, 2e9 / frame.rate_hz):
                self.notify("clock", f"the sender's clock jumped by {jump_ns / 1e9:+.6g} s", frame.sample)
                if jump_ns > _CLOCK_PAUSE_NS:
                    self._deliver("pause")
        if frame.time_ns is not None:
            self._sender_time = frame.sample, arrival.time_ns
