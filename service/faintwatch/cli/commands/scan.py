"""`faintwatch scan`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Option

from faintwatch import Model
from faintwatch.analysis.opening import choose_model
from faintwatch.analysis.result import TimedNotice
from faintwatch.analysis.scanning import Scan, title_of
from faintwatch.cli import options, reading
from faintwatch.cli.scan_output.files import Results
from faintwatch.cli.scan_output.summary import summary
from faintwatch.cli.scan_output.table import EventTable
from faintwatch.cli.terminal import count, duration, show, tell
from faintwatch.offline import cluster
from faintwatch.offline.reports import Report
from faintwatch.recordings.finding import expand_wildcards
from faintwatch.recordings.recording import Recording
from faintwatch.settings import load_settings


@options.shared(options.INPUT, options.TRAINING, options.DETECTION)
def command(
    files: options.Files,
    model_path: Annotated[
        Path | None, Option("--model", metavar="MODEL", help="A model from `train`.")
    ] = None,
    train: Annotated[
        str | None,
        Option(
            "--train",
            "--span",
            metavar="A:B",
            help="Train on this span first. [default: the whole recording]",
        ),
    ] = None,
    as_json: Annotated[
        bool, Option("--json", help="Print each event as a line of JSON, not a table.")
    ] = False,
    plot: Annotated[
        Path | None, Option("--plot", metavar="FILE", help="Draw the level, the statistic and the events.")
    ] = None,
    report: Annotated[
        Path | None,
        Option("--report", metavar="FILE", help="Write one web page on which to see and hear the events."),
    ] = None,
    csv: Annotated[Path | None, Option("--csv", metavar="FILE", help="Write the events as CSV.")] = None,
    labels: Annotated[
        Path | None, Option("--labels", metavar="FILE", help="Write the events as Audacity labels.")
    ] = None,
    raven: Annotated[
        Path | None, Option("--raven", metavar="FILE", help="Write the events as a Raven selection table.")
    ] = None,
    quakeml: Annotated[
        Path | None, Option("--quakeml", metavar="FILE", help="Write the events as QuakeML picks.")
    ] = None,
    clips: Annotated[
        Path | None,
        Option("--clips", metavar="DIR", help="Write each event as WAV, with and without the background."),
    ] = None,
    jobs: Annotated[
        int | None,
        Option("--jobs", metavar="N", min=1, max=1024, help="Scan in this many processes."),
    ] = None,
    scheduler: Annotated[
        str | None, Option("--scheduler", metavar="ADDRESS", help="Scan on the Dask cluster at this address.")
    ] = None,
    raw: options.Raw = None,
    allow_truncated: options.AllowTruncated = False,
    config: options.Config = None,
    **flags: object,
) -> None:
    """Find the events in a recording."""
    flags["model"] = model_path
    settings = load_settings(config, **flags)
    model = choose_model(None, train, settings, flags)
    parallel = cluster.check_choice(jobs, scheduler)
    files = expand_wildcards(files)
    if scheduler:  # Its workers have other working folders.
        files = [file.absolute() if file.exists() else file for file in files]

    live = (model is not None or reading.has_end(train)) and not (parallel or plot or clips or report)
    recording = reading.open_input(files, settings, raw, allow_truncated, live=live, model=model)
    results = Results(
        recording,
        [*recording.files, settings.model, config],
        csv,
        labels,
        plot,
        clips,
        raven,
        quakeml,
        report,
    )
    scan = Scan(title_of(files), train, bool(plot or report), jobs, scheduler)
    result = scan.run(recording, model, settings, _Printer(recording, as_json))
    tell(f"Found {count(len(result.events), 'event')} in {duration(result.n_samples / recording.rate_hz)}.")
    for line in summary(result.tally, result.n_samples, result.model):
        tell(line)
    results.write(result, settings)


def _print_json(event: Report) -> None:
    show(json.dumps(event))


class _Printer(reading.Terminal):
    """Prints events as they end, and notices as they come."""

    def __init__(self, recording: Recording, as_json: bool) -> None:
        super().__init__()
        self.notes += recording.notes  # Printed when it was opened.
        self._recording, self._as_json = recording, as_json
        self._table: EventTable | None = None

    def notice(self, notice: TimedNotice) -> None:
        tell(f"{notice.kind} at {notice.start_s:.10g} s: {notice.message}")

    def event(self, event: Report, model: Model) -> None:
        if self._as_json:
            _print_json(event)
        else:
            self._table = self._table or EventTable(self._recording, model)
            self._table.add(event)
