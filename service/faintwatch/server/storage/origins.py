"""Where a saved model came from, which says whether it still suits the settings."""

import hashlib
import json
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict

from faintwatch import Model
from faintwatch.settings import StreamSettings

_GEOMETRY = ("positions", "speed", "carrier")
NEED_TRAINING = ("train_for", "band", "window", "sources", "taps", "max_delay", "subspace")
"""The settings that only training can follow."""


class Origin(BaseModel):
    """Saved as JSON beside the model."""

    model_config = ConfigDict(frozen=True)

    version: Literal[1] = 1
    model: str | None = None
    """The id of the given model that it grew out of, if any."""
    channels: str | None = None
    settings: dict[str, str] = {}
    """Those that made it what it is, as far as they were not the defaults."""

    @property
    def file_stem(self) -> str:
        return _digest(json.dumps(self.model_dump(), sort_keys=True))

    def changes_to(self, other: "Origin") -> list[str]:
        """The names of the settings that differ."""
        ours, theirs = (
            {"model": each.model, "channels": each.channels, **each.settings} for each in (self, other)
        )
        return sorted(name for name in ours.keys() | theirs.keys() if ours.get(name) != theirs.get(name))


def origin_of(settings: StreamSettings, given: Model | None, positions: str | None) -> Origin:
    """`positions` is a digest of that file: what it holds shapes the model, and where it lies does not."""
    values = {name: getattr(settings, name) for name in (NEED_TRAINING if given is None else ("adapt",))}
    if given is None and positions is not None:  # A given model's id covers these.
        values |= {"positions": positions, "speed": settings.speed, "carrier": settings.carrier}
    chosen = {
        name: _text(value)
        for name, value in values.items()
        if value != StreamSettings.model_fields[name].default
    }
    return Origin(model=given and given.id, channels=settings.channels, settings=chosen)


def unrecorded_origin(path: Path, model: Model, settings: StreamSettings, wanted: Origin) -> Origin | None:
    """The origin of a model that has none beside it, or None if not even its channels are known.

    Version 0.1 recorded none, and named the file after a digest of the settings. `train_for` was not among
    them, and the false-alarm rate was. It knew no positions.
    """
    if wanted.model is not None:
        choices = [[wanted.model, settings.adapt]]
    else:
        choices = [
            [
                *map(
                    repr,
                    (
                        settings.band,
                        settings.window,
                        rate,
                        settings.sources,
                        settings.taps,
                        settings.max_delay,
                        settings.subspace,
                    ),
                )
            ]
            for rate in (settings.false_alarms_per_hour, model.false_alarms_per_hour)
        ]
    if path.stem not in [_digest(repr([*choice, settings.channels])) for choice in choices]:
        return Origin(settings={"set of settings": "unknown"}) if settings.channels is None else None
    made_with = {name: text for name, text in wanted.settings.items() if name not in _GEOMETRY}
    if (
        wanted.model is None
        and settings.train_for
        and settings.train_for.samples(model.rate_hz) != model.training_samples
    ):
        made_with["train_for"] = f"{model.training_samples}smp"
    return wanted.model_copy(update={"settings": made_with})


def _text(value: object) -> str:
    return ",".join(map(str, value)) if isinstance(value, tuple) else str(value)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]
