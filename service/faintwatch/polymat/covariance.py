"""The unbiased estimate of a space-time covariance, and the choice of its lag support."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from faintwatch.errors import InputError
from faintwatch.polymat.matrix import Array, PolyMatrix, hermitian, whole_number

# Values in one temporary array. Working memory is a few of these, and a few copies of the result.
_BATCH_VALUES = 1 << 20
_LONGEST_SEARCH_LAGS = 4096
_LARGEST_SEARCH_VALUES = 1 << 22


def space_time_covariance(x: ArrayLike, max_lag: int | None = None) -> PolyMatrix:
    """Estimate R[tau] = E{x[n] x^H[n - tau]} for |tau| <= `max_lag` from x, (n_samples, n_channels).

    Each lag is the mean of its n_samples - |tau| products, so it is unbiased, but the estimate's spectrum
    need not be positive definite. The mean of x is not removed. The result is in double precision,
    exactly parahermitian, and real for real x.

    With no `max_lag`, the support is the one with the least estimated mean square error, up to a tenth
    of the samples and 4096 lags (fewer beyond 32 channels).
    """
    samples = np.asarray(x)
    if samples.ndim != 2 or samples.size == 0:
        raise InputError(f"samples have shape {samples.shape}, expected (n_samples, n_channels)")
    if samples.dtype.kind not in "iufc":
        raise InputError(f"samples have type {samples.dtype}, expected real or complex numbers")
    n_samples, channels = samples.shape
    if channels > n_samples:
        raise InputError(
            f"samples have shape {samples.shape}, with more channels than samples; is the array transposed?"
        )
    if max_lag is None:
        search = min(n_samples // 10, _LONGEST_SEARCH_LAGS, _LARGEST_SEARCH_VALUES // channels**2)
        causal = _mean_products(samples, search)
        causal = causal[: _best_support(causal, n_samples) + 1]
    elif whole_number("max_lag", max_lag, 0) >= n_samples:
        raise InputError(f"max_lag is {max_lag}, expected less than the {n_samples} samples given")
    else:
        causal = _mean_products(samples, int(max_lag))
    return PolyMatrix(np.concatenate([hermitian(causal[:0:-1]), causal]), 1 - len(causal))


def _mean_products(x: Array, max_lag: int) -> Array:
    """R[0] to R[max_lag]: each block is correlated with itself and the `max_lag` samples that follow."""
    n_samples, channels = x.shape
    is_complex = x.dtype.kind == "c"
    forward, back = (fft.fft, fft.ifft) if is_complex else (fft.rfft, fft.irfft)
    # A longer transform wastes less on overlap, but its cross-spectra take size x M x M values.
    roomy = min(8 * max_lag, _BATCH_VALUES // channels**2, n_samples + max_lag)
    size = fft.next_fast_len(max(2 * max_lag, roomy, 32), real=True)
    hop = size - max_lag
    n_bins = size if is_complex else size // 2 + 1
    batch_blocks = max(8, _BATCH_VALUES // (4 * size * channels))
    batch_bins = max(1, _BATCH_VALUES // channels**2)

    cross = np.zeros((n_bins, channels, channels), np.complex128)
    for start in range(0, n_samples, batch_blocks * hop):
        n_blocks = min(batch_blocks, -((start - n_samples) // hop))
        padded = np.zeros((n_blocks * hop + max_lag, channels), np.complex128 if is_complex else np.float64)
        part = x[start : start + len(padded)]
        padded[: len(part)] = part
        if not np.isfinite(padded).all():
            sample, channel = np.argwhere(~np.isfinite(padded))[0]
            raise InputError(f"sample {start + sample} of channel {channel} is not finite")
        blocks = np.lib.stride_tricks.sliding_window_view(padded, size, axis=0)[::hop].transpose(2, 0, 1)
        later = forward(blocks, axis=0).swapaxes(1, 2)
        earlier = forward(blocks[:hop], size, axis=0).conj()
        for low in range(0, n_bins, batch_bins):
            bins = slice(low, low + batch_bins)
            cross[bins] += later[bins] @ earlier[bins]

    sums = back(cross, size, axis=0, overwrite_x=True)[: max_lag + 1]
    means: Array = sums / (n_samples - np.arange(max_lag + 1))[:, np.newaxis, np.newaxis]
    means[0] = (means[0] + hermitian(means[0])) / 2
    return means


def _best_support(causal: Array, n_samples: int) -> int:
    """The largest lag worth keeping.

    Keeping a lag adds its estimation variance to the squared error, and dropping it adds its true energy,
    which is the estimate's energy less that variance. For Gaussian data the variance, summed over the
    entries, is close to the sum over t of |trace R[t]|^2, divided by the number of products.
    """
    # Channels count alike whatever their gain, so that one loud sensor does not decide for all.
    power = np.diagonal(causal[0]).real
    weight = np.divide(1.0, power, out=np.zeros_like(power), where=power > 0)
    energy = np.abs(causal) ** 2 @ weight @ weight
    traces = np.abs(np.diagonal(causal, axis1=1, axis2=2) @ weight) ** 2
    variance = (2 * traces.sum() - traces[0]) / (n_samples - np.arange(len(causal)))
    return int(np.argmax(np.cumsum(energy - 2 * variance)))
