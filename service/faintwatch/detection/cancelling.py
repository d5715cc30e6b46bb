"""The input with its background cancelled, for people to look at and listen to."""

import math
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from faintwatch.design.background import fade
from faintwatch.detection.wiener import estimate_event
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array, hermitian
from faintwatch.polymat.subspace import Grid
from faintwatch.statistic.convolver import Convolver
from faintwatch.training.checks import as_samples

_filters: WeakKeyDictionary[Model, Array] = WeakKeyDictionary()


def _restoring_filter(model: Model) -> Array:
    """Takes the whitened output back to the sensors, so that the two filters make a projection."""
    if model not in _filters:
        fir = model.filter
        grid = Grid(1 << (4 * fir.n_lags).bit_length(), model.is_complex)
        response = grid.to_bins(
            fir.coefficients.astype(np.result_type(fir.coefficients, float)), fir.first_lag
        )
        gram = response @ hermitian(response)
        gain = np.sum(np.abs(gram) ** 2, axis=(1, 2)) / (np.trace(gram, axis1=1, axis2=2).real + 1e-300)
        # The notch at DC and the band's edges are there on purpose, and must not be undone.
        gain = ndimage.maximum_filter1d(gain, 2 * math.ceil(grid.size / fir.n_lags) + 1)
        back = hermitian(response) * (model.layout.in_band(grid.cycles) / gain)[:, np.newaxis, np.newaxis]
        taps = 2 * fir.n_lags + 1
        window = fade(np.ones(taps, bool), taps // 6)[:, np.newaxis, np.newaxis]
        _filters[model] = grid.to_lags(back, -fir.n_lags, taps) * window
    return _filters[model]


def cancel(model: Model, x: ArrayLike, span: tuple[int, int] | None = None) -> Array:
    """x, (n_samples, n_channels), with its background cancelled. It keeps its shape, clock and units.

    With the `span` of an event, counted from the start of x, the result is the best estimate of that event
    as each sensor heard it. Otherwise it is the part of x that lies in the directions the detector listens
    in. The first and last `model.taps` samples are less exact, and samples that are not finite count as zero.
    """
    samples, fir = as_samples(x, model.channels), model.filter
    if span is not None and (start := max(span[0], 0)) < (stop := min(span[1], len(samples))):
        return estimate_event(model, samples, start, stop)
    single = np.complex64 if model.is_complex else np.float32
    finite = np.isfinite(samples)
    mean = np.where(finite, samples, 0).sum(axis=0, dtype=np.result_type(single, float)) / finite.sum(
        axis=0
    ).clip(1)
    centred = np.where(finite, samples - mean, 0).astype(single)
    padded = np.pad(centred, ((fir.last_lag + fir.n_lags, fir.n_lags - fir.first_lag), (0, 0)))
    white = np.ascontiguousarray(Convolver(fir.coefficients).process(padded).T)
    return np.ascontiguousarray(Convolver(_restoring_filter(model)).process(white).T)
