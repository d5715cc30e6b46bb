"""The steered tests: each window, in a few parts of the band, for each of a grid of plane waves.

A test's value is the beam's power over the mean power in all directions, in the window and the two before it.
Gusts and swells raise both, and so hardly move it. Each beam is also divided by its own long level, which
takes out whatever steady source the model does not know. On noise the value has a gamma distribution, whose
variance is measured as the stream goes.
"""

import math
from typing import NamedTuple

import numpy as np

from faintwatch.detection.steered.whitening import Whitening
from faintwatch.geometry.estimate import OVERLAP, Estimator
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.budget import deviations_at, rate_at
from faintwatch.statistic.history import History
from faintwatch.statistic.layout import Layout
from faintwatch.statistic.windows import REFERENCE_WINDOWS, running_sums

_MOST_BEAMS, _MOST_TABLE_VALUES, _MOST_WINDOWS = 1024, 1 << 17, 4
# As eighths of the band, and with their shares of the false alarms.
_GROUPS = {(0, 8): 0.5, (0, 4): 0.2, (4, 8): 0.2, (0, 2): 0.05, (0, 1): 0.05}
_MOST_FRAMES_AT_ONCE = 64
_LEAST_FREEDOM = 3.0
_TICKS, _TICK_WINDOWS = 16, 6
# A window is tested once the level rests on this many of its length.
_LEAST_SUPPORT = 4
# Neighbouring beams often pass together, so they count as this many fewer.
_INDEPENDENT = 0.7
# The window's own power in the other directions takes over as the reference from this share on.
_OWN_REST = 0.8
_LIMIT_DEVIATIONS, _SPECTRUM_SHARE = 6.0, 0.3
# In windows: the weight of what is expected of the variance, and how far back its measurement reaches.
_PRIOR_WINDOWS, _VARIANCE_WINDOWS = 4, 500


class Crossing(NamedTuple):
    stop: int
    """The frame after its window."""
    window: int
    group: int
    beam: int
    score: float
    rise: float


class Beams:
    """`now` is the frame up to which the windows have been tested."""

    def __init__(self, whitening: Whitening, estimator: Estimator, layout: Layout) -> None:
        self._whitening, self._layout = whitening, layout
        bins, self._channels = len(whitening.cycles), len(estimator.waves.channels)
        most = int(np.clip(_MOST_TABLE_VALUES // (bins * self._channels), 128, _MOST_BEAMS))
        self.angles = estimator.waves.grid(estimator.typical_hz, most, whitening.hop / 2 / layout.rate_hz)[0]
        self.vectors = estimator.vectors(self.angles)

        lengths = [
            math.ceil(cells * layout.cell_samples / whitening.hop - 0.2) for cells in layout.window_cells
        ]
        chosen = {max(1, frames): window for window, frames in enumerate(lengths[:_MOST_WINDOWS])}
        self.window_frames, self.windows = tuple(chosen), tuple(chosen.values())
        """The lengths that are tested, and which of the layout's windows each stands for."""
        shares: dict[tuple[int, int], float] = {}
        for (low, high), share in _GROUPS.items():
            if (span := (round(low * bins / 8), round(high * bins / 8)))[0] < span[1]:
                shares[span] = shares.get(span, 0) + share
        self.groups = tuple(shares)
        self._pool = np.zeros((len(shares), bins), np.float32)
        for row, (low, high) in zip(self._pool, self.groups, strict=True):
            row[low:high] = 1 / (high - low)
        frames, widths = np.array(self.window_frames)[:, np.newaxis], np.diff(self.groups)[:, 0]
        # Neighbours in frequency share a quarter of their power, and in time a tenth. Edges have fewer.
        self._theory = (
            (1 + 0.5 * (1 - 1 / widths)) * (1 + (OVERLAP / 1.5 - 1) * (1 - 1 / frames)) / frames / widths
        )
        used = np.array(list(shares.values())) * ((1 / self._theory >= _LEAST_FREEDOM) | (widths == bins))
        self._shares = (
            used / used.sum(axis=1, keepdims=True) / len(frames) / max(1, _INDEPENDENT * len(self.angles))
        )
        self._strides = tuple(max(1, each // 6) for each in self.window_frames)
        self.tick_frames = max(self.window_frames[-1], _TICK_WINDOWS * self.window_frames[0])
        self._squares, self._counts = np.zeros(self._theory.shape), np.zeros((len(frames), 1))
        self._limit, self._spectrum = 1 + _LIMIT_DEVIATIONS / math.sqrt(self._channels), np.ones(bins)
        self.forget_level()
        self.restart(0)

    def forget_level(self) -> None:
        self._level, self._support = np.ones((len(self.groups), len(self.angles)), np.float32), 0.0
        self._open_tick()

    def _open_tick(self) -> None:
        self._tick_sum, self._tick_mean = np.zeros(self._level.shape), np.zeros(sum(self._pool.shape))
        self._tick_count = 0
        self._tick_squares, self._tick_counts = np.zeros(self._squares.shape), np.zeros(self._counts.shape)

    def restart(self, now: int) -> None:
        """Go on from frame `now`, with windows that reach no further back. The levels stay."""
        self.now = now
        self._powers = History(self._level.size, np.float32, now)
        self._means = History(sum(self._pool.shape), np.float64, now, "F")
        """The mean power in all directions: in each group, and then in each bin."""

    @property
    def variance(self) -> Array:
        """(n_windows, n_groups). Each window starts from the ratio to theory that the one before it has."""
        ratio, ratios = np.ones(len(self.groups)), []
        for squares, count in zip(self._squares, self._counts, strict=True):
            ratio = (squares + _PRIOR_WINDOWS * ratio) / (count + _PRIOR_WINDOWS)
            ratios.append(ratio)
        young = 1 + np.array(self.window_frames)[:, np.newaxis] / max(
            self._support, _LEAST_SUPPORT * self.window_frames[0]
        )
        return np.asarray(np.maximum(ratios, 0.6) * self._theory * young)

    def _rises(self, per_hour: float) -> Array:
        """(n_windows, n_groups): the thresholds, by Wilson and Hilferty's cube root."""
        per_frame = per_hour / 3600 / self._layout.rate_hz * self._whitening.hop * self._shares
        deviations = [
            deviations_at(*each) for each in zip(per_frame, self.window_frames, self._strides, strict=True)
        ]
        ninth = self.variance / 9
        return np.where(self._shares > 0, (1 - ninth + deviations * np.sqrt(ninth)) ** 3 - 1, np.inf)

    def threshold(self, window: int, per_hour: float) -> float:
        """The rise that passes in the whole band."""
        return float(self._rises(per_hour)[window, 0])

    def chance_per_hour(self, window: int, group: int, rise: float) -> float:
        """The lowest rate, for all the steered tests together, at which that rise would pass."""
        ninth = float(self.variance[window, group]) / 9
        deviations = ((1 + rise) ** (1 / 3) - 1 + ninth) / math.sqrt(ninth)
        per_frame = rate_at(deviations, self.window_frames[window], self._strides[window])
        return float(
            per_frame / self._shares[window, group] * 3600 * self._layout.rate_hz / self._whitening.hop
        )

    def own_values(self, crossing: Crossing, start: int) -> Array:
        """The frames from `start` to `now` of that crossing's beam, each over what is expected of it."""
        power = self._powers[start : self.now][:, crossing.group * len(self.angles) + crossing.beam]
        mean = self._means[self._means.start : self.now][:, crossing.group].mean()
        return np.asarray(power / self._level[crossing.group, crossing.beam] / (mean + 1e-30))

    @property
    def earliest(self) -> int:
        """The first frame that `own_values` is sure to have."""
        return max(self._powers.start, self.now - 2 * self.window_frames[-1])

    def advance(self, stop: int, per_hour: float, best_of_all: bool = False) -> Crossing | None:
        """Test towards frame `stop`, as far as the next tick or the first crossing.

        With `best_of_all`, go on past crossings, learn nothing, and return the highest.
        """
        start = self.now
        stop = min(stop, start + min(self.tick_frames - self._tick_count, _MOST_FRAMES_AT_ONCE))
        if self._powers.stop < stop:
            self._form_beams(self._powers.stop, stop)
        values, crossings, thresholds = self._values(start, stop), [], self._rises(per_hour)
        for window, (ends, each) in enumerate(values):
            scores = (each.max(axis=2, initial=0).T - 1) / thresholds[window][:, np.newaxis]
            is_ready = self._support >= _LEAST_SUPPORT * self.window_frames[window]
            if is_ready and len(over := np.flatnonzero((scores > 1).any(axis=0))):
                at = int(scores.max(axis=0).argmax() if best_of_all else over[0])
                group = int(scores[:, at].argmax())
                beam = int(each[at, group].argmax())
                rise = float(each[at, group, beam] - 1)
                crossings.append(Crossing(ends[at], window, group, beam, float(scores[group, at]), rise))
        found = max(crossings, key=lambda each: (0 if best_of_all else -each.stop, each.score), default=None)
        self.now = stop if found is None or best_of_all else found.stop
        if not best_of_all:
            self._learn(start, values)
        self._powers.forget(self.now - 2 * self.window_frames[-1])
        self._means.forget(self.now - (1 + REFERENCE_WINDOWS) * self.window_frames[-1])
        return found

    def _form_beams(self, start: int, stop: int) -> None:
        # A few loud cells would leave a sum as uncertain as one cell is, so each cell's weight is limited.
        means = self._whitening.mean_powers(start, stop) + 1e-30
        weights = 1 / np.maximum(self._spectrum[:, np.newaxis], means / self._limit)
        powers = self._whitening.beam_powers(start, stop, self.vectors, weights)
        pooled = self._powers.grow(stop - start).reshape(-1, *self._level.shape)
        pooled[:] = np.tensordot(self._pool, powers, 1).swapaxes(0, 1)
        self._means.grow(stop - start).T[:] = np.concatenate(
            [self._pool @ (means * weights), means * weights]
        )

    def _values(self, start: int, stop: int) -> list[tuple[range, Array]]:
        """For each window, the ends of its evaluations, and their values, (n, n_groups, n_beams)."""
        first, oldest = max(self._powers.start, start - self.window_frames[-1] + 1), self._means.start
        means = running_sums(self._means[oldest:stop].T[: len(self.groups)])
        results = []
        for frames, stride in zip(self.window_frames, self._strides, strict=True):
            low = max(start + 1, first + frames)
            ends = range(low + -low % stride, stop + 1, stride)
            high = np.arange(ends.start, ends.stop, stride)
            back = np.maximum(high - (1 + REFERENCE_WINDOWS) * frames, oldest)
            own = (means[:, high - oldest] - means[:, high - frames - oldest]) / frames
            wide = (means[:, high - oldest] - means[:, back - oldest]) / (high - back)
            power = self._window_means(ends, frames)
            power /= self._level
            rest = (self._channels * own - power.max(axis=2).T) / (self._channels - 1)
            power /= (np.maximum(wide, _OWN_REST * rest) + 1e-30).astype(np.float32).T[:, :, np.newaxis]
            results.append((ends, power))
        return results

    def _window_means(self, ends: range, frames: int) -> Array:
        """(n, n_groups, n_beams): the beams' powers over the `frames` before each of `ends`."""
        if not ends:
            return np.zeros((0, *self._level.shape), np.float32)
        first = ends[0] - frames
        ages = np.array(ends)[:, np.newaxis] - np.arange(first, ends[-1])
        shares = ((ages > 0) & (ages <= frames)) / np.float32(frames)
        return np.asarray((shares @ self._powers[first : ends[-1]]).reshape(-1, *self._level.shape))

    def _learn(self, start: int, values: list[tuple[range, Array]]) -> None:
        self._tick_sum += self._powers[start : self.now].sum(axis=0).reshape(self._level.shape)
        self._tick_mean += self._means[start : self.now].sum(axis=0)
        self._tick_count += self.now - start
        for window, (ends, each) in enumerate(values):
            count, frames = len(range(ends.start, self.now + 1, ends.step)), self.window_frames[window]
            if count and self._support >= _LEAST_SUPPORT * frames:
                centred = each[:count] - 1
                squares = np.vecdot(centred, centred).sum(axis=0) / len(self.angles) / self._theory[window]
                self._tick_squares[window] += squares * ends.step / frames / (1 + frames / self._support)
                self._tick_counts[window] += count * ends.step / frames
        if self._tick_count >= self.tick_frames:
            self._support = min(self._support + self._tick_count, _TICKS * self.tick_frames)
            level = self._tick_sum / self._tick_mean[: len(self.groups), np.newaxis] + 1e-9
            self._spectrum *= (self._tick_mean[len(self.groups) :] / self._tick_count) ** max(
                _SPECTRUM_SHARE, self._tick_count / self._support
            )
            self._level += (self._tick_count / self._support * (level - self._level)).astype(np.float32)
            kept = 1 - self._tick_counts / _VARIANCE_WINDOWS
            self._squares, self._counts = (
                kept * self._squares + self._tick_squares,
                kept * self._counts + self._tick_counts,
            )
            self._open_tick()
