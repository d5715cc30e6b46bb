"""`scan --report`, opened from disk in a real browser. `visit` fails on any request for anything else."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

import faintwatch
from faintwatch.html_report import content, write_html_report
from tests.support.browser import PHONE, chromium, listen, shown_s, visit
from tests.support.commands import RATE_HZ, run, scene, scene_model, write_scene
from tests.support.recordings import write_wav
from tests.support.traffic import TRAINING_FLAGS
from tests.support.yard import GATE_DEG, positions_file, yard

MARKUP = "<!--<script>$title<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def browser(tool):
    with chromium(tool("chromium")) as browser:
        yield browser


def column(page, title):
    place = page.locator("#events th").all_text_contents().index(title)
    return page.locator(f"#events td:nth-child({place + 1})").all_text_contents()


def test_the_list_sorts_and_opens_events_and_names_stay_text(browser, tmp_path):
    recording, model = write_scene(tmp_path)
    recording, report = recording.rename(tmp_path / f"{MARKUP}.wav"), tmp_path / "out.html"
    events = run("scan", recording, "--model", model, "--json", "--report", report).events
    ranked = sorted(events, key=lambda event: -event["excess_db"])
    assert str(tmp_path) not in report.read_text()
    with visit(browser, report.as_uri()) as page:
        expect(page.locator("#headline")).to_contain_text("3 events")
        expect(page.locator("#title")).to_have_text(recording.name)
        expect(page.locator("#left-out")).to_be_hidden()
        page.get_by_role("button", name="Strength").click()
        assert column(page, "Strength") == [f"+{event['excess_db']:.1f} dB" for event in ranked]
        page.locator("#events td button").first.click()
        for event in ranked:
            expect(page.locator("#event-facts")).to_contain_text(event["id"])
            assert shown_s(page)[0] < 0 < shown_s(page)[1]
            page.keyboard.press("n")
        page.keyboard.press("Escape")

        plot = page.locator("#statistic .u-over")
        x = plot.bounding_box()["width"] * events[1]["start_s"] * RATE_HZ / len(scene())
        plot.click(position={"x": x, "y": 20})
        expect(page.locator("#event-facts")).to_contain_text(events[1]["id"])


def test_directions_and_the_notes_on_reading_and_training_are_shown(browser, tmp_path):
    write_wav(tmp_path / "card" / "yard.wav", yard(4, {3.2: GATE_DEG}), 8000)
    (tmp_path / "card" / "README.md").write_text("Not a recording.")
    flags = "--positions", positions_file(tmp_path), "--speed=300:400", "--train=0:3", *TRAINING_FLAGS
    report = tmp_path / "out.html"
    (event,) = run("scan", tmp_path / "card", *flags, "--json", "--report", report).events
    assert str(tmp_path) not in report.read_text()
    with visit(browser, report.as_uri()) as page:
        expect(page.locator("#notes")).to_contain_text("passed over in card: README.md")
        assert column(page, "From")[0].startswith(f"{event['azimuth_deg']:.0f}°")
        assert column(page, "Apparent speed") == [f"{event['speed_m_s']:.0f} m/s"]
        expect(page.locator("#azimuths canvas")).to_be_visible()


def test_with_no_event(browser, tmp_path):
    result = faintwatch.analyse(scene()[: 5 * RATE_HZ] / 32768, scene_model())
    assert write_html_report(tmp_path / "out.html", result, [], 1000, lambda _: None) == 0
    with visit(browser, (tmp_path / "out.html").as_uri()) as page:
        expect(page.locator("#headline")).to_have_text("0 events in 5 s")
        expect(page.locator("#statistic canvas")).to_be_visible()


def test_thousands_of_events_are_cut_to_the_strongest_and_the_page_says_so(browser, tmp_path):
    result = faintwatch.analyse(scene() / 32768, scene_model())
    long = result.reports[0] | {"stop_sample": len(scene()), "stop_s": len(scene()) / RATE_HZ}
    many = [long | {"seq": seq, "excess_db": seq / 100} for seq in range(1, 8001)]
    path = tmp_path / "out.html"
    shown = write_html_report(path, replace(result, reports=many), ["</script>"], 1000, lambda _: None)
    assert 40 <= shown < content.MOST_CLIPS
    assert path.stat().st_size < 36e6
    with visit(browser, path.as_uri()) as page:
        expect(page.locator("#left-out")).to_contain_text("the strongest 5,000 of 8,000 events are listed")
        expect(page.locator("#left-out")).to_contain_text(
            f"the strongest {shown} of 8,000 events can be seen"
        )
        expect(page.locator("#notes li").first).to_have_text("</script>")
        page.locator("#events td button").last.click()
        expect(page.locator("#clip-note")).to_contain_text("left out")
        page.keyboard.press("Escape")
        page.get_by_role("button", name="Strength").click()
        page.locator("#events td button").first.click()
        expect(page.locator("#event-title")).to_contain_text("Event 8000")
        expect(page.locator("#clip")).to_be_visible()


def test_a_report_is_refused_before_the_scan_if_it_cannot_be_written(tmp_path):
    recording, model = write_scene(tmp_path)
    run("scan", recording, "--model", model, "--report", tmp_path / "out.txt").refuses("must end in .html")
    run("scan", recording, "--model", model, "--report", tmp_path / "no/out.html").refuses("no folder")


@pytest.mark.parametrize(
    ("source", "options", "speed"),
    [
        ("factory/valve_normal.wav", ["--train=0:2.4"], "True speed"),
        ("infrasound", ["--band=1:5"], "100\u00d7 faster"),
        ("yellowknife", ["--band=0.8:3", "--train=600:1250"], "200\u00d7 faster"),
        ("fibre/strain_rate.npy", ["--rate=100", "--train=0:8"], "50\u00d7 faster"),
    ],
)
def test_real_recordings_can_be_seen_and_heard_on_a_phone(browser, data, tmp_path, source, options, speed):
    report = tmp_path / "out.html"
    events = run("scan", data / source, *options, "--json", "--report", report).events
    assert report.stat().st_size < 36e6
    scan = json.loads(re.search(r'type="application/json">(.*?)</script>', report.read_text())[1])
    assert len(scan["clips"]) == len(events) >= 2
    with visit(browser, report.as_uri(), **PHONE) as page:
        expect(page.locator("#events tbody tr")).to_have_count(len(events))
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        page.get_by_role("button", name="Strength").click()
        page.locator("#events td button").first.click()
        expect(page.locator("#clip-speed option:checked")).to_have_text(speed)
        samples, rate_hz = listen(page, "Play after")
        power = np.abs(np.fft.rfft(samples)) ** 2
        assert power[np.fft.rfftfreq(len(samples), 1 / rate_hz) > 60].sum() > 0.8 * power.sum()
