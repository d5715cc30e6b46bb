"""A real server with no model."""

import json
import os
import signal

import numpy as np
import pytest
import soundfile

from faintwatch.cli import main
from tests.support.server import Server, fitting_processes
from tests.support.traffic import (
    RATE_HZ,
    TRAINING_FLAGS,
    Listener,
    Sender,
    model_file,
    onsets_s,
    scene,
    scene_model,
    spans,
)

X = scene(6, [3.2, 5.0])


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    settings = f"[streams.'veteran*']\nmodel = '{model_file(tmp_path_factory.mktemp('model'))}'"
    with Server("--train-for=3", *TRAINING_FLAGS, settings=settings) as server:
        yield server


def test_the_valve_gives_the_same_events_live_as_from_its_file(data, capsys):
    """Without adaptation, since the server takes up a refit when it is ready, and `scan` at once."""
    path = data / "factory" / "valve_normal.wav"
    assert main(["scan", str(path), "--train", "0:2.4", "--no-adapt", "--json"]) == 0
    scanned = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert len(scanned) >= 4
    x, rate_hz = soundfile.read(path, dtype="int16")
    with (
        Server("--train-for=2.4", "--no-adapt") as server,
        Sender(server.frames) as sender,
        Listener(server.events) as listener,
    ):
        sender.send("valve", x, size=1024, end=True, rate_hz=rate_hz)
        server.wait_processed("valve", len(x))
        listener.catch_up()
        assert spans(listener.found("event")) == spans(scanned)
        counts = [server.metric(f"{name}_total") for name in ("samples", "samples_lost", "events", "frames")]
        assert counts == [len(x), 0, len(scanned), -(-len(x) // 1024)]


def test_training_drops_nothing_and_holds_up_no_other_stream(server, sender, listener):
    sender.send("veteran", X[:100])
    server.wait_processed("veteran", 100)
    sender.send("novice", X[:12000])
    server.wait(lambda: server.status("novice").get("progress") == 0.5)
    assert server.status("novice")["state"] == "training"
    server.wait(lambda: not fitting_processes(server), "earlier fits to end")
    sender.send("novice", X[12000:], first=12000, end=True)
    # Freezing the training makes it as long as this test needs, on any machine.
    [trainer] = server.wait(lambda: fitting_processes(server))
    os.kill(trainer, signal.SIGSTOP)
    try:
        sender.send("veteran", X[100:], first=100, end=True)
        listener.wait("event", 4, stream="veteran")
        assert not listener.found("notice", stream="novice", kind="trained")
    finally:
        os.kill(trainer, signal.SIGCONT)
    status = server.wait_processed("novice", len(X))
    assert (status["samples"], status["state"]) == (len(X), "watching")
    assert onsets_s(server.journal(stream="novice")) == pytest.approx([3.2, 5.0], abs=0.02)


def test_a_stream_that_ends_in_training_says_so_and_may_come_back_changed(server, sender, listener):
    sender.send("brief", X[:8000, :3], end=True, run=1)
    message = listener.wait("notice", stream="brief", kind="training")[0]["message"]
    assert "ended during training, with 1 s gathered of 3 s" in message
    sender.send("brief", X, end=True, run=2)
    assert onsets_s(listener.wait("event", 4, stream="brief")) == pytest.approx([3.2, 5.0], abs=0.02)


def test_a_failed_training_is_explained_and_tried_again(server, sender, listener):
    sender.send("flat", np.concatenate([np.zeros((3 * RATE_HZ, 4), np.float32), X]), end=True)
    assert "training failed" in listener.wait("notice", stream="flat", kind="training")[0]["message"]
    assert onsets_s(listener.wait("event", 4, stream="flat")) == pytest.approx([6.2, 8.0], abs=0.02)


def test_a_link_that_keeps_breaking_still_trains(server, sender, listener):
    x = scene(14)
    for start in range(0, len(x), 16000):
        sender.send("lossy", x[start : start + 15900], first=start)
    listener.wait("notice", stream="lossy", kind="trained")
    assert "from 3 s" in listener.found("notice", stream="lossy", kind="trained")[0]["message"]


def test_retraining_leaves_no_blind_time(server, sender, listener, capsys):
    x = scene(8, [0.5, 6.0])
    sender.send("veteran-2", x[:8000])
    old = listener.wait("event", 2, stream="veteran-2")[0]["model"]
    assert main(["retrain", "veteran-2", "--control", server.control]) == 0
    assert "next 3 s" in capsys.readouterr().out
    sender.send("veteran-2", x[8000:40000], first=8000)
    listener.wait("notice", stream="veteran-2", kind="trained")
    sender.send("veteran-2", x[40000:], first=40000, end=True)
    events = listener.wait("event", 4, stream="veteran-2")
    assert onsets_s(events) == pytest.approx([0.5, 6.0], abs=0.02)
    assert events[-1]["model"] != old

    server.request("retrain", stream="veteran-2")
    sender.send("veteran-2", scene(2, [1.0]), end=True, run="another")
    assert onsets_s(listener.wait("event", 6, stream="veteran-2"))[-1] == pytest.approx(1.0, abs=0.02)


def test_a_killed_server_resumes_without_training_unless_the_settings_changed(tmp_path):
    with Server("--train-for=3", *TRAINING_FLAGS, state=tmp_path) as server:
        with Sender(server.frames) as sender, Listener(server.events) as listener:
            sender.send("hall", X[: 3 * RATE_HZ])
            listener.wait("notice", kind="trained")
        server.kill()
        server.start()
        with Sender(server.frames) as sender, Listener(server.events) as listener:
            sender.frame("hall", 0, X[:100, :3])
            assert "saved model has 4" in listener.wait("notice", kind="rejected")[0]["message"]
            sender.send("hall", scene(2, [1.0], take=2), end=True)
            assert onsets_s(listener.wait("event", 2)) == pytest.approx([1.0], abs=0.02)
        server.kill()
        server.flags.append("--band=100:2000")
        server.start()
        with Sender(server.frames) as sender, Listener(server.events) as listener:
            sender.send("hall", X[:8000])
            assert server.wait_processed("hall", 8000)["state"] == "training"
            assert server.stop() == 0
            why, stop = (notice["message"] for notice in listener.wait("notice", 2, kind="training"))
            assert ("another band" in why, "the server stopped during training" in stop) == (True, True)


def test_a_model_that_adapted_outlasts_its_sender_and_a_kill(tmp_path):
    # From 1 s on there is a third loud source, for good.
    changed = scene(14, [1.0], burst_samples=13 * RATE_HZ)
    with Server("--model", model_file(tmp_path), "--relearn-after=3", state=tmp_path / "state") as server:
        with Sender(server.frames) as sender:
            sender.send("hall", changed[:80000], run=1, end=True)
            server.wait_processed("hall", 80000)
            server.wait(lambda: server.metric("fits_total", outcome="done"), "the refit")
            sender.send("hall", changed[80000:96000], run=2, end=True)
            before = server.wait_processed("hall", 96000)
        assert (before["events"], before["model"] != scene_model().id) == (1, True)
        server.wait(lambda: list(server.state.glob("models/hall/*.model")), "the model to be saved")
        server.kill()
        server.start()
        with Sender(server.frames) as sender:
            sender.send("hall", changed[96000:], end=True)
            after = server.wait_processed("hall", 16000)
        assert (after["events"], after["state"]) == (0, "watching")
        assert after["model"] != scene_model().id
