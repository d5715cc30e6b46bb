"""Carrying the search over to a filter of the same kind, with other channels or a refreshed covariance."""

import math
from typing import NamedTuple

import numpy as np

from faintwatch.detection.filtering import Filter
from faintwatch.detection.front_end import FrontEnd
from faintwatch.detection.reference import QUIET
from faintwatch.detection.search import Search
from faintwatch.polymat.matrix import Array

# How far off a predicted level may be at best, and the standard deviations from which it is plainly wrong.
_KNOWN_DOUBT, _SURE = 0.02, 3.0


class Splice(NamedTuple):
    filter: Filter
    ratio: Array
    """(n_columns,): its level over the running filter's."""
    surprise_db: float | None = None
    """How far `ratio` is above what was expected. None if there were too few quiet cells to tell."""
    chance_db: float = 0.0
    """The standard deviation of that."""


def measure_splice(front: FrontEnd, search: Search, candidate: Filter, cells: int) -> Splice:
    """Run `candidate` over the last `cells`, and compare it with what was searched there."""
    running, reference, now = front.filter, search.reference, front.cell
    start = max(now - cells, front.earliest_cell(candidate, now))
    own, other = np.zeros((2, len(reference.level)))
    count = 0
    for piece in candidate.sound_pieces(start, now):
        for run in reference.runs_within(piece.cell, piece.stop):
            quiet, first = (
                reference.states[run.start : run.stop][:, 0] == QUIET,
                run.start + run.phase - piece.cell,
            )
            own += quiet @ reference.energy[run.start : run.stop].astype(float)
            other += piece.energy[:, first : first + len(quiet)].astype(float) @ quiet
            count += int(quiet.sum())

    is_fixed = not running.tracking and candidate.model is running.model
    before, after = running.design.typical, candidate.design.typical
    is_known = is_fixed and before is not None and after is not None
    expected = after / before if is_fixed and before is not None and after is not None else np.ones(len(own))
    shortest = reference.layout.window_cells[0]
    if count < 4 * shortest:
        return Splice(candidate, expected)
    suite, measured = (
        candidate.suite(search.thresholds.spread.weights),
        np.log((other + 1e-30) / (own + 1e-30) / expected),
    )
    variance = np.maximum(suite.column_variance, search.thresholds.suite.column_variance) / (
        count * reference.layout.cell_samples
    )
    surprise_db = 10 * math.log10(suite.weights[0] @ np.exp(measured))
    chance_db = 10 * math.log10(math.e) * math.sqrt(suite.weights[0] ** 2 @ variance)
    # The two estimates are weighed by their errors. A model predicts the worse, the more it overfits.
    doubt = (
        _KNOWN_DOUBT
        if is_known
        else _KNOWN_DOUBT + np.log(candidate.model.calibration.replay_ratio).mean() / 2
    )
    belief = np.maximum(
        doubt**2 / (doubt**2 + variance), 1 - (_SURE * chance_db / (abs(surprise_db) + 1e-9)) ** 2
    )
    if is_known and not reference.is_following:
        belief = 0 * belief
    return Splice(candidate, expected * np.exp(belief * measured), surprise_db, chance_db)
