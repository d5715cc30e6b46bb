"""Public sample files decode to the same samples as an independent reader gives."""

import numpy as np
import soundfile
from numpy.testing import assert_array_equal

from tests.support.recordings import load, obspy


def test_wav_equals_libsndfile(data):
    paths = [*(data / "formats/wav").iterdir(), *(data / "factory").iterdir()]
    assert len(paths) >= 14
    for path in paths:
        recording, x = load(path)
        expected, rate_hz = soundfile.read(path, always_2d=True)
        assert_array_equal(x, expected, err_msg=path.name)
        assert (recording.rate_hz, recording.notes) == (rate_hz, ())


def test_miniseed_and_sac_equal_obspy(data):
    paths = [
        *(data / "formats/mseed").iterdir(),
        *(data / "yellowknife").iterdir(),
        *data.glob("infrasound/*.SAC"),
    ]
    assert len(paths) >= 11
    for path in paths:
        recording, x = load(path)
        # ObsPy does not read version 3, but that file has a twin in version 2.
        traces = obspy.read(path.with_suffix(".mseed2") if path.suffix == ".mseed3" else path).merge()
        assert sorted(recording.channel_names) == sorted(trace.id for trace in traces)
        for trace in traces:
            expected = np.ma.filled(trace.data.astype(float), np.nan)
            assert_array_equal(x[:, recording.channel_names.index(trace.id)], expected, err_msg=path.name)
            assert (recording.start_ns, recording.rate_hz) == (
                trace.stats.starttime.ns,
                trace.stats.sampling_rate,
            )


def test_sigmf_equals_libsndfile_reading_it_raw(data):
    path = data / "formats/sigmf/sigmf_logo.sigmf-data"
    expected, _ = soundfile.read(
        path, samplerate=48000, channels=2, format="RAW", subtype="PCM_16", endian="LITTLE"
    )
    for given in (path, path.with_suffix(".sigmf-meta")):
        recording, x = load(given)
        assert_array_equal(x, expected)
        assert (recording.rate_hz, recording.start_ns) == (
            48000,
            obspy.UTCDateTime("2021-06-18T23:17:51.163959").ns,
        )
