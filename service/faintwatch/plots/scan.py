"""A scan on one time axis: the input's level, the statistic, its threshold, the events and their azimuths."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from faintwatch.offline.overview import Overview
from faintwatch.offline.reports import Report
from faintwatch.plots.figure import BLUE, GREEN, GREY, ORANGE, RED, label_azimuths, stacked_axes
from faintwatch.recordings.recording import Recording
from faintwatch.recordings.utc import format_utc


def _draw_azimuths(panel: Axes, events: Sequence[Report], unit_s: float) -> None:
    """Each event that has one, across its duration and with its 90 % interval."""
    label_azimuths(panel, "From (°)")
    for is_ignored, colour, label in ((False, BLUE, "alarm"), (True, GREY, "ignored")):
        rows = [
            [event[key] for key in ("start_s", "stop_s", "azimuth_deg", "azimuth_error_deg")]
            for event in events
            if event["azimuth_deg"] is not None and bool(event["ignored"]) == is_ignored
        ]
        if rows:
            starts, stops, azimuths, errors = np.array(rows).T
            times, lengths = starts / unit_s, (stops - starts) / unit_s
            panel.errorbar(
                times, azimuths, errors, [0 * lengths, lengths], "o", color=colour, markersize=4, label=label
            )
            if is_ignored:
                panel.legend(loc="lower right", bbox_to_anchor=(1.0, 1.0), ncols=2, frameon=False)


def plot_scan(
    path: Path | None,
    title: str,
    recording: Recording,
    overview: Overview,
    events: Sequence[Report],
    trained_on: tuple[int, int] | None,
) -> Figure:
    duration_s = overview.n_samples / recording.rate_hz
    unit, unit_s = ("s", 1) if duration_s < 7200 else ("h", 3600) if duration_s < 5 * 86400 else ("d", 86400)
    per_sample = 1 / (recording.rate_hz * unit_s)
    # Where steps are longer than bins, the bins between them are empty but are not gaps.
    group = -(-overview.step_samples // overview.bin_samples)
    firsts = np.arange(0, len(overview.input_db), group)
    times = (firsts + group / 2) * overview.bin_samples * per_sample
    ratio = np.fmax.reduceat(overview.over_threshold, firsts)

    has_directions = any(event.get("azimuth_deg") is not None for event in events)
    with stacked_axes(path, title, (1, 2, 1.5) if has_directions else (1, 2)) as panels:
        level, statistic = panels[:2]
        level.plot(times, np.fmax.reduceat(overview.input_db, firsts), color=GREY, linewidth=0.8)
        level.set_ylabel("Input level (dB)")
        statistic.plot(times, ratio, color=BLUE, linewidth=0.8, label="statistic")
        statistic.axhline(1, color=RED, linestyle="--", linewidth=1, label="threshold")
        statistic.set_yscale("symlog", linthresh=1, linscale=1.5)
        statistic.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        statistic.set_ylim(-0.2, max(3.0, 3 * float(np.nanmax([1.0, *ratio]))))
        statistic.set_ylabel("Statistic / threshold")

        starts = np.array([event["start_s"] for event in events]) / unit_s
        stops = np.array([event["stop_s"] for event in events]) / unit_s
        spans = list(zip(starts, stops - starts, strict=True))
        if has_directions:
            _draw_azimuths(panels[2], events, unit_s)
        for panel in panels:
            across = panel.get_xaxis_transform()
            panel.broken_barh(spans, (0, 1), transform=across, color=ORANGE, alpha=0.3, zorder=0)
            if trained_on:
                start, stop = (sample * per_sample for sample in trained_on)
                panel.axvspan(start, stop, color=GREEN, alpha=0.12, linewidth=0, label="training span")
        across = statistic.get_xaxis_transform()
        label = f"{len(events)} event{'s' * (len(events) != 1)}"
        statistic.plot(starts, [0.98] * len(starts), "v", color=ORANGE, transform=across, label=label)
        if len(noticed := np.flatnonzero(overview.noticed) * overview.bin_samples * per_sample):
            statistic.plot(noticed, [0.98] * len(noticed), "x", color=GREY, transform=across, label="notice")
        statistic.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=5, frameon=False)
        since = (
            "the first sample"
            if recording.start_ns is None
            else format_utc(recording.start_ns, "milliseconds")
        )
        panels[-1].set_xlabel(f"Time from {since} ({unit})")
        statistic.set_xlim(0, duration_s / unit_s)
    assert isinstance(statistic.figure, Figure)
    return statistic.figure
