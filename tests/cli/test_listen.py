"""`faintwatch listen`, through PortAudio and ALSA, on a virtual device."""

import time

import numpy as np
import pytest
import zmq
from numpy.testing import assert_array_equal

import faintwatch
from faintwatch.recordings.soundcard import SampleClock
from faintwatch_client import wire
from tests.support.command import Command
from tests.support.server import PATIENCE_S, Server
from tests.support.sound_card import plug_in
from tests.support.traffic import RATE_HZ, model_file, scene, scene_model, spans


@pytest.fixture
def card(tmp_path, tool, monkeypatch):
    """The folder that controls the device `array`."""
    plug_in(tmp_path, tool, monkeypatch, "array", 4, RATE_HZ)
    count = np.arange(RATE_HZ * 300)
    np.c_[count % 2**15, count // 2**15, -(count % 7), count % 5].astype("<i2").tofile(tmp_path / "samples")
    return tmp_path


def test_an_overflow_and_an_outage_are_gaps(card):
    with zmq.Context() as context, context.socket(zmq.PULL) as server:
        server.linger, server.rcvtimeo = 0, 1000 * PATIENCE_S
        address = f"tcp://127.0.0.1:{server.bind_to_random_port('tcp://127.0.0.1')}"
        stretches = []
        """For each unbroken stretch: its first sample, its end, and the device's own count at each."""

        def receive(n_stretches):
            while len(stretches) < n_stretches or stretches[-1][1] - stretches[-1][0] < RATE_HZ / 4:
                frame = wire.decode_frame(server.recv_multipart())
                assert abs(frame.time_ns - time.time_ns()) < PATIENCE_S * 10**9
                count = frame.samples() @ [2**30, 2**15]
                if not stretches or frame.sample != stretches[-1][1]:
                    stretches.append([frame.sample, frame.sample, count[0], count[0]])
                assert_array_equal(count, stretches[-1][3] + np.arange(len(count)))
                stretches[-1][1::2] = frame.sample + len(count), count[-1] + 1

        flags = ("--stream", "hall", "--frames", address, "--channels", "2,1", "--skip-start", "0.1")
        with Command("listen", "--device", "ARR", *flags) as listen:
            receive(1)
            (card / "overflow").touch()
            receive(2)
            (card / "plugged").unlink()
            listen.wait_for_text("array has gone away")
            (card / "plugged").touch()
            receive(3)
            assert listen.stop() == 0
            assert "overflowed" in listen.err
            assert "array is back" in listen.err
    first, second, third = stretches
    assert (first[0], first[2], third[2]) == (0, 0.1 * RATE_HZ, 0.1 * RATE_HZ)
    assert second[2] - first[3] >= RATE_HZ / 2
    assert first[1] < second[0] < second[1] < third[0]


def test_the_length_of_a_gap_is_the_time_that_passed_whatever_the_delay_of_a_block():
    clock = SampleClock(1000)
    firsts = [
        clock.place(20, 5 + 0.02 * n + delay_s, after_loss=not n) for n, delay_s in enumerate([0.3, 0, 0.1])
    ]
    assert firsts == [0, 20, 40]
    assert clock.place(20, 5 + 0.5, after_loss=True) == 500
    assert clock.place(20, 5 + 0.5, after_loss=True) == 521


def test_it_gives_the_events_of_the_same_samples_in_a_file(card):
    counts = np.round(2**15 * scene(30, [0.7, 1.6])).astype("<i2")
    counts.tofile(card / "samples")
    expected = faintwatch.scan(scene_model(), counts[: 3 * RATE_HZ] / 2**15)
    with (
        Server("--model", model_file(card)) as server,
        Command(
            "listen", "--device", "array", "--stream", "hall", "--frames", server.frames, "--skip-start", 0
        ),
    ):
        server.wait(lambda: len(spans(server.journal())) >= 2, "two events")
        assert len(expected) == 2
        assert spans(server.journal())[:2] == spans(expected)


@pytest.mark.parametrize(
    ("flags", "status", "text"),
    [
        (["--list"], 0, "0  array  (4 channels, 8000 Hz)"),
        (["--device", "usb", "--stream", "a"], 2, "fits no device; those with inputs are: 0: array"),
        (["--device", "0", "--stream", "a", "--rate", "48000"], 2, "--rate"),
        (["--device", "0", "--stream", "a", "--channels", "1-5"], 2, "1 to 4"),
    ],
)
def test_listing_and_refusals(card, flags, status, text):
    with Command("listen", *flags) as listen:
        assert listen.process.wait(PATIENCE_S) == status
        assert text in listen.out + listen.err
