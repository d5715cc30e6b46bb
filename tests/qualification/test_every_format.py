"""The same samples give the same events, at the same UTC, in every format and from GNU Radio."""

import tarfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import soundfile
import zmq

import faintwatch
from tests.support import recordings as made
from tests.support.gnuradio import tagged
from tests.support.recordings import START, obspy
from tests.support.server import PATIENCE_S, Server
from tests.support.traffic import RATE_HZ, TRAINING, scene, spans

COUNTS = np.round(2**15 * scene(2, [0.6, 1.4])).astype(np.int16)
STAMP, ISO = "20240305T100000Z", "2024-03-05T10:00:00.000Z"
TRACES = obspy.Stream([made.trace(COUNTS[:, n], name, rate_hz=RATE_HZ) for n, name in enumerate("ABCD")])
TABLE = pd.DataFrame(COUNTS, pd.date_range(ISO, periods=len(COUNTS), freq="125us", name="time"), list("abcd"))


def sigmf(folder):
    capture = {"datetime": ISO}
    return made.write_sigmf(
        folder / "a", COUNTS.tobytes(), "ri16_le", [capture], sample_rate=RATE_HZ, num_channels=4
    )


def sigmf_archive(folder):
    meta = sigmf(folder)
    with tarfile.open(folder / "a.sigmf", "w") as tar:
        for path in (meta, meta.with_suffix(".sigmf-data")):
            tar.add(path, f"a/{path.name}")
            path.unlink()


def hdf5(folder):
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("x", data=COUNTS).attrs.update(fs=RATE_HZ, start_time=ISO)


def mono_cards(folder):
    for second, half in enumerate(np.split(COUNTS, 2)):
        for n in range(4):
            comment = made.audiomoth(f"12:00:0{second} 05/03/2024 (UTC+2)")
            made.write_wav(
                folder / f"unit{n}" / f"20240305_12000{second}.WAV", half[:, n], RATE_HZ, [comment]
            )


FRACTIONS = {
    "wav": lambda folder: made.write_wav(folder / f"{STAMP}.wav", COUNTS, RATE_HZ),
    "bwf": lambda folder: made.write_wav(
        folder / "a.wav", COUNTS, RATE_HZ, [made.bext("2024-03-0510:00:00", 36000 * RATE_HZ)]
    ),
    **{
        kind: lambda folder, kind=kind: soundfile.write(folder / f"{STAMP}.{kind}", COUNTS, RATE_HZ)
        for kind in ("flac", "aiff", "au", "caf", "w64")
    },
    "cards": mono_cards,
    "sigmf": sigmf,
    "sigmf archive": sigmf_archive,
}
AS_COUNTED = {
    "mseed": lambda folder: made.write_mseed(folder / "a", TRACES),
    "sac": lambda folder: TRACES.write(str(folder / "a.sac"), "SAC"),
    "slist": lambda folder: TRACES.write(str(folder / "a"), "SLIST"),
    "npy": lambda folder: np.save(folder / f"{STAMP}.npy", COUNTS),
    "raw": lambda folder: COUNTS.tofile(folder / f"{STAMP}.bin"),
    "csv": lambda folder: TABLE.to_csv(folder / "a.csv"),
    "lvm": lambda folder: made.write_lvm(folder / "a.lvm", [(0, COUNTS)], RATE_HZ),
    "tdms": lambda folder: made.write_tdms(folder / "a.tdms", {"run": COUNTS}, RATE_HZ),
    "hdf5": hdf5,
    "mat": lambda folder: scipy.io.savemat(folder / "a.mat", {"x": COUNTS, "fs": RATE_HZ, "start_time": ISO}),
}


@pytest.fixture(scope="module")
def models():
    """For counts, and for fractions of full scale."""
    return [faintwatch.train(scale * scene(6, take=0), RATE_HZ, **TRAINING) for scale in (2**15, 1)]


@pytest.fixture(scope="module")
def expected(models):
    events = faintwatch.scan(models[0], COUNTS)
    assert [event.start_sample / RATE_HZ for event in events] == pytest.approx([0.6, 1.4], abs=0.01)
    return [(each.start_sample, each.stop_sample, START.ns + each.start_sample * 125_000) for each in events]


def found(result):
    return [(event.start_sample, event.stop_sample, event.time_ns) for event in result.events]


@pytest.mark.parametrize("kind", FRACTIONS | AS_COUNTED)
def test_files(tmp_path, models, expected, kind):
    (FRACTIONS | AS_COUNTED)[kind](tmp_path)
    raw = "int16:4" if kind == "raw" else None
    assert found(faintwatch.analyse(tmp_path, models[kind in FRACTIONS], raw=raw, timezone="UTC")) == expected


@pytest.mark.parametrize("source", [TRACES, TABLE], ids=["Stream", "DataFrame"])
def test_objects(models, expected, source):
    assert found(faintwatch.analyse(source, models[0])) == expected


def test_gnu_radio_with_an_overflow(tmp_path, models, expected):
    models[0].save(tmp_path / "a.model")
    x, began_s = COUNTS.astype(np.float32), START.timestamp
    with zmq.Context() as context, context.socket(zmq.PUSH) as sink:
        sink.linger, sink.sndtimeo = 0, 1000 * PATIENCE_S
        address = f"tcp://127.0.0.1:{sink.bind_to_random_port('tcp://127.0.0.1')}"
        table = f"address = '{address}'\nchannels = 4\nrate = {RATE_HZ}\ndtype = 'float32'\ntags = true"
        with Server("--model", tmp_path / "a.model", settings=f"[streams.radio.gnuradio]\n{table}") as server:
            sink.send(tagged(0, np.r_[x[:8000], x[8400:]], {0: began_s, 8000: began_s + 1.05}))
            assert server.wait_processed("radio", len(x))["samples_lost"] == 400
            events = [event for event in server.journal() if event["state"] == "ended"]
    # After a gap the detector's windows fall differently, by less than one of them.
    assert np.abs(np.subtract(spans(events), [each[:2] for each in expected])).max() < 160
    assert [event["time_ns"] for event in events] == [
        START.ns + start * 125_000 for start, _ in spans(events)
    ]
