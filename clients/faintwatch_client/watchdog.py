"""Breaks a sender's TCP connection that leads nowhere, so that ZeroMQ makes a new one.

TCP keepalive probes only idle connections, and a sender whose peer has vanished retries for a quarter of an
hour. `ZMQ_TCP_MAXRT` would bound that, but on Linux it also breaks a connection whose server is only holding
the sender back, and loses what is on its way. So here the kernel's own record tells the two apart.
"""

import contextlib
import os
import socket
import struct
import sys
import time
from collections.abc import Iterator
from typing import Any

IS_SUPPORTED = sys.platform == "linux"
UNANSWERED_S = 20.0
_MUTE_S = 45.0
_CHECK_EVERY_S = 1.0
# Of Linux's `struct tcp_info`: retransmits, probes, unacked, last_data_sent and last_ack_recv (in ms),
# bytes_acked and notsent_bytes.
_TCP_INFO = struct.Struct("=2xBB20xI16xI8xI60xQ16xI")


class Watchdog:
    """For one connection, whose `descriptor` belongs to ZeroMQ."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._checked = self._moved = time.monotonic()
        self._acknowledged_bytes = 0
        self._probe: socket.socket | None = None

    def check(self, *, can_wait: bool) -> None:
        """With `can_wait`, a peer that answers but takes nothing is waited for without limit."""
        now = time.monotonic()
        if not IS_SUPPORTED or now - self._checked < _CHECK_EVERY_S:
            return
        self._checked = now
        # An error means that the connection has gone already, or is not TCP.
        with contextlib.suppress(OSError, struct.error), _borrowed(self._descriptor) as link:
            if self._is_dead(link, now, can_wait):
                link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                link.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        if self._probe is not None:
            self._probe.close()
            self._probe = None

    def _is_dead(self, link: socket.socket, now: float, can_wait: bool) -> bool:
        record = link.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        retransmits, probes, unacked, sent_ms, answered_ms, acknowledged, unsent = _TCP_INFO.unpack(record)
        is_retrying = probes >= 2 or (retransmits >= 2 and sent_ms + 1000 < answered_ms)
        if is_retrying and answered_ms > 1000 * UNANSWERED_S:
            return True
        if acknowledged != self._acknowledged_bytes or not (unacked or unsent):
            self._acknowledged_bytes, self._moved = acknowledged, now
        if can_wait or now - self._moved < _MUTE_S:
            self.close()
            return False
        return self._greets_anew(link.family, link.getpeername())

    def _greets_anew(self, family: socket.AddressFamily, peer: Any) -> bool:
        """Whether a new connection is answered. If not, the server itself has paused, and will read on."""
        if self._probe is None:
            self._probe = socket.socket(family)
            self._probe.setblocking(False)
            self._probe.connect_ex(peer)
            return False
        try:
            return bool(self._probe.recv(1))
        except OSError:
            return False
        finally:
            self.close()


@contextlib.contextmanager
def _borrowed(descriptor: int) -> Iterator[socket.socket]:
    """A socket on a copy of the descriptor, which stays valid even if ZeroMQ closes its own meanwhile."""
    copy = os.dup(descriptor)
    try:
        link = socket.socket(fileno=copy)
    except OSError:
        os.close(copy)
        raise
    with link:
        yield link
