"""One stream's frames and commands, in order, while they wait for its worker or for its first model."""

from collections import deque
from collections.abc import Iterator
from typing import TypeAlias

from faintwatch.server.ingest.ordering import ReceivedFrame
from faintwatch.server.workers.messages import Command, FrameFormat, Plan, Samples, Step

Item: TypeAlias = ReceivedFrame | Plan | Command
_ITEMS_PER_TAKE = 512
_STEPS_PER_TAKE = 16
_ALIGNMENT = 64


class Backlog:
    def __init__(self) -> None:
        self.n_bytes = 0
        self.n_samples = 0
        self._items: deque[Item] = deque()

    def __bool__(self) -> bool:
        return bool(self._items)

    def __iter__(self) -> Iterator[Item]:
        return iter(self._items)

    def add(self, item: Item) -> None:
        if isinstance(item, ReceivedFrame):
            self.n_bytes += item.n_bytes
            self.n_samples += item.frame.n_samples
        # Frames pay for their room and commands do not, so a flood of commands must not add up.
        elif isinstance(item, str) and item in self._trailing_commands():
            return
        self._items.append(item)

    def put_back(self, plan: Plan) -> None:
        self._items.appendleft(plan)

    def take(self, area: memoryview, offset: int, limit: int) -> tuple[list[Step], int]:
        """Move as much as fits into `area[offset:limit]`. Returns the steps, and where they end."""
        steps: list[Step] = []
        batch: Samples | None = None
        for _ in range(min(len(self._items), _ITEMS_PER_TAKE)):
            item = self._items[0]
            if len(steps) >= _STEPS_PER_TAKE:
                break
            if not isinstance(item, ReceivedFrame):
                steps.append(item)
                self._items.popleft()
                batch = None
                continue
            frame = item.frame
            encoding = FrameFormat(frame.dtype, frame.scale, frame.channels, item.columns)
            if batch and (frame.sample, encoding) != (batch.first_sample + batch.n_samples, batch.encoding):
                batch = None
            if batch is None:
                offset += -offset % _ALIGNMENT
            row_bytes = len(frame.payload) // frame.n_samples
            n_samples = min(frame.n_samples, (limit - offset) // row_bytes)
            if n_samples <= 0:
                break
            if batch is None:
                batch = Samples(frame.sample, 0, encoding, offset, 0, [], item.arrived)
                steps.append(batch)
            n_bytes = n_samples * row_bytes
            area[offset : offset + n_bytes] = frame.payload[:n_bytes]
            offset += n_bytes
            batch.n_samples += n_samples
            batch.n_bytes += n_bytes
            batch.times.append((frame.sample, item.time_ns))
            self.n_samples -= n_samples
            if n_samples < frame.n_samples:
                self.n_bytes -= item.n_bytes
                item.drop_first(n_samples)
                self.n_bytes += item.n_bytes
                break
            self._items.popleft()
            self.n_bytes -= item.n_bytes
        return steps, offset

    def shed(self, keep_bytes: int) -> int:
        """Drop the oldest frames until at most `keep_bytes` remain. Returns the samples dropped."""
        before = self.n_samples
        kept: list[Item] = []
        while self.n_bytes > keep_bytes or (self.n_samples and not keep_bytes):
            item = self._items.popleft()
            if isinstance(item, ReceivedFrame):
                self.n_bytes -= item.n_bytes
                self.n_samples -= item.frame.n_samples
            elif isinstance(item, Plan) or item not in kept[-4:]:
                kept.append(item)
        self._items.extendleft(reversed(kept))
        return before - self.n_samples

    def _trailing_commands(self) -> list[Item]:
        commands: list[Item] = []
        for item in reversed(self._items):
            if not isinstance(item, str):
                break
            commands.append(item)
        return commands
