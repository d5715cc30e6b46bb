"""Streams that the server fetches from the ZeroMQ sinks of a GNU Radio flowgraph.

A sink sends bare items. With `pass_tags` they come after a header, which gives the number of the first item
(the only sign of a loss) and the tags. It does not give their length, so each must be walked through.
"""

import struct

import zmq

from faintwatch.errors import InputError
from faintwatch.server.api.sockets import FRAMES_HELD_PER_SENDER, KEEPALIVE
from faintwatch.server.ingest.frames import receive
from faintwatch.server.streams.registry import Registry
from faintwatch.settings import GnuRadioSettings
from faintwatch_client.wire import DTYPES, MAX_SAMPLE, Buffer, Frame, Reason, WireError

_HEADER = struct.Struct("<HBQQ")
_MAGIC, _VERSION = 0x5FF0, 1
_MAX_PMTS = 100_000

# Serialised PMTs open with a type byte, and are big-endian.
_FIXED_BYTES = {0x00: 0, 0x01: 0, 0x03: 4, 0x04: 8, 0x05: 16, 0x06: 0, 0x0B: 8, 0x0D: 8}
_SYMBOL, _PAIR, _VECTOR, _DICT, _UNIFORM_VECTOR, _TUPLE = 0x02, 0x07, 0x08, 0x09, 0x0A, 0x0C
_ELEMENT_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)


class Decoder:
    """Turns a sink's messages into frames. No I/O."""

    def __init__(self, stream: str, settings: GnuRadioSettings) -> None:
        self._stream = stream
        self._settings = settings
        value_type, width, _ = DTYPES[settings.dtype]
        self._row_bytes = value_type.itemsize * width * settings.channels
        self._next_sample = 0
        self._run = 0

    def decode(self, message: Buffer) -> Frame:
        """Raises WireError."""
        settings, payload, sample = self._settings, memoryview(message), self._next_sample
        if settings.tags:
            sample, payload = self._strip_tags(payload)
        n_samples, left_over = divmod(len(payload), self._row_bytes)
        if left_over:
            raise self._fault(
                "length",
                f"the sink sent {len(payload)} bytes, which are not whole vectors of {settings.channels} "
                f"{settings.dtype}; check channels, dtype and tags against the flowgraph",
            )
        if sample < self._next_sample:
            self._run += 1
        self._next_sample = sample + n_samples
        return Frame(
            self._stream,
            sample,
            settings.channels,
            settings.rate,
            settings.dtype,
            n_samples,
            payload,
            run=self._run,
        )

    def reconnected(self) -> None:
        """Without tags there is no telling what was missed, so the samples begin a new run."""
        if not self._settings.tags:
            self._run, self._next_sample = self._run + 1, 0

    def _strip_tags(self, message: memoryview) -> tuple[int, memoryview]:
        try:
            magic, version, first_item, n_tags = _HEADER.unpack_from(message)
            if (magic, version) == (_MAGIC, _VERSION) and first_item < MAX_SAMPLE and n_tags < _MAX_PMTS:
                at = _HEADER.size
                for _ in range(n_tags):
                    at = _skip_pmts(message, at + 8, 3)  # After the tag's offset: key, value and source.
                if at <= len(message):
                    return first_item, message[at:]
        except (struct.error, IndexError, ValueError):
            pass
        raise self._fault("malformed", "the sink's message has no valid tag header; is Pass Tags on?")

    def _fault(self, reason: Reason, message: str) -> WireError:
        return WireError(reason, message, self._stream)


def _skip_pmts(data: memoryview, at: int, count: int) -> int:
    """Where `count` PMTs that begin at `at` end."""
    while count:
        kind, at, count = data[at], at + 1, count - 1
        if kind in _FIXED_BYTES:
            at += _FIXED_BYTES[kind]
        elif kind == _SYMBOL:
            at += 2 + struct.unpack_from(">H", data, at)[0]
        elif kind in (_PAIR, _DICT):
            count += 2
        elif kind in (_VECTOR, _TUPLE):
            at, count = at + 4, count + struct.unpack_from(">I", data, at)[0]
        elif kind == _UNIFORM_VECTOR:
            element, length, padding = struct.unpack_from(">BIB", data, at)
            at += 6 + padding + length * _ELEMENT_BYTES[element & 0x7F]
        else:
            raise ValueError(kind)
        if count > _MAX_PMTS:
            raise ValueError(count)
    return at


class GnuRadioSource:
    """A connection to one sink. It has a socket to itself, so leaving that unread holds up nobody else."""

    def __init__(
        self,
        context: zmq.Context[zmq.Socket[bytes]],
        stream: str,
        settings: GnuRadioSettings,
        registry: Registry,
    ) -> None:
        self.settings = settings
        self._stream = stream
        self._registry = registry
        self._decoder = Decoder(stream, settings)
        self.socket = context.socket(zmq.SUB if settings.socket == "pub" else zmq.PULL)
        # No MAXMSGSIZE: a socket that connected never comes back from an oversize message.
        for option, value in {**KEEPALIVE, zmq.RCVHWM: 32 * FRAMES_HELD_PER_SENDER}.items():
            self.socket.setsockopt(option, value)
        if settings.socket == "pub":
            self.socket.subscribe(settings.key)
        self._key = settings.key.encode()
        self.socket.ipv6 = "[" in settings.address
        self._monitor = self.socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        try:
            self.socket.connect(settings.address)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"streams.{stream}.gnuradio.address: cannot connect to it: {error}") from None

    @property
    def is_held(self) -> bool:
        stream = self._registry.streams.get(self._stream)
        return stream is not None and self._registry.queues.is_hog(stream)

    def read(self, now: float) -> None:
        for _ in range(64):
            if self.is_held or self._registry.queues.fill >= 1 or (message := receive(self.socket)) is None:
                return
            parts, _ = message
            if self._key and len(parts) > 1 and parts[0] != self._key:  # Another key that begins like ours.
                continue
            try:
                self._registry.receive(self._decoder.decode(parts[-1]), now)
            except WireError as error:
                self._registry.refuse(self._stream, error.reason, str(error), now)

    def tend(self) -> None:
        """Notice that the flowgraph has gone, once all that it sent has been read."""
        while not self.socket.poll(0) and self._monitor.poll(0):
            self._monitor.recv_multipart()
            self._decoder.reconnected()

    def close(self) -> None:
        self.socket.disable_monitor()
        self._monitor.close(linger=0)
        self.socket.close(linger=0)
