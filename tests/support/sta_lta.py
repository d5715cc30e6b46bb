"""ObsPy's STA/LTA as a baseline, with every advantage that can be given to it.

It runs on the RMS of short blocks. For the classic variant that gives the very ratio that the samples
would, read at the end of each block, and it is fast enough to try thousands of settings.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from obspy.signal.trigger import classic_sta_lta, recursive_sta_lta
from scipy import signal

from tests.support.sensitivity import Curve, band_limited

BLOCKS_PER_WINDOW = 10
VARIANTS = {"classic": classic_sta_lta, "recursive": recursive_sta_lta}
SHORT_BLOCKS, LONG_BLOCKS = (2, 5, 10, 20), (100, 400)
COMBINATIONS = ("summed power", "mean ratio", "coincidence", "any channel", "beam")
# Peaks closer than this count as one trigger.
_APART_BLOCKS = 4 * BLOCKS_PER_WINDOW
_TAIL_PEAKS = 30


class Setting(NamedTuple):
    variant: str
    short: int
    long: int
    combination: str

    def ratio(self, power):
        """From block powers, (n_channels + 1, n_blocks), of which the last row is the channels' sum."""

        def run(row):
            return VARIANTS[self.variant](np.sqrt(row), self.short, self.long)

        if self.combination == "summed power":
            return run(power[:-1].sum(axis=0))
        if self.combination == "beam":
            return run(power[-1])
        ratios = np.array([run(row) for row in power[:-1]])
        if self.combination == "coincidence":
            return np.sort(ratios, axis=0)[len(ratios) // 2]
        return ratios.mean(axis=0) if self.combination == "mean ratio" else ratios.max(axis=0)


def block_products(x, y, size):
    """The mean of Re(x* y) in each block, for every channel and then for the channels' sum."""
    blocks = len(x) // size
    x, y = (part[: blocks * size].reshape(blocks, size, -1) for part in (x, y))
    each = np.einsum("bsc,bsc->cb", x.conj(), y).real
    summed = np.einsum("bs,bs->b", np.einsum("bsc->bs", x).conj(), np.einsum("bsc->bs", y)).real
    return np.vstack([each, summed]) / size


def peaks(ratio):
    """The heights of separate triggers, highest first."""
    return np.sort(ratio[signal.find_peaks(ratio, distance=_APART_BLOCKS)[0]])[::-1]


class Triggers:
    """Classic STA/LTA of 100 and 4000 samples over a stream, with thresholds from its training span."""

    _SETTING, _SIZE = Setting("classic", BLOCKS_PER_WINDOW, max(LONG_BLOCKS), "summed power"), 10

    def __init__(self, training, rate_hz):
        self._hours = len(training) / rate_hz / 3600
        self._recent = np.empty((training.shape[1] + 1, 0))
        self._trained = self.process(training)

    def process(self, x):
        """The `peaks` in the next samples."""
        power = np.hstack([self._recent, block_products(x, x, self._SIZE)])
        self._recent = power[:, -self._SETTING.long :]
        return peaks(self._SETTING.ratio(power)[self._SETTING.long :])

    def threshold(self, per_hour):
        """From an exponential tail fitted to the training span's peaks, which are too few to count."""
        base = self._trained[_TAIL_PEAKS]
        scale = np.mean(self._trained[:_TAIL_PEAKS] - base)
        return base + scale * np.log(_TAIL_PEAKS / (per_hour * self._hours))


def bands(scene):
    """The scene's own band and others: halves to eighths if complex, else 1 to 3 octaves."""
    if np.iscomplexobj(scene.background):
        edges = np.linspace(-0.5, 0.5, 9) * scene.rate_hz
        return [None, *((edges[i], edges[i + n]) for n in (1, 2, 4) for i in range(0, 8, n))]
    edges = scene.rate_hz / 2 ** np.arange(6.0, 0, -1)
    return [scene.band_hz, *((edges[i], edges[i + n]) for n in (1, 2, 3) for i in range(6 - n))]


class _Band:
    """A scene in one band. Power is quadratic in the events' gain, so one filtering serves all levels."""

    def __init__(self, scene, band_hz):
        size = scene.window // BLOCKS_PER_WINDOW
        # The end of the training span runs the long average in.
        self._lead = min(2 * max(LONG_BLOCKS), len(scene.training) // size)
        lead_in = scene.training[len(scene.training) - self._lead * size :]
        x = band_limited(np.vstack([lead_in, scene.background]), band_hz, scene.rate_hz)
        self._quiet, self._passes = block_products(x, x, size), []
        reach = np.arange(len(scene.events[0]) // size + max(SHORT_BLOCKS))
        for layer, places in zip(scene.layers, scene.places, strict=True):
            y = band_limited(np.vstack([np.zeros_like(lead_in), layer]), band_hz, scene.rate_hz)
            spans = self._lead + places[:, np.newaxis] // size + reach
            self._passes.append((block_products(x, y, size), block_products(y, y, size), spans))

    def curve(self, setting, false_alarms):
        """With the lowest threshold that gives no more than `false_alarms` on the background alone."""
        quiet = setting.ratio(self._quiet)
        heights = peaks(quiet[self._lead :])
        threshold = heights[min(false_alarms, len(heights) - 1)]

        def found(level_db):
            gain = 10 ** (level_db / 20)
            highest = [
                setting.ratio(np.abs(self._quiet + 2 * gain * cross + gain**2 * own))[spans].max(axis=1)
                for cross, own, spans in self._passes
            ]
            return np.concatenate(highest) > threshold

        spoiled = np.concatenate([quiet[spans].max(axis=1) for *_, spans in self._passes]) > threshold
        return Curve(found, int(np.sum(heights > threshold)), spoiled)


def best_curve(scene, false_alarms):
    """The curve of the band and setting that turn out best on these very events, and their description."""
    best, description = None, ""
    for band_hz in bands(scene):
        band = _Band(scene, band_hz)
        for choice in product(VARIANTS, SHORT_BLOCKS, LONG_BLOCKS, COMBINATIONS):
            setting = Setting(*choice)
            curve = band.curve(setting, false_alarms)
            if best and (curve.share(np.ceil(best.limit_db)) < 0.5 or curve.limit_db >= best.limit_db):
                continue
            block_s = scene.window / BLOCKS_PER_WINDOW / scene.rate_hz
            best, description = (
                curve,
                f"{setting.variant}, {setting.short * block_s:g} s / {setting.long * block_s:g} s, "
                f"{setting.combination}, "
                + ("{:g} to {:g} Hz".format(*band_hz) if band_hz else "whole band"),
            )
    return best, description
