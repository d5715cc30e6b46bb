"""The table that `scan` prints, a row at a time."""

import math
from pathlib import Path

from faintwatch import Model
from faintwatch.cli.terminal import duration, show
from faintwatch.offline.reports import Report
from faintwatch.recordings.recording import Recording
from faintwatch.recordings.utc import format_utc


class EventTable:
    def __init__(self, recording: Recording, model: Model) -> None:
        self._decimals = min(6, max(1, math.ceil(math.log10(recording.rate_hz)) - 2))
        self._has_utc = recording.has_utc
        self._has_files = recording.is_split
        self._has_kinds = bool(model.signature_names)

    def _line(
        self,
        seq: object,
        start: str,
        stop: str,
        utc: str,
        excess: str,
        chance: str,
        window: str,
        band: str,
        kind: str,
        place: str,
    ) -> None:
        utc = f"  {utc:<24}" if self._has_utc else ""
        kind = f"{kind:<12} " if self._has_kinds else ""
        place = place if self._has_files else ""
        size = f"{excess:>9} {chance:>9} {window:>10}"
        show(f"{seq:>4} {start:>11} {stop:>11}{utc} {size}  {band:<20} {kind}{place}".rstrip())

    def add(self, event: Report) -> None:
        if event["seq"] == 1:
            self._line(
                "#",
                "start (s)",
                "stop (s)",
                "start (UTC)",
                "excess",
                "chance/h",
                "window",
                "band (Hz)",
                "kind",
                "file",
            )
        self._line(
            event["seq"],
            f"{event['start_s']:.{self._decimals}f}",
            f"{event['stop_s']:.{self._decimals}f}",
            format_utc(event["time_ns"], "milliseconds") if event["time"] else "",
            "" if event["excess_db"] is None else f"{event['excess_db']:.1f} dB",
            f"{event['chance_per_hour']:g}",
            duration(event["window_s"]),
            " to ".join(f"{float(f'{edge_hz:.3g}'):.10g}" for edge_hz in event["band_hz"]),
            event["signature"] or "-",
            f"{Path(event['file']).name} at {event['file_offset_s']:.{self._decimals}f} s"
            if event["file"]
            else "",
        )
