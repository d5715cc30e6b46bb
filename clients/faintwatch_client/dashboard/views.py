"""The server's messages in the form that the page takes."""

import math

from faintwatch_client.wire import Message

_EVENT_FIELDS = (
    *("id", "seq", "stream", "state", "excess_db", "window_s", "band_hz", "signature", "model"),
    *("interrupted", "chance_per_hour", "azimuth_deg", "azimuth_error_deg", "elevation_deg", "speed_m_s"),
    *("direction_note", "ignored", "verdict", "note", "marked_ns"),
)


def event_view(place: int, event: Message) -> Message:
    """An event message for the page. Sample numbers go as text, since JavaScript rounds those past 2^53."""
    start, stop = event["start_sample"], event["stop_sample"]
    return {key: plain(event.get(key)) for key in _EVENT_FIELDS} | {
        "server": place,
        "time_s": event["time_ns"] / 1e9,
        "duration_s": None if stop is None else (stop - start) / event["rate_hz"],
        "samples": f"{start} to {'…' if stop is None else stop}, peak at {event['peak_sample']}",
    }


def verdict_view(place: int, verdict: Message) -> Message:
    return {key: plain(verdict.get(key)) for key in ("id", "verdict", "note", "marked_ns")} | {
        "server": place
    }


def plain(value: object) -> object:
    """Only what JSON can hold."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int) else None
