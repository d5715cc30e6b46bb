"""`Detector.process` on one core, with guards and adaptation on, beside its FFTs alone and SciPy."""

import time
import tracemalloc
from unittest import mock

import numpy as np
from scipy import fft, signal
from threadpoolctl import threadpool_limits

import faintwatch
from faintwatch.simulation import SimulatedArray
from faintwatch.statistic import convolver
from tests.support.outdoors import background

RATE_HZ = 16_000.0
BLOCK = 1 << 17
# Channels, sources, taps, complex; then the targets against the FFTs and against SciPy.
CASES = [(10, 7, 64, True, 0.6, 6), (64, 16, 128, False, 0.5, 30)]


def fastest_s(work, repeats=9):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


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


def detector_s(model, x, blocks=4):
    """Seconds per sample."""
    detector = faintwatch.Detector(model)

    def work():
        for _ in range(blocks):
            assert not detector.process(x)

    return fastest_s(work) / blocks / len(x)


def transforms_s(model, x):
    """The forward and inverse FFTs of the detector's overlap-save, on contiguous, cached blocks."""
    size, outputs = convolver.Convolver(model.filter.coefficients).size, model.filter.shape[0]
    forward, back = (fft.fft, fft.ifft) if model.is_complex else (fft.rfft, fft.irfft)
    count = max(1, (1 << 15) // size // model.channels)
    blocks = np.resize(x, (count, model.channels, size))
    spectra = forward(blocks[:, :outputs])

    def work():
        for _ in range(100):
            forward(blocks)
            back(spectra)

    return fastest_s(work) / 100 / count / (size - model.taps + 1)


def scipy_s(model, x):
    x = np.ascontiguousarray(x[: (1 << 20) // model.channels].T)
    rows = np.ascontiguousarray(model.filter.coefficients.transpose(1, 2, 0))

    def work():
        return [signal.oaconvolve(x, row, mode="valid", axes=1).sum(axis=0) for row in rows]

    return fastest_s(work, 3) / x.shape[1]


def scaling(model, x):
    def run(blocks):
        detector = faintwatch.Detector(model)
        for _ in range(blocks):
            detector.process(x)

    short_s, long_s = (fastest_s(lambda blocks=blocks: run(blocks), 5) for blocks in (10, 100))
    peaks = []
    for blocks in (10, 100):
        tracemalloc.start()
        run(blocks)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    print(f"10 times the samples: {long_s / short_s:.1f} times the time (target 11 at most)")
    print(f"  peak memory {peaks[0]:.1f} MB, then {peaks[1]:.1f} MB (target flat)")


def tracking():
    """The share of a core that 8 channels take in each weather, from a model that was trained in it."""
    for kind in ("calm", "wind", "moving"):
        x = background(kind, 480_000, 0)
        model = faintwatch.train(x[:160_000], RATE_HZ)
        detector = faintwatch.Detector(model)
        began = time.perf_counter()
        for start in range(160_000, len(x), 4096):
            detector.process(x[start : start + 4096])
        share = (time.perf_counter() - began) / 20
        print(f"8 channels at 16 kHz, {kind}, tracking {detector.health.tracking}: {share:.3f} of a core")


def main():
    with threadpool_limits(1):
        for channels, sources, taps, is_complex, fft_target, scipy_target in CASES:
            model, x = prepare(channels, sources, taps, is_complex)
            print(f"{channels} {'complex' if is_complex else 'real'} channels, L = {sources}, {taps} taps")
            with mock.patch.object(convolver, "compiled_kernel", return_value=None):
                results = {"NumPy": detector_s(model, x)}
            if convolver.compiled_kernel():
                results["compiled"] = detector_s(model, x)
            ffts, reference = transforms_s(model, x), scipy_s(model, x)
            print(
                f"  FFTs alone {1e-6 / ffts:.2f} M samples/s, scipy.signal.oaconvolve {1e-6 / reference:.3f}"
            )
            for name, seconds in results.items():
                print(
                    f"  {name}: {1e-6 / seconds:.2f} M samples/s = {ffts / seconds:.2f} of the FFTs "
                    f"(target {fft_target}), {reference / seconds:.1f} times SciPy (target {scipy_target})"
                )
        scaling(*prepare(*CASES[0][:4]))
        tracking()
