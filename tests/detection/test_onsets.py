"""Busy sites: every clear rise has an onset of its own, and nothing leaves the detector deaf."""

import pickle

import numpy as np
import pytest

import faintwatch
from tests.support.scenes import RATE_HZ, array, assert_onsets, ended, model, notices, recording, run, source


def decaying(n_samples, coda_samples):
    return np.exp(-np.arange(n_samples) / coda_samples)[:, None]


def test_an_aftershock_in_a_coda_has_its_own_onset_and_ends_the_older_event():
    x = recording(9000)
    x[3000:] += 100 * source(6000) * decaying(6000, 500)
    x[4500:] += 30 * source(4500, 3) * decaying(4500, 200)
    first, second = faintwatch.scan(model(bank=True), x)
    assert_onsets([first, second], [3000, 4500])
    assert first.stop_sample <= second.start_sample
    # The coda has fallen to an amplitude of 5 by then, so the rise over it is some 15 dB and not 50.
    assert 10 < second.excess_db < 20 < first.excess_db


@pytest.mark.parametrize("bank", [False, True])
@pytest.mark.parametrize(("depth_db", "period"), [(0, 1), (3, 150), (3, 1500), (5, 500)])
def test_a_steady_or_wavering_sound_is_one_event(bank, depth_db, period):
    x = recording(20_000)
    x[3000:18_000] += (
        source(15_000) * 10 ** (depth_db * np.cos(2 * np.pi * np.arange(15_000) / period) / 20)[:, None]
    )
    (event,) = faintwatch.scan(model(bank=bank), x)
    assert np.abs(np.subtract((event.start_sample, event.stop_sample), (3000, 18_000))).max() < 80


def test_an_event_that_swells_by_30_db_is_one_event():
    x = recording(9000)
    x[3000:6000] += source(3000) * np.geomspace(0.03, 1, 3000)[:, None]
    (event,) = faintwatch.scan(model(bank=True), x)
    assert event.start_sample < 4500


@pytest.mark.parametrize("at", [6000, 14_000, 15_300, 16_400, 19_000])
def test_it_listens_before_while_and_after_a_lasting_change_is_learned(at):
    x = recording(21_000, [(at, 10)])
    x[5000:] += source(16_000)
    updates = run(model(bank=True), x, relearn_after_s=10)
    assert_onsets(sorted(ended(updates), key=lambda event: event.start_sample), [5000, at])
    assert notices(updates, "trained")


def test_events_are_not_learned_with_a_lasting_change():
    x = recording(26_000, [(at, 15) for at in range(6000, 16_000, 900)] + [(24_000, -12)])
    x[5000:] += source(21_000)
    updates = run(model(bank=True), x, relearn_after_s=10)
    assert notices(updates, "trained")
    assert abs(ended(updates)[-1].start_sample - 24_000) < 40


def test_a_refit_that_is_no_better_is_not_taken():
    x = recording(30_000, [(28_000, -12)])
    x[5000:] *= 2
    detector = faintwatch.Detector(model(), relearn_after_s=8)
    updates = detector.process(x)
    assert_onsets(ended(updates), [5000, 28_000])
    assert [notice.kind for notice in notices(updates)] == ["background"]
    assert detector.model is model()


def test_a_machine_that_comes_back_is_recognised_without_training():
    x = recording(70_000, [(55_000, -14)])
    x[3000:20_000] += source(17_000)
    x[50_000:] += source(20_000)
    updates = run(model(), x, relearn_after_s=8)
    assert_onsets(ended(updates), [3000, 50_000, 55_000])
    assert len(notices(updates, "trained")) == 1
    assert ended(updates)[1].stop_sample < 54_000
    assert sum("seen before" in notice.message for notice in notices(updates)) == 2


def test_raised_time_adds_up_across_the_wakes_of_a_duty_cycle():
    x, detector = (
        recording(24_000, [(22_500, -12)]) + source(24_000),
        faintwatch.Detector(model(), relearn_after_s=10),
    )
    updates = [update for wake in np.split(x, 8) for update in detector.process(wake) + detector.skip(10**6)]
    assert len(notices(updates, "trained")) == 1
    assert_onsets(ended(updates), [22_500 + 7 * 10**6])


def test_a_deferred_fit_runs_elsewhere_while_the_detector_listens():
    x = recording(30_000, [(20_000, 10), (29_000, -12)])
    x[3000:] += source(27_000)
    detector = faintwatch.Detector(model(), relearn_after_s=8, defer_fits=True)
    updates = detector.process(x[:16_000])
    job = pickle.loads(pickle.dumps(detector.take_fit()))
    updates += detector.process(x[16_000:24_000])
    assert (detector.take_fit(), detector.model, detector.health.relearning) == (None, model(), True)
    updates += detector.finish_fit(job.run()) + detector.process(x[24_000:])
    assert_onsets(ended(updates), [3000, 20_000, 29_000])


def test_every_sample_is_searched_or_counted_under_its_cause():
    x, detector = recording(9000), faintwatch.Detector(model(), trace=True)
    x[2000:2300], x[4000:4100], x[6000:6050, 1] = np.nan, 0, np.nan
    detector.process(x)
    detector.flush()
    trace, unsearched = detector.take_trace(), detector.health.unsearched
    assert set(unsearched) == {"edge", "gap", "fault"}
    assert max(unsearched["edge"], unsearched["gap"] - 300, unsearched["fault"] - 100) <= 120
    searched = np.count_nonzero(~np.isnan(trace.statistic)) * trace.step_samples
    # A step of the trace that a gap only touches is blank.
    assert 0 <= 9000 - sum(unsearched.values()) - searched <= 5 * trace.step_samples


def test_the_chance_of_an_event_is_the_lowest_rate_that_reports_it():
    x = recording(40_000, [(at, -20.5) for at in range(2000, 39_000, 1500)])
    loose = faintwatch.scan(model().with_false_alarms(30), x, adapt=False)
    assert len({event.chance_per_hour for event in loose}) > 8
    for rate in (1, 0.01, 1e-4):
        strict = {
            event.start_sample // 500
            for event in faintwatch.scan(model().with_false_alarms(rate), x, adapt=False)
        }
        # A factor of 2 either way, as an event that goes unreported counts towards the level.
        assert {event.start_sample // 500 for event in loose if event.chance_per_hour < rate / 2} <= strict
        assert strict <= {event.start_sample // 500 for event in loose if event.chance_per_hour < 2 * rate}


def test_near_misses_foretell_what_a_looser_setting_shows():
    x, detector = recording(200_000), faintwatch.Detector(model().with_false_alarms(60))
    found = len(ended(detector.process(x)))
    more = len(faintwatch.scan(model().with_false_alarms(600), x)) - found
    assert more > 15
    assert detector.health.near_misses == pytest.approx(more, rel=0.35)


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, "often"])
def test_a_rate_that_cannot_be_is_refused(value):
    with pytest.raises(faintwatch.InputError, match="above zero"):
        model().with_false_alarms(value)


def disturb(x, rng, start):
    """Something that might leave a detector deaf, between `start` and 1500 samples later."""
    kind, length = rng.choice(["event", "coda", "step", "fall", "fade", "gap"]), int(rng.integers(20, 1500))
    rows, level = slice(start, start + length), 10 ** rng.uniform(0.5, 3)
    if kind in ("event", "coda"):
        x[rows] += (
            level
            * source(length, int(rng.integers(1, 5)))
            * (decaying(length, length / 8) if kind == "coda" else 1)
        )
    elif kind == "fade":
        x[rows] *= np.linspace(0, 1, length)[:, None]
    elif kind == "gap":
        x[rows] = rng.choice([np.nan, 0])
    else:
        x[start:] *= rng.uniform(1.5, 10) ** (1 if kind == "step" else -1)


@pytest.mark.parametrize("seed", range(20))
def test_a_clear_event_after_any_disturbance_has_its_own_onset(seed):
    rng, scene = np.random.default_rng(seed), array(seed + 1)
    onsets = np.arange(4, 25, 4) * 1000 + rng.integers(-100, 100, 6)
    for onset in onsets:
        scene.add_burst(int(onset), 60, 0)
    x = scene.read(25_000)
    for onset in onsets:
        disturb(x, rng, onset - int(rng.integers(2100, 3000)))
    starts = np.array(
        [event.start_sample for event in faintwatch.scan(model(bank=bool(seed % 2)), x, relearn_after_s=6)]
    )
    assert np.abs(starts[:, None] - onsets).min(axis=0).max() <= 0.04 * RATE_HZ
