"""Episodes and faults -> the events and notices that users read."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from faintwatch.design.canceller import Canceller
from faintwatch.detection.diagnosis import Finding
from faintwatch.detection.episodes import Episode
from faintwatch.detection.intake import NON_FINITE, STUCK, WILD, ZERO
from faintwatch.detection.updates import Event, Notice
from faintwatch.model.model import Model
from faintwatch.training.checks import name_channels

# A signature fits if it hears this much more of an event than it would of one from anywhere, as a share
# of the way to a perfect match.
_LEAST_FIT = 0.4

_FAULTS = {
    NON_FINITE: "non-finite (NaN or infinite)",
    WILD: "a huge spike that no other sensor shares",
    ZERO: "zero-filled (dead)",
    STUCK: "stuck at one value",
}
_FINDINGS = {
    "clipping": "clipping (lower the gain), or briefly stuck",
    "overload": "clipping during a loud event, whose level is understated",
    "slipped": "slipped by a sample or two against the others",
    "noisy": "a burst that no other sensor shares, so not reported as an event",
}
_ABSENCES = {
    "non-finite": "keeps giving non-finite samples",
    "stuck": "dead or stuck",
    "clipping": "keeps clipping",
    "slipped": "has slipped against the others",
    "noisy": "no longer agrees with the others (noisy, loose or with changed gain)",
}


class Reporter:
    """Collects `updates`. Positions come in counted from `first_sample`, and go out on the input's clock."""

    def __init__(self, model: Model, first_sample: int) -> None:
        self.model = model
        self.first_sample = first_sample
        self.updates: list[Event | Notice] = []
        self._open_model = model.id

    def event(self, state: Literal["started", "ended"], episode: Episode, canceller: Canceller) -> None:
        layout, peak = self.model.layout, episode.peak
        if state == "started":
            self._open_model = self.model.id
        start, stop = (
            self.first_sample + cell * layout.cell_samples for cell in (episode.start, episode.stop)
        )
        middle = (
            self.first_sample + (2 * peak.end - layout.window_cells[peak.window]) * layout.cell_samples // 2
        )
        self.updates.append(
            Event(
                id=f"{self._open_model}-{start}",
                state=state,
                start_sample=start,
                stop_sample=stop if state == "ended" else None,
                peak_sample=min(max(middle, start), stop - 1),
                excess_db=round(10 * math.log10(1 + peak.value), 2),
                window_s=layout.windows_s[peak.window],
                model=self._open_model,
                band_hz=layout.group_band_hz(peak.group),
                signature=self._signature(episode, canceller),
            )
        )

    def _signature(self, episode: Episode, canceller: Canceller) -> str | None:
        bands = self.model.layout.n_bands
        heard, chance = episode.excess[bands:], canceller.signature_contrast
        if not len(heard):
            return None
        best = int(np.argmax(heard))
        least = chance[best] + _LEAST_FIT * (1 - chance[best])
        return (
            self.model.signature_names[best] if heard[best] > least * episode.excess[:bands].sum() else None
        )

    def notice(
        self,
        kind: Literal["gap", "sensor", "background", "level", "trained"],
        position: int,
        message: str,
        channels: Sequence[int] = (),
    ) -> None:
        if channels and kind == "sensor":
            message = f"{name_channels(channels, self.model.channel_names)}: {message}"
        self.updates.append(Notice(kind, message, self.first_sample + position, tuple(channels)))

    def fault(self, position: int, fault: int, channels: Sequence[int], everywhere: bool) -> None:
        message = f"{_FAULTS[fault]} near sample {self.first_sample + position}; results there are withheld"
        if everywhere:
            self.notice("gap", position, f"all channels: {message}", channels)
        else:
            self.notice("sensor", position, message, channels)

    def finding(self, position: int, finding: Finding) -> None:
        if finding.cause == "zero-filled":
            self.fault(position, ZERO, finding.channels, everywhere=True)
        else:
            message = f"{_FINDINGS[finding.cause]} (near sample {self.first_sample + position})"
            self.notice("sensor", position, message, finding.channels)

    def left_out(self, position: int, channel: int, cause: str, remaining: int) -> None:
        self.notice(
            "sensor", position, f"{_ABSENCES[cause]}; left out, carrying on with {remaining}", [channel]
        )

    def taken_back(self, position: int, channel: int) -> None:
        self.notice("sensor", position, "recovered, and back in use", [channel])

    def far_level(
        self, position: int, output_db: float, input_db: float, is_raised: bool, adapt: bool
    ) -> None:
        cause = (
            "it may be the wrong model, a faulty sensor or an event in progress"
            if is_raised
            else "check the units and gain"
        )
        if adapt:
            effect = "Nothing is detected until it falls or is learned" if is_raised else "Detection goes on"
        else:
            effect = "Nothing is detected until it falls" if is_raised else "Only loud events will be found"
        self.notice(
            "level",
            position,
            f"the stream's level is far from the model's, by {input_db:+.0f} dB at the input and "
            f"{output_db:+.0f} dB after cancelling: {cause}. {effect}",
        )

    def lasting_change(self, start: int, position: int) -> None:
        seconds = (position - start) / self.model.rate_hz
        message = (
            f"the level has stayed raised for {seconds:.1f} s, and is being learned as the new background"
        )
        self.notice("background", position, message)

    def not_learned(self, position: int, reason: str) -> None:
        self.notice("background", position, f"the background could not be learned yet: {reason}")

    def retrained(self, position: int, model: Model) -> None:
        self.notice("trained", position, f"learned the background again, as model {model.id}")
