"""The spread and skew of every test, from held-out energies.

A short span holds few long windows, too few to measure a tail. So the estimate runs from single cells up
to the longest window. Each window starts from what the last one implies, and moves to its own measurement
only as far as that is significant. On Gaussian noise this gives nearly the exact values; where the
measurement does show heavier tails, its uncertainty is added on the safe side.
"""

import numpy as np

from faintwatch.design.canceller import Canceller
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.bank import caution, window_means
from faintwatch.statistic.layout import Layout
from faintwatch.statistic.level import LevelTracker, memory_cells
from faintwatch.statistic.thresholds import Calibration
from faintwatch.training.folds import FOLDS

# A measurement starts to count when it is this many standard errors from what was expected.
_SIGNIFICANT = 2.5
# In standard errors: from where slow wander is suspected, to where it is certain.
_WANDER = (2.5, 4.0)
# Likewise for impulses, in multiples of the skew of steady noise.
_IMPULSES = (1.5, 2.2)
# A typical threshold, in standard deviations: it sets how much an uncertain spread costs.
_TYPICAL_THRESHOLD = 5.0


def _belief(difference: Array, error: Array, restless: float) -> Array:
    """From 0 for a difference that chance explains, towards 1 for one that it cannot.

    Where the background is known not to be steady noise, a rise needs little proof.
    """
    significant = _SIGNIFICANT * np.where(difference > 0, 1 - 0.7 * restless, 1)
    return np.asarray(np.maximum(0, 1 - (significant * error) ** 2 / (difference**2 + 1e-30)))


def restlessness(values: Array, clean: Array, layout: Layout) -> float:
    """From 0 to 1: how surely the level of `values`, (n_cells,), wanders more than steady noise's would.

    Steady noise averages out, so that a window twice as long has half the variance.
    """
    base = max(4, min(layout.window_cells[0], int(clean.sum()) // 512))
    cells, evidence = 4 * base, 0.0
    short = window_means(values[np.newaxis], clean, base)
    while (means := window_means(values[np.newaxis], clean, cells)).size >= 24:
        ratio = (means.var() * cells + 1e-300) / (short.var() * base + 1e-300)
        # A tenth is allowed for neighbouring cells that are not quite independent.
        evidence = max(evidence, np.log(ratio / 1.1) / np.sqrt(3 / means.size))
        cells *= 2
    return float(np.interp(evidence, _WANDER, (0, 1)))


def _tracked(energy: Array, clean: Array, layout: Layout, wait_cells: int) -> Array:
    """Energy over the level that the detector would have followed, less one."""
    level = energy[:, clean].mean(axis=1, dtype=float)
    tracker = LevelTracker(layout, wait_cells, level, memory_cells(layout))
    whole = len(clean) - len(clean) % tracker.tick_cells
    levels, _ = tracker.follow(energy[:, :whole], clean[:whole])
    ticks = np.maximum(np.arange(len(clean)) // tracker.tick_cells - tracker.delay_ticks, 0)
    return np.asarray(energy / levels.level[:, ticks] - 1)


def _chain(
    values: Array, clean: Array, layout: Layout, sample_variance: Array, restless: float
) -> tuple[Array, Array]:
    """The variance and skew ratios, each (n_windows, n_groups)."""
    variance_ratio = growth = skew_ratio = np.ones(len(values))
    variance_ratios, skew_ratios = [], []
    for index, cells in enumerate((1, *layout.window_cells)):
        means = window_means(values, clean, cells)
        count = means.shape[1] if cells == 1 else means.shape[1] / 1.5
        # A cell is too short to show the fine structure of the spectrum, which adds to a window's variance.
        expected = np.maximum(variance_ratio, 1) if index == 1 else variance_ratio * growth
        margin = skew_margin = np.zeros(len(values))
        if count >= 4:
            gaussian = sample_variance / (cells * layout.cell_samples)
            # About zero, and not about the mean: a level that the tracker lags is part of the spread.
            measured = np.mean(means**2, axis=1) * caution(cells, memory_cells(layout)) ** 2 / gaussian
            gamma_skew = 2 * np.sqrt(measured * gaussian)
            error = np.sqrt((2 + 1.5 * gamma_skew**2) / count)
            belief = (
                _belief(np.log(measured / expected + 1e-30), error, restless)
                if index
                else np.ones(len(values))
            )
            expected = expected + belief * (measured - expected)
            margin = belief * (_TYPICAL_THRESHOLD * error / 2) ** 2 / (1 + 2 * error)

            centred = means - means.mean(axis=1, keepdims=True)
            skew = np.mean(centred**3, axis=1) / (np.mean(centred**2, axis=1) ** 1.5 + 1e-300)
            prior = skew_ratio * gamma_skew
            error = np.sqrt(6 / count * (1 + 1.5 * prior**2 + 5 / 16 * prior**4))
            belief = _belief(skew - prior, 1.2 * error, restless)
            skew_ratio = np.maximum(1, skew_ratio + belief * (skew - prior) / gamma_skew)
            skew_margin = belief * (skew > prior) * error / gamma_skew
        # Slow wander matters more the longer the window, so expect a rise to go on.
        growth = np.clip(expected / variance_ratio, 1, 2) if index > 1 else growth
        variance_ratio = expected
        variance_ratios.append(variance_ratio * (1 + margin))
        skew_ratios.append(skew_ratio + skew_margin)
    return np.array(variance_ratios[1:]), np.array(skew_ratios[1:])


def calibrate(
    energy: Array, clean: Array, replayed: Array, canceller: Canceller, layout: Layout, wait_cells: int
) -> Calibration:
    """`energy`, (n_bands, n_cells), is held out. `replayed` is the final filter's level in sample."""
    predicted, variance = canceller.level[: layout.n_bands], canceller.variance[: layout.n_bands]
    # The final filter rests on more samples than a fold's did, so it overfits less.
    fresh = replayed * (energy[:, clean].mean(axis=1, dtype=float) / replayed) ** ((FOLDS - 1) / FOLDS)
    values = _tracked(energy, clean, layout, wait_cells)

    # Each band counts by how steady it is, so a restless one does not drown the others.
    steadiness = 1 / _chain(values, clean, layout, variance, 0.0)[0][0] / variance
    weights = np.zeros((len(layout.groups), layout.n_bands))
    for row, (low, high) in zip(weights, layout.groups, strict=True):
        row[low:high] = steadiness[low:high] / steadiness[low:high].sum()

    restless = restlessness(weights[0] @ values, clean, layout)
    variance_ratio, skew_ratio = _chain(weights @ values, clean, layout, weights**2 @ variance, restless)
    return Calibration(
        level_ratio=fresh / predicted,
        replay_ratio=np.maximum(1, fresh / replayed),
        weights=weights,
        variance_ratio=variance_ratio,
        skew_ratio=skew_ratio,
        restlessness=max(restless, float(np.interp(skew_ratio[0, 0], _IMPULSES, (0, 1)))),
        samples=int(np.count_nonzero(clean)) * layout.cell_samples,
    )
