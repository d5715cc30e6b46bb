"""From an alarm to a decision, in a real browser against the real commands."""

import time

import numpy as np
import pytest
from playwright.sync_api import expect

from faintwatch_client import Sensor
from faintwatch_client.dashboard import Dashboard
from faintwatch_client.keys import create_key_pair
from tests.support.browser import chromium, listen, shown_s, visit
from tests.support.command import Command
from tests.support.server import Server
from tests.support.traffic import RATE_HZ, model_file, scene

NOTE = '<b>the lift</b> & "it\'s" <script>alert(1)</script>'


@pytest.fixture(scope="module")
def browser(tool):
    with chromium(tool("chromium")) as browser:
        yield browser


def burst(server, source=0, level_db=0, **keys):
    """Sends a second that holds one burst, and returns the event's last message."""
    seen = len(server.journal(state="ended"))
    with Sensor("hall", RATE_HZ, server.frames, **keys) as sensor:
        x = scene(1, [0.5], take=seen + 1, source=source, level_db=level_db)
        sensor.send(x, time_ns=time.time_ns() - 10**9)
    return server.wait(lambda: server.journal(state="ended")[seen:], "an event")[0]


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def cells(page, table):
    return page.locator(f"{table} tbody td")


def test_an_event_is_seen_heard_judged_and_its_kind_ignored(browser, tmp_path):
    with (
        Server("--model", model_file(tmp_path), state=tmp_path / "state") as server,
        Command(
            "dashboard", "--events", server.events, "--dashboard=127.0.0.1:0", "--allow-changes"
        ) as board,
        visit(browser, url := board.wait_for_text(r"http://\S+/")) as page,
    ):
        alarms, first = page.locator("#alarms button"), burst(server)
        alarms.click()
        opening = shown_s(page)
        press(page, "Zoom in")
        assert shown_s(page) == pytest.approx(np.divide(opening, 2))
        before, after = (listen(page, f"Play {version}")[0] for version in ("before", "after"))
        # Both are as loud at their peak, so the background is what differs.
        assert np.median(np.abs(after)) < np.median(np.abs(before)) / 2

        page.get_by_label("Note", exact=True).press_sequentially(NOTE)
        press(page, "False")
        expect(page.locator("#verdict-words")).to_have_text(f"Marked false: {NOTE}")
        assert [(e["id"], e["note"]) for e in server.journal(verdict="false")] == [(first["id"], NOTE)] * 2
        page.locator("#kind").fill("lift")
        press(page, "Ignore these")
        expect(page.locator("#judging-outcome")).to_contain_text("hall has learned lift")
        page.keyboard.press("Escape")
        expect(alarms).to_contain_text(["false"])

        same, other = burst(server), burst(server, source=1, level_db=-8)
        assert (same["ignored"], same["signature"], other["ignored"]) == (True, "lift", False)
        expect(alarms).to_have_count(2)
        expect(page.locator("#headline")).to_have_text("Alarm on hall")
        expect(page.locator("#live-facts")).to_contain_text("2 events · 1 ignored")
        alarms.first.click()
        expect(page.locator("#event-facts")).to_contain_text(other["id"])
        expect(page.locator("#clip")).to_be_visible()
        press(page, "Real")
        page.locator("#kind").fill("door")
        press(page, "Name these")
        expect(page.locator("#judging-outcome")).to_contain_text("will carry that name")
        page.keyboard.press("Escape")

        # The real one is the fainter, so a floor between the two drops it, and the preview says so first.
        floor_db = round((first["excess_db"] + other["excess_db"]) / 2)
        press(page, "Sensitivity")
        page.locator("#excess").fill(str(floor_db))
        expect(cells(page, "#preview")).to_have_text(["Real", *"101", "False", *"110", "Unmarked", *"000"])
        assert server.status("hall")["min_excess"] == 0
        press(page, "Apply")
        expect(page.locator("#sensitivity-now")).to_contain_text(f"under {floor_db} dB")
        assert (server.status("hall")["min_excess"], server.status("hall")["adjusted"]) == (
            floor_db,
            ["min_excess"],
        )
        press(page, "Remove door")
        expect(page.locator("#signatures span")).to_have_text(["lift (ignored)"])
        press(page, "Back to the server's settings")
        expect(page.locator("#excess")).to_have_value("0")
        page.keyboard.press("Escape")

        press(page, "History")
        rows, summary = page.locator("#history-events tbody tr"), page.locator("#history-summary")
        expect(summary).to_contain_text("1 real, 1 false, 1 ignored")
        for control, value, text in (("signature", "=lift", "ignored"), ("verdict", "false", NOTE)):
            page.locator(f"#history-{control}").select_option(value)
            expect(rows).to_have_count(1)
            expect(rows).to_contain_text(text)
            page.locator(f"#history-{control}").select_option("")
            expect(rows).to_have_count(3)
        page.locator("#history-excess").fill(str(floor_db))
        page.keyboard.press("Enter")
        expect(summary).to_contain_text("2 events")
        rows.last.click()
        press(page, "Withdraw")
        expect(summary).not_to_contain_text("false")
        assert server.journal(verdict="false") == []

        # The server's own web page stands in for another site, which knows the address and the event.
        stranger = page.context.new_page()
        stranger.goto(f"http://{server.http}/readyz")
        stranger.evaluate(
            "([url, body]) => fetch(url, {method: 'POST', mode: 'no-cors', body}).then(() => 0, () => 0)",
            [f"{url}api/0/mark", f'{{"id": "{first["id"]}", "verdict": "false"}}'],
        )
        assert server.journal(verdict="false") == []


def test_where_the_server_has_keys_a_change_needs_an_operators(browser, tmp_path):
    pairs = {name: create_key_pair(tmp_path / name) for name in ("server", "sensor", "viewer", "operator")}
    keys = {name: {"key": secret, "server_key": pairs["server"][0]} for name, (_, secret) in pairs.items()}
    flags = [f"--{role}-keys={pairs[role][0]}" for role in ("sensor", "viewer", "operator")]
    flags += ["--key", pairs["server"][1], "--model", model_file(tmp_path)]
    with Server(*flags, state=tmp_path / "state", keys=keys["viewer"]) as server:
        burst(server, **keys["sensor"])
        for role, words, marked in (("viewer", "operator_keys", 0), ("operator", "Marked real", 2)):
            with (
                Dashboard(server.events, listen="127.0.0.1:0", allow_changes=True, **keys[role]) as dashboard,
                visit(browser, dashboard.url) as page,
            ):
                page.locator("#alarms button").click()
                press(page, "Real")
                expect(page.locator("#judging")).to_contain_text(words)
                assert len(server.journal(verdict="real")) == marked
