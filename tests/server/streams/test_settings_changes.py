"""A change of settings has the same effect by a reload as across a restart."""

import shutil

import pytest

from faintwatch.errors import InputError
from faintwatch.server.streams.planning import Planner
from faintwatch.settings import Settings
from tests.support.traffic import RATE_HZ, onsets_s, scene, scene_model


@pytest.fixture(params=["reload", "restart"])
def change(request):
    def apply(server, **settings):
        if request.param == "reload":
            server.reload(**settings)
        else:
            server.stop()
            server.settings |= settings
            server.start()

    return apply


def play(server, seconds, bursts_s=(), **turn):
    """Returns the onsets found."""
    first, before = server.status("a")["next_sample"] or 0, len(server.published("event"))
    first += 10**6
    server.send("a", first, scene(seconds, bursts_s))
    server.settle(**turn)
    server.tick()
    server.turn(**turn)
    return onsets_s(server.published("event")[before:], first)


def threshold(server):
    return server.registry.streams["a"].detection.condition.threshold[0]


@pytest.fixture
def trained(serve):
    server = serve()
    server.send("a", 0, scene(3, take=0))
    server.settle()
    return server


@pytest.mark.parametrize("is_given", [False, True])
def test_a_new_false_alarm_rate_only_moves_the_thresholds(request, serve, given, change, is_given):
    server = serve(model=given) if is_given else request.getfixturevalue("trained")
    server.send("a", 10**5, scene(1))
    play(server, 1)
    before = threshold(server)
    change(server, false_alarms_per_hour=1)
    assert play(server, 2, [1.0]) == pytest.approx([1.0], abs=0.02)
    assert threshold(server) < before
    assert (server.status("a")["state"], len(server.published("notice", kind="trained"))) == (
        "watching",
        1 - is_given,
    )


@pytest.mark.parametrize("setting", [{"train_for": "4s"}, {"band": "100:3000"}, {"channels": "1-3"}], ids=str)
def test_other_changes_retrain_while_the_old_model_watches(trained, change, setting):
    server, old = trained, trained.status("a")["model"]
    change(server, **setting)
    assert play(server, 2, [1.0]) == pytest.approx([1.0], abs=0.02)
    assert (server.status("a")["state"], server.status("a")["model"]) == ("training", old)
    assert (
        f"made with another {next(iter(setting))}"
        in server.published("notice", kind="training")[0]["message"]
    )
    play(server, 3)
    assert server.status("a")["model"] != old
    assert play(server, 2, [1.0]) == pytest.approx([1.0], abs=0.02)
    assert len(list(server.state.models.glob("a/*.model"))) == 1
    change(server)
    play(server, 1)
    assert server.status("a")["state"] == "watching"


def test_a_retraining_for_new_settings_is_tried_until_it_works(trained):
    server = trained
    server.reload(taps=16)
    server.send("a", 10**6, 0 * scene(3))
    for _ in range(3):
        server.turn()
    assert "trying again in 10 s" in server.published("notice", kind="training")[-1]["message"]
    server.tick(11)
    play(server, 3)
    assert len(server.published("notice", kind="trained")) == 2


def test_a_reload_that_changes_nothing_leaves_an_open_event_alone(serve, given):
    server, x = serve(model=given), scene(2, [1.0], burst_samples=4000)
    server.send("a", 0, x[:10_000])
    server.settle()
    server.reload(keep_clips_for="1d")
    server.send("a", 10_000, x[10_000:])
    server.settle()
    [ended] = server.published("event", state="ended")
    assert ended["stop_sample"] == pytest.approx(1.5 * RATE_HZ, abs=200)


def test_min_excess_drops_smaller_events(serve, given, change):
    server = serve(model=given)
    server.send("a", 0, scene(2, [1.0]))
    server.settle()
    [ended] = server.published("event", state="ended")
    assert 0 <= ended["chance_per_hour"] < scene_model().false_alarms_per_hour
    change(server, min_excess=ended["excess_db"] + 3)
    assert play(server, 2, [1.0]) == []


def test_a_damaged_saved_model_is_kept_and_its_stream_trains_again(trained):
    server = trained
    server.stop()
    [path] = server.state.models.glob("a/*.model")
    path.write_bytes(damaged := path.read_bytes()[:100])
    server.start()
    assert play(server, 5, [4.0]) == pytest.approx([4.0], abs=0.02)
    assert str(path) in server.published("notice", stream="a", kind="storage")[0]["message"]
    assert [each.read_bytes() for each in path.parent.glob("*.unreadable")] == [damaged]


def test_a_damaged_given_model_costs_only_its_stream(serve, given, tmp_path):
    (broken := tmp_path / "broken.model").write_bytes(b"?")
    server = serve(model=given, streams={"a": {"model": broken}})
    for name in "ab":
        server.send(name, 0, scene(1))
    server.settle()
    assert [server.status(name)["blind_cause"] for name in "ab"] == ["refused", None]
    assert str(broken) in server.status("a")["refusal"]
    shutil.copy(given, broken)
    server.reload()
    assert play(server, 2, [1.0]) == pytest.approx([1.0], abs=0.02)


def test_a_setting_with_no_effect_gets_a_word(given):
    tables = {"a": {"model": given, "adapt": False}, "b": {}}
    assert Planner(Settings(taps=8, relearn_after="9s", streams=tables)).warnings() == [
        f"for streams.a, taps cannot alter the given model {given}, until `faintwatch retrain` "
        "makes a new one",
        "for streams.a, relearn_after has no effect while adapt is off",
    ]


def test_forgetting_ends_the_open_event_and_frees_the_name(trained):
    server = trained
    server.send("a", 10**6, scene(1.2, [1.0], burst_samples=4000))
    server.settle()
    assert "still sending" in server.registry.forget("a")
    server.settle()
    assert [event["state"] for event in server.published("event")] == ["started", "ended"]
    with pytest.raises(InputError, match="no stream a"):
        server.registry.forget("a")
    server.send("a", 0, scene(1)[:, :3])
    assert server.status("a")["state"] == "training"


def test_positions_shape_a_model_by_what_their_file_holds(tmp_path):
    def origin(**settings):
        return Planner(chosen := Settings(**settings)).origin(chosen)

    for name, x in (("a", 1), ("copy", 1), ("moved", 2)):
        (tmp_path / name).write_text(f"name,x,y\n1,0,0\n2,{x},0\n3,0,1\n4,1,1\n")
    first = origin(positions=tmp_path / "a")
    assert first == origin(positions=tmp_path / "copy", ignore_from="10:20")
    assert first.changes_to(origin(positions=tmp_path / "moved", speed=343, carrier=1e8)) == [
        "carrier",
        "positions",
        "speed",
    ]
    assert origin().settings == {}  # Or every model that is saved already would seem out of date.
    with pytest.raises(InputError, match=r"positions: .* cannot be read"):
        origin(positions=tmp_path / "absent")
