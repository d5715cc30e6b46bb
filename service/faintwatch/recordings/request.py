"""How the user wants the input to be read."""

import math
from dataclasses import dataclass

from faintwatch.errors import InputError
from faintwatch.recordings.parts import Survey
from faintwatch.recordings.utc import parse_zone
from faintwatch.units import Time

_ROUNDED_RATE = 0.01


@dataclass(frozen=True)
class Request:
    rate_hz: float | None = None
    channels: str | None = None
    raw: str | None = None
    allow_truncated: bool = False
    model_rate_hz: float | None = None
    """Used if nothing else gives the rate."""
    model_channels: tuple[str, ...] | None = None
    """Picked, in this order, if the input has them. A few of them may be absent."""
    skip_start: Time | None = None
    """Left out of each file, as a gap."""
    side_by_side: bool | None = None
    """None leaves it to the files whether they were recorded together or one after another."""
    iq: bool = False
    timezone: str | None = None
    dataset: str | None = None

    def survey(self) -> Survey:
        if self.rate_hz is not None and not 0 < self.rate_hz < math.inf:
            raise InputError(f"--rate is {self.rate_hz}; it must be a number of hertz above 0")
        zone = None if self.timezone is None else parse_zone(self.timezone)
        return Survey(self.rate_hz, self.allow_truncated, zone, self.dataset, self.iq)

    def settle_rate(self, stated_hz: float | None, name: object, found: Survey) -> float:
        """--rate may refine a stated rate, which in a WAV is a whole number, but not contradict it."""
        given_hz = self.rate_hz
        if given_hz and stated_hz:
            refines = abs(given_hz / stated_hz - 1) <= _ROUNDED_RATE or stated_hz == max(1, round(given_hz))
            if not refines:
                raise InputError(
                    f"{name} has a sample rate of {stated_hz:.10g} Hz, but --rate is {given_hz:.10g}"
                )
        if rate_hz := given_hz or stated_hz:
            return rate_hz
        if self.model_rate_hz is None:
            why = f" ({found.why_no_rate})" if found.why_no_rate else ""
            raise InputError(f"{name} does not give its sample rate{why}; give it with --rate HZ")
        found.note(
            f"{name} does not give its sample rate, so the model's is used: {self.model_rate_hz:.10g} Hz"
        )
        return self.model_rate_hz
