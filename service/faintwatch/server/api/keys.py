"""Who may use which socket.

With a key, every socket is CURVE and admits only the keys listed for it. Without one, sockets stay on this
machine unless the settings say `insecure`.
"""

import contextlib
import ipaddress
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import zmq
from zmq.utils import z85

from faintwatch.errors import InputError
from faintwatch.settings import Settings
from faintwatch_client.keys import KeyFileError, KeyPair, load_key_pair, load_public_keys

SOCKETS = ("frames", "events", "control")
_ROLES = ("sensor_keys", "viewer_keys", "operator_keys")


@dataclass(frozen=True)
class Keys:
    own: KeyPair
    sensors: frozenset[bytes]
    viewers: frozenset[bytes]
    operators: frozenset[bytes]

    def admits(self, socket_name: str, key: bytes) -> bool:
        return (
            key in self.sensors if socket_name == "frames" else key in self.viewers or key in self.operators
        )


def load_keys(settings: Settings) -> Keys | None:
    """The server's keys, or None if it is to run without. Raises InputError if that would not be safe."""
    if settings.key is None:
        for role in _ROLES:
            if getattr(settings, role):
                raise InputError(f"{role} has no effect without the server's own key; give --key too")
        for name in SOCKETS:
            for address in getattr(settings, name).split(","):
                if not (settings.insecure or _is_local(address)):
                    raise InputError(
                        f"{name}: {address} is open to other machines; give the server a --key and the "
                        "keys to allow (see `faintwatch keygen`), or say --insecure"
                    )
        return None
    try:
        own = load_key_pair(settings.key)
    except KeyFileError as error:
        raise InputError(f"key: {error}") from None
    sensors, viewers, operators = (_public_keys(role, getattr(settings, role)) for role in _ROLES)
    if not (sensors or viewers or operators):
        raise InputError(
            "with a key and none allowed, nobody could connect; give --sensor-keys and --operator-keys"
        )
    if sensors & (viewers | operators):
        raise InputError(
            "a key in sensor_keys is also a viewer's or an operator's; a sensor in the field can be stolen, "
            "so give it a key of its own"
        )
    return Keys(own, sensors, viewers, operators)


class Gatekeeper:
    """Answers ZeroMQ's authentication requests (RFC 27). While it does not, nobody gets in."""

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], keys: Keys) -> None:
        self._keys = keys
        self._revoked: set[str] = set()
        """The sockets from which a key has been withdrawn."""
        self.socket = context.socket(zmq.REP)
        self.socket.bind("inproc://zeromq.zap.01")

    def replace_keys(self, keys: Keys) -> set[str]:
        """Returns the sockets whose clients must all connect again for the change to hold.

        A sender's key is checked with each message. A subscriber sends none, so it has to be hung up on.
        """
        old, self._keys = self._keys, keys
        everyone = old.sensors | old.viewers | old.operators
        revoked = {
            name for name in SOCKETS for key in everyone if old.admits(name, key) > keys.admits(name, key)
        }
        self._revoked |= revoked
        return set(SOCKETS) if keys.own != old.own else revoked & {"events"}

    def guard(self, socket: zmq.Socket[bytes], name: str) -> None:
        """Call before binding."""
        socket.curve_server = True
        socket.curve_secretkey = self._keys.own.secret
        socket.zap_domain = name.encode()
        with contextlib.suppress(zmq.ZMQError):  # Only some builds have it, as a second line of defence.
            socket.zap_enforce_domain = True

    def answer(self) -> str | None:
        """Answer one request. Returns a description of the client, if it was refused."""
        version, request, domain, address, _, mechanism, *credentials = self.socket.recv_multipart()
        key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
        if self._keys.admits(domain.decode(), key):
            self.socket.send_multipart([version, request, b"200", b"OK", key, b""])
            return None
        self.socket.send_multipart([version, request, b"400", b"key not allowed", b"", b""])
        return (
            f"the key {key.decode()} from {address.decode()} is not allowed on the {domain.decode()} socket"
        )

    def is_operator(self, part: zmq.Frame) -> bool:
        return _key_of(part) in self._keys.operators

    def is_revoked(self, socket_name: str, part: zmq.Frame) -> bool:
        """Whether a message is from a client that connected with a key that has since been withdrawn."""
        return socket_name in self._revoked and not self._keys.admits(socket_name, _key_of(part))


def _key_of(part: zmq.Frame) -> bytes:
    try:
        return str(part.get("User-Id")).encode()
    except zmq.ZMQError:
        return b""


def _public_keys(role: str, paths: Iterable[Path]) -> frozenset[bytes]:
    try:
        return frozenset(key for path in paths for key in load_public_keys(path))
    except KeyFileError as error:
        raise InputError(f"{role}: {error}") from None


def _is_local(address: str) -> bool:
    if address.startswith("ipc://"):
        return True
    host = address.removeprefix("tcp://").rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
