import json
import math
import types

import numpy as np
import pytest

from faintwatch_client.dashboard import board as board_module
from faintwatch_client.dashboard.board import Board
from faintwatch_client.dashboard.traces import TraceBuffer


def trace(start_s, statistic):
    steps = {"step_samples": 5, "rate_hz": 100.0, "time_ns": int(start_s * 1e9), "threshold": [4.0, 8.0]}
    return steps | {
        "first_sample": 100 * start_s,
        "statistic": statistic,
        "input_db": [-20.0] * len(statistic),
    }


def test_each_window_is_measured_against_its_own_threshold():
    buffer = TraceBuffer()
    buffer.add(trace(10, [[2, 2], [2, 6], [math.nan, 8], [math.nan, math.nan]]))
    assert buffer.plot(60)["ratio"] == [0.5, 0.75, 1, None]


def test_thinning_keeps_a_single_peak_and_memory_is_bounded():
    buffer, statistic = TraceBuffer(), np.ones((20_000, 2))
    statistic[17_123] = 40
    buffer.add(trace(0, statistic))
    plot = buffer.plot(math.inf, points=100)
    assert 50 < len(plot["ratio"]) <= 101
    assert max(plot["ratio"]) == 10
    assert plot["time_s"][0] == pytest.approx(700)


@pytest.mark.parametrize(("step_samples", "span_s"), [(5, 30), (180, 600)])
def test_the_span_suits_the_streams_pace(step_samples, span_s):
    buffer = TraceBuffer()
    buffer.add(trace(0, [[1, 1]]) | {"step_samples": step_samples})
    assert buffer.plot()["span_s"] == span_s


def test_a_gap_breaks_the_line_and_a_restart_clears_it_and_its_marks():
    buffer = TraceBuffer()
    buffer.mark(10_000, {"id": "old"})
    buffer.add(trace(100, [[4, 0]]))
    buffer.add(trace(110, [[8, 0]]))
    assert buffer.plot()["ratio"] == [1, None, 2]
    buffer.mark(5000, {"id": "new"})
    buffer.add(trace(50, [[12, 0]]))
    plot = buffer.plot()
    assert (plot["time_s"], plot["ratio"]) == ([50], [3])
    assert plot["marks"] == [{"from_s": 50, "event": {"id": "new"}}]


def test_marks_stay_on_their_peaks_when_arrival_times_bunch_up():
    buffer, first = TraceBuffer(), 2**60
    buffer.mark(first + 10, {"id": "e"})
    for n, statistic in enumerate([1, 1, 40, 1]):
        buffer.add(trace(1000, [[statistic, 0]]) | {"first_sample": first + 5 * n})
    plot = buffer.plot()
    assert plot["time_s"] == pytest.approx([999.85, 999.9, 999.95, 1000])
    assert plot["marks"][0]["from_s"] == plot["time_s"][plot["ratio"].index(10)]


@pytest.fixture
def clock(monkeypatch):
    clock = types.SimpleNamespace(now=0.0, time=lambda: 0.0)
    clock.monotonic = lambda: clock.now
    monkeypatch.setattr(board_module, "time", clock)
    return clock


def test_a_stream_is_never_shown_as_well_on_old_news(clock):
    board = Board(["s"])

    def take(message_type, **fields):
        board.take({"server": "s", "type": message_type, "stream": "a", **fields})
        return [(stream["state"], stream["losing"]) for stream in board.snapshot()["streams"]]

    take("heartbeat")
    assert take("status", state="watching", samples_lost=7) == [("watching", False)]
    assert take("status", state="watching", samples_lost=9) == [("watching", True)]
    assert take("notice", kind="server_silent", message="") == [("unknown", True)]
    clock.now = 100
    assert take("heartbeat") == [("silent", False)]
    assert take("status", state="training", progress=1.0, ended=True) == [("training", False)]
    assert take("status", state="training", progress=None, ended=True) == [("ended", False)]
    assert take("status", state="silent", ended=True) == [("ended", False)]
    clock.now = 1000
    assert take("heartbeat") == []


def test_a_stream_that_its_server_has_forgotten_goes(clock):
    board, shown = Board(["s"]), []
    for uptime_s in (0, 2, 8):
        board.take({"server": "s", "type": "heartbeat", "stream": "", "run": "r", "uptime_s": uptime_s})
        if not uptime_s:
            board.take({"server": "s", "type": "status", "stream": "a", "state": "silent"})
        shown.append(len(board.snapshot()["streams"]))
    assert shown == [1, 1, 0]


def test_odd_messages_leave_a_snapshot_that_is_json():
    board = Board(["s"])
    for fields in [
        {"type": "status", "state": "watching", "level_db": math.nan, "model": b"\xff"},
        {"type": "status"},
        {"type": "trace", **trace(0, [[1, 2, 3]])},
        {"type": "event", "id": "e"},
    ]:
        board.take({"server": "s", "stream": "a", **fields})
    assert json.loads(json.dumps(board.snapshot(), allow_nan=False))["streams"][0]["level_db"] is None
