"""A model over frequency: the background's eigenvalues, where it comes from, and how much is cancelled."""

from pathlib import Path

from faintwatch import Model
from faintwatch.plots.array import draw_background, draw_sensors
from faintwatch.plots.figure import BLUE, GREEN, ORANGE, stacked_axes


def plot_model(path: Path, title: str, model: Model) -> None:
    spectra = model.spectra()
    order = spectra.frequencies_hz.argsort()
    frequencies_hz = spectra.frequencies_hz[order]
    strongest_first = -spectra.eigenvalues_db[order]
    strongest_first.sort(axis=1)

    geometry = model.geometry
    with stacked_axes(path, title, (2, 2, 1) if geometry else (2, 1), geometry is not None) as panels:
        if geometry:
            draw_sensors(panels.pop(), model, geometry)
            draw_background(panels.pop(1), model, geometry)
        eigenvalues, cancellation = panels
        groups = (
            (-strongest_first[:, : model.sources], ORANGE, "removed"),
            (-strongest_first[:, model.sources :], BLUE, "weighted by quietness"),
        )
        for levels_db, colour, fate in groups:
            if levels_db.size:
                lines = eigenvalues.plot(frequencies_hz, levels_db, color=colour, linewidth=0.7)
                lines[0].set_label(f"{len(lines)} {fate}")
        eigenvalues.set_ylabel("Background's eigenvalues (dB)")
        cancellation.plot(frequencies_hz, spectra.cancellation_db[order], color=BLUE, linewidth=0.8)
        cancellation.set_ylabel("Cancellation (dB)")
        cancellation.set_xlabel("Frequency (Hz)")
        cancellation.set_xlim(frequencies_hz[0], frequencies_hz[-1])
        if model.band_hz[1] - model.band_hz[0] < 0.99 * (frequencies_hz[-1] - frequencies_hz[0]):
            for panel in (eigenvalues, cancellation):
                panel.axvspan(*model.band_hz, color=GREEN, alpha=0.12, linewidth=0, label="band watched")
        eigenvalues.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=3, frameon=False)
