"""Panels for a model with positions: a map of the sensors, and where the background comes from."""

import numpy as np
from matplotlib.axes import Axes

from faintwatch.design.steered import steered_hop
from faintwatch.geometry.array import Geometry, aperture_m
from faintwatch.geometry.background import AZIMUTHS_DEG, power_by_azimuth_db
from faintwatch.geometry.steering import Waves
from faintwatch.model.model import Model
from faintwatch.plots.figure import BLUE, GREY, ORANGE, RED, label_azimuths

_STYLES = {"ok": (BLUE, "^"), "reversed": (ORANGE, "v"), "misplaced": (RED, "X"), "unused": (GREY, ".")}
_MOST_LABELS, _RANGE_DB = 40, 12


def draw_sensors(panel: Axes, model: Model, geometry: Geometry) -> None:
    unit, metres = ("km", 1000) if aperture_m(geometry.positions_m) > 3000 else ("m", 1)
    places, wiring = geometry.positions_m[:, :2] / metres, np.array(geometry.wiring)
    for state, (colour, marker) in reversed(_STYLES.items()):
        if (chosen := wiring == state).any():
            label = "in use" if state == "ok" else state
            panel.plot(*places[chosen].T, marker, color=colour, label=label)
    named = np.flatnonzero(wiring != "unused")
    for channel in named if len(named) <= _MOST_LABELS else ():
        name = model.channel_names[channel] if model.channel_names else str(channel + 1)
        # Of a SEED name, the station is enough.
        name = name.split(".")[1] if name.count(".") == 3 else name
        panel.annotate(name, places[channel], (4, 4), textcoords="offset points", fontsize=7, rotation=30)
    panel.set(xlabel=f"East ({unit})", ylabel=f"North ({unit})")
    panel.set_aspect("equal", adjustable="datalim")
    panel.margins(0.15)
    panel.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=4, frameon=False)


def draw_background(panel: Axes, model: Model, geometry: Geometry) -> None:
    """Azimuth against frequency."""
    label_azimuths(panel, "Background from (°)")
    if len(channels := geometry.usable(model.active)) < 2:
        return
    waves = Waves(geometry, channels)
    short_time = model.short_time(channels, 2 * steered_hop(model.layout, waves))
    frequencies_hz = short_time.cycles * model.rate_hz
    power_db = power_by_azimuth_db(waves, short_time.covariance, frequencies_hz)
    top_db, half_hz = float(power_db.max()), model.rate_hz / short_time.hop / 4
    image = panel.imshow(
        power_db.T,
        cmap="Blues",
        vmin=max(top_db - _RANGE_DB, float(np.median(power_db))),
        extent=(frequencies_hz[0] - half_hz, frequencies_hz[-1] + half_hz, 0, AZIMUTHS_DEG[-1] + 1),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    panel.figure.colorbar(
        image, ax=panel, location="top", aspect=50, label="Plane wave's share of the power (dB)"
    )
