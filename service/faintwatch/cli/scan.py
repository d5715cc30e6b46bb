"""`faintwatch scan`."""

import json
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Annotated

from typer import Option

from faintwatch import Detector, Model
from faintwatch.cli import options, reading
from faintwatch.cli.event_table import EventTable
from faintwatch.cli.results import Results
from faintwatch.cli.summary import summary
from faintwatch.cli.terminal import count, duration, progress_bar, show, tell
from faintwatch.detection.updates import Notice
from faintwatch.errors import InputError
from faintwatch.offline import cluster
from faintwatch.offline.background import SCAN_BYTES
from faintwatch.offline.overview import Overview
from faintwatch.offline.reports import Report, report
from faintwatch.offline.serial import Step, scan_from
from faintwatch.offline.shares import Job
from faintwatch.offline.tally import Tally
from faintwatch.recordings.recording import Recording, Stored
from faintwatch.settings import load_settings


def command(
    files: options.Files,
    model_path: Annotated[
        Path | None, Option("--model", metavar="MODEL", help="A model from `train`.")
    ] = None,
    train: Annotated[
        str | None,
        Option("--train", metavar="A:B", help="Train on this span first. [default: the whole recording]"),
    ] = None,
    as_json: Annotated[
        bool, Option("--json", help="Print each event as a line of JSON, not a table.")
    ] = False,
    plot: Annotated[
        Path | None, Option("--plot", metavar="FILE", help="Draw the level, the statistic and the events.")
    ] = None,
    csv: Annotated[Path | None, Option("--csv", metavar="FILE", help="Write the events as CSV.")] = None,
    labels: Annotated[
        Path | None, Option("--labels", metavar="FILE", help="Write the events as Audacity labels.")
    ] = None,
    clips: Annotated[
        Path | None,
        Option("--clips", metavar="DIR", help="Write each event as WAV, with and without the background."),
    ] = None,
    jobs: Annotated[
        int | None,
        Option("--jobs", metavar="N", min=1, max=1024, help="Scan in this many processes, with Dask."),
    ] = None,
    scheduler: Annotated[
        str | None, Option("--scheduler", metavar="ADDRESS", help="Scan on the Dask cluster at this address.")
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
    adapt: options.Adapt = None,
    relearn_after: options.RelearnAfter = None,
    single_sensor_events: options.SingleSensorEvents = None,
    min_excess: options.MinExcess = None,
    config: options.Config = None,
) -> None:
    """Find the events in a recording."""
    training = {
        "band": band,
        "window": window or None,
        "sources": sources,
        "taps": taps,
        "max_delay": max_delay,
        "subspace": subspace,
    }
    settings = load_settings(
        config,
        model=model_path,
        rate=rate,
        channels=channels,
        adapt=adapt,
        relearn_after=relearn_after,
        single_sensor_events=single_sensor_events,
        min_excess=min_excess,
        false_alarms_per_hour=false_alarms_per_hour,
        **training,
    )
    if model_path and train is not None:
        raise InputError("give either --model or --train, not both")
    model = Model.load(settings.model) if settings.model and train is None else None
    if model and (unused := [name for name, value in training.items() if value is not None]):
        flag = "--" + unused[0].replace("_", "-")
        raise InputError(f"{flag} is fixed when a model is trained; train again with it, or use --train A:B")
    if model and "false_alarms_per_hour" in settings.model_fields_set:
        model = model.with_false_alarms(settings.false_alarms_per_hour)
    parallel = cluster.check_choice(jobs, scheduler)
    if scheduler:  # Its workers have other working folders.
        files = [file.absolute() if file.exists() else file for file in files]

    live = (model is not None or reading.has_end(train)) and not (parallel or plot or clips)
    recording = reading.open_input(files, settings, raw, allow_truncated, live=live, model=model)
    results = Results(recording, [*recording.files, settings.model, config], csv, labels, plot, clips)
    trained_on = None
    if model is None:
        spans = reading.training_spans(recording, train, SCAN_BYTES)
        model = reading.train_on(recording, spans, settings)
        if train is not None:
            trained_on = spans[0][0], spans[-1][1]
            reading.advise_longer_span(recording, model, settings, "--train")

    overview = Overview(recording.n_samples) if plot and recording.n_samples else None
    detector_options = settings.detector_options(recording.rate_hz)
    emit = _print_json if as_json else EventTable(recording, model).add
    if parallel:
        assert isinstance(recording, Stored)
        job = Job(recording, model, detector_options, with_overview=overview is not None)
        steps = cluster.scan_on_cluster(job, jobs, scheduler, overview, tell)
    else:
        steps = scan_from(
            recording, Detector(model, **detector_options, trace=overview is not None), overview
        )
    with closing(steps):  # So that an error or Ctrl-C stops the cluster.
        events = _follow(steps, recording, model, emit, overview)
    results.write(events, model, settings, overview, trained_on, title=_title(files))


def _title(files: list[Path]) -> str:
    return files[0].resolve().name + (f" and {len(files) - 1} more" if len(files) > 1 else "")


def _print_json(event: Report) -> None:
    show(json.dumps(event))


def _follow(
    steps: Iterator[Step],
    recording: Recording,
    model: Model,
    emit: Callable[[Report], None],
    overview: Overview | None,
) -> list[Report]:
    """Print events as they end and notices as they come, and return the events."""
    events: list[Report] = []
    reached, tally = 0, Tally()
    with progress_bar("Scanning") as progress:
        for step in steps:
            for update in step.updates:
                if isinstance(update, Notice):
                    tell(f"{update.kind} at {update.sample / recording.rate_hz:.10g} s: {update.message}")
                    if overview:
                        overview.mark(update.sample)
                elif update.state == "ended":
                    events.append(report(update, len(events) + 1, recording))
                    emit(events[-1])
            reached, tally = step.reached, step.tally
            if recording.n_samples:
                progress(reached / recording.n_samples)
    reading.tell_late_notes(recording)
    if not reached:
        raise InputError("the input ended before its first sample")
    tell(f"Found {count(len(events), 'event')} in {duration(reached / recording.rate_hz)}.")
    for line in summary(tally, reached, model):
        tell(line)
    return sorted(events, key=lambda event: event["start_sample"])
