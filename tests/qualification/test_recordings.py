"""`scan` on real arrays, with no tuning. The onsets were model-labelled from envelopes, unless published."""

import numpy as np
import obspy
import pytest

import faintwatch
from tests.benchmarks.bench_published import scan
from tests.support.commands import run


@pytest.mark.parametrize(
    ("name", "span", "clicks_s"),
    [
        ("valve_normal", "0:2.4", (2.586, 3.674, 4.766, 5.858)),
        ("valve_abnormal", "0:2.1", (2.250, 3.338, 4.434, 5.524)),
        ("fan_normal", "0:5", ()),
    ],
)
def test_valve_clicks_in_a_factory(data, name, span, clicks_s):
    events = run("scan", data / f"factory/{name}.wav", "--train", span, "--json").events
    starts_s = np.array([event["start_s"] for event in events])
    for click_s in clicks_s:
        assert np.any(np.abs(starts_s - click_s) <= 0.030), starts_s
    # A faint thump follows each click by 0.55 s, and is real.
    is_thump = [any(abs(start_s - click_s - 0.55) < 0.03 for click_s in clicks_s) for start_s in starts_s]
    assert len(events) - sum(is_thump) <= len(clicks_s) + 1, starts_s


def test_arrivals_at_a_seismic_array(data):
    events = run("scan", data / "yellowknife", "--train", "600:1250", "--band", "0.8:3", "--json").events
    starts_s = np.array([event["start_s"] for event in events])
    for arrival_s, minute in [(188, "02:33"), (1283, "02:51"), (2271, "03:07")]:
        nearest = events[np.abs(starts_s - arrival_s).argmin()]
        assert nearest["start_s"] == pytest.approx(arrival_s, abs=5), starts_s
        assert nearest["time"].startswith(f"2012-08-14T{minute}")
    assert np.sum((starts_s > 1320) & (starts_s < 2250)) <= 2, starts_s


@pytest.mark.parametrize(
    ("name", "least_found", "most_others"), [("hydrophones", 27, 12), ("infrasound", 3, 10), ("fibre", 2, 4)]
)
def test_known_events_have_onsets_of_their_own_with_no_training_span_given(
    data, name, least_found, most_others
):
    found, others = scan(data, name)
    assert found >= least_found
    assert others <= most_others


def test_infrasound_directions_agree_with_infrapy(data):
    events = run("scan", data / "infrasound", "--band", "1:5", "--json").events
    for first_s, last_s, azimuth_deg in [(415, 430, 318), (600, 775, 250), (800, 870, 321)]:
        found = [event["azimuth_deg"] for event in events if first_s <= event["start_s"] <= last_s]
        assert found == pytest.approx(max(1, len(found)) * [azimuth_deg], abs=5)


@pytest.mark.parametrize("channel", range(4))
def test_a_reversed_infrasound_sensor_is_found_in_wind(data, channel):
    stream = obspy.read(data / "infrasound/*.SAC").sort()
    stream[channel].data *= -1
    result = faintwatch.analyse(stream, band=(1, 5))
    assert [notice.channels for notice in result.notices if "polarity" in notice.message] == [(channel,)]
    later = [event.azimuth_deg for event in result.events if event.start_s > 680 and event.excess_db > 15]
    assert later == pytest.approx([250, 321], abs=5)


def test_swapped_seismometers_are_not_taken_for_reversed_ones(data):
    stream = obspy.read(data / "yellowknife/*.mseed").sort()
    stream.trim(endtime=stream[0].stats.starttime + 1400)
    stream[2].data, stream[13].data = stream[13].data, stream[2].data
    result = faintwatch.analyse(
        stream, train=(600, 1250), band=(0.8, 3), positions=data / "positions/yellowknife.csv"
    )
    named = [notice for notice in result.notices if "directions" in notice.message]
    assert {notice.channels for notice in named} in ({(2,)}, {(13,)}, {(2,), (13,)})
    assert all("do not fit its position" in notice.message for notice in named)


def test_the_large_earthquake_comes_from_its_epicentre(data):
    positions = data / "positions/array_yellowknife.xml"
    events = run("scan", data / "yellowknife", "--positions", positions, "--json").events
    quake = min(events, key=lambda event: abs(event["start_s"] - 2271))
    assert quake["azimuth_deg"] == pytest.approx(305.6, abs=6)
    assert 13_000 <= quake["speed_m_s"] <= 19_000


def test_crowded_earthquakes_mostly_keep_the_fixed_filter(data):
    whole = faintwatch.read(data / "yellowknife").samples
    noise, quake = whole[26_400:45_000], whole[45_410:46_010] - whole[45_300:45_400].mean(axis=0)
    quake *= np.exp(-np.arange(len(quake)) / 60)[:, None]
    quake *= np.diff(noise, axis=0).std() / np.diff(quake[:100], axis=0).std()
    chosen = []
    for seed in range(6):
        rng, x = np.random.default_rng(seed), noise.copy()
        for at in range(1000, 17_500, 450):
            x[at + rng.integers(200) :][: len(quake)] += 10 ** (rng.exponential(12) / 20) * quake
        chosen.append(faintwatch.train(x, 20.0).tracking)
    assert chosen.count(None) >= 5, chosen


def test_ignoring_a_sector_changes_neither_the_onset_nor_the_strength_of_other_events(data):
    plain = faintwatch.analyse(data / "infrasound", band=(1, 5))
    ignoring = faintwatch.analyse(data / "infrasound", plain.model, ignore_from=[(235, 265)])
    expected = [(each.start_s, each.excess_db) for each in plain.events if each.azimuth_deg > 300]
    assert len(expected) >= 2
    alarms = [(each.start_s, each.excess_db) for each in ignoring.events if not each.ignored]
    np.testing.assert_allclose(alarms, expected, rtol=0, atol=0.1)


def test_real_wind_breaks_no_sensor_even_with_no_band(data):
    result = faintwatch.analyse(data / "infrasound")
    assert result.model.tracking == "gusts"
    assert not [notice for notice in result.notices if notice.kind == "sensor"]
    for first_s, last_s, azimuth_deg in [(415, 430, 318), (600, 635, 250), (800, 830, 321)]:
        found = [event.azimuth_deg for event in result.events if first_s <= event.start_s <= last_s]
        assert found[:1] == [pytest.approx(azimuth_deg, abs=5)]
