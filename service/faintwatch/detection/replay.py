"""Noticing that the input is the training span, played again.

That is what happens when a recording is scanned with a model trained on part of it. The filter does
better on the samples that fitted it, so the level steps up where they end, and would raise an alarm.
"""

from collections import deque

from faintwatch.model.model import Habits
from faintwatch.polymat.matrix import Array
from faintwatch.training.habits import LANDMARK_PROBES, LANDMARK_SPACING, as_landmark


def _keys(rows: Array) -> list[bytes]:
    single = as_landmark(rows)
    return list(single.view(f"V{single.itemsize * single.shape[1]}").ravel().tolist())


class ReplayWatch:
    def __init__(self, habits: Habits) -> None:
        self._index = {key: index for index, key in enumerate(_keys(habits.landmark))}
        self._recent: deque[int | None] = deque(maxlen=LANDMARK_PROBES)

    def process(self, block: Array, position: int) -> int | None:
        """The position at which the landmark ends, if this block, which begins at `position`, shows it."""
        first = -position % LANDMARK_SPACING
        keys = _keys(block[first::LANDMARK_SPACING]) if self._index else []
        if self._index.keys().isdisjoint(keys):
            if keys:
                self._recent.clear()
            return None
        for count, key in enumerate(keys):
            index = self._index.get(key)
            self._recent.append(index)
            if index is not None and list(self._recent) == [
                index - LANDMARK_SPACING * back for back in reversed(range(LANDMARK_PROBES))
            ]:
                return position + first + count * LANDMARK_SPACING + len(self._index) - index
        return None
