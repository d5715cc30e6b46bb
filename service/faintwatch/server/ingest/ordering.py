"""Turns whatever senders do under one name into one run of rising sample numbers at a time.

No I/O and no clock. Every frame offered is, sooner or later, either accepted or refused.

A frame from a new run may mean a restart or a second sender, and only time tells which. So it waits. If the
run in hand ends or goes quiet, the new one takes over with nothing lost. If it carries on, it keeps the name.
"""

from collections import deque
from dataclasses import dataclass
from typing import Protocol

from faintwatch_client.wire import Frame

_QUIET_S = 1.0
_RIVALRY_S = 3.0
_FRAMES_TO_GO_BACK = 3


@dataclass(slots=True)
class ReceivedFrame:
    """A frame, and when it came."""

    frame: Frame
    arrived: float
    """By `time.monotonic`."""
    time_ns: int
    """UTC of its first sample."""
    columns: tuple[int, ...] | None = None
    """The channels to watch, in the model's order, or None for all as they are."""
    is_from_span: bool = False
    """True if the samples lie in a training span, whose memory is counted there and not in the queues."""

    @property
    def n_bytes(self) -> int:
        """The memory that it holds, with an allowance for the objects around the samples."""
        return 0 if self.is_from_span else len(self.frame.payload) + 1024

    def drop_first(self, n_samples: int) -> None:
        frame = self.frame
        frame.payload = memoryview(frame.payload)[len(frame.payload) // frame.n_samples * n_samples :]
        frame.sample += n_samples
        frame.n_samples -= n_samples
        self.time_ns += round(n_samples * 1e9 / frame.rate_hz)


class Sink(Protocol):
    def accept(self, arrival: ReceivedFrame) -> None: ...
    def refuse(self, reason: str, message: str, run: object) -> None: ...
    def gap(self, first_sample: int, n_samples: int) -> None: ...
    def restart(self, why: str | None) -> None: ...
    def notify(self, kind: str, message: str) -> None: ...
    def is_behind(self) -> bool: ...


class Ordering:
    """`now` is any clock, in seconds, that stands still while the server is not reading."""

    def __init__(self, sink: Sink) -> None:
        self.next_sample: int | None = None
        self.run: object = None
        self.ended = False
        self.heard = 0.0
        """When a frame was last accepted."""
        self.waiting_bytes = 0
        self._sink = sink
        self._first_sample = 0
        self._interval = 0.0
        self._waiting: deque[tuple[ReceivedFrame, float]] = deque()
        """Frames of other runs, each with when it came."""
        self._next_time_ns: int | None = None
        self._rivalry_since: float | None = None
        self._rivals: deque[object] = deque(maxlen=16)
        self._backward: tuple[float, int, int] | None = None
        """A chain of frames from the past: when it began, its length, and the sample that would extend it."""

    def is_quiet(self, now: float) -> bool:
        """True if the run in hand has ended, or has missed a few of its usual beats."""
        return self.ended or now - self.heard > _QUIET_S + 2 * self._interval

    def offer(self, arrival: ReceivedFrame, now: float) -> None:
        if self._waiting:
            self.settle(now)
        self._offer(arrival, now)
        if self._waiting:
            self.settle(now)

    def settle(self, now: float) -> None:
        """Let a waiting run take over, if the one in hand has gone quiet."""
        while self._waiting and self.is_quiet(now):
            self._take_over()

    def decide(self) -> None:
        """Wait no longer. A waiting run takes over, unless the one in hand has been heard since it came."""
        while self._waiting and self._rivalry_since is None:
            self._take_over()
        self._refuse_waiting()

    def _offer(self, arrival: ReceivedFrame, now: float) -> None:
        run = arrival.frame.run
        if self.next_sample is None:
            self._begin(arrival.frame, now)
        elif run is not None and run != self.run:
            if not self.is_quiet(now):
                self._hold_back(arrival, now)
                return
            self._sink.restart(None if self.ended else "the sender restarted")
            self._begin(arrival.frame, now)
        elif self._waiting:
            self._contest(now)
        self._place(arrival, now)

    def _take_over(self) -> None:
        """The first of the waiting runs begins. Frames count as of when they came, and not as of now."""
        waiting = self._take_waiting()
        self._sink.restart(None if self.ended else "the sender restarted")
        self._begin(waiting[0][0].frame, waiting[0][1])
        for arrival, came in waiting:
            if self._waiting and arrival.frame.run not in (None, self.run):
                self._hold_back(arrival, came)  # Behind those that wait already.
            else:
                self._offer(arrival, came)

    def _refuse_waiting(self) -> None:
        for arrival, came in self._take_waiting():
            if arrival.frame.run not in self._rivals:
                self._rivals.append(arrival.frame.run)
            self._hold_back(arrival, came)

    def _take_waiting(self) -> deque[tuple[ReceivedFrame, float]]:
        waiting, self._waiting = self._waiting, deque()
        self.waiting_bytes, self._rivalry_since = 0, None
        return waiting

    def _hold_back(self, arrival: ReceivedFrame, now: float) -> None:
        if (run := arrival.frame.run) in self._rivals:
            self._sink.refuse("conflict", "another sender is using this name; give each array its own", run)
        else:
            self._waiting.append((arrival, now))
            self.waiting_bytes += arrival.n_bytes

    def _contest(self, now: float) -> None:
        if self._rivalry_since is None:
            self._rivalry_since = now
            self._sink.notify("conflict", "two senders are using this name; the later one has to wait")
        elif self._sink.is_behind():
            self._rivalry_since = now  # These may be the last frames of a sender that is long gone.
        elif now - self._rivalry_since > _RIVALRY_S:
            self._refuse_waiting()

    def _begin(self, frame: Frame, now: float) -> None:
        self.run = frame.run
        self._first_sample = self.next_sample = frame.sample
        self._rivals.clear()
        self.heard, self._interval, self.ended = now, 0.0, False

    def _place(self, arrival: ReceivedFrame, now: float) -> None:
        frame = arrival.frame
        assert self.next_sample is not None
        early_by = self.next_sample - frame.sample
        if early_by > 0 and self._has_gone_back(frame, now):
            self._sink.restart(f"the sample numbers went back from {self.next_sample} to {frame.sample}")
            self._begin(frame, now)
        elif early_by > 0:
            is_last = frame.end and not self.ended and frame.n_samples in (0, early_by)
            if frame.n_samples <= early_by and not is_last:
                self._sink.refuse(
                    "duplicate",
                    f"the frame at sample {frame.sample} is a duplicate or came late: {self.next_sample} is "
                    "next. A sender that restarts should set a new run, and each array needs its own name",
                    frame.run,
                )
                return
            if frame.n_samples:
                arrival.drop_first(early_by)
            frame.sample = self.next_sample
        elif early_by < 0:
            self._sink.gap(self.next_sample, -early_by)
        self.next_sample = frame.sample + frame.n_samples
        if frame.time_ns is not None:
            self._next_time_ns = arrival.time_ns + round(frame.n_samples * 1e9 / frame.rate_hz)
        # A pause longer than the frame itself is an outage, and says nothing of the sender's beat.
        beat = min(now - self.heard, frame.n_samples / frame.rate_hz)
        self._interval = max(0.9 * self._interval, beat)
        self.heard, self.ended, self._backward = now, frame.end, None
        self._sink.accept(arrival)

    def _has_gone_back(self, frame: Frame, now: float) -> bool:
        """Whether a frame from the past begins a new count, though it has no new `run` to say so."""
        if frame.n_samples == 0:
            return False
        time_ns, due_ns = frame.time_ns, self._next_time_ns
        has_paused = time_ns is not None and due_ns is not None and time_ns - due_ns > _QUIET_S * 1e9
        if frame.run is None and frame.sample <= self._first_sample and (has_paused or self.is_quiet(now)):
            return True
        since, length, extends_at = self._backward or (now, 0, frame.sample)
        if frame.sample != extends_at:
            since, length = now, 0
        self._backward = since, length + 1, frame.sample + frame.n_samples
        # A sender that repeats a backlog catches up at once. One whose counter was reset does not.
        return length + 1 >= _FRAMES_TO_GO_BACK and now - since > _QUIET_S + 2 * self._interval
