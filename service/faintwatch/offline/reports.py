"""Ended events as JSON, CSV, Audacity labels and clips."""

import csv
import math
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from faintwatch import Model
from faintwatch.atomic import replacing
from faintwatch.detection import cancel
from faintwatch.detection.updates import Event
from faintwatch.recordings.clips import write_clip
from faintwatch.recordings.recording import Recording, Stored
from faintwatch.recordings.utc import format_utc

Report = dict[str, Any]

CSV_COLUMNS = (
    *("seq", "start_s", "stop_s", "time", "excess_db", "window_s", "band_low_hz", "band_high_hz"),
    *("signature", "start_sample", "stop_sample", "peak_sample", "id", "model", "channel_names"),
    *("chance_per_hour", "file", "file_offset_s"),
    *("azimuth_deg", "azimuth_error_deg", "elevation_deg", "speed_m_s", "direction_note", "ignored"),
)
_CLIP_BYTES = 16 * 2**20


def report(event: Event, seq: int, recording: Recording) -> Report:
    """The fields of a server's event message, and times from the first sample."""
    assert event.stop_sample is not None
    time_ns = recording.time_ns(event.start_sample)
    file, offset_s = recording.locate(event.start_sample, event.stop_sample) or (None, None)
    return asdict(event) | {
        "seq": seq,
        "excess_db": event.excess_db if math.isfinite(event.excess_db) else None,
        "start_s": event.start_sample / recording.rate_hz,
        "stop_s": event.stop_sample / recording.rate_hz,
        "time_ns": time_ns,
        "time": None if time_ns is None else format_utc(time_ns),
        "rate_hz": recording.rate_hz,
        "channel_names": recording.channel_names,
        "file": file and str(file),
        "file_offset_s": offset_s,
    }


def as_text(cell: object) -> object:
    """A spreadsheet would run a name that begins like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")) else cell


def write_csv(path: Path, reports: Sequence[Report]) -> None:
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file)
        writer.writerow(CSV_COLUMNS)
        for each in reports:
            low_hz, high_hz = each["band_hz"]
            names = " ".join(each["channel_names"] or ())
            cells = each | {"band_low_hz": low_hz, "band_high_hz": high_hz, "channel_names": names}
            writer.writerow([as_text(cells[column]) for column in CSV_COLUMNS])


def write_labels(path: Path, reports: Sequence[Report]) -> None:
    """Audacity's File > Import > Labels: start, stop and text, with tabs between."""
    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        for each in reports:
            level = "" if each["excess_db"] is None else f" {each['excess_db']:+.1f} dB"
            side = "" if each["azimuth_deg"] is None else f" from {each['azimuth_deg']:.0f}"
            side += " (ignored)" * each["ignored"]
            text = " ".join(f"{each['signature'] or 'event'} {each['seq']}{level}{side}".split())
            file.write(f"{each['start_s']:.6f}\t{each['stop_s']:.6f}\t{text}\n")


def clip_stems(folder: Path, event: Report) -> tuple[Path, Path]:
    name = f"event-{event['start_sample']:012d}"
    return folder / name, folder / f"{name}-cancelled"


def write_clips(folder: Path, event: Report, recording: Stored, model: Model, margin_samples: int) -> bool:
    """Write the event as recorded and with the background cancelled. False if only its start fitted."""
    longest = _CLIP_BYTES // recording.row_bytes
    margin_samples = min(margin_samples, longest // 4)
    start = max(0, event["start_sample"] - margin_samples)
    wanted = min(recording.n_samples, event["stop_sample"] + margin_samples)
    stop = min(wanted, start + longest)
    first = max(0, start - model.taps)
    x = recording.read(first, stop + model.taps)
    span = event["start_sample"] - first, event["stop_sample"] - first
    for stem, samples in zip(clip_stems(folder, event), (x, cancel(model, x, span)), strict=True):
        write_clip(
            stem,
            np.asarray(samples[start - first : stop - first]),
            recording.rate_hz,
            start_sample=start,
            time_ns=recording.time_ns(start),
            channel_names=recording.channel_names,
            band_hz=model.band_hz,
            details={"event": event},
        )
    return stop == wanted
