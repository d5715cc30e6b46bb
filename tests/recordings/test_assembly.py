"""Several files as one recording."""

import pickle
import struct

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_array_equal

from faintwatch.errors import InputError
from faintwatch.recordings.channels import pick_channels
from faintwatch.recordings.clips import write_clip
from tests.support.recordings import START, counts, load, trace, write_mseed

X = counts(1000)


def wav(path, x, rate_hz=100):
    path.parent.mkdir(exist_ok=True)
    soundfile.write(path, x, rate_hz)
    return path


def test_mono_files_are_channels_in_natural_order(tmp_path):
    x = counts(100, 11)
    paths = sorted(wav(tmp_path / f"monday_ch{n + 1}.wav", x[:, n]) for n in range(11))
    for given in (paths, [tmp_path]):
        recording, read = load(*given)
        assert_array_equal(read * 32768, x)
        assert recording.channel_names == tuple(f"ch{n + 1}" for n in range(11))


def test_mono_files_of_slightly_different_length_are_cut_with_a_note(tmp_path):
    recording, x = load(wav(tmp_path / "1.wav", X[:, 0]), wav(tmp_path / "2.wav", X[:990, 1]))
    assert_array_equal(x * 32768, X[:990, :2])
    assert "1.wav is 10 samples longer" in recording.notes[-1]
    with pytest.raises(InputError, match=r"300 samples.*1000"):
        load(tmp_path / "1.wav", wav(tmp_path / "2.wav", X[:300, 1]))


@pytest.mark.parametrize(
    "name", ["mic{channel}_20240305T1000{second:02}Z.wav", "take{second}/mic{channel}.wav"]
)
def test_consecutive_sets_of_mono_files_stay_aligned(tmp_path, name):
    paths = [
        # The first channel's files are each a little too long.
        wav(
            tmp_path / name.format(channel=channel, second=second),
            X[start : start + 500 + 7 * (channel == 0), channel],
        )
        for channel in range(3)
        for second, start in ((0, 0), (5, 500))
    ]
    recording, x = load(*paths)
    assert_array_equal(x * 32768, X)
    assert recording.channel_names == ("mic0", "mic1", "mic2")
    for lacking, rows in ((5, slice(500, None)), (4, slice(500))):
        recording, x = load(*paths[:lacking], *paths[lacking + 1 :])
        expected = X.astype(float)
        expected[rows, 2] = np.nan
        assert_array_equal(x * 32768, expected)
        assert any("mic2 has no file" in note for note in recording.notes)


def test_mono_files_of_one_name_are_told_apart_by_folder(tmp_path):
    recording, x = load(
        *(wav(tmp_path / name / "rec.wav", X[:, n]) for n, name in enumerate(("east", "west")))
    )
    assert_array_equal(x * 32768, X[:, :2])
    assert recording.channel_names == ("east", "west")


def test_consecutive_files_are_in_natural_order_unless_ordered_by_hand(tmp_path):
    ten, two = wav(tmp_path / "part10.wav", X[400:]), wav(tmp_path / "part2.wav", X[:400])
    assert_array_equal(load(ten, two)[1] * 32768, X)
    quiet, event = wav(tmp_path / "quiet.wav", X[:400]), wav(tmp_path / "event.wav", X[400:])
    assert_array_equal(load(quiet, event)[1] * 32768, X)


def test_times_in_names_give_gaps_and_utc(tmp_path):
    stamps = {"100000": X[:350], "100004": X[350:700], "100100": X[700:]}
    recording, _ = load(*(wav(tmp_path / f"20240305T{stamp}Z.wav", x) for stamp, x in stamps.items()))
    assert recording.start_ns == START.ns
    assert [(at, len(block)) for at, block in recording.blocks()] == [(0, 700), (6000, 300)]
    assert load(wav(tmp_path / "20240305_100000.wav", X))[0].start_ns is None  # It may be local time.


def test_broadcast_wav_is_aligned_by_its_time_reference(tmp_path):
    for channel, late in enumerate((0, 12)):
        path = wav(tmp_path / f"{channel}.wav", X[late:, channel])
        chunk = (bytes(320) + b"2024-03-0510:00:00" + struct.pack("<Q", 3_600_000 + late)).ljust(602, b"\0")
        content = path.read_bytes()
        path.write_bytes(content[:12] + b"bext" + struct.pack("<I", 602) + chunk + content[12:])
    recording, x = load(tmp_path)
    assert_array_equal(x * 32768, X[12:, :2])
    assert "12 samples at the start" in recording.notes[-1]


def test_seismic_channels_are_aligned_by_time(tmp_path):
    one = write_mseed(tmp_path / "a", [trace(X[:, 0], "A")])
    two = write_mseed(tmp_path / "b", [trace(X[30:980, 1], "B", after_s=0.303)])
    recording, x = load(one, two)
    assert_array_equal(x, X[30:980, :2])
    assert recording.start_ns == START.ns + 300_000_000
    assert "moved to the nearest: XX.B..HHZ" in recording.notes[0]
    assert "30 samples at the start and 20 at the end" in recording.notes[1]


def test_gaps_stay_gaps_and_one_missing_channel_is_nan(tmp_path):
    spans = {"A": [(0, 300), (400, 1000)], "B": [(0, 300), (400, 600), (650, 1000)], "C": [(500, 1000)]}
    expected = np.full(X.shape, np.nan)
    traces = []
    for channel, (station, pairs) in enumerate(spans.items()):
        for start, stop in pairs:
            expected[start:stop, channel] = X[start:stop, channel]
            traces.append(trace(X[start:stop, channel], station, after_s=start / 100))
    recording, x = load(write_mseed(tmp_path / "a", traces))
    assert_array_equal(x, expected)
    assert [(at, len(block)) for at, block in recording.blocks(10)] == [(10, 290), (400, 600)]
    assert recording.complete_spans(0, 900) == [(500, 600), (650, 900)]
    assert_array_equal(pickle.loads(pickle.dumps(recording)).read(250, 700), expected[250:700])


def test_overlapping_day_files_give_each_sample_once(tmp_path):
    first = write_mseed(tmp_path / "a", [trace(X[:520, 0], "A")])
    second = write_mseed(tmp_path / "b", [trace(X[500:, 0], "A", after_s=5)])
    recording, x = load(second, first)
    assert_array_equal(x, X[:, :1])
    assert "20 samples overlap" in recording.notes[0]


def test_mixed_rates_are_refused_but_near_ones_pass(tmp_path):
    with pytest.raises(InputError, match=r"mixed sample rates.*44100 Hz.*48000 Hz"):
        load(wav(tmp_path / "1.wav", X[:, 0], 44100), wav(tmp_path / "2.wav", X[:, 1], 48000))
    rates = {"A": 100, "B": 99.999992, "C": 1}
    path = write_mseed(tmp_path / "a", [trace(X[:, 0], name, rate_hz=rate) for name, rate in rates.items()])
    with pytest.raises(InputError, match=r"XX\.C\.\.HHZ at 1 Hz.*--channels"):
        load(path)
    assert load(path, channels="A,B")[1].shape == (1000, 2)


def test_a_given_rate_may_refine_but_not_contradict(tmp_path):
    path = wav(tmp_path / "a.wav", X)
    assert load(path, rate_hz=99.9987)[0].rate_hz == 99.9987
    with pytest.raises(InputError, match="100 Hz, but --rate is 200"):
        load(path, rate_hz=200)


def test_files_that_cannot_be_one_recording(tmp_path):
    three = wav(tmp_path / "a.wav", X)
    with pytest.raises(InputError, match=r"3 channels.*has 2"):
        load(three, wav(tmp_path / "b.wav", X[:, :2]))
    with pytest.raises(InputError, match="given twice"):
        load(three, three)
    with pytest.raises(InputError, match="names its sensors"):
        load(three, write_mseed(tmp_path / "c", [trace(X[:, 0], "A")]))


NAMES = ["CN.YKR1..SHZ", "CN.YKR2..SHZ", "CN.YKB1..SHZ", "a[1]"]


@pytest.mark.parametrize(
    ("spec", "picked"),
    [
        ("1-2, 4", [0, 1, 3]),
        ("3,1", [2, 0]),
        ("CN.YKR*", [0, 1]),
        ("ykb1,YKR2", [2, 1]),
        ("a[1],SHZ", [3, 0, 1, 2]),
    ],
)
def test_picking_channels(spec, picked):
    assert pick_channels(spec, 4, NAMES) == picked


@pytest.mark.parametrize(
    ("spec", "message"),
    [("0,1", "1 to 4"), ("2-5", "1 to 4"), ("1,1", "twice"), ("1,,2", "empty"), ("X", "CN.YKR1")],
)
def test_bad_picks(spec, message):
    with pytest.raises(InputError, match=message):
        pick_channels(spec, 4, NAMES)


def test_an_accent_is_the_same_however_it_is_written():
    assert pick_channels("su\u0308d,\u00f6st", 2, ["o\u0308st", "s\u00fcd"]) == [1, 0]


def test_picks_reorder_the_samples_and_a_model_picks_its_own(tmp_path):
    assert_array_equal(load(wav(tmp_path / "a.wav", X), channels="3,1")[1] * 32768, X[:, [2, 0]])
    path = write_mseed(tmp_path / "a", [trace(X[:, n], name) for n, name in enumerate("ABC")])
    assert_array_equal(load(path, model_channels=("XX.C..HHZ", "XX.A..HHZ"))[1], X[:, [2, 0]])


@pytest.mark.parametrize(
    ("x", "subtype"),
    [
        (X * 1e-9, "FLOAT"),
        (X * (1 + 0.5j), "FLOAT"),
        (X + 1e12, "DOUBLE"),
        (np.where(X > 0, X, np.nan), "FLOAT"),
    ],
    ids=["tiny", "complex", "offset", "missing"],
)
def test_a_clip_opens_in_other_tools_and_reads_back(tmp_path, x, subtype):
    names = ("a", "b", "c")
    path, _ = write_clip(
        tmp_path / "new" / "a.b", x, 0.25, start_sample=2**40, time_ns=17, channel_names=names
    )
    info = soundfile.info(path)
    assert (path.name, info.subtype, info.channels) == ("a.b.wav", subtype, 6 if np.iscomplexobj(x) else 3)
    recording, read = load(path)
    assert (recording.rate_hz, recording.start_ns, recording.channel_names) == (0.25, 17, names)
    np.testing.assert_allclose(read, x, rtol=1e-7 if subtype == "FLOAT" else 0)


def test_clips_of_one_stream_keep_the_gaps_between_them(tmp_path):
    for start in (100, 700):
        write_clip(tmp_path / f"event-{start}", X[start : start + 200], 100, start_sample=start)
    assert load(tmp_path)[0].complete_spans(0, 1000) == [(0, 200), (600, 800)]


def test_a_clip_of_a_newer_version_is_refused(tmp_path):
    path, sidecar = write_clip(tmp_path / "a", X, 100, start_sample=0)
    sidecar.write_text(sidecar.read_text().replace('"version": 1', '"version": 2'))
    with pytest.raises(InputError, match="upgrade"):
        load(path)
