"""Traces are made only for those who subscribe, and the gauges are kept up regardless."""

import msgpack
import pytest
import zmq

from faintwatch.server.api.publisher import Publisher
from faintwatch.server.storage.journal import Journal
from tests.support.traffic import PATIENCE_S, scene


def test_a_stream_is_traced_until_the_last_subscriber_to_it_has_gone(tmp_path):
    with zmq.Context() as context, context.socket(zmq.XPUB) as events:
        events.xpub_verbose, events.linger = 1, 0
        port = events.bind_to_random_port("tcp://127.0.0.1")
        publisher = Publisher(events, journal := Journal(tmp_path / "journal"), "")

        def traced_after_news():
            assert events.poll(1000 * PATIENCE_S)
            publisher.greet_subscribers()
            return [name for name in ("hall", "hall-2", "mast") if publisher.is_wanted("trace", name)]

        def subscriber(prefix):
            socket = context.socket(zmq.SUB)
            socket.subscribe(prefix)
            socket.connect(f"tcp://127.0.0.1:{port}")
            return socket

        with subscriber("event/"):
            assert traced_after_news() == []
            with subscriber("trace/hall/"):
                assert traced_after_news() == ["hall"]
                with subscriber("trace/hall/"):
                    assert traced_after_news() == ["hall"]
                with subscriber(""):
                    assert traced_after_news() == ["hall", "hall-2", "mast"]
                assert traced_after_news() == ["hall"]
            assert traced_after_news() == []
        journal.close()


def test_the_gauges_of_a_stream_without_traces_show_the_same_peak(monkeypatch, serve, given):
    server = serve(model=given)
    published, x = [], scene(4, [2.2])
    monkeypatch.setattr(server.publisher, "send", lambda parts: published.append(msgpack.unpackb(parts[1])))
    monkeypatch.setattr(server.publisher, "is_wanted", lambda _, name: name == "plotted")
    for name in ("plotted", "unplotted"):
        for start in range(0, len(x), 500):
            server.send(name, start, x[start : start + 500], end=start + 500 >= len(x))
            server.turn()
    server.settle()
    server.tick(6)
    server.turn()
    plotted, unplotted = (stream.detection.condition for stream in server.registry.streams.values())
    assert {message["stream"] for message in published if message["type"] == "trace"} == {"plotted"}
    assert unplotted.peak == pytest.approx(plotted.peak, rel=1e-4)
    assert unplotted.threshold == pytest.approx(plotted.threshold)
    assert unplotted.statistic[0] < unplotted.threshold[0] < unplotted.peak[0]
