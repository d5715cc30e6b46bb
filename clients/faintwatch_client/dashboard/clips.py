"""An event's clip, from the server's files to the outlines that the page draws."""

import json
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from faintwatch_client.dashboard.traces import for_json
from faintwatch_client.wire import Message

PARTS = ("raw", "cancelled")
_COLUMNS = 1000


def outline(files: Mapping[str, bytes], channel: int | None) -> Message:
    """The least and greatest value in each column of a plot, for one channel before and after cancellation.

    Complex samples are shown as their magnitude. With no `channel`, it is the one that keeps the most power
    after cancellation, which is where the event is plainest.
    """
    sidecars = {part: json.loads(files[f"{part}.json"]) for part in PARTS if f"{part}.json" in files}
    clips = {part: _samples(files[f"{part}.wav"], sidecar) for part, sidecar in sidecars.items()}
    last = list(clips)[-1]
    names = sidecars[last]["channel_names"] or [str(n + 1) for n in range(clips[last].shape[1])]
    if channel is None:
        channel = int(np.argmax(np.nansum(np.square(clips[last], dtype=float), axis=0)))
    result: Message = {"channel": channel, "channel_names": names, "is_complex": sidecars[last]["is_complex"]}
    for part, samples in clips.items():
        values, sidecar = samples[:, channel], sidecars[part]
        firsts = np.arange(0, len(values), -(-len(values) // _COLUMNS))
        result[part] = {
            "start_s": sidecar["time_ns"] / 1e9,
            "offset_s": (firsts / sidecar["rate_hz"]).tolist(),
            "low": for_json(np.fmin.reduceat(values, firsts)),
            "high": for_json(np.fmax.reduceat(values, firsts)),
        }
    return result


def _samples(wav: bytes, sidecar: Message) -> NDArray[Any]:
    chunks, position = {}, 12
    while position + 8 <= len(wav):
        name, size = struct.unpack_from("<4sI", wav, position)
        chunks[name] = memoryview(wav)[position + 8 : position + 8 + size]
        position += 8 + size + size % 2
    columns, bits = struct.unpack_from("<2xH10xH", chunks[b"fmt "])
    values = np.frombuffer(chunks[b"data"], f"<f{bits // 8}").reshape(-1, columns)
    return np.hypot(values[:, ::2], values[:, 1::2]) if sidecar["is_complex"] else values
