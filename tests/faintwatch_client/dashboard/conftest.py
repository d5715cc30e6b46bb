import time

import numpy as np
import pytest

from faintwatch.recordings.clips import write_clip
from faintwatch_client.dashboard import Dashboard, board
from tests.support.browser import chromium
from tests.support.server import wait_for


@pytest.fixture(scope="module")
def browser(tool):
    with chromium(tool("chromium")) as browser:
        yield browser


@pytest.fixture
def dashboard(server, monkeypatch):
    monkeypatch.setattr(board, "_STATUS_LATE_S", 1000)  # The mock sends a status once, not every second.
    with Dashboard(server.events, listen="127.0.0.1:0", allowed_hosts=["Wall.example"]) as dashboard:
        wait_for(lambda: dashboard._board.snapshot()["servers"][0]["state"] == "up")
        yield dashboard


@pytest.fixture
def status(server):
    def publish(stream, state="watching", **fields):
        usual = {"time_ns": time.time_ns(), "channels": ["ok", "ok"], "samples_lost": 0, "rate_hz": 8000.0}
        server.publish("status", stream, state=state, **usual | fields)

    return publish


@pytest.fixture
def with_clip(server, tmp_path):
    """Gives an event a clip of 1 s around its onset, with a spike at the onset on the second channel."""

    def attach(event, spike=0.5):
        cancelled = np.zeros((8000, 3), type(spike))
        cancelled[4000, 1] = spike
        for part, samples in (("raw", cancelled + 1), ("cancelled", cancelled)):
            write_clip(
                tmp_path / "clip" / part, samples, 8000, start_sample=0, time_ns=event["time_ns"] - 5 * 10**8
            )
        server.clips[event["id"]] = {path.name: path.read_bytes() for path in (tmp_path / "clip").iterdir()}
        return event

    return attach
