from functools import cache

import numpy as np
import pytest

import faintwatch
from faintwatch.polymat import PolyMatrix
from faintwatch.simulation import SimulatedArray
from faintwatch.statistic.convolver import Convolver
from tests.support.scenes import RATE_HZ, bursts_from, limit_db, model, recording


def scene(take):
    """The paper's array."""
    return SimulatedArray(10, 7, order=20, is_complex=True, take=take)


@cache
def models():
    """A blind model, one that knows source 0, and one that knows sources 0 and 1."""
    learned = [faintwatch.train(scene(0).read(60_000), RATE_HZ, [0.04], sources=7, taps=64)]
    for source, name in enumerate(["valve", "pump"]):
        example = scene(1)
        example.add_burst(500, 40, 10, source)
        learned.append(faintwatch.learn(learned[-1], example.read(1000), [(500, 560)], name))
    return learned


@cache
def limit(index):
    return limit_db(models()[index], scene(2).read(50_000), bursts_from(scene(0).burst_path()))


def test_one_loud_example_finds_other_bursts_that_are_weaker_than_the_blind_test_can():
    assert limit(1) < limit(0) - 1.5


def test_two_sources_are_told_apart_and_a_third_is_neither():
    array = scene(3)
    for index in range(90):
        array.add_burst(2000 + 500 * index, 40, limit(1) + 6 + 3 * (index % 3 == 2), index % 3)
    events = faintwatch.scan(models()[2], array.read(48_000))
    for source, name in enumerate(["valve", "pump", None]):
        names = [
            event.signature for event in events if round((event.start_sample - 2000) / 500) % 3 == source
        ]
        assert names.count(name) >= 27


def test_signatures_share_the_one_false_alarm_budget():
    known = faintwatch.learn(
        model(false_alarms_per_hour=600), recording(1000, [(500, 10)]), [(500, 550)], "a"
    )
    assert 25 <= len(faintwatch.scan(known, recording(300_000, take=4))) <= 100


@pytest.mark.parametrize("length", [1, 4, 12])
def test_the_streaming_statistic_is_the_quadratic_form_of_the_paper(length):
    """For input that is zero outside a short window, the signature's output energy is y^H A y."""
    known, margin = models()[1], 60
    spectrum = known.spectrum()
    grid = spectrum.grid(256)
    gains = np.outer(spectrum.gains, spectrum.gains)
    r0 = PolyMatrix.from_bins(spectrum.bins(grid) / gains).block_toeplitz(length + 2 * margin)
    path = known.signatures[0].path
    r1 = (path @ path.parahermitian()).block_toeplitz(length + 2 * margin)
    a = np.linalg.inv(r0) - np.linalg.inv(r0 + r1)

    convolver, ratios = Convolver(known.canceller.fir.coefficients[:, -1:]), []
    for seed in range(20):
        window = bursts_from(path)(seed)[path.n_lags // 2 :][:length]
        y = np.pad(window, ((margin, margin), (0, 0)))[::-1].ravel()
        streamed = convolver.process(np.pad(window, ((known.taps, known.taps), (0, 0))).astype(np.complex64))
        ratios.append(np.sum(abs(streamed) ** 2) / (y.conj() @ a @ y).real)
    # The statistic's scale is arbitrary. What is left is the filter's finite length and its notch at DC.
    assert np.std(ratios) < 0.03 * np.mean(ratios)


def test_learning_leaves_the_old_model_alone_and_replaces_a_name():
    x = recording(2000, [(500, 10), (1200, 10)])
    once = faintwatch.learn(model(), x, [(500, 550)], "a")
    twice = faintwatch.learn(once, x, [(500, 550), (1200, 1250)], "a")
    assert (model().signature_names, once.signature_names, twice.signature_names) == ((), ("a",), ("a",))
    assert len({model().id, once.id, twice.id}) == 3


def test_a_signature_survives_the_loss_of_a_channel():
    known = faintwatch.learn(model(), recording(1000, [(500, 10)]), [(500, 550)], "a")
    x = recording(6000, [(4000, -8)], take=5)
    x[1000:, 0] = 0
    assert [event.signature for event in faintwatch.scan(known, x)] == ["a"]


@pytest.mark.parametrize(
    ("spans", "name", "message"),
    [
        ([(100, 150)], "a", "do not stand out"),
        ([(900, 1100)], "a", "within the 1000 samples"),
        ([(0, 550)], "a", "needs 16 samples .* on each side"),
        ([], "a", "no example"),
        ([(500, 550)], "<b>", "must be 1 to 64"),
    ],
)
def test_bad_examples_are_named(spans, name, message):
    with pytest.raises(faintwatch.InputError, match=message):
        faintwatch.learn(model(), recording(1000, [(500, 10)]), spans, name)
