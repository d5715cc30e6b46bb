"""From an alarm to a decision, against a real server: judge it, learn it, ignore it, and look back."""

import csv
import io
import json
import time

import pytest

from faintwatch import Model
from faintwatch_client import ControlError, Subscriber
from tests.support.commands import run
from tests.support.hall import Hall
from tests.support.server import PATIENCE_S, Server
from tests.support.traffic import model_file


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


def test_the_commands(hall, tmp_path):
    where, note = ("--control", hall.server.control), '=HYPERLINK("x")\x1b[2J, \u00e9\nsecond line'
    first, second = (hall.burst()[1]["id"] for _ in range(2))
    assert (
        run("mark", first, "false", "--note", note, *where).out == f"event {first} of hall is marked false.\n"
    )
    run("mark", second, "real", *where)
    rows = list(csv.DictReader(io.StringIO(run("events", "--csv", "--ended", *where).out)))
    assert [(row["verdict"], row["note"]) for row in rows] == [
        ("false", "'" + note.replace("\x1b", r"\x1b")),
        ("real", ""),
    ]
    assert json.loads(run("events", "--json", "--ended", "--verdict=false", *where).out)["note"] == note
    assert r'marked false: =HYPERLINK("x")\x1b[2J' in run("events", *where).out

    preview = run("adjust", "hall", "--min-excess=100", "--preview", *where).out
    assert [line.split()[-2:] for line in preview.splitlines()[1:]] == [["1", "0"], ["1", "0"], ["0", "0"]]
    assert "adjusted" not in run("status", *where).out
    assert "now has min_excess 2" in run("adjust", "hall", "--min-excess=2", *where).out
    run("mark", second, "none", *where)
    assert [each["id"] for each in run("events", "--json", "--verdict=none", *where).events] == [second] * 2

    given = model_file(tmp_path)
    run("learn", given, "--event", first, "--name=lift", "--ignore", "-o", tmp_path / "new.model", *where)
    assert Model.load(tmp_path / "new.model").ignored_names == ("lift",)
    assert "knows" not in run("status", *where).out
    assert "raise no alarm" in run("learn", "--event", first, "--event", second, "--ignore", *where).out
    name = hall.burst()[1]["signature"]
    assert f"1 event ignored; knows {name} (ignored); min_excess adjusted to 2" in run("status", *where).out
    assert run("events", "--ignored", *where).out.splitlines()[1].endswith(f"{name}, ignored")
    assert "no longer listens" in run("unlearn", "hall", name, *where).out

    for arguments, cause in [
        (("mark", "absent", "real"), "there is no event 'absent'"),
        (("mark", first, "maybe"), "not a verdict"),
        (("mark", first, "none", "--note=why"), "a note needs a verdict"),
        (("mark", first, "real", "--note", "x" * 2001), "at most 2000 characters"),
        (("mark", first, "real", "--note", "\udce9"), "not valid text"),
        (("learn", "--event", first, "--span=1:2"), "one or the other"),
        (("learn", given, "--event", first), "missing --name, -o"),
        (("learn", "--event", first, "--name=<b>"), "must be 1 to 64"),
        (("unlearn", "hall", name), "has no signature"),
        (("adjust", "hal", "--min-excess=1", "--preview"), "no stream hal"),
        (("adjust", "hall", "--false-alarms-per-hour=0"), "--false-alarms-per-hour: input should be greater"),
        (("adjust", "hall"), "or --reset"),
    ]:
        run(*arguments, *where).refuses(cause)
    with pytest.raises(ControlError, match="no verdict"):
        hall.control.request("mark", id=first, verdikt="real")
    assert hall.control.events(id=first)["events"][0]["note"] == note
