"""Headless Chromium, for tests of the dashboard."""

import contextlib

import numpy as np
from playwright.sync_api import expect, sync_playwright

_OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--mute-audio",
]
# Keeps the last sound that the page sent to the loudspeaker.
_EAVESDROP = """
const start = AudioBufferSourceNode.prototype.start;
AudioBufferSourceNode.prototype.start = function () {
  window.played = [[...this.buffer.getChannelData(0)], this.buffer.sampleRate];
  start.call(this);
};
"""
PHONE = {"viewport": {"width": 390, "height": 844}, "is_mobile": True, "has_touch": True}

expect.set_options(timeout=30_000)


@contextlib.contextmanager
def chromium(executable):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=_OFFLINE)
        yield browser
        browser.close()


@contextlib.contextmanager
def visit(browser, url, **options):
    """A page that must throw no error, and ask for nothing from anywhere else."""
    with browser.new_context(**{"viewport": {"width": 1440, "height": 900}} | options) as context:
        page, faults = context.new_page(), []
        page.add_init_script(_EAVESDROP)
        origin = url.partition("#")[0]
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda request: request.url.startswith(origin) or faults.append(request.url))
        page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        page.goto(url)
        yield page
        assert not faults


def shown_s(page):
    """The span that the event view shows, in seconds from the onset."""
    expect(page.locator("#clip")).to_be_visible()
    return tuple(float(page.locator("#clip").get_attribute(f"data-{end}")) for end in ("from", "to"))


def listen(page, button):
    """The samples that a button plays, and their rate."""
    page.evaluate("window.played = null")
    page.get_by_role("button", name=button).click()
    samples, rate_hz = page.evaluate("window.played")
    return np.array(samples), rate_hz
