"""Keeps a stream's latest samples, and cuts a clip around each event.

The samples kept are unbroken, so a clip stops short at a gap or at the end of the input.
"""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from faintwatch import Model
from faintwatch.recordings.clips import usual_margin
from faintwatch.server.workers.messages import Plan
from faintwatch.server.workers.process.clip_writer import Clip
from faintwatch.server.workers.process.clock import Clock
from faintwatch.server.workers.process.encoded import EncodedBlock
from faintwatch.training.signatures import least_margin
from faintwatch_client.wire import Message

_MAX_CLIP_BYTES = 32 * 2**20
_MAX_HISTORY_BYTES = 64 * 2**20


@dataclass
class _Wanted:
    start: int
    stop: int
    model: Model
    event: Message


class ClipCutter:
    def __init__(self, plan: Plan, model: Model, clock: Clock, save: Callable[[Clip], None]) -> None:
        self._plan = plan
        self._clock = clock
        self._save = save
        self._blocks: deque[EncodedBlock] = deque()
        self._wanted: dict[str, _Wanted] = {}
        rate_hz, given = plan.format.rate_hz, plan.settings.clip_margin
        window = round(max(model.windows_s) * rate_hz)
        # Any event may become the example for a signature, whose background is cancelled over these margins.
        usual = max(usual_margin(rate_hz, max(model.windows_s)), 4 * least_margin(model))
        margin = usual if given is None else max(given.samples(rate_hz), least_margin(model))
        self._longest = min(20 * max(usual, margin), _MAX_CLIP_BYTES // plan.format.bytes_per_sample)
        self._margin = min(margin, self._longest // 4)
        lateness = 2 * window + 2 * model.taps + round(model.delay_s * rate_hz)
        self.history = min(
            self._margin + lateness + model.taps, _MAX_HISTORY_BYTES // plan.format.bytes_per_sample
        )
        """How many samples back the clip of an event not yet reported can reach."""

    def note(self, event: Message, model: Model) -> None:
        """Call with each event message, before `add` is given the block that caused it."""
        if event["state"] == "started":
            if self._plan.settings.clips:
                start = event["start_sample"] - self._margin
                self._wanted[event["id"]] = _Wanted(start, start + self._longest, model, event)
        elif wanted := self._wanted.get(event["id"]):
            wanted.stop = min(wanted.stop, event["stop_sample"] + self._margin)
            wanted.event = event

    def add(self, block: EncodedBlock) -> None:
        """`block` must follow the last one, and is copied as far as it is needed."""
        if not self._plan.settings.clips:
            return
        self._blocks.append(block)
        keep_from = block.stop_sample - self.history
        for name, wanted in list(self._wanted.items()):
            if wanted.stop + wanted.model.taps <= block.stop_sample:
                self._cut(self._wanted.pop(name))
            else:
                keep_from = min(keep_from, wanted.start - wanted.model.taps)
        # It lies in the memory that the front process will fill again.
        self._blocks[-1] = block.copy_from(keep_from)
        while len(self._blocks) > 1 and self._blocks[1].first_sample <= keep_from:
            self._blocks.popleft()

    def flush(self) -> None:
        """Cut every clip with what there is."""
        while self._wanted:
            self._cut(self._wanted.popitem()[1])

    def reset(self) -> None:
        self.flush()
        self._blocks.clear()

    def _cut(self, wanted: _Wanted) -> None:
        low, high = wanted.start - wanted.model.taps, wanted.stop + wanted.model.taps
        blocks = [each for each in self._blocks if each.first_sample < high and each.stop_sample > low]
        if not blocks:
            return
        pieces = [
            each.decoded()[max(low - each.first_sample, 0) : high - each.first_sample] for each in blocks
        ]
        first, event = max(blocks[0].first_sample, low), wanted.event
        start = max(wanted.start, first)
        moment = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(event["time_ns"] // 10**9))
        clip = Clip(
            self._plan.clip_folder / f"{moment}-{event['id']}",
            wanted.model,
            np.concatenate(pieces),
            slice(start - first, max(wanted.stop - first, 0)),
            start,
            self._clock.shifted(event["time_ns"], start - event["start_sample"]),
            {"stream": self._plan.stream, **event},
        )
        self._save(clip)
