"""The recent past of a stream, addressed by absolute position."""

from typing import Literal

import numpy as np
from numpy.typing import DTypeLike

from faintwatch.polymat.matrix import Array


class History:
    """Rows from `start` up to `stop`. Order "F" keeps each column contiguous in time.

    A slice is a view, good until the history next grows. Memory follows the length of the stretch held.
    """

    def __init__(self, width: int, dtype: DTypeLike, start: int = 0, order: Literal["C", "F"] = "C") -> None:
        self._rows = np.empty((0, width), dtype, order)
        self._order = order
        self.dtype = self._rows.dtype
        self._origin = self.start = self.stop = start

    def __getitem__(self, span: slice) -> Array:
        if not self.start <= span.start <= span.stop <= self.stop:
            raise IndexError(f"rows {span.start}:{span.stop} are not all within {self.start}:{self.stop}")
        return self._rows[span.start - self._origin : span.stop - self._origin]

    def grow(self, count: int) -> Array:
        """Add `count` rows, and return them to be filled."""
        if self.stop + count - self._origin > len(self._rows):
            held = self[self.start : self.stop]
            needed = len(held) + count
            # Also give back what one large block once took.
            if not 1.5 * needed <= len(self._rows) <= 8 * needed:
                self._rows = np.empty((2 * needed, held.shape[1]), held.dtype, self._order)
            self._rows[: len(held)] = held
            self._origin = self.start
        self.stop += count
        return self[self.stop - count : self.stop]

    def rewind(self, stop: int) -> None:
        """Drop the rows from `stop` on."""
        self.stop = max(self.start, min(self.stop, stop))

    def forget(self, start: int) -> None:
        """Drop the rows before `start`."""
        self.start = min(self.stop, max(self.start, start))
