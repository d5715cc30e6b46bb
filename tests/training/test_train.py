import numpy as np
import pytest

import faintwatch
from faintwatch.polymat import PolyMatrix
from faintwatch.simulation import SimulatedArray
from tests.support.scenes import RATE_HZ, array, assert_onsets, bursts_from, limit_db, model, recording


def quick(x, **options):
    return faintwatch.train(x, RATE_HZ, **{"windows_s": [0.04], "sources": 3, "taps": 32, **options})


def limit(trained):
    return limit_db(trained, recording(22_000), bursts_from(array().burst_path()))


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_model_keeps_the_covariance_and_a_paraunitary_subspace_that_cancels(is_complex):
    trained, scene = model(is_complex), array(is_complex=is_complex)
    assert (trained.sources, trained.taps, trained.filter.shape) == (3, 32, (3, 6))
    assert trained.filter.is_complex == trained.q_perp.is_complex == is_complex
    assert (trained.covariance - scene.covariance).norm() < 0.15 * scene.covariance.norm()
    back = trained.q_perp.parahermitian()
    assert (back @ trained.q_perp - PolyMatrix.identity(3)).norm() < 0.02
    assert (back @ scene.mixing).norm() ** 2 / 3 < 0.1 * scene.noise_power


def test_the_figures_of_a_model_are_what_it_then_achieves():
    assert model().cancellation_db == pytest.approx(20, abs=0.5)
    # One source's share of the weak directions differs from the average source's by a decibel or so.
    assert limit(model()) == pytest.approx(model().weakest_level_db[0], abs=1.5)


def test_tuning_does_as_well_as_knowing_the_answer_and_is_repeatable():
    x, fractions = array().read(40_000), []
    tuned = faintwatch.train(x, RATE_HZ, [0.04], None, 0.05, progress=fractions.append)
    assert limit(tuned) < limit(model()) + 0.5
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1
    assert quick(x).id == quick(x).id != tuned.id


def test_a_long_echo_gets_a_long_filter():
    rng = np.random.default_rng(0)
    source = rng.standard_normal(122_500)
    x = np.stack([source[2500:], source[:-2500]], axis=1) + 0.03 * rng.standard_normal((120_000, 2))
    trained = faintwatch.train(x, 16_000.0, [0.25])
    assert trained.taps >= 4096
    assert trained.cancellation_db > 25


@pytest.mark.parametrize(
    ("is_complex", "band_hz"), [(False, (100, 200)), (True, (-300, -150)), (True, (-60, 90))]
)
def test_a_band_hears_inside_and_not_outside(is_complex, band_hz):
    trained = faintwatch.train(
        array(0, is_complex).read(40_000), RATE_HZ, [0.2], band_hz, sources=3, taps=128
    )
    x = recording(9000, (), is_complex)
    for start, frequency_hz, size in [(3000, np.mean(band_hz) + 20, 0.2), (6000, 300, 3.0)]:
        tone = np.exp(2j * np.pi * (frequency_hz / RATE_HZ * np.arange(300)[:, None] + np.arange(6) ** 2 / 7))
        x[start : start + 300] += size * np.hanning(300)[:, None] * (tone if is_complex else tone.real)
    assert_onsets(faintwatch.scan(trained, x), [3080], within=100)


@pytest.mark.parametrize(("channels", "interferers"), [(2, 1), (128, 20)])
def test_the_least_and_the_most_channels(channels, interferers):
    scene = SimulatedArray(channels, interferers, order=2, mixing="dense")
    trained = faintwatch.train(scene.read(16_000), RATE_HZ, [0.04], sources=interferers, taps=16)
    scene.add_burst(18_000, 40, -3)
    assert_onsets(faintwatch.scan(trained, scene.read(4000)), [2000])


def test_channels_in_different_units_cost_little():
    gains = np.array([1, 1e4, 1, 1e-5, 1, 1])
    trained = quick(array().read(40_000) * gains, false_alarms_per_hour=0.05)
    burst = bursts_from(array().burst_path())
    assert (
        limit_db(trained, recording(22_000) * gains, lambda index: burst(index) * gains)
        < limit(model()) + 1.5
    )


@pytest.mark.parametrize("subspace", ["analytic", "smd"])
def test_the_subspace_can_come_from_a_full_decomposition(subspace):
    scene = SimulatedArray(4, 2, order=4)
    trained = faintwatch.train(scene.read(20_000), RATE_HZ, [0.04], sources=2, taps=32, subspace=subspace)
    assert trained.q_perp.shape == (4, 2)
    assert (trained.q_perp.parahermitian() @ scene.mixing).norm() ** 2 / 2 < scene.noise_power
    assert trained.cancellation_db > 18


@pytest.mark.parametrize(
    "bursts", [[(10_000, 20)], [(10_000, -12)], [(5000, 0, 300), (10_000, 0, 300), (31_000, 5)]]
)
def test_an_event_in_the_span_is_left_out_and_reported(bursts):
    trained = quick(recording(40_000, bursts, take=0), false_alarms_per_hour=0.05)
    (note,) = [note for note in trained.notes if "left out" in note]
    assert note.count(" to ") == len(bursts)
    assert "9.9" in note or "9.8" in note
    assert limit(trained) < limit(model()) + 0.5


@pytest.mark.parametrize("start", [0, 39_800])
def test_an_event_at_either_end_of_the_span_does_no_harm(start):
    trained = quick(recording(40_000, [(start, 60, 200)], take=0), false_alarms_per_hour=0.05)
    assert limit(trained) < limit(model()) + 0.5


def test_a_dropout_in_the_span_is_left_out_and_reported():
    x = array().read(40_000) + 1e7
    x[20_000:21_000] = 0
    trained = quick(x, false_alarms_per_hour=0.05)
    assert "Flat or missing" in trained.notes[0]
    assert limit(trained) < limit(model()) + 0.5


@pytest.mark.parametrize("change", ["step", "ramp", "interferer"])
def test_a_span_that_is_not_stationary_gets_a_warning(change):
    x = recording(40_000, [(20_000, 0, 20_000)] * (change == "interferer"))
    x *= {"step": np.repeat([1, 2], 20_000), "ramp": np.linspace(1, 2, 40_000)}.get(change, np.ones(1))[
        :, None
    ]
    assert any("not stationary" in note for note in quick(x).notes)


def test_a_steady_span_gets_no_note_and_theory_vouches_for_its_rate():
    assert model().notes == ()
    assert not model().is_extrapolated


def changed(edit):
    x = array().read(3000)
    edit(x)
    return x


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (changed(lambda x: x[:, 1:].fill(0)), {}, r"channels 2, 3, 4, 5, 6: flat.*That leaves 1"),
        (
            changed(lambda x: x[:, :5].fill(np.nan)),
            {"channel_names": list("abcdef")},
            r"channels a, b, c, d, e: missing or non-finite",
        ),
        (changed(lambda x: x[500:2800].fill(np.nan)), {}, r"too short: 700 samples .* that no channel lacks"),
        (array().read(300), {}, r"too short: 300 samples \(0.3 s\), where at least 960 .*give a longer span"),
        (array().read(0), {}, "too short"),
        (array().read(3000).T, {}, "transposed"),
        (array().read(3000)[:, :1], {}, "at least 2"),
        (array().read(3000)[:, 0], {}, r"shape \(3000,\)"),
        (array().read(3000), {"sources": 6}, "fewer than the 6 channels"),
        (array().read(3000), {"taps": 1000}, "use fewer taps"),
        (array().read(3000), {"taps": 2.5}, "whole number"),
        (array().read(3000), {"windows_s": []}, "1 to 16 durations"),
        (array().read(3000), {"windows_s": [1e-4]}, "shorter than one sample"),
        (array().read(3000), {"band_hz": (100, 700)}, "within the -500 to 500 Hz"),
        (array().read(3000).real, {"band_hz": (-100, 100)}, "within the 0 to 500 Hz"),
        (array().read(3000), {"false_alarms_per_hour": 0}, "above zero"),
        (array().read(3000), {"false_alarms_per_hour": np.nan}, "above zero"),
        (array().read(3000), {"max_delay_s": 0.002}, "cannot be met"),
        (array().read(3000), {"subspace": "sbr2"}, "procrustes, analytic, smd"),
        (array().read(3000), {"channel_names": ["a"]}, "1 channel names for 6"),
    ],
)
def test_what_cannot_be_trained_on_is_named(x, options, message):
    with pytest.raises(faintwatch.InputError, match=message):
        quick(x, **options)


@pytest.mark.parametrize(
    "options", [{}, {"windows_s": [0.001]}, {"band_hz": (40, 60)}, {"taps": 2}, {"taps": 300}]
)
def test_the_shortest_span_that_is_asked_for_does_train(options):
    with pytest.raises(faintwatch.InputError, match="at least") as refusal:
        faintwatch.train(array().read(20), RATE_HZ, **options)
    needed = int(str(refusal.value).split("at least ")[1].split()[0])
    trained = faintwatch.train(array().read(needed), RATE_HZ, **options)
    assert any(
        abs(event.start_sample - 8000) < 300
        for event in faintwatch.scan(trained, recording(10_000, [(8000, 20, 400)]))
    )
