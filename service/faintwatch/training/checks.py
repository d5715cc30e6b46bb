"""What training accepts, and what it says about the rest."""

import math
from collections.abc import Sequence
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from faintwatch.columns import is_dataframe, refuse_clocks, sensors_of
from faintwatch.errors import InputError
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.layout import band_share

# The default windows, as multiples of the shortest. An event between two of them loses about 1 dB.
_BANK = (1, 3, 8, 24, 64)
_MOST_WINDOWS = 16
# The span must hold this many of the shortest window, of the longest default one, and of any given one.
_SHORTEST_IN_SPAN, _DEFAULT_IN_SPAN, _LONGEST_IN_SPAN = 24, 20, 8
_SAMPLES_PER_CHANNEL = 32
_SAMPLES_PER_TAP = 6
_MOST_NAMED = 12


def name_channels(channels: Sequence[int], names: Sequence[str] | None) -> str:
    """Channels as users count them: from 1, or by name."""
    labels = [names[channel] if names else str(channel + 1) for channel in channels[:_MOST_NAMED]]
    more = f" and {len(channels) - _MOST_NAMED} more" if len(channels) > _MOST_NAMED else ""
    return f"channel{'s' * (len(channels) > 1)} {', '.join(labels)}{more}"


def positive(name: str, value: object) -> float:
    if not (isinstance(value, Real) and math.isfinite(value) and float(value) > 0):
        raise InputError(f"{name} is {value!r}, expected a number above zero")
    return float(value)


def as_samples(x: ArrayLike, channels: int | None = None, names: Sequence[str] | None = None) -> Array:
    """x as an (n_samples, n_channels) array of numbers. An array is copied only to turn a mask into NaN.

    A DataFrame gives only its sensors, in the order of `names`.
    """
    samples = sensors_of(x, channels, names) if is_dataframe(x) else np.asarray(x)
    if isinstance(x, np.ma.MaskedArray) and samples.dtype.kind in "iufc" and np.ma.getmaskarray(x).any():
        samples = np.where(np.ma.getmaskarray(x), np.nan, samples)
    if samples.dtype.kind not in "iufc":
        raise InputError(f"samples have type {samples.dtype}, expected real or complex numbers")
    if samples.ndim != 2 or channels not in (None, samples.shape[1]):
        hint = "; is the array transposed?" if samples.ndim == 2 and len(samples) == channels else ""
        raise InputError(
            f"samples have shape {samples.shape}, expected (n_samples, {channels or 'n_channels'}){hint}"
        )
    return samples


def check_shape(x: Array, names: Sequence[str] | None) -> None:
    if x.shape[1] > len(x) > 0:
        raise InputError(
            f"samples have shape {x.shape}, with more channels than samples; is the array transposed? "
            "If not, the training span is too short"
        )
    if x.shape[1] < 2:
        raise InputError(f"samples have {x.shape[1]} channel; cancelling a background takes at least 2")
    if names is not None and len(names) != x.shape[1]:
        raise InputError(f"there are {len(names)} channel names for {x.shape[1]} channels")
    refuse_clocks(x)


def choose_band(band_hz: Sequence[float] | None, rate_hz: float, is_complex: bool) -> tuple[float, float]:
    whole = (-rate_hz / 2 if is_complex else 0.0, rate_hz / 2)
    if band_hz is None:
        return whole
    try:
        low, high = (float(edge) for edge in band_hz)
    except (TypeError, ValueError):
        raise InputError(f"band_hz is {band_hz!r}, expected (low, high)") from None
    # An edge typed as the nominal half-rate may lie a hair beyond the true one.
    if not 1.001 * whole[0] <= low < high <= 1.001 * whole[1] or low >= whole[1] or high <= whole[0]:
        raise InputError(
            f"the band {low:g} to {high:g} Hz must rise, and lie within the {whole[0]:g} to {whole[1]:g} Hz "
            f"that {'complex' if is_complex else 'real'} samples at {rate_hz:g} Hz carry"
        )
    return max(low, whole[0]), min(high, whole[1])


def choose_windows(
    windows_s: Sequence[float] | None,
    rate_hz: float,
    is_complex: bool,
    band_hz: tuple[float, float],
    longest_s: float,
) -> tuple[float, ...]:
    """The given windows in order, or a default bank with none but the first over `longest_s`."""
    if windows_s is None:
        # Eight independent complex values per channel, and enough samples that the work per window is small.
        reals = 2 if is_complex else 1
        shortest = max(
            16 / reals / band_share(rate_hz, is_complex, band_hz), 32 / reals, min(rate_hz / 500, 256)
        )
        bank = [4 * round(shortest / 4) * multiple / rate_hz for multiple in _BANK]
        return tuple(window for window in bank if window <= max(longest_s, bank[0]))
    if np.ndim(windows_s) != 1 or not 0 < len(windows_s) <= _MOST_WINDOWS:
        raise InputError(f"windows_s is {windows_s!r}, expected a list of 1 to {_MOST_WINDOWS} durations")
    windows = sorted({positive("a window", window) for window in windows_s})
    if windows[0] * rate_hz < 0.999:
        raise InputError(f"the window of {windows[0]:g} s is shorter than one sample at {rate_hz:g} Hz")
    return tuple(windows)


def longest_default_window_s(n_samples: int, rate_hz: float, max_delay_s: float | None) -> float:
    return min(n_samples / rate_hz / _DEFAULT_IN_SPAN, max_delay_s or math.inf)


def samples_needed(windows_samples: Sequence[float], taps: int) -> tuple[int, str]:
    """The fewest samples that can be trained on, and what else would help."""
    needs = {
        "shorten the shortest window": _SHORTEST_IN_SPAN * windows_samples[0],
        "shorten the longest window": _LONGEST_IN_SPAN * windows_samples[-1],
        "use fewer taps": _SAMPLES_PER_TAP * taps,
    }
    remedy = max(needs, key=lambda key: needs[key])
    return math.ceil(needs[remedy]), remedy


def samples_to_cancel(channels: int, share: float) -> int:
    """The fewest samples from which the channels' covariance is worth learning. `share` is the band's."""
    return math.ceil(_SAMPLES_PER_CHANNEL * channels / share)
