"""A filter's merit: its gain for an event from anywhere, over the rise that its output needs on held-out
data."""

import math
from collections.abc import Sequence

import numpy as np

from faintwatch.polymat.matrix import Array, PolyMatrix
from faintwatch.polymat.subspace import Grid
from faintwatch.statistic.layout import Layout
from faintwatch.statistic.windows import window_means
from faintwatch.training.folds import Energies

_SLICES = 16
_CLIP, _TYPICAL_THRESHOLD = 5.0, 4.5
# A window against the two before it scatters this much, as a share of one against the next.
_SHORT_SCATTER = math.sqrt(0.75)
# The spread is taken over windows short enough for the held-out cells to hold this many.
_LEAST_WINDOWS = 128


def _gain_db(fir: PolyMatrix, layout: Layout, channel_gains: Array) -> float:
    """Averaged over the band in decibels, to favour no event spectrum, and less what is smeared away."""
    least = max(2 * fir.n_lags, 2 * _SLICES * layout.rate_hz / np.ptp(layout.band_hz))
    grid = Grid(1 << (math.ceil(least) - 1).bit_length(), layout.is_complex)
    response = grid.to_bins(fir.coefficients * channel_gains.astype(np.float32), fir.first_lag)
    power = np.sum(np.abs(response) ** 2, axis=(1, 2), dtype=float)
    bins = np.flatnonzero(layout.in_band(grid.cycles))
    flatten = np.zeros(len(power), np.float32)
    gain_db = 0.0
    for part in np.array_split(bins[np.argsort(grid.cycles[bins])], _SLICES):
        gain = power[part].mean() + np.finfo(np.float32).tiny
        flatten[part] = gain**-0.5
        gain_db += 10 * math.log10(gain) / _SLICES

    flat = grid.to_lags(response * flatten[:, np.newaxis, np.newaxis], -grid.size // 2, grid.size)
    envelope = np.sum(np.abs(flat) ** 2, axis=(1, 2), dtype=float)
    distance = np.abs(np.arange(grid.size) - np.searchsorted(np.cumsum(envelope), envelope.sum() / 2))
    windows = np.array(layout.window_cells)[:, np.newaxis] * layout.cell_samples
    kept = np.maximum(1 - distance / windows, 0) @ envelope / envelope.sum()
    return gain_db + float(np.mean(10 * np.log10(kept)))


def _clipped_rms(values: Array) -> Array:
    """Of each row. What is left of events is cut off, or the filter that cancels them would win."""
    sizes = np.abs(values)
    return np.asarray(
        np.sqrt(np.mean(np.minimum(sizes, _CLIP * np.median(sizes, axis=1, keepdims=True)) ** 2, axis=1))
    )


def merit_db(trials: Sequence[tuple[PolyMatrix, Energies]], layout: Layout, channel_scales: Array) -> float:
    """Larger is better, and differences are decibels of sensitivity.

    `channel_scales` gives an event's relative size on each channel.
    """
    total = sum(len(held.clean) for _, held in trials)
    cells = max(1, min(layout.window_cells[0], total // _LEAST_WINDOWS))
    widths, merits = np.diff(layout.bin_edges) / np.ptp(layout.bin_edges), []
    for fir, held in trials:
        means = window_means(held.energy[: layout.equal_bands], held.clean, cells) + 1e-300
        if means.shape[1] < 8:
            return -math.inf
        level = np.mean(np.minimum(means, _CLIP * np.median(means, axis=1, keepdims=True)), axis=1)
        # As in the detector, each band counts by how steady it is, against the better of two references.
        values, apart = means / level[:, np.newaxis], min(2, cells)
        steadiness = 1 / (_clipped_rms(values[:, apart:] - values[:, :-apart]) ** 2 + 1e-30)
        logs = np.log(steadiness @ values / steadiness.sum())[np.newaxis]
        long, short = _clipped_rms(logs - logs.mean())[0], _clipped_rms(logs[:, apart:] - logs[:, :-apart])[0]
        scatter = min(long, _SHORT_SCATTER * short) * math.sqrt(cells / layout.window_cells[0])
        rise = math.expm1(min(_TYPICAL_THRESHOLD * scatter, 50)) + 1e-300
        level_db = 10 * float(widths @ np.log10(level / widths))
        merits.append(_gain_db(fir, layout, channel_scales) - level_db - 10 * math.log10(rise))
    return float(np.mean(merits))
