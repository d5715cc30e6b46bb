"""Screened samples -> whitened short-time frames, of which the recent ones are kept.

Frame j is centred on the samples from j * hop to (j + 1) * hop. The frames follow the blind search, and use
only input that it has found sound.
"""

from abc import ABC, abstractmethod

import numpy as np

from faintwatch.design.short_time import frame_cycles
from faintwatch.design.steered import InverseFilter
from faintwatch.design.tracking import FILTERS, Tracking
from faintwatch.geometry.evidence import Evidence, loaded_inverse, quadratic
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array, hermitian
from faintwatch.statistic.history import History
from faintwatch.statistic.timing import Framing


class Whitening(ABC):
    """`lead_samples` and `lag_samples` are how far beyond its own hop a frame needs input."""

    lead_samples: int
    lag_samples: int
    batch_frames = 1
    """Frames are worked out this many at a time."""
    follows_events = False
    """Whether the noise level that it whitens by rises with an event."""

    def __init__(self, model: Model, channels: list[int], hop: int) -> None:
        self.hop, self.cycles = hop, frame_cycles(model.layout, hop)
        self._shape = len(self.cycles), len(channels)
        self.restart(0)

    def restart(self, first: int) -> None:
        """Go on with frame `first`, which does not follow on from the last."""
        self._first = first
        self._frames = History(self._shape[0] * self._shape[1], np.complex64, first)

    @property
    def start(self) -> int:
        return self._frames.start

    @property
    def stop(self) -> int:
        return self._frames.stop

    def complete(self, stop: int) -> int:
        """The end of the last whole batch before frame `stop`."""
        return stop - (stop - self._first) % self.batch_frames

    def forget(self, start: int) -> None:
        self._frames.forget(start)

    def frames(self, start: int, stop: int) -> Array:
        """(n_bins, M, n_frames)."""
        return self._frames[start:stop].reshape(stop - start, *self._shape).transpose(1, 2, 0)

    def _keep(self, frames: Array) -> None:
        self._frames.grow(frames.shape[2])[:] = frames.reshape(-1, frames.shape[2]).T

    @abstractmethod
    def evidence(self, start: int, stop: int) -> Evidence: ...

    @abstractmethod
    def extend(self, samples: History, stop: int) -> None:
        """Work out the frames before `complete(stop)`."""

    @abstractmethod
    def mean_powers(self, start: int, stop: int) -> Array:
        """(n_bins, n_frames): the mean in all directions, against the background's."""

    @abstractmethod
    def beam_powers(self, start: int, stop: int, vectors: Array, weights: Array) -> Array:
        """(n_bins, n_frames, n_beams), for `vectors`, (n_bins, n_beams, M), times `weights`, (n_bins,
        n_frames)."""

    def _beams(self, start: int, stop: int, vectors: Array, weights: Array) -> Array:
        """|a^H u|^2. In real numbers, so that the real and imaginary parts come out each in one piece."""
        frames = self.frames(start, stop).swapaxes(1, 2) * np.sqrt(weights, dtype=np.float32)[..., np.newaxis]
        rows = np.stack([frames, -1j * frames], axis=1, dtype=np.complex64).copy().view(np.float32)
        powers = np.empty((*frames.shape[:2], vectors.shape[1]), np.float32)
        # A bin at a time stays in the cache.
        for power, each, table in zip(powers, rows, vectors.view(np.float32), strict=True):
            parts = each.reshape(-1, table.shape[1]) @ table.T
            np.square(parts, out=parts)
            np.add(parts[: len(power)], parts[len(power) :], out=power)
        return powers


class FixedWhitening(Whitening):
    def __init__(
        self, model: Model, channels: list[int], hop: int, power: float, delay_samples: float
    ) -> None:
        self._filter = InverseFilter(model.spectrum(channels), model.recipe, model.layout, hop)
        self.lead_samples, self.lag_samples = self._filter.lead_samples, self._filter.lag_samples
        self._scale = np.float32(power**-0.5)
        inverse = loaded_inverse(self._filter.covariance)
        dimensions = np.einsum("fmn,fnm->f", inverse, self._filter.covariance).real
        self._inverse = inverse / dimensions[:, np.newaxis, np.newaxis]
        # Evidence takes the covariance for the response to a wave. Unless the frames are turned to make that
        # so, an interferer pushes the direction of a nearby event aside.
        response = self._filter.response(delay_samples)
        turn = hermitian(response) @ loaded_inverse(self._filter.covariance)
        size = np.einsum("fmn,fnm->f", turn, response).real[:, np.newaxis, np.newaxis] + 1e-300
        self._turn, self._expected = turn / np.sqrt(size), turn @ response / size
        self._unit_vectors: Array | None = None
        super().__init__(model, channels, hop)

    def extend(self, samples: History, stop: int) -> None:
        if stop > self.stop:
            x = samples[self.stop * self.hop - self.lag_samples : stop * self.hop + self.lead_samples]
            self._keep(self._filter.frames(x) * self._scale)

    def evidence(self, start: int, stop: int) -> Evidence:
        frames = self._turn @ self.frames(start, stop)
        return Evidence(frames @ hermitian(frames), (stop - start) * self._expected, stop - start)

    def mean_powers(self, start: int, stop: int) -> Array:
        frames = self.frames(start, stop)
        return np.asarray((frames.conj() * (self._inverse @ frames)).real.sum(axis=1))

    def beam_powers(self, start: int, stop: int, vectors: Array, weights: Array) -> Array:
        if self._unit_vectors is None:
            gains = np.sqrt(quadratic(vectors, self._filter.covariance).clip(1e-30))
            self._unit_vectors = (vectors / gains[:, :, np.newaxis]).astype(np.complex64)
        return self._beams(start, stop, self._unit_vectors, weights)


class TrackedWhitening(Whitening):
    """A tracking filter of its own, which renews R for every few frames."""

    def __init__(self, model: Model, channels: list[int], hop: int, power: float, tracking: Tracking) -> None:
        blind = model.framing(tracking)
        assert blind is not None
        ratio = blind.hop_samples / hop
        framing = Framing(hop, max(1, round(blind.refresh_frames * ratio)), int(blind.ahead_frames * ratio))
        self._short_time = model.short_time(channels, hop)
        self._trained_inverse = np.linalg.inv(self._short_time.covariance)
        self.follows_events = tracking == "gusts"
        self._tracker = FILTERS[tracking](self._short_time, framing, model.layout)
        self.batch_frames, self._ahead, self._scale = (
            framing.refresh_frames,
            framing.ahead_frames,
            power**-0.5,
        )
        self.lead_samples = self._ahead * hop + self._short_time.lead_samples
        self.lag_samples = self._short_time.lag_samples
        super().__init__(model, channels, hop)

    def restart(self, first: int) -> None:
        super().restart(first)
        self._past = np.zeros((*self._shape, 0), complex)
        self._inverses = History(self._shape[0] * self._shape[1] ** 2, np.complex64)

    def _refreshes(self, start: int, stop: int) -> tuple[Array, Array]:
        """R^-1 for each refresh that the frames lie in, and which of those each frame has."""
        index = (np.arange(start, stop) - self._first) // self.batch_frames
        inverses = self._inverses[int(index[0]) : int(index[-1]) + 1]
        return inverses.reshape(-1, *self._shape, self._shape[1]), index - index[0]

    def forget(self, start: int) -> None:
        super().forget(start)
        self._inverses.forget((self.start - self._first) // self.batch_frames)

    def extend(self, samples: History, stop: int) -> None:
        count = self.complete(stop) - self.stop
        if count <= 0:
            return
        low = self.stop * self.hop - self.lag_samples
        fresh = self._short_time.frames(samples[low : (self.stop + count) * self.hop + self.lead_samples])
        frames, held = np.concatenate([self._past, fresh * self._scale], axis=2), self._past.shape[2]
        inverses = np.empty((count // self.batch_frames, *self._trained_inverse.shape), complex)
        # The trained one stands in until the tracker has seen enough.
        inverses[:] = self._trained_inverse
        for firsts, batch in self._tracker.refreshes(frames, held, held + count):
            inverses[(firsts.start - held) // firsts.step :][: len(firsts)] = batch.swapaxes(0, 1)
        by_refresh = frames[:, :, held : held + count].reshape(*self._shape, len(inverses), -1)
        whitened = inverses @ by_refresh.transpose(2, 0, 1, 3)
        self._keep(whitened.transpose(1, 2, 0, 3).reshape(*self._shape, count))
        self._inverses.grow(len(inverses))[:] = inverses.reshape(len(inverses), -1)
        self._past = frames[:, :, max(0, held + count - self._tracker.past_frames) : held + count].copy()

    def evidence(self, start: int, stop: int) -> Evidence:
        frames, (inverses, index) = self.frames(start, stop).astype(complex), self._refreshes(start, stop)
        expected = np.tensordot(np.bincount(index).astype(float), inverses, 1)
        return Evidence(frames @ hermitian(frames), expected, stop - start)

    def mean_powers(self, start: int, stop: int) -> Array:
        inverses, index = self._refreshes(start, stop)
        columns = self.frames(start, stop).transpose(2, 0, 1)[..., np.newaxis].astype(complex)
        covariances = loaded_inverse(inverses.reshape(-1, *inverses.shape[2:]).astype(complex))
        products = columns.conj() * (covariances.reshape(inverses.shape)[index] @ columns)
        return np.asarray(products.real.mean(axis=(2, 3)).T)

    def beam_powers(self, start: int, stop: int, vectors: Array, weights: Array) -> Array:
        inverses, index = self._refreshes(start, stop)
        gains, powers = quadratic(vectors, inverses), self._beams(start, stop, vectors, weights)
        np.maximum(gains, 1e-30, out=gains)
        for frame, refresh in enumerate(index.tolist()):
            powers[:, frame] /= gains[refresh]
        return powers
