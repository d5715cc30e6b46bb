"""Finding the samples among the named arrays of an HDF5 or MATLAB file, with their rate and their start."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from faintwatch.columns import is_named_as_time, ticks_evenly
from faintwatch.errors import InputError
from faintwatch.recordings.channels import listing
from faintwatch.recordings.formats.raw import MAX_CHANNELS
from faintwatch.recordings.formats.timed import with_elapsed_times
from faintwatch.recordings.names import distinguishing, natural_key
from faintwatch.recordings.parts import Part, Samples, Start, Survey
from faintwatch.recordings.utc import parse_utc

_RATES = "fs sr srate rate ratehz fshz samplerate samplingrate sampleratehz samplingratehz samplingfrequency"
_RATE_KEYS = (*_RATES.split(), "samplefreq", "samplingfreq", "outputdatarate")
_PERIOD_KEYS = ("dt", "delta", "samplinginterval", "sampleinterval", "samplingperiod", "sampleperiod")
_START_KEYS = ("starttime", "starttimeutc", "partstarttime", "t0", "start", "datetime", "timestamp")
_LEAST_SAMPLES = 16


@dataclass(frozen=True)
class Array:
    name: str
    """With slashes between the groups or structures that hold it."""
    shape: tuple[int, ...]
    """Of one or two dimensions."""
    dtype: np.dtype[Any]
    read: Callable[[int, int, int], Samples]
    """Given an axis, a start and a stop, returns that slice with the axis first and two dimensions."""
    facts: Mapping[str, object] = field(default_factory=dict)
    """Attributes and small variables near it, by `fact_key`."""


def fact_key(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


def float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The smallest type of samples that loses nothing."""
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize <= 8 else np.complex128)
    return np.dtype(np.float32 if dtype.itemsize <= (4 if dtype.kind == "f" else 2) else np.float64)


@dataclass(frozen=True)
class _SideBySide:
    arrays: tuple[tuple[Array, int], ...]
    """Each with its axis of time."""
    columns: tuple[int, ...]

    def __call__(self, start: int, stop: int) -> Samples:
        return np.hstack([array.read(axis, start, stop) for array, axis in self.arrays])[:, self.columns]


def survey_arrays(path: Path, arrays: Sequence[Array], found: Survey) -> list[Part]:
    usable = [array for array in arrays if max(array.shape) >= _LEAST_SAMPLES and min(array.shape)]
    clocks = [array for array in usable if _is_clock(array)]
    picked = _pick(path, [array for array in usable if not _is_clock(array)], found)
    axes = [_time_axis(array) for array in picked]
    n_samples = picked[0].shape[axes[0]]
    width = sum(math.prod(array.shape) for array in picked) // n_samples
    if width > MAX_CHANNELS:
        raise InputError(f"{path}: {picked[0].name} has shape {picked[0].shape}, which is too many channels")
    found.note(f"reading {listing([array.name for array in picked], 4)} as {width} channels")
    sources = tuple(zip(picked, axes, strict=True))

    head = _SideBySide(sources, tuple(range(width)))(0, min(n_samples, max(64, 65536 // width)))
    ticking = [column for column in range(width) if ticks_evenly(head[:, column])]
    columns = tuple(column for column in range(width) if column not in ticking)
    if not columns:
        raise InputError(f"{path}: {picked[0].name} holds only times; pick the samples with --dataset")
    if ticking:
        found.note(f"these columns count up, and are not sensors: {listing([c + 1 for c in ticking])}")
    names = _names(picked, width)
    facts = picked[0].facts
    part = Part(
        path,
        n_samples,
        len(columns),
        np.result_type(*(float_type(array.dtype) for array in picked)),
        _SideBySide(sources, columns),
        _rate_hz(facts),
        tuple(names[column] for column in columns) if names else None,
        start=_start(facts),
    )
    for clock in (clock for clock in clocks if math.prod(clock.shape) == n_samples):
        times = _SideBySide(((clock, _time_axis(clock)),), (0,))
        return [with_elapsed_times(part, clock.name.rpartition("/")[2], times, found)]
    if ticking:
        return [
            with_elapsed_times(part, f"column {ticking[0] + 1}", _SideBySide(sources, (ticking[0],)), found)
        ]
    return [part]


def _is_vector(array: Array) -> bool:
    return math.prod(array.shape) == max(array.shape)


def _is_clock(array: Array) -> bool:
    name = array.name.rpartition("/")[2]
    return _is_vector(array) and (name.lower() in ("t", "times", "rawdatatime") or is_named_as_time(name))


def _pick(path: Path, arrays: list[Array], found: Survey) -> list[Array]:
    """One matrix, or vectors of one length, each a channel."""
    if not arrays:
        raise InputError(f"{path} holds no array of samples, which needs one or two dimensions of numbers")
    shapes = listing([f"{array.name} {array.shape}" for array in arrays], 12)
    chosen = sorted(arrays, key=lambda array: natural_key(array.name))
    if found.dataset is not None:
        chosen = [array for item in found.dataset.split(",") for array in _named(item, chosen, path, shapes)]
    else:
        # Beside the samples there are often small arrays, such as the sensors' positions.
        largest = max(math.prod(array.shape) for array in arrays)
        chosen = [array for array in chosen if math.prod(array.shape) > largest / 20]
        matrices = [array for array in chosen if not _is_vector(array)]
        if len(matrices) == 1 and all(max(array.shape) in matrices[0].shape for array in chosen):
            chosen = matrices
    lengths = {array.shape[_time_axis(array)] for array in chosen}
    groups = {array.name.rpartition("/")[0] for array in chosen}
    stated = found.dataset is not None and "," in found.dataset
    are_channels = all(map(_is_vector, chosen)) and (found.dataset is not None or len(groups) == 1)
    if len(chosen) > 1 and (len(lengths) > 1 or not (are_channels or stated)):
        raise InputError(f"{path} holds several arrays; pick the samples with --dataset NAME, from {shapes}")
    return chosen


def _named(item: str, arrays: Sequence[Array], path: Path, shapes: str) -> list[Array]:
    """The array of that name, or else those in the group of that name or that fit the pattern."""
    item = item.strip().strip("/")
    for name in (item, item.replace(".", "/")):
        if named := [array for array in arrays if array.name == name]:
            return named
        if named := [a for a in arrays if a.name.startswith(f"{name}/") or fnmatchcase(a.name, name)]:
            return named
    raise InputError(f"--dataset asks for {item!r}, but the arrays of samples in {path} are {shapes}")


def _time_axis(array: Array) -> int:
    """The one that is labelled as time, or else the longer."""
    labels = _texts(array.facts.get("dimensions", array.facts.get("dimensionlabels")))
    labels = re.split(r"[,\s]+", labels[0]) if len(labels) == 1 else labels
    timed = [axis for axis, label in enumerate(labels) if label.lower() == "time"]
    return timed[0] if timed and len(labels) == len(array.shape) else int(np.argmax(array.shape))


def _texts(value: object) -> list[str]:
    items = np.ravel(np.asarray(value, dtype=object)).tolist()
    texts = [item.decode("utf-8", "replace") if isinstance(item, bytes) else item for item in items]
    return [text.strip() for text in texts] if all(isinstance(text, str) for text in texts) else []


def _names(arrays: Sequence[Array], width: int) -> list[str] | None:
    if len(arrays) == width > 1:
        leaves = [array.name.rpartition("/")[2] for array in arrays]
        return leaves if len(set(leaves)) == width else distinguishing([array.name for array in arrays])
    for key in ("channelnames", "channels", "names", "labels", "columns"):
        if len(set(names := _texts(arrays[0].facts.get(key)))) == len(names) == width:
            return names
    return None


def _number(value: object) -> float | None:
    values = np.ravel(np.asarray(value))
    return float(values[0]) if values.size == 1 and values.dtype.kind in "iuf" else None


def _rate_hz(facts: Mapping[str, object]) -> float | None:
    for key in (*_RATE_KEYS, *_PERIOD_KEYS):
        if (value := _number(facts.get(key))) and 1e-12 < value < 1e12:
            return value if key in _RATE_KEYS else float(f"{1 / value:.12g}")
    return None


def _start(facts: Mapping[str, object]) -> Start | None:
    for key in _START_KEYS:
        if (seconds := _number(facts.get(key))) and 6e8 < seconds < 4.2e9:
            return Start(
                round(seconds * 1e6) * 1000, exact=seconds % 1 > 0, slack_ns=1000 if seconds % 1 else 10**9
            )
        for text in _texts(facts.get(key))[:1]:
            try:
                time_ns = parse_utc(text)
            except ValueError:
                continue
            if ":" in text:
                has_zone = key.endswith("utc") or re.search(r"(Z|[-+]\d\d:?\d\d)$", text) is not None
                return Start(time_ns, has_zone, exact="." in text, slack_ns=1000 if "." in text else 10**9)
    return None
