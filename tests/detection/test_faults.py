import numpy as np
import pytest

import faintwatch
from faintwatch.simulation import SimulatedArray
from tests.support.scenes import RATE_HZ, array, assert_onsets, ended, model, notices, recording, run

AT, LATER = 4000, 12_000


def put(value, length):
    def damage(x):
        x[AT : AT + length, 2] = value

    return damage


def stick(x):
    x[AT:, 2] = x[AT, 2]


def clip(x):
    parts = x[AT : AT + 300, 2:3].view(float)
    parts[:] = parts.clip(-0.6, 0.6)


def overdrive(x):
    parts = x[AT : AT + 300, 2:3].view(float)
    parts[:] = (30 * parts).clip(-6, 6)


def slip(x):
    x[AT:, 2] = x[AT - 1 : -1, 2].copy()


def hiss(level, length):
    def damage(x):
        x[AT : AT + length, 2] += level * np.random.default_rng(5).standard_normal(len(x[AT : AT + length]))

    return damage


def flicker(x):
    x[AT::90, 2] = np.nan


def unplug(x):
    x[AT:, 2] = 1e-3 * x[: AT - 1 : -1, 0]


FAULTS = {
    "nan": (put(np.nan, 1), "non-finite", "ok"),
    "infinity": (put(np.inf, 3), "non-finite", "ok"),
    "beyond single precision": (put(1e200, 1), "non-finite", "ok"),
    "spike": (put(1e3, 1), "no other sensor", "ok"),
    "huge spike": (put(1e25, 1), "no other sensor", "ok"),
    "burst": (hiss(3, 200), "no other sensor", "ok"),
    "burst under the background": (hiss(0.7, 100), "no other sensor", "ok"),
    "clipping": (clip, "clipping", "ok"),
    "overdriven": (overdrive, "clipping", "ok"),
    "dead": (put(0, 10**6), "dead", "stuck"),
    "stuck": (stick, "stuck", "stuck"),
    "stuck at a rail": (put(40, 10**6), "left out", "stuck"),
    "flickering": (flicker, "non-finite", "non-finite"),
    "slipped": (slip, "slipped", "slipped"),
    "unplugged": (unplug, "left out", "noisy"),
    "noisy": (hiss(1, 10**6), "left out", "noisy"),
}


@pytest.mark.parametrize(("is_complex", "bank"), [(True, False), (False, True)])
@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_a_notice_that_names_the_channel_and_a_later_event_is_found(name, is_complex, bank):
    damage, words, health = FAULTS[name]
    x = recording(14_000, [(LATER, -8)], is_complex)
    damage(x)
    detector = faintwatch.Detector(model(is_complex, bank))
    updates = detector.process(x)
    assert_onsets(ended(updates), [LATER])
    assert {(notice.kind, notice.channels) for notice in notices(updates)} == {("sensor", (2,))}
    assert all(notice.message.startswith("channel 3: ") for notice in notices(updates))
    assert any(words in notice.message for notice in notices(updates))
    assert len(notices(updates)) <= 4
    assert abs(notices(updates)[0].sample - AT) <= 60
    assert detector.health.channels == ("ok", "ok", health, "ok", "ok", "ok")


@pytest.mark.parametrize("length", [1, 5, 30, 3000])
@pytest.mark.parametrize(("value", "offset"), [(0, 0), (0, 5), (0, 1e5), (np.nan, 0)])
def test_filled_spans_are_gaps(length, value, offset):
    x = recording(14_000, [(LATER, -12)]) + offset
    x[AT : AT + length] = value
    updates = run(model(), x)
    assert_onsets(ended(updates), [LATER])
    assert [notice.kind for notice in notices(updates)] == ["gap"]


@pytest.mark.parametrize("length", [1, 100, 5000, 2**40])
def test_a_skipped_gap_moves_the_clock_and_raises_nothing(length):
    detector = faintwatch.Detector(model())
    updates = detector.process(recording(3000) + 9) + detector.skip(length)
    updates += detector.process(recording(3000, [(1000, -12)], take=2) + 9)
    assert_onsets(ended(updates), [4000 + length])
    assert [(notice.kind, notice.sample) for notice in notices(updates)] == [("gap", 3000)]
    assert detector.next_sample == 6000 + length
    assert detector.health.withheld_samples >= length


def test_an_event_outlasts_a_short_gap():
    detector, x = faintwatch.Detector(model()), recording(6000, [(3000, -5, 1000)])
    (event,) = ended(detector.process(x[:3400]) + detector.skip(64) + detector.process(x[3464:]))
    assert abs(event.stop_sample - 4000) < 40


@pytest.mark.parametrize("damage", [put(0, 3000), hiss(1, 3000)])
def test_a_channel_is_taken_back_when_it_recovers(damage):
    x = recording(20_000, [(6000, -8), (18_000, -14)])
    damage(x)
    detector = faintwatch.Detector(model())
    updates = detector.process(x)
    assert_onsets(ended(updates), [6000, 18_000])
    assert "back in use" in notices(updates)[-1].message
    assert AT + 3000 < notices(updates)[-1].sample < AT + 8000
    assert set(detector.health.channels) == {"ok"}


def test_a_channel_that_stays_slipped_is_learned_as_it_now_is():
    x = recording(70_000, [(68_000, -14)])
    slip(x)
    detector = faintwatch.Detector(model(), relearn_after_s=5)
    updates = detector.process(x)
    assert_onsets(ended(updates), [68_000])
    assert notices(updates, "trained")
    assert set(detector.health.channels) == {"ok"}


def test_channels_dead_from_the_first_sample_are_left_out():
    x = recording(6000, [(4000, 0)])
    x[:, [0, 5]] = 0
    detector = faintwatch.Detector(model())
    assert_onsets(ended(detector.process(x)), [4000])
    assert detector.health.channels == ("stuck", "ok", "ok", "ok", "ok", "stuck")


def test_one_channel_of_two_is_enough_to_carry_on():
    quiet, x = array().read(20_000)[:, :2], recording(8000, [(6000, 20)])[:, :2]
    x[2000:, 1] = 0
    assert_onsets(faintwatch.scan(faintwatch.train(quiet, RATE_HZ, [0.04], sources=1, taps=32), x), [6000])


def test_the_switch_makes_a_lone_burst_an_event():
    x = recording(6000)
    hiss(3, 200)(x)
    assert_onsets(faintwatch.scan(model(), x, single_sensor_events=True), [AT])


def test_an_event_loud_enough_to_clip_is_still_an_event():
    x = recording(8000, [(AT, 40, 200)], is_complex=False).clip(-8, 8)
    updates = run(model(False), x)
    assert_onsets(ended(updates), [AT])
    assert "clipping during a loud event" in notices(updates)[0].message


def test_clipping_on_every_channel_is_not_an_event():
    x = recording(8000, is_complex=False)
    x[AT : AT + 500] = x[AT : AT + 500].clip(-1, 1)
    updates = run(model(False), x)
    assert not ended(updates)
    assert "clipping" in notices(updates, "sensor")[0].message


@pytest.mark.parametrize("interferers", [3, 4, 5])
def test_real_sources_are_not_blamed_on_a_sensor_even_with_few_outputs(interferers):
    scene = SimulatedArray(6, interferers, order=0, is_complex=True)
    trained = faintwatch.train(scene.read(20_000), RATE_HZ, [0.04], sources=interferers, taps=16)
    for source in range(40):
        scene.add_burst(21_000 + 500 * source, 40, [-10, 0, 30][source % 3], source)
    assert len(notices(run(trained, scene.read(22_000)))) <= 1


@pytest.mark.parametrize("after", [-10, 10, 60, 120])
def test_a_spike_does_not_hide_an_event_beside_it(after):
    x = recording(8000, [(AT + after, -5, 100)])
    x[AT, 2] = 300
    detector = faintwatch.Detector(model(bank=True))
    assert_onsets(ended(detector.process(x)), [AT + after], within=60)
    assert set(detector.health.channels) == {"ok"}


@pytest.mark.parametrize(("at", "size"), [(0, 1e4), (0, 1e7), (1, 1e7), (5, 1e3), (12, 1e3), (25, 1e3)])
def test_a_glitch_in_the_first_samples_is_no_event(at, size):
    x = recording(6000, [(AT, -14)])
    x[at, 2] = size
    detector = faintwatch.Detector(model())
    assert_onsets(ended(detector.process(x)), [AT])
    assert set(detector.health.channels) == {"ok"}


@pytest.mark.parametrize("adapt", [False, True])
def test_a_channel_slipped_from_the_start_is_named(adapt):
    x = recording(6000, [(AT, -8)])
    x[:, 2] = np.roll(x[:, 2], 1)
    updates = run(model(), x, adapt=adapt)
    assert_onsets(ended(updates), [AT])
    assert "channel 3: has slipped" in notices(updates, "sensor")[0].message


@pytest.mark.parametrize("channel", range(6))
def test_a_slip_is_found_under_strong_hum(channel):
    hum = 30 * np.cos(2 * np.pi * (0.05 * np.arange(38_000)[:, None] + np.arange(6) ** 2 / 7))
    x = recording(38_000, is_complex=False) + hum
    trained = faintwatch.train(x[:30_000], RATE_HZ, [0.04], sources=4, taps=32)
    x[34_000:, channel] = x[33_999:-1, channel].copy()
    updates = run(trained, x[30_000:])
    assert not ended(updates)
    assert notices(updates, "sensor")[0].channels == (channel,)


def test_rare_clipping_at_full_scale_is_no_event():
    quiet, x = array(0, False).read(30_000), recording(40_000, [(38_000, -10)], is_complex=False)
    scale = 1 / (2.8 * x[:, 2].std())
    trained = faintwatch.train(quiet * scale, RATE_HZ, [0.04], sources=3, taps=32)
    x *= scale
    x[:, 2] = x[:, 2].clip(-1, 1)
    updates = run(trained, x)
    assert_onsets(ended(updates), [38_000])
    assert "clipping" in notices(updates)[0].message


def test_a_channel_that_dies_inside_an_event_does_not_end_it():
    x = recording(12_000, [(3000, 0, 4000), (10_000, -10)])
    x[AT:, 2] = 0
    events = faintwatch.scan(model(), x)
    assert_onsets(events, [3000, 10_000])
    assert abs(events[0].stop_sample - 7000) < 60


def test_a_lasting_change_is_one_event_and_is_learned_despite_gaps():
    detector, x = faintwatch.Detector(model(), relearn_after_s=12), recording(40_000, [(2000, 0, 40_000)])
    updates = []
    for start in range(0, 40_000, 8000):
        updates += detector.process(x[start : start + 7000]) + detector.skip(1000)
    assert_onsets(ended(updates), [2000])
    assert notices(updates, "trained")


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_looped_recording_is_not_taken_for_clipping(is_complex):
    once = recording(2000, [(1000, -5)], is_complex)
    detector = faintwatch.Detector(model(is_complex))
    updates = [update for _ in range(6) for update in detector.process(once) + detector.skip(100)]
    assert_onsets(ended(updates), 1000 + 2100 * np.arange(6))
    assert not notices(updates, "sensor")
