"""The sensors that directions rest on, as channels drop out or prove miswired, and what is built for them."""

import math
from dataclasses import dataclass

import numpy as np

from faintwatch.design.steered import steered_hop
from faintwatch.detection.filtering import Filter
from faintwatch.detection.reporter import Reporter
from faintwatch.detection.steered.beams import Beams
from faintwatch.detection.steered.bearing import Bearing
from faintwatch.detection.steered.whitening import FixedWhitening, TrackedWhitening, Whitening
from faintwatch.geometry.array import Geometry
from faintwatch.geometry.estimate import Estimator
from faintwatch.geometry.steering import Waves
from faintwatch.geometry.wiring import MESSAGES

_KEPT_BEAMFORMERS = 4


@dataclass(frozen=True, eq=False)
class Beamformer:
    """All that depends on the model, the filter and the channels in use."""

    whitening: Whitening
    estimator: Estimator
    beams: Beams


class Sensors:
    def __init__(self, geometry: Geometry, reporter: Reporter) -> None:
        self._geometry, self._reporter = geometry, reporter
        self._kept: dict[object, Beamformer | None] = {}

    def beamformer(self, running: Filter, power: float) -> Beamformer | None:
        """None if too few sensors are left. `power` is the input's level over its level in training."""
        channels = self._geometry.usable(running.active)
        key = (
            running.model,
            running.tracking,
            tuple(channels),
            self._geometry.wiring,
            round(math.log10(power)),
        )
        if key not in self._kept:
            self._kept = dict(list(self._kept.items())[1 - _KEPT_BEAMFORMERS :])
            self._kept[key] = self._build(running, channels, power)
        return self._kept[key]

    def _build(self, running: Filter, channels: list[int], power: float) -> Beamformer | None:
        if len(channels) < 2 or not np.ptp(self._geometry.positions_m[channels], axis=0).any():
            return None
        model, waves = running.model, Waves(self._geometry, channels)
        if not waves.radius_m:
            return None
        hop = steered_hop(model.layout, waves)
        whitening = (
            TrackedWhitening(model, channels, hop, power, running.tracking)
            if running.tracking
            else FixedWhitening(model, channels, hop, power, waves.typical_delay_s * model.rate_hz)
        )
        estimator = Estimator(waves, whitening.cycles * model.rate_hz, 2 * hop / model.rate_hz)
        return Beamformer(whitening, estimator, Beams(whitening, estimator, model.layout))

    def check(self, bearing: Bearing) -> None:
        """Name any sensor that an event shows to be miswired, and allow for it from now on."""
        waves = bearing.estimator.waves
        if waves.geometry is self._geometry and (found := bearing.find_miswiring()):
            changes = found.changes(self._geometry, waves.channels)
            self._geometry, position = self._geometry.rewired(changes), bearing.until * bearing.whitening.hop
            for channel, wiring in changes.items():
                self._reporter.notice("sensor", position, MESSAGES[wiring], [channel])
