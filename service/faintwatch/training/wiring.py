"""Checking an array's positions and polarities against its background."""

import numpy as np

from faintwatch.design.steered import steered_hop
from faintwatch.geometry.array import Geometry, Wiring
from faintwatch.geometry.estimate import Estimator
from faintwatch.geometry.evidence import Evidence
from faintwatch.geometry.steering import Waves
from faintwatch.geometry.wiring import MESSAGES, Miswiring, check_wiring, reversed_neighbours
from faintwatch.model.model import Model
from faintwatch.training.checks import name_channels

_LOW_BINS = 256


def background_evidence(model: Model, waves: Waves) -> tuple[Estimator, Evidence]:
    """The background taken as an event, on top of noise as weak as its quieter directions."""
    hop = steered_hop(model.layout, waves)
    short_time = model.short_time(waves.channels, 2 * hop)
    covariance, count = short_time.covariance, len(waves.channels)
    floor = np.linalg.eigvalsh(covariance)[:, : max(1, count // 2)].mean(axis=1)
    frames = max(1, model.fitted_samples // short_time.hop)
    seen = frames * covariance / floor[:, np.newaxis, np.newaxis]
    evidence = Evidence(seen, frames * np.broadcast_to(np.eye(count, dtype=complex), seen.shape), frames)
    return Estimator(waves, short_time.cycles * model.rate_hz, 2 * short_time.hop / model.rate_hz), evidence


def _find(model: Model, geometry: Geometry, channels: list[int]) -> Miswiring | None:
    if not model.is_complex:
        spectrum = model.spectrum(channels)
        grid = spectrum.grid(2)
        wavelengths_m = geometry.speed_m_s[0] / (grid.cycles[1 : 1 + _LOW_BINS] * model.rate_hz)
        covariance = spectrum.bins(grid)[1 : 1 + _LOW_BINS]
        if found := reversed_neighbours(geometry.positions_m[channels], covariance, wavelengths_m):
            return Miswiring(reversed=found)
    estimator, evidence = background_evidence(model, Waves(geometry, channels))
    return check_wiring(estimator, evidence, estimator.fit(evidence))


def check_array(model: Model, geometry: Geometry) -> tuple[Geometry, list[str]]:
    """`geometry` with the sensors that the background shows to be miswired, and a note for each."""
    channels = geometry.usable(model.active)
    can_tell = len(channels) >= 3 and not model.recipe.separate and Waves(geometry, channels).radius_m > 0
    found = _find(model, geometry, channels) if can_tell else None
    changes: dict[int, Wiring] = found.changes(geometry, channels) if found else {}
    notes = [f"{name_channels([at], model.channel_names)}: {MESSAGES[each]}." for at, each in changes.items()]
    return geometry.rewired(changes), [note[0].upper() + note[1:] for note in notes]
