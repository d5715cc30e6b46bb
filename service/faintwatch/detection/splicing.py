"""Carrying the search over to a filter of the same kind, with other channels or a refreshed covariance."""

import math
from typing import NamedTuple

import numpy as np

from faintwatch.detection.filtering import Filter
from faintwatch.detection.front_end import FrontEnd
from faintwatch.detection.reference import QUIET
from faintwatch.detection.search import Search
from faintwatch.polymat.matrix import Array


class Splice(NamedTuple):
    filter: Filter
    ratio: Array
    """(n_columns,): its level over the running filter's."""
    sound_share: float = 0.0
    """Of the searched cells that it was tried on, how many no fault kept from it."""
    surprise_db: float | None = None
    """How far `ratio` is above what was expected. None if there were too few quiet cells to tell."""
    chance_db: float = 0.0
    """The standard deviation of that."""


def measure_splice(front: FrontEnd, search: Search, candidate: Filter, cells: int) -> Splice:
    """Run `candidate` over the last `cells`, and compare it with what was searched there."""
    running, reference, now = front.filter, search.reference, front.cell
    start = max(now - cells, front.earliest_cell(candidate, now))
    own, other = np.zeros((2, len(reference.level)))
    sound = count = 0
    for piece in candidate.sound_pieces(start, now):
        for run in reference.runs_within(piece.cell, piece.stop):
            quiet, first = (
                reference.states[run.start : run.stop][:, 0] == QUIET,
                run.start + run.phase - piece.cell,
            )
            own += quiet @ reference.energy[run.start : run.stop].astype(float)
            other += piece.energy[:, first : first + len(quiet)].astype(float) @ quiet
            sound, count = sound + len(quiet), count + int(quiet.sum())
    searched = sum(run.stop - run.start for run in reference.runs_within(start, now))
    share = sound / searched if searched else 0.0

    is_fixed = not running.tracking and candidate.model is running.model
    before, after = running.design.typical, candidate.design.typical
    is_known = is_fixed and before is not None and after is not None
    expected = after / before if is_fixed and before is not None and after is not None else np.ones(len(own))
    shortest = reference.layout.window_cells[0]
    if count < 4 * shortest:
        return Splice(candidate, expected, share)
    suite, ratio = search.thresholds.suite, (other + 1e-30) / (own + 1e-30)
    surprise_db = 10 * math.log10(suite.weights[0] @ (ratio / expected))
    chance_db = 10 * math.log10(math.e) * math.sqrt(shortest / count / suite.freedom[0][0, 0])
    # A ratio that was measured before, and still fits, is worth more than these few cells.
    ratio = (
        expected if is_known and (abs(surprise_db) < 2 * chance_db or not reference.is_following) else ratio
    )
    return Splice(candidate, ratio, share, surprise_db, chance_db)
