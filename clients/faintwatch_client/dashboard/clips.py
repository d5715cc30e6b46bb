"""An event's clip, from the server's files to the samples that the page draws, or to outlines of them."""

import json
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from faintwatch_client.dashboard.excerpt import Excerpt
from faintwatch_client.dashboard.traces import for_json
from faintwatch_client.wire import Message

_COLUMNS = 1000
_SMOOTHING_COLUMNS = 21
_MOST_VALUES = 3_000_000


def excerpt(files: Mapping[str, bytes], onset_s: float) -> Message:
    """What the event view takes, for an event that began at `onset_s`, in seconds since 1970."""
    sidecar = json.loads(files["raw.json"])
    raw, cancelled = (_samples(files[f"{part}.wav"], sidecar) for part in ("raw", "cancelled"))
    if not raw.size or raw.shape != cancelled.shape:
        raise ValueError("the clip is empty or damaged")
    onset = round((onset_s - sidecar["time_ns"] / 1e9) * sidecar["rate_hz"])
    chosen = Excerpt.choose(len(raw), raw.shape[1], onset, sidecar["is_complex"], _MOST_VALUES)
    raw, cancelled = raw[chosen.start : chosen.stop], cancelled[chosen.start : chosen.stop]
    cancelled = np.where(np.isfinite(raw), cancelled, np.nan)
    return chosen.pack(
        raw, cancelled, sidecar["rate_hz"], onset, sidecar["channel_names"], sidecar.get("band_hz")
    )


def outline(files: Mapping[str, bytes], channel: int | None) -> Message:
    """For each column of a plot, before and after cancellation: one channel's range, and the power of all.

    Complex samples are shown as their magnitude. With no `channel`, it is the one that keeps the most power
    after cancellation. The page no longer draws this; it answers the route `clip` of version 0.1.
    """
    sidecar = json.loads(files["raw.json"])
    clips = {part: _samples(files[f"{part}.wav"], sidecar) for part in ("raw", "cancelled")}
    n_samples, n_channels = clips["raw"].shape
    if channel is None:
        channel = int(np.argmax(np.nansum(np.square(np.abs(clips["cancelled"]), dtype=float), axis=0)))
    firsts = np.arange(0, n_samples, -(-n_samples // _COLUMNS))
    result = {
        "channel": channel,
        "channel_names": sidecar["channel_names"] or [str(n + 1) for n in range(n_channels)],
        "is_complex": sidecar["is_complex"],
        "start_s": sidecar["time_ns"] / 1e9,
        "offset_s": (firsts / sidecar["rate_hz"]).tolist(),
    }
    for part, samples in clips.items():
        shown = np.abs(samples[:, channel]) if sidecar["is_complex"] else samples[:, channel]
        result[part] = {
            "low": for_json(np.fmin.reduceat(shown, firsts)),
            "high": for_json(np.fmax.reduceat(shown, firsts)),
            "power_db": for_json(_power_db(samples, firsts)),
        }
    return result


def _power_db(samples: NDArray[Any], firsts: NDArray[np.intp]) -> NDArray[np.float64]:
    """Smoothed, without DC, and against its median. This shows an event too faint to see in any waveform."""
    known = np.isfinite(samples)
    means = np.where(known, samples, 0).sum(axis=0, dtype=np.result_type(samples, float))
    swings = np.where(known, samples - means / np.maximum(known.sum(axis=0), 1), 0)
    window = np.ones(min(_SMOOTHING_COLUMNS, len(firsts)))
    energy, count = (
        np.convolve(np.add.reduceat(values.sum(axis=1), firsts), window, "same")
        for values in (np.abs(swings) ** 2, known)
    )
    with np.errstate(all="ignore"):
        power = energy / count
        levels_db: NDArray[np.float64] = 10 * np.log10(power / np.median(np.nan_to_num(power)))
    return levels_db.round(2)


def _samples(wav: bytes, sidecar: Message) -> NDArray[Any]:
    chunks, position = {}, 12
    while position + 8 <= len(wav):
        name, size = struct.unpack_from("<4sI", wav, position)
        chunks[name] = memoryview(wav)[position + 8 : position + 8 + size]
        position += 8 + size + size % 2
    columns, bits = struct.unpack_from("<2xH10xH", chunks[b"fmt "])
    values = np.frombuffer(chunks[b"data"], f"<f{bits // 8}").reshape(-1, columns)
    return values[:, ::2] + 1j * values[:, 1::2] if sidecar["is_complex"] else values
