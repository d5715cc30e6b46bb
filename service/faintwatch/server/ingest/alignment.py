"""Joining channels that arrive separately, each in records of its own length and with its own delay.

No I/O and no clock. A sample is passed on as soon as every channel that is still awaited has reached it. A
channel stops being awaited once it lags the others by the wait, and is awaited again when it catches up.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

_MOST_HELD_VALUES = 1 << 24
_BLOCK_VALUES = 1 << 17
_SLIP = 0.75
"""A record that starts within this many samples of the end of the one before follows it."""


@dataclass(frozen=True)
class Block:
    sample: int
    time_ns: int
    samples: NDArray[np.float64]
    """(n_samples, n_channels), with NaN where a channel had nothing in time."""


@dataclass
class _Channel:
    station: str
    records: list[tuple[int, NDArray[np.float64]]] = field(default_factory=list)
    arrivals: deque[tuple[float, int]] = field(default_factory=lambda: deque(maxlen=1 << 16))
    """When records came that are younger than the wait, and where they end."""
    end: float = -math.inf
    due: float = -math.inf
    """Where it had reached a wait ago."""
    heard: float = -math.inf


class Aligner:
    """`now` is any clock, in seconds, that stands still while nothing can arrive."""

    def __init__(self, stations: Sequence[str], rate_hz: float, wait_s: float) -> None:
        """`stations` gives the station of each channel."""
        self._channels = [_Channel(station) for station in stations]
        self._rate_hz, self._wait_s = rate_hz, wait_s
        self._origin_ns: int | None = None
        self._first: int | None = None
        self._next = -math.inf
        self._due = -math.inf
        self._held_values = 0

    @property
    def late(self) -> list[int]:
        """The channels that are not awaited."""
        return [index for index, channel in enumerate(self._channels) if channel.end < self._due]

    def add(self, index: int, start_ns: int, values: NDArray[np.float64], now: float) -> None:
        channel = self._channels[index]
        if self._origin_ns is None:
            self._origin_ns = start_ns
        exact = (start_ns - self._origin_ns) * self._rate_hz / 1e9
        start = round(channel.end if abs(exact - channel.end) <= _SLIP else exact)
        end = start + len(values)
        channel.heard = now
        if end <= self._next:  # Too late to use, but it shows how far the channel has caught up.
            channel.end = max(channel.end, end)
            return
        channel.end = end
        channel.records.append((start, values))
        channel.arrivals.append((now, end))
        self._held_values += len(values)

    def take(self, now: float) -> Iterator[Block]:
        """The samples that are ready. Their numbers jump where no channel has any."""
        self._expire(now)
        stop = min((channel.end for channel in self._channels if channel.end >= self._due), default=self._due)
        while self._held_values and (starts := self._starts(stop)):
            # At the very beginning, the channels start together.
            start = max(starts) if self._first is None else int(max(min(starts), self._next))
            self._first = start if self._first is None else self._first
            yield self._block(start, int(min(stop, start + max(1, _BLOCK_VALUES // len(self._channels)))))

    def _starts(self, stop: float) -> list[int]:
        """Where each channel's held samples begin, if that is before `stop`."""
        firsts = (min(start for start, _ in channel.records) for channel in self._channels if channel.records)
        return [first for first in firsts if max(first, self._next) < stop]

    def _expire(self, now: float) -> None:
        is_full = self._held_values > _MOST_HELD_VALUES
        by_station: dict[str, float] = {}
        for channel in self._channels:
            while channel.arrivals and (is_full or now - channel.arrivals[0][0] >= self._wait_s):
                channel.due = channel.arrivals.popleft()[1]
            if now - channel.heard <= 2 * self._wait_s or channel.records:
                by_station[channel.station] = max(channel.due, by_station.get(channel.station, -math.inf))
        # One station whose clock is ahead must not make all the others late.
        leading = sorted(by_station.values(), reverse=True)[len(by_station) > 2 and not is_full :]
        self._due = max([self._due, *leading[:1]])

    def _block(self, start: int, stop: int) -> Block:
        assert self._origin_ns is not None
        assert self._first is not None
        spans = sorted((at, at + len(values)) for each in self._channels for at, values in each.records)
        reached = start
        for first, last in spans:  # The block ends at the first gap that all the channels share.
            reached = max(reached, last) if first <= reached else reached
        stop = min(stop, reached)
        samples = np.full((stop - start, len(self._channels)), np.nan)
        for index, channel in enumerate(self._channels):
            for at, values in reversed(channel.records):  # Of two that overlap, the first to come counts.
                first, last = max(at, start), min(at + len(values), stop)
                if first < last:
                    samples[first - start : last - start, index] = values[first - at : last - at]
            channel.records = [(at, values) for at, values in channel.records if at + len(values) > stop]
        self._held_values = sum(len(values) for each in self._channels for _, values in each.records)
        self._next = stop
        return Block(start - self._first, self._origin_ns + round(start * 1e9 / self._rate_hz), samples)
