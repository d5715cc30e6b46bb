"""The options that every client socket gets, and what became of its connection."""

import uuid

import zmq
from zmq.utils.monitor import recv_monitor_message

from faintwatch_client.keys import ClientKeys

_REFUSALS = {
    zmq.EVENT_HANDSHAKE_FAILED_AUTH: "the server does not allow this key",
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL: "the handshake failed; check the keys, and that both ends use them",
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL: "the server hung up in the handshake; check the keys and the port",
}
_WATCHED = sum(_REFUSALS) | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED


class Link:
    """A connecting socket. ZeroMQ reports a refused key only to a monitor, so each link has one."""

    def __init__(
        self, kind: int, address: str, keys: ClientKeys | None, options: dict[int, int] | None = None
    ) -> None:
        self.address = address
        self.socket: zmq.Socket[bytes] = zmq.Context.instance().socket(kind)
        self.connected = False
        self.connections = 0
        self.refusal: str | None = None
        # ZMTP's own heartbeats drop a peer whose reader is merely slow, so dead hosts are left to TCP.
        defaults: dict[int, int] = {
            zmq.LINGER: 0,
            zmq.IPV6: "[" in address,
            zmq.RECONNECT_IVL_MAX: 1000,
            zmq.TCP_KEEPALIVE: 1,
            zmq.TCP_KEEPALIVE_IDLE: 10,
            zmq.TCP_KEEPALIVE_INTVL: 5,
            zmq.TCP_KEEPALIVE_CNT: 3,
        }
        for option, value in (defaults | (options or {})).items():
            self.socket.setsockopt(option, value)
        if keys is not None:
            keys.apply(self.socket)
        endpoint = f"inproc://faintwatch-{uuid.uuid4().hex}"
        self.monitor: zmq.Socket[bytes] = self.socket.get_monitor_socket(_WATCHED, endpoint)
        try:
            self.socket.connect(address)
        except zmq.ZMQError:
            self.close()
            raise ValueError(f"{address!r} is not a ZeroMQ address; write it as tcp://HOST:PORT") from None

    def update(self) -> None:
        """Bring `connected`, `connections` and `refusal` up to date. Call it often: the reports queue up."""
        while self.monitor.get(zmq.EVENTS):
            event = recv_monitor_message(self.monitor)["event"]
            self.connected = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            if self.connected:
                self.connections += 1
                self.refusal = None
            else:
                self.refusal = _REFUSALS.get(event, self.refusal)

    def close(self) -> None:
        if not self.socket.closed:
            self.socket.disable_monitor()
            self.monitor.close(linger=0)
            self.socket.close()
