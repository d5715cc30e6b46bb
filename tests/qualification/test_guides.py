"""Each guide's commands give the results that it describes, and so does the output that it shows.

The known events are those of the recordings' sources, or were read from envelopes (see docs/detection.md).
The tolerances leave room for the detector to change. `make guides` writes the output and pictures afresh.
"""

import csv
import re
import runpy
import shutil
import urllib.request
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
import soundfile
import zmq

from tests.support.gnuradio import tagged
from tests.support.guide import EVENT_ID, Guide, rows
from tests.support.receivers import WebReceiver
from tests.support.recordings import obspy
from tests.support.seedlink_server import SeedLinkServer, records_of
from tests.support.server import PATIENCE_S, free_ports
from tests.support.sound_card import plug_in


def starting(found, first_s, last_s):
    """The first of the rows that start between those times."""
    inside = [row for row in found if first_s <= row.start_s <= last_s]
    assert inside, f"no event starts between {first_s} and {last_s} s"
    return inside[0]


def saying(word, text):
    return [row for row in rows(text) if word in row.line]


def watching(guide):
    watch = guide.start("watch")
    watch.process.wait_for_text("Watching")
    return watch


def wait_for_ends(watch, count):
    watch.process.wait(lambda: len(saying("ended", watch.process.out)) >= count, f"{count} events")


def test_microphones(data, tmp_path, monkeypatch, tool):
    normal_clicks_s, abnormal_clicks_s = [2.586, 3.674, 4.766, 5.858], [2.250, 3.338, 4.434, 5.524]
    for name in ("valve_normal.wav", "valve_abnormal.wav"):
        shutil.copy(data / "factory" / name, tmp_path)
    plug_in(tmp_path, tool, monkeypatch, "USB", 8, 16_000)
    soundfile.read(tmp_path / "valve_abnormal.wav", dtype="int16")[0].tofile(tmp_path / "samples")

    def assert_clicks(found):
        assert np.diff([row.start_s for row in found]) == pytest.approx(np.diff(abnormal_clicks_s), abs=0.02)

    with Guide("microphones", tmp_path, monkeypatch) as guide:
        for text in guide.run("scan").outputs:
            assert [row.start_s for row in rows(text)] == pytest.approx(normal_clicks_s, abs=0.02)
        guide.picture("valve.png")
        assert "valve_normal.wav" in Path("valve.html").read_text(encoding="utf-8")
        guide.run("train")
        for text in guide.run("inspect").outputs:
            assert float(re.search(r"Cancellation +([\d.]+) dB", text)[1]) > 20
            assert float(re.search(r"Weakest event +(\S+) dB", text)[1]) < -15

        server = guide.serve()
        page = f"127.0.0.1:{free_ports(1)[0]}"
        dashboard = guide.start("dashboard", FAINTWATCH_DASHBOARD=page)
        watch = watching(guide)
        guide.run("push")
        wait_for_ends(watch, 4)
        server.wait_processed("hall", 160_000)
        guide.stop(watch)
        for text in watch.outputs:
            assert_clicks(saying("ALARM", text))
        event_id = re.search(EVENT_ID, watch.printed)[0]
        dashboard.process.wait_for_text(page)
        browser = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with browser.open(f"http://{page}/api/0/history?stream=hall", timeout=PATIENCE_S) as history:
            assert event_id in history.read().decode()
        guide.stop(dashboard)

        guide.run("mark", event_id)
        guide.run("learn", event_id)
        guide.run("push")
        server.wait(lambda: len(server.journal(state="ended")) >= 8, "the second four clicks")
        server.wait_processed("hall", 320_000)
        for text in guide.run("events").outputs:
            assert len(rows(text)) == 8
            assert "marked false: the inlet valve" in rows(text)[0].line
            assert saying("valve, ignored", text) == rows(text)[4:]
            assert_clicks(rows(text)[4:])

        guide.start("listen")
        (heard, *_) = server.wait(lambda: server.journal(state="ended")[8:], "a click from the sound card")
        assert (heard["signature"], heard["ignored"]) == ("valve", True)


def test_seismic(data, tmp_path, monkeypatch):
    shutil.copy(data / "yellowknife" / "array_yellowknife_2012-08-14.mseed", tmp_path / "yellowknife.mseed")
    shutil.copy(data / "positions" / "array_yellowknife.xml", tmp_path / "stations.xml")
    hour = obspy.read(tmp_path / "yellowknife.mseed")
    first = hour[0].stats.starttime
    # Twenty minutes, with a small earthquake and the large one, stand for the archive and the live stations.
    part = hour.slice(first + 1200, first + 2400)
    for trace in part:
        folder = tmp_path / "archive" / "2012" / "CN" / trace.stats.station / "SHZ.D"
        folder.mkdir(parents=True)
        trace.write(folder / f"{trace.id}.D.2012.227", format="MSEED")

    def assert_earthquakes(found, zero_s):
        assert starting(found, zero_s + 1273, zero_s + 1293).azimuth_deg == pytest.approx(352, abs=8)
        large = starting(found, zero_s + 2261, zero_s + 2281)
        assert large.azimuth_deg == pytest.approx(305.6, abs=6)
        return large

    with Guide("seismic", tmp_path, monkeypatch) as guide:
        for text in guide.run("train").outputs:
            assert "18 channels at 20 Hz" in text
        for text in guide.run("scan").outputs:
            found = rows(text)
            starting(found, 178, 198)
            assert 13_000 < assert_earthquakes(found, 0).speed_m_s < 19_000
            assert any(2300 < row.start_s < 2900 and abs((row.azimuth_deg or 0) - 306) < 6 for row in found)
            assert any("no plane wave" in row.line for row in found)
            assert re.search(r"sensor at .*YKR7", text)
            assert len(found) < 25
        guide.picture("hour.png")

        guide.run("scan")
        with Path("events.csv").open(encoding="utf-8") as file:
            table = list(csv.DictReader(file))
        onsets_s = [datetime.fromisoformat(event["time"]).timestamp() - first.timestamp for event in table]
        assert onsets_s[:2] == pytest.approx([1283, 2271], abs=10)
        assert all(float(event["excess_db"]) >= 10 for event in table)
        picks = [event.picks[0].time - first for event in obspy.read_events("picks.xml")]
        assert picks == pytest.approx(onsets_s, abs=0.01)

        seedlink = guide.enter_context(SeedLinkServer())
        guide.stand_in("localhost:18000", seedlink.address)
        guide.save("live.toml")
        server = guide.serve()
        watch = watching(guide)
        server.wait(lambda: seedlink.transfers, "the server to ask for its stations")
        seedlink.publish([each for records in zip(*map(records_of, part), strict=True) for each in records])
        server.wait_processed("yellowknife", len(part[0]))
        wait_for_ends(watch, 2)
        guide.stop(watch)
        for text in watch.outputs:
            assert_earthquakes(saying("ended", text), first.timestamp)
            assert 2 <= len(saying("ALARM", text)) <= 4
        for text in guide.run("status").outputs:
            assert re.search(r"yellowknife +(watching|alarm) +20 Hz +18 ", text)


def test_infrasound(data, tmp_path, monkeypatch):
    for path in (data / "infrasound").glob("*.SAC"):
        shutil.copy(path, tmp_path)
    first_s = datetime.fromisoformat("2012-04-09T18:00:00Z").timestamp()

    def arrivals(text, zero_s):
        """The spans and the directions are those of infrapy's detector."""
        known = [(415, 430, 318), (600, 700, 250), (800, 830, 321)]
        found = [starting(rows(text), zero_s + first, zero_s + last) for first, last, _ in known]
        assert [row.azimuth_deg for row in found] == pytest.approx([each[2] for each in known], abs=5)
        assert len(rows(text)) < 15
        return found

    with Guide("infrasound", tmp_path, monkeypatch) as guide:
        for text in guide.run("train").outputs:
            assert float(re.search(r"([\d.]+) dB of cancellation", text)[1]) < 3
            assert "wind" in text
        for text in guide.run("scan").outputs:
            assert all(320 < row.speed_m_s < 400 for row in arrivals(text, 0))
        guide.picture("arrivals.png")

        server = guide.serve()
        webhook = guide.enter_context(WebReceiver())
        guide.stand_in("localhost:8080", f"127.0.0.1:{webhook.port}")
        notify = guide.start("notify", FAINTWATCH_STATE=str(tmp_path / "notify"))
        notify.process.wait_for_text("forwarding from")
        guide.run("push")
        server.wait_processed("array", 120_000)
        events = guide.run("events")
        for text in events.outputs:
            assert ["ignored" in row.line for row in arrivals(text, first_s)] == [False, True, False]
        ids = {re.search(EVENT_ID, row.line)[0]: "ignored" in row.line for row in rows(events.printed)}
        alarms = {event_id for event_id, is_ignored in ids.items() if not is_ignored}
        notify.process.wait(lambda: alarms <= set(re.findall(EVENT_ID, webhook.text)), "the alarms")
        assert not re.search(r"from 2[45]\d ", webhook.text)


def test_sdr(tmp_path, monkeypatch):
    def assert_bursts(found):
        assert np.diff([row.start_s for row in found]) == pytest.approx([0.4, 0.4], abs=0.002)
        assert [row.azimuth_deg for row in found] == pytest.approx([120, 290, 120], abs=5)

    with Guide("sdr", tmp_path, monkeypatch) as guide:
        guide.save("antennas.csv")
        runpy.run_path(str(guide.save("simulate.py")))
        for text in guide.run("train").outputs:
            assert float(re.search(r"([\d.]+) dB of cancellation", text)[1]) == pytest.approx(30, abs=2)
        for text in guide.run("scan").outputs:
            assert rows(text)[0].start_s == pytest.approx(0.8, abs=0.001)
            assert_bursts(rows(text))
        guide.picture("bursts.png")

        sink = guide.enter_context(guide.enter_context(zmq.Context()).socket(zmq.PUSH))
        sink.linger, sink.sndtimeo = 0, 1000 * PATIENCE_S
        port = sink.bind_to_random_port("tcp://127.0.0.1")
        guide.stand_in("tcp://127.0.0.1:5555", f"tcp://127.0.0.1:{port}")
        guide.save("live.toml")
        server = guide.serve()
        watch = watching(guide)
        x = np.fromfile("capture.cf32", np.complex64).reshape(-1, 5)
        for start in range(0, len(x), 10_000):
            sink.send(tagged(start, x[start : start + 10_000], {} if start else {0: 1_772_366_400}))
        server.wait_processed("site", len(x))
        wait_for_ends(watch, 3)
        guide.stop(watch)
        for text in watch.outputs:
            assert_bursts(saying("ended", text))
