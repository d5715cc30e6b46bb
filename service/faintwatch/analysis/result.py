"""What a scan found, in seconds and UTC as well as samples."""

import os
from dataclasses import dataclass, fields
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from faintwatch.detection import cancel
from faintwatch.detection.updates import Event, Notice
from faintwatch.errors import InputError
from faintwatch.model import Model
from faintwatch.offline.overview import Overview
from faintwatch.offline.reports import Report
from faintwatch.offline.tally import Tally
from faintwatch.recordings.formats.libraries import import_extra
from faintwatch.recordings.parts import Samples
from faintwatch.recordings.recording import Recording
from faintwatch.recordings.utc import to_datetime

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIRST_COLUMNS = ("start_s", "stop_s", "time", "excess_db")
_LEFT_OUT_OF_TABLES = ("state", "band_hz", "time_ns")


@dataclass(frozen=True, kw_only=True)
class TimedEvent(Event):
    start_s: float
    stop_s: float
    """Both count from the recording's first sample."""
    time: datetime | None
    time_ns: int | None
    """UTC of its start, where that is known."""
    file: Path | None
    file_offset_s: float | None

    @classmethod
    def of(cls, event: Event, recording: Recording) -> Self:
        assert event.stop_sample is not None
        time_ns = recording.time_ns(event.start_sample)
        file, offset_s = recording.locate(event.start_sample, event.stop_sample) or (None, None)
        return cls(
            **vars(event),
            start_s=event.start_sample / recording.rate_hz,
            stop_s=event.stop_sample / recording.rate_hz,
            time=None if time_ns is None else to_datetime(time_ns),
            time_ns=time_ns,
            file=file,
            file_offset_s=offset_s,
        )


@dataclass(frozen=True, kw_only=True)
class TimedNotice(Notice):
    start_s: float
    time: datetime | None

    @classmethod
    def of(cls, notice: Notice, recording: Recording) -> Self:
        time_ns = recording.time_ns(notice.sample)
        time = None if time_ns is None else to_datetime(time_ns)
        return cls(**vars(notice), start_s=notice.sample / recording.rate_hz, time=time)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """`events`, `notices`, `model`, `notes` and the methods are supported. The rest is internal."""

    events: list[TimedEvent]
    notices: list[TimedNotice]
    model: Model
    notes: tuple[str, ...]
    """On how the input was read, and on the training."""
    recording: Recording
    reports: list[Report]
    """The events, as `scan` writes them."""
    n_samples: int
    tally: Tally
    overview: Overview | None
    trained_on: tuple[int, int] | None
    title: str

    def __repr__(self) -> str:
        counts = f"{len(self.events)} events, {len(self.notices)} notices and {len(self.notes)} notes"
        return f"<result of {self.n_samples / self.recording.rate_hz:g} s: {counts}>"

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each event. Its `time` is UTC, or NaT."""
        pandas = import_extra("pandas", "pandas", "to_dataframe()")
        names = [each.name for each in fields(TimedEvent) if each.name not in _LEFT_OUT_OF_TABLES]
        columns = {
            name: [getattr(event, name) for event in self.events] for name in (*_FIRST_COLUMNS, *names)
        }
        times = [
            pandas.NaT if each.time_ns is None else pandas.Timestamp(each.time_ns) for each in self.events
        ]
        columns["time"] = pandas.DatetimeIndex(times, dtype="datetime64[ns]").tz_localize("UTC")
        columns["file"] = [event.file and str(event.file) for event in self.events]
        columns["band_low_hz"] = [event.band_hz[0] for event in self.events]
        columns["band_high_hz"] = [event.band_hz[1] for event in self.events]
        return pandas.DataFrame(columns)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The input's level, the statistic and the events, as a Matplotlib figure. It is saved to `path`."""
        from faintwatch.plots.scan import plot_scan

        assert self.overview is not None
        file = None if path is None else Path(path)
        return plot_scan(file, self.title, self.recording, self.overview, self.reports, self.trained_on)

    def cancelled(self, event: Event, margin_s: float = 0.0) -> Samples:
        """The event with the background cancelled, (n_samples, n_channels), in the input's units.

        It runs from `margin_s` before the event to `margin_s` after. Missing samples are NaN.
        """
        if not isinstance(event, Event) or event.stop_sample is None or not 0 <= margin_s < np.inf:
            raise InputError("cancelled() takes one of result.events, and a margin of 0 seconds or more")
        margin, taps = round(margin_s * self.recording.rate_hz), self.model.taps
        start, stop = max(0, event.start_sample - margin), event.stop_sample + margin
        # Both filters need the samples around it.
        first = max(0, start - 3 * taps)
        x = self.recording.read(first, stop + 3 * taps)
        span = event.start_sample - first, event.stop_sample - first
        cleaned: Samples = np.where(np.isfinite(x), cancel(self.model, x, span), np.nan)
        return cleaned[start - first : stop - first]
