"""An event as each sensor heard it: a multichannel Wiener filter, W = Rs (Rs + Rn)^-1 at each frequency.

Rn is the model's background. The event's covariance Rs comes from its own span, which is too short to trust
where the background is strong. So Rs starts as p I + q Rn: a sound of power p(f) from anywhere, and, if the
event is loud, a part from where the background comes. It then moves toward the span's sample covariance as
far as that is reliable (linear shrinkage). One filter runs over all the samples: nothing is gated, and what
lies before the event is treated as the event is.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy import fft

from faintwatch.design.background import fade, lag_window
from faintwatch.design.separate import own_lags
from faintwatch.model.model import Model
from faintwatch.polymat.covariance import space_time_covariance
from faintwatch.polymat.matrix import Array, hermitian
from faintwatch.polymat.subspace import Grid
from faintwatch.statistic.convolver import Convolver

# The span's spectrum is smoothed over lags of up to this share of its length: about 14 independent estimates.
_LAG_SHARE = 1 / 8
_LEAST_REACH = 32
# The least event that is assumed, against the weakest direction's background. It keeps that background
# faintly audible at frequencies where the event has nothing.
_LEAST_POWER = 0.1
_LEAST_SHARE = 0.01
# The strong directions may grow by this much in power before the rise is taken for the event's.
_SWELL = 2.0


def _convolve(left: Array, right: Array) -> Array:
    """Column by column, in full. Importing `scipy.signal` for this would add a second to every command."""
    length, is_complex = len(left) + len(right) - 1, "c" in (left.dtype.kind, right.dtype.kind)
    forward, back = (fft.fft, fft.ifft) if is_complex else (fft.rfft, fft.irfft)
    size = fft.next_fast_len(length, real=True)
    return np.asarray(back(forward(left, size, axis=0) * forward(right, size, axis=0), size, axis=0)[:length])


@dataclass(frozen=True)
class _Background:
    """Rn of the `active` channels, each times its gain."""

    active: list[int]
    gains: Array
    grid: Grid
    reach: int
    """Filters have the lags from -reach to reach."""
    values: Array
    """(n_bins, M)."""
    vectors: Array | None
    """(n_bins, M, M). None if the model takes each channel alone, and `values` are their own spectra."""

    def matrices(self, diagonal: Array) -> Array:
        """The response that scales each of the background's directions by `diagonal`."""
        if self.vectors is None:
            return diagonal
        return np.asarray((self.vectors * diagonal[:, np.newaxis]) @ hermitian(self.vectors))

    def filter(self, response: Array, x: Array, span: slice) -> Array:
        """That `span` of the output, without delay or DC. `response` has a matrix for each bin, or a gain for
        each channel."""
        taps = 2 * self.reach + 1
        window = fade(np.ones(taps, bool), taps // 4).reshape(-1, *[1] * (response.ndim - 1))
        fir = self.grid.to_lags(response, -self.reach, taps) * window
        fir -= window * fir.sum(axis=0) / window.sum()
        low, high = span.start - self.reach, span.stop + self.reach
        padded = np.pad(x[max(low, 0) : high], ((max(-low, 0), max(high - len(x), 0)), (0, 0)))
        if response.ndim == 2:
            return np.asarray(_convolve(padded, fir)[taps - 1 : len(padded)], x.dtype)
        return np.ascontiguousarray(Convolver(fir).process(padded).T)

    def smooth(self, lags: Array) -> Array:
        """The spectrum of a covariance, given at lags that are centred on 0, through a lag window."""
        order = len(lags) // 2
        return self.grid.to_bins(lags * lag_window(order).reshape(-1, *[1] * (lags.ndim - 1)), -order)


_backgrounds: WeakKeyDictionary[Model, _Background] = WeakKeyDictionary()


def _background(model: Model, active: list[int]) -> _Background:
    known = _backgrounds.get(model)
    if known is not None and known.active == active:
        return known
    reach = max(model.taps, _LEAST_REACH)
    grid = Grid(1 << (2 * reach).bit_length(), model.is_complex)
    level = model.calibration.spread.weights[0] @ model.calibration.level_ratio
    if model.recipe.separate:
        order = min(model.covariance.last_lag, reach)
        own = own_lags(model.covariance, order, active)
        gains = 1 / np.sqrt(own[order].real)
        values = np.abs(grid.to_bins(own * gains**2 * lag_window(order)[:, np.newaxis], -order)) + 1e-12
        known = _Background(active, gains, grid, reach, level * values, None)
    else:
        spectrum = model.spectrum(active)
        grid = Grid(max(grid.size, 1 << (2 * spectrum.order).bit_length()), model.is_complex)
        values, vectors = spectrum.eigen(grid)
        # In units of the mean power, so that single precision holds whatever the input's units are.
        power = values.mean()
        known = _Background(
            active, spectrum.gains / np.sqrt(power), grid, reach, level * values / power, vectors
        )
    _backgrounds[model] = known
    return known


def _fit_power(
    background: _Background, x: Array, span: slice, order: int, weights: Array, known: Array, unit: Array
) -> Array:
    """At each frequency, how many times `unit` the span holds beyond `known`.

    Both are powers in each of the background's directions, (n_bins, M), which count by `weights` squared.
    """
    heard = background.filter(background.matrices(weights), x, span).astype(np.result_type(x, float))
    lags = _convolve(heard, heard[::-1].conj())[len(heard) - 1 - order : len(heard) + order]
    expected = (background.grid.to_lags(weights**2 * each, -order, 2 * order + 1) for each in (known, unit))
    parts = [background.smooth(each).real for each in (lags / len(heard), *expected)]
    if background.vectors is not None:
        parts = [part.sum(axis=1, keepdims=True) for part in parts]
    found, from_known, from_unit = parts
    return np.asarray((found - from_known) / from_unit)


def _event_power(background: _Background, x: Array, span: slice, order: int) -> Array:
    """The first guess at Rs, p I + q Rn, as the power in each of the background's directions: (n_bins, M)."""
    values = background.values
    weakest = values if background.vectors is None else values[:, :1]
    ones, weak_first = np.ones_like(values), np.sqrt(weakest) / (values + weakest)
    p = np.maximum(_fit_power(background, x, span, order, weak_first, values, ones), _LEAST_POWER * weakest)
    if background.vectors is None:
        return np.asarray(p)
    all_alike = ones / np.sqrt(values[:, -1:] + p)
    q = _fit_power(background, x, span, order, all_alike, _SWELL * (values + p), values)
    return np.asarray(p + np.maximum(q, 0) * values)


def _response(background: _Background, x: Array, span: slice) -> Array:
    n_samples, values, vectors = span.stop - span.start, background.values, background.vectors
    order = min(int(n_samples * _LAG_SHARE), background.reach // 2)
    power = _event_power(background, x, span, order)
    share = power / (power + values)
    if vectors is None or n_samples < values.shape[1]:
        return background.matrices(share)

    # Whitened by Rn and the first guess, the span's covariance is I, but for the event and for chance.
    white = background.filter(background.matrices((power + values) ** -0.5), x, span)
    covariance = space_time_covariance(white, order)
    lags = covariance.coefficients * (1 - np.abs(covariance.lags) / n_samples)[:, np.newaxis, np.newaxis]
    identity = np.eye(values.shape[1])
    surplus = hermitian(vectors) @ background.smooth(lags) @ vectors - identity
    # The event moves each entry by about the root of `expected`, and chance by the root of `chance`.
    expected = share[:, :, np.newaxis] * share[:, np.newaxis]
    chance = np.sum(lag_window(order) ** 2) / n_samples
    strengths, directions = np.linalg.eigh(identity + surplus * np.sqrt(expected) / (expected + chance))
    root = np.sqrt(power[:, :, np.newaxis] * np.maximum(strengths, _LEAST_SHARE)[:, np.newaxis]) * directions
    event = root @ hermitian(root)
    wiener = hermitian(np.linalg.solve(event + identity * values[:, np.newaxis], event))
    return np.asarray(vectors @ wiener @ hermitian(vectors))


def _band_gain(model: Model, grid: Grid) -> Array:
    """1 in the band, and falling gently outside it: a sharp edge would ring, and look like a precursor."""
    (low_hz, high_hz), hz = model.band_hz, grid.cycles * model.rate_hz
    above_hz = below_hz = (high_hz - low_hz) / 3
    if not model.is_complex and low_hz > 0:
        below_hz = min(below_hz, 0.75 * low_hz)
    outside = np.maximum((low_hz - hz) / below_hz, (hz - high_hz) / above_hz).clip(0, 1)
    return np.asarray(np.cos(np.pi / 2 * outside) ** 2)


def estimate_event(model: Model, x: Array, start: int, stop: int) -> Array:
    """x, (n_samples, n_channels), through the filter for the event in its samples `start` to `stop`.

    The result is limited to the model's band. It is zero where x is not finite, and on channels that the
    model leaves out or that are dead during the event.
    """
    result = np.zeros(x.shape, np.complex64 if model.is_complex else np.float32)
    span, finite = slice(start, stop), np.isfinite(x)
    known = finite[span].sum(axis=0)
    mean = np.where(finite[span], x[span], 0).sum(axis=0, dtype=np.result_type(x, float)) / known.clip(1)
    centred = np.where(finite, x - mean, 0)
    alive = (2 * known > known.max()) & (np.any(centred[span], axis=0) | (stop - start == 1))
    active = [channel for channel in model.active if alive[channel]]
    if not active:
        return result
    background = _background(model, active)
    # A sharp edge is an impulse from every direction, which the filter would pass as a click.
    ramps = fade(np.asarray(finite[:, active].all(axis=1)), background.reach // 2)[:, np.newaxis]
    balanced = (centred[:, active] * background.gains * ramps).astype(result.dtype)
    response = _response(background, balanced, span)
    response *= _band_gain(model, background.grid).reshape(-1, *[1] * (response.ndim - 1))
    result[:, active] = background.filter(response, balanced, slice(0, len(x))) / background.gains
    return np.asarray(np.where(finite, result, 0))
