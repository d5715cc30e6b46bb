"""Times that come as numbers beside the samples: in a matrix, a DataFrame or a vector of their own."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from faintwatch.recordings.formats.table.columns import numeric_time
from faintwatch.recordings.formats.table.sample_times import SampleTimes
from faintwatch.recordings.parts import Count, Part, Samples, Start, Survey

_STEP_SAMPLES = 1 << 18


def with_elapsed_times(part: Part, label: str, read: Callable[[int, int], Samples], found: Survey) -> Part:
    """The part with the gaps, and the rate and start that it lacked, which a column of times implies."""
    head = read(0, min(part.n_samples, 1000))[:, 0].real
    column = numeric_time(0, label, "", head.astype(float).tolist())
    clock = SampleTimes(part.path, unit_of_rows="row")
    for start in range(0, part.n_samples, _STEP_SAMPLES):
        times = read(start, min(start + _STEP_SAMPLES, part.n_samples))[:, 0].real
        clock.add((times - head[0]).astype(np.float64), range(start + 1, start + len(times) + 1))
    part = replace(part, gaps=clock.gaps())
    rate_hz = clock.rate(column.unit_s) if column.unit_s else None
    stated_hz = part.rate_hz or found.rate_hz
    if column.unit_s is None or rate_hz is None:
        return part
    if column.unit_is_guessed and stated_hz and abs(rate_hz / stated_hz - 1) > 0.01:
        return part
    if not part.rate_hz:
        guess = f", if its unit is {column.unit_s:g} s; if not, give --rate" if column.unit_is_guessed else ""
        found.note(f"{label!r} is the time, and gives a rate of {rate_hz:.10g} Hz{guess}")
        part = replace(part, rate_hz=rate_hz)
    slack_s = 2 * clock.scatter * column.unit_s
    if column.is_epoch:
        whole, fraction = divmod(head[0].item(), 1)
        unit_ns = round(column.unit_s * 1e9)
        time_ns = int(whole) * unit_ns + round(fraction * unit_ns / 1000) * 1000
        return replace(part, start=Start(time_ns, slack_ns=round(slack_s * 1e9)))
    return replace(part, count=Count(float(head[0]) * column.unit_s * rate_hz, slack_s * rate_hz))
