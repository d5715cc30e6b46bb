"""Reads the frames socket, and decides when not to.

ZeroMQ serves senders in turn. So when two frames of one stream come with none from a live stream between
them, no live stream is waiting, and reading can pause. Short pauses like this hold a fast sender to the pace
of its detector, through TCP's own back-pressure, while live streams flow past it.
"""

import time

import zmq

from faintwatch.server.api.keys import Gatekeeper
from faintwatch.server.streams.registry import Registry
from faintwatch.server.streams.stream import Stream
from faintwatch_client import wire

_NOBLOCK = int(zmq.NOBLOCK)
_TURN_S = 0.001
# While every worker is busy, frames gather in the socket for this long, as it is dear to wake for each.
_GATHER_S = 0.004
_SHARED_BUFFER_BYTES = 8192


def receive(socket: zmq.Socket[bytes]) -> tuple[list[wire.Buffer], zmq.Frame] | None:
    """A message's first three parts, which are enough to judge it by, and its last; or None if none waits."""
    try:
        part = socket.recv(_NOBLOCK, copy=False)
    except zmq.Again:
        return None
    parts: list[wire.Buffer] = []
    while True:
        if len(parts) < 3:
            # A small part shares a buffer with its neighbours, all of which it would keep alive.
            parts.append(part.bytes if len(part) < _SHARED_BUFFER_BYTES else part.buffer)
        if not part.more:
            return parts, part
        part = socket.recv(_NOBLOCK, copy=False)


class FrameReader:
    def __init__(self, socket: zmq.Socket[bytes], registry: Registry, gatekeeper: Gatekeeper | None) -> None:
        self.socket = socket
        self.held_s = 0.0
        """For how long in all senders have been made to wait."""
        self.is_full = False
        self._registry = registry
        self._queues = registry.queues
        self._gatekeeper = gatekeeper
        self._seen: set[Stream | None] = set()
        self._paused_until = 0.0
        self._emptied_at = 0.0
        self._was_held = False
        self._checked = time.monotonic()
        self._deaf_s = 0.0

    @property
    def now(self) -> float:
        """The listening clock. It stands still while the queues are full, when no sender can be heard."""
        return (self._checked if self.is_full else time.monotonic()) - self._deaf_s

    def hold(self) -> float:
        """For how many seconds to leave the socket unread, unless a worker answers first."""
        now = time.monotonic()
        elapsed_s, self._checked = now - self._checked, now
        self.held_s += elapsed_s if self._was_held else 0.0
        self._deaf_s += elapsed_s if self.is_full else 0.0
        self.is_full = self._queues.fill >= 1 and not self._queues.make_room(self.now)
        if not self._queues.has_far_ahead:
            self._paused_until = 0.0
            self._seen.clear()
        hold_s = 1.0 if self.is_full else max(self._paused_until - now, 0.0)
        self._was_held = hold_s > 0
        return hold_s

    @property
    def gathering_s(self) -> float:
        """For how much longer frames may gather, if no worker could take them now."""
        return max(self._emptied_at + _GATHER_S - time.monotonic(), 0.0)

    def read(self) -> None:
        """Take the frames that are waiting, for a millisecond at most."""
        queues, turn_ends = self._queues, time.monotonic() + _TURN_S
        while (message := receive(self.socket)) is not None:
            stream = self._take(*message)
            if queues.has_far_ahead and self._has_gone_round(stream):
                # Every look for live streams lets more in, so look less often as the queues fill.
                self._paused_until = time.monotonic() + 0.005 + 0.5 * min(queues.fill, 1) ** 3
                break
            if queues.fill >= 1 or time.monotonic() > turn_ends:
                break
        else:
            self._emptied_at = time.monotonic()

    def _take(self, parts: list[wire.Buffer], last_part: zmq.Frame) -> Stream | None:
        if self._gatekeeper is not None and self._gatekeeper.is_revoked("frames", last_part):
            self._registry.refuse(None, "key", "a frame came with a key that is no longer allowed", self.now)
            return None
        try:
            return self._registry.receive(wire.decode_frame(parts), self.now)
        except wire.WireError as error:
            self._registry.refuse(error.stream, error.reason, str(error), self.now)
            return None

    def _has_gone_round(self, stream: Stream | None) -> bool:
        is_live = stream is not None and not stream.reception.pace.is_ahead
        if is_live or stream in self._seen:
            self._seen.clear()
            return not is_live
        self._seen.add(stream)
        return False
