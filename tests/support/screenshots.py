"""The pictures of the dashboard in docs/images, from a real server and simulated arrays."""

import io
import shutil
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
from PIL import Image

import faintwatch
from faintwatch.simulation.plane_waves import PlaneWaveArray
from faintwatch.simulation.show import POSITIONS_M, RATE_HZ, SPEED_M_S
from faintwatch_client import Sensor
from faintwatch_client.dashboard import Dashboard
from tests.support.browser import chromium, shown_s, visit
from tests.support.server import Server

IMAGES = Path(__file__).parents[2] / "docs" / "images"
SOURCES_DEG = (60, 200, 310, 135)
LIVE_S, DAY_EVENTS = 30, 70
BURSTS = {"yard": {4: 0, 11.5: 2, 17: 1, 22: 3, 28: 2}, "pump-hall": {8: 3, 25: 0}, "roof": {}}
"""For each stream, the source of the burst that begins at each time, in seconds. They repeat."""


def simulate(seconds, bursts, take):
    array = PlaneWaveArray(POSITIONS_M, SPEED_M_S / RATE_HZ, (15, 100, 168, 278), SOURCES_DEG, take=take)
    for start_s, source in bursts.items():
        array.add_burst(round(start_s * RATE_HZ), 800, -10 - 2.5 * source, source)
    return (0.1 * array.read(round(seconds * RATE_HZ))).astype(np.float32)


def send_past_day(server):
    """A second at a time. The source that is ignored is the commonest, and keeps working hours."""
    rng, now_ns = np.random.default_rng(0), time.time_ns()
    sources = rng.choice(4, DAY_EVENTS, p=[0.25, 0.5, 0.15, 0.1])
    hours_ago = np.where(sources == 1, rng.normal(9, 2, DAY_EVENTS), rng.uniform(0.5, 23, DAY_EVENTS))
    for take, index in enumerate(np.argsort(-hours_ago), 1):
        with Sensor("yard", RATE_HZ, server.frames) as sensor:
            x = simulate(1, {0.6: int(sources[index])}, take)
            sensor.send(x, time_ns=now_ns - round(hours_ago[index] * 3600e9))
        server.wait_processed("yard", take * RATE_HZ)
    for event in server.journal(state="ended", ignored=False)[:20]:
        server.request(
            "mark", id=event["id"], verdict="real" if (event["azimuth_deg"] or 0) < 180 else "false"
        )


def send_live(server, stream, take, stop):
    bursts = {LIVE_S * n + start_s: source for n in range(5) for start_s, source in BURSTS[stream].items()}
    x = simulate(5 * LIVE_S, bursts, take)
    began_s = time.time() - LIVE_S
    with Sensor(stream, RATE_HZ, server.frames) as sensor:
        for first in range(0, len(x), RATE_HZ // 4):
            if stop.wait(began_s + first / RATE_HZ - time.time()):
                return
            sensor.send(x[first : first + RATE_HZ // 4], time_ns=round((began_s + first / RATE_HZ) * 1e9))


def take_pictures(page):
    def save(name):
        page.wait_for_timeout(1000)
        picture = Image.open(io.BytesIO(page.screenshot())).convert("RGB")
        picture.quantize(256, Image.Quantize.FASTOCTREE).save(IMAGES / f"{name}.png", optimize=True)

    page.locator("#alarms button").first.wait_for()
    save("dashboard")
    page.locator("#alarms button", has_text="yard").first.click()
    shown_s(page)
    save("event")
    page.keyboard.press("Escape")
    page.locator("#open-history").click()
    page.locator("#history-events td").first.wait_for()
    save("history")


def main():
    with tempfile.TemporaryDirectory() as folder:
        model = faintwatch.train(simulate(8, {}, 0), RATE_HZ, positions_m=POSITIONS_M, speed_m_s=SPEED_M_S)
        model.save(path := Path(folder, "array.model"))
        with Server("--model", path, "--ignore-from=185:215", "--false-alarms-per-hour=0.01") as server:
            send_past_day(server)
            with (
                Dashboard(server.events, listen="127.0.0.1:0", allow_changes=True) as dashboard,
                chromium(shutil.which("chromium")) as browser,
            ):
                stop = threading.Event()
                for take, stream in enumerate(BURSTS, 100):
                    threading.Thread(target=send_live, args=(server, stream, take, stop)).start()
                try:
                    for stream in BURSTS:
                        server.wait_processed(stream, (LIVE_S + DAY_EVENTS * (stream == "yard")) * RATE_HZ)
                    with visit(browser, f"{dashboard.url}#stream=yard&span=30", color_scheme="dark") as page:
                        take_pictures(page)
                finally:
                    stop.set()


if __name__ == "__main__":
    main()
