"""Training if need be, and following the detector through a recording."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from faintwatch.analysis.observer import Observer
from faintwatch.analysis.result import Result, TimedEvent, TimedNotice
from faintwatch.analysis.training import advise_longer_span, placed, train_on, training_spans
from faintwatch.detection import Detector
from faintwatch.detection.updates import Notice
from faintwatch.errors import InputError
from faintwatch.model import Model
from faintwatch.offline import cluster
from faintwatch.offline.background import SCAN_BYTES
from faintwatch.offline.overview import Overview
from faintwatch.offline.processes import scan_in_processes
from faintwatch.offline.reports import report
from faintwatch.offline.serial import scan_from
from faintwatch.offline.shares import Job
from faintwatch.offline.tally import Tally
from faintwatch.recordings.pipe import late_notes
from faintwatch.recordings.recording import Recording, Stored
from faintwatch.settings import Settings


@dataclass(frozen=True)
class Scan:
    """What is asked of one scan, apart from the settings."""

    title: str
    train: str | None = None
    """The span to train on, if there is no model. None is the whole recording."""
    with_overview: bool = False
    jobs: int | None = None
    scheduler: str | None = None

    def _train(
        self, recording: Recording, settings: Settings, observer: Observer
    ) -> tuple[Model, tuple[int, int] | None]:
        """A model trained on the recording, and the span if the user named one."""
        spans = training_spans(recording, self.train, SCAN_BYTES)
        model = train_on(recording, spans, settings, observer)
        if self.train is None:
            return model, None
        advise_longer_span(recording, model, settings, "--train", observer)
        return model, (spans[0][0], spans[-1][1])

    def run(
        self, recording: Recording, model: Model | None, settings: Settings, observer: Observer
    ) -> Result:
        model, trained_on = (
            (placed(model, recording, settings, observer), None)
            if model
            else self._train(recording, settings, observer)
        )
        overview = Overview(recording.n_samples) if self.with_overview and recording.n_samples else None
        options = settings.detector_options(recording.rate_hz)
        if cluster.check_choice(self.jobs, self.scheduler):
            assert isinstance(recording, Stored)
            job = Job(recording, model, options, with_overview=overview is not None)
            if self.scheduler is None:
                steps = scan_in_processes(job, self.jobs or 1, overview, observer.tell)
            else:
                steps = cluster.scan_on_cluster(job, self.scheduler, overview, observer.tell)
        else:
            steps = scan_from(recording, Detector(model, **options, trace=overview is not None), overview)

        events, reports, notices, reached, tally = [], [], [], 0, Tally()
        # Closing, so that an error or Ctrl-C stops the cluster.
        with closing(steps), observer.progress("Scanning") as progress:
            for step in steps:
                for update in step.updates:
                    if isinstance(update, Notice):
                        notices.append(TimedNotice.of(update, recording))
                        observer.notice(notices[-1])
                        if overview:
                            overview.mark(update.sample)
                    elif update.state == "ended":
                        events.append(TimedEvent.of(update, recording))
                        reports.append(report(update, len(events), recording))
                        observer.event(reports[-1], model)
                reached, tally = step.reached, step.tally
                if recording.n_samples:
                    progress(reached / recording.n_samples)
        for message in late_notes(recording):
            observer.note(message)
        if not reached:
            raise InputError("the input ended before its first sample")
        return Result(
            events=sorted(events, key=lambda event: event.start_sample),
            notices=notices,
            model=model,
            notes=tuple(observer.notes),
            recording=recording,
            reports=sorted(reports, key=lambda event: event["start_sample"]),
            n_samples=reached,
            tally=tally,
            overview=overview,
            trained_on=trained_on,
            title=self.title,
        )


def title_of(files: Sequence[Path]) -> str:
    return files[0].resolve().name + (f" and {len(files) - 1} more" if len(files) > 1 else "")
