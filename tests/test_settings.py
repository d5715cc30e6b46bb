import re
from pathlib import Path

import pytest

from faintwatch.errors import InputError
from faintwatch.settings import load_settings


@pytest.fixture
def toml(tmp_path):
    def write(text):
        path = tmp_path / "faintwatch.toml"
        path.write_text(text)
        return path

    return write


def test_flags_beat_variables_which_beat_the_file(toml, monkeypatch):
    config = toml("taps = 8\nsources = 1\nfalse_alarms_per_hour = 5\nwindow = ['1s']")
    monkeypatch.setenv("FAINTWATCH_TAPS", "16")
    monkeypatch.setenv("FAINTWATCH_SOURCES", "2")
    monkeypatch.setenv("FAINTWATCH_UNRELATED", "ignored")
    settings = load_settings(config, taps=32, sources=None, window=[])
    assert (settings.taps, settings.sources, settings.false_alarms_per_hour) == (32, 2, 5)
    assert settings.training_options(100)["windows_s"] == (1,)


def test_zero_and_false_flags_count_as_given(toml):
    settings = load_settings(toml("sources = 3\nadapt = true"), sources=0, adapt=False)
    assert (settings.sources, settings.adapt) == (0, False)


def test_times_in_samples_wait_for_the_rate(monkeypatch):
    monkeypatch.setenv("FAINTWATCH_WINDOW", "20ms, 40smp")
    settings = load_settings(None, band="0.8:3", relearn_after="500smp")
    assert settings.training_options(100)["windows_s"] == (0.02, 0.4)
    assert settings.training_options(100)["band_hz"] == (0.8, 3)
    assert settings.detector_options(100)["relearn_after_s"] == 5


def test_a_named_table_beats_a_pattern_which_beats_the_general_setting(toml):
    config = toml(
        "taps = 8\nsources = 1\n[streams.buoy-7]\ntaps = 64\n[streams.'buoy-*']\ntaps = 16\nsources = 2"
    )
    chosen = [load_settings(config).for_stream(name) for name in ("mast", "buoy-1", "buoy-7")]
    assert [(each.taps, each.sources) for each in chosen] == [(8, 1), (16, 2), (64, 2)]


def test_paths_in_the_file_start_from_its_folder(toml, monkeypatch):
    config = toml("state = 'state'\nsensor_keys = 'keys'\n[streams.a]\nmodel = 'a.model'")
    monkeypatch.setenv("FAINTWATCH_CONFIG", str(config))
    settings = load_settings(None, key=Path("my.key"))
    assert settings.state == config.parent / "state"
    assert settings.sensor_keys == (config.parent / "keys",)
    assert settings.for_stream("a").model == config.parent / "a.model"
    assert settings.key == Path("my.key")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("tapz = 3", "tapz: there is no such setting here; did you mean taps?"),
        ("[streams.a]\nband = '3:1'", "streams.a.band: the band '3:1' must run"),
        ("[streams.a]\nframes = 'tcp://h:1'", "streams.a.frames: there is no such setting"),
        (
            "[streams.a.gnuradio]\naddress = 'tcp://h:1'",
            "streams.a.gnuradio.channels: this setting is required",
        ),
        ("[streams.'a b']", "streams.a b: a stream's name"),
        ("window = ['1s', 'soon']", "window: 'soon' is not a time"),
        ("train_for = 0", "train_for: must be longer than zero"),
        ("keep_clips_for = '9smp'", "keep_clips_for: cannot be given in samples"),
        ("max_queue_bytes = 'lots'", "max_queue_bytes: could not"),
        ("false_alarms_per_hour = nan", "false_alarms_per_hour: "),
        ("frames = '127.0.0.1:1'", "frames: '127.0.0.1:1' is not an address"),
        ("http = 'localhost:99999'", "http: 'localhost:99999' is not an address"),
        ("taps = ", "is not valid TOML"),
    ],
)
def test_a_fault_in_the_file_names_its_key(toml, text, expected):
    with pytest.raises(InputError, match=re.escape(expected)):
        load_settings(toml(text))


def test_a_fault_is_named_as_its_user_spelled_it(monkeypatch):
    with pytest.raises(InputError, match=r"^--false-alarms-per-hour: .*greater than 0"):
        load_settings(None, false_alarms_per_hour=-1)
    monkeypatch.setenv("FAINTWATCH_TRAIN_FOR", "a while")
    with pytest.raises(InputError, match=r"^FAINTWATCH_TRAIN_FOR: 'a while' is not a time"):
        load_settings(None)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_a_file_in_another_encoding_is_read_or_refused_for_that(tmp_path, encoding):
    path = tmp_path / "a.toml"
    path.write_bytes("taps = 8\r\nchannels = 'süd,nord'\r\ntimezone = -3\r\n".encode(encoding))
    if encoding == "cp1252":
        with pytest.raises(InputError, match=r"line 2.*save the file as UTF-8"):
            load_settings(path)
    else:
        settings = load_settings(path)
        assert (settings.taps, settings.channels, settings.timezone) == (8, "süd,nord", "-3")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("address = 'tcp://a:1'", "write HOST:PORT"),
        ("channels = ['XX.A*..HHZ', 'XX.B..HHZ']", "no wildcards"),
        ("channels = ['XX.A..HHZ', 'XX.A..HHZ']", "each only once"),
        ("waits = 5", "did you mean wait"),
    ],
)
def test_a_bad_seedlink_table(tmp_path, change, message):
    lines = ["address = 'localhost'", "channels = ['XX.A..HHZ', 'XX.B.00.HHZ']", "rate = 100"]
    path = tmp_path / "a.toml"
    path.write_text("\n".join(["[streams.a.seedlink]", *lines]))
    assert load_settings(path).streams["a"].seedlink.address == "localhost:18000"
    path.write_text(
        "\n".join(["[streams.a.seedlink]", change, *(each for each in lines if each[:4] != change[:4])])
    )
    with pytest.raises(InputError, match=message):
        load_settings(path)


def test_a_character_that_only_looks_like_a_space_is_shown(tmp_path):
    (tmp_path / "a.toml").write_text("taps = 8\nrate =\u00a05\n", encoding="utf-8")
    with pytest.raises(InputError, match=r"line 2.*'rate =\\xa05'"):
        load_settings(tmp_path / "a.toml")
