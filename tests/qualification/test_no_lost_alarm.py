"""Crashes, stalls, full disks and damaged state. FAINTWATCH_FULL_SIZE=1 runs the full count of kills."""

import json
import os
import random
import re
import resource
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from faintwatch_client import Sensor, Subscriber
from tests.support.server import PATIENCE_S, Server, clean_environment, descendants, is_running, wait_for
from tests.support.traffic import (
    RATE_HZ,
    Listener,
    Sender,
    live_sender,
    looped_scene,
    model_file,
    onsets_s,
    scene,
)

KILLS, WORKERS = (20, 2) if os.environ.get("FAINTWATCH_FULL_SIZE") else (4, 1)
BUSY = looped_scene(2, np.arange(0.2, 2, 0.25))
OPEN_ENDED = scene(1.2, [1.0], burst_samples=4000)


@pytest.fixture
def server(tmp_path, request):
    flags = "--model", model_file(tmp_path), "--no-adapt", f"--workers={getattr(request, 'param', 1)}"
    with Server(*flags, state=tmp_path / "state") as server:
        yield server


def take(subscriber, count):
    messages = [subscriber.receive(PATIENCE_S) for _ in range(count)]
    return [{key: value for key, value in message.items() if key != "server"} for message in messages]


@pytest.mark.parametrize("server", [WORKERS], indirect=True)
def test_what_anyone_saw_is_in_the_journal_after_many_kills(server):
    moments = random.Random(0)
    with Listener(server.events, ["event/"]) as plain, Subscriber(server.events, after=0) as subscriber:
        with live_sender(server.frames, ["a", "b", "c"], BUSY, speed=6):
            for _ in range(KILLS):
                plain.wait("event", run=server.request("status")["run"])
                time.sleep(moments.uniform(0, 0.3))
                family = descendants(server.process.pid)
                server.kill()
                wait_for(lambda family=family: not any(map(is_running, family)), "the workers to die")
                server.start()
        assert server.stop() == 0
        server.start()
        journal = server.journal()
        assert take(subscriber, len(journal)) == journal
        seen = plain.found("event")
    assert [message["seq"] for message in journal] == list(range(1, len(journal) + 1))
    assert all(journal[message["seq"] - 1] == message for message in seen)
    assert len({message["seq"] for message in seen}) == len(seen) > KILLS
    states = {}
    for message in journal:
        states.setdefault(message["id"], []).append(message["state"])
    assert all(pair == ["started", "ended"] for pair in states.values())
    interrupted = sum(message["interrupted"] for message in journal)
    print(f"{KILLS} kills: {len(journal)} in the journal, {len(seen)} seen live, {interrupted} interrupted")


def test_a_subscriber_stalled_past_its_high_water_mark_ends_with_the_full_list(tmp_path):
    server = Server("--model", model_file(tmp_path), "--no-adapt", settings="clips = false")
    server.events = f"ipc://{tmp_path}/e"  # The system buffers far less here than for TCP.
    command = [sys.executable, "-m", "faintwatch", "watch", "--json", "--events", server.events]
    output = tmp_path / "watched"
    with server, output.open("w") as file, Sender(server.frames) as sender:
        watch = subprocess.Popen([*command, "--control", server.control], stdout=file, stderr=subprocess.PIPE)
        try:
            assert b"Watching" in watch.stderr.readline()
            watch.send_signal(signal.SIGSTOP)
            with Listener(server.events, ["event/"], rcvhwm=1) as plain:
                for turn in range(220):
                    sender.frame("a", turn * len(BUSY), BUSY)
                # Or the last event would stay open, and end whenever the stream is found to be silent.
                sender.frame("a", 220 * len(BUSY), BUSY[:100], end=True)
                server.wait_processed("a", 220 * len(BUSY) + 100)
                server.wait(lambda: server.status("a")["ended"], "the end of the stream")
                server.wait(
                    lambda: server.request("events", newest=True, limit=1)["events"][0]["state"] == "ended"
                )
                journal = server.journal()
                plain.catch_up()
                assert len(plain.found("event")) < len(journal), "nothing overflowed, so nothing was shown"
            watch.send_signal(signal.SIGCONT)
            wait_for(lambda: output.read_text().count("\n") >= len(journal), "the subscriber to catch up")
        finally:
            watch.kill()
            watch.communicate()
    watched = [json.loads(line) for line in output.read_text().splitlines()]
    assert [(each["seq"], each["id"]) for each in watched] == [(each["seq"], each["id"]) for each in journal]


def test_a_sensor_and_a_subscriber_live_through_a_crash_in_an_event(server):
    with Subscriber(server.events) as subscriber, Sensor("a", RATE_HZ, server.frames) as sensor:
        subscriber.wait_ready(PATIENCE_S)
        sensor.send(OPEN_ENDED)
        [started] = take(subscriber, 1)
        assert server.status("a")["state"] == "alarm"
        server.kill()
        server.start()
        sensor.send(scene(2, [1.0]))
        closed, *later = take(subscriber, 3)
        assert [started, closed, *later] == server.journal()
    assert (closed["id"], closed["state"], closed["interrupted"]) == (started["id"], "ended", True)
    assert closed["stop_sample"] > closed["start_sample"]
    assert onsets_s(later) == pytest.approx([2.2], abs=0.02)


def test_sigterm_ends_the_open_event_and_writes_its_clip(server):
    with Sender(server.frames) as sender, Listener(server.events) as listener:
        sender.send("a", OPEN_ENDED)
        listener.wait("event")
        family = descendants(server.process.pid)
        for pid in family:  # As a service manager does.
            os.kill(pid, signal.SIGTERM)
        assert server.stop() == 0
        ended = listener.wait("event", state="ended")[0]
    assert not ended["interrupted"]
    assert list(server.state.glob(f"clips/a/*{ended['id']}/cancelled.wav"))
    assert not any(map(is_running, family))


def test_no_frame_vanishes_uncounted_in_a_restart(server):
    """The sender is at full speed, so there are frames in every buffer when the signal comes."""
    block, stop = looped_scene(1), threading.Event()

    def flood():
        while not stop.is_set():
            sensor.send(block)

    with Listener(server.events) as listener, Sensor("a", RATE_HZ, server.frames, queue_frames=8) as sensor:
        sensor.send(block)
        listener.wait("status", stream="a")
        (thread := threading.Thread(target=flood)).start()
        try:
            server.wait(lambda: server.status("a")["samples"] > 100 * RATE_HZ)
            assert server.stop() == 0
            stopped_ns = time.time_ns()
            server.start()
        finally:
            stop.set()
            thread.join()
        sensor.close()
        server.wait(lambda: server.status("a")["ended"] and not server.status("a")["queued_samples"])
        listener.catch_up()
        last = [each for each in listener.found("status", stream="a") if each["time_ns"] <= stopped_ns][-1]
    now = server.status("a")
    assert sum(each["samples"] + each["samples_lost"] for each in (last, now)) == sensor.next_sample


@pytest.mark.parametrize("server", [2], indirect=True)
def test_a_worker_that_crashes_is_replaced_and_the_other_is_untouched(server):
    with Sender(server.frames) as sender, Listener(server.events) as listener:
        first_worker, _ = descendants(server.process.pid)
        sender.send("a", OPEN_ENDED)
        sender.send("b", OPEN_ENDED)
        listener.wait("event", 2)
        os.kill(first_worker, signal.SIGKILL)
        assert "signal 9" in listener.wait("notice", stream="a", kind="failure")[0]["message"]
        rest = scene(4, [1.0], burst_samples=4000)[len(OPEN_ENDED) :]
        sender.send("b", rest, first=len(OPEN_ENDED), end=True)
        sender.send("a", scene(2, [1.0]), first=len(OPEN_ENDED), end=True)
        assert [each["interrupted"] for each in listener.wait("event", 2, stream="a", state="ended")] == [
            True,
            False,
        ]
        assert [each["interrupted"] for each in listener.wait("event", stream="b", state="ended")] == [False]
    assert server.metric("worker_restarts_total") == 1


def test_with_a_full_disk_alarms_go_on_and_the_journal_catches_up(server):
    def limit_files(n_bytes):
        """Writes past this size fail as they do on a full disk. The log is short enough to go on."""
        for pid in (server.process.pid, *descendants(server.process.pid)):
            resource.prlimit(pid, resource.RLIMIT_FSIZE, (n_bytes, resource.RLIM_INFINITY))

    with Sender(server.frames) as sender, Listener(server.events) as listener:
        limit_files(4000)
        sender.send("a", scene(3, [1.0, 2.0]))
        live = listener.wait("event", 4)
        server.wait(lambda: len(server.request("status")["problems"]) == 2, "journal and clips to fail")
        assert (server.status("a")["state"], server.metric("degraded")) == ("degraded", 1)
        assert listener.wait("notice", kind="storage")
        assert server.journal() == live
        assert server.get("/readyz")[0] == 200

        limit_files(resource.RLIM_INFINITY)
        sender.send("a", scene(2, [1.0]), first=10**6, end=True)
        live = listener.wait("event", 6)
        server.wait(lambda: server.metric("degraded") == 0, "storage to recover")
    server.kill()
    with closing(sqlite3.connect(server.state / "journal.sqlite")) as database:
        assert [json.loads(text) for (text,) in database.execute("SELECT json FROM messages")] == live


def refusal(server):
    command = [sys.executable, "-m", "faintwatch", *server.arguments]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=PATIENCE_S, env=clean_environment()
    )
    server.close()
    assert (done.returncode, done.stderr.count("\n")) == (2, 1), done.stderr
    return done.stderr


def test_a_used_state_folder_or_port_is_refused(server, tmp_path):
    assert "another server is using the state folder" in refusal(Server(state=server.state))
    for name in ("events", "http"):
        rival = Server()
        setattr(rival, name, getattr(server, name))
        assert f"is in use; stop the program that has it, or give another --{name}" in refusal(rival)
    (precious := tmp_path / "notes").write_text("mine")
    assert "is in use" in refusal(Server(f"--frames=ipc://{precious}"))
    assert precious.read_text() == "mine"
    assert server.request("status")["ok"]


def test_a_damaged_journal_is_refused_and_left_alone(tmp_path):
    state, flags = tmp_path / "state", ("--model", model_file(tmp_path))
    with (
        Server(*flags, state=state) as server,
        Sender(server.frames) as sender,
        Listener(server.events) as listener,
    ):
        sender.send("a", scene(2, [1.0]))
        listener.wait("event", 2)
        assert server.stop() == 0

    def contents():
        return {path: path.read_bytes() for path in state.rglob("*") if path.is_file()}

    path = state / "journal.sqlite"
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    before = contents()
    assert str(path) in refusal(Server(*flags, state=state))
    assert contents() == before


def test_a_temporary_state_folder_is_gone_even_after_a_kill():
    with Server() as server:
        folder = Path(re.search(r"state +(\S+) \(temporary", server.log)[1])
        assert folder.is_dir()
        server.kill()
        wait_for(lambda: not folder.exists(), "the folder to go")
