import csv
import io
import json
import os
import sys
import threading
import tracemalloc

import numpy as np
import pytest
import soundfile
from matplotlib.image import imread

from faintwatch.cli import terminal
from faintwatch.offline.overview import Overview
from tests.support.commands import ONSETS_S, QUICK, RATE_HZ, run, scene, simulate, write_scene
from tests.support.recordings import START, load, trace, write_mseed, write_sigmf


@pytest.fixture
def paths(tmp_path):
    return write_scene(tmp_path)


def pipe_in(monkeypatch, content):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(content))))


def write_stations(path, names="ABCD", spans=((0, 22),)):
    traces = [
        trace(scene()[int(a * RATE_HZ) : int(b * RATE_HZ), n], name, rate_hz=RATE_HZ, after_s=a)
        for n, name in enumerate(names)
        for a, b in spans
    ]
    return write_mseed(path, traces)


def test_json_holds_ended_events_and_nothing_else(paths):
    outcome = run("scan", paths[0], "--train", "0:10", *QUICK, "--json")
    outcome.finds()
    for seq, event in enumerate(outcome.events, 1):
        assert (event["state"], event["seq"], event["time_ns"], event["window_s"]) == (
            "ended",
            seq,
            None,
            0.05,
        )
        assert event["start_sample"] <= event["peak_sample"] < event["stop_sample"]
        assert (event["start_s"], event["stop_s"]) == (
            event["start_sample"] / RATE_HZ,
            event["stop_sample"] / RATE_HZ,
        )
        assert event["excess_db"] > 3
    assert "Trained on 10 s" in outcome.err
    assert "Found 3 events in 22 s" in outcome.err


def test_the_same_samples_give_the_same_events_in_every_format(paths, tmp_path):
    x = scene()
    (tmp_path / "mono").mkdir()
    for n in range(4):
        soundfile.write(tmp_path / f"mono/ch{n + 8}.wav", x[:, n], RATE_HZ)
    for n, piece in enumerate(np.split(x, [7001, 31100])):  # The second cut is inside an event.
        soundfile.write(tmp_path / f"part{n + 9}.flac", piece, RATE_HZ)
    np.save(tmp_path / "a.npy", x)
    x.tofile(tmp_path / "a.raw")
    np.savetxt(tmp_path / "a.csv", np.c_[np.arange(len(x)) / RATE_HZ, x], "%.10g", ",", header="t,a,b,c,d")
    inputs = [
        sorted(tmp_path.glob("mono/*")),
        sorted(tmp_path.glob("part*")),
        [tmp_path / "a.npy", "--rate", RATE_HZ],
        [tmp_path / "a.raw", "--rate", RATE_HZ, "--raw", "int16:4"],
        [tmp_path / "a.csv"],
        [write_stations(tmp_path / "a.mseed")],
        [write_sigmf(tmp_path / "a", x.tobytes(), "ri16_le", sample_rate=RATE_HZ, num_channels=4)],
    ]
    expected = run("scan", paths[0], "--train", "0:10", *QUICK, "--json")
    expected.finds()
    for arguments in inputs:
        outcome = run("scan", *arguments, "--train", "0:10", *QUICK, "--json")
        assert outcome.spans == expected.spans, arguments
        for event, other in zip(outcome.events, expected.events, strict=True):
            assert event["excess_db"] == pytest.approx(other["excess_db"], abs=0.01)


def test_a_gap_is_a_notice_and_events_keep_their_time_and_names(tmp_path):
    path = write_stations(tmp_path / "a", spans=((0, 1), (1.5, 13), (14, 22)))
    outcome = run("scan", path, "--train", "0:10", *QUICK, "--json")
    outcome.finds()
    assert "gap at 13 s" in outcome.err
    assert 1.5 < float(outcome.err.split(" s in and beside gaps")[0].split()[-1]) < 1.8
    assert "Trained on 9.5 s in 2 pieces" in outcome.err
    first = outcome.events[0]
    assert first["time_ns"] == START.ns + first["start_sample"] * 10**9 // RATE_HZ
    assert first["channel_names"] == [f"XX.{name}..HHZ" for name in "ABCD"]
    header, *rows = run("scan", path, "--train", "0:10", *QUICK).out.splitlines()
    assert "UTC" in header
    assert [row.split()[3] for row in rows] == [event["time"][:23] + "Z" for event in outcome.events]


def test_a_model_checks_and_picks_its_channels_by_name(tmp_path):
    path, model = write_stations(tmp_path / "a"), tmp_path / "model"
    assert run("train", path, "-o", model, "--span", "0:10", "--channels", "D,A,B", *QUICK).status == 0
    run("scan", path, "--model", model, "--json").finds()
    run("scan", write_stations(tmp_path / "b", "ABCE"), "--model", model, "--channels", "E,A,B").refuses(
        "XX.E..HHZ"
    )


def test_with_no_model_it_trains_between_the_events(tmp_path):
    onsets_s = (1, 4, 7, 10, 27, 30, 33, 37)
    x = simulate(40, [(start_s, 0.1, 0) for start_s in onsets_s])
    for start_s in onsets_s:
        x[start_s * RATE_HZ :][:200] *= 3
    soundfile.write(tmp_path / "a.wav", x, RATE_HZ, "FLOAT")
    outcome = run("scan", tmp_path / "a.wav", *QUICK, "--json")
    assert "Trained on 40 s" in outcome.err
    assert "in 8 places" in outcome.err
    outcome.finds(onsets_s)


def test_a_saved_model_takes_another_rate_and_small_events_can_be_dropped(paths):
    arguments = ("scan", paths[0], "--model", paths[1], "--json")
    events = run(*arguments).events
    loose = run(*arguments, "--false-alarms-per-hour", 3000)
    assert len(loose.events) > len(events) + 5
    assert all(event["chance_per_hour"] <= 3000 for event in loose.events)
    assert "--false-alarms-per-hour 30000 would show about" in loose.err
    large = run(*arguments, "--false-alarms-per-hour", 3000, "--min-excess", 6)
    assert [e["start_s"] for e in large.events] == [e["start_s"] for e in loose.events if e["excess_db"] >= 6]
    assert f"--min-excess dropped {len(loose.events) - len(large.events)} events" in large.err


def test_result_files(paths, tmp_path):
    out = {
        flag: tmp_path / name
        for flag, name in [("csv", "e.csv"), ("labels", "e.txt"), ("plot", "e.png"), ("clips", "c")]
    }
    flags = [item for flag, path in out.items() for item in (f"--{flag}", path)]
    for _ in range(2):  # Older results are replaced.
        events = run("scan", paths[0], "--model", paths[1], "--json", *flags).events
        assert len(events) == 3
    with out["csv"].open() as file:
        assert [float(row["start_s"]) for row in csv.DictReader(file)] == [e["start_s"] for e in events]
    labels = [line.split("\t") for line in out["labels"].read_text().splitlines()]
    assert [(float(a), float(b)) for a, b, _ in labels] == [(e["start_s"], e["stop_s"]) for e in events]
    assert imread(out["plot"]).std() > 0.05

    assert len(list(out["clips"].iterdir())) == 12
    stem = out["clips"] / f"event-{events[0]['start_sample']:012d}"
    start = json.loads(stem.with_suffix(".json").read_text())["start_sample"]
    raw, cancelled = soundfile.read(f"{stem}.wav")[0], soundfile.read(f"{stem}-cancelled.wav")[0]
    assert start < events[0]["start_sample"] < events[0]["stop_sample"] < start + len(raw)
    np.testing.assert_array_equal(raw * 32768, scene()[start : start + len(raw)])
    onset = round(ONSETS_S[0] * RATE_HZ) - start
    assert cancelled[onset : onset + 200].var() > 10 * cancelled[: onset - 40].var()


def test_the_plotted_statistic_crosses_the_threshold_at_the_events_only(paths, tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr("faintwatch.plots.scan.plot_scan", lambda *arguments: drawn.extend(arguments))
    run("scan", paths[0], "--model", paths[1], "--plot", tmp_path / "a.png")
    (overview,) = (item for item in drawn if isinstance(item, Overview))
    over_s = np.flatnonzero(overview.over_threshold > 1) * overview.bin_samples / RATE_HZ
    distance_s = np.abs(over_s[:, None] - np.add(ONSETS_S, 0.05))
    assert distance_s.min(axis=1).max() < 0.15
    assert distance_s.min(axis=0).max() < 0.05
    assert np.nanmedian(overview.input_db) == pytest.approx(-20, abs=2)


def test_complex_samples_and_their_clips(tmp_path):
    x = simulate(14, [(12, 0.1, 0)], is_complex=True).astype("<c8")
    meta = write_sigmf(tmp_path / "a", x.tobytes(), "cf32_le", sample_rate=RATE_HZ, num_channels=4)
    arguments = ("--band", "-800:500", "--clips", tmp_path / "c", "--json")
    run("scan", meta, "--train", "0:10", *QUICK, *arguments).finds([12])
    path = next(tmp_path.glob("c/*[0-9].wav"))
    _, clip = load(path)
    start = json.loads(path.with_suffix(".json").read_text())["start_sample"]
    np.testing.assert_array_equal(clip, x[start : start + len(clip)])


def test_names_stay_text(tmp_path):
    path = tmp_path / "$\\frac$ \u5730\u9707.csv"
    np.savetxt(path, scene()[: 13 * RATE_HZ], "%d", ",", header="=1+1,b,c,d", comments="")
    flags = ("--csv", tmp_path / "e.csv", "--plot", tmp_path / "e.svg")
    assert run("scan", path, "--rate", RATE_HZ, "--train", "0:10", *QUICK, *flags).status == 0
    assert ",'=1+1 b c d" in (tmp_path / "e.csv").read_text()
    assert terminal.printable("a\x1b[2Jb") == "a\\x1b[2Jb"


def test_no_output_overwrites_an_input_or_another_recording(paths, tmp_path):
    wav, model = paths
    link, other, table = tmp_path / "link.png", tmp_path / "other.wav", tmp_path / "other.csv"
    os.link(wav, link)
    other.write_bytes(wav.read_bytes())
    np.savetxt(table, scene()[:50], delimiter=",")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for flag, path in [
        ("--csv", wav),
        ("--labels", model),
        ("--plot", link),
        ("--labels", other),
        ("--csv", table),
    ]:
        run("scan", wav, "--model", model, flag, path).refuses("would overwrite")
    run("train", wav, "-o", wav).refuses("would overwrite")
    run("train", "-o", other, wav).refuses("would overwrite")
    run("learn", model, wav, "--span", "12:12.1", "--name", "a", "-o", model).refuses("would overwrite")
    run("scan", wav, "--model", model, "--csv", tmp_path / "x", "--labels", tmp_path / "x").refuses(
        "both name"
    )
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--train 0:30", "past the end of the recording, at 22 s"),
        ("--train 5:2", "is empty"),
        ("--train soon", "not a span"),
        ("--train 0:10 --channels 2", "single channel"),
        ("--train 0:10 --model scene.model", "not both"),
        ("--model scene.model --band 1:2", "--band is fixed"),
        ("--model scene.model --channels 1-3", "channels"),
        ("--model scene.wav", "scene.wav"),
        ("--model scene.model --plot a.xyz", ".png"),
        ("--model scene.model --csv nowhere/a.csv", "no folder"),
        ("--model scene.model --clips scene.wav", "needs a folder"),
        ("--scheduler foo://x", "tcp://HOST:PORT"),
        ("--jobs 2 --scheduler tcp://127.0.0.1:1", "not both"),
    ],
)
def test_bad_usage_names_its_cause(paths, monkeypatch, arguments, cause):
    monkeypatch.chdir(paths[0].parent)
    run("scan", "scene.wav", *arguments.split()).refuses(cause)


def test_flags_come_before_variables_and_variables_before_the_file(paths, tmp_path, monkeypatch):
    (tmp_path / "a.toml").write_text('model = "scene.model"\nwindow = "40ms"\ntaps = 32\nsources = 2\n')

    def window_s(*flags):
        return run("scan", paths[0], "--config", tmp_path / "a.toml", "--json", *flags).events[0]["window_s"]

    assert window_s() == 0.05
    assert window_s("--train", "0:10") == 0.04
    monkeypatch.setenv("FAINTWATCH_WINDOW", "80ms")
    assert window_s("--train", "0:10") == 0.08
    assert window_s("--train", "0:10", "--window", "200smp") == 0.1


@pytest.mark.parametrize("flags", [("--train", "0:10"), ("--train", "0:10", "--plot", "a.png"), ()])
def test_standard_input(paths, monkeypatch, flags):
    monkeypatch.chdir(paths[0].parent)
    expected = run("scan", paths[0], *QUICK, "--json", *flags).spans
    assert len(expected) == 3
    pipe_in(monkeypatch, paths[0].read_bytes() + b"LIST\4\0\0\0INFO")
    assert run("scan", "-", *QUICK, "--json", *flags).spans == expected
    pipe_in(monkeypatch, scene().tobytes())
    assert run("scan", "-", "--raw", "int16:4", "--rate", RATE_HZ, *QUICK, "--json", *flags).spans == expected


def test_a_pipe_that_is_empty_or_cut_short(paths, monkeypatch):
    pipe_in(monkeypatch, paths[0].read_bytes()[:-1001])
    assert "truncated" in run("scan", "-", "--model", paths[1]).err
    for flags in [(), ("--raw", "int16:4")]:
        pipe_in(monkeypatch, b"")
        assert run("scan", "-", "--model", paths[1], *flags).status == 2


def test_events_are_printed_while_a_pipe_is_still_open(paths, tmp_path, monkeypatch):
    fifo, printed, in_time = tmp_path / "fifo", threading.Event(), []
    os.mkfifo(fifo)
    monkeypatch.setattr("faintwatch.cli.commands.scan._print_json", lambda event: printed.set())

    def record():
        content = paths[0].read_bytes()
        with fifo.open("wb", buffering=0) as file:  # With the size that arecord gives.
            file.write(content[:40] + (2**31).to_bytes(4, "little") + content[44:])
            in_time.append(printed.wait(30))

    recorder = threading.Thread(target=record, daemon=True)
    recorder.start()
    outcome = run("scan", fifo, "--model", paths[1], "--json")
    recorder.join()
    assert (outcome.status, in_time) == (0, [True])
    assert "truncated" not in outcome.err


def test_memory_does_not_grow_with_the_recording(paths, tmp_path):
    def peak_bytes(repeats):
        soundfile.write(tmp_path / "long.wav", np.tile(scene(), (repeats, 1)), RATE_HZ)
        tracemalloc.start()
        try:
            assert run("scan", tmp_path / "long.wav", "--model", paths[1], "--no-adapt").status == 0
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak_bytes(80)  # Modules that are imported on first use would count otherwise.
    assert peak_bytes(80) < peak_bytes(20) + 60 * scene().nbytes / 10


def test_long_work_shows_a_bar_on_a_terminal_only(monkeypatch, capsys):
    monkeypatch.setattr(terminal, "_PATIENCE_S", 0)
    for is_terminal in (False, True):
        monkeypatch.setattr(sys.stderr, "isatty", lambda is_terminal=is_terminal: is_terminal)
        with terminal.progress_bar("Scanning") as progress:
            progress(0.5)
        out, err = capsys.readouterr()
        assert (out, "50%" in err) == ("", is_terminal)
