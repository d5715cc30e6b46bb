"""The sending end: blocks of samples in, numbered frames out.

Every sample given to `send` takes its place on the stream's clock whether or not it leaves, so the server
sees each loss as a gap of the right length.
"""

import logging
import math
import operator
import time
import uuid
from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np
import zmq
from numpy.typing import ArrayLike, NDArray

from faintwatch_client import wire
from faintwatch_client.keys import KeyPath, load_client_keys
from faintwatch_client.sockets import Link
from faintwatch_client.timestamps import Timestamps

_FRAME_BYTES = 512 * 1024
_MAX_CHANNELS = 1024
_CLOSE_TIMEOUT_S = 30.0

_log = logging.getLogger("faintwatch_client")


class Sensor:
    """Sends one array's samples to a server. Use it from one thread, and close it or use it in `with`.

    While the server is away or behind, up to `queue_frames` frames wait here, and the connection is made
    again by itself. When that queue is full, `when_full="block"` makes `send` wait (for up to `timeout_s`,
    if given), and `"drop"` makes it return at once and count the samples in `dropped_samples`.

    `scale` is the value of one count; without it, integers are fractions of full scale. `key` is this
    sensor's secret key file and `server_key` the server's public one. `channel_names` lets the server match
    the columns to its model, whatever their order.
    """

    def __init__(
        self,
        stream: str,
        rate_hz: float,
        address: str = wire.DEFAULT_FRAMES,
        *,
        when_full: Literal["block", "drop"] = "block",
        timeout_s: float | None = None,
        queue_frames: int = 500,
        scale: float | None = None,
        channel_names: Sequence[str] | None = None,
        key: KeyPath | None = None,
        server_key: KeyPath | None = None,
    ) -> None:
        if when_full not in ("block", "drop"):
            raise ValueError(f"when_full is {when_full!r}; it must be 'block' or 'drop'")
        if queue_frames < 1:
            raise ValueError(f"queue_frames is {queue_frames}; it must be at least 1")
        if timeout_s is not None and not timeout_s > 0:
            raise ValueError(f"timeout_s is {timeout_s}; it must be positive, or None for no limit")
        if isinstance(channel_names, str):
            raise ValueError(
                f"channel_names is {channel_names!r}; it must be a list, with one for each channel"
            )
        names = None if channel_names is None else list(channel_names)
        wire.encode_frame(
            stream, 0, np.empty((0, len(names) if names else 1)), rate_hz, scale=scale, channel_names=names
        )
        self.next_sample = 0
        """The number that the next sample will get."""
        self.dropped_samples = 0
        """Samples (per channel) that were given to `send` and found no room."""
        self.run = uuid.uuid4().hex[:16]
        """What tells this sensor's frames from those of any other, or of an earlier start."""
        self._stream = stream
        self._names = names
        self._timestamps = Timestamps(rate_hz)
        self._rate_hz = rate_hz
        self._scale = scale
        self._blocks = when_full == "block"
        self._timeout_s = timeout_s
        self._empty: NDArray[Any] | None = None  # No samples, in the shape and type of the last block.
        self._logged: str | None = None
        self._link = Link(zmq.PUSH, address, load_client_keys(key, server_key), {zmq.SNDHWM: queue_frames})

    def wait_connected(self, timeout_s: float = 5.0) -> None:
        """Wait for a server to accept the connection, which `send` does not need to have happened.

        Raises TimeoutError, or ConnectionRefusedError if the handshake fails.
        """
        link, deadline = self._link, time.monotonic() + timeout_s
        link.update()
        while not (link.has_connected or link.refused) and time.monotonic() < deadline:
            link.monitor.poll(50)
            link.update()
        if not link.has_connected:
            raise (ConnectionRefusedError if link.problem else TimeoutError)(self._stuck())

    def send(self, samples: ArrayLike, *, sample: int | None = None, time_ns: int | None = None) -> None:
        """Queue a copy of `samples`, of shape (n_samples, n_channels) and any length.

        The types are int16, int32, float32, float64, complex64 and complex128; int16 of shape
        (n_samples, n_channels, 2) is I and Q. `sample` numbers the first of them, if it is not `next_sample`,
        and `time_ns` is its UTC. Until one is given, the samples are taken to be live, and are stamped by the
        system's clock. Raises ConnectionRefusedError if the server has refused the keys, and
        TimeoutError, having counted the rest of the block as dropped, if `timeout_s` runs out.
        """
        block = np.asarray(samples)
        self._check(block)
        first = self.next_sample if sample is None else operator.index(sample)
        if not len(block):
            return
        if time_ns is not None or sample is not None:  # A block that is refused must not move the clock.
            self._encode(first, block[:0], time_ns)
        given_ns = None if time_ns is None else int(time_ns)
        stamp_ns = self._timestamps.stamp(first, len(block), time.time_ns(), given_ns)
        self._link.can_wait = self._blocks and not self._timestamps.is_live
        try:
            self._send_frames(block, first, stamp_ns)
        finally:
            self._timestamps.returned(time.time_ns())

    def skip(self, n_samples: int) -> None:
        """Move the clock past samples that the hardware lost."""
        if operator.index(n_samples) < 0:
            raise ValueError(f"cannot skip {n_samples} samples; the clock only goes forward")
        self.next_sample += operator.index(n_samples)

    def close(self) -> None:
        """End the stream, and wait for the queue to empty: for `timeout_s`, or else 30 s.

        If it does not, a blocking sensor raises TimeoutError, and a dropping one logs a warning.
        """
        self._finish(self._timeout_s or _CLOSE_TIMEOUT_S, complain=self._blocks)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if error_type is None:
            self.close()
        elif self._link.refused:
            self._link.close()
        else:
            self._finish(1.0, complain=False)  # Do not hold up, or hide, the error on its way out.

    def _send_frames(self, block: NDArray[Any], first: int, time_ns: int) -> None:
        step = max(1, _FRAME_BYTES // max(1, block[:1].nbytes))
        for offset in range(0, len(block), step):
            piece = block[offset : offset + step]
            parts = self._encode(first + offset, piece, time_ns + round(offset * 1e9 / self._rate_hz))
            self._empty = np.empty((0, *block.shape[1:]), block.dtype)
            self.next_sample = first + offset + len(piece)
            if self._queue(parts, (self._timeout_s or math.inf) if self._blocks else 0.0):
                continue
            self.dropped_samples += len(block) - offset
            self.next_sample = first + len(block)
            if self._blocks:
                raise TimeoutError(self._stuck())
            return

    def _finish(self, timeout_s: float, *, complain: bool) -> None:
        if self._link.socket.closed:
            return
        try:
            if self._empty is None:
                return
            deadline = time.monotonic() + timeout_s
            queued = self._queue(self._encode(self.next_sample, self._empty, None, end=True), timeout_s)
            if not (queued and self._link.drain_and_close(max(0.1, deadline - time.monotonic()))):
                error = ConnectionRefusedError if self._link.refused else TimeoutError
                raise error(f"{self._stuck()}; the last frames of {self._stream} were not sent")
        except (TimeoutError, ConnectionRefusedError) as error:
            if complain:
                raise
            _log.warning("%s", error)
        finally:
            self._link.close()

    def _check(self, block: NDArray[Any]) -> None:
        if self._link.socket.closed:
            raise ValueError("the sensor is closed")
        known = self._empty.shape[1] if self._empty is not None else len(self._names or ()) or None
        if block.ndim < 2 or block.shape[1] > _MAX_CHANNELS or known not in (None, block.shape[1]):
            expected = f"(n_samples, {known or 'n_channels'})"
            hint = "; is the array transposed?" if block.ndim == 2 and known in (None, len(block)) else ""
            raise ValueError(f"samples have shape {block.shape}, expected {expected}{hint}")

    def _encode(
        self, sample: int, block: NDArray[Any], time_ns: int | None, *, end: bool = False
    ) -> tuple[bytes, memoryview]:
        options: wire.Message = {"time_ns": time_ns, "scale": self._scale, "run": self.run, "end": end}
        options["channel_names"] = self._names
        return wire.encode_frame(self._stream, sample, block, self._rate_hz, **options)

    def _queue(self, parts: tuple[bytes, memoryview], wait_s: float) -> bool:
        link = self._link
        deadline = time.monotonic() + wait_s
        while True:
            link.update()
            if link.refused:
                raise ConnectionRefusedError(self._stuck())
            if link.problem and link.problem != self._logged:
                _log.warning("%s", self._stuck())
            self._logged = link.problem
            try:
                link.socket.send_multipart(parts, zmq.NOBLOCK)
            except zmq.Again:
                if time.monotonic() >= deadline:
                    return False
                link.socket.poll(50, zmq.POLLOUT)
            else:
                return True

    def _stuck(self) -> str:
        cause = self._link.problem or "the server takes no frames; is `faintwatch serve` running there?"
        return f"{self._link.address}: {cause}"
