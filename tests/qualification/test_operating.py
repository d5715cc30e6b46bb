"""What an operator does to a real server: reloads, pushes, forgets, and upgrades."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.support.commands import run
from tests.support.server import Server
from tests.support.traffic import RATE_HZ, Listener, Sender, model_file, onsets_s, scene, scene_model

RELEASED = Path(__file__).parents[1] / "server" / "released"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server("--model", model_file(tmp_path_factory.mktemp("model")), "--no-adapt", settings="") as server:
        yield server


def test_sighup_takes_a_good_file_whole_and_a_bad_one_not_at_all(server, tmp_path):
    with Sender(server.frames) as sender:
        sender.send("steady", scene(1))
        server.wait_processed("steady", RATE_HZ)
    (tmp_path / "broken.model").write_text("?")
    for fault in (
        "tapz = 1",
        "taps = ",
        "model = 'absent.model'",
        f"model = '{tmp_path}/broken.model'",
        "[streams.'a*'.gnuradio]",
    ):
        assert "not reloaded" in server.reload(f"false_alarms_per_hour = 5\n[streams.expected]\n{fault}")
        assert (server.status("steady")["model"], server.status("expected")) == (scene_model().id, {})
    assert server.metric("reload_failed") == 1

    log = server.reload(
        "false_alarms_per_hour = 5\nmax_frame_bytes = '1MB'\nadapt = true\n[streams.expected]"
    )
    assert "max_frame_bytes stays as it was until the server is restarted" in log
    assert "adapt in the file has no effect, as a flag or a variable sets it" in log
    assert server.status("steady")["model"] == scene_model().with_false_alarms(5).id
    assert (server.status("expected")["state"], server.metric("reload_failed")) == ("silent", 0)
    server.reload("")
    assert (server.status("steady")["model"], server.status("expected")) == (scene_model().id, {})


@pytest.mark.parametrize("pace", [("--fast",), ()])
def test_a_refused_push_fails_with_the_servers_reason_and_can_be_forgotten(server, tmp_path, pace):
    where, name = ("--control", server.control), f"narrow{len(pace)}"
    np.save(tmp_path / "narrow.npy", np.zeros((RATE_HZ * (1 if pace else 600), 3), np.int8))
    push = run(
        "push",
        tmp_path / "narrow.npy",
        "--rate",
        RATE_HZ,
        "--stream",
        name,
        "--frames",
        server.frames,
        *where,
        *pace,
    )
    assert push.status == 2
    assert "the server refused the stream: the frame has 3 channels, but the model has 4" in push.err
    assert re.search(rf"^{name} .*refused: the frame has 3 channels", run("status", *where).out, re.MULTILINE)
    assert "is forgotten" in run("forget", name, *where).out
    assert name not in server.get("/metrics")[1]
    run("forget", name, *where).refuses("no stream")


def test_a_push_that_is_taken_says_no_more(server, tmp_path):
    np.save(tmp_path / "good.npy", scene(2, [1.0]))
    where = "--control", server.control
    push = run("push", tmp_path / "good.npy", "--rate", RATE_HZ, "--fast", "--frames", server.frames, *where)
    assert (push.status, "not known" in push.err) == (0, False)
    server.wait_processed("good", 2 * RATE_HZ)
    last = server.journal(stream="good")[-1]
    assert f"{last['chance_per_hour']:.2g}/h" in run("events", *where).out
    found = [
        run("events", "--json", f"--after={name}:{last['seq']}", *where).out
        for name in (last["journal"], "older")
    ]
    assert [len(text.splitlines()) for text in found] == [0, last["seq"]]


@pytest.mark.parametrize("release", sorted(path.name for path in RELEASED.iterdir()))
def test_the_state_folder_of_a_release_opens_whole(release, tmp_path):
    """That release trained `hall`, retrained `mast` from its given model, and was killed during an event."""
    folder = shutil.copytree(RELEASED / release, tmp_path / release)
    expected = json.loads((folder / "expected.json").read_text())
    files = {
        path: path.read_bytes()
        for part in ("models", "clips")
        for path in (folder / "state" / part).rglob("*.*")
    }
    with (
        Server("--config", folder / "faintwatch.toml", state=folder / "state") as server,
        Sender(server.frames) as sender,
        Listener(server.events) as listener,
    ):
        *old, closed = server.journal()
        assert (old, server.request("status")["journal"]) == (expected["events"], expected["journal"])
        assert (closed["id"], closed["seq"], closed["interrupted"]) == (
            old[-1]["id"],
            old[-1]["seq"] + 1,
            True,
        )
        for flags in ((), ("--csv",), ("--json",)):
            assert closed["id"] in run("events", "--control", server.control, *flags).out
        clips = [path for path in files if "clips" in path.parts]
        assert len(clips) == 12
        for path in clips:
            assert server.request("clip", id=path.parent.name[-16:], name=path.name)["data"] == files[path]
        for stream, model in expected["models"].items():
            sender.send(stream, scene(2, [1.0]), end=True)
            events = listener.wait("event", 2, stream=stream)
            assert (onsets_s(events), events[0]["model"]) == (pytest.approx([1.0], abs=0.02), model)
            assert server.status(stream)["progress"] is None
        assert server.stop() == 0
    assert {path: path.read_bytes() for path in files} == files
