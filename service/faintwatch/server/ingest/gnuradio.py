"""Streams that the server fetches from the ZeroMQ sinks of a GNU Radio flowgraph.

A sink sends bare items. With `pass_tags` a header numbers them, which shows a loss after the sink, and passes
on the radio's `rx_time` tags, which show a loss before it.
"""

from itertools import pairwise

import zmq

from faintwatch.errors import InputError
from faintwatch.server.api.sockets import FRAMES_HELD_PER_SENDER, KEEPALIVE
from faintwatch.server.ingest.frames import receive
from faintwatch.server.ingest.gnuradio_tags import Tagged, read_tags
from faintwatch.server.streams.registry import Registry
from faintwatch.settings import GnuRadioSettings
from faintwatch_client.wire import DTYPES, Buffer, Frame, Reason, WireError

_EARLIEST_UTC_NS = 10**18
"""The year 2001. A radio whose clock was not set counts from when it was switched on."""
_LONGEST_OVERFLOW_NS = 86400 * 10**9


class Decoder:
    """Turns a sink's messages into frames. No I/O."""

    def __init__(self, stream: str, settings: GnuRadioSettings) -> None:
        self._stream = stream
        self._settings = settings
        value_type, width, _ = DTYPES[settings.dtype]
        self._row_bytes = value_type.itemsize * width * settings.channels
        self._run = 0
        self._next_item: int | None = None
        self._lost = 0
        """Samples that the radio dropped in this run, which the item numbers leave out."""
        self._stamp: tuple[int, int] | None = None
        """The last item that had an `rx_time`, and that time."""

    def decode(self, message: Buffer) -> list[Frame]:
        """A frame for each stretch between overflows. Raises WireError."""
        settings = self._settings
        tagged = (
            read_tags(memoryview(message))
            if settings.tags
            else Tagged(self._next_item or 0, {}, memoryview(message))
        )
        if tagged is None:
            raise self._fault("malformed", "the sink's message has no valid tag header; is Pass Tags on?")
        n_items, left_over = divmod(len(tagged.items), self._row_bytes)
        if left_over:
            raise self._fault(
                "length",
                f"the sink sent {len(tagged.items)} bytes, which are not whole vectors of "
                f"{settings.channels} {settings.dtype}; check channels, dtype and tags against the flowgraph",
            )
        first, end = tagged.first_item, tagged.first_item + n_items
        if first < (self._next_item or 0):
            self._begin_run()
        frames = []
        for start, stop in pairwise(
            [first, *sorted(item for item in tagged.times_ns if first < item < end), end]
        ):
            if start in tagged.times_ns:
                self._take_time(start, tagged.times_ns[start])
            payload = tagged.items[(start - first) * self._row_bytes : (stop - first) * self._row_bytes]
            frames.append(self._frame(start, stop - start, payload))
            self._next_item = stop
        return frames

    def reconnected(self) -> None:
        """Without tags there is no telling what was missed, so the samples begin a new run."""
        if not self._settings.tags:
            self._begin_run()

    def _begin_run(self) -> None:
        self._run += 1
        self._next_item, self._lost, self._stamp = None, 0, None

    def _take_time(self, item: int, time_ns: int) -> None:
        """A USRP marks an overflow only by a new `rx_time`, which is later than the items account for."""
        if self._stamp is not None:
            late_ns = time_ns - self._radio_ns(item, self._stamp)
            if late_ns > _LONGEST_OVERFLOW_NS:  # The radio's clock was set.
                self._begin_run()
            else:
                self._lost += max(0, round(late_ns * self._settings.rate / 1e9))
        elif self._next_item is not None:
            self._lost += 1  # We joined after the first `rx_time`, so the length of this gap is unknown.
        self._stamp = item, time_ns

    def _radio_ns(self, item: int, stamp: tuple[int, int]) -> int:
        return stamp[1] + round((item - stamp[0]) * 1e9 / self._settings.rate)

    def _frame(self, item: int, n_items: int, payload: memoryview) -> Frame:
        settings = self._settings
        time_ns = self._radio_ns(item, self._stamp) if self._stamp else 0
        shape = settings.channels, settings.rate, settings.dtype, n_items
        utc_ns = time_ns if _EARLIEST_UTC_NS <= time_ns < 2**63 else None
        return Frame(self._stream, item + self._lost, *shape, payload, utc_ns, run=self._run)

    def _fault(self, reason: Reason, message: str) -> WireError:
        return WireError(reason, message, self._stream)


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
        return stream is not None and self._registry.queues.is_far_ahead(stream)

    def read(self, now: float) -> None:
        for _ in range(64):
            if self.is_held or self._registry.queues.fill >= 1 or (message := receive(self.socket)) is None:
                return
            parts, _ = message
            if self._key and len(parts) > 1 and parts[0] != self._key:  # Another key that begins like ours.
                continue
            try:
                for frame in self._decoder.decode(parts[-1]):
                    self._registry.receive(frame, now)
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
