"""Training with no quiet span, no unbroken one, and channels that cannot be used."""

import numpy as np
import pytest
from scipy import signal

import faintwatch
from tests.support.scenes import (
    RATE_HZ,
    array,
    assert_onsets,
    bursts_from,
    limit_db,
    model,
    recording,
    source,
)


def quick(x, **options):
    return faintwatch.train(x, RATE_HZ, [0.04], None, 0.05, **{"sources": 3, "taps": 32, **options})


def limit(trained):
    return limit_db(trained, recording(22_000), bursts_from(array().burst_path()))


def test_a_swarm_from_one_place_is_not_learned_and_each_event_is_then_found():
    rng, x = np.random.default_rng(0), recording(60_000, take=0)
    onsets = 1000 + np.cumsum(rng.integers(500, 1100, 70))
    for at in onsets:
        x[at : at + 480] += (
            10 ** rng.uniform(-0.5, 1) * source(480, 0) * np.exp(-np.arange(480) / 60)[:, None]
        )
    trained = quick(x)
    assert limit(trained) < limit(model()) + 1
    assert_onsets(faintwatch.scan(trained, x), onsets)


@pytest.mark.parametrize("damage", ["empty cells", "missing rows", "duty cycle", "marker", "mask"])
def test_it_learns_across_what_is_missing(damage):
    rng, x = np.random.default_rng(1), array().read(60_000)
    if damage == "empty cells":
        x[rng.integers(60_000, size=60), rng.integers(6, size=60)] = np.nan
    elif damage == "missing rows":
        x[rng.random(60_000) < 0.002] = np.nan
    elif damage == "duty cycle":
        x[np.arange(60_000) % 3000 >= 1500] = np.nan
    elif damage == "marker":
        x[np.arange(60_000) % 5000 >= 4995] = -9999
    else:
        x[20_000:25_000] *= 1e3
        x = np.ma.masked_array(x, np.broadcast_to((np.arange(60_000) // 5000 == 4)[:, None], x.shape))
    trained = quick(x)
    assert len(trained.active) == 6
    assert limit(trained) < limit(model()) + 1


def microphones(n_samples, seed=0):
    """Four close sensors that hear two coloured sources, as 16-bit counts."""
    rng = np.random.default_rng(seed)
    sources = signal.lfilter([1], [1, -0.8], rng.standard_normal((n_samples + 3, 2)), axis=0)
    heard = [
        sources[a : a + n_samples, 0] + sources[b : b + n_samples, 1]
        for a, b in ((0, 3), (1, 1), (2, 2), (3, 0))
    ]
    return np.round(500 * np.stack(heard, axis=1) + 40 * rng.standard_normal((n_samples, 4)))


EXTRA_CHANNELS = {
    "dead": (lambda x: 0 * x[:, 0], "flat"),
    "absent": (lambda x: np.nan * x[:, 0], "missing"),
    "gappy": (
        lambda x: np.where(np.arange(len(x)) % 200 < 10, np.nan, microphones(len(x), 1)[:, 0]),
        "missing",
    ),
    "copy": (lambda x: x[:, 1], "a copy or a mix"),
    "rounded mean": (lambda x: np.round(x.mean(axis=1)), "a copy or a mix"),
    "delayed beam": (
        lambda x: np.round(np.roll(x[:, 0], 30) / 2 + np.roll(x[:, 2], 41) / 2),
        "a copy or a mix",
    ),
    "gain control": (
        lambda x: np.round(x.mean(axis=1) * 10 ** (0.15 * np.sin(np.arange(len(x)) / 2500))),
        "gain keeps changing",
    ),
}


@pytest.mark.parametrize("name", EXTRA_CHANNELS)
def test_a_channel_that_would_spoil_the_model_is_named_and_left_out(name):
    extra, words = EXTRA_CHANNELS[name]
    x = microphones(50_000)
    x[46_000:46_040] += np.round(300 * np.random.default_rng(2).standard_normal((40, 1)) * [1, -1, 0.5, 1])
    x = np.c_[x, extra(x)]
    trained = faintwatch.train(x[:40_000], RATE_HZ, [0.04], None, 0.05, taps=32)
    assert trained.active == (0, 1, 2, 3)
    assert trained.notes[0].startswith("Left out channel 5: ")
    assert words in trained.notes[0]
    assert_onsets(faintwatch.scan(trained, x[42_000:]), [4000])


def test_a_channel_that_was_dead_in_training_is_learned_once_it_lives():
    x = array().read(20_000)
    x[:, 2] = 0
    detector = faintwatch.Detector(quick(x), relearn_after_s=4)
    assert detector.health.channels[2] == "stuck"
    detector.process(recording(45_000))
    assert set(detector.health.channels) == {"ok"}
    assert len(detector.model.active) == 6


def test_too_few_samples_for_the_channels_give_a_simpler_model_that_works(tmp_path):
    rng = np.random.default_rng(3)
    x = signal.lfilter([1], [1, -0.9], rng.standard_normal((3000, 200)), axis=0) * rng.uniform(0.1, 10, 200)
    x[2000:2060] *= 1.25
    trained = faintwatch.train(x[:800], 100.0)
    assert "whitened alone" in " ".join(trained.notes)
    trained.save(tmp_path / "simple")
    x[1200:, 7] = 0
    assert_onsets(faintwatch.scan(faintwatch.Model.load(tmp_path / "simple"), x[800:]), [1200])
