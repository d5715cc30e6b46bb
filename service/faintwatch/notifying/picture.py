"""The picture of an alarm: its clip before and after cancellation."""

import json
import math
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import signal

import faintwatch
from faintwatch.plots.figure import BLUE, GREY, ORANGE, stacked_axes
from faintwatch_client.wire import Message

_COLUMNS = 120
_LEAST_ROWS = 10
_MOST_CHANNELS = 16
_drawing = threading.Lock()
"""Matplotlib's settings are global."""


def draw(files: Mapping[str, bytes], event: Message, title: str, folder: Path) -> Path:
    """Writes the clip's `files` and the picture into `folder`, and returns the picture's path."""
    for name in ("raw.json", "raw.wav", "cancelled.json", "cancelled.wav"):
        (folder / name).write_bytes(files[name])
    rate_hz, onset = event["rate_hz"], event["start_sample"]
    sidecar = json.loads(files["raw.json"])
    first_s = (sidecar["start_sample"] - onset) / rate_hz
    # The cancelled version holds only the searched band, and what leaks out of it would pass for an event.
    band_hz = sidecar.get("band_hz") or (-rate_hz / 2, rate_hz / 2)
    path = folder / "event.png"
    with _drawing, stacked_axes(path, title, (2, 2, 1.4)) as (*pictures, level):
        parts = ("raw", "As recorded", GREY), ("cancelled", "Cancelled", BLUE)
        for panel, (name, label, colour) in zip(pictures, parts, strict=True):
            frequencies_hz, times_s, power = _spectrogram(
                faintwatch.read(folder / f"{name}.wav").samples, rate_hz, band_hz
            )
            # Each frequency against its own median, so that both panels show what stands out.
            contrast_db = _over_median_db(power)
            if name == "raw":
                panel.set_title("Power over its median at each frequency", loc="left", fontsize="medium")
            mesh = panel.pcolormesh(
                first_s + times_s, frequencies_hz, contrast_db, vmin=0, vmax=20, cmap="magma"
            )
            panel.set_ylabel(f"{label} (Hz)")
            panel.grid(False)
            level.plot(first_s + times_s, _over_median_db(power.sum(axis=0)), color=colour, label=label)
        level.figure.colorbar(mesh, ax=pictures, label="dB", pad=0.01)
        last_s = first_s + times_s[-1]
        stop_s = last_s if event["stop_sample"] is None else (event["stop_sample"] - onset) / rate_hz
        level.axvspan(0, min(stop_s, last_s), color=ORANGE, alpha=0.3, linewidth=0)
        level.set(ylabel="Total (dB)", xlabel="Time from the onset (s)")
        level.legend(frameon=False, loc="upper right")
    return path


def _spectrogram(
    samples: NDArray[Any], rate_hz: float, band_hz: Sequence[float]
) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Frequencies within the band, times, and the power summed over channels."""
    x = np.nan_to_num(samples[:, :: -(-samples.shape[1] // _MOST_CHANNELS)], posinf=0, neginf=0)
    resolving = math.ceil(_LEAST_ROWS * rate_hz / (band_hz[1] - band_hz[0]))
    length = max(min(max(2 * len(x) // _COLUMNS, resolving), len(x) // 4), 2)
    is_complex = np.iscomplexobj(x)
    frequencies_hz, times_s, power = signal.spectrogram(
        x.T.astype(np.result_type(x, float)),
        rate_hz,
        "hann",
        length,
        length // 2,
        return_onesided=not is_complex,
    )
    rising = np.argsort(frequencies_hz)
    first, stop = np.searchsorted(frequencies_hz[rising], band_hz)
    rising = rising[max(min(first, stop - 1), 0) : stop + 1]
    # Neighbouring frequencies are averaged, down to about as many rows as a phone can show.
    starts = np.arange(0, len(rising), -(-len(rising) // 64))
    widths = np.diff([*starts, len(rising)])
    merged = np.add.reduceat(power.sum(axis=0)[rising], starts) / widths[:, np.newaxis]
    return np.add.reduceat(frequencies_hz[rising], starts) / widths, times_s, merged


def _over_median_db(power: NDArray[Any]) -> NDArray[Any]:
    tiny = np.finfo(float).tiny
    return np.asarray(
        10 * (np.log10(power + tiny) - np.log10(np.median(power, axis=-1, keepdims=True) + tiny))
    )
