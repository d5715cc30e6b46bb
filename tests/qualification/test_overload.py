"""Senders that are too fast, too many or too large."""

import contextlib
import os
import re
import signal
import threading

import numpy as np
import pytest

from faintwatch_client import Sensor
from tests.support.server import Server, descendants
from tests.support.traffic import (
    RATE_HZ,
    TRAINING_FLAGS,
    Listener,
    Sender,
    live_sender,
    looped_scene,
    model_file,
    scene,
)

QUIET = looped_scene(4)
LIMIT = 4 * 2**20


@contextlib.contextmanager
def frozen(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def push_fast(server, stream, turns):
    """Half a megabyte a turn, from a sensor that closes as soon as it can."""

    def push():
        with Sensor(stream, RATE_HZ, server.frames, timeout_s=90) as sensor:
            for _ in range(turns):
                for block in np.split(QUIET, 8):
                    sensor.send(block)

    thread = threading.Thread(target=push)
    thread.start()
    return thread


def test_fast_senders_are_held_back_and_lose_nothing_even_in_training():
    with Server("--train-for=3", *TRAINING_FLAGS, settings=f"max_queue_bytes = {LIMIT}") as server:
        pushes = [push_fast(server, stream, 60) for stream in "ab"]
        for stream, push in zip("ab", pushes, strict=True):
            push.join()
            status = server.wait_processed(stream, 60 * len(QUIET))
            assert (status["samples_lost"], status["frames_rejected"]) == (0, 0)
        assert server.metric("backpressure_seconds_total") > 0


@pytest.mark.parametrize("stuck", [False, True])
def test_a_flood_does_not_harm_a_live_stream(tmp_path, stuck):
    """While its worker runs, the flood is only slowed. With that stuck, it is dropped, and counted."""
    settings = f"max_queue_bytes = {LIMIT if stuck else 16 * LIMIT}"
    with (
        Server("--model", model_file(tmp_path), "--workers=2", "--no-adapt", settings=settings) as server,
        Listener(server.events) as listener,
    ):
        floods_worker = descendants(server.process.pid)[0]
        with Sender(server.frames) as sender:
            sender.frame("flood", 0, QUIET[:0], end=True)
            server.wait(lambda: server.status("flood"))
        with live_sender(server.frames, ["live"], looped_scene(30, np.arange(0.25, 30, 0.5))) as sent:
            listener.wait("event", 6, stream="live")
            with frozen(floods_worker) if stuck else contextlib.nullcontext():
                push = push_fast(server, "flood", 30 if stuck else 200)
                if stuck:
                    listener.wait("notice", 2, stream="flood", kind="overload")
                listener.wait("event", len(listener.found("event", stream="live")) + 4, stream="live")
                assert server.metric("queue_bytes") < server.metric("queue_limit_bytes") + 2**17
            push.join()
        total = (30 if stuck else 200) * len(QUIET)
        flood, live = server.wait_processed("flood", total), server.wait_processed("live", sent[0])
        assert flood["samples"] + flood["samples_lost"] == total
        assert (flood["samples_lost"] > 0, flood["events"], live["samples_lost"]) == (stuck, 0, 0)


def test_past_each_limit_comes_a_refusal_that_names_it():
    settings = """
        max_streams = 4
        silent_after = '1h'
        max_channels = 16
        max_training_bytes = '400MiB'
        train_for = '1000000smp'
        streams.greedy.train_for = '1d'
    """
    x = scene(0.1)
    with (
        Server("--workers=2", settings=settings) as server,
        Sender(server.frames) as sender,
        Listener(server.events) as listener,
    ):

        def refusal(stream, block=x):
            sender.frame(stream, 0, block)
            return listener.wait("notice", stream=stream, kind="rejected")[0]["message"]

        assert "max_channels" in refusal("wide", np.tile(x, 5))
        assert "(max_training_bytes); shorten train_for" in refusal("greedy")
        sender.frame("first", 0, x)
        assert "1 other streams are training" in refusal("second")
        for index in range(300):
            sender.frame(f"made-up-{index}", 0, x[:, :1])
        server.wait(
            lambda: server.metric("frames_rejected_total") > 0 and "made-up-299" in server.get("/metrics")[1]
        )
        labels = set(re.findall(r'stream="([^"]+)"', server.get("/metrics")[1]))
        assert len(labels) <= 4
        assert "first" in labels


def test_streams_past_the_limit_are_refused(tmp_path):
    settings = "max_streams = 2\nmax_journal_messages = 3\nmax_clips_bytes = '400kB'"
    with (
        Server("--model", model_file(tmp_path), state=tmp_path / "state", settings=settings) as server,
        Sender(server.frames) as sender,
        Listener(server.events) as listener,
    ):
        for stream in "abc":
            sender.send(stream, scene(3, [1.0, 2.0]), end=True)
        assert "limit of 2 streams" in listener.wait("notice", stream="c")[0]["message"]
        listener.wait("event", 8)
        assert set(server.request("status")["streams"]) == {"a", "b"}
        server.wait(lambda: len(server.journal()) == 3, "the journal to be pruned")
        assert {message["stream"] for message in server.journal()} == {"a", "b"}
        server.wait(lambda: len(list(server.state.glob("clips/*/*/raw.wav"))) == 1, "clips to be pruned")
