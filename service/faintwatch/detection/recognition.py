"""Which learned signature, if any, an event fits.

A signature with the covariance S, in a background R, responds with z^H A z, where A = R^-1 - (R + S)^-1. An
event fits if that response holds most of its excess energy. The fixed filter has a row for each A. Under a
tracking filter, A is worked out from the R that held just before the event.
"""

from typing import NamedTuple

import numpy as np

from faintwatch.detection.episodes import Episode
from faintwatch.detection.filtering import Filter, TrackedFilter
from faintwatch.detection.front_end import FrontEnd
from faintwatch.detection.opening import Cells, Opening, opening_cells
from faintwatch.detection.reporter import Measurement
from faintwatch.detection.search import Search
from faintwatch.polymat.matrix import Array, traces
from faintwatch.threads import one_thread

# A signature fits if it hears this much more of an event than it would of one from anywhere, as a share
# of the way to a perfect match. A tracked covariance makes other sources look more alike, and so needs more.
_LEAST_FIT, _LEAST_TRACKED_FIT = 0.4, 0.6
# In the opening of an event, the response must also have risen by this many standard deviations.
_LEAST_DEVIATIONS = 3.0
# Short frames blur a signature with long echoes. If it hears more than this of an event from anywhere,
# it cannot tell its own.
_MOST_CHANCE = 0.6


class Responses(NamedTuple):
    """Each array is (n_signatures,)."""

    excess: Array
    """What the event added to each signature's response. One of its own kind adds `total`."""
    total: float
    """What it added to the whitened energy."""
    chance: Array
    """The share of `total` that an event from anywhere would add."""
    least_excess: Array | float = 0.0


def _best(responses: Responses, names: tuple[str, ...], least_fit: float = _LEAST_FIT) -> str | None:
    excess, total, chance, least_excess = responses
    least = np.maximum((chance + least_fit * (1 - chance)) * total, least_excess)
    best = int(np.argmax(excess))
    return names[best] if excess[best] > least[best] else None


def _fixed_responses(running: Filter, excess: Array) -> Responses:
    """`excess` is (n_columns,), in the filter's own units."""
    layout, energy = running.model.layout, excess * running.design.level
    total = float(energy[: layout.equal_bands].sum())
    return Responses(energy[layout.n_bands :], total, running.design.canceller.signature_contrast)


def _fixed_opening(running: Filter, search: Search, opening: Cells) -> Responses:
    _, before, start, stop = opening
    layout, phase = running.model.layout, search.reference.run(search.now - 1).phase
    energy = search.reference.energy[before - phase : stop - phase]
    usual, cells = energy[: start - before].mean(axis=0, dtype=float), stop - start
    variance = running.design.canceller.variance / layout.cell_samples * (1 / cells + 1 / (start - before))
    deviation = cells * usual * np.sqrt(variance) * running.design.level
    responses = _fixed_responses(running, energy[start - before :].sum(axis=0, dtype=float) - cells * usual)
    return responses._replace(least_excess=_LEAST_DEVIATIONS * deviation[layout.n_bands :])


def _tracked_opening(opening: Opening, known: Array) -> Responses:
    """`known` is (n_signatures, n_bins, M, M)."""
    inverse = opening.inverse
    # Each is as strong as the noise in one direction. A louder one would count its faint fringes in full.
    known = known / traces(inverse, known).mean(axis=1).reshape(-1, 1, 1, 1)
    whitened, contrast = inverse @ known, traces(inverse, known)
    matched = np.linalg.solve(np.eye(inverse.shape[-1]) + whitened, whitened @ inverse)
    # Scaled so that an event of its own kind adds as much here as to the whitened energy.
    matched *= (contrast.sum(axis=1) / traces(matched, known).sum(axis=1)).reshape(-1, 1, 1, 1)
    chance = np.sum(contrast * traces(matched) / traces(inverse), axis=1) / contrast.sum(axis=1)
    deviation = opening.error * np.linalg.norm(traces(matched, opening.usual), axis=1)
    return Responses(
        traces(matched, opening.excess).sum(axis=1),
        float(traces(inverse, opening.excess).sum()),
        chance,
        np.where(chance > _MOST_CHANCE, np.inf, _LEAST_DEVIATIONS * deviation),
    )


def of_opening(
    front: FrontEnd, search: Search, event: Measurement, now: int, so_far: str | None
) -> str | None:
    """The signature that fits the event's opening up to cell `now`, or `so_far` if the input from then is no
    longer at hand."""
    running, names = front.filter, front.filter.model.signature_names
    if not names:
        return None
    if not (cells := opening_cells(front, search, (event.start_cell, event.stop_cell), event.window, now)):
        return so_far
    if not isinstance(running, TrackedFilter):
        return _best(_fixed_opening(running, search, cells), names)
    with one_thread():
        if (opening := Opening.of(running, cells)) is None:
            return so_far
        responses = _tracked_opening(opening, running.design.signature_covariances)
    return _best(responses, names, _LEAST_TRACKED_FIT)


def of_episode(front: FrontEnd, search: Search, episode: Episode, event: Measurement) -> str | None:
    """The signature that fits an event of the blind search. The fixed filter has followed all of it."""
    running = front.filter
    if running.tracking or not running.model.signatures:
        return of_opening(front, search, event, search.cell, episode.signature)
    return _best(_fixed_responses(running, episode.excess), running.model.signature_names)
