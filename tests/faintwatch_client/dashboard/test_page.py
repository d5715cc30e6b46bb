"""The page in a real browser, against a mock server. tests/qualification has it against real ones."""

import time
import urllib.parse

import pytest
from playwright.sync_api import expect

from faintwatch_client.dashboard import Dashboard
from tests.support.browser import chromium, visit

MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"


@pytest.fixture(scope="module")
def browser(tool):
    with chromium(tool("chromium")) as browser:
        yield browser


def test_text_from_the_server_stays_text(browser, dashboard, server, status):
    server.problems = [MARKUP]
    status("a", "degraded", channels=["ok", "stuck"], channel_names=["north", MARKUP])
    server.publish("notice", "a", kind="sensor", message=MARKUP)
    server.event(signature=MARKUP)
    with visit(browser, dashboard.url) as page:
        page.locator("#alarms button").click()
        for part in ("#warnings", "#channels", "#notices", "#alarms", "#event-facts"):
            expect(page.locator(part)).to_contain_text(MARKUP)
        expect(page.locator("main img, dialog img, #banner img, b")).to_have_count(0)


def test_a_stream_that_is_blind_too_long_is_the_headline(browser, dashboard, status):
    def blind(stream, state, cause, seconds, **fields):
        now_ns = time.time_ns()
        status(
            stream,
            state,
            blind_cause=cause,
            time_ns=now_ns,
            blind_since_ns=now_ns - seconds * 10**9,
            **fields,
        )

    blind("new", "training", "training", 20)
    blind("wide", "degraded", "refused", 30, refusal=MARKUP)
    with visit(browser, dashboard.url) as page:
        expect(page.locator("#headline")).to_have_text("1 stream blind")
        expect(page.locator("#warnings")).to_have_text(
            f"wide has been blind for 30 s: its frames are refused ({MARKUP})."
        )
        blind("new", "training", "training", 3600)
        expect(page.locator("#headline")).to_have_text("2 streams blind")


def test_history_is_paged_and_filtered(browser, dashboard, server, status):
    events = [server.event("rare" if n == 0 else "busy") for n in range(130)]
    with visit(browser, dashboard.url) as page:
        rows = page.locator("#alarms li")
        for count in (50, 100):
            expect(rows).to_have_count(count)
            page.get_by_role("button", name="Show older").click()
        expect(rows).to_have_count(130)
        expect(page.locator("#older")).to_be_hidden()
        assert rows.evaluate_all("rows => rows.map(row => row.dataset.key)") == [
            f"0/{e['id']}" for e in events[::-1]
        ]
        page.locator("#filter").select_option("rare")
        expect(rows).to_have_count(1)
        server.event("busy")
        server.event("rare")
        expect(rows).to_have_count(2)


def test_by_keyboard_alone(browser, dashboard, server, status, with_clip):
    status("a")
    status("b", "training", progress=0.43)
    event = server.event(state="started", stop_sample=None)
    with visit(browser, dashboard.url) as page:
        expect(page.locator("#streams")).to_contain_text("Training 43%")
        expect(page.locator("#alarms")).to_contain_text("going on")
        for key in ("Tab", "Tab", "Tab", "ArrowRight"):
            page.keyboard.press(key)
        expect(page.locator("#live-title")).to_have_text("b")
        for _ in range(10):
            if not page.locator("#alarms button:focus").count():
                page.keyboard.press("Tab")
        page.keyboard.press("Enter")
        expect(page.locator("#clip-note")).to_contain_text("No clip")
        with_clip(server.event(id=event["id"]))
        expect(page.locator("#event-facts")).to_contain_text("100 ms")
        expect(page.locator("#clip canvas")).to_have_count(3)
        page.keyboard.press("Escape")
        expect(page.locator("#alarms button")).to_be_focused()


def test_200_streams_fit_a_wall_and_a_phone_with_trouble_first(browser, dashboard, status):
    for number in range(200):
        status(f"array-{number}", "silent" if number == 150 else "watching")
    with visit(browser, dashboard.url, viewport={"width": 1920, "height": 1080}) as page:
        tiles = page.locator(".tile")
        expect(tiles).to_have_count(200)
        expect(tiles.first).to_contain_text("array-150")
        expect(page.locator("#warnings")).to_contain_text("array-150")
        for part in (tiles.last, page.locator("#level"), page.locator("#notices-panel")):
            expect(part).to_be_in_viewport(ratio=0.99)
        page.set_viewport_size({"width": 360, "height": 740})
        page.locator("#find").fill("y-19")
        expect(tiles).to_have_count(11)
        assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_the_page_says_when_it_is_cut_off_and_recovers(browser, server):
    with Dashboard(server.events, listen="127.0.0.1:0") as first, visit(browser, first.url) as page:
        expect(page.locator("#headline")).to_have_text("No stream is running")
        first.close()
        expect(page.locator("#headline")).to_have_text("This page is cut off")
        server.event()
        with Dashboard(server.events, listen=urllib.parse.urlsplit(first.url).netloc):
            expect(page.locator("#headline")).to_have_text("No stream is running")
            expect(page.locator("#alarms li")).to_have_count(1)
