"""The sample rate and the gaps that a column of times implies.

Times in tables are rounded and they jitter, so one long step proves nothing. A gap is a step after
which the rows stay late.
"""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from faintwatch.errors import InputError

_NEIGHBOURS = 16
_LONG_STEP = 1.6


class SampleTimes:
    """Takes the times in pieces, so that its memory does not grow with the table."""

    def __init__(self, path: Path, unit_of_rows: str = "line") -> None:
        self._place = f"{path}, {unit_of_rows}"
        self._recent = np.empty(0)
        self._rows = 0
        self._jumps: list[tuple[int, float]] = []
        self._elapsed = 0.0
        self._steps = 0
        self._scatter = 0.0
        self.repeats = 0
        """Rows with the time of the row before, where the times are fine enough to differ."""

    def add(self, times: NDArray[np.float64], line_numbers: Sequence[int]) -> None:
        known = len(self._recent)
        first_row = self._rows - known
        self._rows += len(times)
        times = np.concatenate([self._recent, times])
        self._recent = times[-256:]
        steps = np.diff(times)
        if not np.all(steps >= 0):
            line = line_numbers[max(0, int(np.argmin(steps >= 0)) + 1 - known)]
            raise InputError(
                f"{self._place} {line}: the time is missing or goes back; rows must be in order of time"
            )
        counted = np.arange(len(steps)) >= known - 1
        if steps.any():
            usual = float(np.quantile(steps[steps > 0], 0.9, method="lower"))
            long = steps > _LONG_STEP * usual
            period = float(steps[~long].mean())
            lateness = times - period * np.arange(len(times))
            for step in np.flatnonzero(long & counted).tolist():
                before = np.median(lateness[max(0, step + 1 - _NEIGHBOURS) : step + 1])
                after = np.median(lateness[step + 1 : step + 1 + _NEIGHBOURS])
                if after - before > (steps[step] - period) / 2:
                    self._jumps.append((first_row + step + 1, float(steps[step])))
                    counted[step] = False
            self._scatter = max(self._scatter, float(np.abs(steps[counted] - period).max(initial=0)))
            if np.mean(steps == 0) < 0.02:
                self.repeats += int(np.sum(steps[counted] == 0))
        self._elapsed += float(steps[counted].sum())
        self._steps += int(counted.sum())

    def gaps(self) -> tuple[tuple[int, int], ...]:
        """Pairs of the row after a gap and the number of rows that are missing."""
        rate = self.rate(1.0) or 0.0
        return tuple((row, max(1, round(step * rate) - 1)) for row, step in self._jumps)

    def rate(self, unit_s: float) -> float | None:
        """The roundest rate that the times allow, or None if they do not advance."""
        if not 0 < self._elapsed < math.inf:
            return None
        measured = self._steps / self._elapsed / unit_s
        doubt = 2 * self._scatter * math.sqrt(1 + len(self._jumps)) / self._elapsed + 1e-9
        if doubt > 0.2:
            return None
        for digits in range(1, 10):
            candidates = (float(f"{measured:.{digits}g}"), 1 / float(f"{1 / measured:.{digits}g}"))
            nearest = min(candidates, key=lambda rate: abs(rate - measured))
            if abs(nearest / measured - 1) <= doubt:
                return nearest
        return measured

    @property
    def scatter(self) -> float:
        """How far a step may be from the usual one, in the column's unit."""
        return self._scatter
