import io
import sys
import threading
import time

import msgpack
import numpy as np
import pytest
import soundfile
import zmq

from tests.support.commands import run
from tests.support.mock_server import Curve, bind
from tests.support.recordings import START, counts, trace, write_mseed

X = counts(1000)


def push_to(socket, *arguments):
    """Run `push` while `socket` plays the server. Gives the outcome, the headers and the samples."""
    frames, address = [], bind(socket)

    def receive():
        while not (frames and frames[-1][0].get("end")) and socket.poll(20_000):
            header, payload = socket.recv_multipart()
            header = msgpack.unpackb(header)
            frames.append((header, np.frombuffer(payload, header["dtype"]).reshape(-1, header["channels"])))

    server = threading.Thread(target=receive, daemon=True)
    server.start()
    outcome = run("push", *arguments, "--frames", address)
    assert outcome.status == 0, outcome.err
    server.join()
    return outcome, [header for header, _ in frames], np.vstack([samples for _, samples in frames])


@pytest.fixture
def pull():
    with zmq.Context() as context, context.socket(zmq.PULL) as socket:
        yield socket


@pytest.fixture
def wav(tmp_path):
    soundfile.write(tmp_path / "north field.wav", X, 100)
    return tmp_path / "north field.wav"


def test_fast_sends_everything_and_then_an_end(pull, wav):
    before_ns = time.time_ns()
    _, headers, x = push_to(pull, wav, "--fast", "--channels", "1,3")
    np.testing.assert_array_equal(x * 32768, X[:, [0, 2]])
    assert {(header["stream"], header["rate_hz"]) for header in headers} == {("north-field", 100)}
    assert [header["sample"] for header in headers if header.get("end")] == [1000]
    assert before_ns < headers[0]["time_ns"] < time.time_ns()


def test_real_time_follows_the_samples_and_does_not_wait_out_a_gap(pull, tmp_path, monkeypatch):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds

    clock = Clock()
    monkeypatch.setattr("faintwatch.cli.commands.push.time", clock)
    pieces = [(X[:400], 0), (X[400:], 3600)]
    traces = [trace(x[:, n], name, after_s=after_s) for n, name in enumerate("ABC") for x, after_s in pieces]
    _, headers, x = push_to(pull, write_mseed(tmp_path / "a", traces), "--stream", "quake")
    np.testing.assert_array_equal(x, X)
    assert clock.now == pytest.approx(10, abs=0.05)
    assert [header["sample"] for header in headers] == [*range(0, 400, 2), *range(360_000, 360_601, 2)]
    assert all(header["time_ns"] == START.ns + header["sample"] * 10**7 for header in headers[:-1])


def test_standard_input(pull, wav, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(wav.read_bytes()))))
    _, headers, x = push_to(pull, "-", "--fast")
    np.testing.assert_array_equal(x * 32768, X)
    assert headers[0]["stream"] == "stdin"


def test_keys(wav, tmp_path):
    curve = Curve(tmp_path)
    try:
        socket = curve.socket(zmq.PULL)
        keys = ("--server-key", curve.server_public, "--key")
        _, _, x = push_to(socket, wav, "--fast", *keys, curve.listed)
        assert len(x) == len(X)
        refused = run("push", wav, "--fast", "--frames", socket.last_endpoint.decode(), *keys, curve.unlisted)
        assert refused.status == 1
        assert "key" in refused.err
    finally:
        curve.close()


@pytest.mark.parametrize("flags", [(), ("--fast",)])
def test_with_no_server_it_fails_and_says_so(wav, tmp_path, flags):
    address = f"ipc://{tmp_path}/no"
    outcome = run("push", wav, "--frames", address, "--timeout", 0.2, *flags)
    assert outcome.status == 1
    assert address in outcome.err
    assert "Sent" not in outcome.err


def test_a_server_that_stops_reading_is_a_failure(pull, tmp_path):
    pull.rcvhwm = 1
    np.save(tmp_path / "big.npy", np.zeros((4_000_000, 8), np.int8))
    outcome = run(
        "push", tmp_path / "big.npy", "--rate", 1, "--fast", "--frames", bind(pull), "--timeout", 0.3
    )
    assert outcome.status == 1
    assert "takes no frames" in outcome.err


def test_a_bad_stream_name(pull, wav):
    run("push", wav, "--frames", bind(pull), "--stream", "a b").refuses("stream name")
