import pickle
import re
import struct
import subprocess
import sys

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from faintwatch_client import wire

HEADER = {"v": 1, "stream": "a", "sample": 0, "channels": 2, "rate_hz": 100, "dtype": "int16"}


def frame(payload=b"", **changes):
    header = {key: value for key, value in (HEADER | changes).items() if value is not ...}
    return wire.decode_frame([msgpack.packb(header), payload])


@pytest.mark.parametrize(
    ("dtype", "payload", "expected", "result_type"),
    [
        ("int16", struct.pack("<4h", -32768, 16384, 1, 0), [[-1, 0.5], [2**-15, 0]], np.float32),
        ("int32", struct.pack("<2i", -(2**31), 2**30), [[-1, 0.5]], np.float32),
        ("float32", struct.pack("<2f", 3, -4), [[3, -4]], np.float32),
        ("float64", struct.pack("<2d", 1 + 1e-12, 1e300), [[1 + 1e-12, 1e300]], np.float64),
        ("cint16", struct.pack("<4h", 16384, -32768, 0, 8192), [[0.5 - 1j, 0.25j]], np.complex64),
        ("complex64", struct.pack("<4f", 1, 2, 3, 4), [[1 + 2j, 3 + 4j]], np.complex64),
        ("complex128", struct.pack("<4d", 1, 2, 3, 4), [[1 + 2j, 3 + 4j]], np.complex128),
    ],
)
def test_bytes_become_the_documented_values(dtype, payload, expected, result_type):
    decoded = frame(payload, dtype=dtype)
    assert decoded.samples().dtype == result_type
    assert decoded.samples().tolist() == expected
    assert decoded.is_complex == dtype.startswith("c")
    assert frame(dtype=dtype).samples().shape == (0, 2)


def test_scale_replaces_the_full_scale_rule():
    assert frame(struct.pack("<2h", 3, -5), scale=2).samples().tolist() == [[6, -10]]
    assert frame(struct.pack("<2f", 3, -5), dtype="float32", scale=0.5).samples().tolist() == [[1.5, -2.5]]


def test_floats_are_not_copied():
    x = np.ones((5, 3), np.complex64)
    assert np.shares_memory(wire.decode_frame(wire.encode_frame("a", 0, x, 1.0)).samples(), x)


def test_any_layout_is_sent_interleaved_and_little_endian():
    x = np.arange(12, dtype=">f4").reshape(3, 4).T
    header, payload = wire.encode_frame("a", np.int64(2**40), x, np.float32(8), time_ns=-5, run="r", end=True)
    assert bytes(payload) == struct.pack("<12f", *x.flatten())
    assert msgpack.unpackb(header) == HEADER | {
        "sample": 2**40,
        "channels": 3,
        "rate_hz": 8.0,
        "dtype": "float32",
        "time_ns": -5,
        "run": "r",
        "end": True,
    }


@pytest.mark.parametrize(
    ("key", "value", "reason"),
    [
        *[("v", value, "version") for value in (..., 2, True, 1.5)],
        *[("stream", value, "stream") for value in (..., "", "-a", "a/b", "a\n", "é", "a" * 65, b"a")],
        *[("sample", value, "field") for value in (..., -1, 1.5, float("inf"), True, 2**63)],
        *[("channels", value, "field") for value in (..., 0, "2", 2**40)],
        *[("rate_hz", value, "field") for value in (..., 0, -1.0, float("nan"), float("inf"), True)],
        *[("dtype", value, "dtype") for value in (..., "uint8", ["int16"])],
        *[("scale", value, "field") for value in (0, float("nan"), 1e300, "1")],
        ("time_ns", 1.5, "field"),
        ("run", [1], "field"),
        ("end", "no", "field"),
        *[("channel_names", value, "field") for value in ("ab", ["a"], ["a", 2], [])],
    ],
)
def test_a_bad_field_is_named(key, value, reason):
    with pytest.raises(wire.WireError, match=key) as caught:
        frame(**{key: value})
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.reason, error.stream) == (reason, None if key == "stream" else "a")


def test_unknown_keys_and_nil_options_are_ignored():
    assert frame(colour={1: "red"}, time_ns=None, scale=None, run=None, end=None) == frame()


def test_whole_numbers_may_come_as_floats():
    numbers = {"v": 1, "sample": 2**40, "channels": 2, "time_ns": 2**60, "run": 2**41}
    decoded = frame(**{key: float(value) for key, value in numbers.items()})
    assert repr(decoded) == repr(frame(**numbers))
    assert repr(wire.decode_request(wire.encode_request("events", after=2.0**40))["after"]) == repr(2**40)


def test_only_channel_names_may_make_a_header_long():
    names = [f"NETWORK.STATION-{number}.00.BHZ" for number in range(256)]
    assert frame(channels=256, channel_names=names).channel_names == tuple(names)
    with pytest.raises(wire.WireError, match="the limit is 4096"):
        frame(remarks=names)


def test_a_ragged_payload_is_refused():
    with pytest.raises(wire.WireError, match="6 bytes; that must be a multiple of 4") as caught:
        frame(bytes(6))
    assert caught.value.reason == "length"


def test_a_peers_text_is_cut_and_escaped():
    with pytest.raises(wire.WireError) as caught:
        frame(dtype="\x1b[2J" * 500)
    assert len(str(caught.value)) < 200
    assert str(caught.value).isprintable()


@pytest.mark.parametrize(
    "parts",
    [
        [],
        [b"x"],
        [b"", b"", b""],
        [b"", b""],
        [b"\x91" * 3000, b""],
        [b"\x81\x90\x01", b""],
        [bytes(5000), b""],
    ],
)
def test_malformed_frames(parts):
    with pytest.raises(wire.WireError) as caught:
        wire.decode_frame(parts)
    assert caught.value.reason == "malformed"


@given(st.lists(st.tuples(st.integers(0, 50), st.binary(max_size=3)), min_size=1, max_size=3))
def test_a_mutated_header_is_decoded_whole_or_refused(edits):
    header = bytearray(msgpack.packb(HEADER))
    for position, replacement in edits:
        header[position : position + 1] = replacement
    try:
        decoded = wire.decode_frame([header, bytes(96)])
    except wire.WireError as error:
        decoded = error
    if isinstance(decoded, wire.WireError):
        assert decoded.reason in wire.REASONS
    else:
        assert decoded.samples().shape == (decoded.n_samples, decoded.channels)


def test_published_and_control_messages_are_plain_msgpack():
    topic, body = wire.encode_published("trace", "a", {"statistic": np.float32([1, 2])})
    assert topic == b"trace/a/"
    assert msgpack.unpackb(body) == {"v": 1, "type": "trace", "stream": "a", "statistic": [1, 2]}
    assert wire.decode_request(msgpack.packb({"v": 1, "op": "status"}))["op"] == "status"
    assert msgpack.unpackb(wire.encode_refusal("no")) == {"ok": False, "error": "no"}
    with pytest.raises(wire.WireError, match="op"):
        wire.decode_request(msgpack.packb({"v": 1, "op": 3}))


def test_the_package_imports_only_its_three_dependencies():
    script = (
        "import sys, numpy, zmq, msgpack; before = set(sys.modules); import faintwatch_client;"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)"
    )
    imported = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert set(imported.split()) - {"numpy", "zmq", "msgpack"} == {"faintwatch_client"}


def test_the_documented_bytes_are_the_documented_frame(pytestconfig):
    text = (pytestconfig.rootpath / "docs" / "protocol.md").read_text()
    listing = text.split("byte by byte")[1].split("```")[1]
    decoded = wire.decode_frame([bytes.fromhex(re.sub("#.*", "", part)) for part in listing.split("\n\n")])
    assert (decoded.stream, decoded.sample, decoded.rate_hz) == ("hall", 1024, 16000)
    assert decoded.samples().tolist() == [[0.5, -1], [0, 0.25]]
