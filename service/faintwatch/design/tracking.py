"""Filters whose covariance varies in time, for backgrounds that do not keep still.

Both follow the covariance R(f, t) of short-time spectra z:

- Against **gusts**, R = C(f) + diag(g_m(t) N_m(f)): what the sensors share is as trained, and each sensor's
  own noise has a gain. A sensor in a gust counts for little, while the interferers stay cancelled.
- Against **moving** sources, R is the loaded sample covariance of the last few frames, behind a guard.

An event from anywhere, of power s on each sensor, has the likelihood ratio z^H A z, with
A = R^-1 - (R + s I)^-1. So the quietest directions count most, as in the fixed filter. How many are quiet
changes with R, so each frame's value is brought to the same mean and variance. That is its *energy*.

A slow event would be taken up into R like the background. So each gives its bands a second time, in a form
from which nothing common to the sensors has been taken.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from faintwatch.design.short_time import ShortTime
from faintwatch.polymat.matrix import Array, hermitian, traces
from faintwatch.statistic import kernels
from faintwatch.statistic.inverses import invert_positive
from faintwatch.statistic.layout import Layout
from faintwatch.statistic.timing import GUST_WINDOWS, Framing

Tracking = Literal["gusts", "moving"]

# The energy scatters like the mean power of this share of the channels, which is about how many count.
_COUNTED_SHARE, _LEAST_ENERGY = 0.6, 0.02
_MOST_ROUNDS = 12
# When gains are fitted, a frame in which most sensors are loud counts as at most this many typical ones.
# Otherwise a loud event would raise the gains around it, and the energy would dip and rise again there.
_LOUDEST_FRAME = 2.0
# Neighbouring frames share this much of their chance products.
_OVERLAP = 1.2
_BINS_PER_GAIN, _MOST_GAINS = 4, 10
_LEAST_GAIN, _MOST_GAIN = 0.01, 1e12
# The sample covariance takes this many frames, or windows, or frames for each channel: whichever is most.
_RECENT_FRAMES, _RECENT_WINDOWS, _FRAMES_PER_CHANNEL = 24, 4, 3
_LOADING = 0.003
# Refreshes are worked out together, up to about this many values.
_BATCH_VALUES = 1 << 15


class TrackingFilter(ABC):
    """`power` is the input's level over its level in training."""

    def __init__(self, short_time: ShortTime, framing: Framing, layout: Layout, power: float = 1.0) -> None:
        self.short_time, self.framing, self._layout, self._power = short_time, framing, layout, power
        self._hop, self._channels = framing.hop_samples, len(short_time.active)
        self._counted = max(1.0, _COUNTED_SHARE * self._channels)
        self._frames_per_window = layout.shortest_samples / self._hop
        self.lead_samples = framing.lead_samples
        self.lag_samples = framing.refresh_frames * self._hop + short_time.lag_samples
        self._past = np.zeros((len(short_time.cycles), self._channels, 0), complex)
        self._next_frame = 0
        self._kept_share = 1.0
        """How much of an event in the shortest window is not taken up into the covariance."""
        self._last = np.zeros((2 * layout.n_bands, 0))
        self._log_gains, self._refreshes = np.zeros(layout.n_bands), 0

    @property
    def band_variance(self) -> Array:
        """(n_bands,), like `Canceller.variance`. Frames that overlap by half hold each sample twice."""
        return np.asarray(2 * self._hop * np.sum(self.short_time.bands**2, axis=1) / self._counted)

    @property
    def kept_variance(self) -> float:
        """The share of a window's variance that is not taken up into the covariance."""
        return 1.0

    @property
    def probe_gain(self) -> Array:
        """(n_bands,): its typical gain so far, in the sense of `training.comparison.probe_gain`."""
        return np.asarray(self._kept_share * np.exp(self._log_gains / max(1, self._refreshes)))

    @property
    @abstractmethod
    def past_frames(self) -> int: ...

    @property
    def _warming_frames(self) -> int:
        """How many must have been seen before there is an R^-1."""
        return 0

    @abstractmethod
    def _inverses(self, frames: Array, firsts: range) -> Array:
        """(n_bins, len(firsts), M, M): R^-1 for the refreshes that begin at `firsts` of the `frames`."""

    @abstractmethod
    def inverse_after(self, frames: Array, recent: int) -> Array:
        """(n_bins, M, M): R^-1 for what follows `frames`. It fits the last `recent` of them no better than
        that, so they can serve as its reference. The filter's own state is left alone."""

    def frames(self, x: Array) -> Array:
        """Those of `short_time`, at the level of training."""
        return np.asarray(self.short_time.frames(x) / np.sqrt(self._power))

    @abstractmethod
    def _untracked(self, energy: Array, frames: Array, white_gain: Array) -> Array:
        """(n_bands, n_frames). `energy` holds the tracked bands."""

    def energy(self, x: Array, position: int, start: int, stop: int) -> Array:
        """(2 n_bands, n_cells), for the cells from `start` to `stop`. NaN while the filter is warming up.

        x begins at sample `position`, and covers `lag_samples` and `lead_samples` around the cells.
        """
        hop, every, cell = self._hop, self.framing.refresh_frames, self._layout.cell_samples
        first = start * cell // (hop * every) * every
        last = -(-stop * cell // (hop * every)) * every
        if not self._next_frame - self._last.shape[1] <= first <= self._next_frame:
            if not 0 < first - self._next_frame <= self.past_frames // 4:
                self._past = self._past[:, :, :0]
            self._next_frame, self._last = first, self._last[:, :0]
        by_frame = self._last[:, self._last.shape[1] - (self._next_frame - first) :]
        if last > self._next_frame:
            low = self._next_frame * hop - self.short_time.lag_samples - position
            high = (last + self.framing.ahead_frames) * hop + self.short_time.lead_samples - position
            fresh = self._track(self.frames(x[low:high]), last - self._next_frame)
            by_frame = np.concatenate([by_frame, fresh], axis=1)
            self._next_frame, self._last = last, fresh[:, -every:]
        # Each sample takes the energy of the frame that is centred on it.
        samples = np.arange(start * cell, stop * cell).reshape(-1, cell)[:, :: max(1, cell // 8)]
        return np.asarray(by_frame[:, samples // hop - first].mean(axis=2).clip(None, 1e30), np.float32)

    def refreshes(self, frames: Array, start: int, stop: int) -> Iterator[tuple[range, Array]]:
        """The first frames of the refreshes from `start` to `stop` of `frames`, and their R^-1, (n_bins,
        n, M, M), in batches. Those before which too few frames have been seen are left out."""
        every = self.framing.refresh_frames
        start += -(-max(0, self._warming_frames - start) // every) * every
        batch = every * max(1, _BATCH_VALUES // (len(frames) * self._channels * (self._channels + every)))
        for first in range(start, stop, batch):
            firsts = range(first, min(first + batch, stop), every)
            yield firsts, self._inverses(frames, firsts)

    def _forms(self, inverses: Array) -> tuple[Array, Array]:
        """For each R^-1, the matrix B and the offset for which z^H B z + offset is a frame's energy."""
        # The event is taken to be as strong as the noise in the quietest directions.
        power = (traces(inverses) / _squared_norms(inverses))[..., np.newaxis, np.newaxis]
        identity = np.eye(self._channels)
        weights = identity - invert_positive(identity + power * inverses)
        scale = (self._counted * _squared_norms(weights)) ** -0.5
        return (inverses - weights / power) * scale[..., np.newaxis, np.newaxis], 1 - traces(weights) * scale

    def _track(self, fresh: Array, count: int) -> Array:
        """(2 n_bands, count), for the first `count` of the `fresh` frames."""
        frames = np.concatenate([self._past, fresh], axis=2)
        held, every, bands = self._past.shape[2], self.framing.refresh_frames, self.short_time.bands
        by_bin, gains = np.full((len(frames), count), np.nan), np.ones((len(frames), count // every))
        familiar, trained = np.ones_like(gains), self.short_time.covariance.reshape(len(frames), -1)
        for firsts, inverses in self.refreshes(frames, held, held + count):
            low, high = (firsts.start - held) // every, (firsts.stop - held) // every
            z = (
                frames[:, :, firsts.start : firsts.stop]
                .reshape(len(frames), -1, len(firsts), every)
                .swapaxes(1, 2)
            )
            forms, offsets = self._forms(inverses)
            values = np.einsum("frmn,frmn->frn", z.conj(), forms @ z).real + offsets[..., np.newaxis]
            by_bin[:, low * every : high * every] = values.reshape(len(frames), -1)
            gains[:, low:high] = traces(forms)
            flat = forms.reshape(len(frames), len(firsts), -1)
            familiar[:, low:high] = (flat @ trained.conj()[:, :, np.newaxis])[:, :, 0].real
        self._past = frames[:, :, max(0, held + count - self.past_frames) : held + count].copy()

        energy, ready = np.maximum(bands @ by_bin, _LEAST_ENERGY), ~np.isnan(by_bin[0, ::every])
        white = np.exp(bands @ np.log(gains * self.short_time.white_power[:, np.newaxis]))
        self._log_gains += np.log(white * (bands @ familiar) / self._power**2)[:, ready].sum(axis=1) / 2
        self._refreshes += int(ready.sum())
        gain = (bands @ gains).repeat(every, axis=1)
        return np.concatenate([energy, self._untracked(energy, frames[:, :, held : held + count], gain)])


class GustFilter(TrackingFilter):
    def __init__(self, short_time: ShortTime, framing: Framing, layout: Layout, power: float = 1.0) -> None:
        super().__init__(short_time, framing, layout, power)
        self._shared, self._own = map(np.ascontiguousarray, short_time.factors)
        self._trained_gain = short_time.bands @ traces(self._forms(np.linalg.inv(short_time.covariance))[0])
        # Noise that comes and goes on one sensor seldom has the trained spectrum, so parts of the band have
        # gains of their own.
        parts = np.array_split(
            np.arange(len(self._own)), np.clip(len(self._own) // _BINS_PER_GAIN, 1, _MOST_GAINS)
        )
        self._part = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        self._pool = np.eye(len(parts))[:, self._part]
        self._gains = np.ones((len(parts), self._channels))
        self._current = self._invert(self._gains)
        back, every = self.past_frames, framing.refresh_frames
        offsets = np.arange(-back, every + framing.ahead_frames) - (every - 1) / 2
        self._taper = 1 - np.abs(offsets) / (back + every)
        self._kept_share = max(0.3, 1 - self._frames_per_window / self._taper.sum())

    @property
    def past_frames(self) -> int:
        return max(2 * self.framing.refresh_frames, round(GUST_WINDOWS * self._frames_per_window))

    @property
    def kept_variance(self) -> float:
        """That of a window's mean less the tapered mean around it, over the window's own."""
        taken = 1 - self._kept_share
        return float(1 - 2 * taken + taken * (self._taper @ self._taper) / self._taper.sum())

    def _invert(self, gains: Array) -> Array:
        covariance = self._shared.copy()
        covariance.reshape(len(covariance), -1)[:, :: self._channels + 1] += gains[self._part] * self._own
        return np.asarray(np.linalg.inv(covariance))

    def _fit(
        self, z: Array, taper: Array, gains: Array, inverse: Array, is_near: bool
    ) -> tuple[Array, Array]:
        """The fixed-point iteration for the likeliest gains. One step will do from a start that `is_near`."""
        settled_rise = 2 if is_near else 0
        if kernels.compiled:
            gains, inverse, bins = gains.copy(), inverse.copy(), len(z)
            kernels.compiled.gust_gains(
                np.ascontiguousarray(z).reshape(bins, -1),
                taper,
                self._shared.reshape(bins, -1),
                self._own,
                self._part,
                (_LEAST_GAIN, _MOST_GAIN, settled_rise, _LOUDEST_FRAME, _MOST_ROUNDS),
                gains,
                inverse.reshape(bins, -1),
            )
            return gains, inverse
        for _ in range(_MOST_ROUNDS):
            u = inverse @ z
            measured = np.tensordot(self._pool, self._own[:, :, np.newaxis] * (u.real**2 + u.imag**2), 1)
            measured /= (self._pool @ (self._own * np.diagonal(inverse, 0, 1, 2).real))[:, :, np.newaxis]
            common = np.sort(measured.sum(axis=0), axis=0)[(self._channels - 1) // 2] + 1e-300
            typical = np.sort(common)[len(common) // 2]
            step = measured @ (taper * np.minimum(1, _LOUDEST_FRAME * typical / common)) / taper.sum()
            before, gains = gains, np.clip(gains * step, _LEAST_GAIN, _MOST_GAIN)
            inverse = self._invert(gains)
            if (gains / before).max() < settled_rise:
                break
        return gains, inverse

    def _refresh(self, frames: Array, first: int) -> Array:
        low = max(0, first - self.past_frames)
        z = frames[:, :, low : first + self.framing.refresh_frames + self.framing.ahead_frames]
        taper = self._taper[len(self._taper) - z.shape[2] :]
        self._gains, self._current = self._fit(z, taper, self._gains, self._current, is_near=first > 0)
        return self._current

    def _inverses(self, frames: Array, firsts: range) -> Array:
        return np.stack([self._refresh(frames, first) for first in firsts], axis=1)

    def _fit_afresh(self, z: Array, taper: Array) -> Array:
        ones = np.ones(self._gains.shape)
        return self._fit(z, taper, ones, self._invert(ones), is_near=False)[1]

    def inverse_after(self, frames: Array, recent: int) -> Array:
        # A few gains cannot fit the noise of any one frame, so the newest frames count too.
        z = frames[:, :, -self.past_frames :]
        return self._fit_afresh(z, np.arange(1.0, z.shape[2] + 1))

    def shared_share(self, z: Array) -> float:
        """From 0 for frames `z` that gusts explain, to 1 for those that one further source fills.

        This is the root mean square coherence between the whitened channels, less what chance gives.
        """
        inverse = self._fit_afresh(z, np.ones(z.shape[2]))
        white = hermitian(np.linalg.cholesky((inverse + hermitian(inverse)) / 2)) @ z
        products = white @ hermitian(white)
        # Frames that are loud on two channels at once count as fewer.
        chance = np.abs(white) ** 2 @ np.abs(white.swapaxes(1, 2)) ** 2
        power, apart = np.diagonal(products, 0, 1, 2).real, 1 - np.eye(self._channels)
        most = np.sum(apart * power[:, :, np.newaxis] * power[:, np.newaxis]) + 1e-300
        return float(np.sqrt(max(0, np.sum(apart * (np.abs(products) ** 2 - _OVERLAP * chance)) / most)))

    def _untracked(self, energy: Array, frames: Array, white_gain: Array) -> Array:
        """In units of an event's power: the sensors keep their weights, and their common level is put
        back."""
        return np.asarray(energy * self._trained_gain[:, np.newaxis] / white_gain)


class SwellFilter(GustFilter):
    """The same gain on every sensor: what the others must beat, or they would only be flattening swells,
    and long events with them."""

    def _refresh(self, frames: Array, first: int) -> Array:
        super()._refresh(frames, first)
        return self._invert(np.exp(np.log(self._gains).mean(axis=1, keepdims=True)))


class MovingFilter(TrackingFilter):
    @property
    def _guard_frames(self) -> int:
        return round(0.75 * self._frames_per_window)

    @property
    def past_frames(self) -> int:
        recent = max(_RECENT_WINDOWS * self._frames_per_window, _FRAMES_PER_CHANNEL * self._channels)
        return max(_RECENT_FRAMES, round(recent)) + self._guard_frames

    @property
    def _warming_frames(self) -> int:
        return self.past_frames

    def _inverses(self, frames: Array, firsts: range) -> Array:
        past = frames[:, :, firsts[0] - self.past_frames : firsts[-1] - self._guard_frames]
        count = self.past_frames - self._guard_frames
        recent, conjugates = (
            sliding_window_view(each, count, axis=2)[:, :, :: firsts.step]
            for each in (past, past.conj() / count)
        )
        return _invert_loaded(recent.swapaxes(1, 2) @ conjugates.transpose(0, 2, 3, 1))

    def inverse_after(self, frames: Array, recent: int) -> Array:
        return loaded_inverse(frames[:, :, -self.past_frames - recent : -recent])

    def _untracked(self, energy: Array, frames: Array, white_gain: Array) -> Array:
        """The input's own power, which a source does not change by moving."""
        return np.asarray(self.short_time.bands @ np.mean(frames.real**2 + frames.imag**2, axis=1))


class HeldFilter(MovingFilter):
    """One covariance, held still: what the others must beat to be worth their cost."""

    def __init__(
        self, short_time: ShortTime, framing: Framing, layout: Layout, power: float, inverse: Array
    ) -> None:
        super().__init__(short_time, framing, layout, power)
        self._held = inverse

    @property
    def _warming_frames(self) -> int:
        return 0

    def _inverses(self, frames: Array, firsts: range) -> Array:
        return self._held[:, np.newaxis].repeat(len(firsts), axis=1)


def _squared_norms(matrices: Array) -> Array:
    entries = matrices.reshape(*matrices.shape[:-2], -1)
    return np.asarray(np.vecdot(entries, entries).real)


def _invert_loaded(covariances: Array) -> Array:
    """With a little added to their diagonals, in place."""
    diagonals = np.einsum("...mm->...m", covariances)
    diagonals += _LOADING * diagonals.mean(axis=-1, keepdims=True) + 1e-30
    return invert_positive(covariances)


def loaded_inverse(frames: Array) -> Array:
    """The inverse of the loaded sample covariance of `frames`, (n_bins, M, n)."""
    return _invert_loaded(frames @ hermitian(frames) / frames.shape[2])


FILTERS: dict[Tracking, type[TrackingFilter]] = {"gusts": GustFilter, "moving": MovingFilter}
