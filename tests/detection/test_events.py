import tracemalloc
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import faintwatch
from faintwatch.detection import cancel
from faintwatch.model.parts import NO_FINGERPRINTS
from tests.support.scenes import RATE_HZ, array, assert_onsets, ended, model, notices, recording, run

kinds = pytest.mark.parametrize(
    ("is_complex", "bank"), [(True, False), (True, True), (False, False), (False, True)]
)


@kinds
def test_each_burst_starts_and_ends_once_on_the_inputs_clock(is_complex, bank):
    bursts = [(3000, -10), (6000, 20), (9000, -10, 700), (14_000, 60)]
    updates = run(model(is_complex, bank), recording(17_000, bursts, is_complex))
    assert [update.state for update in updates] == ["started", "ended"] * 4
    assert_onsets(ended(updates), [3000, 6000, 9000, 14_000], within=15)
    for started, event, length in zip(updates[::2], updates[1::2], [40, 40, 700, 40], strict=True):
        assert (started.id, started.start_sample, started.stop_sample) == (event.id, event.start_sample, None)
        assert event.start_sample <= event.peak_sample < event.stop_sample
        assert abs(event.stop_sample - event.start_sample - length) < 60
    assert len({event.id for event in updates}) == 4


@cache
def eventful():
    """Events, faults, a refresh and a retraining, so that every kind of decision is in it."""
    x = recording(26_000, [(1500, -12), (2500, 30), (2800, -12), (7000, -10, 300), (24_000, 0)])
    x[4000:4002, 1], x[5000:5100], x[6000, 3], x[8000:9500, 4] = np.nan, 0, 300, 0
    x[14_000:] += bursts(12_000)
    x[14_000:, 0] *= 1 + np.linspace(0, 0.02, 12_000)
    return x, run(model(), x, relearn_after_s=4)


def bursts(n_samples):
    scene, silent = array(9), array(9)
    scene.add_burst(0, n_samples, -5, source=2)
    return scene.read(n_samples) - silent.read(n_samples)


def comparable(updates):
    """Rounding differs with the size of a transform, and the ids of refitted models with it."""
    return [
        (u.kind, u.sample, u.channels)
        if isinstance(u, faintwatch.Notice)
        else (
            u.state,
            u.start_sample,
            u.stop_sample,
            u.peak_sample,
            u.window_s,
            pytest.approx(u.excess_db, abs=0.02),
        )
        for u in updates
    ]


@settings(max_examples=6)
@example([1, 7])
@example([19, 20, 21])
@given(st.lists(st.integers(1, 5000), min_size=1, max_size=8).filter(lambda sizes: np.mean(sizes) > 30))
def test_block_size_does_not_matter(sizes):
    x, whole = eventful()
    assert {"sensor", "gap", "background", "trained"} <= {notice.kind for notice in notices(whole)}
    assert comparable(run(model(), x, sizes, relearn_after_s=4)) == comparable(whole)


def test_block_size_does_not_matter_to_a_bank_behind_a_partitioned_filter():
    long = faintwatch.train(array(0, False).read(40_000), RATE_HZ, sources=3, taps=600)
    x = recording(12_000, [(3000, -14), (6000, 30), (8000, -18, 900)], is_complex=False)
    whole = run(long, x)
    assert len(ended(whole)) == 3
    assert comparable(run(long, x, [50, 1, 130])) == comparable(whole)


@kinds
def test_start_up_dc_and_the_end_of_input_raise_nothing(is_complex, bank):
    assert run(model(is_complex, bank), recording(5003, (), is_complex) + 1e7 * np.arange(1, 7)) == []


@pytest.mark.parametrize("n_samples", [0, 1, 31, 500])
def test_input_too_short_to_settle_is_harmless(n_samples):
    assert faintwatch.scan(model(bank=True), recording(n_samples)) == []


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_scale_and_offset_change_no_event(scale, offset):
    quiet, x = array().read(40_000), recording(9000, [(3000, -17), (6000, 10)])
    moved = faintwatch.train(quiet * scale + offset, RATE_HZ, [0.04], None, 0.05, sources=3, taps=32)
    assert len(ended(run(model(), x))) == 2
    assert comparable(run(moved, x * scale + offset)) == comparable(run(model(), x))


@pytest.mark.parametrize("bank", [False, True])
def test_a_faint_event_is_found_shortly_after_one_80_db_louder(bank):
    x = recording(8000, [(3000, 66, 100), (3500, -14)])
    assert_onsets(faintwatch.scan(model(bank=bank), x), [3000, 3500])


@pytest.mark.parametrize("bank", [False, True])
def test_a_burst_that_hovers_at_the_threshold_is_one_event(bank):
    level_db = model(bank=bank).weakest_level_db[-1] + 2
    events = faintwatch.scan(model(bank=bank), recording(20_000, [(4000, level_db, 12_000)]))
    assert len(events) == 1


def test_a_fading_tail_is_part_of_its_event():
    x = recording(16_000)
    x[3000:] += 30 * bursts(13_000) * np.exp(-np.arange(13_000) / 600)[:, None]
    assert_onsets(faintwatch.scan(model(bank=True), x), [3000])


def test_input_that_ends_inside_an_event_closes_it():
    detector = faintwatch.Detector(model())
    (started,) = detector.process(recording(3000, [(2000, 0, 5000)]))
    assert detector.health.in_event
    (event,) = detector.flush()
    assert (event.id, event.state) == (started.id, "ended")
    assert 2900 < event.stop_sample <= 3000
    assert detector.flush() == []


@pytest.mark.parametrize("first", [2**31 - 3010, 2**32 + 1, 2**62])
def test_sample_numbers_only_shift_the_events(first):
    x = recording(5000, [(3000, -12)])
    (plain,), (shifted,) = faintwatch.scan(model(), x), faintwatch.scan(model(), x, first_sample=first)
    assert (shifted.start_sample - first, shifted.stop_sample - first) == (
        plain.start_sample,
        plain.stop_sample,
    )


def test_int16_near_full_scale_does_not_overflow():
    def counts(x):
        return np.round(x * 150 + 31_000).astype(np.int16)

    trained = faintwatch.train(counts(array(0, False).read(30_000)), RATE_HZ, [0.04], sources=3, taps=32)
    assert_onsets(faintwatch.scan(trained, counts(recording(6000, [(3000, -10)], False))), [3000])


@pytest.mark.parametrize("max_delay_s", [None, 0.08])
def test_the_alarm_comes_within_the_models_delay(max_delay_s):
    trained = faintwatch.train(array().read(40_000), RATE_HZ, [0.04], taps=256, max_delay_s=max_delay_s)
    assert (trained.delay_s <= 0.08) == bool(max_delay_s)
    detector, x = faintwatch.Detector(trained), recording(4000, [(3003, 20)])
    assert detector.process(x[:2900]) == []
    # Allow the burst's own path, of order 8, to bring it to the array.
    assert detector.process(x[2900 : 3011 + round(trained.delay_s * RATE_HZ)])[0].state == "started"


def test_scanning_the_training_span_itself_raises_nothing_where_it_ends():
    x = array(0, mixing="dense", order=40).read(20_000)
    trained = faintwatch.train(x[:12_000], RATE_HZ, [0.5], None, 10, sources=3, taps=256)
    assert faintwatch.scan(trained, x) == []
    unaware = replace(trained, fingerprints=NO_FINGERPRINTS)
    assert faintwatch.scan(unaware, x)


def test_a_narrow_event_is_heard_in_its_own_band():
    trained = faintwatch.train(array().read(60_000), RATE_HZ, [0.128], sources=3, taps=32)
    x = recording(8000)
    x[4000:4128] += 0.08 * np.exp(2j * np.pi * (0.19 * np.arange(128)[:, None] + np.arange(6) ** 2 / 7))
    (event,) = faintwatch.scan(trained, x)
    assert event.band_hz == pytest.approx((125, 250))


def test_memory_does_not_grow_with_the_stream():
    detector, x = faintwatch.Detector(model(bank=True)), recording(50_000, [(3000, 0)])
    tracemalloc.start()
    sizes = []
    for _ in range(12):
        detector.process(x[:25_000])
        detector.skip(10)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert max(sizes[6:]) < 1.05 * max(sizes[:6])


def test_reset_forgets_the_stream():
    detector, x = faintwatch.Detector(model()), recording(5000, [(3000, -12)])
    first = detector.process(x)
    detector.process(100 * x)
    detector.reset()
    assert detector.process(x) == first != []


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (
            np.zeros((6, 100), complex),
            r"shape \(6, 100\), expected \(n_samples, 6\); is the array transposed",
        ),
        (np.zeros(100, complex), r"shape \(100,\)"),
        (np.zeros((100, 6)), "input is real"),
        (np.full((1, 6), "x"), "expected real or complex"),
    ],
)
def test_a_bad_block_is_refused_and_loses_nothing(block, message):
    detector, x = faintwatch.Detector(model()), recording(5000, [(3000, -12)])
    detector.process(x[:2990])
    with pytest.raises(faintwatch.InputError, match=message):
        detector.process(block)
    assert_onsets(ended(detector.process(x[2990:])), [3000])


def test_a_coarse_trace_loses_no_peak_and_the_fine_one_goes_on_after_it():
    x = recording(9000, [(3000, -10)])
    x[5000:5100] = np.nan

    def traces(coarse_from, coarse_to):
        detector = faintwatch.Detector(model(bank=True), trace=True)
        for start in range(0, len(x), 100):
            detector.coarsen_trace(coarse_from <= start < coarse_to)
            detector.process(x[start : start + 100])
        detector.flush()
        return list(iter(detector.take_trace, None))

    (fine,), mixed = traces(0, 0), traces(2000, 7000)
    for earlier, later in pairwise(mixed):
        assert later.first_sample == earlier.first_sample + len(earlier.statistic) * earlier.step_samples
    coarse = np.vstack([trace.statistic for trace in mixed if trace.step_samples > fine.step_samples])
    assert len(coarse) < len(fine.statistic) / 4
    np.testing.assert_allclose(np.nanmax(coarse, axis=0), np.nanmax(fine.statistic, axis=0), rtol=1e-5)
    assert mixed[-1].step_samples == fine.step_samples
    assert np.isfinite(mixed[-1].input_db).all()


def test_the_trace_crosses_the_threshold_at_the_event_and_is_blank_in_a_gap(engine):
    detector, x = faintwatch.Detector(model(bank=True), trace=True), recording(9000, [(3000, -10)]) + 3
    for block in np.array_split(x[:6000], 13):
        detector.process(block)
    detector.skip(200)
    detector.process(x[6200:])
    trace = detector.take_trace()
    samples = trace.first_sample + trace.step_samples * np.arange(len(trace.statistic))
    assert abs(samples[np.argmax(np.any(trace.statistic > trace.threshold, axis=1))] - 3000) < 30
    assert np.isnan(trace.statistic[(samples > 6000) & (samples < 6180)]).all()
    assert np.nanmedian(trace.input_db) == pytest.approx(0, abs=0.5)
    assert detector.take_trace() is None


@pytest.mark.parametrize("is_complex", [False, True])
def test_cancelling_keeps_an_event_in_place_and_in_scale_and_removes_the_background(is_complex):
    quiet, loud = recording(3000, (), is_complex), recording(3000, [(1500, 0, 200)], is_complex)
    left, event = cancel(model(is_complex), quiet + 50), loud - quiet
    # Half of the sensor noise, at -20 dB, lies in the three directions that are kept.
    assert 10 * np.log10(np.mean(abs(left[100:-100]) ** 2)) == pytest.approx(-23, abs=1)
    kept = cancel(model(is_complex), event)
    # A projection leaves a remainder that is orthogonal to what it keeps.
    assert np.vdot(kept, event).real / np.vdot(kept, kept).real == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("pause", [150, 300])
def test_a_loud_event_has_its_own_onset_while_a_faint_one_is_still_open(pause):
    x = recording(8000, [(3000, -17, 400), (3400 + pause, 10, 100)])
    updates = run(model(bank=True), x)
    assert [update.state for update in updates] == ["started", "ended"] * 2
    assert_onsets(ended(updates), [3000, 3400 + pause])


def test_a_clear_new_rise_inside_an_event_is_an_event_of_its_own():
    first, second = faintwatch.scan(model(bank=True), recording(8000, [(3000, -12, 2000), (3500, 20, 300)]))
    assert_onsets([first, second], [3000, 3500])
    assert np.abs(np.subtract([first.stop_sample, second.stop_sample], [5000, 3800])).max() < 60
    # Each is measured against what lay before it: the second rises 32 dB over the first's own energy.
    assert first.excess_db < 12
    assert second.excess_db == pytest.approx(32, abs=2)
