import os
import re
import signal
import sys
import urllib.request
from pathlib import Path

import pytest

from faintwatch.cli import main
from faintwatch_client import keys
from tests.support.command import Command
from tests.support.server import PATIENCE_S, Server, descendants, free_ports, is_running, wait_for

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="finds processes through /proc")


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Where the demo keeps its server's state."""
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    return lambda: list(tmp_path.glob("faintwatch-demo-*"))


def test_a_short_run_catches_every_burst(capsys, monkeypatch):
    monkeypatch.setenv("FAINTWATCH_MODEL", "the-users-own-model-is-not-for-the-demo")
    assert main(["demo", "--seconds", "6"]) == 0
    out = capsys.readouterr().out
    caught = re.findall(r"(\d+) dB under the interference  CAUGHT, onset off by (\S+) ms", out)
    assert caught[0][0] == "12"
    assert max(abs(float(error_ms)) for _, error_ms in caught) < 30
    sides = re.findall(r"from +(\d+)° .* CAUGHT.* from (\d+)°", out)
    assert sides[0][0] == "60"
    assert max(abs(int(true) - int(found)) for true, found in sides) <= 5
    assert re.search(f"Caught {len(caught)} of {len(caught)} bursts?, with 0 other alarms", out)


def test_a_burst_too_faint_to_find_is_shown_as_missed(capsys):
    assert main(["demo", "--seconds", "1", "--down-db", "70"]) == 0
    out = capsys.readouterr().out
    assert "70 dB under the interference  MISSED" in out
    assert "Caught 0 of 1 burst," in out


@linux_only
@pytest.mark.parametrize(
    ("number", "moment"),
    [(signal.SIGINT, "Training"), (signal.SIGTERM, "Dashboard"), (signal.SIGKILL, "Dashboard")],
)
def test_it_serves_the_dashboard_and_leaves_nothing_behind(scratch, number, moment):
    with Command("demo") as demo:
        with urllib.request.urlopen(demo.wait_for_text(r"(?<=Dashboard: )\S+(?=\n)")) as page:
            assert b"Faintwatch" in page.read()
        demo.wait_for_text(moment)
        children = descendants(demo.process.pid)
        assert children
        assert scratch()
        demo.process.send_signal(number)
        status = demo.process.wait(PATIENCE_S)
        if number == signal.SIGKILL:
            wait_for(lambda: not any(map(is_running, children)), "the server to follow")
        else:
            assert (status, demo.err, scratch()) == (0, "", [])
            assert not any(map(is_running, children))


@linux_only
def test_it_says_so_when_its_server_dies(scratch):
    with Command("demo") as demo:
        demo.wait_for_text("Dashboard")
        os.kill(descendants(demo.process.pid)[0], signal.SIGKILL)
        assert demo.process.wait(PATIENCE_S) == 1
        assert "the server stopped" in demo.err
        assert not scratch()


def test_it_can_feed_another_server_under_its_keys(tmp_path):
    for name in ("server", "sensor", "viewer"):
        keys.create_key_pair(Path(tmp_path, name))
    own = {"key": tmp_path / "viewer.key_secret", "server_key": tmp_path / "server.key"}
    roles = ["--sensor-keys", tmp_path / "sensor.key", "--viewer-keys", tmp_path / "viewer.key"]
    with Server(
        "--train-for", "2", "--workers", "1", "--key", tmp_path / "server.key_secret", *roles, keys=own
    ) as server:
        flags = [
            "--key",
            tmp_path / "sensor.key_secret",
            "--server-key",
            own["server_key"],
            "--stream",
            "sim",
            "--quiet-for",
            "2",
        ]
        with Command("demo", "--send-to", server.frames, *flags) as demo:
            onset_s = float(demo.wait_for_text(r"[\d.]+(?= s .* burst, 12 dB)"))
            event = server.wait(lambda: server.request("events")["events"], "an alarm")[0]
            assert demo.stop() == 0
        assert event["stream"] == "sim"
        assert event["start_sample"] / event["rate_hz"] == pytest.approx(onset_s, abs=0.03)
        server.wait(lambda: server.status("sim")["ended"], "the end of the stream")


def test_sending_to_nobody_fails(capsys):
    address = f"tcp://127.0.0.1:{free_ports(1)[0]}"
    assert main(["demo", "--send-to", address, "--seconds", "0.1"]) == 1
    assert address in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--seconds", "0"], "more than zero"),
        (["--seconds", "soon"], "not a time"),
        (["--down-db", "-20"], "0 to 100"),
        (["--stream", "two words"], "two words"),
        (["--quiet-for", "10ms"], "to train on"),
        (["--key", "mine.key_secret"], "--send-to"),
        (["--send-to", "nowhere"], "nowhere"),
    ],
)
def test_bad_options_name_their_cause(capsys, arguments, cause):
    assert main(["demo", *arguments]) == 2
    assert cause in capsys.readouterr().err
