"""Checking an array's positions and polarities against its background."""

from dataclasses import replace

import numpy as np

from faintwatch.design.steered import steered_hop
from faintwatch.geometry.array import Geometry, Input, Positions, make_geometry
from faintwatch.geometry.estimate import Estimator
from faintwatch.geometry.evidence import Evidence
from faintwatch.geometry.steering import Waves
from faintwatch.geometry.wiring import MESSAGES, Miswiring, check_wiring, reversed_neighbours
from faintwatch.model.model import Model
from faintwatch.threads import one_thread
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


def with_geometry(model: Model, geometry: Geometry) -> Model:
    """`model` with positions, and with a note for each sensor that the background shows to be miswired."""
    channels = geometry.usable(model.active)
    can_tell = len(channels) >= 3 and not model.recipe.separate and Waves(geometry, channels).radius_m > 0
    with one_thread():
        found = _find(model, geometry, channels) if can_tell else None
    changes = found.changes(geometry, channels) if found else {}
    notes = [f"{name_channels([at], model.channel_names)}: {MESSAGES[each]}." for at, each in changes.items()]
    notes = [note[0].upper() + note[1:] for note in notes]
    return replace(model, geometry=geometry.rewired(changes), notes=(*model.notes, *notes))


def with_positions(
    model: Model, positions_m: Positions | None, speed_m_s: object = None, carrier_hz: float | None = None
) -> Model:
    """The same for what a user gives. It needs no samples, and keeps a speed and a carrier that are not
    given."""
    data = Input(model.channels, model.rate_hz, model.band_hz, model.is_complex, model.channel_names)
    if old := model.geometry:
        speed_m_s, carrier_hz = speed_m_s or old.speed_m_s, carrier_hz or old.carrier_hz or None
    geometry, notes = make_geometry(positions_m, speed_m_s, carrier_hz, data)
    assert geometry is not None
    return with_geometry(replace(model, notes=(*model.notes, *notes)), geometry)
