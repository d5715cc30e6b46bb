"""Whatever keeps a stream from finding events shows in its status, and its samples add up."""

import numpy as np
import pytest

from tests.support.traffic import RATE_HZ, looped_scene, scene

GOOD = looped_scene(1)


def feed(server, x, seconds, **turn):
    for _ in range(seconds):
        server.send("a", server.status("a")["next_sample"], x)
        for _ in range(3):
            server.turn(**turn)
        server.tick()


def assert_adds_up(status):
    parts = status["samples_searched"], *status["samples_unsearched"].values(), status["samples_undecided"]
    assert sum(parts) + status["queued_samples"] + status["samples_lost"] == status["next_sample"]


@pytest.fixture
def server(serve, given):
    server = serve(model=given)
    server.send("a", 0, GOOD)
    server.settle()
    assert (server.status("a")["state"], server.status("a")["blind_since_ns"]) == ("watching", None)
    return server


@pytest.mark.parametrize("bad", [0 * GOOD, np.nan * GOOD, 0 * GOOD + 0.01], ids=["zeros", "nan", "stuck"])
def test_useless_samples_are_counted_as_unsearched(server, bad):
    feed(server, bad, 1)
    since_ns = server.status("a")["time_ns"]
    feed(server, bad, 7)
    status = server.status("a")
    assert (status["state"], status["blind_cause"] in status["samples_unsearched"]) == ("degraded", True)
    assert status["blind_since_ns"] < since_ns
    assert sum(status["samples_unsearched"].values()) == pytest.approx(8 * RATE_HZ, rel=0.02)
    assert_adds_up(status)
    feed(server, GOOD, 3)
    assert server.status("a")["blind_since_ns"] is None


@pytest.mark.parametrize(
    ("x", "workers", "cause", "state"),
    [
        (GOOD[:0], True, "empty", "degraded"),
        (GOOD[:, :3], True, "refused", "degraded"),
        (GOOD, False, "stalled", "degraded"),
    ],
)
def test_frames_that_lead_to_no_search(server, x, workers, cause, state):
    feed(server, x, 8, workers=workers)
    status = server.status("a")
    assert (status["state"], status["blind_cause"]) == (state, cause)
    assert_adds_up(status)
    feed(server, GOOD, 3)
    assert (server.status("a")["state"], server.status("a")["blind_since_ns"]) == ("watching", None)


def test_a_gap_is_lost_and_only_its_edges_are_unsearched(server):
    for first in (RATE_HZ + 10, 100 * RATE_HZ):
        server.send("a", first, GOOD)
    server.send("a", 0, GOOD, run="next", end=True)
    server.settle()
    status = server.status("a")
    assert (status["samples"], status["samples_lost"]) == (4 * RATE_HZ, 98 * RATE_HZ)
    assert 0 < sum(status["samples_unsearched"].values()) < 0.2 * RATE_HZ


def test_silence_is_blindness_unless_the_stream_ended_and_outlasts_a_restart(server):
    server.send("over", 0, GOOD, end=True)
    server.settle()
    server.tick(7)
    assert [server.status(name)["blind_cause"] for name in ("a", "over")] == ["silent", None]
    server.stop()
    server.start()
    assert (list(server.registry.streams), server.status("a")["blind_cause"]) == (["a"], "silent")
    server.registry.forget("a")
    server.stop()
    server.start()
    assert not server.registry.streams


def test_a_stream_whose_frames_are_all_refused_is_listed_for_a_while(server):
    server.send("misfit", 0, GOOD[:, :3])
    status = server.status("misfit")
    assert (status["state"], status["blind_cause"]) == ("degraded", "refused")
    assert status["refusal"] == "the frame has 3 channels, but the model has 4"
    server.tick(601)
    assert list(server.registry.streams) == ["a"]


def test_training_leaves_no_sample_undecided_for_good(serve):
    server, x = serve(), scene(5)
    server.send("a", 0, x[:RATE_HZ])
    status = server.status("a")
    assert (status["blind_cause"], status["samples_undecided"]) == ("training", RATE_HZ)
    server.tick(7)
    assert server.status("a")["samples_unsearched"] == {"training": RATE_HZ}
    server.send("a", RATE_HZ, x[RATE_HZ:])
    server.settle()
    status = server.status("a")
    assert (status["blind_cause"], status["samples_unsearched"]["training"]) == (None, RATE_HZ)
    assert status["samples_searched"] == pytest.approx(4 * RATE_HZ, rel=0.01)
    assert_adds_up(status)
