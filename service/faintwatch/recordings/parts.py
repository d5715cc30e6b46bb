"""What a format's module says about a file, before any of its samples are read."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from faintwatch.errors import InputError

Samples = NDArray[Any]
"""(n_samples, n_channels), real or complex floats."""


@dataclass(frozen=True)
class Start:
    """The date and time at which a part's first sample was taken."""

    time_ns: int
    is_utc: bool = True
    """False for a local or doubtful time, which only places parts against one another."""
    exact: bool = True
    """False for a time too coarse to align channels by, such as one in a file's name."""
    slack_ns: int = 0
    """A part that starts nearer than this to the end of the one before follows it without a gap."""


@dataclass(frozen=True)
class Count:
    """Where a part's first sample lies on a clock that has no date: a sample counter, or elapsed time."""

    samples: float
    slack: float = 0
    outranks_dates: bool = False
    """True for a receiver's own counter, which is better than the clock of the host that wrote the file."""
    is_stated: bool = True
    """False for a format's default, which counts only beside parts that state theirs."""


@dataclass(frozen=True)
class Part:
    """Samples of one or more channels, from one file."""

    path: Path
    n_samples: int
    channels: int
    dtype: np.dtype[Any]
    read: Callable[[int, int], Samples]
    """Gives the stored samples from start to stop. It holds no open file, so it can be pickled."""
    rate_hz: float | None = None
    names: tuple[str, ...] | None = None
    sensor: str | None = None
    """Where the format says so: parts with the same value follow one another, and others lie side by side."""
    start: Start | None = None
    gaps: tuple[tuple[int, int], ...] = ()
    """Pairs of the stored sample that follows a gap, and how many samples are missing before it."""
    tunings: tuple[tuple[int, float], ...] = ()
    """Pairs of a stored sample and the frequency that the receiver was tuned to from there on, in order."""
    coordinates: tuple[float, float, float] | None = None
    """The sensor's latitude, longitude and elevation."""
    count: Count | None = None
    file_offset: int = 0
    """How many samples into its file the part begins, if the file holds several parts of a channel."""
    in_file: bool = True
    """False for samples that were given in memory. `path` is then only a word for messages."""

    @property
    def length(self) -> int:
        """The samples spanned, with gaps."""
        return self.n_samples + sum(missing for _, missing in self.gaps)


@dataclass
class Survey:
    """What the user said about the files, and what turned up while they were looked over."""

    rate_hz: float | None = None
    allow_truncated: bool = False
    zone: tzinfo | None = None
    """The zone of times that name none."""
    dataset: str | None = None
    """Which array to take from a file that holds several."""
    iq: bool = False
    notes: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    """Every file that is part of the input, with sidecars and data files."""
    why_no_rate: str = ""
    """Why times that a file seems to have did not give its rate."""

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def truncated(self, path: Path, evidence: str) -> None:
        message = f"{path} is truncated: {evidence}"
        if not self.allow_truncated:
            raise InputError(f"{message}; --allow-truncated reads what is there")
        self.note(message)
