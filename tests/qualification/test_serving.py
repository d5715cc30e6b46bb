"""One real server with a model, and what all kinds of senders and askers get from it."""

import csv
import io
import json
import math
import re
import time
from pathlib import Path

import msgpack
import numpy as np
import pytest
import soundfile
import zmq
from prometheus_client.parser import text_string_to_metric_families

import faintwatch
from faintwatch.cli import main
from faintwatch_client.control import ControlError
from tests.support.server import Server
from tests.support.traffic import (
    RATE_HZ,
    header,
    live_sender,
    looped_scene,
    model_file,
    onsets_s,
    scene,
    scene_model,
    spans,
)

BURSTS_S = [1.0, 2.2, 3.3]
X = scene(4, BURSTS_S)
NOON_NS = 1_767_268_800 * 10**9


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serving")
    settings = f"""
        model = '{model_file(folder)}'
        max_frame_bytes = '1MiB'
        [streams.'radio-*']
        model = '{model_file(folder, is_complex=True)}'
        [streams.picked]
        channels = '2-5'
        [streams.fading]
        silent_after = '300ms'
        [streams.dead]
        silent_after = '1h'
        [streams.expected]
    """
    with Server("--workers=2", state=folder / "state", settings=settings) as server:
        yield server


@pytest.fixture(scope="module")
def expected():
    events = faintwatch.scan(scene_model(), X)
    assert onsets_s(events) == pytest.approx(BURSTS_S, abs=0.02)
    return spans(events)


def events_of(server, stream, turns=1):
    server.wait_processed(stream, turns * len(X))
    return server.journal(stream=stream)


def test_messages_and_metrics_follow_the_contract(server, sender, listener, expected):
    for start in range(0, len(X), 800):
        time_ns = NOON_NS + start * 10**9 // RATE_HZ
        sender.frame("plain", start, X[start : start + 800], time_ns=time_ns, unknown="ignored")
    messages = listener.wait("event", 6, stream="plain")
    assert spans(messages) == expected
    assert np.diff([message["seq"] for message in messages]).tolist() == [1] * 5
    for started, ended in zip(messages[::2], messages[1::2], strict=True):
        assert (started["state"], started["stop_sample"], started["id"]) == ("started", None, ended["id"])
        assert ended["start_sample"] <= ended["peak_sample"] < ended["stop_sample"]
        assert ended["time_ns"] == NOON_NS + ended["start_sample"] * 10**9 // RATE_HZ
        assert (ended["v"], ended["model"], ended["interrupted"]) == (1, scene_model().id, False)
    assert events_of(server, "plain") == messages

    status = listener.wait("status", stream="plain", samples=len(X))[0]
    assert (status["state"], status["frames"], status["events"]) == ("watching", 40, 3)
    counts = [server.metric(f"{name}_total", stream="plain") for name in ("frames", "samples", "events")]
    assert counts == [40, len(X), 3]
    assert server.metric("stream_state", stream="plain", state="watching") == 1
    assert server.metric("last_frame_timestamp_seconds", stream="plain") == pytest.approx(time.time(), abs=90)

    def peak_over_threshold():
        return (
            server.metric("statistic_peak", stream="plain") > server.metric("threshold", stream="plain") > 0
        )

    server.wait(peak_over_threshold)
    traces = listener.found("trace", stream="plain")
    loud_s = [
        (trace["first_sample"] + i * trace["step_samples"]) / RATE_HZ
        for trace in traces
        for i, row in enumerate(trace["statistic"])
        if row[0] > trace["threshold"][0]
    ]
    assert loud_s
    assert all(min(abs(time_s - burst_s) for burst_s in BURSTS_S) < 0.15 for time_s in loud_s)
    assert all(t["time_ns"] == NOON_NS + t["first_sample"] * 10**9 // RATE_HZ for t in traces)


@pytest.mark.parametrize(
    ("dtype", "gain", "changes"),
    [("int16", 2**15, {}), ("int32", 2**31, {}), ("float64", 1, {}), ("int16", 5000, {"scale": 1 / 5000})],
)
def test_every_real_type_means_the_same(server, sender, dtype, gain, changes):
    stream = f"{dtype}-{gain}"
    sender.send(stream, (X * gain).astype(dtype), end=True, **changes)
    assert onsets_s(events_of(server, stream)) == pytest.approx(BURSTS_S, abs=0.02)
    assert server.wait(lambda: server.status(stream)["level_db"] is not None)
    assert abs(server.status(stream)["level_db"]) < 1


@pytest.mark.parametrize("dtype", ["cint16", "complex64", "complex128"])
def test_complex_streams_get_the_model_of_their_table(server, sender, dtype):
    x = scene(4, BURSTS_S, is_complex=True)
    values = (x.view(np.float32) * 2**15).astype(np.int16) if dtype == "cint16" else x.astype(dtype)
    sender.send(f"radio-{dtype}", values, end=True, dtype=dtype, channels=4)
    assert onsets_s(events_of(server, f"radio-{dtype}")) == pytest.approx(BURSTS_S, abs=0.02)


def test_channels_can_be_picked(server, sender, expected):
    sender.send("picked", np.pad(X, [(0, 0), (1, 1)]), end=True)
    assert spans(events_of(server, "picked")) == expected


@pytest.mark.parametrize("size", [7, 1023, len(X)])
def test_frame_size_does_not_matter(server, sender, expected, size):
    sender.send(f"size-{size}", X, size=size, end=True)
    assert spans(events_of(server, f"size-{size}")) == expected


def test_bad_frames_are_refused_counted_and_explained(server, sender, listener, expected):
    good = header("mixed", 8000, X)
    bad = {
        "version": [msgpack.packb(good | {"v": 2}), b""],
        "field": [msgpack.packb(good | {"sample": -1}), b""],
        "length": [msgpack.packb(good), b"12345"],
        "dtype": [msgpack.packb(good | {"dtype": "complex64"}), bytes(64)],
        "channels": [msgpack.packb(good | {"channels": 8}), bytes(64)],
        "rate": [msgpack.packb(good | {"rate_hz": 44100}), bytes(64)],
        "size": [msgpack.packb(good), bytes(2**20 + 16)],
    }
    malformed_before = server.metric("frames_rejected_total", reason="malformed")
    sender.send("mixed", X[:8000])
    for parts in [*bad.values(), [b"one part"], [b"\xc1", b""], [b"a"] * 9, *[bad["length"]] * 500]:
        sender.socket.send_multipart(parts)
    sender.send("mixed", X[8000:], first=8000, end=True, rate_hz=7999.9994)
    assert spans(events_of(server, "mixed")) == expected
    counts = {reason: server.metric("frames_rejected_total", stream="mixed", reason=reason) for reason in bad}
    assert counts == dict.fromkeys(bad, 1) | {"length": 501}
    assert server.metric("frames_rejected_total", reason="malformed") - malformed_before == 3
    listener.catch_up()
    notices = listener.found("notice", stream="mixed", kind="rejected")
    assert {notice["reason"] for notice in notices} == set(bad)
    assert len(notices) < 20
    assert "mixed: rejected: the frame has 8 channels, but the stream has 4" in server.log


def test_a_first_frame_that_does_not_fit_the_model_claims_nothing(server, sender, listener, expected):
    sender.frame("misfit", 0, X[:100, :3])
    assert "but the model has 4" in listener.wait("notice", stream="misfit")[0]["message"]
    assert (server.status("misfit")["frames"], server.status("misfit")["rate_hz"]) == (0, None)
    sender.send("misfit", X, end=True)
    assert spans(events_of(server, "misfit")) == expected


def test_a_gap_is_counted_and_is_no_alarm(server, sender, listener):
    offset = X + np.float32(0.3)
    sender.send("gappy", offset[:12000])
    sender.send("gappy", offset[12777:], first=12777, end=True)
    assert onsets_s(events_of(server, "gappy")) == pytest.approx(BURSTS_S, abs=0.02)
    assert server.metric("samples_lost_total", stream="gappy") == 777
    assert [notice["sample"] for notice in listener.wait("notice", stream="gappy", kind="gap")] == [12000]


def test_a_dead_array_is_not_reported_as_watching(server, sender, listener):
    sender.send("dead", np.zeros_like(X))
    assert "all channels" in listener.wait("notice", stream="dead", kind="gap")[0]["message"]
    server.wait(lambda: server.status("dead")["state"] == "degraded")
    with live_sender(server.frames, ["dead"], looped_scene(2), speed=4):
        server.wait(lambda: server.status("dead")["state"] == "watching")


def test_repeated_and_overlapping_frames_change_nothing(server, sender, expected):
    for start in range(0, len(X), 1000):
        sender.frame("echo", max(start - 300, 0), X[max(start - 300, 0) : start + 1000], run=1)
        sender.frame("echo", start, X[start : start + 1000], run=1)
    assert spans(events_of(server, "echo")) == expected
    server.wait(lambda: server.metric("frames_rejected_total", stream="echo", reason="duplicate") == 32)
    assert server.status("echo")["samples"] == len(X)


@pytest.mark.parametrize("first", [2**31 - 9000, 2**32 - 9000, 2**60])
def test_large_sample_numbers(server, sender, first):
    sender.send(f"far-{first}", X, first=first, end=True)
    assert onsets_s(events_of(server, f"far-{first}"), first) == pytest.approx(BURSTS_S, abs=0.02)


def test_a_restarted_sender_loses_nothing(server, sender, listener, expected):
    sender.send("reborn", X, run="first")
    sender.send("reborn", X, run="second", end=True)
    assert spans(events_of(server, "reborn", turns=2)) == expected * 2
    assert listener.wait("notice", stream="reborn", kind="restart")
    assert server.status("reborn")["samples_lost"] == 0


def test_events_follow_a_clock_that_jumps(server, sender, listener):
    for start in range(0, len(X), 1000):
        jump_ns = -3600 * 10**9 * (start >= 16000)
        sender.frame("jumpy", start, X[start : start + 1000], time_ns=NOON_NS + jump_ns + start * 125_000)
    events = events_of(server, "jumpy")[1::2]
    errors_s = [(event["time_ns"] - NOON_NS - event["start_sample"] * 125_000) / 1e9 for event in events]
    assert errors_s == [0, -3600, -3600]
    assert "-3600 s" in listener.wait("notice", stream="jumpy", kind="clock")[0]["message"]


def test_of_two_senders_with_one_name_the_first_is_undisturbed(server, listener):
    with live_sender(server.frames, ["twins"], looped_scene(2)):
        server.wait(lambda: server.status("twins"))
        with live_sender(server.frames, ["twins"], looped_scene(2, [0.5, 1.5], take=2)):
            listener.wait("notice", stream="twins", reason="conflict")
        status = server.status("twins")
    assert (status["events"], status["samples_lost"]) == (0, 0)


def test_silence_closes_the_open_event_and_is_told(server, sender, listener):
    sender.send("fading", scene(1.2, [1.0], burst_samples=4000))
    listener.wait("notice", stream="fading", kind="silent")
    assert onsets_s(listener.wait("event", 2, stream="fading")) == pytest.approx([1.0], abs=0.02)
    assert server.status("fading")["state"] == "silent"
    assert server.status("expected")["state"] == "silent"
    sender.frame("fading", 20000, X[:100])
    listener.wait("notice", stream="fading", kind="resumed")


def test_a_clip_holds_the_raw_samples_and_shows_the_event(server, sender):
    sender.send("clipped", X, time_ns=None, end=True)
    event = events_of(server, "clipped")[3]

    def listing():
        try:
            return server.request("clip", id=event["id"])["files"]
        except ControlError:
            return None

    files = {
        f["name"]: server.request("clip", id=event["id"], name=f["name"])["data"]
        for f in server.wait(listing)
    }
    [folder] = (server.state / "clips" / "clipped").glob(f"*{event['id']}")
    assert files == {path.name: path.read_bytes() for path in folder.iterdir()}
    first = json.loads(files["raw.json"])["start_sample"]
    (raw, rate_hz), (cancelled, _) = (soundfile.read(folder / f"{name}.wav") for name in ("raw", "cancelled"))
    assert (rate_hz, first, first + len(raw)) == (
        RATE_HZ,
        event["start_sample"] - 4000,
        event["stop_sample"] + 4000,
    )
    np.testing.assert_array_equal(raw, X[first : first + len(raw)])

    def contrast_db(x):
        return 10 * math.log10(np.mean(x[4020:4200] ** 2) / np.mean(x[:3500] ** 2))

    assert contrast_db(raw) < 2
    assert contrast_db(cancelled) > 8


def test_the_commands_list_filter_and_export(server, sender, capsys):
    sender.send("listed", X[:1000], time_ns=NOON_NS)
    sender.send("listed", X[1000:], first=1000, end=True)
    messages = events_of(server, "listed")

    def run(*arguments, status=0):
        assert main([*arguments, "--control", server.control]) == status
        captured = capsys.readouterr()
        return captured.err if status else captured.out

    def exported(*arguments):
        return [
            json.loads(line) for line in run("events", "--stream=listed", "--json", *arguments).splitlines()
        ]

    assert exported() == messages
    assert exported("--since=2026-01-01T12:00:02", "--until=2026-01-01T13:00:03+01:00") == messages[2:4]
    assert exported("--ended", "--limit=2") == messages[3::2]
    assert exported(f"--after={messages[3]['seq']}") == messages[4:]
    rows = list(csv.DictReader(io.StringIO(run("events", "--stream=listed", "--csv"))))
    assert [(int(row["seq"]), row["id"]) for row in rows] == [(each["seq"], each["id"]) for each in messages]
    table = run("events", "--stream=listed", "--limit=2").splitlines()[1:]
    assert [line.split()[-1] for line in table] == [messages[2]["id"], messages[4]["id"]]
    assert re.search(r"^listed +watching +8000 Hz +4 +4 s +0 +0 +3 ", run("status"), re.MULTILINE)
    assert json.loads(run("status", "--json"))["streams"]["listed"]["events"] == 3
    assert "no stream nobody" in run("retrain", "nobody", status=2)
    assert "--since 'lunch' is not a time" in run("events", "--since=lunch", status=2)


@pytest.mark.parametrize(
    ("parts", "fault"),
    [
        ([b"\xc1"], "not a msgpack map"),
        ([b""], "not a msgpack map"),
        ([b"a", b"b"], "1 part"),
        ([msgpack.packb({"v": 2, "op": "status"})], "must be 1"),
        ([msgpack.packb({"v": 1, "op": "reboot"})], "no op 'reboot'"),
        ([msgpack.packb({"v": 1, "op": "events", "after": "0"})], "after is not valid"),
        ([msgpack.packb({"v": 1, "op": "events", "after": 2**64 - 1})], "after is not valid"),
        ([msgpack.packb({"v": 1, "op": "events", "limit": -1})], "limit is not valid"),
        ([msgpack.packb({"v": 1, "op": "retrain", "stream": "../x"})], "stream name"),
    ],
)
def test_a_bad_request_gets_a_refusal(server, parts, fault):
    with zmq.Context.instance().socket(zmq.REQ) as socket:
        socket.rcvtimeo, socket.linger = 60_000, 0
        socket.connect(server.control)
        socket.send_multipart(parts)
        reply = msgpack.unpackb(socket.recv())
    assert reply["ok"] is False
    assert fault in reply["error"]


def test_probes(server):
    assert [server.get(path)[0] for path in ("/healthz", "/readyz?verbose", "/other")] == [200, 200, 404]


def test_the_docs_list_exactly_the_metrics(server, sender):
    sender.frame("documented", 0, X[:10, :3])
    sender.send("documented", X, end=True)
    sender.frame("in-training", 0, X[:10])
    server.wait_processed("documented", len(X))
    server.request("retrain", stream="in-training")
    server.wait(lambda: server.metric("threshold", stream="documented"))
    served = {
        family.name + "_total" * (family.type == "counter"): (
            family.type,
            {label for sample in family.samples for label in sample.labels} - {"le"},
        )
        for family in text_string_to_metric_families(server.get("/metrics")[1])
    }
    page = (Path(__file__).parents[2] / "docs" / "metrics.md").read_text()
    rows = re.findall(r"^\| `(faintwatch_\w+)` \| (\w+) \|([^|]*)\|", page, re.MULTILINE)
    assert {name: (kind, set(re.findall(r"\w+", labels))) for name, kind, labels in rows} == served
