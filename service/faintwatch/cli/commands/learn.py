"""`faintwatch learn`."""

import tempfile
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from typer import Argument, Option

import faintwatch
from faintwatch import Model
from faintwatch.analysis.training import check_memory
from faintwatch.cli import asking, options, reading
from faintwatch.cli.outputs import check_outputs
from faintwatch.cli.terminal import count, duration, note, show, tell
from faintwatch.errors import InputError
from faintwatch.recordings.recording import Recording
from faintwatch.server.fitting.signature_tasks import LearningTask
from faintwatch.settings import Settings, load_settings
from faintwatch.training.signatures import least_margin


@options.shared(options.INPUT, asking.OPTIONS)
def command(
    model_path: Annotated[
        Path | None,
        Argument(
            metavar="MODEL",
            show_default=False,
            help="The model to start from. Without it, the live stream of the --event learns.",
        ),
    ] = None,
    files: Annotated[
        list[Path] | None,
        Argument(metavar="FILE", show_default=False, help="The recording with the examples."),
    ] = None,
    spans: Annotated[
        list[str] | None,
        Option(
            "--span", metavar="A:B", help="An example: a span cut close to one event. Repeat it for several."
        ),
    ] = None,
    events: Annotated[
        list[str] | None,
        Option("--event", metavar="ID", help="An example: an event of the server's. Repeat it for several."),
    ] = None,
    name: Annotated[
        str | None, Option("--name", metavar="NAME", help="What events of this kind will be called.")
    ] = None,
    ignore: Annotated[
        bool, Option("--ignore", help="Record such events, but raise no alarm for them.")
    ] = False,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="NEW", help="Where to save the new model.")
    ] = None,
    raw: options.Raw = None,
    allow_truncated: options.AllowTruncated = False,
    config: options.Config = None,
    **flags: object,
) -> None:
    """Teach a model or a live stream a kind of event, to find weaker ones and name or ignore them."""
    settings = load_settings(config, **flags)
    if events and (files or spans):
        raise InputError("--event stands in place of a file and a --span; give one or the other")
    if events and model_path is None and output is None:
        show(f"{asking.ask(settings, 'learn', id=events, name=name, ignore=ignore)['message']}.")
        return
    needed = {
        "MODEL": model_path,
        "FILE": files or events,
        "--span": spans or events,
        "--name": name,
        "-o": output,
    }
    if missing := ", ".join(part for part, value in needed.items() if value is None):
        usage = "MODEL --event ID" if events else "MODEL FILE --span A:B"
        raise InputError(
            f"missing {missing}; write {usage} --name NAME -o NEW, or for a live stream, --event ID"
        )
    assert model_path is not None
    assert output is not None
    assert name is not None

    model = Model.load(model_path)
    if events:
        check_outputs({"--output": output}, [model_path, config])
        taught = _from_clips(model, events, name, ignore, settings)
    else:
        recording = reading.open_input(files or [], settings, raw, allow_truncated, live=False, model=model)
        check_outputs({"--output": output}, [*recording.files, model_path, config])
        taught = faintwatch.learn(
            model, *_cut_examples(recording, spans or [], model, settings), name, ignore
        )
    for message in taught.notes:
        if message not in model.notes:
            note(message)
    taught.save(output)
    examples, aim = count(len(events or spans or ()), "example"), ", to ignore it" * ignore
    tell(f"Learned {name} from {examples}{aim}, and saved model {taught.id} to {output}.")


def _from_clips(model: Model, events: list[str], name: str, ignore: bool, settings: Settings) -> Model:
    with tempfile.TemporaryDirectory(prefix="faintwatch-") as scratch:
        folders = [Path(scratch, str(number)) for number in range(len(events))]
        for event, folder in zip(events, folders, strict=True):
            with asking.connected(settings) as server:
                files = server.clip(event, ("raw.wav", "raw.json"))
            folder.mkdir()
            for file_name, content in files.items():
                (folder / file_name).write_bytes(content)
        return LearningTask(model, folders, name, ignore).run()


def _cut_examples(
    recording: Recording, spans: list[str], model: Model, settings: Settings
) -> tuple[NDArray[Any], list[tuple[int, int]]]:
    """The examples with their surroundings, joined, and where in those samples each one is."""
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
        if min(start - first, last - stop) < least_margin(model):
            margin = duration(least_margin(model) / model.rate_hz)
            raise InputError(f"the example {text} needs {margin} of recording on each side; choose another")
        pieces.append(recording.read(first, last))
        examples.append((position + start - first, position + stop - first))
        position += last - first
    return np.concatenate(pieces), examples
