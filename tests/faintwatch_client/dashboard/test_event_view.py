"""The event view, on clips whose content is known."""

import contextlib

import numpy as np
import pytest
from playwright.sync_api import expect

from faintwatch.recordings.clips import write_clip
from tests.support.browser import PHONE, listen, shown_s, visit

# Where a canvas is brightest, as shares of its plot from the left and from the bottom.
BRIGHTEST = """(canvas) => {
  const style = getComputedStyle(canvas.parentElement);
  const [left, right] = [style.paddingLeft, style.paddingRight].map((side) => Math.round(parseFloat(side)));
  const top = Math.round(0.45 * parseFloat(getComputedStyle(document.documentElement).fontSize));
  const [width, height] = [canvas.width - left - right, canvas.height - 2 * top];
  const { data } = canvas.getContext("2d").getImageData(left, top, width, height);
  let [x, y, n] = [0, 0, 0];
  for (let at = 0; at < data.length; at += 4)
    if (data[at] > 240 && data[at + 1] > 220 && data[at + 2] < 180)
      [x, y, n] = [x + ((at / 4) % width), y + Math.floor(at / 4 / width), n + 1];
  return [x / n / width, 1 - y / n / height];
}"""


@pytest.fixture
def tone(server, tmp_path):
    """Publishes an event: a tone from sample 4000 of its clip, under a louder hum that is then cancelled."""

    def publish(rate_hz=8000, tone_hz=1000, band_hz=None, is_complex=False, length=800, **fields):
        time_s = np.arange(length + 8000)[:, np.newaxis] / rate_hz
        wave = (
            (lambda hz: np.exp(2j * np.pi * hz * time_s))
            if is_complex
            else (lambda hz: np.cos(2 * np.pi * hz * time_s))
        )
        cancelled = wave(tone_hz) * np.pad(np.ones((length, 3)), ((4000, 4000), (0, 0)))
        cancelled += 0.01 * np.random.default_rng(0).standard_normal(cancelled.shape)
        event = server.event(
            rate_hz=rate_hz, start_sample=4000, stop_sample=4000 + length, window_s=100 / rate_hz, **fields
        )
        time_ns = event["time_ns"] - round(4000e9 / rate_hz)
        for part, samples in (("raw", cancelled + 10 * wave(tone_hz / 2)), ("cancelled", cancelled)):
            write_clip(tmp_path / part, samples, rate_hz, start_sample=0, time_ns=time_ns, band_hz=band_hz)
        server.clips[event["id"]] = {path.name: path.read_bytes() for path in tmp_path.glob("*.*")}
        return event

    return publish


@contextlib.contextmanager
def opened(browser, dashboard, **options):
    with visit(browser, dashboard.url, **options) as page:
        page.locator("#alarms button").first.click()
        expect(page.locator("#clip")).to_be_visible()
        yield page


def pitch_hz(samples, rate_hz):
    return np.argmax(np.abs(np.fft.rfft(samples))) * rate_hz / len(samples)


@pytest.mark.parametrize(
    ("rate_hz", "band_hz", "is_complex", "tone_hz", "axis_hz", "speed", "heard_hz"),
    [
        (8000, None, False, 3000, (0, 4000), "True speed", (1500, 3000)),
        (100, (1, 5), False, 4, (0, 7), "100\u00d7 faster", (200, 400)),
        # The band's lower edge is moved to 200 Hz.
        (2e6, None, True, -4e5, (-1e6, 1e6), "500\u00d7 slower, shifted", (1800, 1400)),
    ],
)
def test_a_tone_is_drawn_in_its_place_and_brought_into_hearing(
    browser, dashboard, tone, rate_hz, band_hz, is_complex, tone_hz, axis_hz, speed, heard_hz
):
    tone(rate_hz, tone_hz, band_hz, is_complex)
    with opened(browser, dashboard) as page:
        x, y = page.locator("#clip-cancelled").evaluate(BRIGHTEST)
        assert np.interp(x, (0, 1), shown_s(page)) * rate_hz == pytest.approx(400, abs=30)
        assert y == pytest.approx(np.interp(tone_hz, axis_hz, (0, 1)), abs=0.02)
        hum = page.locator("#clip-raw").evaluate(BRIGHTEST)[1]
        assert hum == pytest.approx(np.interp(tone_hz / 2, axis_hz, (0, 1)), abs=0.02)
        expect(page.locator("#clip-speed option:checked")).to_have_text(speed)
        for button, expected_hz in zip(("Play before", "Play after"), heard_hz, strict=True):
            samples, played_hz = listen(page, button)
            assert pitch_hz(samples, played_hz) == pytest.approx(expected_hz, rel=0.01)
            assert np.abs(samples).max() == pytest.approx(0.7)
        expect(page.locator("#play-cancelled")).to_have_attribute("aria-pressed", "false")


def test_a_long_event_opens_on_its_onset_and_zooms_by_mouse_and_keys(browser, dashboard, tone):
    tone(length=80_000)
    with opened(browser, dashboard) as page:
        opening = shown_s(page)
        assert -0.5 <= opening[0] < 0 < opening[1] < 2
        page.keyboard.press("+")
        assert shown_s(page) == pytest.approx(np.divide(opening, 2))
        page.keyboard.press("ArrowRight")
        assert shown_s(page) == pytest.approx(np.divide(opening, 2) + np.ptp(opening) / 8)
        page.keyboard.press("w")
        assert shown_s(page) == (-0.5, 10.5)

        strip, canvas = page.locator("#clip-power").bounding_box(), page.locator("#clip-raw").bounding_box()
        x, y = strip["x"] + strip["width"] / 2, canvas["y"] + 20
        page.mouse.move(x, y)
        page.mouse.wheel(0, -240)
        expect(page.locator("#clip")).not_to_have_attribute("data-to", "10.5")
        assert shown_s(page) == pytest.approx((2.25, 7.75), abs=0.02)
        page.mouse.down()
        page.mouse.move(x - strip["width"] / 5.5, y)
        page.mouse.up()
        assert shown_s(page) == pytest.approx((3.25, 8.75), abs=0.02)
        page.keyboard.press("0")
        assert shown_s(page) == pytest.approx(opening)


def test_a_phone_pinches_to_zoom(browser, dashboard, tone):
    tone()
    with opened(browser, dashboard, **PHONE) as page:
        before, y = np.ptp(shown_s(page)), page.locator("#clip-raw").bounding_box()["y"] + 40
        touch = page.context.new_cdp_session(page)
        for kind, apart in (("touchStart", 40), ("touchMove", 60), ("touchMove", 80)):
            points = [{"x": 200 + side * apart, "y": y} for side in (-1, 1)]
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        assert np.ptp(shown_s(page)) == pytest.approx(before / 2, rel=0.02)
        assert page.evaluate("document.getElementById('event').scrollWidth") == 390


def test_keys_step_through_events_with_their_directions_and_rarity(browser, dashboard, tone, status):
    status("a", positions_m=[[0, 0, 0], [40, 0, 0], [0, 90, 0]])
    tone(chance_per_hour=1e-30, direction_note="no plane wave fits")
    tone(chance_per_hour=1 / 72, azimuth_deg=90.2, azimuth_error_deg=4.2, speed_m_s=15500)
    with opened(browser, dashboard) as page:
        direction, chance = page.locator("#event-direction"), page.locator("#event-chance")
        expect(direction).to_have_text("From 90° ± 4° (E), crossing the array at 15.5 km/s.")
        expect(chance).to_contain_text("about once in 3 days")
        expect(page.locator("#compass .sensor")).to_have_count(3)
        origin, east, north = (each.bounding_box() for each in page.locator("#compass .sensor").all())
        assert (east["x"] - origin["x"]) / (origin["y"] - north["y"]) == pytest.approx(4 / 9, abs=0.01)
        assert page.locator("#compass .arrow").bounding_box()["x"] > east["x"] > origin["x"]
        expect(page.get_by_role("button", name="Real")).to_be_hidden()

        for key in "nn":
            page.keyboard.press(key)
            expect(direction).to_have_text("No direction: no plane wave fits.")
        expect(chance).to_contain_text("less than once a century")
        expect(page.locator("#compass .arrow")).to_have_count(0)
        page.keyboard.press("p")
        expect(chance).to_contain_text("3 days")
