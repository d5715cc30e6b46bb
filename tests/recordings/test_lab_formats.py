"""HDF5, MATLAB, TDMS, LabVIEW, SigMF archives and ObsPy's formats, and naming the ones that are not read."""

import os
import pickle
import sys
import tarfile
import warnings

import h5py
import lvm_read
import numpy as np
import pytest
import scipy.io
import sigmf
from numpy.testing import assert_array_equal

from faintwatch.errors import InputError
from tests.support.recordings import START, counts, load, obspy, trace, write_lvm, write_sigmf, write_tdms

X = counts(2000)


def hdf5(path, datasets, attributes=None, **options):
    with h5py.File(path, "w", **options) as file:
        for name, values in datasets.items():
            file[name] = values
        for name, each in (attributes or {}).items():
            file[name].attrs.update(each)
    return path


@pytest.mark.parametrize("stored", [X, X.T, X * (1 + 2j)], ids=["columns", "rows", "complex"])
def test_hdf5_with_its_rate_start_and_names(tmp_path, stored):
    facts = {
        "/": {"start_time": "2024-03-05T10:00:00Z"},
        "run": {"Sample Rate": 250},
        "run/x": {"channel_names": list("abc")},
    }
    path = hdf5(tmp_path / "a", {"run/x": stored, "positions": np.ones((3, 20))}, facts)
    recording, x = load(path)
    assert_array_equal(x, stored if len(stored) > 3 else X)
    assert (recording.rate_hz, recording.start_ns, recording.channel_names) == (
        250,
        START.ns,
        ("a", "b", "c"),
    )
    assert_array_equal(pickle.loads(pickle.dumps(recording)).read(50, 70), x[50:70])


def test_hdf5_with_several_arrays_asks_which(tmp_path):
    path = hdf5(
        tmp_path / "a", {"raw": X, "filtered": -X, "dt": 0.01} | {f"mics/m{n}": X[:, n] for n in range(3)}
    )
    with pytest.raises(InputError, match=r"--dataset NAME.*filtered \(2000, 3\)"):
        load(path)
    assert_array_equal(load(path, dataset="/filtered")[1], -X)
    assert_array_equal(load(path, dataset="mics/m2,mics/m0")[1], X[:, [2, 0]])
    recording, _ = load(path, dataset="mics")
    assert (recording.rate_hz, recording.channel_names) == (100, ("m0", "m1", "m2"))
    with pytest.raises(InputError, match="asks for 'x'"):
        load(path, dataset="x")


def test_netcdf_markers_and_a_labelled_axis(tmp_path):
    wide = counts(40, 100)
    facts = {"_FillValue": wide[3, 4], "scale_factor": 0.5, "add_offset": 1, "Dimensions": ["time", "locus"]}
    _, x = load(hdf5(tmp_path / "a", {"x": wide}, {"x": facts}), rate_hz=5)
    assert_array_equal(x, np.where(wide == wide[3, 4], np.nan, wide / 2 + 1))


@pytest.mark.parametrize("layout", ["vector", "column"])
@pytest.mark.parametrize("kind", ["hdf5", "matlab"])
def test_times_beside_the_samples_give_the_rate_and_the_gaps(tmp_path, layout, kind):
    kept = np.r_[:700, 900:2000]
    variables = {"x": X[kept], "t": kept / 250} if layout == "vector" else {"x": np.c_[kept / 250, X[kept]]}
    hdf5(tmp_path / "a", variables) if kind == "hdf5" else scipy.io.savemat(
        tmp_path / "a", variables, appendmat=False
    )
    recording, x = load(tmp_path / "a")
    assert (recording.rate_hz, recording.complete_spans(0, 2000)) == (250, [(0, 700), (900, 2000)])
    assert_array_equal(x[kept], X[kept])


def test_matlab_structures(tmp_path):
    scipy.io.savemat(
        tmp_path / "a.mat", {"Fs": 48000, "rig": {"data": X.T, "note": "hall"}}, do_compression=True
    )
    for dataset in (None, "rig.data"):
        recording, x = load(tmp_path / "a.mat", dataset=dataset)
        assert_array_equal(x, X)
        assert recording.rate_hz == 48000


def test_matlab_7_3_is_transposed_and_pairs_its_complex_numbers(tmp_path):
    pairs = np.rec.fromarrays([X.T.astype(float), -X.T.astype(float)], names="real,imag")
    text = np.array([[ord(char)] for char in "2024-03-05T10:00:00Z"], np.uint16)
    variables = {"x": pairs, "fs": [[1e6]], "start_time": text}
    path = hdf5(
        tmp_path / "a.mat", variables, {"start_time": {"MATLAB_class": np.bytes_("char")}}, userblock_size=512
    )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    recording, x = load(path)
    assert_array_equal(x, X * (1 - 1j))
    assert (recording.rate_hz, recording.start_ns) == (1e6, START.ns)


def test_tdms(tmp_path):
    recording, x = load(write_tdms(tmp_path / "a", {"run": X}, rate_hz=51200))
    assert_array_equal(x, X)
    assert (recording.rate_hz, recording.start_ns, recording.channel_names) == (
        51200,
        START.ns,
        ("ai0", "ai1", "ai2"),
    )
    path = write_tdms(tmp_path / "b", {"first": X, "second": -X})
    with pytest.raises(InputError, match="--dataset NAME, from first, second"):
        load(path)
    assert_array_equal(load(path, dataset="second")[1], -X)


def test_tdms_whose_writer_was_stopped(tmp_path):
    content = write_tdms(tmp_path / "a", {"run": X}, pieces=1).read_bytes()
    (tmp_path / "a").write_bytes(content[:12] + b"\xff" * 8 + content[20:])
    recording, x = load(tmp_path / "a")
    assert_array_equal(x, X)
    assert "unfinished" in recording.notes[0]


@pytest.mark.parametrize("x_columns", ["No", "One", "Multi"])
@pytest.mark.parametrize(("separator", "decimal"), ["\t.", "\t,", ",."])
def test_lvm(tmp_path, x_columns, separator, decimal):
    segments = [(0, X[:500] / 4), (5, X[500:1000] / 4), (15, X[1500:] / 4)]
    path = write_lvm(tmp_path / "a", segments, 100, x_columns, separator, decimal)
    recording, x = load(path, timezone="UTC")
    assert (recording.rate_hz, recording.start_ns, recording.channel_names) == (
        100,
        START.ns,
        ("V0", "V1", "V2"),
    )
    assert_array_equal(x, np.r_[X[:1000], np.full((500, 3), np.nan), X[1500:]] / 4)
    if x_columns == "One":
        theirs = lvm_read.read(str(path), read_from_pickle=False, dump_file=False)
        assert_array_equal(theirs[2]["data"][:, 1:4], x[1500:])


def test_a_bad_cell_in_lvm_is_named(tmp_path):
    path = write_lvm(tmp_path / "a", [(0, X)])
    path.write_bytes(path.read_bytes().replace(b"\n0.050000\t", b"\n0.050000\tx"))
    with pytest.raises(InputError, match=r"line 24: 'x.*not a number"):
        load(path)


def archive(folder, suffix):
    capture = {"sample_start": 0, "datetime": "2024-03-05T10:00:00.000Z"}
    meta = write_sigmf(folder / "source", X.tobytes(), "ri16_le", [capture], sample_rate=100, num_channels=3)
    sigmf.fromfile(meta).archive(folder / f"a{suffix}")
    return folder / f"a{suffix}"


@pytest.mark.parametrize("suffix", [".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"])
def test_sigmf_archives_as_the_sigmf_library_writes_them(tmp_path, suffix):
    recording, x = load(path := archive(tmp_path, suffix))
    assert_array_equal(x * 32768, X)
    assert (recording.start_ns, recording.locate(250), recording.notes) == (START.ns, (path, 2.5), ())


def test_a_collection_in_an_archive(tmp_path):
    (tmp_path / "all.sigmf-collection").write_text('{"collection": {"core:streams": [["b", ""], ["a", ""]]}}')
    with tarfile.open(tmp_path / "all.sigmf", "w") as tar:
        tar.add(tmp_path / "all.sigmf-collection", "all.sigmf-collection")
        for channel, name in enumerate("ab"):
            write_sigmf(tmp_path / name, X[:, channel].tobytes(), "ri16_le", sample_rate=100)
            for suffix in (".sigmf-meta", ".sigmf-data"):
                tar.add(tmp_path / (name + suffix), f"{name}/{name}{suffix}")
    assert_array_equal(load(tmp_path / "all.sigmf")[1] * 32768, X[:, [1, 0]])


def test_sigmf_cut_between_samples_shows_in_its_hash(tmp_path):
    meta = write_sigmf(tmp_path / "a", X.tobytes(), "ri16_le", sample_rate=100, sha512="0" * 128)
    assert "truncated" in load(meta)[0].notes[0]


def seismic(path, kind):
    stream = obspy.Stream([trace(X[:, n], name) for n, name in enumerate("ABC")])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if kind == "SEGY":
            stream.write(str(path), kind, data_encoding=2)
        else:
            stream.write(str(path), kind)
    return path


@pytest.mark.parametrize("kind", ["GSE2", "SLIST", "TSPAIR", "SH_ASC", "SEGY", "AH"])
def test_what_obspy_reads(tmp_path, kind):
    seismic(tmp_path / "a[1]", kind)
    (path,) = tmp_path.iterdir()
    for given in (path, tmp_path):
        recording, x = load(given)
        assert_array_equal(x, X)
        assert (recording.rate_hz, recording.start_ns) == (pytest.approx(100), START.ns)


def test_a_pickled_stream_is_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    (tmp_path / "a").write_bytes(pickle.dumps(["obspy.core.stream", Trap()], protocol=2))
    with pytest.raises(InputError):
        load(tmp_path / "a")
    assert not (tmp_path / "sprung").exists()


WRITERS = {
    "hdf5": lambda folder: hdf5(folder / "a", {"x": X, "fs": 100}),
    "matlab": lambda folder: scipy.io.savemat(folder / "a.mat", {"fs": 100, "x": X}) or folder / "a.mat",
    "tdms": lambda folder: write_tdms(folder / "a", {"run": X}),
    "lvm": lambda folder: write_lvm(folder / "a", [(0, X)]),
    "sigmf": lambda folder: archive(folder, ".sigmf"),
    "sigmf.gz": lambda folder: archive(folder, ".sigmf.gz"),
    "GSE2": lambda folder: seismic(folder / "a", "GSE2"),
    "SLIST": lambda folder: seismic(folder / "a", "SLIST"),
    "SEGY": lambda folder: seismic(folder / "a.sgy", "SEGY"),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_each_notices_its_truncation(tmp_path, kind):
    path = WRITERS[kind](tmp_path)
    os.truncate(path, path.stat().st_size // 2 + 3)
    with pytest.raises(InputError, match="truncated"):
        load(path)


@pytest.mark.parametrize(
    ("kind", "module", "extra"),
    [("hdf5", "h5py", "hdf5"), ("tdms", "nptdms", "tdms"), ("SLIST", "obspy", "obspy")],
)
def test_a_missing_library_is_named_with_its_extra(tmp_path, monkeypatch, kind, module, extra):
    path = WRITERS[kind](tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"needs {module}.*\[{extra}\]"):
        load(path)


@pytest.mark.parametrize(
    ("name", "head", "words"),
    [
        ("memo", b"\0\0\0\x20ftypM4A ", "M4A.*ffmpeg"),
        ("a", b"wvpk", "WavPack.*wvunpack"),
        ("5678.240305100000.sud", b"", "SoundTrap Host"),
        ("a.wac", b"WAac", "Kaleidoscope"),
        ("a", b"PAR1", "Parquet.*pandas"),
        ("a", b"CDF\x01", "NetCDF.*nccopy"),
        ("a.xls", b"\xd0\xcf\x11\xe0", "spreadsheet.*CSV"),
        ("a.mf4", b"MDF     4.10", "MDF.*asammdf"),
        ("a.wav.xz", b"\xfd7zXZ\0", "unpack"),
        ("a.wav", b"", "damaged or misnamed"),
    ],
)
def test_a_format_that_is_not_read_is_named_and_never_called_raw(tmp_path, name, head, words):
    (tmp_path / name).write_bytes(head + X.tobytes())
    for given in (tmp_path / name, tmp_path):
        with pytest.raises(InputError, match=words) as refusal:
            load(given)
        assert "--raw" not in str(refusal.value)
