import pytest

from faintwatch.server.workers.process import live_detector
from tests.support.inline_server import InlineChild
from tests.support.traffic import RATE_HZ, looped_scene, onsets_s

X = looped_scene(1, [0.5])


def places(server):
    return [sorted(each.name for each in worker.streams.values()) for worker in server.supervisor.workers]


def test_a_stream_that_has_ended_weighs_nothing(serve, given):
    server = serve(model=given)
    for name in "ab":
        server.send(name, 0, X, end=name == "a")
        server.settle()
    server.send("c", 0, X)
    assert places(server) == [["a", "c"], ["b"]]


@pytest.fixture
def cost_s(monkeypatch):
    """What each stream's batches are measured to take."""
    process, cost_s = live_detector.LiveDetector.process, {"a": 0.3, "b": 0.01, "c": 0.3, "d": 0.01}

    def timed(detector, step, payload, report):
        process(detector, step, payload, report)
        report.seconds = cost_s[detector._plan.stream]

    monkeypatch.setattr(live_detector.LiveDetector, "process", timed)
    return cost_s


def test_no_stream_goes_to_a_worker_that_is_idle_because_it_is_frozen(serve, given, cost_s, monkeypatch):
    monkeypatch.setattr(InlineChild, "has_stalled", lambda *_, **__: False)
    server = serve(model=given, adapt=False)
    server.turn()
    frozen = server.supervisor.workers[1].child
    frozen.is_frozen = True
    for second in range(20):
        for name in cost_s:
            server.send(name, second * RATE_HZ, X)
        server.turn()
        server.tick()
    server.send("e", 0, X)
    assert places(server) == [["a", "c", "e"], ["b", "d"]]


def test_streams_move_by_their_measured_cost_and_lose_no_event(serve, given, cost_s):
    server, history = serve(model=given, adapt=False), []
    for second in range(30):
        for name in cost_s:
            server.send(name, second * RATE_HZ, X)
        server.settle()
        server.tick()
        history += [places(server)] * (history[-1:] != [places(server)])
    assert history == [[["a", "c"], ["b", "d"]], [["c"], ["a", "b", "d"]]]
    assert onsets_s(server.published("event", stream="a")) == pytest.approx(
        [0.5 + s for s in range(30)], abs=0.02
    )
