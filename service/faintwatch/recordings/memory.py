"""Samples that a notebook already holds: an array, a masked array, a DataFrame, or ObsPy's traces."""

import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from faintwatch.columns import is_dataframe, numbers_in, sort_columns, ticks_evenly
from faintwatch.errors import InputError
from faintwatch.recordings.channels import listing
from faintwatch.recordings.formats import seismic
from faintwatch.recordings.formats.arrays import float_type
from faintwatch.recordings.formats.timed import with_elapsed_times
from faintwatch.recordings.parts import Part, Samples, Start, Survey


@dataclass(frozen=True)
class _Rows:
    values: Samples

    def __call__(self, start: int, stop: int) -> Samples:
        return self.values[start:stop].copy()


def survey_memory(source: object, found: Survey) -> list[Part]:
    if traces := _traces(source):
        parts = seismic.parts_of(traces, Path("the Stream"), found)
    elif is_dataframe(source):
        parts = [_from_dataframe(source, found)]
    else:
        parts = [_from_array(source, found)]
    if not any(part.n_samples for part in parts):
        raise InputError("there are no samples in the input")
    return [replace(part, in_file=False) for part in parts]


def _traces(source: Any) -> list[Any]:
    """Whoever holds a trace has imported ObsPy already."""
    if (obspy := sys.modules.get("obspy")) is None:
        return []
    items = list(source) if isinstance(source, obspy.Stream | list | tuple) else [source]
    return items if all(isinstance(item, obspy.Trace) for item in items) else []


def _part(label: str, values: Samples) -> Part:
    return Part(Path(label), len(values), values.shape[1], values.dtype, _Rows(values))


def _from_array(source: Any, found: Survey) -> Part:
    try:
        given = np.asanyarray(source)
    except ValueError as error:
        raise InputError(f"the samples are not an array: {error}") from None
    if given.dtype.kind not in "iufc":
        raise InputError(
            f"cannot read a {type(source).__name__} of {given.dtype}; give paths, an ObsPy Stream, "
            "a DataFrame, or an array of numbers"
        )
    if given.ndim != 2 or given.shape[1] > given.shape[0] or not given.size:
        hint = "; is the array transposed?" if given.ndim == 2 and given.size else ""
        raise InputError(f"samples have shape {given.shape}, expected (n_samples, n_channels){hint}")
    values = np.asarray(np.ma.filled(given.astype(float_type(given.dtype), copy=False), np.nan))
    ticking = [column for column in range(values.shape[1]) if ticks_evenly(values[:, column])]
    if not ticking:
        return _part("the array", values)
    if len(ticking) == values.shape[1]:
        raise InputError("the array has no column of samples, only columns that count up as a clock does")
    found.note(f"these columns count up, and are not sensors: {listing([c + 1 for c in ticking])}")
    part = _part("the array", np.delete(values, ticking, axis=1))
    return with_elapsed_times(part, f"column {ticking[0] + 1}", _Rows(values[:, ticking[:1]]), found)


def _from_dataframe(table: Any, found: Survey) -> Part:
    columns = sort_columns(table)
    if not (columns.sensors and len(table)):
        raise InputError("the DataFrame has no column of samples, only times, row numbers or text")
    if len(columns.sensors) > max(len(table), 16):
        raise InputError(f"the DataFrame has shape {table.shape}; it needs a column for each sensor: use .T")
    part = replace(_part("the DataFrame", numbers_in(table, columns.sensors)), names=columns.names)
    if left_out := [table.columns[position] for position in sorted(columns.times + columns.others)]:
        found.note(f"these columns are not sensors: {listing(left_out)}")

    candidates = [table.index.to_series(), *(table.iloc[:, position] for position in columns.times)]
    candidates = [*map(_parsed, candidates), *(_parsed(table.iloc[:, at]) for at in columns.others)]
    times = max(candidates, key=_merit)
    if _merit(times) == 0:
        return part
    if times.isna().any():
        raise InputError(f"the DataFrame, row {int(np.argmax(times.isna())) + 1}: the time is missing")
    if times.dtype.kind not in "mM":
        label = str(times.name or ("time" if times.dtype.kind == "f" else "row"))
        return with_elapsed_times(part, label, _Rows(times.to_numpy(float)[:, None]), found)
    if times.dtype.kind == "M":
        times = _in_utc(times, found)
    times_ns = times.to_numpy(f"{times.dtype.kind}8[ns]").astype(np.int64)
    part = with_elapsed_times(part, f"{times.name or 'time'} (ns)", _Rows(times_ns[:, None]), found)
    return replace(part, start=Start(int(times_ns[0])), count=None) if times.dtype.kind == "M" else part


def _parsed(times: Any) -> Any:
    """Dates that `read_csv` left as text."""
    first = times.iloc[0]
    if not (isinstance(first, str) and first[:4].isdecimal() and ":" in first):
        return times
    try:
        return sys.modules["pandas"].to_datetime(times, format="ISO8601")
    except ValueError:
        return times


def _merit(times: Any) -> int:
    """Dates come before durations, and those before bare numbers. 0 for what is no clock."""
    if times.dtype.kind in "mM":
        return 5 if times.dtype.kind == "M" else 4
    if times.dtype.kind not in "iuf" or not times.is_monotonic_increasing:
        return 0
    return 3 if times.dtype.kind == "f" else 1 if times.name is None else 2


def _in_utc(times: Any, found: Survey) -> Any:
    if times.dt.tz is None and found.zone is None:
        found.note("the DataFrame's times have no zone, and are taken as UTC; --timezone gives another")
        return times
    try:
        zoned = times.dt.tz_localize(found.zone, ambiguous="infer") if times.dt.tz is None else times
    except Exception as error:  # Its type differs between versions of pandas.
        raise InputError(f"the DataFrame's times cannot all be in the zone {found.zone}: {error}") from None
    return zoned.dt.tz_convert(None)
