"""The options that every client socket gets, and what became of its connection."""

import math
import time
import uuid
import weakref
from typing import cast

import zmq
from zmq.utils.monitor import recv_monitor_message

from faintwatch_client import watchdog
from faintwatch_client.keys import ClientKeys

_PROBLEMS: dict[int, str] = {
    zmq.EVENT_HANDSHAKE_FAILED_AUTH: "the server does not allow this key",
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL: "the handshake failed; check the keys, and that both ends use them",
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL: "the server hung up in the handshake; check the keys and the port",
}
_WATCHED = sum(_PROBLEMS) | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_MONITOR_STOPPED
_WATCHED |= zmq.EVENT_CONNECTED | zmq.EVENT_DISCONNECTED

# libzmq's I/O thread blocks for good if it reports to a monitor that has been closed. Monitors whose
# sockets are still draining are therefore kept here, out of reach of the garbage collector.
_draining: set[zmq.Socket[bytes]] = set()


class Link:
    """A connecting socket. ZeroMQ reports a refused key only to a monitor, so each link has one."""

    def __init__(
        self, kind: int, address: str, keys: ClientKeys | None, options: dict[int, int] | None = None
    ) -> None:
        self.address = address
        self.problem: str | None = None
        """Why the last handshake failed, if it did."""
        self.has_connected = False
        self.refused = False
        """True once ZeroMQ has stopped trying. It does try again after a mere hang-up."""
        self.can_wait = True
        """False if a peer that takes nothing for long should be left for a new connection."""
        self._watchdog: watchdog.Watchdog | None = None
        context: zmq.Context[zmq.Socket[bytes]] = zmq.Context.instance()
        self.socket = context.socket(kind)
        self.monitor = context.socket(zmq.PAIR)
        self.monitor.rcvhwm = 0
        endpoint = f"inproc://faintwatch-{uuid.uuid4().hex}"
        self.socket.monitor(endpoint, _WATCHED)
        self.monitor.connect(endpoint)
        self._finalizer = weakref.finalize(self, _close, self.socket, self.monitor)
        # ZMTP's own heartbeats drop a peer whose reader is merely slow, so dead hosts are left to TCP.
        defaults: dict[int, int] = {
            zmq.IPV6: "[" in address,
            zmq.RECONNECT_IVL_MAX: 500,
            zmq.TCP_KEEPALIVE: 1,
            zmq.TCP_KEEPALIVE_IDLE: 10,
            zmq.TCP_KEEPALIVE_INTVL: 5,
            zmq.TCP_KEEPALIVE_CNT: 3,
        }
        if not watchdog.IS_SUPPORTED:
            defaults[zmq.TCP_MAXRT] = round(1000 * watchdog.UNANSWERED_S)
        for option, value in (defaults | (options or {})).items():
            self.socket.setsockopt(option, value)
        if keys is not None:
            keys.apply(self.socket)
        try:
            self.socket.connect(address)
        except zmq.ZMQError:
            self.close()
            raise ValueError(f"{address!r} is not a ZeroMQ address; write it as tcp://HOST:PORT") from None

    def update(self) -> None:
        """Take in the monitor's reports, and drop a connection that leads nowhere."""
        while cast(int, self.monitor.get(zmq.EVENTS)) & zmq.POLLIN:
            self._read_report()
        self._check_connection()

    def close(self) -> None:
        """Close at once, and drop what is unsent."""
        self._watch(None)
        self._finalizer()

    def drain_and_close(self, timeout_s: float) -> bool:
        """Close, and wait for what is queued to reach the network. False if some of it did not."""
        self._finalizer.detach()
        _draining.add(self.monitor)
        deadline = time.monotonic() + timeout_s
        self.socket.close(linger=-1 if timeout_s > 1e6 else math.ceil(1000 * timeout_s) + 20)
        while not self.monitor.poll(500) or self._read_report() != zmq.EVENT_MONITOR_STOPPED:
            self._check_connection()
        self._watch(None)
        _draining.remove(self.monitor)
        self.monitor.close(linger=0)
        return time.monotonic() < deadline and not self.refused

    def _read_report(self) -> int:
        report = recv_monitor_message(self.monitor)
        event = report["event"]
        if event in (zmq.EVENT_CONNECTED, zmq.EVENT_DISCONNECTED):
            self._watch(int(report["value"]) if event == zmq.EVENT_CONNECTED else None)
        elif event != zmq.EVENT_MONITOR_STOPPED:
            self.has_connected |= event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            self.problem = _PROBLEMS.get(event)
            self.refused = event in (zmq.EVENT_HANDSHAKE_FAILED_AUTH, zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL)
        return event

    def _watch(self, descriptor: int | None) -> None:
        if self._watchdog is not None:
            self._watchdog.close()
        self._watchdog = None if descriptor is None else watchdog.Watchdog(descriptor)

    def _check_connection(self) -> None:
        if self._watchdog is not None:
            self._watchdog.check(can_wait=self.can_wait)


def _close(socket: zmq.Socket[bytes], monitor: zmq.Socket[bytes]) -> None:
    if not socket.closed:
        socket.disable_monitor()
    monitor.close(linger=0)
    socket.close(linger=0)
