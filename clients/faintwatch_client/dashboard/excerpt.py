"""An event's samples as the event view takes them, in the dashboard and in a report: bounded, and as JSON."""

import base64
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from faintwatch_client.wire import Message

_LEAST_SAMPLES = 2048
_FULL_SCALE = 32767
_MISSING = -32768


@dataclass(frozen=True)
class Excerpt:
    """The part of a clip that is shown. Samples count from the clip's first."""

    start: int
    stop: int
    channels: list[int]
    clip_samples: int
    clip_channels: int

    @classmethod
    def choose(cls, n_samples: int, n_channels: int, onset: int, is_complex: bool, max_values: int) -> Self:
        """As much as `max_values` real numbers hold. Time is given up first, but never the onset; then
        channels, evenly."""
        room = max_values // (2 if is_complex else 1)
        length = min(n_samples, max(room // n_channels, _LEAST_SAMPLES))
        start = min(max(onset - length // 4, 0), n_samples - length)
        kept = min(n_channels, max(room // length, 1))
        channels = np.linspace(0, n_channels - 1, kept).round().astype(int).tolist()
        return cls(start, start + length, channels, n_samples, n_channels)

    def pack(
        self,
        raw: NDArray[Any],
        cancelled: NDArray[Any],
        rate_hz: float,
        onset: int,
        channel_names: Sequence[str] | None,
        band_hz: Sequence[float] | None,
    ) -> Message:
        """`raw` and `cancelled` are (stop - start, clip_channels). `band_hz` is the model's, if known."""
        return {
            "rate_hz": rate_hz,
            "is_complex": np.iscomplexobj(raw),
            "band_hz": band_hz,
            "n_samples": self.stop - self.start,
            "onset_sample": onset - self.start,
            "channel_names": [channel_names[n] if channel_names else str(n + 1) for n in self.channels],
            "clip_samples": self.clip_samples,
            "clip_channels": self.clip_channels,
            "raw": _quantise(raw[:, self.channels]),
            "cancelled": _quantise(cancelled[:, self.channels]),
        }


def _quantise(samples: NDArray[Any]) -> Message:
    """Each channel without its mean, in 16 bits of its own scale. Rows follow one another, I before Q."""
    rows = np.array(samples.T, np.result_type(samples, float))
    known = np.isfinite(rows)
    rows[~known] = 0
    rows -= known * rows.sum(axis=1, keepdims=True) / known.sum(axis=1, keepdims=True).clip(1)
    parts = np.stack([rows.real, rows.imag] if np.iscomplexobj(rows) else [rows], axis=1)
    steps = np.abs(parts).max(axis=(1, 2)) / _FULL_SCALE
    codes = np.round(parts / np.where(steps > 0, steps, math.inf)[:, np.newaxis, np.newaxis])
    codes = np.where(known[:, np.newaxis], codes, _MISSING).astype("<i2")
    return {"steps": steps.tolist(), "base64": base64.b64encode(codes.tobytes()).decode()}
