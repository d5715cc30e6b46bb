"""Training and adapting, with real fits: across wakes, and through failures."""

import numpy as np
import pytest

from tests.support.traffic import RATE_HZ, looped_scene, onsets_s, scene, scene_model

NOON_NS = 1_767_268_800 * 10**9
MARKS = {
    "gap": lambda wake: {"sample": 60 * RATE_HZ * wake},
    "run": lambda wake: {"sample": 0, "run": wake},
    "end": lambda wake: {"sample": RATE_HZ * wake, "end": True},
    "end and run": lambda wake: {"sample": 0, "run": wake, "end": True},
    "time": lambda wake: {"sample": RATE_HZ * wake, "time_ns": NOON_NS + 60 * 10**9 * wake},
    "count from zero, and time": lambda wake: {"sample": 0, "time_ns": NOON_NS + 60 * 10**9 * wake},
    "count from zero, and silence": lambda wake: {"sample": 0},
    "silence": lambda wake: {"sample": RATE_HZ * wake},
}


def wake_up(server, mark, x, wakes):
    """Of each 2 s of `x` the first is sent, so no wake follows on from the last."""
    for wake in wakes:
        server.send("a", x=x[2 * RATE_HZ * wake :][:RATE_HZ], **MARKS[mark](wake))
        server.settle()
        while server.fits.waiting or server.fits.running:
            server.turn()
        server.tick(7 * ("silence" in mark))


def onsets_in_wake_s(server):
    return [start_s % 1 for start_s in onsets_s(server.published("event"))]


@pytest.mark.parametrize("mark", MARKS)
def test_a_sensor_on_a_duty_cycle_trains(serve, mark):
    server = serve()
    wake_up(server, mark, scene(12, [8.5, 10.5]), range(6))
    assert len(server.published("notice", kind="trained")) == 1
    assert onsets_in_wake_s(server) == pytest.approx([0.5, 0.5], abs=0.02)
    assert server.status("a")["frames_rejected"] == 0


@pytest.mark.parametrize("mark", ["gap", "end and run", "time"])
def test_a_sensor_on_a_duty_cycle_learns_a_lasting_change(serve, given, mark):
    server = serve(model=given, relearn_after="3s")
    changed = scene(30, [2.0], burst_samples=28 * RATE_HZ)
    wake_up(server, mark, changed, range(13))
    status = server.status("a")
    assert status["model"] != scene_model().id
    wake_up(server, mark, changed, range(13, 15))
    assert (server.status("a")["events"], server.status("a")["state"]) == (status["events"], "watching")
    assert list(server.state.models.glob("a/*.model"))


def test_a_dead_channel_does_not_keep_a_stream_from_training(serve):
    server, x = serve(), scene(5, [4.0])
    server.send("a", 0, np.c_[x, 0 * x[:, 0]], end=True)
    server.settle()
    assert onsets_s(server.published("event")) == pytest.approx([4.0], abs=0.02)
    assert [health == "ok" for health in server.status("a")["channels"]] == [True] * 4 + [False]


@pytest.fixture
def retraining(serve, given):
    """A server whose stream has gathered a span for its retraining, which is now being fitted."""
    server = serve(model=given, train_for="3s", taps=32, sources=2, fit_timeout="100s")
    server.send("a", 0, scene(1))
    server.registry.retrain("a")
    server.send("a", 10**6, scene(3, take=2))
    server.settle(fits=False)
    assert len(server.fits.running) == 1
    return server


def assert_still_alarms(server, **turn):
    before = len(server.published("event"))
    server.send("a", (server.status("a")["next_sample"] or 0) + 10**6, scene(1, [0.5]))
    server.settle(**turn)
    assert len(server.published("event")) == before + 2


def assert_nothing_is_left(server):
    server.tick(11)
    assert (server.fits.fitters, server.fits.waiting, server.status("a")["progress"]) == ([], [], None)
    server.stop()
    server.start()
    assert_still_alarms(server)
    assert server.status("a")["state"] == "watching"


@pytest.mark.parametrize("harm", ["is_dead", "is_frozen"])
@pytest.mark.parametrize("victim", ["worker", "fitter"])
def test_a_retraining_outlasts_the_loss_of_a_process(retraining, victim, harm):
    server = retraining
    assert_still_alarms(server, fits=False)
    setattr((server.supervisor.workers if victim == "worker" else server.fits.fitters)[0].child, harm, True)
    server.send("a", server.status("a")["next_sample"], scene(0.1))
    for _ in range(8):
        server.turn()
        server.tick()
    [trained] = server.published("notice", kind="trained")
    assert server.status("a")["model"] in trained["message"]
    server.tick(10)
    assert_nothing_is_left(server)


@pytest.mark.parametrize("fault", ["died", "fit_timeout"])
def test_a_retraining_that_cannot_finish_is_reported(retraining, fault):
    server = retraining
    for _ in range(2 if fault == "died" else 101):
        if fault == "died":
            server.fits.fitters[0].child.is_dead = True
        server.turn(fits=fault == "died")
        server.fits.dispatch()
        server.tick()
    [notice] = server.published("notice", kind="training")
    assert fault in notice["message"]
    assert "keeping the old model" in notice["message"]
    assert server.status("a")["model"] == scene_model().id
    assert_nothing_is_left(server)


def test_a_retraining_is_taken_up_again_after_a_restart(retraining):
    retraining.stop()
    retraining.start()
    retraining.send("a", 0, scene(3, take=2), run="next")
    for _ in range(3):
        retraining.turn()
    assert retraining.published("notice", kind="trained")


def test_a_stream_with_no_model_is_fitted_before_one_that_has(retraining):
    server = retraining
    server.reload(model=None)
    server.registry.retrain("a")
    server.send("a", 10**7, scene(3))
    for name in "bc":
        server.send(name, 0, scene(3))
    server.fits.dispatch()
    assert [job.stream for job in server.fits.running + server.fits.waiting] == ["b", "c", "a"]


@pytest.mark.parametrize("is_live", [True, False])
def test_during_a_refit_a_live_stream_is_watched_and_a_recording_waits(serve, given, is_live):
    server, x = serve(model=given, relearn_after="3s"), looped_scene(30, [1.0], burst_samples=30 * RATE_HZ)
    at = 0
    while not server.fits.running:
        server.send("a", at, x[at : at + RATE_HZ])
        server.settle(fits=False)
        at += RATE_HZ
    for _ in range(12):
        server.send("a", at, x[at : at + RATE_HZ])
        server.turn(fits=False)
        server.tick(is_live)
        at += RATE_HZ
    assert (server.status("a")["queued_samples"] == 0) == is_live
    server.settle()
    assert server.status("a")["samples"] == at
