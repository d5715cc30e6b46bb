"""What training wants the user to know."""

from collections.abc import Sequence

import numpy as np

from faintwatch.design.background import runs, widen
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.layout import Layout
from faintwatch.training.channels import Screened, describe
from faintwatch.training.checks import samples_to_cancel
from faintwatch.training.fitting import Fitted

_LISTED_SPANS = 6
_SEGMENTS = 6
# From the quietest to the loudest sixth of the span. Chance gives far less.
_STEADY_DB = 2.5

TRACKING = {
    "gusts": "each sensor's own noise, which rises and falls as in wind",
    "moving": "the last moments' sources, which move",
}


def _list_spans(flags: Array, numbers: Array, layout: Layout) -> str:
    spans = runs(widen(flags, layout.shortest_samples // 2))
    if len(spans) > _LISTED_SPANS:
        return f"{flags.mean():.0%} of the span, in {len(spans)} places"
    seconds = [
        (numbers[start] / layout.rate_hz, (numbers[stop - 1] + 1) / layout.rate_hz) for start, stop in spans
    ]
    digits = min(6, max(0, 1 - int(np.floor(np.log10(layout.windows_s[0])))))
    return ", ".join(f"{start:.{digits}f} to {stop:.{digits}f} s" for start, stop in seconds)


def _level_change_db(x: Array, present: Array) -> float:
    """Differences leave out slow wander, and medians leave out events."""
    rows = np.flatnonzero(present[1:] & present[:-1])[:: max(1, len(x) >> 16)]
    powers = [
        np.median(np.mean(np.abs(x[part + 1] - x[part]).astype(float) ** 2, axis=1)) + 1e-300
        for part in np.array_split(rows, _SEGMENTS)
    ]
    return float(10 * np.log10(max(powers) / min(powers)))


def write_notes(
    fitted: Fitted, screened: Screened, numbers: Array, names: Sequence[str] | None
) -> tuple[str, ...]:
    """`numbers` says where each sample lies in its recording."""
    model, layout, present = fitted.model, fitted.model.layout, screened.present
    notes = [f"Left out {reason}." for reason in describe(screened.states, names)]
    # A row that only parts two pieces of a recording is not missing from it.
    missing = ~present & (np.diff(numbers, prepend=numbers[0] - 1) != 0)
    if missing.any():
        notes.append(
            f"Flat or missing training samples were left out: {_list_spans(missing, numbers, layout)}."
        )
    if (events := present & ~fitted.usable).any():
        notes.append(
            f"Events in the training span were found and left out: {_list_spans(events, numbers, layout)}."
        )
    if model.recipe.separate:
        needed_s = samples_to_cancel(len(model.active), layout.band_share) / layout.rate_hz
        notes.append(
            f"Each channel is whitened alone, and nothing is cancelled: for {len(model.active)} channels "
            f"that takes {needed_s:.3g} s to train on. Give a longer span or fewer channels to hear more."
        )
    if (change_db := _level_change_db(screened.x, present)) > _STEADY_DB:
        notes.append(
            f"The training span is not stationary; its level moves by {change_db:.1f} dB. "
            "The detector follows that, but hears less than on a steady background."
        )
    if model.tracking:
        notes.append(f"The background is restless, so the detector tracks {TRACKING[model.tracking]}.")
    return tuple(notes)
