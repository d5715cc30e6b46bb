"""The spread of every test, from energies that did not fit the filter."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from faintwatch.design.background import widen
from faintwatch.design.canceller import Canceller
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.layout import Layout
from faintwatch.statistic.spread import Spread, measure_spread
from faintwatch.statistic.suite import Suite, band_weights, fixed_suite
from faintwatch.training.quiet import find_bursts

# Impulses: cells no longer than this many independent samples, the loudest of which hold this share of the
# excess in the window around them.
_IMPULSE_SAMPLES, _IMPULSE_SHARE, _LOUDEST = 16, 0.6, 30
# Even among impulses, a cell this many times the level is not noise.
_LOUDEST_IMPULSE = 300.0
# They must also be this many times what one cell in a hundred reaches, as the peaks of any noise are brief.
_OUTLYING = 1.25


def blind_suite(layout: Layout, canceller: Canceller, weights: Array | None = None) -> Suite:
    """The tests on the fixed filter's bands. By default each band is weighted as theory says."""
    variance = canceller.variance[: layout.n_bands]
    return fixed_suite(layout, band_weights(layout, variance) if weights is None else weights, variance)


def _is_impulsive(values: Array, layout: Layout) -> bool:
    """Whether the peaks of `values`, (n_cells,) over their level, are far shorter than any window."""
    half = max(1, layout.window_cells[0] // 2)
    if layout.cell_samples * layout.band_share > _IMPULSE_SAMPLES or len(values) < 100 * _LOUDEST:
        return False
    loudest = half + np.argsort(values[half:-half])[-_LOUDEST:]
    around = values[loudest[:, np.newaxis] + np.arange(-half, half + 1)] - 1
    if np.median(values[loudest]) < _OUTLYING * np.quantile(values, 0.99):
        return False
    return bool(np.median(around[:, half] / np.maximum(around.sum(axis=1), around[:, half])) > _IMPULSE_SHARE)


def calibrate(
    make_suite: Callable[[Array], Suite],
    layout: Layout,
    variance: Array,
    energy: Array,
    is_used: Array,
    ringing_cells: int,
    has_impulses: bool = False,
) -> Spread:
    """`make_suite` takes the bands' weights, and `variance` is theirs. Of the cells of `energy`, those
    that are `is_used` may still have events in them.

    `has_impulses` is for a filter whose frames smear them, so that its own cells do not show them.
    """
    energy, cells = energy[:, is_used], np.flatnonzero(is_used)
    weights = band_weights(layout, variance)
    suite = make_suite(weights)
    bursts, least = find_bursts(suite, energy, ringing_cells), 8 * layout.window_cells[0]
    # The variance is that of the noise between all bursts. The tail takes in those that are not clear of it.
    is_between = ~bursts.beyond_tail(layout.window_cells[0])
    is_between |= np.count_nonzero(is_between) < least
    between = energy[:, is_between]
    quiet = energy[:, ~bursts.anything]
    quiet = quiet if quiet.shape[1] >= max(least, between.shape[1] // 4) else between
    spread = measure_spread(suite, weights, quiet, between, cells[is_between])

    # A band that scatters more than theory says counts for less in the groups that hold it.
    alone = layout.band_groups
    window = min(1, len(layout.windows_s) - 1)
    scatter = spread.variance_ratio[:, window, alone].min(axis=0) * (
        1 + 10 * spread.tail[:, window, alone].min(axis=0)
    )
    weights = band_weights(layout, variance * np.maximum(scatter, 1))
    suite = make_suite(weights)
    spread = measure_spread(suite, weights, quiet, between, cells[is_between])

    values = suite.weights[0] @ (energy / quiet.mean(axis=1, keepdims=True))
    if has_impulses or (spread.tail[:, 0, 0].min() > 0 and _is_impulsive(values, layout)):
        is_noise = ~widen(values > _LOUDEST_IMPULSE, layout.window_cells[0])
        spread = measure_spread(suite, weights, quiet, energy[:, is_noise], cells[is_noise])
        # A click is in every band, although a narrow one shows too few of them to measure.
        return replace(spread, tail=np.maximum(spread.tail, spread.tail[:, :, :1]), is_impulsive=True)
    return spread
