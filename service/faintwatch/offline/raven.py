"""Events as a Raven selection table."""

from collections.abc import Sequence
from pathlib import Path

from faintwatch.atomic import replacing
from faintwatch.offline.reports import Report, as_text
from faintwatch.recordings.recording import Recording, Stored

COLUMNS = (
    *("Selection", "View", "Channel", "Begin Time (s)", "End Time (s)", "Low Freq (Hz)", "High Freq (Hz)"),
    *("Begin File", "Begin Path", "File Offset (s)", "Annotation", "Excess (dB)", "UTC"),
    *("Azimuth (deg)", "Azimuth Error (deg)", "Elevation (deg)", "Apparent Speed (m/s)", "Ignored"),
)
_DIRECTION = ("azimuth_deg", "azimuth_error_deg", "elevation_deg", "speed_m_s", "ignored")


def write_raven(path: Path, reports: Sequence[Report], recording: Recording) -> None:
    file_starts_s = _file_starts_s(recording)
    rows: list[Sequence[object]] = [COLUMNS]
    for each in reports:
        file, offset_s = each["file"], each["file_offset_s"]
        begin_s = file_starts_s[file] + offset_s if file in file_starts_s else each["start_s"]
        end_s = begin_s + each["stop_s"] - each["start_s"]
        place = (Path(file).name, Path(file).absolute(), offset_s) if file else ("", "", begin_s)
        label = each["signature"] or "event"
        rows.append(
            (
                each["seq"],
                "Spectrogram 1",
                1,
                begin_s,
                end_s,
                *each["band_hz"],
                *place,
                label,
                each["excess_db"],
                each["time"],
                *(each[key] for key in _DIRECTION),
            )
        )
    with replacing(path) as draft, draft.open("w", encoding="utf-8", errors="replace") as table:
        table.writelines("\t".join(map(_cell, row)) + "\n" for row in rows)


def _cell(value: object) -> str:
    """Raven has no quoting, so a name must not hold a tab or a line break, nor open with a quote."""
    if isinstance(value, float):
        return f"{value:.6f}"
    text = "".join(char if char.isprintable() else " " for char in ("" if value is None else str(value)))
    return str(as_text(text.lstrip('"')))


def _file_starts_s(recording: Recording) -> dict[str, float]:
    """Raven plays a list of files end to end, so its times leave out the gaps between them."""
    starts_s = {}
    for track in recording.tracks if isinstance(recording, Stored) else ():
        lengths: dict[str, int] = {}
        for part in (segment.part for segment in track.segments):
            lengths[str(part.path)] = max(part.file_offset + part.n_samples, lengths.get(str(part.path), 0))
        played = 0
        for file, length in lengths.items():
            starts_s[file] = played / recording.rate_hz
            played += length
    return starts_s
