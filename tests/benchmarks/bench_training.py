"""How long training takes, on one core."""

import time

import numpy as np
from scipy import signal

import faintwatch
from faintwatch.simulation import SimulatedArray
from tests.support.repeats import medians


def reverberant(n_samples, channels=7, sources=3, taps=8000):
    """Coloured sources through paths that decay by 60 dB in half a second at 16 kHz, 40 dB over the noise."""
    rng, x = np.random.default_rng(0), 0
    for _ in range(sources):
        paths = rng.standard_normal((taps, channels)) * 10 ** (-3 * np.arange(taps) / taps)[:, None]
        source = signal.lfilter([1], [1, -0.7], rng.standard_normal(n_samples + taps - 1))
        x = x + signal.oaconvolve(source[:, None], paths, mode="valid", axes=0)
    return x / x.std() + 0.01 * rng.standard_normal(x.shape)


def measure(name, samples, **options):
    def run():
        began = time.process_time()
        model = faintwatch.train(samples, 16_000.0, **options)
        return time.process_time() - began, model.sources, model.taps

    print("{}: {:.2f} s; L = {:.0f}, {:.0f} taps".format(name, *medians(run)))


def main():
    x = SimulatedArray(10, 7, is_complex=True).read(100_000)
    measure("10 complex channels, 100,000 samples, L and taps given", x, sources=7, taps=64)
    measure("the same, self-tuned", x)
    measure("7 channels at 16 kHz, 20 s, reverberant, self-tuned", reverberant(320_000))
