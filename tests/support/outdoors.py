"""Eight sensors in a ring under three still sources, in calm, wind, swells or with a source that circles."""

from functools import cache

import numpy as np
from scipy import signal

import faintwatch
from tests.support.detection_scenes import circling, wander
from tests.support.scenes import RATE_HZ, WINDOW


def wave(drive, azimuth_deg):
    """`drive` as it reaches a ring that is four samples across."""
    delays = 2 * np.cos(np.radians(azimuth_deg + 45 * np.arange(8)))
    taps = np.sinc(np.arange(-8, 9)[:, None] - delays) * np.hamming(17)[:, None]
    return signal.oaconvolve(drive[:, None], taps, axes=0)


def background(kind, n_samples, seed):
    rng = np.random.default_rng([seed, len(kind)])
    x = 0.1 * rng.standard_normal((n_samples, 8))
    for azimuth_deg in (10, 130, 250):
        x += wave(rng.standard_normal(n_samples), azimuth_deg)[:n_samples]
    if kind == "wind":
        x += 10 ** (6 * wander(rng, x.shape, 500) / 20) * rng.standard_normal(x.shape)
    elif kind == "moving":
        x += circling(rng, x.shape, 10)
    elif kind == "swells":
        x *= 10 ** (3 * wander(rng, (n_samples, 1), 1000) / 20)
    return x.astype(np.float32)


def burst(index):
    return wave(np.random.default_rng([8, index]).standard_normal(WINDOW), 70)


@cache
def trained(kind, bank=False, max_delay_s=None):
    x = background(kind, 60_000, 0)
    return faintwatch.train(x, RATE_HZ, None if bank else [0.04], None, 10, taps=64, max_delay_s=max_delay_s)
