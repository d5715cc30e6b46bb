"""Cards and archives as they are."""

import io
import os
import struct
from pathlib import Path

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_array_equal

from faintwatch.errors import InputError
from faintwatch.recordings.clips import write_clip
from faintwatch.recordings.opening import Request, open_live
from faintwatch.units import Time
from tests.support.recordings import START, counts, load, trace, write_mseed, write_sigmf, write_wav

X = counts(6000, 4)


def test_an_sds_archive_with_a_station_absent_for_a_day(tmp_path):
    for channel, station in enumerate("ABC"):
        folder = tmp_path / "2024" / "XX" / station / "HHZ.D"
        folder.mkdir(parents=True)
        for day in range(2 - (station == "B")):
            piece = trace(X[3000 * day :][:3000, channel], station, after_s=30 * day)
            write_mseed(folder / f"XX.{station}..HHZ.D.2024.06{5 + day}", [piece])
    (tmp_path / "2024" / "loop").symlink_to(tmp_path)
    recording, x = load(tmp_path)
    expected = X[:, :3].astype(float)
    expected[3000:, 1] = np.nan
    assert_array_equal(x, expected)

    for picked in (None, "*Z"):
        alone, x = load(tmp_path / "**" / "*.066", model_channels=recording.channel_names, channels=picked)
        assert_array_equal(x, expected[3000:])
        assert alone.channel_names == recording.channel_names
        assert "nothing from XX.B..HHZ" in alone.notes[0]


def test_recorders_with_a_folder_for_each_day(tmp_path):
    for channel, unit in enumerate(("east", "west")):
        for day, stamp in enumerate(("20240305_235930", "20240306_000000")):
            write_wav(tmp_path / unit / stamp[:8] / f"{stamp}.WAV", X[3000 * day :][:3000, channel])
        (tmp_path / unit / "CONFIG.TXT").write_text("Gain : Medium")
        write_wav(tmp_path / unit / "TRASH" / "20240305_120000.WAV", X[:, 3])
    write_clip(tmp_path / "clips" / "event-1", X, 100, start_sample=1)
    recording, x = load(tmp_path)
    assert recording.channel_names == ("east", "west")
    assert_array_equal(x * 32768, X[:, :2])


def test_a_folder_with_recordings_of_its_own_takes_only_their_series_from_within(tmp_path):
    write_wav(tmp_path / "a_20240305T100000Z.wav", X[:3000])
    write_wav(tmp_path / "later" / "a_20240305T100030Z.wav", X[3000:])
    write_wav(tmp_path / "old" / "trial.wav", X[:, :2])
    recording, x = load(tmp_path)
    assert_array_equal(x * 32768, X)
    assert "old" in recording.notes[0]


@pytest.mark.parametrize("kept_bytes", [0, 7, 30, 44, 844, "zeros"])
@pytest.mark.parametrize("given", ["", "*.wav"])
def test_a_stub_does_not_cost_the_card(tmp_path, kept_bytes, given):
    write_wav(tmp_path / "20240305T100000Z.wav", X)
    stub = write_wav(tmp_path / "20240305T100100Z.wav", X)
    content = stub.read_bytes()
    stub.write_bytes(bytes(len(content)) if kept_bytes == "zeros" else content[:kept_bytes])
    recording, x = load(tmp_path / given)
    assert_array_equal(x * 32768, np.r_[X, X[: 100 * (kept_bytes == 844)]])
    assert any(stub.name in note for note in recording.notes)


def test_a_file_cut_halfway_is_no_stub(tmp_path):
    write_wav(tmp_path / "1.wav", X)
    os.truncate(write_wav(tmp_path / "2.wav", X), 20_000)
    with pytest.raises(InputError, match=r"2\.wav is truncated"):
        load(tmp_path)


def test_the_start_of_each_file_can_be_skipped(tmp_path):
    write_wav(tmp_path / "20240305T100000Z.wav", X[:3000])
    second = write_wav(tmp_path / "20240305T100030Z.wav", X[3000:])
    recording, x = load(tmp_path, skip_start=Time(2.5))
    assert recording.complete_spans(0, 6000) == [(250, 3000), (3250, 6000)]
    assert_array_equal(x[3250:] * 32768, X[3250:])
    assert (recording.start_ns, recording.locate(3300)) == (START.ns, (second, 3))
    with pytest.raises(InputError, match="leaves nothing"):
        load(tmp_path, skip_start=Time(30))
    gappy = write_mseed(tmp_path / "a", [trace(X[:1000, 0], "A"), trace(X[2000:, 0], "A", after_s=20)])
    assert load(gappy, skip_start=Time(1))[0].complete_spans(0, 6000) == [(100, 1000), (2000, 6000)]


@pytest.mark.parametrize("name", ["rx{n}.wav", "rx{n}/capture.wav", "{place}_20240305T100000Z.wav"])
def test_files_that_may_lie_side_by_side_are_asked_about(tmp_path, name):
    for n, place in enumerate(("barn", "pond")):
        write_wav(tmp_path / name.format(n=n, place=place), X[:, 2 * n : 2 * n + 2])
    with pytest.raises(InputError, match=r"--side-by-side.*--iq.*--consecutive"):
        load(tmp_path)
    assert_array_equal(load(tmp_path, side_by_side=True)[1] * 32768, X)
    assert_array_equal(load(tmp_path, side_by_side=False)[1] * 32768, np.r_[X[:, :2], X[:, 2:]])
    for side_by_side in (True, None):
        assert_array_equal(
            load(tmp_path, side_by_side=side_by_side, iq=True)[1] * 32768, X[:, ::2] + 1j * X[:, 1::2]
        )


def test_parts_of_one_length_still_follow_one_another(tmp_path):
    recording, x = load(
        *(write_wav(tmp_path / f"part{n}.wav", half) for n, half in enumerate(np.split(X, 2)))
    )
    assert_array_equal(x * 32768, X)
    assert "--side-by-side" in recording.notes[0]


def test_i_and_q_need_pairs_and_a_radios_file_is_asked_about(tmp_path):
    with pytest.raises(InputError, match=r"--iq .* has 3"):
        load(write_wav(tmp_path / "a.wav", X[:, :3]), iq=True)
    assert (
        "give --iq"
        in load(write_wav(tmp_path / "a.wav", X[:, :2], before=[(b"auxi", bytes(68))]))[0].notes[0]
    )


def test_a_wav_that_sigmf_describes_is_read_once(tmp_path):
    write_wav(tmp_path / "take.wav", X)
    write_sigmf(
        tmp_path / "take",
        b"",
        "ri16_le",
        [{"header_bytes": 44}],
        sample_rate=100,
        num_channels=4,
        dataset="take.wav",
    )
    (tmp_path / "take.sigmf-data").unlink()
    assert_array_equal(load(tmp_path)[1] * 32768, X)


@pytest.mark.parametrize(
    "filler", [b"000011".ljust(512), b"000011D".ljust(512), bytes(4096), b"000011".ljust(128)]
)
@pytest.mark.parametrize("at", [0, 2048, None])
def test_blank_records_in_miniseed(tmp_path, filler, at):
    path = write_mseed(tmp_path / "a.mseed", [trace(X[:, 0], "A")])
    content = path.read_bytes()
    at = len(content) if at is None else at
    path.write_bytes(content[:at] + filler + content[at:])
    if at or any(filler):
        assert_array_equal(load(path)[1], X[:, :1])
    else:
        with pytest.raises(InputError, match="damaged or misnamed"):
            load(path)


def test_a_full_seed_volume_and_a_marker_for_missing_samples(tmp_path):
    marked = trace(np.where(np.arange(6000) // 10 == 7, -(2**31), X[:, 0].astype(np.int32)), "A")
    file = io.BytesIO()
    marked.write(file, format="MSEED", encoding="INT32", reclen=4096)
    control = [
        b"000001V 0100018 2.412~~~~~",
        b"000002A 0300050Steim",
        b"000003S 0500099A    +00.0",
        b"000004S*123456D ",
    ]
    (tmp_path / "a.seed").write_bytes(b"".join(each.ljust(4096) for each in control) + file.getvalue())
    assert_array_equal(load(tmp_path / "a.seed")[1][:, 0], np.where(marked.data < -(2**30), np.nan, X[:, 0]))


def test_stations_whose_codes_are_numbers(tmp_path):
    def stations(codes, spec):
        traces = [trace(X[:, 0], code) for code in codes]
        recording, _ = load(write_mseed(tmp_path / "a", traces), channels=spec)
        return [name.split(".")[1] for name in recording.channel_names], " ".join(recording.notes)

    assert stations(["1001", "1002", "1005"], "1002-1005") == (["1002", "1005"], "")
    assert stations(["002", "003", "004"], "003,002") == (["003", "002"], "")
    assert stations(["2", "3", "4"], "*.2.*,*.3.*") == (["2", "3"], "")
    picked, notes = stations(["2", "3", "4"], "2,3")
    assert picked == ["3", "4"]
    assert "'*.2.*'" in notes


def wav_of_24_bits_in_32(words):
    layout = struct.pack("<IHHIIHH", 16, 1, 4, 100, 1600, 16, 24)
    data = words.astype("<i4").tobytes()
    return (
        b"RIFF"
        + struct.pack("<I", 36 + len(data))
        + b"WAVEfmt "
        + layout
        + b"data"
        + struct.pack("<I", len(data))
        + data
    )


@pytest.mark.parametrize(
    "place", [lambda x: x & 0xFFFFFF, lambda x: x, lambda x: x << 8], ids=["low", "signed", "high"]
)
def test_24_bits_in_32_wherever_they_lie(tmp_path, monkeypatch, place):
    x = X.astype(np.int32) * 255
    (tmp_path / "a.wav").write_bytes(wav_of_24_bits_in_32(place(x)))
    assert_array_equal(load(tmp_path / "a.wav")[1] * 2**23, x)
    with (tmp_path / "a.wav").open() as stdin:
        monkeypatch.setattr("sys.stdin", stdin)
        assert_array_equal(open_live([Path("-")], Request()).read(0, 6000) * 2**23, x)


def test_16_bits_of_signal_in_the_low_24_of_32(tmp_path):
    (tmp_path / "a.wav").write_bytes(wav_of_24_bits_in_32(X.astype(np.int32) * 256 & 0xFFFFFF))
    assert_array_equal(load(tmp_path / "a.wav")[1] * 32768, X)


def test_a_pipe_takes_iq_and_a_skipped_start_and_fails_where_arecord_gives_up(tmp_path, monkeypatch):
    path = write_wav(tmp_path / "a.wav", X)
    with path.open() as stdin:
        monkeypatch.setattr("sys.stdin", stdin)
        firsts, blocks = zip(
            *open_live([Path("-")], Request(iq=True, skip_start=Time(1))).blocks(), strict=True
        )
    assert firsts[0] == 100
    assert_array_equal(np.vstack(blocks) * 32768, X[100:, ::2] + 1j * X[100:, 1::2])

    monkeypatch.setattr("faintwatch.recordings.formats.wav._STREAMED_SIZES", [X.nbytes])
    with path.open() as stdin:
        monkeypatch.setattr("sys.stdin", stdin)
        with pytest.raises(InputError, match="faintwatch listen"):
            list(open_live([Path("-")], Request()).blocks())


def without_length(kind, content):
    """As ffmpeg, SoX and libsndfile leave each kind when they write to a pipe."""
    data = content.find(b"SSND" if kind == "AIFF" else b"data")
    if kind == "FLAC":
        return content[:21] + bytes([content[21] & 0xF0]) + bytes(20) + content[42:]
    if kind == "W64":
        header = content[: data + 16] + struct.pack("<q", 24)
        return 2 * header + content[data + 24 :] + header
    at, unknown = {
        "AIFF": (data + 4, bytes(4)),
        "AU": (8, b"\xff" * 4),
        "CAF": (data + 4, b"\xff" * 8),
        "RF64": (20, bytes(24)),
    }[kind]
    return content[:at] + unknown + content[at + len(unknown) :]


@pytest.mark.parametrize("kind", ["FLAC", "AIFF", "AU", "CAF", "W64", "RF64"])
def test_a_file_that_was_written_to_a_pipe(tmp_path, kind):
    soundfile.write(tmp_path / "a", X[:, :3], 8000, "PCM_16", format=kind)
    (tmp_path / "a").write_bytes(without_length(kind, (tmp_path / "a").read_bytes()))
    assert_array_equal(load(tmp_path / "a")[1] * 32768, X[:, :3])


@pytest.mark.parametrize("kind", ["AIFF", "AU", "CAF", "W64", "RF64", "OGG", "piped FLAC"])
def test_every_audio_format_notices_its_truncation(tmp_path, kind):
    path = tmp_path / "a"
    soundfile.write(path, counts(40_000, 2), 8000, format=kind.split()[-1])
    if kind == "piped FLAC":
        path.write_bytes(without_length("FLAC", path.read_bytes()))
    whole = load(path)[1]
    os.truncate(path, path.stat().st_size * 3 // 4)
    with pytest.raises(InputError, match=r"truncated.*--allow-truncated"):
        load(path)
    x = load(path, allow_truncated=True)[1]
    assert 20_000 < len(x) < 31_000
    assert_array_equal(x, whole[: len(x)])


def test_wildcards_that_no_shell_expanded(tmp_path):
    for channel in range(3):
        write_wav(tmp_path / f"mic[{channel}].wav", X[:, channel])
    assert_array_equal(load(tmp_path / "mic*.wav")[1] * 32768, X[:, :3])
    assert_array_equal(load(tmp_path / "mic[1].wav")[1] * 32768, X[:, [1]])
    with pytest.raises(InputError, match="no file matches"):
        load(tmp_path / "*.flac")
