import io
import json
import struct
import zipfile

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_array_equal

from faintwatch.errors import InputError
from faintwatch.recordings.opening import Request, open_recording
from tests.support.recordings import START, counts, load, trace, write_mseed, write_sigmf

X = counts()


@pytest.mark.parametrize(
    ("kind", "subtype", "endian"),
    [
        *(
            ("WAV", subtype, "FILE")
            for subtype in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW")
        ),
        *(("WAV", subtype, "BIG") for subtype in ("PCM_16", "PCM_24", "FLOAT")),
        *((kind, "PCM_24", "FILE") for kind in ("WAVEX", "RF64", "FLAC", "AIFF", "W64", "CAF")),
    ],
)
def test_audio_equals_libsndfile(tmp_path, kind, subtype, endian):
    path = tmp_path / "no-suffix"
    soundfile.write(path, np.random.default_rng(0).uniform(-1, 1, (601, 3)), 8000, subtype, endian, kind)
    recording, x = load(path)
    expected = soundfile.read(path)[0]
    assert (recording.rate_hz, recording.notes) == (8000, ())
    assert_array_equal(x, expected)
    assert_array_equal(recording.read(77, 301), expected[77:301])


@pytest.mark.parametrize("declared", [0, 600, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF])
def test_a_wav_with_an_unfinished_header_is_read_to_its_end(tmp_path, declared):
    path, x = tmp_path / "a.wav", counts(5000)
    soundfile.write(path, x, 8000)
    content = path.read_bytes()
    path.write_bytes(content[:40] + struct.pack("<I", declared) + content[44:])
    recording, read = load(path)
    assert_array_equal(read * 32768, x)
    assert "unfinished header" in recording.notes[0]


def test_a_chunk_after_the_samples_is_not_read_as_samples(tmp_path):
    path = tmp_path / "a.wav"
    soundfile.write(path, X, 8000)
    path.write_bytes(path.read_bytes() + b"iXML" + struct.pack("<I", 9000) + b"x" * 9000)
    assert_array_equal(load(path)[1] * 32768, X)


@pytest.mark.parametrize("dtype", ["<i2", ">i4", "u2", "i8", "f2", "<f4", ">f8", "c8", ">c16"])
@pytest.mark.parametrize("order", "CF")
def test_npy_integers_are_counts(tmp_path, dtype, order):
    x = np.array(np.abs(X) * (1 + 2j if "c" in dtype else 1), dtype=dtype, order=order)
    np.save(tmp_path / "a.npy", x)
    recording, read = load(tmp_path / "a.npy", rate_hz=5)
    assert_array_equal(read, x)
    assert_array_equal(recording.read(5, 9), x[5:9])


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (X.T, r"\(3, 600\).*transposed"),
        (np.zeros((9, 2, 2)), "expected .n_samples, n_channels"),
        (np.zeros((0, 2)), "shape"),
        (np.array([[{}, {}]] * 3), "plain array"),
    ],
)
def test_npy_that_is_not_samples(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        load(tmp_path / "a.npy", rate_hz=5)


def test_raw_samples(tmp_path):
    path = tmp_path / "a.bin"
    X.tofile(path)
    assert_array_equal(load(path, raw="int16:3", rate_hz=5)[1], X)
    pairs = X.reshape(-1, 3, 2)
    assert_array_equal(load(path, raw="cint16:3", rate_hz=5)[1], pairs[..., 0] + 1j * pairs[..., 1])
    with pytest.raises(InputError, match="number of channels is wrong"):
        load(path, raw="int16:7", rate_hz=5)
    with pytest.raises(InputError, match="TYPE:CHANNELS"):
        load(path, raw="short:3", rate_hz=5)
    with pytest.raises(InputError, match="--raw int16:8"):
        load(path, rate_hz=5)


@pytest.mark.parametrize("byteorder", [0, 1])
@pytest.mark.parametrize("rate_hz", [100, 30, 0.1, 16000])
def test_sac(tmp_path, byteorder, rate_hz):
    path = tmp_path / "a"
    trace(X[:, 0], "ONE", rate_hz=rate_hz, after_s=0.0083).write(str(path), format="SAC", byteorder=byteorder)
    recording, x = load(path)
    assert_array_equal(x, X[:, :1])
    assert (recording.rate_hz, recording.channel_names) == (rate_hz, ("XX.ONE..HHZ",))
    assert recording.start_ns == START.ns + 8_300_000


def test_multiplexed_miniseed_in_any_order(tmp_path):
    x = counts(3000)
    path = write_mseed(
        tmp_path / "a", [trace(x[:, n], f"S{station}") for n, station in enumerate((1, 2, 10))]
    )
    records = np.frombuffer(path.read_bytes(), np.uint8).reshape(-1, 512)
    path.write_bytes(np.random.default_rng(0).permutation(records).tobytes())
    recording, read = load(path)
    assert_array_equal(read, x)
    assert recording.channel_names == ("XX.S1..HHZ", "XX.S2..HHZ", "XX.S10..HHZ")
    assert (recording.start_ns, recording.notes) == (START.ns, ())


def test_long_miniseed_is_read_from_anywhere(tmp_path):
    x = counts(90_000, 1)
    recording, _ = load(write_mseed(tmp_path / "a", [trace(x[:, 0], "A")]))
    for start, stop in np.sort(np.random.default_rng(0).integers(0, len(x), (10, 2))):
        assert_array_equal(recording.read(int(start), int(stop)), x[start:stop])


@pytest.mark.parametrize(
    ("datatype", "stored", "expected"),
    [
        ("ci16_le", np.array([16384, -32768], "<i2"), 0.5 - 1j),
        ("ci16_be", np.array([16384, -32768], ">i2"), 0.5 - 1j),
        ("cu8", np.array([192, 0], "u1"), 0.5 - 1j),
        ("cf32_le", np.array([3, -4], "<f4"), 3 - 4j),
        ("ri32_le", np.array([2**30], "<i4"), 0.5),
    ],
)
def test_sigmf_integers_are_fractions(tmp_path, datatype, stored, expected):
    meta = write_sigmf(tmp_path / "a", stored.tobytes() * 6, datatype, sample_rate=2.4e6, num_channels=2)
    recording, x = load(meta, meta.with_suffix(".sigmf-data"))
    assert_array_equal(x, np.full((3, 2), expected))
    assert recording.rate_hz == 2.4e6


@pytest.mark.parametrize(
    "second", [{"global_index": 1250}, {"datetime": "2024-03-05T10:00:02.500Z"}], ids=["index", "time"]
)
def test_sigmf_gaps_and_capture_headers(tmp_path, second):
    content = b"head" + X[:200].tobytes() + b"header" + X[200:].tobytes() + b"end"
    first = {
        "sample_start": 0,
        "global_index": 1000,
        "header_bytes": 4,
        "datetime": "2024-03-05T10:00:00.000Z",
    }
    captures = [first, {"sample_start": 200, "header_bytes": 6} | second]
    fields = {"sample_rate": 100, "num_channels": 3, "trailing_bytes": 3}
    recording, _ = load(write_sigmf(tmp_path / "a", content, "ri16_le", captures, **fields))
    (at_0, before), (at_1, after) = recording.blocks()
    assert (at_0, at_1, recording.start_ns) == (0, 250, START.ns)
    assert_array_equal(np.vstack([before, after]) * 32768, X)


def test_sigmf_retunes_are_on_the_recordings_clock(tmp_path):
    captures = [
        {"sample_start": 0, "global_index": 0, "frequency": 1e8},
        {"sample_start": 100, "global_index": 100, "frequency": 1e8},
        {"sample_start": 200, "global_index": 250, "frequency": 2e8},
        {"sample_start": 400, "global_index": 450, "frequency": 1e8},
    ]
    fields = {"sample_rate": 100, "num_channels": 3}
    first = write_sigmf(tmp_path / "a1", X.tobytes(), "ri16_le", captures, **fields)
    second = write_sigmf(tmp_path / "a2", X.tobytes(), "ri16_le", [{"frequency": 3e8}], **fields)
    assert load(first)[0].retunes == (250, 450)
    assert load(first, second)[0].retunes == (250, 450, 650)
    assert load(second)[0].retunes == ()


def test_a_sigmf_collection_keeps_its_order(tmp_path):
    for name, column in zip("cab", X.T, strict=True):
        write_sigmf(tmp_path / f"rx_{name}", column.tobytes(), "ri16_le", sample_rate=10)
    streams = [{"name": "rx_c", "hash": ""}, ["rx_a", ""], {"name": "rx_b"}]
    path = tmp_path / "all.sigmf-collection"
    path.write_text(json.dumps({"collection": {"core:version": "1.2.0", "core:streams": streams}}))
    for given in (path, tmp_path):
        recording, x = load(given)
        assert_array_equal(x * 32768, X)
        assert recording.channel_names == ("c", "a", "b")


def test_bad_sigmf(tmp_path):
    with pytest.raises(InputError, match="does not give its sample rate"):
        load(write_sigmf(tmp_path / "a", X.tobytes(), "ri16_le"))
    with pytest.raises(InputError, match="core:sample_rate"):
        load(write_sigmf(tmp_path / "a", X.tobytes(), "ri16_le", sample_rate=-1))
    with pytest.raises(InputError, match="core:datatype"):
        load(write_sigmf(tmp_path / "a", X.tobytes(), "i16"))
    (tmp_path / "a.sigmf-meta").unlink()
    with pytest.raises(InputError, match=r"a\.sigmf-meta is missing"):
        load(tmp_path / "a.sigmf-data")


def _write(folder, kind, x):
    path = folder / f"a.{kind}"
    if kind in ("wav", "flac"):
        soundfile.write(path, x, 100)
    elif kind == "npy":
        np.save(path, x)
    elif kind == "mseed":
        write_mseed(path, [trace(x[:, 0], "A")])
    elif kind == "sac":
        trace(x[:, 0], "A").write(str(path), format="SAC")
    else:
        write_sigmf(folder / "a", x.tobytes(), "ri16_le", num_channels=x.shape[1])
    return path


KINDS = ["wav", "flac", "npy", "mseed", "sac", "sigmf-data"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_truncated_file_is_refused_unless_allowed(tmp_path, kind):
    path = _write(tmp_path, kind, counts(20_000))
    _, whole = load(path, rate_hz=100)
    path.write_bytes(path.read_bytes()[:-1001])
    with pytest.raises(InputError, match=r"truncated.*--allow-truncated"):
        load(path, rate_hz=100)
    recording, x = load(path, rate_hz=100, allow_truncated=True)
    assert "truncated" in recording.notes[0]
    assert 12_000 < len(x) < 20_000
    assert_array_equal(x, whole[: len(x)])


@pytest.mark.parametrize("kind", KINDS[:-1])
def test_damaged_headers_never_give_a_traceback(tmp_path, kind):
    path = _write(tmp_path, kind, X)
    content, random = path.read_bytes(), np.random.default_rng(1)
    refused = 0
    for trial in range(120):
        damaged = np.frombuffer(content, np.uint8).copy()
        damaged[random.integers(0, 440 if kind == "sac" else 64, 3)] = random.integers(0, 256, 3)
        path.write_bytes(damaged.tobytes() if trial % 4 else content[:trial])
        try:
            recording = open_recording([path], Request(model_rate_hz=100))
            recording.time_ns(0)
            assert all(block.shape[1] == recording.channels for _, block in recording.blocks())
        except InputError:
            refused += 1
    assert refused >= 30


def test_other_files_are_named_for_what_they_are(tmp_path):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("a", "b")
    for content, message in [
        (b"", "empty"),
        (archive.getvalue(), "zip"),
        (b"Dear all,\n", "no rows of numbers"),
    ]:
        (tmp_path / "a.wav").write_bytes(content)
        with pytest.raises(InputError, match=message):
            load(tmp_path / "a.wav")
    with pytest.raises(InputError, match="does not exist"):
        load(tmp_path / "b.wav")
