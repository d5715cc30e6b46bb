"""Stations that arrive at different times."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from faintwatch.server.ingest import alignment
from faintwatch.server.ingest.alignment import Aligner

RATE_HZ, WAIT_S = 10, 30
X = np.random.default_rng(0).standard_normal((6000, 4))


def records(channel, length, delay_s=1.0, start=0, stop=6000, clock_error_s=0.0):
    """(arrival, channel, start time, values) for each record, which is sent when it is full."""
    spans = [(at, min(at + length, stop)) for at in range(start, stop, length)]
    return [(b / RATE_HZ + delay_s, channel, a / RATE_HZ + clock_error_s, X[a:b, channel]) for a, b in spans]


def align(*channels):
    """What comes out, on the input's clock, and for each sample how long after its time it came out."""
    aligner = Aligner("ABCD", RATE_HZ, WAIT_S)
    waiting = sorted((each for channel in channels for each in channel), key=lambda each: -each[0])
    out, lag_s, reached = np.full((len(X) + 9000, 4), np.nan), np.full(len(X) + 9000, np.nan), 0
    for now in np.arange(0, 800, 0.5):
        while waiting and waiting[-1][0] <= now:
            _, channel, start_s, values = waiting.pop()
            aligner.add(channel, round(start_s * 1e9), values, now)
        for block in aligner.take(now):
            assert block.sample >= reached
            assert np.isfinite(block.samples).any(axis=1).all()
            reached = block.sample + len(block.samples)
            rows = round(block.time_ns * RATE_HZ / 1e9) + np.arange(len(block.samples))
            out[rows], lag_s[rows] = block.samples, now - rows / RATE_HZ
    return out[: len(X)], lag_s[: len(X)]


def test_records_of_any_length_and_delay_within_the_wait_lose_nothing():
    out, lag_s = align(
        records(0, 7), records(1, 113, 9), records(2, 50, 20, clock_error_s=0.03), records(3, 200)
    )
    assert_array_equal(out, X)
    assert lag_s.max() <= 25.5


def test_it_goes_on_without_a_station_that_stops_and_takes_it_back():
    away = records(3, 50, stop=1000) + records(3, 50, 10, start=3000)
    out, lag_s = align(records(0, 20), records(1, 20), records(2, 20), away)
    assert_array_equal(out[:, :3], X[:, :3])
    assert_array_equal(out[:1000], X[:1000])
    assert np.isnan(out[1000:3000, 3]).all()
    assert_array_equal(out[3200:], X[3200:])
    assert WAIT_S <= lag_s.max() <= WAIT_S + 4
    assert lag_s[1500:3000].max() <= 3.5, (
        "a station that is known to be late is not waited for again and again"
    )


def test_a_station_that_never_comes_or_is_always_too_late_holds_nothing_up():
    out, lag_s = align(records(0, 20), records(1, 20), records(2, 20, 100))
    assert_array_equal(out[:, :2], X[:, :2])
    assert np.isnan(out[:, 2:]).all()
    assert lag_s[500:].max() <= 3.5


def test_a_gap_that_all_share_repeats_and_a_ragged_start():
    channels = [records(n, 30 + n, start=5 * n, stop=2000) + records(n, 30, start=2100) for n in range(4)]
    out, _ = align(*channels, records(1, 64, 3, start=640, stop=1280))
    expected = X.copy()
    expected[:15] = expected[2000:2100] = np.nan
    assert_array_equal(out, expected)


@pytest.mark.parametrize("error_s", [-500, 500])
def test_one_station_with_a_wrong_clock_does_not_make_the_others_late(error_s):
    wrong = records(3, 20, stop=1000) + records(3, 20, start=1000, clock_error_s=error_s)
    out, _ = align(records(0, 20), records(1, 20), records(2, 20), wrong)
    assert_array_equal(out[:, :3], X[:, :3])


def test_what_is_held_is_bounded_even_if_the_wait_is_not(monkeypatch):
    monkeypatch.setattr(alignment, "_MOST_HELD_VALUES", 1000)
    aligner, passed = Aligner("AB", RATE_HZ, 1e9), 0
    for _, channel, start_s, values in records(0, 100):
        aligner.add(channel, round(start_s * 1e9), values, 0)
        passed += sum(len(block.samples) for block in aligner.take(0))
    assert passed >= len(X) - 1000
