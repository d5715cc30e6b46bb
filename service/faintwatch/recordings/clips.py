"""Clips: a float WAV that audio tools open, and a JSON sidecar for what WAV cannot hold.

A WAV rate is a whole number and its samples are real, so the sidecar gives the true rate, and says
whether channel pairs are I and Q. Values are written as they are, with no scaling; missing ones are NaN.
"""

import io
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field, ValidationError

from faintwatch.atomic import replacing
from faintwatch.errors import InputError
from faintwatch.recordings.utc import format_utc

_FORMAT = "faintwatch-clip"
_VERSION = 1


class Sidecar(BaseModel):
    """The fields that are needed to read a clip back."""

    version: Literal[1]
    rate_hz: float = Field(gt=0, allow_inf_nan=False)
    channels: int = Field(gt=0)
    is_complex: bool
    channel_names: tuple[str, ...] | None
    start_sample: int = Field(ge=0, lt=2**64)
    time_ns: int | None = Field(gt=-(2**63), lt=2**63)


def usual_margin(rate_hz: float, longest_window_s: float) -> int:
    """Samples around an event: half a second of sound, more for slow sensors, less for radios."""
    return max(min(max(round(rate_hz / 2), 1000), 32768), round(longest_window_s * rate_hz))


def clip_paths(stem: Path) -> list[Path]:
    """The WAV and the sidecar. A stem may hold dots, as stream names do."""
    return [stem.with_name(stem.name + suffix) for suffix in (".wav", ".json")]


def write_clip(
    stem: Path,
    samples: NDArray[Any],
    rate_hz: float,
    *,
    start_sample: int,
    time_ns: int | None = None,
    channel_names: Sequence[str] | None = None,
    band_hz: tuple[float, float] | None = None,
    details: Mapping[str, Any] | None = None,
) -> list[Path]:
    """Write (n_samples, n_channels) `samples` to STEM.wav and STEM.json, and return those paths.

    `start_sample` and `time_ns` are those of the clip's first sample, and `band_hz` is the band that was
    searched. `details`, such as the event, go into the sidecar as they are.
    """
    from scipy.io import wavfile

    is_complex = bool(np.iscomplexobj(samples))
    values = np.ascontiguousarray(samples)
    if is_complex:
        values = values.view(values.real.dtype)
    sidecar = {
        "format": _FORMAT,
        "version": _VERSION,
        "rate_hz": float(rate_hz),
        "channels": samples.shape[1],
        "is_complex": is_complex,
        "channel_names": list(channel_names) if channel_names else None,
        "band_hz": band_hz and [float(edge) for edge in band_hz],
        "start_sample": int(start_sample),
        "time_ns": None if time_ns is None else int(time_ns),
        "time": None if time_ns is None else format_utc(time_ns),
        "details": dict(details or {}),
    }
    values = values.astype(np.float32 if _fits_single(values) else np.float64, copy=False)
    # The header also holds the bytes per second, in 32 bits.
    header_rate = min(max(round(rate_hz), 1), (2**31 - 1) // (values.shape[1] * values.itemsize))
    content = io.BytesIO()
    wavfile.write(content, header_rate, values)

    wav_path, sidecar_path = paths = clip_paths(stem)
    stem.parent.mkdir(parents=True, exist_ok=True)
    # The sidecar goes first, so that no WAV is ever found without it.
    with replacing(sidecar_path) as draft:
        draft.write_text(json.dumps(sidecar, indent=2) + "\n", encoding="utf-8")
    with replacing(wav_path) as draft:
        draft.write_bytes(content.getbuffer())
    return paths


def _fits_single(values: NDArray[Any]) -> bool:
    """False if float32 would bury the signal, as it does a small one on a large offset."""
    if values.dtype.itemsize <= 2 or values.dtype == np.float32 or len(values) < 2:
        return True
    with np.errstate(over="ignore", invalid="ignore"):
        error = np.fmax.reduce(np.abs(values.astype(np.float32) - values), axis=0)
        swing = np.fmax.reduce(values, axis=0).astype(float) - np.fmin.reduce(values, axis=0)
        return not np.any((error > 1e-6 * swing) & (swing > 0))


def read_sidecar(wav_path: Path) -> Sidecar | None:
    """The sidecar of a clip, or None if this WAV is not one."""
    path = wav_path.with_suffix(".json")
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        return None
    if content.get("version") != _VERSION:
        raise InputError(
            f"{path} is a clip of version {content.get('version')!r}; upgrade Faintwatch to read it"
        )
    try:
        return Sidecar.model_validate(content)
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(f"{path} is damaged: {fault['loc'][0]}: {fault['msg']}") from None
