"""What the front process and a worker say to each other.

The front sends a `Round` of steps, whose samples lie in one slot of a memory area that the two share. The
worker answers with `Reply`s, the last of which gives the slot back. A stream's steps are applied in order.

A worker decides nothing about a stream's life. All that it knows came in a `Plan`, so it can be replaced.
"""

from dataclasses import dataclass, field
from operator import attrgetter
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

from faintwatch import Model
from faintwatch.server.ingest.matching import StreamFormat
from faintwatch.settings import StreamSettings
from faintwatch_client.wire import Message

SLOTS = 2
"""With two, a worker finds its next round waiting when it ends one."""
SLOT_BYTES = 8 * 2**20
"""Large enough to hide the fixed cost of a call from the fastest of streams."""


class _Compact:
    """For a dataclass with slots that goes with every frame. Pickle's own way takes several times as long."""

    __slots__ = ()
    __match_args__: ClassVar[tuple[str, ...]]

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), attrgetter(*self.__match_args__)(self)


@dataclass(frozen=True, eq=False)
class Plan:
    """How to watch the samples that follow."""

    number: int
    """Tells the plans of one stream apart."""
    stream: str
    format: StreamFormat
    """Of the samples that reach the detector."""
    settings: StreamSettings
    model: Model
    model_token: str
    """The same for streams that share a model, so that a worker need keep only one copy."""
    clip_folder: Path


class FrameFormat(NamedTuple):
    """What frames must agree on to be joined."""

    dtype: str
    scale: float | None
    channels: int
    columns: tuple[int, ...] | None
    """The channels to watch, or None for all."""


@dataclass(slots=True)
class Samples(_Compact):
    """Consecutive frames, joined. If they begin late, there was a gap."""

    first_sample: int
    n_samples: int
    encoding: FrameFormat
    offset: int
    """Where in the shared area the bytes begin."""
    n_bytes: int
    times: list[tuple[int, int]]
    """For each frame, its first sample and that sample's UTC in nanoseconds."""
    arrived: float
    """When the first of the frames came, by `time.monotonic`."""
    is_traced: bool = False
    """Whether anyone subscribes to the stream's traces."""
    copy: memoryview | None = None
    """The bytes, if the worker has to give the slot back before it can use them."""


class RefitMessage(NamedTuple):
    """A detector's request for a fit, with the pickled task; or the answer, with the result if any."""

    token: str
    pickled: bytes | None


Command: TypeAlias = Literal["pause", "restart", "close"]
"""The samples so far are all that there are for now; and the next may have any number; and none will come."""
Step: TypeAlias = Plan | Samples | Command | RefitMessage
Round: TypeAlias = list[tuple[int, list[Step]]]
"""Steps by the stream's key, as a name may pass to a new stream while the old one closes."""


class Note(NamedTuple):
    """A notice to publish."""

    kind: str
    message: str
    sample: int | None = None
    channels: tuple[int, ...] = ()


@dataclass(slots=True)
class Condition(_Compact):
    """A stream's detector, for status and metrics."""

    windows_s: tuple[float, ...] = ()
    channels: tuple[str, ...] = ()
    level_db: float | None = None
    relearning: bool = False
    tracking: tuple[str, ...] = ()
    statistic: tuple[float, ...] = ()
    threshold: tuple[float, ...] = ()
    peak: tuple[float, ...] = ()


@dataclass(slots=True)
class Report(_Compact):
    """What became of one stream since its last report."""

    key: int
    samples: int = 0
    """Given to the detector."""
    unsearched: dict[str, int] = field(default_factory=dict)
    """Of those or of earlier ones, how many it could not search, by cause."""
    lost: int = 0
    seconds: float = 0.0
    arrived: float = 0.0
    """When the frames came that gave the first of `events`."""
    busy: bool = False
    """True while steps wait in the worker: further ones would only pile up."""
    failed: bool = False
    """True if the detector was thrown away, and with it the end of any open event."""
    closed: bool = False
    """True if the worker has let go of the stream."""
    events: list[Message] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    traces: list[tuple[bytes, bytes]] = field(default_factory=list)
    condition: Condition | None = None
    adapted: tuple[int, Model] | None = None
    """The number of a plan, and the model that has grown out of the plan's."""
    refit: RefitMessage | None = None


class ClipOutcome(NamedTuple):
    folder: Path
    n_bytes: int = 0
    problem: str | None = None
    was_skipped: bool = False
    """True if it was not tried, for want of time or room."""


class Reply(NamedTuple):
    """A worker's first reply is empty, and says that it is ready."""

    reports: list[Report]
    clips: list[ClipOutcome]
    frees_slot: bool
