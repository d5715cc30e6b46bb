"""CURVE key files, in ZeroMQ's own certificate format so that other languages' bindings read them.

`NAME.key` holds a public key, and `NAME.key_secret` both halves. A key that cannot be loaded is always an
error: nothing falls back to an open socket.
"""

import os
import re
import struct
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

import zmq
from zmq.utils import z85

KeyPath: TypeAlias = str | os.PathLike[str]

_MAX_FILE_BYTES = 16384
_ENTRY = re.compile(rb"""^[ \t]*(public|secret)-key[ \t]*=[ \t]*["']?([^"'\s]*)""", re.MULTILINE)


class KeyFileError(ValueError):
    """A key file is missing, damaged or of the wrong kind."""


@dataclass(frozen=True)
class KeyPair:
    """Both halves of a key, as the 40 characters of Z85 that socket options take."""

    public: bytes
    secret: bytes = field(repr=False)


@dataclass(frozen=True)
class ClientKeys:
    """What a client needs to reach a CURVE server."""

    own: KeyPair
    server: bytes

    def apply(self, socket: zmq.Socket[bytes]) -> None:
        """Call before connecting."""
        socket.curve_publickey = self.own.public
        socket.curve_secretkey = self.own.secret
        socket.curve_serverkey = self.server


def create_key_pair(stem: KeyPath) -> tuple[Path, Path]:
    """Write STEM.key and STEM.key_secret (for its owner alone), and return them. Overwrites nothing."""
    public_path, secret_path = Path(f"{os.fspath(stem)}.key"), Path(f"{os.fspath(stem)}.key_secret")
    for path in (public_path, secret_path):
        if os.path.lexists(path):
            raise KeyFileError(f"{path} exists already; choose another name, or remove it first")
    public, secret = (half.decode() for half in zmq.curve_keypair())
    body = f'metadata\n    version = "1"\ncurve\n    public-key = "{public}"\n'
    try:
        public_path.parent.mkdir(parents=True, exist_ok=True)
        _write_new(secret_path, f'# Secret: do not share.\n{body}    secret-key = "{secret}"\n', 0o600)
        _write_new(public_path, f"# Public: give it to the other end.\n{body}", 0o644)
    except OSError as error:
        raise KeyFileError(f"cannot write {error.filename or secret_path}: {error.strerror}") from None
    return public_path, secret_path


def load_public_key(path: KeyPath) -> bytes:
    return _read(path)[b"public"]


def load_key_pair(path: KeyPath) -> KeyPair:
    entries = _read(path)
    if b"secret" not in entries:
        raise KeyFileError(f"{path} holds no secret key; give the .key_secret file")
    if zmq.curve_public(entries[b"secret"]) != entries[b"public"]:
        raise KeyFileError(f"{path} is damaged: its public and secret keys do not belong together")
    return KeyPair(entries[b"public"], entries[b"secret"])


def load_public_keys(path: KeyPath) -> frozenset[bytes]:
    """The key in one file, or those of every *.key file in a folder, of which there must be at least one."""
    files = sorted(Path(path).glob("*.key")) if Path(path).is_dir() else [Path(path)]
    if not files:
        raise KeyFileError(f"the folder {path} holds no .key file")
    return frozenset(map(load_public_key, files))


def load_client_keys(key: KeyPath | None, server_key: KeyPath | None) -> ClientKeys | None:
    """A client's own secret key file and the server's public one. None, for no encryption, needs neither."""
    if key is None and server_key is None:
        return None
    if key is None:
        raise KeyFileError("the server's key is given, but not this client's own .key_secret file")
    if server_key is None:
        raise KeyFileError("this client's key is given, but not the server's public .key file")
    return ClientKeys(load_key_pair(key), load_public_key(server_key))


def _write_new(path: Path, text: str, mode: int) -> None:
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
        file.write(text)


def _read(path: KeyPath) -> dict[bytes, bytes]:
    try:
        with Path(path).open("rb") as file:
            entries = dict(_ENTRY.findall(file.read(_MAX_FILE_BYTES)))
    except OSError as error:
        raise KeyFileError(f"cannot read the key file {path}: {error.strerror}") from None
    if b"public" not in entries:
        raise KeyFileError(f"{path} is not a key file; `faintwatch keygen` makes one")
    for half, key in entries.items():
        if not _is_key(key):
            raise KeyFileError(f"{path} is damaged: its {half.decode()} key is not 40 characters of Z85")
    return entries


def _is_key(text: bytes) -> bool:
    try:
        return len(z85.decode(text)) == 32
    except (ValueError, KeyError, struct.error):
        return False
