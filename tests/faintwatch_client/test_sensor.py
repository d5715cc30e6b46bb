import subprocess
import sys
import time

import numpy as np
import pytest
import zmq

from faintwatch_client import Sensor, wire
from tests.support.mock_server import bind

BLOCK = np.ones((100, 2), np.int16)


@pytest.fixture
def pull():
    with zmq.Context.instance().socket(zmq.PULL) as socket:
        socket.linger = 0
        bind(socket)
        yield socket


@pytest.fixture
def address(pull):
    return pull.last_endpoint.decode()


@pytest.fixture
def nowhere(tmp_path_factory):
    """An address where no server is, until the test binds it."""
    return f"ipc://{tmp_path_factory.mktemp('ipc')}/s"


def until_end(socket):
    frames = []
    while not (frames and frames[-1].end):
        assert socket.poll(20_000)
        frames.append(wire.decode_frame(socket.recv_multipart()))
    return frames


def test_a_large_block_arrives_whole_in_timed_frames(pull, address):
    x = np.random.default_rng(0).standard_normal((100_000, 4)).astype(np.float32)
    buffer = x.copy()
    with Sensor("a", 1000, address) as sensor:
        sensor.send(buffer, time_ns=5)
        buffer[:] = 0
    frames = until_end(pull)
    assert len(frames) > 2
    np.testing.assert_array_equal(np.concatenate([frame.samples() for frame in frames]), x)
    assert [frame.sample for frame in frames[1:]] == list(np.cumsum([f.n_samples for f in frames[:-1]]))
    assert all(frame.time_ns == 5 + frame.sample * 10**6 for frame in frames[:-1])


def test_frames_carry_their_time_and_the_names_of_their_channels(pull, address):
    with Sensor("a", 1000, address, channel_names=("x", "y")) as sensor:
        with pytest.raises(ValueError, match=r"expected \(n_samples, 2\)"):
            sensor.send(np.ones((100, 3)))
        before_ns = time.time_ns()
        sensor.send(BLOCK)
        after_ns = time.time_ns()
        sensor.send(BLOCK, time_ns=7)
        sensor.send(BLOCK)
    live, given, carried, _ = frames = until_end(pull)
    assert before_ns <= live.time_ns + 10**8 <= after_ns
    assert (given.time_ns, carried.time_ns) == (7, 7 + 10**8)
    assert {frame.channel_names for frame in frames} == {("x", "y")}


def test_gaps_runs_and_iq(pull, address):
    for _ in range(2):
        with Sensor("a", 1000, address, scale=2) as sensor:
            sensor.send(np.ones((10, 3, 2), np.int16), sample=2**33)
            sensor.skip(5)
            sensor.send(np.ones((1, 3, 2), np.int16))
        frames = until_end(pull)
        assert [frame.sample - 2**33 for frame in frames] == [0, 15, 16]
        assert frames[1].samples().tolist() == [[2 + 2j] * 3]
    with Sensor("a", 1000, address) as sensor:
        sensor.send(BLOCK)
    assert until_end(pull)[0].run != frames[0].run


def test_dropped_samples_equal_the_gap_that_the_server_sees(nowhere):
    with Sensor("a", 1000, nowhere, when_full="drop", queue_frames=4) as sensor:
        for _ in range(10):
            sensor.send(BLOCK)
        assert sensor.dropped_samples == 600
        pull = zmq.Context.instance().socket(zmq.PULL)
        pull.bind(nowhere)
    with pull:
        frames = until_end(pull)
    assert frames[-1].sample - sum(frame.n_samples for frame in frames) == 600


def test_blocking_gives_up_at_its_timeout(nowhere):
    sensor = Sensor("a", 1000, nowhere, timeout_s=0.1, queue_frames=2)
    with pytest.raises(TimeoutError, match=nowhere):
        sensor.wait_connected(0.05)
    sensor.send(BLOCK)
    sensor.send(BLOCK)
    with pytest.raises(TimeoutError, match="faintwatch serve"):
        sensor.send(BLOCK)
    assert (sensor.dropped_samples, sensor.next_sample) == (100, 300)
    with pytest.raises(TimeoutError, match="not sent"):
        sensor.close()


def test_close_reports_frames_that_never_left(nowhere, caplog):
    sensor = Sensor("a", 1000, nowhere, timeout_s=0.1)
    sensor.send(BLOCK)
    with pytest.raises(TimeoutError, match="not sent"):
        sensor.close()
    with Sensor("a", 1000, nowhere, timeout_s=0.1, when_full="drop") as sensor:
        sensor.send(BLOCK)
    assert "not sent" in caplog.text
    with pytest.raises(ValueError, match="closed"):
        sensor.send(BLOCK)


def test_a_process_that_exits_at_once_loses_nothing_to_a_slow_server():
    with zmq.Context.instance().socket(zmq.PULL) as pull:
        pull.rcvhwm = 1
        script = (
            "import sys, numpy, faintwatch_client\n"
            "with faintwatch_client.Sensor('a', 1000, sys.argv[1], queue_frames=8) as sensor:\n"
            "    sensor.send(numpy.ones((2_000_000, 8), 'f4'))\n"
        )
        with subprocess.Popen([sys.executable, "-c", script, bind(pull)]) as process:
            assert sum(frame.n_samples for frame in until_end(pull)) == 2_000_000
        assert process.returncode == 0


def test_sending_goes_on_after_a_server_restart(pull, address):
    with zmq.Context.instance().socket(zmq.PULL) as second, Sensor("a", 1000, address) as sensor:
        sensor.send(BLOCK)
        assert pull.poll(20_000)
        pull.close()
        bind(second, address)
        deadline = time.monotonic() + 20
        while not second.poll(10) and time.monotonic() < deadline:
            sensor.send(BLOCK)
        sensor.close()
        frames = until_end(second)
    assert [frame.sample for frame in frames] == list(range(frames[0].sample, sensor.next_sample + 1, 100))


def test_keys(curve):
    with curve.socket(zmq.PULL) as pull:
        address = bind(pull)
        with (
            pytest.raises(ConnectionRefusedError, match="does not allow this key"),
            Sensor("bad", 1000, address, key=curve.unlisted, server_key=curve.server_public) as sensor,
        ):
            sensor.send(BLOCK)
        for keys in ({}, {"key": curve.listed, "server_key": curve.unlisted}):
            with (
                Sensor("bad", 1000, address, **keys) as sensor,
                pytest.raises(ConnectionRefusedError, match="keys"),
            ):
                sensor.wait_connected(2)
        with Sensor("good", 1000, address, key=curve.listed, server_key=curve.server_public) as sensor:
            sensor.wait_connected()
            sensor.send(BLOCK)
        assert [frame.stream for frame in until_end(pull)] == ["good", "good"]


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (np.ones((2, 100)), r"\(2, 100\), expected \(n_samples, 2\); is the array transposed"),
        (np.ones(100), r"expected \(n_samples, 2\)"),
        (np.ones((100, 2), np.int64), "int64; convert"),
    ],
)
def test_a_bad_block_is_refused_and_takes_no_time_on_the_clock(address, block, message):
    with Sensor("a", 1000, address) as sensor:
        sensor.send(BLOCK)
        with pytest.raises(ValueError, match=message):
            sensor.send(block)
        assert sensor.next_sample == 100


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stream": "a b"}, "stream name"),
        ({"rate_hz": 0}, "rate_hz"),
        ({"address": "127.0.0.1:1"}, "tcp://HOST:PORT"),
        ({"when_full": "wait"}, "when_full"),
        ({"channel_names": "xy"}, "channel_names"),
        ({"channel_names": [1, 2]}, "channel_names"),
    ],
)
def test_bad_settings(nowhere, change, message):
    with pytest.raises(ValueError, match=message):
        Sensor(**{"stream": "a", "rate_hz": 1000, "address": nowhere} | change)
