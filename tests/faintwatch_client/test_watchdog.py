"""A sensor on links that fail. The watchdog's waits are shortened, and all else is real."""

import time

import numpy as np
import pytest
import zmq

from faintwatch_client import Sensor, watchdog, wire
from tests.support.mock_server import bind
from tests.support.relay import Relay
from tests.support.server import wait_for

pytestmark = pytest.mark.skipif(not watchdog.IS_SUPPORTED, reason="it needs Linux's TCP_INFO")
BLOCK = np.zeros((8000, 8), np.int16)


@pytest.fixture
def pull():
    with zmq.Context.instance().socket(zmq.PULL) as socket:
        socket.linger, socket.rcvhwm = 0, 1
        yield socket


@pytest.mark.parametrize(("failure", "limit"), [(Relay.vanish, "UNANSWERED_S"), (Relay.mute, "_MUTE_S")])
def test_a_sensor_leaves_a_link_that_leads_nowhere(pull, monkeypatch, failure, limit):
    monkeypatch.setattr(watchdog, "UNANSWERED_S", 1e6)
    monkeypatch.setattr(watchdog, "_MUTE_S", 1e6)
    monkeypatch.setattr(watchdog, limit, 0.5)
    with (
        Relay(bind(pull)) as relay,
        Sensor("a", 16000, relay.address, when_full="drop", timeout_s=0.1, queue_frames=4) as sensor,
    ):
        sensor.send(BLOCK)
        assert pull.poll(20_000)
        pull.recv_multipart()
        failure(relay)
        wait_for(lambda: sensor.send(BLOCK) or pull.poll(0), "frames to come over a new connection")
        assert wire.decode_frame(pull.recv_multipart()).sample > 0
        relay.mute()


def test_a_sender_that_is_held_back_loses_nothing(pull, monkeypatch):
    monkeypatch.setattr(watchdog, "UNANSWERED_S", 0.1)
    monkeypatch.setattr(watchdog, "_MUTE_S", 0.1)
    monkeypatch.setattr(watchdog, "_CHECK_EVERY_S", 0.05)
    with Sensor("a", 100, bind(pull), timeout_s=3, queue_frames=2) as sensor:
        sensor.wait_connected(20)
        with pytest.raises(TimeoutError):  # noqa: PT012
            for _ in range(10_000):
                sensor.send(BLOCK, time_ns=time.time_ns() // 2)
        queued = sensor.next_sample - sensor.dropped_samples
        for expected in range(0, queued, len(BLOCK)):
            assert pull.poll(20_000)
            assert wire.decode_frame(pull.recv_multipart()).sample == expected
