"""Episodes and faults -> the events and notices that users read."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, Protocol

import numpy as np

from faintwatch.design.tracking import Tracking
from faintwatch.detection.episodes import Episode
from faintwatch.detection.screening import CLIPPED, JOIN, MARKER, NON_FINITE, STUCK, WILD, ZERO
from faintwatch.detection.updates import Event, Notice
from faintwatch.geometry.estimate import Direction
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.thresholds import Thresholds
from faintwatch.training.checks import name_channels
from faintwatch.training.notes import TRACKING

Kind = Literal["gap", "sensor", "background", "level", "trained"]

# A fault that comes back within this many shortest windows is the same one. Each further notice of it
# doubles the wait before the next, until it has stayed away for that long.
_SAME_FAULT_WINDOWS, _FREE_NOTICES, _LONGEST_WAIT = 16, 3, 1 << 14

_FAULTS = {
    NON_FINITE: "non-finite (NaN or infinite)",
    MARKER: "one value on every channel, which marks missing samples,",
    WILD: "a huge spike that no other sensor shares",
    ZERO: "zero-filled (dead)",
    STUCK: "stuck at one value",
    CLIPPED: "clipping (lower the gain), or briefly stuck,",
    JOIN: "a jump, as if samples had been dropped,",
}
_ABSENCES = {
    "non-finite": "keeps giving non-finite samples",
    "stuck": "dead or stuck",
    "clipping": "keeps clipping",
    "slipped": "has slipped against the others",
    "noisy": "no longer agrees with the others (noisy, loose or with changed gain)",
}


class Announced(Protocol):
    is_confirmed: bool
    """Whether the search has reported it, large enough or not. The search goes by this alone, so that
    `min_excess_db` only filters its events, and never changes them."""
    announced_by: str | None
    """The `id` of the model under which its start was reported."""
    signature: str | None


class Measurement(NamedTuple):
    start_cell: int
    stop_cell: int
    peak_cell: int
    rise: float
    window: int
    band_hz: tuple[float, float]
    chance_per_hour: float

    @classmethod
    def of(cls, episode: Episode, thresholds: Thresholds) -> "Measurement":
        peak, suite = episode.peak, thresholds.suite
        return cls(
            *(episode.start_cell, episode.stop_cell, episode.peak_cell, peak.rise, peak.window),
            suite.layout.group_band_hz(suite.groups[peak.test]),
            thresholds.chance_per_hour(episode.rises),
        )


class Reporter:
    """Collects `updates`. Positions come in counted from `first_sample`, and go out on the input's clock."""

    def __init__(self, model: Model, first_sample: int, min_excess_db: float) -> None:
        self.model, self.first_sample, self._min_excess_db = model, first_sample, min_excess_db
        self.order: Array | None = None
        """For each of the model's channels, the input's column."""
        self.updates: list[Event | Notice] = []
        self.too_small = 0
        self._recent: dict[object, tuple[int, int, int]] = {}

    def event(
        self,
        subject: Announced,
        has_ended: bool,
        measured: Measurement,
        direction: Direction,
        is_from_ignored: bool,
    ) -> None:
        """Report its start, if that is still to do and it is large enough, and its end."""
        layout, excess_db = self.model.layout, round(10 * math.log10(1 + measured.rise), 2)
        states: list[Literal["started", "ended"]] = []
        subject.is_confirmed = True
        if subject.announced_by is None and excess_db >= self._min_excess_db:
            subject.announced_by, states = self.model.id, ["started"]
        if subject.announced_by is None:
            self.too_small += has_ended
            return
        start, stop, middle = (self.first_sample + cell * layout.cell_samples for cell in measured[:3])
        for state in [*states, "ended"] if has_ended else states:
            event = Event(
                id=f"{subject.announced_by}-{start}",
                state=state,
                start_sample=start,
                stop_sample=stop if state == "ended" else None,
                peak_sample=min(max(middle, start), stop - 1),
                excess_db=excess_db,
                window_s=layout.windows_s[measured.window],
                model=subject.announced_by,
                band_hz=measured.band_hz,
                signature=subject.signature,
                chance_per_hour=min(_rounded_up(measured.chance_per_hour), self.model.false_alarms_per_hour),
                ignored=is_from_ignored or subject.signature in self.model.ignored_names,
                **direction._asdict(),
            )
            self.updates.append(event)

    def notice(self, kind: Kind, position: int, message: str, channels: Sequence[int] = ()) -> None:
        columns = list(channels) if self.order is None else sorted(self.order[list(channels)].tolist())
        if channels and kind != "gap":
            message = f"{name_channels(columns, self.model.channel_names)}: {message}"
        self.updates.append(Notice(kind, message, self.first_sample + position, tuple(columns)))

    def _is_news(self, key: object, start: int, stop: int) -> bool:
        """Whether a fault over these samples is worth a notice."""
        same = _SAME_FAULT_WINDOWS * self.model.layout.shortest_samples
        seen, told, count = self._recent.get(key, (-(1 << 62), -(1 << 62), 0))
        wait = same * min(4 ** max(0, count + 1 - _FREE_NOTICES), _LONGEST_WAIT)
        count = 0 if start > seen + 4 * wait else count
        is_news = (start > seen + same and start > told + wait) or count == 0
        self._recent[key] = (stop, start, count + 1) if is_news else (stop, told, count)
        return is_news

    def _near(self, position: int) -> str:
        return f"near sample {self.first_sample + position}"

    def withheld(self, start: int, stop: int, fault: int, channels: Sequence[int]) -> None:
        if self._is_news(fault, start, stop):
            message = f"{_FAULTS[fault]} {self._near(start)}; results there are withheld"
            if fault == CLIPPED:
                self.notice("sensor", start, message, channels)
            else:
                self.notice("gap", start, f"all channels: {message}", channels)

    def muted(self, position: int, fault: int, channels: Sequence[int]) -> None:
        if sum(self._is_news((fault, channel), position, position) for channel in channels):
            self.notice(
                "sensor", position, f"{_FAULTS[fault]} {self._near(position)}; the others carry on", channels
            )

    def slipped(self, position: int, channels: Sequence[int]) -> None:
        if self._is_news(("slipped", *channels), position, position):
            message = f"has slipped by a sample or two against the others ({self._near(position)})"
            self.notice("sensor", position, message, channels)

    def burst(self, position: int, channels: Sequence[int]) -> None:
        if self._is_news("burst", position, position):
            message = (
                f"a burst that no other sensor shares, so not reported as an event ({self._near(position)})"
            )
            self.notice("sensor", position, message, channels)

    def overload(self, position: int, channels: Sequence[int]) -> None:
        if self._is_news("overload", position, position):
            message = f"clipping during a loud event, whose level is understated ({self._near(position)})"
            self.notice("level", position, message, channels)

    def left_out(self, position: int, channel: int, cause: str, remaining: int) -> None:
        self.notice(
            "sensor", position, f"{_ABSENCES[cause]}; left out, carrying on with {remaining}", [channel]
        )

    def taken_back(self, position: int, channel: int) -> None:
        self.notice("sensor", position, "recovered, and back in use", [channel])

    def reordered(self, position: int, order: Array) -> None:
        self.order = None if np.array_equal(order, np.arange(len(order))) else order
        if self.order is None:
            self.notice("level", position, "the channels are in the model's order again")
            return
        columns = ",".join(str(column + 1) for column in order.tolist())
        message = (
            f"the channels come in another order than in training; they are now taken in the order {columns}"
        )
        self.notice("level", position, message)

    def far_level(
        self, position: int, output_db: float, input_db: float, is_raised: bool, adapt: bool
    ) -> None:
        cause = (
            "it may be the wrong model, a faulty sensor or an event in progress"
            if is_raised
            else "check the units and gain"
        )
        effect = "Detection goes on"
        if is_raised or not adapt:
            effect += " against the recent past" + (
                ", and the background is learned if it stays" if adapt else ""
            )
        self.notice(
            "level",
            position,
            f"the stream's level is far from the model's, by {input_db:+.0f} dB at the input and "
            f"{output_db:+.0f} dB after cancelling: {cause}. {effect}",
        )

    def lasting_change(self, position: int, samples: int) -> None:
        seconds = samples / self.model.rate_hz
        message = (
            f"the level has stayed raised for {seconds:.1f} s, and is being learned as the new background"
        )
        self.notice("background", position, message)

    def tracking(self, position: int, tracking: Tracking | None) -> None:
        message = f"has become restless; now tracking {TRACKING[tracking]}" if tracking else "is steady again"
        if self._is_news("tracking", position, position):
            self.notice("background", position, f"the background {message}")

    def recognised(self, position: int, model: Model) -> None:
        self.notice(
            "background", position, f"the background is one that was seen before; back to model {model.id}"
        )

    def not_learned(self, position: int, reason: str) -> None:
        self.notice("background", position, f"the background could not be learned yet: {reason}")

    def retrained(self, position: int, model: Model) -> None:
        self.notice("trained", position, f"learned the background again, as model {model.id}")


def _rounded_up(chance_per_hour: float) -> float:
    """To two digits, and upwards, so that asking for that rate does report the event."""
    chance_per_hour = max(chance_per_hour, 1e-12)
    unit = 10 ** (math.floor(math.log10(chance_per_hour)) - 1)
    return float(f"{math.ceil(chance_per_hour / unit - 1e-6) * unit:.2g}")
