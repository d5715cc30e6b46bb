"""Finding the channels that sit on a rail."""

import numpy as np

from faintwatch.polymat.matrix import Array

# The ends of 16- and 24-bit converters' ranges, in counts and as fractions of full scale.
_FULL_SCALE = np.array([1, 1 - 2**-15, 1 - 2**-23, 2**15, 2**15 - 1, 2**23, 2**23 - 1], np.float32)
_OUTWARD = np.array([[-1.0], [1.0]])


def _piles_up(values: Array) -> bool:
    """Whether one value comes far more often than those around it."""
    levels, counts = np.unique(values, return_counts=True)
    top = int(counts.argmax())
    if counts[top] >= 4 and np.count_nonzero(counts > 1) <= 2 < len(levels) / 8:
        # Finely quantised, since nothing but the two rails repeats.
        return True
    near = np.abs(levels - levels[top]) <= 0.03 * (levels[-1] - levels[0])
    near[max(0, top - 2) : top + 3] = True
    is_outer = min(counts[:top].sum(), counts[top + 1 :].sum()) < 0.2 * len(values)
    return bool(is_outer and counts[top] >= 4 + 2 * (counts[near].sum() - counts[top]))


class Rails:
    """One clipped sample is enough to raise the statistic, so each channel's extremes are remembered."""

    def __init__(self, offsets: Array) -> None:
        self._offsets = offsets
        self._extremes = np.full((2, len(offsets.view(float))), -np.inf)
        """How far down and up each real or imaginary part has been, both counted outwards."""
        self._is_rail = np.zeros(self._extremes.shape, bool)
        self._seen_until = 0

    def clipped(self, x: Array, start: int, earlier: Array) -> list[int]:
        """The channels that clip in x, which begins at position `start`, just after the samples `earlier`."""
        parts = np.sort(x.view(np.float32), axis=0)
        ends = parts[[0, -1]]
        repeats = np.count_nonzero(parts[1:] == parts[:-1], axis=0)
        # In finely quantised samples, the same extreme twice is no coincidence.
        is_fine = 10 * repeats < len(parts)
        outward = ends * _OUTWARD
        is_again = (outward == self._extremes) & (start >= self._seen_until)
        if len(earlier):
            past = earlier.view(np.float32)
            is_again |= (outward >= self._extremes) & (ends == [past.min(axis=0), past.max(axis=0)])
        self._is_rail = (self._is_rail & (outward <= self._extremes)) | (is_fine & is_again)
        self._extremes, self._seen_until = np.maximum(outward, self._extremes), start + len(x)

        at_full_scale = np.isin(
            ((ends + self._offsets.view(float)) * _OUTWARD).astype(np.float32), _FULL_SCALE
        )
        found = np.any((self._is_rail & (outward == self._extremes)) | (is_fine & at_full_scale), axis=0)
        for part in np.flatnonzero(~found & (parts[2:] == parts[:-2]).any(axis=0)):
            found[part] = _piles_up(parts[:, part])
        return np.flatnonzero(found.reshape(x.shape[1], -1).any(axis=1)).tolist()
