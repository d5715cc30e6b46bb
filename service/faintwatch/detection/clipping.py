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


def _extremes(x: Array) -> tuple[Array, Array]:
    """(2, n_parts) each: every real or imaginary part's lowest and highest value, counted outwards, and the
    sum of that sample's neighbours, which tells a rail that is hit again from a recording that is looped."""
    parts = x.view(np.float32)
    rows, columns = np.array([parts.argmin(axis=0), parts.argmax(axis=0)]), np.arange(parts.shape[1])
    around = parts[np.maximum(rows - 1, 0), columns] + parts[np.minimum(rows + 1, len(x) - 1), columns]
    return parts[rows, columns] * _OUTWARD, np.where((rows > 0) & (rows < len(x) - 1), around, np.nan)


class Rails:
    """One clipped sample is enough to raise the statistic, so each channel's extremes are remembered."""

    def __init__(self, offsets: Array) -> None:
        self._offsets = offsets
        self._furthest = np.full((2, len(offsets.view(float))), -np.inf)
        self._around = np.zeros(self._furthest.shape)
        self._is_rail = np.zeros(self._furthest.shape, bool)

    def _note(self, x: Array) -> Array:
        reach, around = _extremes(x)
        self._is_rail |= (reach == self._furthest) & (np.abs(around - self._around) > 0)
        is_further = reach > self._furthest
        self._is_rail &= ~is_further
        self._around[is_further], self._furthest[is_further] = around[is_further], reach[is_further]
        return reach

    def clipped(self, x: Array, earlier: Array) -> list[int]:
        """The channels that clip in x, which follows the samples `earlier`."""
        if len(earlier):
            self._note(earlier)
        reach, parts = self._note(x), np.sort(x.view(np.float32), axis=0)
        at_full_scale = np.isin(
            (reach + self._offsets.view(float) * _OUTWARD).astype(np.float32), _FULL_SCALE
        )
        # Only in finely quantised samples is an exact value no coincidence.
        is_fine = 10 * np.count_nonzero(parts[1:] == parts[:-1], axis=0) < len(parts)
        found = is_fine & np.any(at_full_scale | (self._is_rail & (reach == self._furthest)), axis=0)
        for part in np.flatnonzero(~found & (parts[2:] == parts[:-2]).any(axis=0)):
            found[part] = _piles_up(parts[:, part])
        return np.flatnonzero(found.reshape(x.shape[1], -1).any(axis=1)).tolist()
