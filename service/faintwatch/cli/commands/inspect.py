"""`faintwatch inspect`."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from faintwatch import Model
from faintwatch.cli.outputs import check_outputs
from faintwatch.cli.terminal import count, duration, show
from faintwatch.geometry.array import aperture_m
from faintwatch.training.checks import name_channels
from faintwatch.training.notes import TRACKING

_FIELDS = (
    *("id", "rate_hz", "channels", "channel_names", "is_complex", "band_hz", "training_samples"),
    *("sources", "taps", "cancellation_db", "delay_s", "false_alarms_per_hour"),
    *("windows_s", "weakest_level_db", "signature_names", "notes"),
    *("tracking", "channel_states"),
)


def command(
    model_path: Annotated[Path, Argument(metavar="MODEL", show_default=False, help="A model's file.")],
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
    plot: Annotated[
        Path | None,
        Option(
            "--plot",
            metavar="FILE",
            help="Draw the background over frequency, and the array if the model has positions.",
        ),
    ] = None,
) -> None:
    """Show what a model learned, how well, and its alarm delay."""
    model = Model.load(model_path)
    check_outputs({"--plot": plot}, [model_path])
    if as_json:
        print(json.dumps({field: _finite(getattr(model, field)) for field in _FIELDS} | _array_facts(model)))
    else:
        for label, text in _rows(model):
            show(f"{label:<15}{text}")
    if plot:
        from faintwatch.plots.model import plot_model

        plot_model(plot, f"{model_path.name}: {model.cancellation_db:.1f} dB of cancellation", model)


def _finite(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _array_facts(model: Model) -> dict[str, object]:
    geometry = model.geometry
    return {
        "positions_m": geometry and geometry.positions_m.tolist(),
        "speed_m_s": geometry and geometry.speed_m_s,
        "carrier_hz": (geometry and geometry.carrier_hz) or None,
        "wiring": geometry and geometry.wiring,
    }


def _array_rows(model: Model) -> Iterator[tuple[str, str]]:
    if (geometry := model.geometry) is None:
        yield "Directions", "none, as the model has no positions"
        return
    used = geometry.usable(model.active)
    speeds = " to ".join(f"{each:.9g}" for each in dict.fromkeys(geometry.speed_m_s))
    carrier = f", around {geometry.carrier_hz:.10g} Hz" if geometry.carrier_hz else ""
    across = f"{aperture_m(geometry.positions_m):.5g}"
    yield "Directions", f"from {count(len(used), 'sensor')}, {across} m across, at {speeds} m/s{carrier}"
    for state, words in (("reversed", "reversed, and corrected"), ("misplaced", "misplaced, and left out")):
        if channels := [at for at, each in enumerate(geometry.wiring) if each == state]:
            yield "", f"{name_channels(channels, model.channel_names)}: {words}"


def _rows(model: Model) -> Iterator[tuple[str, str]]:
    yield "Model", model.id
    yield (
        "Input",
        f"{model.channels} {'complex' if model.is_complex else 'real'} channels at {model.rate_hz:.10g} Hz",
    )
    if model.channel_names:
        yield "Channels", ", ".join(model.channel_names)
    yield "Band", f"{model.band_hz[0]:.10g} to {model.band_hz[1]:.10g} Hz"
    yield (
        "Trained on",
        f"{duration(model.training_samples / model.rate_hz)} ({model.training_samples} samples)",
    )
    projection = f"removes {count(model.sources, 'source')} and " if model.sources else ""
    work = (
        "whitens each channel alone"
        if model.recipe.separate
        else f"{projection}weights each direction by how quiet it is"
    )
    yield "Filter", f"{count(model.taps, 'tap')}; it {work}"
    if model.tracking:
        yield "Tracking", TRACKING[model.tracking]
    elif model.thresholds.is_swelling:
        yield "Tracking", "the level, which swells and falls"
    else:
        yield "Tracking", "nothing until the background turns restless"
    yield from _array_rows(model)
    yield "Cancellation", f"{model.cancellation_db:.1f} dB"
    yield "Alarm delay", duration(model.delay_s)
    yield "False alarms", f"{model.false_alarms_per_hour:g} per hour"
    for index, (window_s, level_db) in enumerate(zip(model.windows_s, model.weakest_level_db, strict=True)):
        label = "" if index else "Weakest event"
        yield label, f"{level_db:+5.1f} dB against the background, if it lasts {duration(window_s)}"
    yield "Learned events", ", ".join(model.signature_names) or "none"
    for index, message in enumerate(model.notes):
        yield "" if index else "Notes", message
