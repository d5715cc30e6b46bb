"""The real commands, seen through a real browser."""

import pytest
import soundfile
from playwright.sync_api import expect

from faintwatch_client import Subscriber
from faintwatch_client.keys import create_key_pair
from tests.support.browser import chromium, visit
from tests.support.command import Command
from tests.support.live_array import QUICK_TRAINING, RATE_HZ, LiveArray
from tests.support.server import PATIENCE_S, Server


@pytest.fixture(scope="module")
def browser(tool):
    with chromium(tool("chromium")) as browser:
        yield browser


def wait_until_watching(server, stream):
    server.wait(lambda: server.status(stream).get("state") == "watching", f"{stream} to be watched")


def test_a_burst_appears_and_opens_and_the_page_outlives_a_restart(browser, tmp_path):
    with (
        Server(*QUICK_TRAINING, state=tmp_path / "state") as server,
        Command("dashboard", "--events", server.events, "--dashboard=127.0.0.1:0") as dashboard,
        visit(browser, url := dashboard.wait_for_text(r"http://\S+/")) as page,
        LiveArray("hall", server.frames) as array,
    ):
        headline, alarms = page.locator("#headline"), page.locator("#alarms button")
        wait_until_watching(server, "hall")
        expect(headline).to_have_text("All is well")
        expect(alarms).to_have_count(0)

        burst = array.burst()
        expect(headline).to_have_text("Alarm on hall")
        alarms.click()
        expect(page.locator("#clip canvas")).to_have_count(3)
        (event,) = server.journal(state="ended")
        assert event["start_sample"] == pytest.approx(burst.start_sample, abs=0.03 * RATE_HZ)
        expect(page.locator("#event-facts")).to_contain_text(
            f"{event['start_sample']} to {event['stop_sample']}"
        )
        with page.expect_download() as download:
            page.get_by_role("link", name="cancelled.wav").click()
        clip = soundfile.info(download.value.path())
        assert (clip.channels, clip.samplerate) == (8, RATE_HZ)
        page.keyboard.press("Escape")

        # What is plotted: the statistic crosses its threshold at the mark, and the raw level hides the burst.
        trace = page.request.get(f"{url}api/0/trace?stream=hall&span_s=inf").json()
        points = [
            point
            for point in zip(trace["ratio"], trace["time_s"], trace["input_db"], strict=True)
            if None not in point
        ]
        ratio, time_s, input_db = max(points)
        assert ratio > 1
        assert time_s == pytest.approx(trace["marks"][0]["from_s"], abs=0.25)
        assert input_db < sorted(point[2] for point in points)[len(points) // 2] + 3

        server.kill()
        expect(headline).to_have_text("The server is silent")
        expect(page.locator("#streams")).to_contain_text("Unknown")
        server.start()
        expect(headline).to_have_text("All is well")
        array.burst()
        expect(alarms).to_have_count(2)
        assert dashboard.stop() == 0


def test_every_client_takes_two_servers_with_keys(browser, tmp_path):
    (server_key, server_secret), (sensor_key, sensor_secret), (viewer_key, viewer_secret) = (
        create_key_pair(tmp_path / name) for name in ("server", "sensor", "viewer")
    )
    locked = (
        *QUICK_TRAINING,
        "--key",
        server_secret,
        "--sensor-keys",
        sensor_key,
        "--viewer-keys",
        viewer_key,
    )
    as_viewer = {"key": viewer_secret, "server_key": server_key}
    as_sensor = {"key": sensor_secret, "server_key": server_key}
    with (
        Server(*locked, state=tmp_path / "north", keys=as_viewer) as north,
        Server(*locked, state=tmp_path / "south", keys=as_viewer) as south,
    ):
        flags = [
            "--events",
            north.events,
            "--events",
            south.events,
            "--key",
            viewer_secret,
            "--server-key",
            server_key,
        ]
        with (
            Command("watch", "--after=0", *flags) as watch,
            Command("dashboard", "--dashboard=127.0.0.1:0", *flags) as dashboard,
            Subscriber([north.events, south.events], after=0, **as_viewer) as subscriber,
            LiveArray("pier", north.frames, 1, **as_sensor) as pier,
            LiveArray("dock", south.frames, 2, **as_sensor) as dock,
            visit(browser, dashboard.wait_for_text(r"http://\S+/")) as page,
        ):
            wait_until_watching(north, "pier")
            wait_until_watching(south, "dock")
            pier.burst()
            north.wait(lambda: len(north.journal()) == 2)
            expected = {north.events: north.journal()}
            received = [subscriber.receive(PATIENCE_S) for _ in range(2)]
            watch.wait_for_text(f"pier @ {north.events}  ended")
            expect(page.locator("#alarms li")).to_contain_text(["pier"])

            north.kill()
            dock.burst()
            received += [subscriber.receive(PATIENCE_S) for _ in range(2)]
            expected[south.events] = south.journal()
            assert received == [event | {"server": where} for where in expected for event in expected[where]]
            watch.wait_for_text(f"dock @ {south.events}  ended")
            watch.wait_for_text(f"{north.events}  nothing from the server")
            assert watch.out.count("\n") == 4
            expect(page.locator("#alarms li")).to_contain_text(["dock", "pier"])
            expect(page.locator("#warnings")).to_contain_text(north.events.removeprefix("tcp://"))
            page.locator("#alarms button").first.click()
            expect(page.locator("#clip canvas")).to_have_count(3)
