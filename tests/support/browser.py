"""Headless Chromium, for tests of the dashboard."""

import contextlib

from playwright.sync_api import expect, sync_playwright

_OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
]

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
        origin = url.partition("#")[0]
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda request: request.url.startswith(origin) or faults.append(request.url))
        page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        page.goto(url)
        yield page
        assert not faults
