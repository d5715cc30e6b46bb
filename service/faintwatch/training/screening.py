"""Events and changes inside the training span.

An event that stayed in would be learned as background, and later ones like it would be cancelled.
"""

import numpy as np

from faintwatch.design.background import Spectrum, estimate_covariance, runs
from faintwatch.design.canceller import design_filter
from faintwatch.design.recipe import Recipe
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.layout import Layout, band_share
from faintwatch.training.calibration import restlessness
from faintwatch.training.folds import Energies, Folds, measure, widen
from faintwatch.training.tuning import longest_order

# In robust standard deviations: an event, and its edges.
_EVENT, _EDGE = 7.0, 2.0
# A restless background has rattles and gusts of its own, which the thresholds must allow for. There, an
# event must also raise the whole band's energy this many times.
_RESTLESS_RISE = 10.0
# This many lesser bursts make a background restless, however steady it is between them.
_IMPULSES = 6
_LEAST_WINDOWS = 40
_SEGMENTS = 6
_STEADY_DB = 1.0
_STEADY_INPUT_DB = 4.0
_MAD_TO_DEVIATION = 1.4826


def whitened(folds: Folds) -> Energies:
    """The whole span through a short whitening filter, too short to fit an event away."""
    layout = folds.layout
    share = band_share(layout.rate_hz, layout.is_complex, layout.band_hz)
    order = max(2, min(round(16 / share), longest_order(folds.samples, len(folds.active)) // 2))
    taps = min(max(2 * order, round(16 / share)), len(folds.x) // 8)
    spectrum = Spectrum(
        estimate_covariance(folds.x, folds.usable, order), "predicted", order, layout, folds.active
    )
    fir = design_filter(spectrum, Recipe("predicted", order, taps, taps // 4, 0, causal=True), layout)
    return measure(fir, layout, folds.x, folds.usable, (0, len(folds.x)))


def _deviations(sums: Array, clean: Array, cells: int) -> Array:
    """For each window of `cells`, by its first cell: its largest robust deviation in any row of `sums`."""
    # The cube root of a gamma variable is nearly Gaussian.
    roots = np.cbrt(sums[:, cells:] - sums[:, :-cells])
    sample = roots[:, :: max(1, cells // 4)][:, clean[: roots.shape[1] : max(1, cells // 4)]]
    middle = np.median(sample, axis=1, keepdims=True)
    spread = _MAD_TO_DEVIATION * np.median(np.abs(sample - middle), axis=1, keepdims=True)
    # A spread from few windows is itself uncertain.
    spread *= 1 + 2 * np.sqrt(cells / np.count_nonzero(clean))
    return np.asarray(((roots - middle) / (spread + np.finfo(float).tiny)).max(axis=0))


def find_events(held: Energies, layout: Layout, n_samples: int) -> Array:
    """(n_samples,): true around whatever stands far out of `held`."""
    if not held.clean.any():
        return np.zeros(n_samples, bool)
    energy = held.energy[: layout.n_bands]
    level = np.median(energy[:, held.clean], axis=1, keepdims=True) + np.finfo(np.float32).tiny
    relative = np.where(held.clean, energy / level, 1.0)
    whole = relative.mean(axis=0)
    sums = np.pad(np.cumsum(np.vstack([relative, whole]), axis=1, dtype=float), ((0, 0), (1, 0)))

    found, loud = np.zeros((2, len(held.clean)), bool)
    for cells in layout.window_cells:
        if np.count_nonzero(held.clean & ~found) < _LEAST_WINDOWS * cells:
            break
        deviations = _deviations(sums, held.clean, cells)
        rises = (sums[-1, cells:] - sums[-1, :-cells]) / cells
        for start, stop in runs(deviations > _EDGE):
            # What a shorter window has found, a longer one would only smear.
            if deviations[start:stop].max() > _EVENT and not found[start : stop + cells].any():
                found[start : stop + cells] = True
                loud[start : stop + cells] = rises[start:stop].max() > _RESTLESS_RISE
    is_impulsive = len(runs(found & ~loud)) >= _IMPULSES
    if (
        is_impulsive
        or restlessness(whole, held.clean & ~widen(found, layout.window_cells[-1] // 4), layout) > 0.5
    ):
        found = loud
    flags = np.zeros(n_samples, bool)
    samples = np.repeat(widen(found, layout.window_cells[0]), layout.cell_samples)
    stop = held.start_sample + len(samples)
    # The filter cannot see the very ends, so an event that runs into one is taken to fill it.
    flags[: held.start_sample], flags[held.start_sample : stop] = (
        samples[0] and held.start_sample < stop / 8,
        samples,
    )
    flags[stop:] = samples[-1]
    return flags


def level_change_db(held: Energies, x: Array, usable: Array) -> float | None:
    """How far the background moves over the span, if that is more than a steady one would."""
    parts = np.array_split(held.energy.sum(axis=0)[held.clean], _SEGMENTS)
    if len(parts[-1]) < 2:
        return None
    means = np.array([part.mean() for part in parts])
    chance = max(part.std() / part.mean() for part in parts) / np.sqrt(len(parts[-1]))
    change_db = 10 * np.log10(means.max() / means.min())
    if change_db > max(_STEADY_DB, 10 * np.log10(1 + 8 * chance)):
        return float(change_db)
    # Whitening hides much of a change in the interference alone. Differences leave out slow wander.
    rows = np.flatnonzero(usable[1:] & usable[:-1])[:: max(1, len(x) >> 16)]
    powers = [
        np.mean(np.abs(x[part + 1] - x[part]) ** 2, dtype=float) for part in np.array_split(rows, _SEGMENTS)
    ]
    change_db = 10 * np.log10(max(powers) / min(powers))
    return float(change_db) if change_db > _STEADY_INPUT_DB else None
