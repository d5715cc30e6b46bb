"""The positions, speed and carrier for a recording: from the settings, or else from its own headers."""

from dataclasses import replace
from typing import Any

import numpy as np

from faintwatch.analysis.observer import Observer
from faintwatch.errors import InputError
from faintwatch.geometry.array import Input, make_geometry
from faintwatch.geometry.earth import local_metres
from faintwatch.recordings.recording import Recording
from faintwatch.settings import Settings
from faintwatch.training.checks import choose_band


def geometry_options(recording: Recording, settings: Settings, observer: Observer) -> dict[str, Any]:
    """Keyword arguments for `train`."""
    options = settings.geometry_options()
    if recording.positions_m is not None:
        options["positions_m"] = recording.positions_m
    elif settings.positions:
        options["positions_m"] = replace(options["positions_m"], time_ns=recording.start_ns)
    elif recording.coordinates and len({each[:2] for each in recording.coordinates}) > 1:
        positions_m = local_metres(np.array(recording.coordinates))
        band_hz = choose_band(settings.band, recording.rate_hz, recording.is_complex)
        data = Input(
            recording.channels, recording.rate_hz, band_hz, recording.is_complex, recording.channel_names
        )
        try:
            make_geometry(positions_m, settings.speed, settings.carrier, data)
            options["positions_m"] = positions_m
        except InputError as error:
            # Nobody asked for directions, so headers that cannot give them must not stop the scan.
            if options:
                raise
            observer.note(
                f"The input's own positions are not used: {str(error).replace('a speed', '--speed')}."
            )
    if "positions_m" in options and recording.is_complex and recording.carrier_hz:
        options.setdefault("carrier_hz", recording.carrier_hz)
    return options
