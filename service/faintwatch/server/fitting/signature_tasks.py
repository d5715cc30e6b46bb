"""The fits that change a model's signatures: learning one from clips, and putting known ones on a model."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import faintwatch
from faintwatch import Model
from faintwatch.design.recipe import Signature
from faintwatch.errors import InputError
from faintwatch.training.signatures import least_margin, with_signatures


@dataclass(frozen=True)
class LearningTask:
    model: Model
    clips: Sequence[Path]
    """The folder of each example's clip."""
    name: str
    ignore: bool

    def run(self) -> Model:
        pieces, spans, position = [], [], 0
        for folder in self.clips:
            samples, start, stop = _example(folder, self.model)
            # NaN between the pieces keeps one example's surroundings from passing for another's.
            pieces += [samples, np.full_like(samples[:1], np.nan)]
            spans.append((position + start, position + stop))
            position += len(samples) + 1
        return faintwatch.learn(self.model, np.concatenate(pieces[:-1]), spans, self.name, self.ignore)


@dataclass(frozen=True)
class SignaturesTask:
    model: Model
    signatures: Sequence[Signature]

    def run(self) -> Model:
        return with_signatures(self.model, self.signatures)


def _example(folder: Path, model: Model) -> tuple[NDArray[Any], int, int]:
    """A clip's samples in the model's order, and as much of the event's span as has a margin in them."""
    try:
        sidecar = json.loads((folder / "raw.json").read_bytes())
        event, first = sidecar["details"], sidecar["start_sample"]
        clip = faintwatch.read(folder / "raw.wav")
    except FileNotFoundError:
        raise InputError("the event's clip is no longer kept") from None
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"the event's clip cannot be read: {error}") from None
    samples, names, wanted = clip.samples, sidecar["channel_names"], model.channel_names
    if names and wanted and tuple(names) != wanted and set(wanted) <= set(names):
        samples, names = samples[:, [names.index(name) for name in wanted]], wanted
    try:
        model.check_input(samples.shape[1], clip.rate_hz, samples.dtype.kind == "c", names)
    except InputError as error:
        raise InputError(f"the clip of event {event['id']} does not fit the model: {error}") from None
    margin = least_margin(model)
    start, stop = max(event["start_sample"] - first, margin), len(samples) - margin
    if event["stop_sample"] is not None:
        stop = min(stop, event["stop_sample"] - first)
    if start >= stop:
        raise InputError(
            f"the clip of event {event['id']} was cut short, and lacks the {margin} samples on each side "
            "that learning needs; choose another event"
        )
    return samples, start, stop
