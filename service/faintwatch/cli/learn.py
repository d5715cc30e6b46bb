"""`faintwatch learn`."""

from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument, Option

import faintwatch
from faintwatch.analysis.training import check_memory
from faintwatch.cli import options, reading
from faintwatch.cli.outputs import check_outputs
from faintwatch.cli.terminal import count, duration, note, tell
from faintwatch.errors import InputError
from faintwatch.settings import load_settings


@options.shared(options.INPUT)
def command(
    model_path: Annotated[
        Path, Argument(metavar="MODEL", show_default=False, help="The model to start from.")
    ],
    files: options.Files,
    spans: Annotated[
        list[str],
        Option(
            "--span", metavar="A:B", help="An example: a span cut close to one event. Repeat it for several."
        ),
    ],
    name: Annotated[str, Option("--name", metavar="NAME", help="What events of this kind will be called.")],
    output: Annotated[Path, Option("--output", "-o", metavar="NEW", help="Where to save the new model.")],
    raw: options.Raw = None,
    allow_truncated: options.AllowTruncated = False,
    config: options.Config = None,
    **flags: object,
) -> None:
    """Teach a model a kind of event, from examples. It then finds weaker ones, and names them."""
    settings = load_settings(config, **flags)
    model = faintwatch.Model.load(model_path)
    recording = reading.open_input(files, settings, raw, allow_truncated, live=False, model=model)
    check_outputs({"--output": output}, [*recording.files, model_path, config])

    pieces, examples, position = [], [], 0
    for text in spans:
        start, stop = recording.span(text)
        check_memory(recording, [(start, stop)], settings)
        # The filter needs the samples around an example, or the cut edges would let the background through.
        around = recording.complete_spans(max(0, start - 2 * model.taps), stop + 2 * model.taps)
        first, last = next(((a, b) for a, b in around if a <= start and stop <= b), (None, 0))
        if first is None:
            raise InputError(
                f"the example {text} has a gap in it; choose one in which all channels have samples"
            )
        # Checked here, because once the pieces are joined, a neighbour would pass for the margin.
        if min(start - first, last - stop) < model.taps // 2:
            margin = duration(model.taps // 2 / model.rate_hz)
            raise InputError(f"the example {text} needs {margin} of recording on each side; choose another")
        pieces.append(recording.read(first, last))
        examples.append((position + start - first, position + stop - first))
        position += last - first

    taught = faintwatch.learn(model, np.concatenate(pieces), examples, name)
    for message in taught.notes:
        if message not in model.notes:
            note(message)
    taught.save(output)
    tell(f"Learned {name} from {count(len(examples), 'example')}, and saved model {taught.id} to {output}.")
