"""`faintwatch train`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from faintwatch.cli import options, reading
from faintwatch.cli.outputs import check_outputs
from faintwatch.cli.terminal import tell
from faintwatch.offline.background import TRAIN_BYTES
from faintwatch.settings import load_settings


def command(
    files: options.Files,
    output: Annotated[Path, Option("--output", "-o", metavar="MODEL", help="Where to save the model.")],
    span: Annotated[
        str | None,
        Option(
            "--span",
            metavar="A:B",
            help="The span to learn from. It may hold events. [default: all, or pieces of a long recording]",
        ),
    ] = None,
    rate: options.Rate = None,
    channels: options.Channels = None,
    raw: options.Raw = None,
    allow_truncated: options.AllowTruncated = False,
    band: options.Band = None,
    window: options.Windows = None,
    false_alarms_per_hour: options.FalseAlarms = None,
    sources: options.Sources = None,
    taps: options.Taps = None,
    max_delay: options.MaxDelay = None,
    subspace: options.Subspace = None,
    config: options.Config = None,
) -> None:
    """Learn an array's background from a recording, and save a model."""
    settings = load_settings(
        config,
        rate=rate,
        channels=channels,
        band=band,
        window=window,
        false_alarms_per_hour=false_alarms_per_hour,
        sources=sources,
        taps=taps,
        max_delay=max_delay,
        subspace=subspace,
    )
    recording = reading.open_input(files, settings, raw, allow_truncated, live=reading.has_end(span))
    check_outputs({"--output": output}, [*recording.files, config])
    model = reading.train_on(recording, reading.training_spans(recording, span, TRAIN_BYTES), settings)
    if span is not None:
        reading.advise_longer_span(recording, model, settings, "--span")
    model.save(output)
    tell(f"Saved model {model.id} to {output}.")
