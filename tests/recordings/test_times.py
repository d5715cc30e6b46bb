"""Every source of time is used, none is dropped for another's fault, and a doubtful one gives no UTC."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from faintwatch.errors import InputError
from faintwatch.recordings.utc import format_utc
from tests.support.recordings import (
    START,
    audiomoth,
    bext,
    counts,
    guano,
    load,
    obspy,
    trace,
    wamd,
    write_mseed,
    write_sigmf,
    write_wav,
)

X = counts(3000)


def seconds_after_start(recording, *samples):
    return [
        None if (ns := recording.time_ns(sample)) is None else (ns - START.ns) / 1e9 for sample in samples
    ]


@pytest.mark.parametrize(
    ("name", "zone"),
    [
        ("site_20240305T100000Z.wav", None),
        ("AMAR173.20240305T100000.000Z.wav", None),
        ("20240305T200000+1000_REC.wav", None),
        ("20240305T050000-0500.wav", None),
        ("SwiftOne_20240305_050000_-0500.wav", None),
        ("SwiftOne_20240305_063000(-0330).wav", None),
        ("SDRSharp_20240305_100000Z_100000000Hz.wav", None),
        ("20240305T100000Z_20240305T100030Z.wav", None),
        ("deployed_20240101T000000Z_20240305T100000Z.wav", None),
        ("S4A02641_20240305_110000.wav", "Europe/Oslo"),
        ("SM3__0+1__20240305$110000.wav", "+1"),
        ("67416073.240305100000.wav", "UTC"),
        ("240305_063000.WAV", "UTC-3:30"),
        ("2024-03-05_10h00m00s.wav", "utc"),
        ("20240305_100000-0100.wav", "UTC"),
    ],
)
def test_times_in_names(tmp_path, name, zone):
    path = write_wav(tmp_path / name, X)
    assert load(path, timezone=zone)[0].start_ns == START.ns
    if zone:
        recording, _ = load(path)
        assert recording.start_ns is None
        assert "--timezone" in recording.notes[0]


@pytest.mark.parametrize(
    "name", ["201106151100.wav", "19700101_000012.WAV", "240305_0001.wav", "991399100000.wav"]
)
def test_a_name_that_is_no_sure_time_gives_none(tmp_path, name):
    assert load(write_wav(tmp_path / name, X), timezone="UTC")[0].start_ns is None


@pytest.mark.parametrize(
    ("name", "chunk", "zone", "after_s"),
    [
        ("20240305_063000.WAV", audiomoth("06:30:00 05/03/2024 (UTC-3:30)"), None, 0),
        ("65E6ED20.WAV", audiomoth("10:00:00 05/03/2024 (UTC)"), "+5", 0),
        ("a.wav", guano("2024-03-05T11:00:00.25+01:00"), None, 0.25),
        ("a.wav", guano("2024-03-05 11:00:00"), "+01:00", 0),
        ("S4A_20240305_050000.wav", wamd("2024-03-05 05:00:00-05:00"), None, 0),
        ("a.wav", wamd("2024-03-05 05:00:00-5:00"), None, 0),
        ("a.wav", bext("2024-03-0511:00:01", 11 * 360_000 + 25), "+1", 0.25),
        ("20240305T100000Z.wav", bext("2024-03-0511:00:01", 11 * 360_000 + 25), None, 0.25),
        ("a.wav", bext("2024-03-0511:00:00", 360_000), "+1", 0),  # Timecode that is not the time of day.
        ("a.wav", bext("2024-03-0511:00:00", 0), "+1", 0),
        ("a.wav", bext("2024-03-0600:00:01", 24 * 360_000 - 100), "+14", -1),  # A pre-roll across midnight.
        ("20240305T100000Z.wav", bext("2025-01-0117:13:09", 0), None, 0),  # An editor's stamp.
        ("20240305T100000Z.wav", guano("yesterday"), None, 0),
        ("20240305_101700.WAV", audiomoth("10:00:00 05/03/2024 (UTC)"), "UTC", None),
    ],
)
@pytest.mark.parametrize("side", ["before", "after"])
def test_times_in_metadata(tmp_path, name, chunk, zone, after_s, side):
    recording, x = load(write_wav(tmp_path / name, X, **{side: [chunk]}), timezone=zone)
    assert seconds_after_start(recording, 0) == [after_s]
    assert_array_equal(x * 32768, X)


@pytest.mark.parametrize("stated", ["2024-03-05T10:00:00", "3/5/2024 10:00:00 AM", "05/03/2024 10:00:00"])
def test_a_soundtraps_log_gives_utc_and_the_zone_of_files_without_one(tmp_path, stated):
    write_wav(tmp_path / "5678.240305230000.wav", X)
    write_wav(tmp_path / "5678.240305231000.wav", X)
    events = (f'SamplingStartTimeUTC="{stated}"', 'SamplingStartTimeSubS="250000 us"')
    log = "".join(f'<PROC_EVENT ID="4"><WavFileHandler {each} /></PROC_EVENT>' for each in events)
    (tmp_path / "5678.240305230000.log.xml").write_text(f"<ST>{log}</ST>")
    recording, _ = load(tmp_path)
    assert seconds_after_start(recording, 0, recording.n_samples - 3000) == [0.25, 600]


def card(folder, files):
    for stamp, x in files.items():
        write_wav(folder / f"site_20240305T{stamp}Z.wav", x)
    return load(folder)


@pytest.mark.parametrize("overlap", [70, 200, 730])
def test_an_overlap_is_read_once_and_costs_no_file_its_time(tmp_path, overlap):
    second = f"10000{(1000 - overlap) // 100}"
    recording, x = card(tmp_path, {"100000": X[:1000], second: X[1000 - overlap : 2000], "110000": X[2000:]})
    assert recording.complete_spans(0, recording.n_samples) == [(0, 2000), (360_000, 361_000)]
    assert_array_equal(x[:2000] * 32768, X[:2000])
    assert seconds_after_start(recording, 1500, 360_100) == [15, 3601]


def test_files_whose_times_overlap_but_whose_samples_differ_are_kept_whole(tmp_path):
    recording, x = card(tmp_path, {"100000": X[:1000], "100002": X[1000:2000], "110000": X[2000:]})
    assert_array_equal(x[np.isfinite(x[:, 0])] * 32768, X)
    assert seconds_after_start(recording, 0, 1500, recording.n_samples - 900) == [None, None, 3601]


def test_each_file_keeps_its_own_time_when_the_recorders_clock_is_stepped(tmp_path):
    recording, x = card(tmp_path, {"100000": X[:1000], "100008": X[1000:2000], "100018": X[2000:]})
    assert_array_equal(x * 32768, X)
    assert seconds_after_start(recording, 999, 1000, 2500) == [9.99, 8, 23]


def test_a_file_with_no_time_has_none_and_the_others_keep_theirs(tmp_path):
    names = ["a_20240305T100000Z.wav", "b_renamed.wav", "c_20240305T110000Z.wav"]
    recording, _ = load(
        *(write_wav(tmp_path / name, x) for name, x in zip(names, np.split(X, 3), strict=True))
    )
    assert seconds_after_start(recording, 500, 1500, 360_500) == [5, None, 3605]
    assert recording.locate(360_500) == (tmp_path / names[2], 5)


def test_files_that_share_their_sessions_time_run_on_from_it(tmp_path):
    for name, x in zip(["100000Z_1", "100000Z_2", "110000Z_1"], np.split(X, 3), strict=True):
        write_wav(tmp_path / f"20240305T{name}.wav", x)
    assert seconds_after_start(load(tmp_path)[0], 1500, 360_500) == [15, 3605]


def test_the_hour_that_comes_twice_has_no_utc_in_a_name_but_does_in_a_table(tmp_path):
    for stamp in ("013000", "023000", "033000"):
        write_wav(tmp_path / "card" / f"20241027_{stamp}.wav", X)
    recording, _ = load(tmp_path / "card", timezone="Europe/Oslo")
    times = [recording.time_ns(sample) for sample in (0, 3000, recording.n_samples - 3000)]
    assert [time and format_utc(time, "minutes") for time in times] == [
        "2024-10-26T23:30Z",
        None,
        "2024-10-27T02:30Z",
    ]

    hours = [1, 2, 2, 3]
    rows = [f"2024-10-27 {hours[n // 60]:02}:{n % 60:02}:00,{X[n, 0]},{X[n, 1]}" for n in range(240)]
    (tmp_path / "a.csv").write_text("\n".join(["time,a,b", *rows]))
    recording, x = load(tmp_path / "a.csv", timezone="Europe/Oslo")
    assert_array_equal(x, X[:240, :2])
    assert format_utc(recording.time_ns(239), "minutes") == "2024-10-27T02:59Z"


@pytest.mark.parametrize("second_begins_s", [0, 60])
def test_a_tables_elapsed_time_does_not_hide_the_time_in_its_name(tmp_path, second_begins_s):
    for stamp, begins_s in (("100000", 0), ("100100", second_begins_s)):
        table = np.c_[begins_s + np.arange(1000) / 100, X[:1000]]
        np.savetxt(
            tmp_path / f"20240305T{stamp}Z.csv", table, "%.2f", ",", header="time (s),a,b,c", comments=""
        )
    recording, _ = load(tmp_path)
    assert (recording.start_ns, recording.complete_spans(0, 9000)) == (START.ns, [(0, 1000), (6000, 7000)])


def test_numbered_takes_of_mono_files_are_joined_by_their_time_reference(tmp_path):
    for take, (clock, x) in enumerate({"10:00:00": X[:1000], "10:01:00": X[1000:]}.items()):
        for channel in range(3):
            chunk = bext(f"2024-03-05{clock}", 3_600_000 + 6000 * take)
            write_wav(
                tmp_path / f"ZOOM000{take}" / f"ZOOM000{take}_Tr{channel + 1}.WAV",
                x[:, channel],
                before=[chunk],
            )
    recording, x = load(tmp_path, timezone="UTC")
    assert (recording.channel_names, recording.start_ns) == (("Tr1", "Tr2", "Tr3"), START.ns)
    assert_array_equal(np.r_[x[:1000], x[6000:]] * 32768, X)


def sigmf(stem, x, capture, **fields):
    return write_sigmf(
        stem, x.tobytes(), "ri16_le", [capture], sample_rate=100, num_channels=x.shape[1], **fields
    )


@pytest.mark.parametrize("field", ["global_index", "offset"])
@pytest.mark.parametrize("host_clock", ["10:00:12.030", "10:00:09.000", "09:00:00.000", None])
def test_sigmf_counts_outrank_the_hosts_clock(tmp_path, field, host_clock):
    capture = {"datetime": f"2024-03-05T{host_clock}Z"} if host_clock else {}
    if field == "offset":
        later = sigmf(tmp_path / "a", X[1200:], capture | {"sample_start": 1200}, offset=1200)
    else:
        later = sigmf(tmp_path / "a", X[1200:], capture | {"global_index": 1200})
    recording, x = load(later, sigmf(tmp_path / "b", X[:1000], {"datetime": "2024-03-05T10:00:00.000Z"}))
    assert (recording.start_ns, recording.complete_spans(0, 3000)) == (START.ns, [(0, 1000), (1200, 3000)])
    assert_array_equal(x[1200:] * 32768, X[1200:])


def test_a_count_that_begins_again_leaves_the_sessions_to_their_times(tmp_path):
    for name, (index, clock) in enumerate([(0, "10:00:00.0"), (700, "10:00:07.3"), (0, "11:00:00.0")]):
        sigmf(tmp_path / str(name), X[:500], {"global_index": index, "datetime": f"2024-03-05T{clock}Z"})
    recording, _ = load(tmp_path)
    assert recording.complete_spans(0, 10**6) == [(0, 500), (700, 1200), (360_000, 360_500)]


def test_a_collection_is_aligned_by_its_counts(tmp_path):
    for channel in range(3):
        capture = {"global_index": 10**12 + 20 * channel, "datetime": f"2024-03-05T10:00:00.{channel}00Z"}
        sigmf(tmp_path / f"rx{channel}", X[20 * channel :, [channel]], capture)
    streams = [{"name": f"rx{channel}"} for channel in range(3)]
    (tmp_path / "a.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))
    recording, x = load(tmp_path)
    assert_array_equal(x * 32768, X[40:])
    assert seconds_after_start(recording, 0) == [0.4]


def test_receivers_with_counters_of_their_own_are_aligned_by_time(tmp_path):
    for channel in range(3):
        capture = {"global_index": 10**6 * channel, "datetime": f"2024-03-05T10:00:00.{channel}00Z"}
        sigmf(tmp_path / f"rx{channel}", X[10 * channel :, [channel]], capture)
    assert_array_equal(load(tmp_path)[1] * 32768, X[20:])


def wave(times_s):
    return 1e6 * sum(np.sin(2 * np.pi * hz * times_s + hz) for hz in (0.7, 5.1, 23.3, 38.9))


@pytest.mark.parametrize("true_hz", [100.02, 99.97])
@pytest.mark.parametrize("told_by", ["rate", "times"])
def test_a_drifting_station_is_resampled_onto_the_others_clock(tmp_path, true_hz, told_by):
    steady = trace(wave(np.arange(60_000) / 100), "A")
    fast = wave(np.arange(60_100) / true_hz)
    if told_by == "rate":
        pieces = [
            trace(fast[at : at + 30_050], "B", rate_hz=true_hz, after_s=at / true_hz) for at in (0, 30_050)
        ]
    else:
        pieces = [trace(fast[at : at + 100], "B", after_s=at / true_hz) for at in range(0, len(fast), 100)]
    half = len(pieces) // 2
    files = [
        write_mseed(tmp_path / str(n), each)
        for n, each in enumerate([[steady], pieces[:half], pieces[half:]])
    ]
    recording, x = load(*files)
    assert recording.rate_hz == 100
    assert any("XX.B..HHZ has a true rate" in note for note in recording.notes)
    # Record times are kept to 0.1 ms, in which the highest tone turns by 0.025 rad.
    assert_allclose(x[30:, 1], x[30:, 0], atol=3e4 if told_by == "times" else 2e3)
    assert_array_equal(recording.read(29_000, 31_000), x[29_000:31_000])


def test_one_missing_sample_is_a_gap_and_not_drift(tmp_path):
    pieces = [trace(X[:1000, 0], "A"), trace(X[1001:, 0], "A", after_s=10.01)]
    recording, x = load(write_mseed(tmp_path / "a", pieces))
    assert_array_equal(x[:, 0], np.where(np.arange(3000) == 1000, np.nan, X[:, 0]))
    assert recording.locate(2000) == (tmp_path / "a", 20)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2024-03-05T10:00:01Z:2024-03-05T10:00:02.5Z", (100, 250)),
        ("2024-03-05T10:00:01:2024-03-05T10:00:02", (100, 200)),
        ("2024-03-05T11:00+01:00/2024-03-05 10:00:03", (0, 300)),
        ("2024-03-05T10:00:05Z:", (500, 3000)),
        ("1:2024-03-05T10:00:05Z", (100, 500)),
        ("2024-03-05T10:00:30", "not a span"),
        ("2024-03-05T09:00:00Z:5", "before the recording"),
        ("2024-13-05T10:00:00Z:5", "not a date"),
    ],
)
def test_spans_in_utc(tmp_path, text, expected):
    recording, _ = load(write_mseed(tmp_path / "a", obspy.Stream([trace(X[:, 0], "A")])))
    if isinstance(expected, tuple):
        assert recording.span(text) == expected
        with pytest.raises(InputError, match="gives no UTC"):
            load(write_wav(tmp_path / "a.wav", X))[0].span(text)
    else:
        with pytest.raises(InputError, match=expected):
            recording.span(text)


def test_a_bad_zone_is_refused(tmp_path):
    for zone in ("Mars/Olympus", "+25", "../etc/passwd", ""):
        with pytest.raises(InputError, match="not a time zone"):
            load(write_wav(tmp_path / "a.wav", X), timezone=zone)
