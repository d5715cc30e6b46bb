"""Writing recordings with other libraries than the ones that read them, and reading them back."""

import json
import struct
import warnings

import numpy as np
import soundfile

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
        "annotations": [],
    }
    path = stem.with_suffix(".sigmf-meta")
    path.write_text(json.dumps(meta))
    return path


def write_wav(path, x, rate_hz=100, before=(), after=()):
    """`before` and `after` are pairs of a tag and its content, for chunks on either side of the samples."""

    def packed(chunks):
        return b"".join(
            tag + struct.pack("<I", len(body)) + body + bytes(len(body) % 2) for tag, body in chunks
        )

    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, x, rate_hz, format="WAV")
    content = path.read_bytes()
    body = b"WAVE" + packed(before) + content[12:] + packed(after)
    path.write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)
    return path


def bext(date_and_time, reference):
    return b"bext", (bytes(320) + date_and_time.encode() + struct.pack("<Q", reference)).ljust(602, b"\0")


def audiomoth(text):
    comment = f"Recorded at {text} by AudioMoth 24E144085F256163 at medium gain.\0".encode()
    return b"LIST", b"INFOICMT" + struct.pack("<I", len(comment)) + comment


def guano(text):
    return b"guan", f"GUANO|Version: 1.0\nMake: Test\nTimestamp: {text}\n".encode()


def wamd(text):
    fields = [(0, b"\x01\x00"), (1, b"SM4"), (5, text.encode())]
    return b"wamd", b"".join(struct.pack("<HI", key, len(value)) + value for key, value in fields)


def write_lvm(path, segments, rate_hz=100, x_columns="One", separator="\t", decimal="."):
    """`segments` are pairs of seconds after START and samples. LabVIEW leaves empty comments out."""
    lines = [["LabVIEW Measurement", ""], ["Writer_Version", "2"], ["Reader_Version", "2"]]
    lines += [["Separator", "Tab" if separator == "\t" else "Comma"], ["Decimal_Separator", decimal]]
    lines += [["Multi_Headings", "Yes"], ["X_Columns", x_columns], ["***End_of_Header***", ""]]
    for after_s, x in segments:
        began = START + after_s
        each = {"Samples": len(x), "Date": began.strftime("%Y/%m/%d"), "Time": began.strftime("%H:%M:%S.%f")}
        each |= {"X_Dimension": "Time", "X0": "0.0000000000000000E+0", "Delta_X": f"{1 / rate_hz:.6E}"}
        lines += [["", ""], ["Channels", str(x.shape[1]), *[""] * x.shape[1]]]
        lines += [[key, *[str(value).replace(".", decimal)] * x.shape[1], ""] for key, value in each.items()]

        def row(time, cells):
            pairs = [
                [time] * (x_columns == "Multi" or not index) + [cell] for index, cell in enumerate(cells)
            ]
            return [cell for pair in pairs for cell in pair]

        lines += [
            ["***End_of_Header***", ""],
            [*row("X_Value", [f"V{n}" for n in range(x.shape[1])]), "Comment"],
        ]
        for index, values in enumerate(x):
            time = "" if x_columns == "No" else f"{index / rate_hz:.6f}"
            lines.append([cell.replace(".", decimal) for cell in row(time, [f"{v:.6f}" for v in values])])
    path.write_bytes("".join(separator.join(line) + "\r\n" for line in lines).encode())
    return path


def write_tdms(path, groups, rate_hz=100, pieces=3):
    """`groups` maps names to samples."""
    import nptdms

    properties = {"wf_increment": 1 / rate_hz, "wf_start_time": np.datetime64(START.datetime)}
    with nptdms.TdmsWriter(str(path)) as writer:
        for group, x in groups.items():
            for piece in np.array_split(x, pieces):
                columns = enumerate(np.ascontiguousarray(piece.T))
                writer.write_segment(
                    [nptdms.ChannelObject(group, f"ai{n}", each, properties) for n, each in columns]
                )
    return path
