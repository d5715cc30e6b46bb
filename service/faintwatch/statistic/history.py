"""The recent past of a stream, addressed by absolute position."""

from typing import Literal

import numpy as np
from numpy.typing import DTypeLike

from faintwatch.polymat.matrix import Array

# Less spare memory than this is not worth a copy to give back.
_SMALL_BYTES = 1 << 17


class History:
    """Rows from `start` up to `stop`. Order "F" keeps each column contiguous in time.

    A slice is a view, good until the history next grows or forgets. Memory follows what is held.
    """

    def __init__(self, width: int, dtype: DTypeLike, start: int = 0, order: Literal["C", "F"] = "C") -> None:
        self._rows = np.empty((0, width), dtype, order)
        self._order = order
        self.dtype = self._rows.dtype
        self._small_rows = _SMALL_BYTES // max(1, width * self.dtype.itemsize)
        self._origin = self.start = self.stop = start

    def __getitem__(self, span: slice) -> Array:
        if not self.start <= span.start <= span.stop <= self.stop:
            raise IndexError(f"rows {span.start}:{span.stop} are not all within {self.start}:{self.stop}")
        return self._rows[span.start - self._origin : span.stop - self._origin]

    def grow(self, count: int) -> Array:
        """Add `count` rows, and return them to be filled."""
        if self.stop + count - self._origin > len(self._rows):
            self._make_room(count)
        first = self.stop - self._origin
        self.stop += count
        return self._rows[first : first + count]

    def _make_room(self, count: int) -> None:
        """Move what is held to the front, and leave half as much again to spare."""
        held = self[self.start : self.stop]
        wanted = len(held) + len(held) // 2 + count
        if not 0.875 * wanted + count / 8 <= len(self._rows) <= 1.25 * wanted + self._small_rows:
            self._rows = np.empty((wanted, held.shape[1]), held.dtype, self._order)
        self._rows[: len(held)] = held
        self._origin = self.start

    def rewind(self, stop: int) -> None:
        """Drop the rows from `stop` on."""
        self.stop = max(self.start, min(self.stop, stop))

    def skip_to(self, start: int) -> None:
        """Drop all rows, and go on at `start`."""
        self._origin = self.start = self.stop = start

    def forget(self, start: int) -> None:
        """Drop the rows before `start`."""
        self.start = min(self.stop, max(self.start, start))
        # Give back what a large block took, or each stream of a server that fell behind would keep it.
        if len(self._rows) > 2.5 * (self.stop - self.start) + self._small_rows:
            self._make_room(0)
