"""`train`, `inspect` and `learn`."""

import json

import pytest
import soundfile
from matplotlib.image import imread

from faintwatch import Model
from faintwatch.geometry.background import AZIMUTHS_DEG, power_by_azimuth_db
from faintwatch.geometry.steering import Waves
from tests.support.commands import QUICK, RATE_HZ, run, scene, scene_model, simulate, write_scene
from tests.support.plane_waves import SCATTERED
from tests.support.recordings import trace, write_mseed


def test_train_passes_its_options_on(tmp_path):
    wav, _ = write_scene(tmp_path)
    options = ("--span", "1:10", "--band", "100:800", "--window", "200smp", "--channels", "1-3")
    outcome = run("train", wav, "-o", tmp_path / "new", *QUICK, *options)
    assert (outcome.status, outcome.out) == (0, "")
    model = Model.load(tmp_path / "new")
    assert (model.channels, model.sources, model.taps, model.band_hz) == (3, 2, 32, (100, 800))
    assert (model.windows_s, model.false_alarms_per_hour) == ((0.05, 0.1), 0.01)
    assert 8 * RATE_HZ < model.training_samples <= 9 * RATE_HZ


def test_train_takes_all_of_a_short_recording_and_pieces_of_a_long_one(tmp_path, monkeypatch):
    wav, model = write_scene(tmp_path)
    assert "Trained on 22 s" in run("train", wav, "-o", model, *QUICK).err
    monkeypatch.setattr("faintwatch.cli.commands.train.TRAIN_BYTES", 12 * RATE_HZ * 16)
    assert "Trained on 12 s in 12 pieces" in run("train", wav, "-o", model, *QUICK).err
    monkeypatch.setenv("FAINTWATCH_MAX_TRAINING_BYTES", "1MB")
    run("train", wav, "-o", model, "--span", "0:10").refuses("choose a span under")


def test_train_names_a_channel_that_is_absent_from_the_span(tmp_path):
    traces = [trace(scene()[:, n], name, rate_hz=RATE_HZ) for n, name in enumerate("AB")]
    late = trace(scene()[11 * RATE_HZ :, 2], "C", rate_hz=RATE_HZ, after_s=11)
    path = write_mseed(tmp_path / "a", [*traces, late])
    outcome = run("train", path, "-o", tmp_path / "new", "--span", "0:10")
    assert "Left out channel XX.C..HHZ: missing" in outcome.err
    assert Model.load(tmp_path / "new").active == (0, 1)


def test_inspect_shows_the_array_and_where_its_background_comes_from(tmp_path):
    model = SCATTERED.train(SCATTERED.background(30_000, 0) * [1, -1, 1, 1, 1, 1])
    model.save(path := tmp_path / "model")
    facts = json.loads(run("inspect", path, "--json").out)
    assert (facts["positions_m"][1], facts["wiring"][:2]) == ([0.9, 0.2, 0], ["ok", "reversed"])
    assert "channel 2: reversed, and corrected" in run("inspect", path, "--plot", tmp_path / "a.png").out
    assert imread(tmp_path / "a.png").std() > 0.05

    frames = model.short_time(model.active)
    waves = Waves(model.geometry, model.active)
    power_db = power_by_azimuth_db(waves, frames.covariance, frames.cycles * model.rate_hz)
    assert AZIMUTHS_DEG[power_db.mean(axis=0).argmax()] == pytest.approx(*SCATTERED.interferers_deg, abs=2)


def test_inspect(tmp_path):
    _, path = write_scene(tmp_path)
    model = scene_model()
    facts = json.loads(run("inspect", path, "--json").out)
    assert (facts["id"], facts["delay_s"], facts["notes"]) == (model.id, model.delay_s, list(model.notes))
    assert facts["weakest_level_db"] == pytest.approx(model.weakest_level_db)
    text = run("inspect", path, "--plot", tmp_path / "a.png").out
    for fact in (
        f"{model.cancellation_db:.1f} dB",
        f"{model.weakest_level_db[0]:.1f} dB",
        "Alarm delay",
        *model.notes,
    ):
        assert fact in text
    assert imread(tmp_path / "a.png").std() > 0.05
    run("inspect", tmp_path / "a.png").refuses("a.png")


def test_learned_events_are_named_by_scan(tmp_path):
    _, model = write_scene(tmp_path)
    wav, one, two = tmp_path / "kinds.wav", tmp_path / "one", tmp_path / "two"
    bursts = [(1, 0.5, 0), (2, 0.5, 0), (4, 1, 1), (7, 0.1, 1), (9, 0.1, 0)]
    soundfile.write(wav, simulate(10, bursts), RATE_HZ)
    assert (
        run("learn", model, wav, "--span", "1:1.5", "--span", "2:2.5", "--name", "valve", "-o", one).status
        == 0
    )
    assert run("learn", one, wav, "--span", "4:5", "--name", "pump", "-o", two).status == 0
    assert Model.load(model).signature_names == ()
    events = run("scan", wav, "--model", two, "--json").events
    assert [event["signature"] for event in events if event["start_s"] > 6] == ["pump", "valve"]
    assert run("scan", wav, "--model", two).out.splitlines()[-1].endswith("valve")
    run("learn", model, wav, "--span", "9:11", "--name", "a", "-o", one).refuses("past the end")
    spans = ("--span", "1:1.5", "--span", "0:0.5")
    run("learn", model, wav, *spans, "--name", "a", "-o", one).refuses("0:0.5 needs 8 ms")
