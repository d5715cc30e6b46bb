"""Restless sites: swells, wind and moving sources."""

import numpy as np
import pytest
from scipy import signal

import faintwatch
from tests.support.detection_scenes import circling, wander
from tests.support.outdoors import background, burst, trained, wave
from tests.support.scenes import RATE_HZ, assert_onsets, ended, limit_db, notices, run

PART, SETTLED, SPACING = 40_000, 16_000, 800
PARTS = ("calm", "wind", "moving", "calm")


def share_found(model, x, places, levels_db):
    """For each row of `places`, with bursts of that row's level."""
    x = x.copy()
    for row, level_db in zip(places, levels_db, strict=True):
        for index, at in enumerate(row):
            x[at : at + 56] += 10 ** (level_db / 20) * burst(index)
    starts = np.array([-1000] + [event.start_sample for event in faintwatch.scan(model, x)])
    return (np.abs(starts[:, None, None] - places).min(axis=0) < 60).mean(axis=1)


def limits_db(model, x, places):
    low, high = np.full(len(places), -28.0), np.full(len(places), 4.0)
    for _ in range(6):
        middle = (low + high) / 2
        is_found = share_found(model, x, places, middle) >= 0.5
        low, high = np.where(is_found, low, middle), np.where(is_found, middle, high)
    return high


@pytest.mark.parametrize(
    ("kind", "tracking"),
    [("calm", ()), ("swells", ("swells",)), ("wind", ("gusts",)), ("moving", ("moving",))],
)
def test_training_finds_out_what_the_site_needs(kind, tracking, tmp_path):
    trained(kind).save(tmp_path / "model")
    detector = faintwatch.Detector(faintwatch.Model.load(tmp_path / "model"))
    updates = detector.process(background(kind, 30_000, 1))
    assert detector.health.tracking == tracking
    assert len(ended(updates)) <= 1
    assert not notices(updates, "sensor")


def test_one_stream_through_every_weather_is_within_3_db_of_a_model_trained_on_each():
    parts = [background(kind, PART, seed) for seed, kind in enumerate(PARTS, 1)]
    places = np.arange(2000, PART - 200, SPACING)
    # Events come throughout. Those in the first seconds of each weather fall while the detector changes over.
    late = places[places >= SETTLED]
    x = np.concatenate(parts)
    own_db = [limits_db(trained(kind), part, late[None])[0] for kind, part in zip(PARTS, parts, strict=True)]
    for index, at in enumerate(places[places < SETTLED]):
        for part, level_db in enumerate(own_db):
            x[part * PART + at :][:56] += 10 ** (level_db / 20) * burst(index)
    shares = share_found(trained("calm"), x, late + PART * np.arange(4)[:, None], np.add(own_db, 3))
    assert shares.min() >= 0.5, (shares, own_db)
    # Against the background's power. STA/LTA with hindsight needs about -3 dB in both.
    wind_db, moving_db = (own_db[part] - 10 * np.log10(parts[part].var()) for part in (1, 2))
    assert wind_db < -7
    assert moving_db < -14


@pytest.mark.parametrize("channels", [[3], [1, 6], [0, 2, 5]])
def test_a_gust_is_no_event_and_costs_no_channel_its_place(channels):
    rng, x = np.random.default_rng(4), background("calm", 14_000, 1)
    for start in (2000, 6000):
        x[start : start + 1500, channels] += (
            6 * np.hanning(1500)[:, None] * rng.standard_normal((1500, len(channels)))
        )
    x[12_000:12_056] += 0.3 * burst(0)
    detector = faintwatch.Detector(trained("calm"))
    updates = detector.process(x)
    assert_onsets(ended(updates), [12_008])
    assert set(detector.health.channels) == {"ok"}
    assert len(notices(updates)) <= 3
    assert not any("left out" in notice.message for notice in notices(updates))


@pytest.mark.parametrize("kind", ["wind", "moving"])
def test_an_event_that_swells_over_the_longest_window_is_not_tracked_away(kind):
    model, x = trained(kind, bank=True), background(kind, 16_000, 2)
    length = 2 * round(model.windows_s[-1] * RATE_HZ)
    assert model.tracking
    x[10_000 : 10_016 + length] += wave(
        8 * np.hanning(length) * np.random.default_rng(5).standard_normal(length), 70
    )
    assert any(10_000 <= event.start_sample < 10_000 + length // 2 for event in faintwatch.scan(model, x))


@pytest.mark.parametrize("level_db", [15, 25, 45])
def test_a_loud_event_in_wind_is_one_alarm_at_its_onset(level_db):
    x, places = background("wind", 24_000, 1), np.arange(4000, 23_000, SPACING)
    for index, at in enumerate(places):
        x[at : at + 56] += 10 ** (level_db / 20) * burst(index)
    detector = faintwatch.Detector(trained("wind"))
    assert_onsets(ended(detector.process(x)), places + 8)
    assert detector.health.tracking == ("gusts",)


@pytest.mark.parametrize(
    ("kind", "sensors", "level_db"), [("wind", 2, 15), ("wind", 3, 15), ("moving", 1, 5)]
)
def test_knocks_too_sharp_to_track_are_no_events_unless_those_are_asked_for(kind, sensors, level_db):
    rng, x = np.random.default_rng(0), background(kind, 36_000, 1)
    for at in range(4000, 35_500, SPACING):
        knock = 10 ** (level_db / 20) * rng.standard_normal((30, sensors))
        x[at : at + 30, rng.choice(8, sensors, replace=False)] += knock
    assert len(faintwatch.scan(trained(kind), x)) <= 4
    assert len(faintwatch.scan(trained(kind), x, single_sensor_events=True)) >= 15


def test_a_burst_from_the_path_of_a_moving_source_is_not_taken_for_a_join():
    rng = np.random.default_rng(0)
    x = circling(rng, (80_000, 12), 10) + 0.05 * rng.standard_normal((80_000, 12))
    x += sum(np.roll(circling(rng, x.shape, 0), turn, axis=1) for turn in (1, 5, 9))
    model, places = faintwatch.train(x[:60_000], RATE_HZ, [0.04], taps=64), range(62_000, 79_000, SPACING)
    for at in places:
        x[at : at + 40] += np.roll(circling(rng, (100, 12), 0)[30:70], 3, axis=1)
    updates = run(model, x[60_000:])
    assert model.tracking == "moving"
    assert not notices(updates, "gap")
    assert len(ended(updates)) >= len(places) - 2


def test_swells_too_quick_for_the_references_are_not_taken_for_gusts():
    def swelling(seed):
        x = background("calm", 60_000, seed)
        return x * 10 ** (6 * wander(np.random.default_rng(seed), (len(x), 1), 150) / 20)

    detector = faintwatch.Detector(faintwatch.train(swelling(0), RATE_HZ, [0.04], taps=64))
    assert not [each for each in notices(detector.process(swelling(1))) if "now tracking" in each.message]
    assert detector.model.tracking is None


@pytest.mark.parametrize("rise_db", [20, 30])
def test_wind_that_rises_at_once_and_stays_is_one_alarm_at_most(rise_db):
    x = background("wind", 30_000, 2)
    x[12_000:] += 10 ** (rise_db / 20) * np.random.default_rng(3).standard_normal((18_000, 8))
    assert len(faintwatch.scan(trained("wind", bank=True), x)) <= 1


def test_a_lull_at_the_start_is_not_taken_for_other_units():
    assert not notices(run(trained("wind"), background("wind", 36_800, 1)[:2000]), "level")


def test_the_delay_holds_in_wind():
    model, x = trained("wind", max_delay_s=0.15), background("wind", 5000, 3)
    assert (model.tracking, model.delay_s <= 0.15) == ("gusts", True)
    x[4000:4056] += 8 * burst(0)
    assert faintwatch.Detector(model).process(x[: 4016 + 150])[-1].state == "started"


def test_block_size_does_not_matter_as_the_weather_changes():
    x = np.concatenate([background(kind, 20_000, 6) for kind in PARTS[:3]])
    x[36_000:36_056] += 4 * burst(0)
    x[35_000:35_003, 2], x[58_000:58_100] = np.nan, np.nan

    def outline(updates):
        return [
            (u.kind, u.sample) if hasattr(u, "kind") else (u.start_sample, u.stop_sample) for u in updates
        ]

    whole = run(trained("calm"), x)
    assert sum("now tracking" in notice.message for notice in notices(whole)) == 2
    assert outline(run(trained("calm"), x, [97, 13, 700])) == outline(whole)


def test_gaps_in_a_swelling_training_span_do_not_raise_the_thresholds():
    x = background("swells", 60_000, 0)
    x[np.arange(len(x)) % 3000 >= 2000] = np.nan
    model = faintwatch.train(x, RATE_HZ, [0.04], None, 10, taps=64)
    assert model.weakest_level_db[0] < trained("swells").weakest_level_db[0] + 1


def test_an_anti_alias_filter_does_not_hide_the_wind():
    x = signal.sosfilt(signal.butter(10, 0.7, output="sos"), background("wind", 40_000, 0), axis=0)
    x += 1e-4 * np.random.default_rng(0).standard_normal(x.shape)
    assert faintwatch.train(x, RATE_HZ, [0.04], taps=64).tracking == "gusts"


def test_one_restless_band_costs_the_others_nothing():
    def with_rumble(seed, n_samples):
        rng = np.random.default_rng(seed)
        rumble = signal.sosfilt(
            signal.butter(8, 0.1, output="sos"), rng.standard_normal((n_samples, 8)), axis=0
        )
        return background("calm", n_samples, seed) + rumble * 10 ** (
            6 * wander(rng, (n_samples, 1), 100) / 20
        )

    def high_burst(index):
        return signal.sosfilt(signal.butter(4, 0.5, "highpass", output="sos"), burst(index), axis=0)

    calm_db = limit_db(trained("calm"), background("calm", 20_000, 1), high_burst)
    model = faintwatch.train(with_rumble(0, 60_000), RATE_HZ, [0.04], None, 10, taps=64)
    assert limit_db(model, with_rumble(1, 20_000), high_burst) < calm_db + 1
