"""Trying muted channels again, and taking back those with which the filter does as the model expects."""

import numpy as np

from faintwatch.detection.channels import Channels
from faintwatch.detection.front_end import FrontEnd
from faintwatch.detection.search import Search
from faintwatch.detection.splicing import Splice, measure_splice
from faintwatch.polymat.matrix import Array

# A returning channel may raise the level by this much, or by this many standard deviations if that is more.
_RETURN_DB, _RETURN_DEVIATIONS = 1.0, 5.0


def _own_faults(front: FrontEnd, channel: int, cells: int) -> Array:
    """What screening found on `channel` in each step behind the last `cells`."""
    screening, running = front.screening, front.filter
    first = max((front.cell - cells) // screening.step_cells - running.back_steps, screening.faults.start)
    faults = screening.faults[
        first : max(first, front.cell // screening.step_cells + running.timing.ahead_steps)
    ]
    # A gap in all channels says nothing about this one, unless there is nothing else.
    is_gap = faults[:, running.active].all(axis=1)
    return np.asarray(faults[:, channel] * (~is_gap | is_gap.all()))


def probe(front: FrontEnd, search: Search | None, channels: Channels) -> Splice | None:
    """Returns the filter to go on with, if any channel is back."""
    model, alive = front.filter.model, []
    for channel in channels.due(front.cell):
        faults = _own_faults(front, channel, channels.probe_cells)
        # Without quiet cells to compare, only a fault that screening sees can be known to be over.
        is_busy = search is None or not search.is_quiet
        must_wait = (is_busy and not channels.muted[channel].is_screened) or (
            search and search.trigger is not None
        )
        if faults.any() or channel not in model.active or must_wait:
            channels.keep_out(channel, front.cell, faults, None)
        else:
            alive.append(channel)
    # All at once, which mostly gives a filter that is designed already. Failing that, one by one.
    for group in [alive, *([channel] for channel in alive if len(alive) > 1)] if alive else []:
        candidate = front.make_filter(model, sorted([*channels.active, *group]), front.filter.tracking)
        splice = (
            measure_splice(front, search, candidate, channels.probe_cells)
            if search
            else Splice(candidate, np.ones(0))
        )
        if splice.surprise_db is None:
            fits = all(channels.muted[channel].is_screened for channel in group)
        else:
            fits = splice.surprise_db < max(_RETURN_DB, _RETURN_DEVIATIONS * splice.chance_db)
        if fits:
            for channel in group:
                channels.restore(channel, front.cell)
            return splice
        if len(group) == 1:
            channels.keep_out(group[0], front.cell, np.zeros(0, np.uint8), splice.surprise_db)
    return None
