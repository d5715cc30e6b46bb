"""Raven's tables and QuakeML, read back by crowsetta and ObsPy, and the options for cards."""

import sys

import crowsetta
import numpy as np
import pandas as pd
import pytest
from obspy.io.quakeml.core import _validate

import faintwatch
from faintwatch.offline.quakeml import write_quakeml
from tests.support.commands import run
from tests.support.recordings import START, obspy, trace, write_mseed, write_wav
from tests.support.traffic import RATE_HZ, TRAINING_FLAGS, model_file, scene

X = scene(4, [1.2, 3.2])


def test_a_raven_table_has_the_times_of_the_files_played_end_to_end(tmp_path):
    names = ["a_20240305T100000Z.wav", '=b\t"é"_20240305T110000Z.wav']
    for name, half in zip(names, np.split(X, 2), strict=True):
        write_wav(tmp_path / "card" / name, half, RATE_HZ)
    flags = ("scan", tmp_path / "card", "--model", model_file(tmp_path), "--raven", tmp_path / "a.txt")
    assert "a_20240305T100000Z.wav at 1.2" in run(*flags).out
    events = run(*flags, "--json").events
    boxes = crowsetta.formats.bbox.Raven.from_file(tmp_path / "a.txt").to_bbox()
    assert [box.onset for box in boxes] == pytest.approx([1.2, 3.2], abs=0.01)
    for box, event in zip(boxes, events, strict=True):
        assert box.offset - box.onset == pytest.approx(event["stop_s"] - event["start_s"])
        assert ([box.low_freq, box.high_freq], box.label) == (pytest.approx(event["band_hz"]), "event")
    table = pd.read_csv(tmp_path / "a.txt", sep="\t")
    assert list(table["Begin File"]) == [names[0], "'" + names[1].replace("\t", " ")]
    assert list(table["File Offset (s)"]) == pytest.approx([1.2, 1.2], abs=0.01)


def test_quakeml_is_valid_and_holds_the_picks(tmp_path):
    path = write_mseed(
        tmp_path / "a", [trace(1e5 * X[:, n], name, rate_hz=RATE_HZ) for n, name in enumerate("ABCD")]
    )
    span = "2024-03-05T10:00:01.5Z:2024-03-05T10:00:03Z"
    events = run(
        "scan", path, "--train", span, *TRAINING_FLAGS, "--quakeml", tmp_path / "a.xml", "--json"
    ).events
    assert _validate(str(tmp_path / "a.xml"))
    picks = [pick for event in obspy.read_events(str(tmp_path / "a.xml")) for pick in event.picks]
    assert [pick.time - START for pick in picks] == pytest.approx([1.2, 3.2], abs=0.01)
    assert [pick.time.ns for pick in picks] == [event["time_ns"] for event in events]
    assert (picks[0].waveform_id.id, picks[0].evaluation_mode) == ("XX.A..HHZ", "automatic")

    odd = {
        "channel_names": ["<a>\x01&long name"],
        "azimuth_deg": 305.0,
        "azimuth_error_deg": 4.0,
        "speed_m_s": 15500.0,
    }
    write_quakeml(tmp_path / "b.xml", [events[0] | odd, events[1] | {"time": None}])
    assert _validate(str(tmp_path / "b.xml"))
    ((pick,),) = (event.picks for event in obspy.read_events(str(tmp_path / "b.xml")))
    assert (pick.backazimuth, pick.backazimuth_errors.uncertainty, pick.waveform_id.station_code) == (
        305,
        4,
        "<a> &lon",
    )
    assert pick.horizontal_slowness == pytest.approx(obspy.geodetics.degrees2kilometers(1) / 15.5)


def test_quakeml_without_utc_is_refused_before_the_scan(tmp_path):
    outcome = run("scan", write_wav(tmp_path / "a.wav", X, RATE_HZ), "--quakeml", tmp_path / "a.xml")
    assert (outcome.status, "Trained" in outcome.err) == (2, False)
    assert "--timezone" in outcome.err


def test_receivers_side_by_side_with_a_tone_through_train_learn_and_scan(tmp_path):
    x = scene(4, [2.2, 3.2], is_complex=True)
    x[:2000] += 0.3 * np.exp(0.5j * np.arange(2000))[:, None] * [1, -1, 1j, 1]
    for n in range(4):
        write_wav(tmp_path / f"rx{n + 1}.wav", 0.5 * np.c_[x[:, n].real, x[:, n].imag], RATE_HZ)
    given = (tmp_path / "rx*.wav", "--side-by-side", "--iq", "--skip-start", "0.3")
    assert run("train", *given, "--train", "0:2", *TRAINING_FLAGS, "-o", tmp_path / "a.model").status == 0
    assert faintwatch.Model.load(tmp_path / "a.model").channel_names == ("rx1", "rx2", "rx3", "rx4")
    example = ("--span", "2.2:2.23", "--name", "ping", "-o", tmp_path / "b.model")
    assert run("learn", tmp_path / "a.model", *given, *example).status == 0
    events = run("scan", *given, "--model", tmp_path / "b.model", "--json").events
    assert [event["start_s"] for event in events] == pytest.approx([2.2, 3.2], abs=0.01)
    assert "give --iq" in run("scan", *given[:2], "--model", tmp_path / "b.model").err


@pytest.mark.parametrize("command", ["serve", "demo"])
def test_without_unix_the_server_says_so(monkeypatch, command):
    monkeypatch.setitem(sys.modules, "fcntl", None)
    outcome = run(command)
    assert outcome.status == 2
    assert "needs Linux or macOS" in outcome.err
