"""How time and frequency are cut up for the bank of tests.

The filter's output is cut into *cells* of time, and each cell's energy into *bands*. A *group* is a run
of neighbouring bands, and a *test* is the mean energy of one group over one window of cells. Because the
output is white, a short transform with no taper is enough to split the bands, and loses no energy.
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

    @property
    def n_bands(self) -> int:
        return len(self.bin_edges) - 1

    @cached_property
    def window_cells(self) -> tuple[int, ...]:
        return tuple(max(1, round(window * self.rate_hz / self.cell_samples)) for window in self.windows_s)

    @cached_property
    def stride_cells(self) -> tuple[int, ...]:
        """How often each window is tested."""
        return tuple(max(1, cells // _STEPS_PER_WINDOW) for cells in self.window_cells)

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
        """(n_bands, n_bins): 1 where the bin belongs to the band."""
        return np.repeat(np.eye(self.n_bands, dtype=np.float32), np.diff(self.bin_edges), axis=1)

    @cached_property
    def in_use(self) -> Array:
        """(n_windows, n_groups): which tests are run."""
        bins = np.array([self.bin_edges[high] - self.bin_edges[low] for low, high in self.groups])
        frames = np.array(self.window_cells) * self.cell_samples // self.frame_samples
        used: Array = np.outer(frames, bins) * (2 if self.is_complex else 1) >= _LEAST_FREEDOM
        used[:, 0] = True
        return used

    def in_band(self, cycles: Array) -> Array:
        low, high = self.band_hz
        return np.asarray((cycles * self.rate_hz >= low) & (cycles * self.rate_hz <= high))

    def band_responses(self, cycles: Array) -> Array:
        """(n_bands, n_frequencies): the share of a tone's power that lands in each band."""
        size = 1 << (16 * self.frame_samples).bit_length()
        response = np.abs(np.fft.ifft(self.transform, size, axis=0, norm="forward")) ** 2 / self.frame_samples
        return np.asarray(self.membership @ response[np.round(cycles * size).astype(int) % size].T)

    def group_band_hz(self, group: int) -> tuple[float, float]:
        """The frequencies of a group. Groups past the last are signatures, which take the whole band."""
        low, high = self.groups[group if group < len(self.groups) else 0]
        edges = self._cycles(np.array([self.bin_edges[low], self.bin_edges[high]]) - 0.5) * self.rate_hz
        return (
            self.band_hz[0] if low == 0 else float(edges[0]),
            self.band_hz[1] if high == self.n_bands else float(edges[1]),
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
    return Layout(
        rate_hz,
        is_complex,
        band_hz,
        windows_s,
        frame_samples,
        frames * frame_samples,
        tuple(edges.tolist()),
        groups,
    )
