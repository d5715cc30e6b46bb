"""Telling a column of times from a sensor, in a file, a matrix or a DataFrame.

pandas is never imported here: whoever holds a DataFrame has imported it already.
"""

import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from faintwatch.errors import InputError

_UNITS = {
    1e-9: "ns nsec nanos nanoseconds",
    1e-6: "us \u00b5s \u03bcs usec micros microseconds",
    1e-3: "ms msec millis milliseconds",
    1.0: "s sec secs second seconds",
    60.0: "min minutes",
    3600.0: "h hours",
}
SECONDS_PER_UNIT = {word: seconds for seconds, words in _UNITS.items() for word in words.split()}
TIME_WORDS = {"time", "timestamp", "datetime", "date", "elapsed", "epoch", "utc", "zeit", "temps", "tiempo"}
INDEX_WORDS = {"index", "idx", "sample", "samples", "record", "row", "counter", "seq", "sequence"}
_FILLER_WORDS = {"stamp", "in", "unix", "number", "no", "nr", "num", "id", "relative", "rel", "absolute"}
_LOOKED_AT = 4096
_SURE_ROWS = 256


def words_of(label: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label).lower())


def is_named_as_time(name: str) -> bool:
    """True for `Time (ms)` and `sample_no`, but not for `Sample 1` or `time of flight`."""
    words = set(words_of(name)) - _FILLER_WORDS
    known = TIME_WORDS | INDEX_WORDS
    return bool(words & known) and words <= known | SECONDS_PER_UNIT.keys()


def ticks_evenly(values: NDArray[Any]) -> bool:
    """Whether a column rises as a clock does and no sensor, allowing for rounding, jitter and some gaps."""
    values = values[:_LOOKED_AT]
    if len(values) < 16 or np.any(np.imag(values)):
        return False
    with np.errstate(all="ignore"):
        values = np.real(values).astype(np.float64)
        if not (np.diff(values) >= 0).all():
            return False
        steps = np.diff(values[:: max(1, len(values) // 32)])
        return bool(np.median(steps) > 0 and np.mean(np.abs(steps / np.median(steps) - 1) <= 0.2) >= 0.8)


def is_dataframe(value: object) -> bool:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


@dataclass(frozen=True)
class DataFrameColumns:
    """Positions of a DataFrame's columns, by what they hold."""

    sensors: list[int]
    times: list[int]
    others: list[int]
    """Text, flags and the like."""
    names: tuple[str, ...] | None
    """Of the sensors. None if pandas only numbered them."""


def sort_columns(table: Any, *, by_values: bool = True) -> DataFrameColumns:
    """Without `by_values`, only names and types count, as they must for a short block of a stream."""
    sensors, times, others = [], [], []
    for position, (label, dtype) in enumerate(zip(table.columns, table.dtypes, strict=True)):
        if dtype.kind in "mM" or is_named_as_time(str(label)):
            times.append(position)
        elif dtype.kind not in "iufc":
            others.append(position)
        elif by_values and ticks_evenly(numbers_in(table.iloc[:_LOOKED_AT], [position])[:, 0]):
            times.append(position)
        else:
            sensors.append(position)
    for position in others:
        _refuse_numbers_as_text(table, position)
    labels = [table.columns[position] for position in sensors]
    if set(labels) == set(range(len(labels))):
        return DataFrameColumns(sorted(sensors, key=lambda at: table.columns[at]), times, others, None)
    names = tuple(".".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in labels)
    if len(set(names)) < len(names):
        return DataFrameColumns(sensors, times, others, None)
    # As in a file, so that a name is never taken for a channel's number.
    return DataFrameColumns(sensors, times, others, tuple(f"ch{n}" if n.isdecimal() else n for n in names))


def sensors_of(table: Any, channels: int | None, names: Sequence[str] | None) -> NDArray[Any]:
    """A DataFrame's sensors as an array, in the order of `names` if it has them all."""
    columns = sort_columns(table, by_values=False)
    positions = dict(zip(columns.names or (), columns.sensors, strict=False))
    if names and all(name in positions for name in names):
        return numbers_in(table, [positions[name] for name in names])
    # In a short block of a stream, a slow wave can pass for a clock.
    if channels != len(columns.sensors) or len(table) >= _SURE_ROWS:
        columns = sort_columns(table)
    if names and columns.names and set(columns.names) & set(names):
        raise InputError(
            f"the DataFrame's columns are {', '.join(columns.names)}, expected {', '.join(names)}"
        )
    return numbers_in(table, columns.sensors)


def refuse_clocks(samples: NDArray[Any]) -> None:
    for column in range(samples.shape[1] if len(samples) >= _SURE_ROWS else 0):
        if ticks_evenly(samples[:, column]):
            raise InputError(
                f"channel {column + 1} counts up as a clock does, so it is no sensor; leave it out"
            )


def _refuse_numbers_as_text(table: Any, position: int) -> None:
    """One bad cell makes pandas read a whole column as text, and that sensor must not just vanish."""
    cells = table.iloc[:64, position]
    if (
        cells.dtype.kind == "O"
        and sys.modules["pandas"].to_numeric(cells, errors="coerce").notna().mean() > 0.5
    ):
        raise InputError(
            f"the column {table.columns[position]!r} holds numbers as text; convert it with "
            "pandas.to_numeric(column, errors='coerce'), or drop it"
        )


def numbers_in(table: Any, positions: list[int]) -> NDArray[Any]:
    """Those columns as one array of floats, with NaN for pandas's missing values."""
    picked = table.iloc[:, positions]
    types = [getattr(dtype, "numpy_dtype", dtype) for dtype in picked.dtypes]
    values: NDArray[Any] = picked.to_numpy(np.result_type(np.float32, *types), na_value=np.nan)
    return values
