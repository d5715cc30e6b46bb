"""How long training takes, on one core."""

import time

import numpy as np
from scipy import signal

import faintwatch
from faintwatch.simulation import SimulatedArray


def reverberant(n_samples, channels=7, sources=3, taps=8000):
    """Coloured sources through paths that decay by 60 dB in half a second at 16 kHz, 40 dB over the noise."""
    rng, x = np.random.default_rng(0), 0
    for _ in range(sources):
        paths = rng.standard_normal((taps, channels)) * 10 ** (-3 * np.arange(taps) / taps)[:, None]
        source = signal.lfilter([1], [1, -0.7], rng.standard_normal(n_samples + taps - 1))
        x = x + signal.oaconvolve(source[:, None], paths, mode="valid", axes=0)
    return x / x.std() + 0.01 * rng.standard_normal(x.shape)


def main():
    x, train = SimulatedArray(10, 7, is_complex=True).read(100_000), faintwatch.train
    for name, target_s, samples, options in [
        ("10 complex channels, 100,000 samples, L and taps given", 1, x, {"sources": 7, "taps": 64}),
        ("the same, self-tuned", 10, x, {}),
        ("7 channels at 16 kHz, 20 s, reverberant, self-tuned", 10, reverberant(320_000), {}),
    ]:
        began = time.perf_counter()
        model = train(samples, 16_000.0, **options)
        elapsed = time.perf_counter() - began
        print(f"{name}: {elapsed:.2f} s (target under {target_s}); L = {model.sources}, {model.taps} taps")
