"""`faintwatch train`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from faintwatch.cli import options, reading
from faintwatch.cli.outputs import check_outputs
from faintwatch.cli.terminal import tell
from faintwatch.settings import load_settings


def command(
    files: options.Files,
    output: Annotated[Path, Option("--output", "-o", metavar="MODEL", help="Where to save the model.")],
    span: Annotated[
        str | None,
        Option(
            "--span",
            metavar="A:B",
            help="A span with no event in it. [default: everything, or a quiet span of a long recording]",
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
    """Learn an array's background from a quiet span, and save a model."""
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
    if span is None:
        samples = reading.choose_span(recording, settings, "--span", whole=True)
    else:
        samples = recording.span(span)
    model, _ = reading.train_on(recording, samples, settings)
    model.save(output)
    tell(f"Saved model {model.id} to {output}.")
