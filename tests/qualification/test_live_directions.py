"""A direction, and the mark of an ignored sector, reach everything that shows an event."""

import csv
import io
import json
import re
import time

import pytest
from playwright.sync_api import expect

from faintwatch_client import Sensor
from faintwatch_client.dashboard import Dashboard
from tests.support.browser import chromium, visit
from tests.support.command import Command
from tests.support.commands import run
from tests.support.receivers import WebReceiver
from tests.support.recordings import obspy, trace, write_mseed
from tests.support.server import Server
from tests.support.traffic import RATE_HZ
from tests.support.yard import GATE_DEG, POSITIONS_M, ROAD_DEG, ROAD_SECTOR, model_file, positions_file, yard

X = yard(2, {0.7: ROAD_DEG, 1.4: GATE_DEG})


def are_road_and_gate(azimuths_deg):
    return [float(each) for each in azimuths_deg] == pytest.approx([ROAD_DEG, GATE_DEG], abs=3)


@pytest.fixture
def flags(tmp_path):
    return (
        "--model",
        model_file(tmp_path),
        "--positions",
        positions_file(tmp_path),
        "--ignore-from",
        ROAD_SECTOR,
    )


def test_live(flags, tmp_path, tool):
    with (
        Server(*flags, state=tmp_path / "state") as server,
        WebReceiver() as web,
        Command("watch", "--events", server.events, "--after=0", "--ignored") as watch,
        Command("notify", web.url, "--events", server.events, "--after=0", "--state", tmp_path) as notify,
    ):
        with Sensor("yard", RATE_HZ, server.frames) as sensor:
            sensor.send(X, time_ns=time.time_ns() - 2 * 10**9)
        status = server.wait_processed("yard", len(X))
        assert [row[:2] for row in status["positions_m"]] == [list(each) for each in POSITIONS_M]
        for state, alarms in (("started", [False, True]), ("ended", [False, False])):
            messages = server.wait(lambda state=state: (found := server.journal(state=state))[1:] and found)
            assert are_road_and_gate(each["azimuth_deg"] for each in messages)
            assert all(0 < each["azimuth_error_deg"] < 10 for each in messages)
            assert [(each["ignored"], each["alarm"]) for each in messages] == list(
                zip([True, False], alarms, strict=True)
            )
        road, gate = messages
        assert [server.metric(name) for name in ("events_total", "events_ignored_total")] == [1, 1]
        assert "1 event ignored" in run("status", "--control", server.control).out

        listing = "events", "--control", server.control, "--ended"
        assert are_road_and_gate(re.findall(r"([\d.]+) \+/-", run(*listing).out))
        assert are_road_and_gate(each["azimuth_deg"] for each in run(*listing, "--json").events)
        rows = list(csv.DictReader(io.StringIO(run(*listing, "--csv").out)))
        assert are_road_and_gate(row["azimuth_deg"] for row in rows)
        assert [row["ignored"] for row in rows] == ["True", "False"]

        watch.wait(lambda: watch.out.count("ended") == 2)
        assert are_road_and_gate(re.findall(r"ended .* from ([\d.]+) \+/-", watch.out))
        assert [gate["id"] in line for line in watch.out.splitlines() if "ALARM" in line] == [True]
        notify.wait(lambda: gate["id"] in web.text)
        assert road["id"] not in web.text
        assert float(re.search(r"from ([\d.]+) \+/-", web.text)[1]) == pytest.approx(GATE_DEG, abs=3)

        quarters = server.request("history", stream="yard", azimuth_bins=4)["by_azimuth"]
        assert quarters == [0, 0, 1, 1]
        with (
            chromium(tool("chromium")) as browser,
            Dashboard(server.events, listen="127.0.0.1:0") as dashboard,
            visit(browser, dashboard.url) as page,
        ):
            page.locator("#alarms button").click()
            expect(page.locator("#event-direction")).to_contain_text(f"{gate['azimuth_deg']:.0f}°")
            expect(page.locator("#compass")).to_be_visible()


def test_from_files(flags, tmp_path):
    traces = [trace(1e5 * X[:, n], name, rate_hz=RATE_HZ) for n, name in enumerate("ABCDEF")]
    scan = "scan", write_mseed(tmp_path / "a", traces), *flags, "--speed=300:400"
    files = {name: tmp_path / f"a.{name}" for name in ("csv", "labels", "raven", "quakeml")}
    table = run(*scan, *(f"--{name}={path}" for name, path in files.items())).out
    assert are_road_and_gate(re.findall(r"([\d.]+) \+-", table))
    assert ["ignored" in line for line in table.splitlines()[1:]] == [True, False]
    events = run(*scan, "--json").events
    assert are_road_and_gate(each["azimuth_deg"] for each in events)
    assert [each["speed_m_s"] for each in events] == pytest.approx([343, 343], rel=0.05)
    assert json.dumps([each["ignored"] for each in events]) == "[true, false]"
    for name, delimiter, azimuth, ignored in (
        ("csv", ",", "azimuth_deg", "ignored"),
        ("raven", "\t", "Azimuth (deg)", "Ignored"),
    ):
        rows = list(csv.DictReader(io.StringIO(files[name].read_text()), delimiter=delimiter))
        assert are_road_and_gate(row[azimuth] for row in rows)
        assert [row[ignored] for row in rows] == ["True", "False"]
    labels = re.findall(r"from (\d+)( \(ignored\))?", files["labels"].read_text())
    assert (are_road_and_gate(each[0] for each in labels), [bool(each[1]) for each in labels]) == (
        True,
        [True, False],
    )
    picks = [event.picks[0] for event in obspy.read_events(str(files["quakeml"]))]
    assert are_road_and_gate(pick.backazimuth for pick in picks)
    assert [pick.evaluation_status for pick in picks] == ["rejected", None]


def test_serve_names_bad_positions_and_does_not_start(tmp_path):
    few = positions_file(tmp_path, POSITIONS_M[:4])
    server = Server("--model", model_file(tmp_path), "--positions", few)
    server.start(wait=False)
    try:
        assert server.process.wait(60) == 2
        assert "has no position for channel 5" in server.log
    finally:
        server.close()
