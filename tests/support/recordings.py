"""Writing recordings with other libraries than the ones that read them, and reading them back."""

import json
import warnings

import numpy as np

from faintwatch.recordings.opening import Request, open_recording

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import obspy

START = obspy.UTCDateTime("2024-03-05T10:00:00Z")


def counts(n_samples=600, channels=3, seed=0):
    return np.random.default_rng(seed).integers(-30000, 30000, (n_samples, channels)).astype(np.int16)


def load(*paths, **request):
    """The recording and all its samples."""
    recording = open_recording(paths, Request(**request))
    return recording, recording.read(0, recording.n_samples)


def trace(samples, station, *, rate_hz=100.0, after_s=0.0):
    header = {"network": "XX", "station": station, "channel": "HHZ", "sampling_rate": rate_hz}
    return obspy.Trace(np.array(samples, dtype=np.int32), header | {"starttime": START + after_s})


def write_mseed(path, traces):
    obspy.Stream(list(traces)).write(str(path), format="MSEED", reclen=512)
    return path


def write_sigmf(stem, content, datatype, captures=({"sample_start": 0},), **fields):
    def core(entries):
        return {f"core:{key}": value for key, value in entries.items()}

    stem.with_suffix(".sigmf-data").write_bytes(content)
    meta = {
        "global": core({"datatype": datatype, "version": "1.2.0"} | fields),
        "captures": [*map(core, captures)],
    }
    path = stem.with_suffix(".sigmf-meta")
    path.write_text(json.dumps(meta))
    return path
