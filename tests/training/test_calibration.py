"""The count of false alarms against the count that was asked for."""

import numpy as np
import pytest

import faintwatch

RATE_HZ = 1000.0


def background(seed, n_samples, is_complex=False):
    """Four channels and two coloured interferers, 20 dB over the noise, cheap to make by the million."""
    rng, mixing = np.random.default_rng(seed), np.random.default_rng(0).standard_normal((2, 2, 4), np.float32)

    def white(*shape):
        parts = rng.standard_normal((*shape, 1 + is_complex), np.float32)
        return parts.view(np.complex64)[..., 0] if is_complex else parts[..., 0]

    sources = white(n_samples + 3, 2)
    return sources[3:] @ mixing[0] + sources[:-3] @ mixing[1] + np.float32(0.2) * white(n_samples, 4)


def count(model, x, asked):
    return len(faintwatch.scan(model.with_false_alarms(asked * 3600 * RATE_HZ / len(x)), x))


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_default_bank_keeps_the_rate_at_two_rates_100_times_apart(is_complex):
    model = faintwatch.train(background(1, 100_000, is_complex), RATE_HZ, sources=2, taps=32)
    x = background(2, 6_000_000, is_complex)
    assert len(model.windows_s) == 5
    assert 10 <= count(model, x, 20) <= 40
    assert 100 <= count(model, x[:600_000], 200) <= 400


def test_a_short_span_keeps_the_rate():
    model = faintwatch.train(background(3, 4000), RATE_HZ, [0.04], sources=2, taps=32)
    assert 25 <= count(model, background(4, 1_000_000), 50) <= 100


def gusty(seed, n_samples):
    """The level changes every 50 ms, by 0.9 dB rms."""
    gains = np.exp(0.1 * np.random.default_rng(seed).standard_normal(n_samples // 50))
    return background(seed, n_samples) * np.repeat(gains, 50)[:, None]


def test_heavy_tails_raise_the_thresholds():
    x = gusty(6, 1_000_000)
    steady = faintwatch.train(background(5, 100_000), RATE_HZ, [0.1], sources=2, taps=32)
    model = faintwatch.train(gusty(5, 100_000), RATE_HZ, [0.1], sources=2, taps=32)
    assert count(steady, x[:100_000], 4) > 20
    assert 15 <= count(model, x, 40) <= 80


def test_impulses_are_allowed_for_beyond_what_the_span_shows():
    def impulsive(seed, n_samples):
        sizes = np.sqrt(3 / np.random.default_rng(seed).chisquare(5, (n_samples, 1))).astype(np.float32)
        return background(seed, n_samples) * sizes

    model = faintwatch.train(impulsive(7, 100_000), RATE_HZ, sources=2, taps=32)
    assert model.calibration.spread.is_impulsive
    assert count(model, impulsive(8, 2_000_000), 5) <= 15
