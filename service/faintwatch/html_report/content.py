"""What a report's page shows, as JSON. Its size is bounded, and the strongest events are served first."""

import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from faintwatch.analysis.result import Result
from faintwatch.detection import cancel
from faintwatch.offline.overview import Overview
from faintwatch.offline.reports import Report
from faintwatch_client.dashboard.excerpt import Excerpt
from faintwatch_client.dashboard.traces import for_json

MOST_EVENTS = 5000
MOST_NOTICES = 500
MOST_CLIPS = 200
# Each value takes 16 bits before cancellation and 16 after, in base64: all of them come to 32 MB.
ALL_CLIP_VALUES = 6_000_000
_CLIP_VALUES = 150_000, 1_200_000

_EVENT_FIELDS = (
    *("id", "seq", "start_s", "excess_db", "window_s", "band_hz", "signature", "model", "chance_per_hour"),
    *("azimuth_deg", "azimuth_error_deg", "elevation_deg", "speed_m_s", "direction_note", "ignored"),
)


def content(
    result: Result, summary: Sequence[str], margin_samples: int, progress: Callable[[float], None]
) -> dict[str, Any]:
    """`summary` has sentences about the scan. A clip has `margin_samples` on each side of its event."""
    recording, model = result.recording, result.model
    ranked = sorted(result.reports, key=lambda event: (event["ignored"], -(event["excess_db"] or 0)))
    listed = sorted(ranked[:MOST_EVENTS], key=lambda event: event["start_sample"])
    return {
        "title": result.title,
        "duration_s": result.n_samples / recording.rate_hz,
        "time_s": None if recording.start_ns is None else recording.start_ns / 1e9,
        "rate_hz": recording.rate_hz,
        "channels": recording.channels,
        "band_hz": model.band_hz,
        "false_alarms_per_hour": model.false_alarms_per_hour,
        "positions_m": None if model.positions_m is None else [for_json(row) for row in model.positions_m],
        "trained_on_s": result.trained_on and [sample / recording.rate_hz for sample in result.trained_on],
        "overview": result.overview and _overview(result.overview, recording.rate_hz),
        "notes": [
            *summary,
            *(_without_folders(note, recording.files) for note in result.notes[:MOST_NOTICES]),
        ],
        "notices": [
            {"start_s": notice.start_s, "message": notice.message} for notice in result.notices[:MOST_NOTICES]
        ],
        "notice_count": len(result.notices),
        "events": [_event(event) for event in listed],
        "event_count": len(ranked),
        "ignored_count": sum(event["ignored"] for event in ranked),
        "clips": _clips(result, ranked[:MOST_CLIPS], margin_samples, progress),
    }


def _without_folders(note: str, files: Sequence[Path]) -> str:
    """A report is sent to others, who need not learn where the files lie."""
    above = {file.parent.parent for file in files} - {Path(), Path("/")}
    for folder in sorted(map(str, above), key=len, reverse=True):
        note = note.replace(folder + os.sep, "")
    return note


def _overview(overview: Overview, rate_hz: float) -> dict[str, Any]:
    # Where steps are longer than bins, the bins between them are empty but are not gaps.
    group = -(-overview.step_samples // overview.bin_samples)
    firsts = np.arange(0, len(overview.input_db), group)
    return {
        "time_s": ((firsts + group / 2) * overview.bin_samples / rate_hz).tolist(),
        "ratio": for_json(np.fmax.reduceat(overview.over_threshold, firsts).round(3)),
        "input_db": for_json(np.fmax.reduceat(overview.input_db, firsts).round(2)),
    }


def _event(event: Report) -> dict[str, Any]:
    shown = {key: event[key] for key in _EVENT_FIELDS} | {
        "time_s": None if event["time_ns"] is None else event["time_ns"] / 1e9,
        "duration_s": event["stop_s"] - event["start_s"],
        "samples": f"{event['start_sample']} to {event['stop_sample']}, peak at {event['peak_sample']}",
        # Only the name, since a report is sent to others.
        "file": event["file"] and f"{Path(event['file']).name} at {event['file_offset_s']:.10g} s",
    }
    return {
        key: None if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in shown.items()
    }


def _clips(
    result: Result, events: Sequence[Report], margin: int, progress: Callable[[float], None]
) -> dict[int, Any]:
    """By `seq`, for as many of the first `events` as there is room for."""
    recording, model = result.recording, result.model
    each = int(np.clip(ALL_CLIP_VALUES // max(len(events), 1), *_CLIP_VALUES))
    clips, left = {}, ALL_CLIP_VALUES
    for event in events:
        start = max(event["start_sample"] - margin, 0)
        length = min(event["stop_sample"] + margin, result.n_samples) - start
        onset = event["start_sample"] - start
        excerpt = Excerpt.choose(length, recording.channels, onset, recording.is_complex, each)
        left -= (excerpt.stop - excerpt.start) * len(excerpt.channels) * (2 if recording.is_complex else 1)
        if left < 0:
            break
        first = max(start + excerpt.start - 2 * model.taps, 0)
        x = recording.read(first, start + excerpt.stop + 2 * model.taps)
        span = event["start_sample"] - first, event["stop_sample"] - first
        cancelled = np.where(np.isfinite(x), cancel(model, x, span), np.nan)
        keep = slice(start + excerpt.start - first, start + excerpt.stop - first)
        clips[event["seq"]] = excerpt.pack(
            x[keep], cancelled[keep], recording.rate_hz, onset, recording.channel_names, model.band_hz
        )
        progress(max(len(clips) / len(events), 1 - left / ALL_CLIP_VALUES))
    return clips
