"""The direction of one event, from the frames that it has filled so far."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from faintwatch.detection.steered.whitening import Whitening
from faintwatch.geometry.estimate import TOO_SHORT, Direction, Estimator, Fit, degrees_apart
from faintwatch.geometry.evidence import Evidence
from faintwatch.geometry.wiring import Miswiring, check_wiring

Sector = tuple[float, float]

# Two waves are different ones from this many degrees apart, and from this many radians of phase on the
# sensors.
_OTHER_DEG, _OTHER_RADIANS = 20.0, 1.2
# A wave that shows only once another has been taken out must explain this share of what is left.
_BEHIND_SHARE, _BEHIND_RISE = 0.5, 2.0
_LEAST_PAST_FRAMES = 4
# An event's own noise is a mean over this many bins.
_NOISE_BINS, _LEAST_NOISE = 3, 1e-3


def is_within(azimuth_deg: float | None, sectors: Sequence[Sector]) -> bool:
    return azimuth_deg is not None and any(
        (azimuth_deg - first) % 360 <= ((last - first) % 360 or 360) for first, last in sectors
    )


def wave_behind(estimator: Estimator, front: Fit, rest: Evidence) -> tuple[Fit, Direction] | None:
    """The wave in `rest`, if it is a clear one, and from another side than the one in `front`."""
    fit = estimator.fit(rest)
    direction = estimator.direction(rest, fit)
    if direction.azimuth_deg is None or fit.share < _BEHIND_SHARE or fit.rise < _BEHIND_RISE:
        return None
    degrees = degrees_apart(direction.azimuth_deg, float(np.degrees(front.angles[0, 0])))
    radians = estimator.waves.apart(fit.angles[:1], front.angles[0], estimator.typical_hz)[0]
    is_other = degrees > max(_OTHER_DEG, 3 * (direction.azimuth_error_deg or 0)) and radians > _OTHER_RADIANS
    return (fit, direction) if is_other else None


class Bearing:
    """It begins at frame `start`. `before` is what went on just before that.

    One that `is_behind` began during another event, and is measured against that.
    """

    def __init__(
        self,
        whitening: Whitening,
        estimator: Estimator,
        start: int,
        before: Evidence | None,
        is_behind: bool = False,
    ) -> None:
        self.is_behind = is_behind
        self.whitening, self.estimator, self.until = whitening, estimator, start
        self.before = before if before and before.frames >= _LEAST_PAST_FRAMES else None
        self._fits: dict[tuple[Evidence, Miswiring], tuple[Evidence, Fit]] = {}
        self._opening: Evidence | None = None
        self._whole: Evidence | None = None
        self._miswiring = Miswiring()

    @property
    def has_frames(self) -> bool:
        return self._whole is not None

    def gather(self, start: int, stop: int) -> None:
        """Take in the frames from `start` to `stop` that are new to it."""
        start, stop = max(start, self.until, self.whitening.start), min(stop, self.whitening.stop)
        if start < stop:
            more, self.until = self.whitening.evidence(start, stop), stop
            self._opening, self._whole = self._opening or more, self._whole + more if self._whole else more

    def _levelled(self, evidence: Evidence) -> Evidence:
        evidence = self._miswiring.corrected(evidence)
        level = float(np.median(self._miswiring.corrected(self.before).level)) if self.before else 1.0
        if not self.whitening.follows_events:
            return evidence.over_level(level)
        # The true noise is then what the sensors do not have in common.
        noise = ndimage.uniform_filter1d(evidence.incoherent_level, _NOISE_BINS)
        return evidence.over_level(np.clip(noise, _LEAST_NOISE * level, level))

    def _fitted(self, raw: Evidence) -> tuple[Evidence, Fit]:
        """Levelled, and with its best wave. The opening and the whole are asked for more than once."""
        if (key := (raw, self._miswiring)) not in self._fits:
            self._fits = {
                each: fit for each, fit in self._fits.items() if each[0] in (self._opening, self._whole)
            }
            evidence = self._levelled(raw)
            self._fits[key] = evidence, self.estimator.fit(evidence)
        return self._fits[key]

    def find_miswiring(self) -> Miswiring | None:
        """What the event shows to be wrong with the array, once. Its own direction then allows for that."""
        if self._whole is None or self.is_behind or any(self._miswiring):
            return None
        found = check_wiring(self.estimator, *self._fitted(self._whole))
        self._miswiring = found or self._miswiring
        return found

    def direction(self, ignored: Sequence[Sector]) -> Direction:
        """From its opening or from the whole of it, whichever tells more: echoes and codas come later."""
        if self._opening is None or self._whole is None:
            return Direction(direction_note=TOO_SHORT)
        spans = [self._whole, *[self._opening] * (self._opening is not self._whole)]
        return min(
            (self._direction(each, ignored) for each in spans), key=lambda each: each.azimuth_error_deg or 999
        )

    def _direction(self, raw: Evidence, ignored: Sequence[Sector]) -> Direction:
        estimator = self.estimator
        if self.is_behind and self.before:
            return estimator.direction(self._levelled(raw).against(self._levelled(self.before)))
        evidence, fit = self._fitted(raw)
        # The strongest wave may be one that was there before the event began.
        if self.before:
            before = self._levelled(self.before)
            older = (
                fit.weights @ before.power(estimator.vectors(fit.angles[:1]))[:, 0] / fit.weights.sum() - 1
            )
            if older > max(1, fit.rise / 4) and (
                new := wave_behind(estimator, fit, evidence.against(before))
            ):
                return new[1]
        direction = estimator.direction(evidence, fit)
        if is_within(direction.azimuth_deg, ignored):
            other = wave_behind(estimator, fit, estimator.without(evidence, fit))
            if other and not is_within(other[1].azimuth_deg, ignored):
                return other[1]
        return direction
