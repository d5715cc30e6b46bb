"""Bursts that only a few sensors have. The detector does not report them, so its thresholds need not clear
them."""

import numpy as np
from scipy import ndimage, special

from faintwatch.design.background import widen
from faintwatch.design.short_time import ShortTime
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.layout import Layout

_WINDOWS = 2
_CHANCE = 1e-6
# In standard deviations: the other sensors have risen too.
_HEARD = 3.0
_BATCH_VALUES = 1 << 19


def most_local(channels: int) -> int:
    """A rise on more channels than this is an event, whatever the others hear."""
    return min(channels // 2, max(4, channels // 8))


def find_local_bursts(short_time: ShortTime, x: Array, usable: Array, layout: Layout) -> Array:
    """(n_samples,): true where a few channels' own power rises far in some band, and the others' does not."""
    hop, reach = short_time.hop, short_time.lag_samples + short_time.lead_samples
    bands, batch = short_time.bands[: layout.equal_bands], hop * max(1, _BATCH_VALUES // hop // x.shape[1])
    power = np.concatenate(
        [
            np.tensordot(bands, np.abs(short_time.frames(x[start : start + batch + reach])) ** 2, 1).astype(
                np.float32
            )
            for start in range(0, len(x) - reach - hop + 1, batch)
        ],
        axis=2,
    )
    frames = max(1, round(_WINDOWS * layout.shortest_samples / hop))
    power = ndimage.convolve1d(power, np.full(frames, 1 / frames), axis=2, mode="nearest")
    is_usable = usable[short_time.lag_samples + hop // 2 :: hop][: power.shape[2]]
    if np.count_nonzero(is_usable) < 8 * frames:
        return np.zeros(len(x), bool)
    power /= np.median(power[:, :, is_usable], axis=2, keepdims=True) + 1e-30
    # Frames overlap by half, so there are half as many independent values as there seem.
    freedom = (frames / 2 / np.sum(bands**2, axis=1))[:, np.newaxis, np.newaxis]
    risen = power > special.gammainccinv(freedom, _CHANCE) / freedom
    others = power.shape[1] - risen.sum(axis=1)
    rest = np.sum(power, axis=1, where=~risen) / np.maximum(others, 1)
    is_quiet = rest < 1 + _HEARD / np.sqrt(freedom[:, 0] * np.sqrt(np.maximum(others, 1)))
    is_local = risen.any(axis=1) & (risen.sum(axis=1) <= most_local(power.shape[1]))
    flags = widen(
        (is_local & is_quiet).any(axis=0) & ~(risen.any(axis=1) & ~(is_local & is_quiet)).any(axis=0), frames
    )
    return np.pad(flags.repeat(hop), (short_time.lag_samples, len(x)))[: len(x)]
