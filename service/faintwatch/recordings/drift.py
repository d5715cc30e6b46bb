"""Bringing a station whose clock runs fast or slow onto the array's sample clock.

Its records say so, by their rate or by their times. Left alone, it would slide against the other stations,
and dropping a sample now and then would make clicks. So it is resampled, with a Kaiser-windowed sinc.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from faintwatch.recordings.parts import Part, Samples, Start, Survey
from faintwatch.recordings.tracks import Track

_SLIP = 0.75
"""In samples. A larger step between two parts is a gap or an overlap, and a smaller drift is left alone."""
_HALF_TAPS = 24
_KAISER_BETA = 9.0
_PHASES = 4096
_STEP_SAMPLES = 1 << 14


def follow_record_times(tracks: Sequence[Track], rate_hz: float, found: Survey) -> list[Track]:
    """The tracks, with each that drifts against `rate_hz` resampled. Only seismic tracks are touched."""
    if not all(is_seismic(part) for track in tracks for part in track.parts):
        return list(tracks)
    grid_ns = min(_time_ns(part) for track in tracks for part in track.parts)
    followed = []
    for track in tracks:
        parts: list[Part] = []
        for chain in _chains(sorted(track.parts, key=_time_ns)):
            parts += _on_grid(chain, grid_ns, rate_hz, found)
        followed.append(replace(track, parts=tuple(parts)))
    return followed


def is_seismic(part: Part) -> bool:
    """Whether the part is one station's channel, with a time and a rate of its own."""
    timed = part.start is not None and part.start.exact and part.rate_hz is not None
    return timed and part.sensor is not None and part.count is None


def _time_ns(part: Part) -> int:
    return part.start.time_ns if part.start else 0


def _chains(parts: Sequence[Part]) -> Iterator[list[Part]]:
    """Parts that follow one another with no sample missing."""
    chain = [parts[0]]
    for before, part in pairwise(parts):
        step = (_time_ns(part) - _time_ns(before)) * (before.rate_hz or 0) / 1e9 - before.length
        if abs(step) > _SLIP or before.gaps or part.gaps:
            yield chain
            chain = []
        chain.append(part)
    yield chain


def _on_grid(chain: list[Part], grid_ns: int, rate_hz: float, found: Survey) -> list[Part]:
    stored = [0, *accumulate(part.n_samples for part in chain)]
    places = [(_time_ns(part) - grid_ns) * rate_hz / 1e9 for part in chain]
    slope = rate_hz / (chain[-1].rate_hz or rate_hz)
    if len(chain) > 2 and len({part.rate_hz for part in chain}) == 1:
        slope = (places[-1] - places[0]) / stored[-2]
    places.append(places[-1] + slope * chain[-1].n_samples)
    drift = np.subtract(places, stored) - places[0]
    if np.abs(drift).max() <= _SLIP or chain[0].gaps:
        return chain
    true_hz = rate_hz * stored[-1] / (places[-1] - places[0])
    found.note(
        f"{chain[0].sensor} has a true rate of {true_hz:.7g} Hz, and is resampled to {rate_hz:.10g} Hz"
    )
    source = _Chain(tuple(chain), tuple(stored), np.array(places))
    bounds = [round(place) for place in places]
    return [
        replace(
            part,
            n_samples=stop - first,
            read=_Resampled(source, first),
            rate_hz=rate_hz,
            start=replace(part.start or Start(0), time_ns=grid_ns + round(first * 1e9 / rate_hz)),
        )
        for part, (first, stop) in zip(chain, pairwise(bounds), strict=True)
        if stop > first
    ]


@cache
def _kernels() -> NDArray[np.float64]:
    """(phases + 1, taps): the interpolating filter for each fraction of a sample."""
    distance = np.arange(1 - _HALF_TAPS, _HALF_TAPS + 1) - np.linspace(0, 1, _PHASES + 1)[:, None]
    kernels: NDArray[np.float64] = np.sinc(distance) * np.i0(
        _KAISER_BETA * np.sqrt(1 - (distance / _HALF_TAPS) ** 2)
    )
    kernels /= kernels.sum(axis=1, keepdims=True)
    return kernels


@dataclass(frozen=True)
class _Chain:
    parts: tuple[Part, ...]
    bounds: tuple[int, ...]
    """The stored sample with which each part begins, and the end."""
    places: NDArray[np.float64]
    """Where each of those lies on the array's clock."""

    def stored(self, start: int, stop: int) -> Samples:
        """Past its ends the chain is continued by odd reflection, which keeps its level and slope."""
        first, last = max(0, start), min(stop, self.bounds[-1])
        pieces = [
            self.parts[i].read(max(0, first - self.bounds[i]), min(last, self.bounds[i + 1]) - self.bounds[i])
            for i in range(bisect_right(self.bounds, first) - 1, bisect_left(self.bounds, last))
        ]
        return np.pad(
            np.concatenate(pieces), ((first - start, stop - last), (0, 0)), "reflect", reflect_type="odd"
        )

    def on_grid(self, start: int, stop: int) -> Samples:
        grid = np.arange(start, stop)
        wanted = np.interp(grid, self.places, self.bounds) + np.minimum(grid - self.places[0], 0)
        whole = np.floor(wanted).astype(np.int64)
        x = self.stored(int(whole[0]) + 1 - _HALF_TAPS, int(whole[-1]) + 1 + _HALF_TAPS)
        windows = np.lib.stride_tricks.sliding_window_view(x, 2 * _HALF_TAPS, axis=0)[whole - whole[0]]
        kernels = _kernels()[np.rint((wanted - whole) * _PHASES).astype(np.intp)]
        resampled: Samples = np.einsum("nct,nt->nc", windows, kernels).astype(x.dtype)
        return resampled


@dataclass(frozen=True)
class _Resampled:
    chain: _Chain
    first: int

    def __call__(self, start: int, stop: int) -> Samples:
        edges = [*range(self.first + start, self.first + stop, _STEP_SAMPLES), self.first + stop]
        return np.concatenate([self.chain.on_grid(*pair) for pair in pairwise(edges)])
