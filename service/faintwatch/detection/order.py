"""Recognising channels that come in another order than the model's, as from a sound card that has
restarted."""

import itertools

import numpy as np

from faintwatch.detection.filtering import Design
from faintwatch.polymat.matrix import Array, hermitian
from faintwatch.statistic.energy import EnergyMeter

_MOST_CHANNELS = 32
_CHECKED_ORDERS = 6
# The right order brings the output to within this factor of what the model expects of such an input.
_FITS = 2.0


def _guesses(design: Design, x: Array) -> list[Array]:
    """Orders that bring the short-time covariance of x near the model's, the nearest first."""
    short_time, count = design.short_time, len(design.active)
    frames = short_time.frames(x) / short_time.gains[:, np.newaxis]
    seen = frames @ hermitian(frames)
    inverse = np.linalg.inv(short_time.covariance) * np.outer(short_time.gains, short_time.gains)
    # Entry (i, j, k, l) is what it costs to take columns k and l for channels i and j.
    costs = np.einsum("bij,blk->ijkl", inverse, seen, optimize=True).real
    rows, columns = np.ogrid[:count, :count]

    def cost(orders: Array) -> Array:
        return np.asarray(
            costs[rows, columns, orders[:, :, np.newaxis], orders[:, np.newaxis]].sum(axis=(1, 2))
        )

    swaps = np.tile(np.arange(count), (count * (count - 1) // 2 + 1, 1))
    for swap, (first, second) in zip(swaps[1:], itertools.combinations(range(count), 2), strict=True):
        swap[[first, second]] = second, first
    turns = [np.roll(np.arange(count), shift)[::step] for shift in range(count) for step in (1, -1)]
    found = {tuple(order) for order in turns}
    for order in turns if count <= 12 else [turns[0], turns[int(cost(np.array(turns)).argmin())]]:
        for _ in range(2 * count):
            if (best := int(cost(order[swaps]).argmin())) == 0:
                break
            order = order[swaps[best]]
        found.add(tuple(order))
    orders = np.array(sorted(found - {tuple(range(count))}))
    return list(orders[np.argsort(cost(orders), kind="stable")[:_CHECKED_ORDERS]])


def find_order(design: Design, x: Array, power: float) -> Array | None:
    """For each of the model's channels, the column of x that holds it, if another order fits the model.

    x covers the fixed filter's reach and more, and `power` is its level over the level in training.
    """
    layout, active = design.model.layout, np.array(design.active)
    if (
        not 1 < len(active) <= _MOST_CHANNELS
        or len(x) < 8 * design.short_time.hop + design.canceller.fir.n_lags
    ):
        return None
    meter, weights = EnergyMeter(design.canceller.blind, layout), design.model.calibration.spread.weights[0]
    for guess in _guesses(design, x):
        order = np.arange(x.shape[1])
        order[active] = active[guess]
        energy = meter.measure(x[:, order], meter.lag_samples, len(x) - meter.lead_samples)
        if np.median((weights / design.level[: layout.n_bands]) @ energy) < _FITS * power:
            return order
    return None
