"""Where events came from, on simulated arrays with known positions."""

import re
from dataclasses import replace

import numpy as np
import pytest

import faintwatch
from tests.support.plane_waves import ANTENNAS, MICROPHONES, SCATTERED, Site, apart_deg, ring, trained
from tests.support.scenes import RATE_HZ, WINDOW, assert_onsets, ended, limit_db, notices, run

NO_POSITIONS = {"positions_m": None, "speed_m_s": None, "carrier_hz": None}


def azimuths(events):
    return [event.azimuth_deg for event in events]


def assert_from(events, expected_deg, within_deg=4):
    assert len(events) == len(expected_deg), events
    assert np.all(apart_deg(azimuths(events), expected_deg) < within_deg), azimuths(events)


@pytest.mark.parametrize("level_db", [-16, 0])
@pytest.mark.parametrize("site", [MICROPHONES, ANTENNAS], ids=["real", "complex"])
def test_the_stated_interval_holds_the_truth_nine_times_in_ten(site, level_db):
    truths_deg, starts = np.random.default_rng(3).uniform(0, 360, 150), 3000 + 700 * np.arange(150)
    bursts = [(start, level_db, truth) for start, truth in zip(starts, truths_deg, strict=True)]
    events = faintwatch.scan(trained(site), site.recording(starts[-1] + 1000, *bursts))
    is_held = [
        apart_deg(event.azimuth_deg, truths_deg[np.abs(starts - event.start_sample).argmin()])
        <= event.azimuth_error_deg
        for event in events
        if event.azimuth_deg is not None
    ]
    assert len(is_held) > 110
    assert 0.8 <= np.mean(is_held) <= 0.97


def test_an_interferer_does_not_push_a_loud_event_aside():
    truths_deg = [12, 27, 133, 146, 259, 272]
    bursts = [(3000 + 1000 * index, 20, truth) for index, truth in enumerate(truths_deg)]
    assert_from(faintwatch.scan(trained(MICROPHONES), MICROPHONES.recording(10_000, *bursts)), truths_deg, 3)


def test_both_messages_have_the_direction_and_block_size_does_not_matter():
    x = MICROPHONES.recording(9000, (3000, -22, 75), (5000, -5, 359.5, 300), (7000, -15, 200))
    whole, pieces = run(trained(MICROPHONES), x), run(trained(MICROPHONES), x, [97, 13, 700])
    assert_from(whole, [75, 75, 359.5, 359.5, 200, 200], 8)
    assert whole[3].azimuth_error_deg <= whole[2].azimuth_error_deg
    assert [(each.start_sample, each.stop_sample) for each in pieces] == [
        (each.start_sample, each.stop_sample) for each in whole
    ]
    assert np.all(apart_deg(azimuths(pieces), azimuths(whole)) < 0.1)


def test_an_array_with_depth_tells_above_from_below():
    site = Site((*((x, y, 0) for x, y in ring(6, 0.7)), (0, 0, 0.7), (0.2, 0.1, -0.7)))
    x = site.recording(7000, (3000, -5, 75, 200, 35), (5000, -5, 310, 200, -50))
    events = faintwatch.scan(site.train(), x)
    assert_from(events, [75, 310])
    assert [event.elevation_deg for event in events] == pytest.approx([35, -50], abs=3)


def test_a_range_of_speeds_gives_the_apparent_one():
    x = MICROPHONES.recording(5000, (3000, -5, 75, 200, 45))
    (event,) = faintwatch.scan(MICROPHONES.train(speed_m_s=(280, 900)), x)
    assert_from([event], [75])
    assert (event.speed_m_s, event.elevation_deg) == (pytest.approx(343 * 2**0.5, rel=0.04), None)


def test_a_line_gives_both_its_sides_and_no_number():
    site = Site(tuple((0.3 * index, 0) for index in range(6)), interferers_deg=(265,))
    (event,) = faintwatch.scan(site.train(), site.recording(5000, (3000, -5, 40, 200)))
    assert (event.azimuth_deg, event.azimuth_error_deg) == (None, None)
    assert "in a line" in event.direction_note
    assert [int(each) for each in re.findall(r"\d+", event.direction_note)] == pytest.approx([40, 140], abs=3)


def test_wide_spacing_in_a_narrow_band_is_ambiguous():
    site = replace(ANTENNAS, positions_m=((0, 0), (2, 0), (0, 2), (2, 2)), interferers_deg=())
    (event,) = faintwatch.scan(site.train(), site.recording(5000, (3000, -5, 40, 200)))
    assert event.azimuth_deg is None
    assert event.direction_note.startswith("ambiguous")


def test_a_burst_that_is_no_plane_wave_gets_no_direction():
    x, rng = MICROPHONES.background(12_000), np.random.default_rng(2)
    for start in range(3000, 11_000, 1000):
        x[start : start + 100] += rng.standard_normal((100, 8))
    events = faintwatch.scan(trained(MICROPHONES), x)
    assert [(event.azimuth_deg, event.direction_note) for event in events] == 8 * [
        (None, "no plane wave fits")
    ]


def test_a_change_of_direction_is_a_new_event():
    x = MICROPHONES.recording(7000, (3000, -8, 75, 1000), (4000, -8, 200, 1000))
    events = faintwatch.scan(trained(MICROPHONES), x)
    assert_onsets(events, [3000, 4000])
    assert_from(events, [75, 200])


def test_a_sector_is_ignored_but_not_what_comes_from_elsewhere_meanwhile():
    road = [(3000, 0, 355), (5000, 0, 355, 2000), (9000, 0, 5, 200)]
    x = MICROPHONES.recording(11_000, *road, (6000, -6, 200, 200), (9000, -6, 90, 200))
    events = faintwatch.scan(trained(MICROPHONES), x, ignore_from=[(340, 15)])
    assert_onsets(ignored := [event for event in events if event.ignored][:2], [3000, 5000])
    assert_from(ignored, [355, 355])
    assert_from([event for event in events if not event.ignored], [200, 90])


def test_the_trace_passes_the_threshold_for_events_that_only_a_beam_hears():
    places = range(3000, 20_000, 700)
    detector = faintwatch.Detector(trained(MICROPHONES), trace=True)
    events = ended(detector.process(MICROPHONES.recording(22_000, *((at, -22, 75) for at in places))))
    trace = detector.take_trace()
    samples = trace.first_sample + trace.step_samples * np.arange(len(trace.statistic))
    over = samples[(trace.statistic > trace.threshold).any(axis=1)]
    assert len(events) >= 5
    assert all(np.abs(over - event.start_sample).min() < 5 * WINDOW for event in events)


def test_a_sector_needs_positions():
    with pytest.raises(ValueError, match="positions"):
        faintwatch.Detector(MICROPHONES.train(**NO_POSITIONS), ignore_from=[(0, 90)])


def loud_events(site):
    truths_deg = [75, 200, 310, 100]
    bursts = [(3000 + 1500 * index, 0, truth, 200) for index, truth in enumerate(truths_deg)]
    return site.recording(10_000, *bursts), truths_deg


def test_the_background_shows_a_reversed_sensor():
    signs, (x, truths_deg) = [1, 1, -1, 1, 1, 1], loud_events(SCATTERED)
    model = SCATTERED.train(SCATTERED.background(30_000, 0) * signs)
    assert [note[:10] for note in model.notes if "polarity" in note] == ["Channel 3:"]
    assert_from(faintwatch.scan(model, x * signs), truths_deg)


@pytest.mark.parametrize(
    ("order", "signs", "named", "word"),
    [
        ([0, 1, 2, 3, 4, 5, 6, 7], [1, 1, 1, 1, 1, -1, 1, 1], [5], "polarity"),
        ([0, 5, 2, 3, 4, 1, 6, 7], 1, [1, 5], "position"),
    ],
    ids=["reversed", "swapped"],
)
def test_a_loud_event_shows_miswiring_that_the_background_cannot(order, signs, named, word):
    site = replace(MICROPHONES, interferers_deg=())
    x, truths_deg = loud_events(site)
    updates = run(trained(site), x[:, order] * signs)
    assert [(notice.channels, word in notice.message) for notice in notices(updates)] == [
        ((channel,), True) for channel in named
    ]
    assert_from(ended(updates), truths_deg)


@pytest.mark.parametrize("site", [MICROPHONES, ANTENNAS, SCATTERED], ids=["ring", "radio", "scattered"])
def test_a_sound_array_is_not_accused(site):
    assert not [note for note in trained(site).notes if "directions now" in note]
    assert not notices(run(trained(site), loud_events(site)[0]))


def test_a_sensor_that_dies_leaves_the_directions_right():
    x, truths_deg = loud_events(MICROPHONES)
    x[3600:, 4] = 0
    assert_from(faintwatch.scan(trained(MICROPHONES), x), truths_deg)


def test_positions_hear_more_and_rough_ones_lose_nothing():
    site, x = ANTENNAS, ANTENNAS.background(22_000)

    def burst(index):
        return site.wave(site.noise(np.random.default_rng(index), WINDOW), 75)

    # Each sensor is off by a twentieth of a wavelength.
    turns = np.random.default_rng(0).uniform(0, 2 * np.pi, len(site.positions_m))
    rough_m = site.positions_m + site.speed_m_s / site.carrier_hz / 20 * np.c_[np.cos(turns), np.sin(turns)]
    models = site.train(**NO_POSITIONS), trained(site), site.train(positions_m=rough_m)
    blind_db, exact_db, rough_db = (limit_db(model, x, burst) for model in models)
    assert exact_db < blind_db - 0.5
    assert rough_db < blind_db


def test_a_swell_that_begins_as_a_faint_wave_ends_is_heard():
    model, rng = MICROPHONES.train(windows_s=[0.04, 0.4]), np.random.default_rng(0)
    for start in range(9400, 10_400, 200):
        x = MICROPHONES.recording(14_000, (10_000, -28, 75, 400))
        x[start:] += np.linspace(0, 0.2, len(x) - start)[:, None] * rng.standard_normal(x[start:].shape)
        assert max(event.excess_db for event in faintwatch.scan(model, x)) > 5


def test_a_faint_long_wave_does_not_swallow_a_loud_event():
    model = MICROPHONES.train(windows_s=[0.04, 0.4])
    x = MICROPHONES.recording(12_000, (10_000, -26, 75, 1000), (10_700, 0, 200))
    assert_onsets(faintwatch.scan(model, x)[:2], [10_000, 10_700], within=150)


@pytest.mark.parametrize("site", [MICROPHONES, ANTENNAS], ids=["real", "complex"])
def test_blind_and_steered_tests_share_one_budget(site):
    x, asked = site.background(400_000), 40
    model = trained(site).with_false_alarms(asked * 3600 * RATE_HZ / len(x))
    assert asked / 2 <= len(faintwatch.scan(model, x)) <= 2 * asked


def test_the_delay_holds_for_what_the_steered_tests_hear():
    starts = range(3000, 23_000, 500)
    x = ANTENNAS.recording(23_000, *((start, -25, 75) for start in starts))

    def in_time(model):
        """How many alarms come within the delay of their burst's end."""
        detector, blocks = faintwatch.Detector(model), np.split(x, [start + WINDOW + 150 for start in starts])
        heard = [
            [each.start_sample for each in detector.process(block) if each.state == "started"]
            for block in blocks
        ]
        late = [
            at for start, row in zip([*starts, 10**9], heard, strict=True) for at in row if at < start - 200
        ]
        assert not late
        return sum(map(len, heard))

    steered, blind = (in_time(ANTENNAS.train(max_delay_s=0.15, **each)) for each in ({}, NO_POSITIONS))
    assert steered > blind + 3


def test_the_model_keeps_its_positions(tmp_path):
    x = loud_events(ANTENNAS)[0]
    trained(ANTENNAS).save(tmp_path / "model")
    loaded = faintwatch.Model.load(tmp_path / "model").with_false_alarms(0.5)
    assert azimuths(faintwatch.scan(loaded, x)) == pytest.approx(
        azimuths(faintwatch.scan(trained(ANTENNAS), x))
    )


@pytest.mark.parametrize(
    ("site", "options", "cause"),
    [
        (MICROPHONES, {"positions_m": ring(7, 1)}, r"shape \(7, 2\), expected \(8, 2\)"),
        (MICROPHONES, {"positions_m": [*ring(7, 1), (np.nan, 0)]}, "channel 8"),
        (MICROPHONES, {"positions_m": [*ring(7, 1), (0, 1)]}, "1 and 8 have the same position"),
        (MICROPHONES, {"positions_m": ring(8, 7e-4)}, "must be in metres"),
        (MICROPHONES, {"speed_m_s": None}, "give a speed"),
        (MICROPHONES, {"speed_m_s": (400, 300)}, "lowest, highest"),
        (MICROPHONES, {"positions_m": None}, "give the positions too"),
        (MICROPHONES, {"carrier_hz": 1e6}, "these samples are real"),
        (ANTENNAS, {"carrier_hz": None}, "give the carrier"),
    ],
)
def test_what_cannot_give_directions_is_refused(site, options, cause):
    with pytest.raises(ValueError, match=cause):
        site.train(site.background(3000), **options)
