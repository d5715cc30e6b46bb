"""From an alarm to a decision, against a real server: judge it, learn it, ignore it, and look back."""

import time

import pytest

from faintwatch_client import Control, ControlError, Subscriber
from tests.support.server import PATIENCE_S, Server
from tests.support.traffic import Sender, model_file, scene


class Hall:
    """A stream that is sent a second at a time, each as a run of its own."""

    def __init__(self, server):
        self.server, self.control = server, Control(server.control, timeout_s=PATIENCE_S)
        self.takes = 0

    def burst(self, source=0, level_db=0):
        """Returns the event's two messages, once its clip is written."""
        self.takes += 1
        seq, x = (
            self.control.status()["seq"],
            scene(1, [0.5], take=self.takes, source=source, level_db=level_db),
        )
        with Sender(self.server.frames) as sender:
            sender.send("hall", x, end=True, run=self.takes)
            self.server.wait(lambda: self.control.status()["seq"] >= seq + 2, "an event")
        started, ended = self.control.events(after=seq)["events"]
        self.server.wait(lambda: self._has_clip(ended["id"]), "the clip")
        return started, ended

    def _has_clip(self, event_id):
        try:
            return self.control.clip(event_id, ["raw.json"])
        except ControlError:
            return False


@pytest.fixture
def hall(tmp_path):
    with Server("--model", model_file(tmp_path), state=tmp_path / "state") as server:
        yield Hall(server)


def test_an_event_is_marked_and_its_kind_ignored_through_a_crash(hall):
    server, control = hall.server, hall.control
    first = hall.burst()[1]
    with Subscriber(server.events, types="verdict") as page:
        page.wait_ready(PATIENCE_S)
        control.mark(first["id"], "false", "the lift")
        heard = page.receive(PATIENCE_S)
    assert (heard["stream"], heard["id"], heard["verdict"]) == ("hall", first["id"], "false")
    assert control.learn(first["id"], "lift", ignore=True)["name"] == "lift"
    assert control.adjust("hall", min_excess=0.5)["adjusted"] == ["min_excess"]
    server.kill()
    server.start()

    same, other = hall.burst(), hall.burst(source=1)
    assert [(each["signature"], each["ignored"], each["alarm"]) for each in same] == [
        ("lift", True, False)
    ] * 2
    assert [(each["ignored"], each["alarm"]) for each in other] == [(False, True), (False, False)]
    status = control.status("hall")["streams"]["hall"]
    assert (status["events"], status["events_ignored"], status["min_excess"]) == (1, 1, 0.5)
    assert status["signatures"] == [{"name": "lift", "ignore": True}]
    assert (server.metric("events_total"), server.metric("events_ignored_total")) == (1, 1)

    assert [each["note"] for each in control.events(verdict="false")["events"]] == ["the lift"] * 2
    assert control.events(ignored=True)["events"] == [*same]
    past = control.history("hall", time_bins=1, until_ns=time.time_ns() + 10**10)
    assert {key: past["by_time"][key] for key in ("events", "ignored", "false")} == {
        "events": [3],
        "ignored": [1],
        "false": [1],
    }
    preview = control.preview("hall", min_excess=100)
    assert (preview["events"], sum(preview["kept"].values())) == ({"real": 0, "false": 1, "none": 1}, 0)

    control.unlearn("hall", "lift")
    assert hall.burst()[0]["alarm"]
