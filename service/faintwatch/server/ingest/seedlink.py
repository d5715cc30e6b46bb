"""Streams that the server fetches from a SeedLink server, of version 3 or 4.

A thread holds the connection, and resumes each station from its last packet after a break. It only queues the
records. When the queue is full it stops reading, and the SeedLink server keeps the rest.
"""

import logging
import queue
import threading
import time
from contextlib import suppress

from faintwatch.recordings.formats.mseed import channel_name, has_samples, with_markers_missing
from faintwatch.server.ingest.alignment import Aligner
from faintwatch.server.streams.registry import Registry
from faintwatch.settings import SeedLinkSettings
from faintwatch_client.wire import Frame

_log = logging.getLogger(__name__)

_QUEUED_RECORDS = 4096
_LARGEST_RECORD_BYTES = 1 << 16
_TURN_S = 0.01
_FIRST_RETRY_S, _LAST_RETRY_S = 0.25, 30.0
_MOST_AHEAD_NS = 3600 * 10**9
_SAME_RATE = 2e-3


class _Connection(threading.Thread):
    def __init__(self, stream: str, settings: SeedLinkSettings) -> None:
        from seedlink_client import SeedLink

        super().__init__(name=f"seedlink-{stream}", daemon=True)
        self.records: queue.Queue[bytes] = queue.Queue(_QUEUED_RECORDS)
        self.is_up = False
        self._stream, self._address = stream, settings.address
        self._closing = threading.Event()
        self._client = SeedLink.from_server_string(
            settings.address, timeout=30, keepalive=30, idle_timeout=max(120.0, 2 * settings.wait.value)
        )
        selectors: dict[str, list[str]] = {}
        for network, station, location, channel in (name.split(".") for name in settings.channels):
            # Servers differ on how to ask for an empty location, so that is sorted out on arrival.
            selectors.setdefault(f"{network}_{station}", []).append(location + channel)
        for station, wanted in selectors.items():
            self._client.add_stream(station, wanted)

    def run(self) -> None:
        retry_s, said = _FIRST_RETRY_S, None
        while not self._closing.is_set():
            try:
                self._client.connect()
                self._client.negotiate()
                self.is_up = True
                _log.info("%s: connected to the SeedLink server at %s", self._stream, self._address)
                for packet in self._client.collect(reconnect=False):
                    retry_s, said = _FIRST_RETRY_S, None
                    if packet.payload_format in "23" and len(packet.payload) <= _LARGEST_RECORD_BYTES:
                        self._queue(packet.payload)
                fault = "the server ended the transfer"
            except Exception as error:  # Whatever a server sends, the answer is to connect again.
                fault = str(error) or type(error).__name__
            self.is_up = False
            self._hang_up()
            if fault == said and "miniSEED" in fault:
                # Resuming would meet the same unreadable packet for ever, so go on from the present.
                for station in self._client.streams:
                    station.seqnum = None
            if fault != said and not self._closing.is_set():
                _log.warning("%s: SeedLink at %s: %r; trying again", self._stream, self._address, fault)
            said = fault
            self._closing.wait(retry_s)
            retry_s = min(2 * retry_s, _LAST_RETRY_S)

    def _queue(self, record: bytes) -> None:
        while not self._closing.is_set():
            with suppress(queue.Full):
                return self.records.put(record, timeout=0.2)
        return None

    def _hang_up(self) -> None:
        with suppress(OSError, AttributeError):  # Both threads may close it at once.
            self._client.close()

    def close(self) -> None:
        self._closing.set()
        self._hang_up()


class SeedLinkSource:
    def __init__(self, stream: str, settings: SeedLinkSettings, registry: Registry) -> None:
        self._stream, self.settings, self._registry = stream, settings, registry
        self._indices = {name: index for index, name in enumerate(settings.channels)}
        stations = [name.rsplit(".", 2)[0] for name in settings.channels]
        self._aligner = Aligner(stations, settings.rate, settings.wait.value)
        self._late: list[int] = []
        self._run = time.time_ns()
        self._waited_s, self._tended = 0.0, time.monotonic()
        """A station is late only for the time in which it could have been heard."""
        self._connection = _Connection(stream, settings)
        self._connection.start()

    def read(self, now: float) -> None:
        """Pass on what has come. Call it many times a second."""
        registry, records = self._registry, self._connection.records
        elapsed_s, self._tended = time.monotonic() - self._tended, time.monotonic()
        stream = registry.streams.get(self._stream)
        if registry.queues.fill >= 1 or (stream is not None and registry.queues.is_far_ahead(stream)):
            return
        while not records.empty() and time.monotonic() < self._tended + _TURN_S:
            self._take(records.get(), now)
        if records.empty() and self._connection.is_up:
            self._waited_s += min(elapsed_s, 0.5)
        names = self.settings.channels
        for block in self._aligner.take(self._waited_s):
            shape = len(names), self.settings.rate, "float64", len(block.samples)
            payload = block.samples.astype("<f8").tobytes()
            frame = Frame(
                self._stream, block.sample, *shape, payload, block.time_ns, run=self._run, channel_names=names
            )
            registry.receive(frame, now)
        if (late := self._aligner.late) != self._late:
            self._late = late
            waiting = "going on without " + ", ".join(names[index] for index in late)
            _log.warning("%s: %s", self._stream, waiting if late else "every channel is on time again")

    def _take(self, content: bytes, now: float) -> None:
        import pymseed

        try:
            record = pymseed.MS3Record.parse(content, unpack_data=True)
            name = channel_name(record.sourceid)
            if name not in self._indices or not has_samples(record):
                return
            values = with_markers_missing(record.np_datasamples)
        except (pymseed.PymseedError, ValueError) as error:
            self._registry.refuse(self._stream, "malformed", f"SeedLink sent a damaged record: {error}", now)
            return
        if abs(record.samprate / self.settings.rate - 1) > _SAME_RATE:
            rates = f"{record.samprate:.10g} Hz, but seedlink.rate is {self.settings.rate:.10g}"
            self._registry.refuse(self._stream, "rate", f"{name} is sampled at {rates}", now)
        elif record.starttime > time.time_ns() + _MOST_AHEAD_NS:
            fix = "check its clock, and this machine's"
            self._registry.refuse(self._stream, "field", f"{name} sends records from the future; {fix}", now)
        else:
            self._aligner.add(self._indices[name], record.starttime, values, self._waited_s)

    def close(self) -> None:
        self._connection.close()
