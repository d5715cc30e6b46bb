"""Measuring the level before any cell is scored against it, as no model knows today's well enough."""

import math

import numpy as np

from faintwatch.detection.chain import Chain
from faintwatch.polymat.matrix import Array
from faintwatch.training.refit import rough_power

_FAR_DB = 6.0
# In robust standard deviations: a block that is left out as an event.
_OUTLIER = 4.0
_MAD_TO_DEVIATION = 1.4826


def robust_level(energy: Array, block_cells: int) -> Array:
    """The mean of each row of `energy` over the blocks in which nothing stands out."""
    count = max(1, energy.shape[1] // block_cells)
    whole = energy[:, : energy.shape[1] // count * count]
    blocks = whole.reshape(len(energy), count, -1).mean(axis=2, dtype=float) + np.finfo(np.float32).tiny
    totals = np.mean(blocks / np.median(blocks, axis=1, keepdims=True), axis=0)
    middle = np.median(totals)
    limit = middle + max(_OUTLIER * _MAD_TO_DEVIATION * np.median(np.abs(totals - middle)), 0.3 * middle)
    return np.asarray(blocks[:, totals <= limit].mean(axis=1))


def _input_db(chain: Chain, stop: int) -> float:
    """The input's level up to cell `stop`, over its level in training."""
    x = chain.intake.samples[chain.scored_position : stop * chain.layout.cell_samples][:, chain.filter.active]
    power = np.mean(np.abs(np.diff(x, axis=0)).astype(float) ** 2) + 1e-300
    return 10 * math.log10(power / rough_power(chain.model.covariance, chain.filter.active))


def settle(chain: Chain, stop: int, compare: bool) -> None:
    """Take the level from the cells up to `stop`. With `compare`, say if it is far from what was expected."""
    scanner, adapt = chain.scanner, chain.options.adapt
    measured = robust_level(scanner.energy[chain.cell : stop].T, chain.layout.window_cells[0])
    measured_db, expected_db = chain.filter.relative_db(measured), chain.level_db
    chain.unsettled = False
    if compare and abs(measured_db - expected_db) > _FAR_DB:
        input_db = _input_db(chain, stop)
        # Other units move input and output alike, and leave the filter as good as it was. Anything else that
        # is raised may be an event in progress or another background, and must not be taken as the level.
        is_raised = measured_db > (input_db if adapt else expected_db) + _FAR_DB
        chain.reporter.far_level(chain.scored_position, measured_db, input_db, is_raised, adapt)
        if is_raised:
            if measured_db < expected_db:
                scanner.set_level(chain.filter.level * 10 ** (input_db / 10), chain.settle_cells, stop)
            chain.episodes.begin_change()
            return
    if adapt:
        scanner.set_level(measured, stop - chain.cell, stop)
