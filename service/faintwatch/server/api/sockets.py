"""The three ZeroMQ sockets that the server binds."""

import contextlib
import errno
import socket as system
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import zmq

from faintwatch.errors import InputError
from faintwatch.server.api.keys import Gatekeeper, Keys
from faintwatch.settings import Settings

KEEPALIVE: dict[int, int] = {
    # ZMTP's own heartbeats drop a peer whose reader is merely slow, so dead hosts are left to TCP.
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 10,
    zmq.TCP_KEEPALIVE_INTVL: 5,
    zmq.TCP_KEEPALIVE_CNT: 3,
}
FRAMES_HELD_PER_SENDER = 32
_REBIND_PATIENCE_S = 0.5


class Sockets:
    """Raises InputError if an address cannot be bound."""

    def __init__(self, settings: Settings, keys: Keys | None) -> None:
        self.context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self.gatekeeper = None if keys is None else Gatekeeper(self.context, keys)
        self.addresses: dict[str, str] = {}
        self.unbound: list[tuple[str, str]] = []
        """The name and address of each socket that is waiting to listen again."""
        # ZeroMQ hangs up on an oversize message without a word. The slack lets most get an explanation.
        for_frames = {
            zmq.RCVHWM: FRAMES_HELD_PER_SENDER,
            zmq.MAXMSGSIZE: 2 * settings.max_frame_bytes + 2**20,
        }
        for_events = {zmq.SNDHWM: 2000, zmq.XPUB_VERBOSE: 1, zmq.MAXMSGSIZE: 4096}
        for_control = {zmq.SNDHWM: 64, zmq.RCVHWM: 64, zmq.MAXMSGSIZE: 2**20}
        try:
            self.frames = self._bind(zmq.PULL, "frames", settings.frames, for_frames)
            self.events = self._bind(zmq.XPUB, "events", settings.events, for_events)
            self.control = self._bind(zmq.ROUTER, "control", settings.control, for_control)
        except InputError:
            self.context.destroy(linger=0)
            raise

    def hang_up(self, name: str) -> None:
        """Stop listening, and drop the socket's connections. What has been received can still be read."""
        for address in self.addresses[name].split(","):
            with contextlib.suppress(zmq.ZMQError):  # It is in `unbound`.
                getattr(self, name).unbind(address)

    def replace_keys(self, keys: Keys) -> None:
        assert self.gatekeeper is not None
        for name in self.gatekeeper.replace_keys(keys):
            self.hang_up(name)
            self.gatekeeper.guard(getattr(self, name), name)
            self.unbound += [
                pair for each in self.addresses[name].split(",") if (pair := (name, each)) not in self.unbound
            ]
        # ZeroMQ lets go of an address on a thread of its own.
        deadline = time.monotonic() + _REBIND_PATIENCE_S
        while self.unbound and time.monotonic() < deadline:
            time.sleep(0.01)
            self.listen_again()

    def listen_again(self) -> None:
        for name, address in list(self.unbound):
            with contextlib.suppress(zmq.ZMQError, OSError):
                _listen(getattr(self, name), address)
                self.unbound.remove((name, address))

    def close(self) -> None:
        self.events.close(linger=500)
        self.context.destroy(linger=0)

    def _bind(self, kind: int, name: str, addresses: str, options: Mapping[Any, int]) -> zmq.Socket[bytes]:
        socket = self.context.socket(kind)
        for option, value in {**KEEPALIVE, zmq.BACKLOG: 1024, **options}.items():
            socket.setsockopt(option, value)
        if self.gatekeeper is not None:
            self.gatekeeper.guard(socket, name)
        bound = []
        for address in addresses.split(","):
            try:
                _listen(socket, address)
            except (zmq.ZMQError, OSError) as error:
                raise cannot_bind(name, address, error.errno) from None
            bound.append(socket.getsockopt_string(zmq.LAST_ENDPOINT))
        self.addresses[name] = ",".join(bound)
        return socket


def cannot_bind(name: str, address: str, code: int | None) -> InputError:
    if code == errno.EADDRINUSE:
        return InputError(f"{address} is in use; stop the program that has it, or give another --{name}")
    if code in (errno.ENODEV, errno.EADDRNOTAVAIL) or (code or 0) <= 0:
        return InputError(f"--{name} {address} is not an address of this machine; give an IP address it has")
    return InputError(f"cannot listen on --{name} {address}: {zmq.strerror(code or 0)}")


def _listen(socket: zmq.Socket[bytes], address: str) -> None:
    socket.ipv6 = "[" in address
    if address.startswith("ipc://"):
        _check_free(Path(address.removeprefix("ipc://")))
    socket.bind(address.replace("://localhost:", "://127.0.0.1:"))


def _check_free(path: Path) -> None:
    """ZeroMQ would delete whatever is there, be it a file or another server's socket."""
    if path.exists():
        with system.socket(system.AF_UNIX) as probe:
            if not path.is_socket() or probe.connect_ex(str(path)) == 0:
                raise OSError(errno.EADDRINUSE, "in use")
