"""`faintwatch train`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from faintwatch.analysis.training import advise_longer_span, train_on, training_spans
from faintwatch.cli import options, reading
from faintwatch.cli.outputs import check_outputs
from faintwatch.cli.terminal import tell
from faintwatch.offline.background import TRAIN_BYTES
from faintwatch.settings import load_settings


@options.shared(options.INPUT, options.TRAINING)
def command(
    files: options.Files,
    output: Annotated[Path, Option("--output", "-o", metavar="MODEL", help="Where to save the model.")],
    span: Annotated[
        str | None,
        Option(
            "--span",
            "--train",
            metavar="A:B",
            help="The span to learn from. It may hold events. [default: all, or pieces of a long recording]",
        ),
    ] = None,
    raw: options.Raw = None,
    allow_truncated: options.AllowTruncated = False,
    config: options.Config = None,
    **flags: object,
) -> None:
    """Learn an array's background from a recording, and save a model."""
    settings = load_settings(config, **flags)
    recording = reading.open_input(files, settings, raw, allow_truncated, live=reading.has_end(span))
    check_outputs({"--output": output}, [*recording.files, config])
    model = train_on(recording, training_spans(recording, span, TRAIN_BYTES), settings, reading.Terminal())
    if span is not None:
        advise_longer_span(recording, model, settings, "--span", reading.Terminal())
    model.save(output)
    tell(f"Saved model {model.id} to {output}.")
