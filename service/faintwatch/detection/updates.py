"""What a detector reports. Sample numbers are on the input's clock, and spans are half-open."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Event:
    """One transient, reported once when it starts and once, under the same `id`, when it ends."""

    id: str
    state: Literal["started", "ended"]
    start_sample: int
    stop_sample: int | None
    peak_sample: int
    excess_db: float
    """The peak of the statistic over its background level."""
    window_s: float
    model: str
    band_hz: tuple[float, float]
    """The part of the band in which the event stood out most."""
    signature: str | None = None
    """The learned kind of event that fits, if any does."""
    chance_per_hour: float | None = None
    """How often the background alone gives a score this high: the lowest rate that would still report it."""
    azimuth_deg: float | None = None
    """Where it came from, clockwise from north."""
    azimuth_error_deg: float | None = None
    """Half the width of a 90 % interval for the azimuth."""
    elevation_deg: float | None = None
    speed_m_s: float | None = None
    """Its apparent speed across the ground."""
    direction_note: str | None = None
    """Why it has no azimuth although the model has positions, in a few words."""
    ignored: bool = False
    """Whether it fits a signature or a sector that the user chose to ignore. If so it is no alarm."""


@dataclass(frozen=True)
class Notice:
    """Something worth knowing that is not a detection."""

    kind: Literal["gap", "sensor", "background", "level", "trained"]
    message: str
    sample: int
    channels: tuple[int, ...] = ()
    """The channels concerned, counted from 0."""


@dataclass(frozen=True)
class Trace:
    """The detector's working over consecutive steps, for plots and metrics.

    Row i covers the `step_samples` samples from `first_sample + i * step_samples`. Rows whose results
    were withheld, such as those next to a gap, are NaN.
    """

    first_sample: int
    step_samples: int
    statistic: NDArray[np.float32]
    """(n_steps, n_windows): the largest score in the step, in standard deviations of the background."""
    threshold: NDArray[np.float32]
    """(n_windows,): the score above which an event starts."""
    input_db: NDArray[np.float32]
    """(n_steps,): the input's mean power per channel without DC, in dB against 1."""


@dataclass(frozen=True)
class Health:
    """A detector's condition now."""

    in_event: bool
    relearning: bool
    """True from a lasting change until a new model has been tried. The detector listens all the while."""
    channels: tuple[str, ...]
    """For each channel, "ok" or why it is left out: "non-finite", "stuck", "clipping", "slipped", "noisy",
    or from training "duplicated" or "gain-controlled"."""
    level_db: float
    """The statistic's background level against its level in training."""
    withheld_samples: int
    """How many samples gaps and faults have kept from being searched."""
    unsearched: Mapping[str, int] = field(default_factory=dict)
    """The same by cause, "gap" and "fault", and also "edge": what the filter needs at a stream's two ends."""
    tracking: tuple[str, ...] = ()
    """What is being followed: "swells" in level, "gusts" on each sensor, or "moving" sources."""
    near_misses: int = 0
    """About how many more events ten times the rate of false alarms would have given."""
    too_small: int = 0
    """How many events `min_excess_db` has dropped."""
