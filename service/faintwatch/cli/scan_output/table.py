"""The table that `scan` prints, a row at a time."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from faintwatch import Model
from faintwatch.cli.terminal import band, duration, show
from faintwatch.offline.reports import Report
from faintwatch.recordings.recording import Recording
from faintwatch.recordings.utc import format_utc


class Column(NamedTuple):
    heading: str
    layout: str
    """A format that pads a cell, with the space before it."""
    cell: Callable[[Report], object]


def _azimuth(event: Report) -> str:
    azimuth, error = event["azimuth_deg"], event["azimuth_error_deg"]
    return "-" if azimuth is None else f"{azimuth:.1f} +-{max(error, 0.1):.1f}"


def _remarks(event: Report) -> str:
    return ", ".join(filter(None, ["ignored" * event["ignored"], event["direction_note"]]))


def _number(key: str, form: str) -> Callable[[Report], str]:
    return lambda event: "-" if event[key] is None else form.format(event[key])


def _columns(recording: Recording, model: Model) -> list[Column]:
    seconds = f"{{:.{min(6, max(1, math.ceil(math.log10(recording.rate_hz)) - 2))}f}}"

    def utc(event: Report) -> str:
        return format_utc(event["time_ns"], "milliseconds") if event["time"] else ""

    def place(event: Report) -> str:
        return (
            f"{Path(event['file']).name} at {seconds.format(event['file_offset_s'])} s"
            if event["file"]
            else ""
        )

    has_speeds = model.geometry is not None and model.geometry.speed_m_s[0] < model.geometry.speed_m_s[1]
    wanted = [
        (True, Column("#", "{:>4}", lambda event: event["seq"])),
        (True, Column("start (s)", " {:>11}", _number("start_s", seconds))),
        (True, Column("stop (s)", " {:>11}", _number("stop_s", seconds))),
        (recording.has_utc, Column("start (UTC)", "  {:<24}", utc)),
        (True, Column("excess", " {:>9}", _number("excess_db", "{:.1f} dB"))),
        (True, Column("chance/h", " {:>9}", _number("chance_per_hour", "{:g}"))),
        (True, Column("window", " {:>10}", lambda event: duration(event["window_s"]))),
        (True, Column("band (Hz)", "  {:<20}", lambda event: band(event["band_hz"]))),
        (model.geometry, Column("from (deg)", " {:>12}", _azimuth)),
        (has_speeds, Column("m/s", " {:>6} ", _number("speed_m_s", "{:.0f}"))),
        (
            model.geometry and not has_speeds,
            Column("up (deg)", " {:>8} ", _number("elevation_deg", "{:.0f}")),
        ),
        (model.signature_names, Column("kind", " {:<12}", lambda event: event["signature"] or "-")),
        (recording.is_split, Column("file", " {}", place)),
        (model.geometry or model.ignored_names, Column("", " {}", _remarks)),
    ]
    return [column for is_wanted, column in wanted if is_wanted]


class EventTable:
    def __init__(self, recording: Recording, model: Model) -> None:
        self._columns = _columns(recording, model)

    def add(self, event: Report) -> None:
        if event["seq"] == 1:
            show("".join(column.layout.format(column.heading) for column in self._columns).rstrip())
        show("".join(column.layout.format(column.cell(event)) for column in self._columns).rstrip())
