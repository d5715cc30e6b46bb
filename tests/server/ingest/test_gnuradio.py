"""A radio's overflows and times, from its `rx_time` tags."""

import struct

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from faintwatch.server.ingest.gnuradio import Decoder
from faintwatch.settings import GnuRadioSettings
from faintwatch_client.wire import WireError
from tests.support.gnuradio import tagged

X = np.arange(2000).reshape(-1, 2).astype(np.complex64)
UTC_S = 1_700_000_000


def decoder():
    return Decoder("radio", GnuRadioSettings(address="tcp://127.0.0.1:1", channels=2, rate=1000, tags=True))


def decode(*messages):
    """(run, sample, length, seconds after UTC_S) for each frame, and all the samples."""
    frames = [frame for reader in [decoder()] for message in messages for frame in reader.decode(message)]
    times = [frame.time_ns and (frame.time_ns - UTC_S * 10**9) / 1e9 for frame in frames]
    places = [
        (frame.run, frame.sample, frame.n_samples, time) for frame, time in zip(frames, times, strict=True)
    ]
    return places, np.vstack([frame.samples() for frame in frames])


def test_an_overflow_is_a_gap_wherever_it_falls_and_a_retune_is_none():
    places, samples = decode(
        tagged(0, X[:400], {0: UTC_S, 300: UTC_S + 0.35}),
        tagged(400, X[400:600]),
        tagged(600, X[600:], {600: UTC_S + 0.9, 700: UTC_S + 1.0}),
    )
    assert places == [
        (0, 0, 300, 0),
        (0, 350, 100, 0.35),
        (0, 450, 200, 0.45),
        (0, 900, 100, 0.9),
        (0, 1000, 300, 1),
    ]
    assert_array_equal(samples, X)


def test_a_clock_that_was_not_set_shows_overflows_but_gives_no_time_until_it_is():
    places, _ = decode(tagged(0, X[:300], {0: 5, 100: 5.25, 200: UTC_S}))
    assert places == [(0, 0, 100, None), (0, 250, 100, None), (1, 200, 100, 0)]


def test_a_loss_after_the_sink_is_not_counted_again_and_a_restart_forgets_the_old_times():
    places, _ = decode(
        tagged(0, X[:100], {0: UTC_S}), tagged(200, X[:100], {200: UTC_S + 0.21}), tagged(0, X[:100])
    )
    assert places == [(0, 0, 100, 0), (0, 210, 100, 0.21), (1, 0, 100, None)]


def test_joining_late_the_first_overflow_is_still_a_gap():
    places, _ = decode(tagged(5000, X[:200], {5100: UTC_S}))
    assert places == [(0, 5000, 100, None), (0, 5101, 100, 0)]


def test_damaged_tags_give_frames_or_a_refusal():
    whole, random, reader, refused = (
        tagged(7, X[:20], {7: UTC_S, 12: UTC_S + 1}),
        np.random.default_rng(0),
        decoder(),
        0,
    )
    for trial in range(3000):
        message = np.frombuffer(whole, np.uint8).copy()
        message[random.integers(0, len(whole) - X[:20].nbytes, 2)] = random.integers(0, 256, 2)
        try:
            frames = reader.decode(message.tobytes()[: None if trial % 5 else trial % len(whole)])
        except WireError:
            refused += 1
            continue
        assert all(0 <= frame.sample < 2**63 and len(frame.samples()) == frame.n_samples for frame in frames)
        assert sum(frame.n_samples for frame in frames) <= len(whole) // 16
    assert 500 < refused < 2900
    with pytest.raises(WireError, match="Pass Tags"):
        reader.decode(struct.pack("<HBQQ", 0x5FF0, 1, 0, 2**60))
