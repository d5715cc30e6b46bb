"""The page in a real browser, against a mock server. tests/qualification has it against real ones."""

import time
import urllib.parse

from playwright.sync_api import expect

from faintwatch_client.dashboard import Dashboard
from tests.support.browser import visit
from tests.support.server import wait_for

MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"


def test_text_from_the_server_stays_text(browser, dashboard, server, status):
    server.problems = [MARKUP]
    status("a", "degraded", channels=["ok", "stuck"], channel_names=["north", MARKUP])
    server.publish("notice", "a", kind="sensor", message=MARKUP)
    server.event(signature=MARKUP, direction_note=MARKUP, verdict="real", note=MARKUP)
    with visit(browser, dashboard.url) as page:
        page.locator("#alarms button").click()
        for part in ("#warnings", "#channels", "#notices", "#alarms", "#event-facts"):
            expect(page.locator(part)).to_contain_text(MARKUP)
        for part in ("#event-direction", "#verdict-words"):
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


def test_a_stream_that_relearns_is_shown_as_still_watching(browser, dashboard, status):
    status("a", "training", model="0123456789ab")
    with visit(browser, dashboard.url) as page:
        expect(page.locator(".tile .word")).to_have_text("Training")
        expect(page.locator(".tile .detail")).to_contain_text("Still watching")
        expect(page.locator("#headline")).to_have_text("All is well")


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


def test_ignored_events_are_listed_apart_and_raise_no_alarm(browser, dashboard, server, status):
    status("a")
    with visit(browser, dashboard.url) as page:
        expect(page.locator("#alarms-note")).to_have_text("No alarms.")
        page.locator("#show-ignored").check()
        server.event(ignored=True, signature="lift")
        expect(page.locator("#alarms li")).to_contain_text(["lift"])
        assert page.locator("#headline").text_content() == "All is well"
        page.locator("#show-ignored").uncheck()
        doubtful = server.event(state="started", stop_sample=None)
        expect(page.locator("#alarms li")).to_contain_text(["going on"])
        server.event(id=doubtful["id"], ignored=True)
        expect(page.locator("#alarms li")).to_have_count(0)


def test_history_draws_counts_directions_and_blind_spans(browser, dashboard, server, status):
    status("a")
    hour_ns, since_ns = 3600 * 10**9, time.time_ns() - 4 * 3600 * 10**9
    server.replies["history"] = {
        "since_ns": since_ns,
        "until_ns": since_ns + 4 * hour_ns,
        "bin_ns": hour_ns,
        "total": 8,
        "by_time": {"events": [8, 0, 0, 0], "real": [4, 0, 0, 0], "false": [0] * 4, "ignored": [0] * 4},
        "by_azimuth": [0, 8, 0, 0],
        "cells": [[0, 1, 8]],
        "blind": [
            {"start_ns": since_ns + 2 * hour_ns, "stop_ns": since_ns + 3 * hour_ns, "cause": "stopped"}
        ],
        "blind_s": [0, 0, 3600, 0],
        "signatures": {MARKUP: 8},
        "last_ns": since_ns,
    }
    painted = """(box, [x, y]) => {
      const [area, canvas] = [box.querySelector(".u-over"), box.querySelector("canvas")];
      const at = [area.offsetLeft + x * area.offsetWidth, area.offsetTop + (1 - y) * area.offsetHeight];
      return [...canvas.getContext("2d").getImageData(...at, 1, 1).data];
    }"""
    with visit(browser, dashboard.url + "#history=a", color_scheme="light") as page:
        expect(page.locator("#history-summary")).to_contain_text("8 events")
        expect(page.locator("#history-blind")).to_contain_text("Blind for 60 min in all")
        expect(page.locator("#history-rose .petal")).to_have_text("90° to 180°: 8")
        times, azimuths = page.locator("#history-times"), page.locator("#history-azimuths")
        expect(azimuths.locator("canvas")).to_be_visible()
        green, blue = [0x13, 0x73, 0x3C, 255], [0x17, 0x63, 0xB8, 255]
        assert [times.evaluate(painted, [0.11, y]) for y in (0.3, 0.8)] == [green, blue]
        assert [times.evaluate(painted, [x, 0.3])[3] > 0 for x in (0.37, 0.62)] == [False, True]
        assert [azimuths.evaluate(painted, [0.11, y]) == blue for y in (0.37, 0.62)] == [True, False]
        page.locator("#history-signature").select_option(label=MARKUP)
        wait_for(lambda: page.title() and server.requests[-1].get("signature") == MARKUP)


def test_history_opens_on_the_events_of_a_replayed_recording(browser, dashboard, server, status):
    status("a")
    now_ns, began_ns = time.time_ns(), 1_344_911_400 * 10**9
    empty = {"total": 0, "by_azimuth": [0], "cells": [], "blind": [], "blind_s": [0], "signatures": {}}
    empty["by_time"] = {key: [0] for key in ("events", "real", "false", "ignored")}
    span = {"since_ns": now_ns - 10**9, "until_ns": now_ns, "bin_ns": 10**9}
    with visit(browser, dashboard.url) as page:
        expect(page.locator(".tile")).to_have_count(1)
        for lasts_s, shown_s in ((300, 600), (3000, 3600), (10**6, 86400)):
            last_ns = began_ns + lasts_s * 10**9
            server.replies["history"] = empty | span | {"first_ns": began_ns, "last_ns": last_ns}
            page.locator("#open-history").click()
            expect(page.locator("#history-span")).to_have_value(str(shown_s))
            wait_for(lambda last_ns=last_ns: 0 < server.requests[-1].get("until_ns", 0) - last_ns < 10**12)
            page.locator("#close-history").click()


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
