import numpy as np
import pytest

import faintwatch
from tests.support.scenes import (
    RATE_HZ,
    array,
    assert_onsets,
    bursts_from,
    ended,
    limit_db,
    model,
    notices,
    recording,
    run,
)

# One more interferer as loud as each of the three that share a power of 1.
AS_LOUD_DB = -4.8


def with_new_interferer(n_samples, start, take=1):
    scene = array(take)
    scene.add_burst(start, n_samples, AS_LOUD_DB, source=1)
    return scene.read(n_samples)


@pytest.mark.parametrize("bank", [False, True])
def test_a_new_interferer_is_one_event_and_then_sensitivity_returns(bank):
    detector = faintwatch.Detector(model(bank=bank), relearn_after_s=10)
    updates = detector.process(with_new_interferer(30_000, 5000))
    assert [getattr(update, "state", None) or update.kind for update in updates] == [
        "started",
        "ended",
        "background",
        "trained",
    ]
    assert abs(updates[0].start_sample - 5000) < 20
    assert 15_000 <= updates[1].stop_sample < 16_100

    windows_s = None if bank else [0.04]
    fresh = faintwatch.train(with_new_interferer(40_000, 0, take=2), RATE_HZ, windows_s, None, 0.05)
    background, burst = with_new_interferer(22_000, 0, take=3), bursts_from(array().burst_path())
    assert limit_db(detector.model, background, burst) < limit_db(fresh, background, burst) + 2


def test_a_lasting_step_in_level_does_not_hold_the_trigger():
    x = recording(50_000, [(48_000, -12)])
    x[5000:] *= 2
    updates = run(model(), x)
    assert_onsets(ended(updates), [5000, 48_000])
    assert abs(notices(updates, "background")[0].sample - 35_000) < 100


def test_a_change_that_passes_in_time_is_not_learned():
    detector = faintwatch.Detector(model(), relearn_after_s=10)
    updates = detector.process(recording(20_000, [(3000, 0, 8000), (15_000, -14)]))
    assert_onsets(ended(updates), [3000, 15_000])
    assert not notices(updates)
    assert detector.model is model()


@pytest.mark.parametrize("change_db", [6, -20])
def test_a_drift_in_gain_raises_nothing(change_db):
    x = recording(100_000, [(98_000, -12)]) * 10 ** (np.linspace(0, change_db, 100_000)[:, None] / 20)
    assert_onsets(faintwatch.scan(model(), x), [98_000])


def test_the_way_back_from_a_dip_raises_nothing():
    x = recording(12_000)
    x[5000:5300] *= 0.7
    assert not ended(run(model(), x * np.interp(np.arange(12_000), [8000, 8200, 8400], [1, 0.8, 1])[:, None]))


def drifting(n_samples, bursts=()):
    """Two channels turn in phase for 60 s, and then stay."""
    turn = np.exp(0.25j * np.minimum(np.arange(n_samples) / 60_000, 1))
    x = recording(n_samples, bursts)
    x[:, 0] *= turn
    x[:, 3] /= turn
    return x


def test_a_drift_in_structure_is_followed_without_a_gap_or_an_alarm():
    loud = [(start, 20) for start in range(70_000, 220_000, 5000)]
    x, detector = drifting(230_000, loud), faintwatch.Detector(model())
    updates = detector.process(x)
    assert_onsets(ended(updates), [start for start, _ in loud])
    assert (set(detector.health.channels), detector.health.withheld_samples) == ({"ok"}, 0)

    # The loud bursts came from the same source, so it would be cancelled had they been learned.
    burst, turned = bursts_from(array().burst_path()), drifting(82_000)[60_000:]
    before, stale = limit_db(model(), recording(22_000), burst), limit_db(model(), turned, burst)
    assert stale > before + 2
    assert limit_db(detector.model, turned, burst) < before + 1


def test_without_adaptation_nothing_is_learned():
    detector = faintwatch.Detector(model(), adapt=False, relearn_after_s=2)
    updates = detector.process(with_new_interferer(20_000, 5000))
    assert [update.state for update in updates] == ["started"]
    assert detector.model is model()
    assert detector.health.level_db == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("scale", [32768, 1e-6])
def test_wrong_units_get_a_notice_and_detection_goes_on(scale):
    updates = run(model(), recording(6000, [(4000, -14)]) * scale)
    (notice,) = notices(updates)
    assert notice.kind == "level"
    assert f"{20 * np.log10(scale):+.0f} dB after cancelling: check the units" in notice.message
    assert_onsets(ended(updates), [4000])


def test_the_wrong_model_gets_a_notice_and_is_replaced():
    other = array(1, seed=5)
    other.add_burst(18_000, 40, -10)
    updates = run(model(), other.read(20_000), relearn_after_s=8)
    assert [notice.kind for notice in notices(updates)] == ["level", "trained"]
    assert "wrong model" in notices(updates)[0].message
    assert_onsets(ended(updates), [18_000])


def test_a_stream_that_begins_inside_an_event_is_not_left_deaf():
    updates = run(model(), recording(5000, [(0, 20, 1000), (2500, -14)]))
    assert_onsets(ended(updates), [2500])
    assert [notice.kind for notice in notices(updates)] == ["level"]
