"""How time and frequency are cut up for the bank of tests.

The filter's output is cut into *cells* of time, and each cell's energy into *bands*. A *group* is a run
of neighbouring bands, and a *test* is the mean energy of one group over one window of cells. Because the
output is white, a short transform with no taper is enough to split the bands, and loses no energy.

After those equal bands come the *low bands*, which reach up from zero and get ever narrower. They overlap the
first band, and are there because seismic and infrasound events often fill a small part of it.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from faintwatch.polymat.matrix import Array

_MOST_BANDS = 8
_MOST_BINS = 16
_STEPS_PER_WINDOW = 8
# A sub-band test with fewer real degrees of freedom per output than this gains nothing over a wider one.
_LEAST_FREEDOM = 12
_LOW_FRAMES = (1, 3, 8)


@dataclass(frozen=True)
class Layout:
    rate_hz: float
    is_complex: bool
    band_hz: tuple[float, float]
    windows_s: tuple[float, ...]
    """Rising."""
    frame_samples: int
    """The length of the transform that splits the bands."""
    cell_samples: int
    """A multiple of `frame_samples`."""
    bin_edges: tuple[int, ...]
    """Band b holds the transform's bins from bin_edges[b] up to bin_edges[b + 1]."""
    groups: tuple[tuple[int, int], ...]
    """Half-open ranges of bands. The first is the whole band."""
    low_frames: tuple[int, ...]
    """For each low band, the number of frames whose sum it takes."""

    @property
    def equal_bands(self) -> int:
        """How many bands share out the whole band between them."""
        return len(self.bin_edges) - 1

    @property
    def n_bands(self) -> int:
        return self.equal_bands + len(self.low_frames)

    @property
    def band_share(self) -> float:
        return band_share(self.rate_hz, self.is_complex, self.band_hz)

    @cached_property
    def window_cells(self) -> tuple[int, ...]:
        return tuple(max(1, round(window * self.rate_hz / self.cell_samples)) for window in self.windows_s)

    @cached_property
    def stride_cells(self) -> tuple[int, ...]:
        """How often each window is tested: a power of two near an eighth of its length."""
        return tuple(1 << max(0, (cells // 6).bit_length() - 1) for cells in self.window_cells)

    @property
    def shortest_samples(self) -> int:
        return self.window_cells[0] * self.cell_samples

    @property
    def longest_samples(self) -> int:
        return self.window_cells[-1] * self.cell_samples

    @cached_property
    def transform(self) -> Array:
        """(frame_samples, n_bins): orthonormal columns, from a DFT for complex input and a DCT for real."""
        bins = np.arange(self.bin_edges[0], self.bin_edges[-1])
        phase = 2 * np.pi * np.outer(np.arange(self.frame_samples) + 0.5, self._cycles(bins))
        columns = np.exp(-1j * phase) if self.is_complex else np.cos(phase)
        columns /= np.linalg.norm(columns, axis=0)
        return np.asarray(columns, np.complex64 if self.is_complex else np.float32)

    @cached_property
    def membership(self) -> Array:
        """(equal_bands, n_bins): 1 where the bin belongs to the band."""
        return np.repeat(np.eye(self.equal_bands, dtype=np.float32), np.diff(self.bin_edges), axis=1)

    @property
    def band_groups(self) -> list[int]:
        """For each band, the narrowest group that holds it."""
        return [
            min((high - low, group) for group, (low, high) in enumerate(self.groups) if low <= band < high)[1]
            for band in range(self.n_bands)
        ]

    @cached_property
    def group_bins(self) -> Array:
        """(n_groups,): each group's width, in bins of the transform."""
        widths = np.concatenate([np.diff(self.bin_edges), 1 / np.array(self.low_frames)])
        return np.array([widths[low:high].sum() for low, high in self.groups])

    def band_variance(self, responses: Array, power: Array, squares: Array) -> Array:
        """(n_bands,): for Gaussian noise, the variance of a band's energy over its level, times the samples.

        `responses` come from `band_responses`. At each of their frequencies, `power` is the trace of the
        output's spectrum, and `squares` the sum of its entries' squares.
        """
        levels = (responses @ power) ** 2 / len(power)
        variance = responses @ squares / levels
        # A low band is one sum in each frame, so its variance follows from that sequence's autocorrelation.
        for band in range(self.equal_bands, self.n_bands):
            spectrum = responses[band] * power
            lags = np.fft.irfft(spectrum)[: len(power) - 1 : self.frame_samples]
            one_output = self.frame_samples * (2 * np.sum((lags / lags[0]) ** 2) - 1)
            variance[band] = one_output * (responses[band] ** 2 @ squares) / (spectrum @ spectrum)
        return np.asarray(variance * (1 if self.is_complex else 2))

    @cached_property
    def in_use(self) -> Array:
        """(n_windows, n_groups): which tests are run."""
        frames = np.array(self.window_cells) * self.cell_samples // self.frame_samples
        used: Array = np.outer(frames, self.group_bins) * (2 if self.is_complex else 1) >= _LEAST_FREEDOM
        used[:, 0] = True
        return used

    def in_band(self, cycles: Array) -> Array:
        low, high = self.band_hz
        return np.asarray((cycles * self.rate_hz >= low) & (cycles * self.rate_hz <= high))

    def band_responses(self, cycles: Array) -> Array:
        """(n_bands, n_frequencies): the share of a tone's power that lands in each band."""
        size = 1 << (16 * self.frame_samples).bit_length()
        response = np.abs(np.fft.ifft(self.transform, size, axis=0, norm="forward")) ** 2 / self.frame_samples
        equal = self.membership @ response[np.round(cycles * size).astype(int) % size].T
        frames = np.array(self.low_frames)[:, np.newaxis]
        low = frames * (np.sinc(cycles * frames * self.frame_samples) / np.sinc(cycles)) ** 2
        return np.concatenate([equal, low])

    def group_band_hz(self, group: int) -> tuple[float, float]:
        low, high = self.groups[group]
        if low >= self.equal_bands:
            top_hz = self.rate_hz / 2 / self.frame_samples / self.low_frames[low - self.equal_bands]
            return self.band_hz[0], top_hz
        edges = self._cycles(np.array([self.bin_edges[low], self.bin_edges[high]]) - 0.5) * self.rate_hz
        return (
            self.band_hz[0] if low == 0 else float(edges[0]),
            self.band_hz[1] if high == self.equal_bands else float(edges[1]),
        )

    def _cycles(self, bins: Array) -> Array:
        return _bin_cycles(bins, self.frame_samples, self.is_complex)


def _bin_cycles(bins: Array, frame_samples: int, is_complex: bool) -> Array:
    return (bins + 0.5) / frame_samples - 0.5 if is_complex else bins / (2 * frame_samples)


def band_share(rate_hz: float, is_complex: bool, band_hz: tuple[float, float]) -> float:
    """The band's width as a share of all that the sample rate carries."""
    return (band_hz[1] - band_hz[0]) / (rate_hz if is_complex else rate_hz / 2)


def plan_layout(
    rate_hz: float, is_complex: bool, band_hz: tuple[float, float], windows_s: tuple[float, ...]
) -> Layout:
    share = band_share(rate_hz, is_complex, band_hz)
    shortest = windows_s[0] * rate_hz
    # Fine cells fit an event's edges better, but a cell needs a few bins if it is to be split into bands.
    cells = _STEPS_PER_WINDOW if shortest * share >= 5 * _STEPS_PER_WINDOW else _STEPS_PER_WINDOW // 2
    frames = math.ceil(shortest / cells * share / _MOST_BINS)
    frame_samples = max(1, round(shortest / cells / frames))

    centres_hz = _bin_cycles(np.arange(frame_samples), frame_samples, is_complex) * rate_hz
    spacing_hz = rate_hz / frame_samples / (1 if is_complex else 2)
    first, stop = np.searchsorted(centres_hz, band_hz)
    n_bands = max(1, min(_MOST_BANDS, int(stop - first) // (1 if is_complex else 2)))
    edges = np.round(np.linspace(first, stop, n_bands + 1)).astype(int)
    # The outer bands also take the bins into which the band's edges leak.
    edges[[0, -1]] = np.searchsorted(centres_hz, [band_hz[0] - 2 * spacing_hz, band_hz[1] + 2 * spacing_hz])

    eighths = [
        (0, 8),
        (0, 4),
        (2, 6),
        (4, 8),
        (0, 2),
        (2, 4),
        (4, 6),
        (6, 8),
        *((i, i + 1) for i in range(8)),
    ]
    ranges = [(round(low * n_bands / 8), round(high * n_bands / 8)) for low, high in eighths]
    groups = tuple(dict.fromkeys((low, high) for low, high in ranges if low < high))
    low_frames = tuple(
        frames
        for frames in _LOW_FRAMES
        if not is_complex and 2 * band_hz[0] < spacing_hz / frames < band_hz[1] / 2 and edges[0] == 0
    )
    groups += tuple((n_bands + index, n_bands + index + 1) for index in range(len(low_frames)))
    return Layout(
        rate_hz,
        is_complex,
        band_hz,
        windows_s,
        frame_samples,
        frames * frame_samples,
        tuple(edges.tolist()),
        groups,
        low_frames,
    )
