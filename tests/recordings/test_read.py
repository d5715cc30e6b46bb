"""`faintwatch.read`, from paths and from what a notebook holds."""

import subprocess
import sys
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import faintwatch
from faintwatch import InputError
from tests.support.recordings import START, counts, obspy, trace, write_mseed, write_wav

X = counts(1000)
BEGAN = datetime(2024, 3, 5, 10, tzinfo=UTC)
KEPT = np.r_[:300, 400:1000]
GAPPY = np.where(np.isin(np.arange(1000), KEPT)[:, None], X, np.nan)
TIMES = pd.date_range(BEGAN, periods=1000, freq="10ms")
TABLE = pd.DataFrame(X, columns=list("abc"))


def test_paths_in_every_form(tmp_path):
    paths = [write_mseed(tmp_path / name, [trace(X[:, n], name)]) for n, name in enumerate("ABC")]
    for given in (paths, tuple(map(str, paths)), tmp_path, str(tmp_path / "*"), tmp_path.glob("*")):
        recording = faintwatch.read(given)
        assert_array_equal(recording.samples, X)
        assert (recording.rate_hz, recording.start_time, recording.notes) == (100, BEGAN, ())
    assert faintwatch.read(paths, ["C", 1]).channel_names == ("XX.C..HHZ", "XX.A..HHZ")


@pytest.mark.parametrize(
    "span",
    [
        "2:5",
        (2, 5.0),
        ("200smp", "5s"),
        (BEGAN + timedelta(seconds=2), START + 5),
        (TIMES[200], TIMES.values[500]),
    ],
)
def test_a_span_moves_the_start(tmp_path, span):
    recording = faintwatch.read(write_wav(tmp_path / "20240305T100000Z.wav", X), span=span)
    assert_array_equal(recording.samples * 32768, X[200:500])
    assert recording.start_time == BEGAN + timedelta(seconds=2)


@pytest.mark.parametrize("merged", [False, True])
def test_a_stream_with_a_gap(merged):
    stream = obspy.Stream(
        [
            trace(X[a:b, n], name, after_s=a / 100)
            for n, name in enumerate("ABC")
            for a, b in ((400, 1000), (0, 300))
        ]
    )
    recording = faintwatch.read(stream.merge() if merged else stream)
    assert_array_equal(recording.samples, GAPPY)
    assert (recording.rate_hz, recording.start_time, recording.channel_names[2]) == (100, BEGAN, "XX.C..HHZ")


@pytest.mark.parametrize(
    ("table", "start_time"),
    [
        (TABLE.set_index(TIMES), BEGAN),
        (TABLE.set_index(TIMES.tz_convert("Asia/Tokyo")), BEGAN),
        (TABLE.assign(when=TIMES.tz_convert(None), remark="ok"), BEGAN),
        (TABLE.assign(stamp=TIMES.strftime("%Y-%m-%d %H:%M:%S.%f")), BEGAN),
        (TABLE.assign(time=START.timestamp + np.arange(1000) / 100), BEGAN),
        (TABLE.assign(**{"Time (ms)": np.arange(1000) * 10}).astype("Int64"), None),
        (TABLE.assign(t=np.arange(1000) / 100), None),
        (TABLE.set_index(TIMES - TIMES[0]), None),
        (TABLE.set_index(np.arange(1000) / 100), None),
    ],
)
def test_a_dataframe_with_its_times_anywhere(table, start_time):
    recording = faintwatch.read(table.iloc[KEPT])
    assert_array_equal(recording.samples, GAPPY)
    assert (recording.rate_hz, recording.start_time, recording.channel_names) == (
        100,
        start_time,
        ("a", "b", "c"),
    )


def test_arrays_masked_or_with_a_column_of_times():
    masked = np.ma.masked_array(X, np.isnan(GAPPY))
    assert_array_equal(faintwatch.read(masked, rate_hz=100).samples, GAPPY)
    assert_array_equal(faintwatch.read(TABLE.iloc[KEPT], rate_hz=100).samples, GAPPY)
    recording = faintwatch.read(np.c_[np.arange(1000) / 250, X])
    assert_array_equal(recording.samples, X)
    assert recording.rate_hz == 250


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (X, {}, "give it with rate_hz="),
        (X, {"rate_hz": -1}, "rate_hz is -1"),
        (X.T, {"rate_hz": 1}, "transposed"),
        (X, {"rate_hz": 1, "channels": [0, 1]}, "`channels` asks for 0.*1 to 3"),
        (X, {"rate_hz": 1, "span": 5}, "not a span"),
        (TABLE.astype({"b": str}), {"rate_hz": 1}, "'b' holds numbers as text"),
        (TABLE.set_index(TIMES[::-1]), {}, "row 2: the time is missing or goes back"),
        ([], {}, "empty"),
        ({"a": 1}, {}, "cannot read a dict"),
    ],
)
def test_refusals_name_the_keyword(source, options, message):
    with pytest.raises(InputError, match=message):
        faintwatch.read(source, **options)


def test_a_card_that_is_mostly_gap_is_not_loaded(tmp_path):
    for year in (1990, 2024):
        write_wav(tmp_path / f"{year}0305T100000Z.wav", X, 48000)
    with pytest.raises(InputError, match="give span="):
        faintwatch.read(tmp_path)


def test_neither_library_is_imported_unless_given(tmp_path):
    path = write_mseed(tmp_path / "a", [trace(X[:, n], name) for n, name in enumerate("ABC")])
    program = (
        "import sys, faintwatch; faintwatch.read(faintwatch.read(sys.argv[1]).samples, rate_hz=1); "
        "sys.exit(str({'obspy', 'pandas', 'h5py', 'nptdms'} & set(sys.modules) or '') or 0)"
    )
    subprocess.run([sys.executable, "-c", program, path], check=True)
