import dataclasses
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest

import faintwatch
from faintwatch import InputError, Model
from tests.support.scenes import model, recording


@pytest.fixture
def saved(tmp_path):
    model().save(tmp_path / "array.model")
    return tmp_path / "array.model"


def rewrite(path, edit):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    index = json.loads(members["model.json"])
    edit(index)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in {**members, "model.json": json.dumps(index)}.items():
            archive.writestr(name, content)


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_saved_model_comes_back_whole(is_complex, tmp_path):
    x = recording(4000, [(500, 10), (3000, -12)], is_complex)
    original = faintwatch.learn(model(is_complex, bank=True), x, [(500, 550)], "valve")
    original.save(tmp_path / "first")
    for copy in (Model.load(tmp_path / "first"), pickle.loads(pickle.dumps(original))):
        assert faintwatch.scan(copy, x) == faintwatch.scan(original, x) != []
        copy.save(tmp_path / "second")
        assert (tmp_path / "second").read_bytes() == (tmp_path / "first").read_bytes()


def test_a_model_cannot_be_changed():
    with pytest.raises(dataclasses.FrozenInstanceError):
        model().false_alarms_per_hour = 2
    for array in (
        model().covariance.coefficients,
        model().canceller.level,
        model().calibration.spread.variance_ratio,
    ):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


def test_a_failed_save_leaves_the_old_file_and_nothing_else(saved, monkeypatch):
    def fail(*_, **__):
        raise OSError("disk full")

    before = saved.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(OSError, match="disk full"):
        model(bank=True).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_newer_format_is_refused_as_such(saved):
    rewrite(saved, lambda index: index.update(version=99))
    with pytest.raises(InputError, match="version 99, newer than"):
        Model.load(saved)


def test_a_model_over_the_limit_is_refused(saved):
    with pytest.raises(InputError, match="over the limit of 1,000"):
        Model.load(saved, max_bytes=1000)


@pytest.mark.parametrize(
    "edit",
    [
        lambda index: index.update(format="other"),
        lambda index: index["model"].pop("layout"),
        lambda index: index["model"].update(false_alarms_per_hour="often"),
        lambda index: index["model"].update(channel_states=["ok"]),
        lambda index: index["model"]["layout"].update(cell_samples=0),
        lambda index: index["model"]["layout"].update(windows_s=[0.04, 0.08]),
        lambda index: index["model"]["recipe"].update(estimator="guessed"),
        lambda index: index["model"]["canceller"].update(level="covariance.npy"),
    ],
)
def test_inconsistent_contents_are_refused(saved, edit):
    rewrite(saved, edit)
    with pytest.raises(InputError, match="damaged or is not a Faintwatch model"):
        Model.load(saved)


def test_damaged_bytes_are_refused_or_harmless(saved):
    whole, rng, refused = saved.read_bytes(), np.random.default_rng(0), 0
    for trial in range(300):
        # Half of the damage goes to the archive's directory, which no checksum covers.
        at = int(rng.integers(len(whole) - 900 * (trial % 2) if trial % 2 else 0, len(whole)))
        saved.write_bytes(
            whole[:at] if trial % 5 == 0 else whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :]
        )
        try:
            assert Model.load(saved).id == model().id
        except InputError:
            refused += 1
    assert refused > 200


def test_a_pickle_is_not_a_model(tmp_path):
    (tmp_path / "pickled").write_bytes(pickle.dumps(model()))
    with pytest.raises(InputError, match="not a Faintwatch model"):
        Model.load(tmp_path / "pickled")


def test_input_is_checked_against_what_was_trained_on():
    named = dataclasses.replace(model(), channel_names=tuple("abcdef"))
    named.check_input(6, 999.99992, True, list("abcdef"))
    for arguments, message in [
        ((5, 1000.0, True), "5 channels"),
        ((6, 1001.0, True), "rate is 1001 Hz"),
        ((6, 1000.0, False), "is real"),
        ((6, 1000.0, True, list("abcdfe")), "in that order"),
    ]:
        with pytest.raises(InputError, match=message):
            named.check_input(*arguments)


@pytest.mark.parametrize("version", [1, 2])
def test_a_file_of_an_earlier_format_opens_whole_and_detects(version):
    old = Model.load(Path(__file__).parent / "released" / f"version-{version}.model")
    assert (old.id, old.channel_names, old.sources, old.rate_hz) == ("2b8a16161588", tuple("abcdef"), 3, 1000)
    (event,) = faintwatch.scan(old, recording(6000, [(4000, -10)], is_complex=False))
    assert abs(event.start_sample - 4000) < 20
    assert event.signature == "valve"
