"""`Detector.process` on one core, with guards and adaptation on, beside its FFTs alone and SciPy.

Times are the processor's. A case and its baselines take turns, and each figure is the median of five turns.
"""

import time
import tracemalloc
from unittest import mock

import numpy as np
from scipy import fft, signal
from threadpoolctl import threadpool_limits

import faintwatch
from faintwatch.simulation import SimulatedArray
from faintwatch.statistic import convolver, kernels
from tests.support.outdoors import background
from tests.support.repeats import RUNS

RATE_HZ = 16_000.0
BLOCK = 1 << 17
# Channels, sources, taps, complex.
CASES = [(10, 7, 64, True), (64, 16, 128, False)]


def speeds(works):
    """(RUNS,) samples a second for each of `works`, which return how many they took. One turn warms up."""
    results = {name: [] for name in works}
    for _ in range(1 + RUNS):
        for name, work in works.items():
            began = time.process_time()
            results[name].append(work() / (time.process_time() - began))
    return {name: np.array(values[1:]) for name, values in results.items()}


def prepare(channels, sources, taps, is_complex):
    scene = SimulatedArray(channels, sources, is_complex=is_complex)
    model = faintwatch.train(scene.read(100_000), RATE_HZ, sources=sources, taps=taps)
    # Filtered around a circle, so that the block can follow itself without a seam.
    rng = np.random.default_rng(0)
    white = rng.standard_normal((BLOCK, sources + channels, 2)).view(complex)[..., 0] / (
        2**0.5 if is_complex else 1
    )
    spectra = fft.fft(white[:, :sources], axis=0)
    x = white[:, sources:] * scene.noise_power**0.5
    for channel in range(channels):
        x[:, channel] += fft.ifft(np.sum(scene.mixing[channel, :].to_bins(BLOCK)[:, 0] * spectra, axis=1))
    return model, x.astype(np.complex64) if is_complex else x.real.astype(np.float32)


def detecting(model, x, block, compiled=kernels.compiled):
    detector, loops = faintwatch.Detector(model), max(1, 80 // model.channels)

    def work():
        with mock.patch.object(kernels, "compiled", compiled):
            for start in list(range(0, len(x), block)) * loops:
                assert not detector.process(x[start : start + block])
        return loops * len(x)

    return work


def transforming(model, x):
    """The forward and inverse FFTs of an overlap-save in SciPy, on contiguous, cached blocks."""
    size, outputs = convolver.Convolver(model.filter.coefficients).size, model.filter.shape[0]
    forward, back = (fft.fft, fft.ifft) if model.is_complex else (fft.rfft, fft.irfft)
    count = max(1, (1 << 15) // size // model.channels)
    blocks = np.resize(x, (count, model.channels, size))
    spectra = forward(blocks[:, :outputs])

    def work():
        for _ in range(500):
            forward(blocks)
            back(spectra)
        return 500 * count * (size - model.taps + 1)

    return work


def convolving(model, x):
    x = np.ascontiguousarray(x[: (1 << 20) // model.channels].T)
    rows = np.ascontiguousarray(model.filter.coefficients.transpose(1, 2, 0))

    def work():
        for row in rows:
            signal.oaconvolve(x, row, mode="valid", axes=1).sum(axis=0)
        return x.shape[1]

    return work


def throughput(model, x):
    works = {"FFTs alone": transforming(model, x), "scipy.signal.oaconvolve": convolving(model, x)}
    for name, block in (("large blocks", BLOCK), ("blocks of 1024", 1024)):
        works[name] = detecting(model, x, block)
        works[f"{name}, without the kernels"] = detecting(model, x, block, None)
    results = speeds(works)
    ffts, scipy, *_ = results.values()
    for name, speed in results.items():
        print(
            f"  {name:36} {np.median(speed) / 1e6:6.3g} M samples/s, {np.median(speed / ffts):.2f} of the "
            f"FFTs, {np.median(speed / scipy):.1f} times SciPy"
        )


def scaling(model, x):
    def run(blocks):
        detector = faintwatch.Detector(model)
        for _ in range(blocks):
            detector.process(x)
        return 1

    short, long = speeds({blocks: lambda blocks=blocks: run(blocks) for blocks in (10, 100)}).values()
    peaks = []
    for blocks in (10, 100):
        tracemalloc.start()
        run(blocks)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    print(f"10 times the samples: {np.median(short / long):.1f} times the time")
    print(f"  peak memory {peaks[0]:.1f} MB, then {peaks[1]:.1f} MB")


def tracking(kind):
    """The share of a core that 8 channels take in one weather, from a model that was trained in it."""
    x = background(kind, 320_000, 0)
    positions = np.random.default_rng(0).uniform(-0.2, 0.2, (x.shape[1], 2))
    models = {
        "without positions": faintwatch.train(x[:160_000], RATE_HZ),
        "with positions": faintwatch.train(x[:160_000], RATE_HZ, positions_m=positions, speed_m_s=343),
    }

    def run(model):
        detector = faintwatch.Detector(model)
        for start in range(160_000, len(x), 1024):
            detector.process(x[start : start + 1024])
        return len(x) - 160_000

    results = speeds({name: lambda model=model: run(model) for name, model in models.items()})
    for name, speed in results.items():
        print(
            f"  {kind}, tracking {models[name].tracking}, {name}: {RATE_HZ / np.median(speed):.3f} of a core"
        )


def main():
    print("The kernels are", "compiled" if kernels.compiled else "not compiled")
    with threadpool_limits(1):
        for channels, sources, taps, is_complex in CASES:
            print(f"{channels} {'complex' if is_complex else 'real'} channels, L = {sources}, {taps} taps")
            throughput(*prepare(channels, sources, taps, is_complex))
        scaling(*prepare(*CASES[0]))
        print("8 channels at 16 kHz, in blocks of 1024")
        for kind in ("calm", "wind", "moving"):
            tracking(kind)
