"""`faintwatch.analyse`, and DataFrames in `train`, `scan` and `Detector`."""

import subprocess
import sys
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import faintwatch
from faintwatch import InputError
from tests.support.commands import run
from tests.support.recordings import obspy, write_wav
from tests.support.traffic import RATE_HZ, TRAINING, TRAINING_FLAGS, scene, scene_model, spans
from tests.support.yard import GATE_DEG, POSITIONS_M, yard

X = scene(4, [2.5, 3.2])
BEGAN = datetime(2024, 3, 5, 10, tzinfo=UTC)
NAMES = ["north", "east", "south", "west"]
TABLE = pd.DataFrame(X, columns=NAMES)
TIMES_S = np.arange(len(X)) / RATE_HZ


@pytest.fixture(scope="module")
def named_model():
    return faintwatch.train(scene(6, take=0), RATE_HZ, **TRAINING, channel_names=NAMES)


def test_it_does_what_the_command_does(tmp_path):
    for second, piece in ((0, X[: 3 * RATE_HZ]), (9, X[3 * RATE_HZ :])):
        last = write_wav(tmp_path / f"20240305_11000{second}.wav", piece, RATE_HZ)
    printed = run("scan", tmp_path, "--span", "0:2", "--timezone", "+1", *TRAINING_FLAGS, "--json").events
    result = faintwatch.analyse(tmp_path, train=(0, 2), timezone="+1", **TRAINING)
    assert len(printed) == 2
    for event, line in zip(result.events, printed, strict=True):
        for field in ("start_s", "stop_s", "time_ns", "excess_db", "model", "file_offset_s"):
            assert getattr(event, field) == line[field]
        assert str(event.file) == line["file"]
    assert (event.file, event.file_offset_s) == (last, pytest.approx(0.2, abs=0.01))
    assert event.time == BEGAN + timedelta(seconds=event.start_s)
    assert [(notice.kind, notice.start_s) for notice in result.notices] == [("gap", 3)]
    assert result.model.id == event.model
    assert "read one after another" in result.notes[0]

    table = result.to_dataframe()
    assert list(table["time"]) == [event.time for event in result.events]
    assert list(table["start_s"]) == [line["start_s"] for line in printed]
    figure = result.plot(tmp_path / "events.png")
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert (tmp_path / "events.png").stat().st_size > 10_000


def test_no_events_and_no_utc_give_the_same_columns():
    some, none = (faintwatch.analyse(x, scene_model()).to_dataframe() for x in (X, X[: 2 * RATE_HZ]))
    assert (len(some), len(none), list(some.columns)) == (2, 0, list(none.columns))
    assert some["time"].isna().all()


def test_the_cancelled_signal_is_the_event_without_its_background():
    result = faintwatch.analyse(X, scene_model())
    event = result.events[0]
    assert result.cancelled(event).shape == (event.stop_sample - event.start_sample, 4)
    wide = result.cancelled(event, margin_s=0.1)
    np.testing.assert_allclose(wide[800:-800], result.cancelled(event), atol=1e-3 * np.abs(wide).max())
    raw = X[event.start_sample - 800 : event.stop_sample + 800]
    assert raw[800:-800].var() < 2 * raw[:700].var()
    assert wide[800:-800].var() > 4 * wide[:700].var()


def test_a_recording_that_was_read_is_taken_as_it_now_is(tmp_path, named_model):
    recording = faintwatch.read(TABLE[NAMES[::-1]].set_index(BEGAN + pd.to_timedelta(TIMES_S, "s")))
    recording.samples[round(3.1 * RATE_HZ) :] = np.nan
    named_model.save(tmp_path / "a.model")
    (event,) = faintwatch.analyse(recording, tmp_path / "a.model").events
    assert (event.time - BEGAN).total_seconds() == pytest.approx(2.5, abs=0.01)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (X, {}, "rate_hz="),
        (X, {"rate_hz": 8000, "bands": (1, 2)}, "did you mean band"),
        (X, {"rate_hz": 8000, "csv": "a.csv"}, "the result's methods"),
        (X, {"rate_hz": 8000, "rate": 8000}, "a second time"),
        (X, {"model": 8000}, "rate_hz="),
        (X, {"rate_hz": 8000, "band_hz": np.array([1, 9000])}, r"the band \(`band`\) 1 to 9000"),
        (X, {"rate_hz": 8000, "train": (0, 0.01)}, r"longer span \(`train`\)"),
        (X, {"model": scene_model, "taps": 8}, "`taps` is fixed"),
        (X[:, :3], {"model": scene_model}, "has 3 channels"),
        (X, {"rate_hz": 8000, "channel_names": "ab"}, "2 channel names for 4"),
    ],
)
def test_refusals_name_the_keyword(source, options, message):
    with pytest.raises(InputError, match=message):
        faintwatch.analyse(
            source, **{key: each() if callable(each) else each for key, each in options.items()}
        )


def placed_stream(header):
    """The yard, on the equator, where a degree of longitude is 111,319 m and one of latitude 110,574 m."""
    x, stream = yard(4, {3.2: GATE_DEG}), obspy.Stream()
    for number, (east_m, north_m) in enumerate(POSITIONS_M):
        stats = {"station": f"S{number}", "sampling_rate": RATE_HZ, "starttime": obspy.UTCDateTime(BEGAN)}
        stream += obspy.Trace(x[:, number].copy(), stats | header(north_m / 110_574, east_m / 111_319))
    return stream


def as_coordinates(latitude, longitude):
    return {"coordinates": {"latitude": latitude, "longitude": longitude, "elevation": 120.0}}


def as_sac(latitude, longitude):
    return {"sac": {"stla": latitude, "stlo": longitude}}


@pytest.mark.parametrize("way", ["coordinates", "sac", "read", "files"])
def test_the_positions_in_a_stream_or_its_sac_files_give_directions(way, tmp_path):
    source = placed_stream(as_sac if way in ("sac", "files") else as_coordinates).reverse()
    if way == "read":
        source = faintwatch.read(source, channels="S5,S0,S1,S2,S3,S4")
    elif way == "files":
        source.write(str(tmp_path / "yard.sac"), "SAC")
        source = tmp_path
    (event,) = faintwatch.analyse(source, train=(0, 3), speed_m_s=343, **TRAINING).events
    assert event.azimuth_deg == pytest.approx(GATE_DEG, abs=5)


@pytest.mark.parametrize(
    ("first", "others", "note", "has_positions"),
    [
        (None, {}, "there is none for .S0..", False),
        ({"x": 0.1, "y": 0.2}, {}, "for x and y, give positions_m", False),
        ({"latitude": "north", "longitude": 0}, {}, "no valid latitude", False),
        ({"latitude": 0, "longitude": 0, "elevation": 1.2}, {"elevation": 1.3}, "taken as metres", True),
    ],
)
def test_a_streams_doubtful_positions_get_a_note(first, others, note, has_positions):
    stream = placed_stream(as_coordinates)
    for trace in stream:
        trace.stats.coordinates.update(others)
    stream[0].stats.coordinates = first
    recording = faintwatch.read(stream)
    assert note in " ".join(recording.notes)
    assert (recording.coordinates is not None) == has_positions


def test_an_array_needs_neither_pandas_nor_obspy():
    program = (
        "import sys, numpy, faintwatch; x = numpy.random.default_rng(0).standard_normal((4000, 3)); "
        "faintwatch.analyse(x, rate_hz=100, taps=8); sys.exit(len({'obspy', 'pandas'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


WITH_TIMES = {
    "named": TABLE.assign(time=TIMES_S)[["time", *NAMES]],
    "unnamed": TABLE.assign(t=TIMES_S),
    "dates": TABLE.assign(when=BEGAN + pd.to_timedelta(TIMES_S, "s"), remark="ok"),
}


@pytest.mark.parametrize("kind", WITH_TIMES)
def test_a_time_column_is_never_a_sensor(kind, named_model):
    table = WITH_TIMES[kind]
    model = faintwatch.train(table[:16000], RATE_HZ, **TRAINING)
    assert model.channel_names == tuple(NAMES)
    assert model.id == faintwatch.train(X[:16000], RATE_HZ, **TRAINING).id
    for model in (scene_model(), named_model):
        assert spans(faintwatch.scan(model, table)) == spans(faintwatch.scan(model, X)) != []


def test_times_in_a_plain_array_are_refused():
    with pytest.raises(InputError, match="channel 1 counts up"):
        faintwatch.train(np.c_[TIMES_S, X], RATE_HZ)
    with pytest.raises(InputError, match="channel 4 counts up"):
        faintwatch.scan(scene_model(), np.c_[X[:, :3], TIMES_S])


def test_columns_go_by_their_names(named_model):
    expected = spans(faintwatch.scan(named_model, X))
    shuffled = WITH_TIMES["unnamed"][["west", "t", "east", "north", "south"]]
    detector = faintwatch.Detector(named_model)
    updates = [each for at in range(0, len(X), 999) for each in detector.process(shuffled[at : at + 999])]
    assert spans(each for each in updates if isinstance(each, faintwatch.Event)) == expected
    assert spans(faintwatch.scan(scene_model(), pd.DataFrame(X)[[3, 1, 0, 2]])) == expected
    with pytest.raises(InputError, match="expected north, east, south, west"):
        faintwatch.scan(named_model, TABLE.rename(columns={"east": "up"}))
    retrained = faintwatch.train(shuffled[:16000], RATE_HZ, **TRAINING, channel_names=NAMES)
    assert_array_equal(
        retrained.filter.coefficients, faintwatch.train(X[:16000], RATE_HZ, **TRAINING).filter.coefficients
    )
