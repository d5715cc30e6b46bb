"""Choosing the samples to train on."""

import numpy as np
from numpy.typing import NDArray

from faintwatch.errors import InputError
from faintwatch.recordings.parts import Samples
from faintwatch.recordings.recording import Recording, Stored

_QUIET_BYTES = 12 * 2**20
"""The most that is chosen unasked, in single precision. Training needs about twelve times as much."""
_MOST_CANDIDATES = 32
_SHORT_SAMPLES = 16384
_CELLS = 64
_BANDS = 6


def single_row_bytes(recording: Recording) -> int:
    return recording.channels * (8 if recording.is_complex else 4)


def longest_complete(recording: Recording, start: int, stop: int) -> tuple[int, int]:
    """The longest stretch of the span in which every channel has samples."""
    spans = recording.complete_spans(start, stop)
    if not spans:
        present = np.isfinite(recording.read(start, min(stop, start + 1024))).any(axis=0)
        names = recording.channel_names or [f"channel {n + 1}" for n in range(recording.channels)]
        absent = [name for name, is_there in zip(names, np.ravel(present), strict=True) if not is_there]
        which = f"{absent[0]} has" if 0 < len(absent) < recording.channels else "the input has"
        raise InputError(
            f"{which} no samples at {start / recording.rate_hz:g} s, and nowhere in the span do all channels "
            "have some; choose another span, or leave channels out with --channels"
        )
    return max(spans, key=lambda span: span[1] - span[0])


def quiet_span(recording: Stored, band_hz: tuple[float, float] | None) -> tuple[int, int]:
    """A steady span at the recording's usual level. It reads a few dozen candidates, one at a time.

    The very quietest span would be a poor choice: if a machine was off then, all the rest is an event.
    """
    first, last = longest_complete(recording, 0, recording.n_samples)
    spans = recording.complete_spans(0, recording.n_samples)
    total = sum(stop - start for start, stop in spans)
    wanted = max(total // 4, min(total // 3, _SHORT_SAMPLES))
    length = min(wanted, last - first, _QUIET_BYTES // single_row_bytes(recording))
    if length < 16 * _CELLS:
        return first, last  # Too short to choose from.
    step = max(length // 8, total // _MOST_CANDIDATES)
    starts = [start for begin, end in spans for start in range(begin, end - length + 1, step)]
    starts = starts[:: -(-len(starts) // _MOST_CANDIDATES)]

    levels, unrest = [], []
    for start in starts:
        cells_db = _band_levels_db(recording.read(start, start + length), recording.rate_hz, band_hz)
        level_db = np.median(cells_db, axis=0)
        levels.append(level_db)
        unrest.append(np.abs(cells_db - level_db).max(axis=0).mean())
    usable = np.isfinite(unrest)
    if not usable.any():
        return starts[0], starts[0] + length  # Training will say which channel is at fault.
    usual_db = np.quantile(np.array(levels)[usable], 1 / 3, axis=0)
    cost_db = np.array(unrest) + np.abs(np.array(levels) - usual_db).mean(axis=1)
    start = starts[int(np.nanargmin(cost_db))]
    return start, start + length


def _band_levels_db(x: Samples, rate_hz: float, band_hz: tuple[float, float] | None) -> NDArray[np.float64]:
    """(cells, bands): levels averaged over the channels. NaN if a channel is flat or not finite."""
    size = len(x) // _CELLS
    is_complex = np.iscomplexobj(x)
    frequencies_hz = (np.fft.fftfreq if is_complex else np.fft.rfftfreq)(size, 1 / rate_hz)
    bins = np.argsort(frequencies_hz)
    if band_hz:
        inside = bins[(frequencies_hz[bins] >= band_hz[0]) & (frequencies_hz[bins] <= band_hz[1])]
        bins = inside if len(inside) else bins
    bands = np.array_split(bins, min(_BANDS, max(1, len(bins) // 8)))
    taper = np.hanning(size)[:, None]
    levels_db = np.empty((_CELLS, len(bands)))
    with np.errstate(all="ignore"):
        for index, cell in enumerate(x[: size * _CELLS].reshape(_CELLS, size, -1)):
            spectrum = (np.fft.fft if is_complex else np.fft.rfft)((cell - cell.mean(axis=0)) * taper, axis=0)
            power = np.abs(spectrum) ** 2
            levels_db[index] = [10 * np.log10(power[band].mean(axis=0)).mean() for band in bands]
    return np.where(np.isfinite(levels_db), levels_db, np.nan)
