"""The files that `scan` writes."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from faintwatch import Model
from faintwatch.analysis.result import Result
from faintwatch.cli.outputs import check_folder, check_not_input, check_outputs
from faintwatch.cli.scan_output.summary import summary
from faintwatch.cli.terminal import count, note, progress_bar, tell
from faintwatch.errors import InputError
from faintwatch.offline import reports
from faintwatch.offline.quakeml import write_quakeml
from faintwatch.offline.raven import write_raven
from faintwatch.recordings.clips import clip_paths, usual_margin
from faintwatch.recordings.recording import Recording, Stored
from faintwatch.settings import Settings


@dataclass(frozen=True)
class Results:
    """Checks its paths when it is made, so that a long scan does not end in a refusal."""

    recording: Recording
    inputs: Sequence[Path | None]
    csv: Path | None
    labels: Path | None
    plot: Path | None
    clips: Path | None
    raven: Path | None
    quakeml: Path | None
    report: Path | None = None

    @property
    def _files(self) -> dict[str, Path | None]:
        tables = {
            "--csv": self.csv,
            "--labels": self.labels,
            "--raven": self.raven,
            "--quakeml": self.quakeml,
        }
        return tables | {"--plot": self.plot, "--report": self.report}

    def __post_init__(self) -> None:
        check_outputs(self._files, self.inputs)
        if self.report and self.report.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"--report {self.report}: the name must end in .html")
        if self.quakeml and not self.recording.has_utc:
            raise InputError(
                "--quakeml needs UTC, and the input gives none; if it has local times, give --timezone"
            )
        if self.clips:
            if self.clips.exists() and not self.clips.is_dir():
                raise InputError(f"--clips needs a folder, and {self.clips} is a file")
            self.clips.mkdir(parents=True, exist_ok=True)
            check_folder("--clips", self.clips)

    def write(self, result: Result, settings: Settings) -> None:
        events = result.reports
        if self.csv:
            reports.write_csv(self.csv, events)
        if self.labels:
            reports.write_labels(self.labels, events)
        if self.raven:
            write_raven(self.raven, events, self.recording)
        if self.quakeml:
            write_quakeml(self.quakeml, events)
            if undated := sum(event["time"] is None for event in events):
                note(f"{self.quakeml} leaves out {count(undated, 'event')} with no UTC")
        if self.plot:
            result.plot(self.plot)
        if self.report:
            _write_report(self.report, result, settings)
        written = [str(path) for path in self._files.values() if path]
        if self.clips:
            self._write_clips(self.clips, events, result.model, settings)
            written.append(f"clips of {count(len(events), 'event')} in {self.clips}")
        if written:
            tell(f"Wrote {', '.join(written)}.")

    def _write_clips(
        self, folder: Path, events: Sequence[reports.Report], model: Model, settings: Settings
    ) -> None:
        assert isinstance(self.recording, Stored)
        margin = _margin_samples(model, settings)
        with progress_bar("Writing clips") as progress:
            for done, event in enumerate(events, 1):
                for stem in reports.clip_stems(folder, event):
                    for path in clip_paths(stem):
                        check_not_input("--clips", path, self.inputs)
                if not reports.write_clips(folder, event, self.recording, model, margin):
                    note(f"event {event['seq']} is too long for a clip, which holds only its start")
                progress(done / len(events))


def _margin_samples(model: Model, settings: Settings) -> int:
    if settings.clip_margin:
        return settings.clip_margin.samples(model.rate_hz)
    return usual_margin(model.rate_hz, max(model.windows_s))


def _write_report(path: Path, result: Result, settings: Settings) -> None:
    from faintwatch.html_report import write_html_report

    lines = list(summary(result.tally, result.n_samples, result.model))
    with progress_bar("Writing the report") as progress:
        shown = write_html_report(path, result, lines, _margin_samples(result.model, settings), progress)
    if shown < len(result.reports):
        note(f"to stay small, {path} has the samples of only the strongest {count(shown, 'event')}")
