"""What the front process and a worker say to each other.

The front sends a `Round` of steps, whose samples lie in one slot of a memory area that the two share. The
worker answers with `Reply`s, the last of which gives the slot back. A stream's steps are applied in order.
"""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

from faintwatch.settings import StreamSettings
from faintwatch_client.wire import Message

SLOTS = 2
"""With two, a worker finds its next round waiting when it ends one."""
SLOT_BYTES = 8 * 2**20
"""Large enough to hide the fixed cost of a call from the fastest of streams."""


class StreamFormat(NamedTuple):
    """What every frame of a stream must agree on."""

    channels: int
    rate_hz: float
    is_complex: bool

    def mismatch(self, found: "StreamFormat", owner: str) -> tuple[str, str] | None:
        """The reason and the message with which to refuse `found`, if it does not fit."""
        if found.channels != self.channels:
            return "channels", f"the frame has {found.channels} channels, but {owner} has {self.channels}"
        if not math.isclose(found.rate_hz, self.rate_hz, rel_tol=2e-4):
            return "rate", f"the frame is at {found.rate_hz:.9g} Hz, but {owner} is at {self.rate_hz:.9g} Hz"
        if found.is_complex != self.is_complex:
            kinds = "real", "complex"
            return "dtype", f"the frame is {kinds[found.is_complex]}, but {owner} is {kinds[self.is_complex]}"
        return None


@dataclass(frozen=True)
class Plan:
    """A stream's first step: all that a worker needs to know of it."""

    stream: str
    format: StreamFormat
    picked: tuple[int, ...] | None
    """The channels to use, or None for all."""
    settings: StreamSettings
    saved_model: Path
    max_model_bytes: int
    clip_folder: Path
    train_samples: int

    @property
    def watched(self) -> StreamFormat:
        """The format of the samples that reach the detector."""
        return self.format._replace(channels=len(self.picked)) if self.picked else self.format

    @property
    def bytes_per_sample(self) -> int:
        """Of all watched channels, in single precision."""
        return self.watched.channels * (8 if self.format.is_complex else 4)


@dataclass(slots=True)
class Samples:
    """Consecutive frames of one type, joined. If they begin late, there was a gap."""

    first_sample: int
    n_samples: int
    dtype: str
    scale: float | None
    offset: int
    """Where in the shared area the bytes begin."""
    n_bytes: int
    times: list[tuple[int, int]]
    """For each frame, its first sample and that sample's UTC in nanoseconds."""
    arrived: float
    """When the first of the frames came, by `time.monotonic`."""
    copy: bytes | None = None
    """The bytes, if the worker has to give the slot back before it can use them."""


Command: TypeAlias = Literal["end", "silence", "restart", "retrain", "stop", "forget"]
Step: TypeAlias = Plan | Samples | Command
Round: TypeAlias = list[tuple[str, list[Step]]]


class Note(NamedTuple):
    """A notice to publish."""

    kind: str
    message: str
    sample: int | None = None
    channels: tuple[int, ...] = ()


@dataclass(slots=True)
class Condition:
    """A stream's training and detector, for status and metrics."""

    progress: float | None = None
    """From 0 to 1 while the stream trains."""
    model: str | None = None
    model_time_s: float = 0.0
    channel_names: tuple[str, ...] | None = None
    windows_s: tuple[float, ...] = ()
    channels: tuple[str, ...] = ()
    level_db: float | None = None
    relearning: bool = False
    blind: bool = False
    """True while nearly all results are withheld, as when every channel is dead."""
    statistic: tuple[float, ...] = ()
    threshold: tuple[float, ...] = ()
    peak: tuple[float, ...] = ()


@dataclass(slots=True)
class Report:
    """What became of one stream since its last report."""

    stream: str
    samples: int = 0
    lost: int = 0
    seconds: float = 0.0
    arrived: float = 0.0
    """When the frames came that gave the first of `events`."""
    busy: bool = False
    """True while a long step runs in the background: further steps would only pile up."""
    fitting: bool = False
    """True if the training span is complete, and a model is being fitted to it."""
    failed: bool = False
    """True if the detector was thrown away, and with it the end of any open event."""
    events: list[Message] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    traces: list[tuple[bytes, bytes]] = field(default_factory=list)
    condition: Condition | None = None


class Stored(NamedTuple):
    """How the writing of a clip or a model went."""

    kind: Literal["clip", "model", "skipped clip"]
    path: Path
    n_bytes: int = 0
    problem: str | None = None


class Reply(NamedTuple):
    """A worker's first reply is empty, and says that it is ready."""

    reports: list[Report]
    stored: list[Stored]
    frees_slot: bool
