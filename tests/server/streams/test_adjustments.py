"""What operators teach and adjust, through all that can happen to a stream afterwards."""

import itertools

import pytest

import faintwatch
from faintwatch.errors import InputError
from faintwatch.server.api.operations import Operations
from tests.support.traffic import RATE_HZ, TRAINING, scene, scene_model

_takes = itertools.count(1)


def play(server, seconds, bursts_s=(), source=0):
    """Returns the ends of the events that it caused."""
    before, take = len(server.published("event", state="ended")), next(_takes)
    server.send("hall", 0, scene(seconds, bursts_s, take=take, source=source, level_db=0), run=take, end=True)
    server.settle()
    for _ in range(5):  # A change of signatures is no work of the stream's own.
        server.turn()
    return server.published("event", state="ended")[before:]


def kinds(server):
    """Of a burst from the source that was learned, and of one from another."""
    return [
        (event["signature"], event["ignored"])
        for source in (0, 1)
        for event in play(server, 1, [0.5], source)
    ]


def finish(server, begin):
    outcomes = []
    begin(outcomes.append)
    for _ in range(5):
        server.turn()
    (outcome,) = outcomes
    return outcome


def teach(server, events, name="lift"):
    clips = [server.storage.clips.folder_of(event["id"]) for event in events]
    signatures = server.registry.streams["hall"].signatures
    return finish(server, lambda on_done: signatures.learn(clips, name, True, on_done))


def restart(server):
    server.stop()
    server.start()


def adjust(server, reset=False, **values):
    stream = server.registry.streams["hall"]
    return finish(server, lambda then: stream.adjust(values, reset=reset, then=then))


def retrain(server):
    server.registry.retrain("hall")
    play(server, 3.5)


TAUGHT, BLIND = [("lift", True), (None, False)], [(None, False)] * 2


def test_a_signature_outlasts_retraining_new_settings_and_restarts(serve):
    server = serve(clips=True, clip_margin="0s")
    play(server, 3.5)
    assert teach(server, play(server, 2, [0.5, 1.5])) is None
    models = {server.status("hall")["model"]}
    for change in (
        retrain,
        lambda server: server.reload(taps=48),
        lambda server: server.reload(channels="4,2,1,3"),
    ):
        change(server)
        play(server, 3.5)
        restart(server)
        assert kinds(server) == TAUGHT
        models.add(server.status("hall")["model"])
    assert len(models) == 4

    assert (
        finish(server, lambda done: server.registry.streams["hall"].signatures.remove("lift", done)) is None
    )
    restart(server)
    assert kinds(server) == BLIND


def test_a_signature_outlasts_a_new_given_model_until_the_stream_is_forgotten(serve, given):
    server = serve(model=given, clips=True)
    teach(server, play(server, 1, [0.5]))
    other = faintwatch.train(scene(5, take=1000), RATE_HZ, **TRAINING)
    other.save(given)
    server.reload()
    play(server, 0.5)
    assert kinds(server) == TAUGHT
    assert faintwatch.Model.load(given).id == other.id
    server.registry.forget("hall")
    restart(server)
    assert kinds(server) == BLIND


def test_a_given_models_own_signature_outlasts_retraining_and_stays_removed(serve, given):
    faintwatch.learn(scene_model(), scene(1, [0.5], level_db=0), [(4000, 4240)], "lift", True).save(given)
    server = serve(model=given, train_for="3s", sources=2, taps=32)
    play(server, 0.5)
    retrain(server)
    assert server.published("notice", kind="trained")
    assert kinds(server) == TAUGHT
    finish(server, lambda done: server.registry.streams["hall"].signatures.remove("lift", done))
    server.reload(adapt=False)  # Which goes back to the given file.
    play(server, 0.5)
    assert kinds(server) == BLIND


def test_a_signature_is_set_aside_while_the_stream_has_a_channel_that_it_lacks(serve):
    server = serve(clips=True, channels="1-3")
    play(server, 3.5)
    teach(server, play(server, 1, [0.5]))
    for channels, names in ((None, []), ("1-3", ["lift"])):
        server.reload(channels=channels)
        play(server, 3.5)
        assert [each["name"] for each in server.status("hall")["signatures"]] == names
    assert "lift; learn them again" in str(server.published("notice", kind="signatures"))


def test_learning_that_fails_says_why_and_changes_nothing(serve, given):
    server = serve(model=given, clips=True)
    (event,) = play(server, 1, [0.5])
    with pytest.raises(InputError, match="must be 1 to 64"):
        teach(server, [event], "../up")
    wav = server.storage.clips.folder_of(event["id"]) / "raw.wav"
    wav.write_bytes(wav.read_bytes()[:30])
    assert "clip cannot be read" in teach(server, [event])
    wav.with_suffix(".json").unlink()
    assert "no longer kept" in teach(server, [event])
    assert server.status("hall")["model"] == scene_model().id


def test_an_adjustment_holds_until_that_setting_is_changed_or_it_is_reset(serve, given):
    def sensitivity():
        play(server, 0.1)
        return [server.status("hall")[key] for key in ("false_alarms_per_hour", "min_excess", "adjusted")]

    server = serve(model=given, min_excess=1)
    assert sensitivity() == [0.001, 1, []]
    adjust(server, min_excess=90.0, false_alarms_per_hour=1e-5)
    server.reload(relearn_after="1min")
    restart(server)
    assert sensitivity() == [1e-5, 90, ["false_alarms_per_hour", "min_excess"]]
    assert play(server, 1, [0.5]) == []
    server.reload(min_excess=2)
    assert sensitivity() == [1e-5, 2, ["false_alarms_per_hour"]]
    server.reload(min_excess=1)
    assert len(play(server, 1, [0.5])) == 1
    adjust(server, reset=True)
    restart(server)
    assert sensitivity() == [0.001, 1, []]


@pytest.mark.parametrize(
    "content",
    ['{"version": 2}', "{", '{"overrides": {"false_alarms_per_hour": {"value": 0, "replaces": null}}}'],
)
def test_adjustments_that_cannot_be_read_are_kept_aside(serve, given, tmp_path, content):
    (folder := tmp_path / "state" / "adjustments").mkdir(parents=True)
    (folder / "hall.json").write_text(content)
    server = serve(model=given)
    assert kinds(server) == BLIND
    assert "damaged or newer" in server.published("notice", kind="storage")[0]["message"]
    assert [path.read_text() for path in folder.glob("*.unreadable")] == [content]


@pytest.mark.parametrize(
    ("ignored", "alarms", "state", "tally"),
    [
        ((False, False), [True, False], "alarm", (1, 0)),
        ((False, True), [True, False], "alarm", (1, 0)),
        ((True, False), [False, True], "watching", (1, 0)),
        ((True, True), [False, False], "watching", (0, 1)),
    ],
)
def test_an_event_alarms_once_unless_it_is_ignored_throughout(serve, given, ignored, alarms, state, tally):
    server = serve(model=given)
    server.send("hall", 0, scene(1))
    server.settle()
    event = {"id": "e", "time_ns": 0}
    first = server.publisher.events("hall", [event | {"state": "started", "ignored": ignored[0]}])
    assert server.status("hall")["state"] == state
    second = server.publisher.events("hall", [event | {"state": "ended", "ignored": ignored[1]}])
    assert [message["alarm"] for message in server.published("event")] == alarms
    assert (first.alarms + second.alarms, first.ignored + second.ignored) == tally


def test_blindness_reaches_the_journal(serve, given):
    server = serve(model=given)
    for sample in (0, RATE_HZ):
        server.send("hall", sample, scene(1))
        server.settle()
        server.tick(8)
    restart(server)
    server.tick(1)
    spans = server.journal._database.execute(
        "SELECT cause, stop_ns IS NULL FROM blind_spans ORDER BY start_ns"
    )
    assert spans.fetchall() == [("silent", False), ("silent", False), ("stopped", False), ("silent", True)]


def test_learning_from_a_stream_that_ended_before_a_restart_says_when_it_can(serve, given):
    server = serve(model=given, clips=True)
    (event,) = play(server, 1, [0.5])
    restart(server)
    learn = Operations(server.registry, server.publisher, server.storage.clips, "").changing["learn"]
    with pytest.raises(InputError, match="try again once it is sending"):
        learn({"id": event["id"]})
    play(server, 0.5)
    assert teach(server, [event]) is None
    assert kinds(server) == TAUGHT
