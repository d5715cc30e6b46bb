"""Version 1 of the wire protocol (docs/protocol.md), for the server and its clients alike.

Nothing here touches a socket. Whatever bytes a decoder is given, it returns a checked value or raises
`WireError`, and text from the peer is cut short and escaped before it goes into a message.
"""

import re
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import msgpack
import numpy as np
from numpy.typing import NDArray

VERSION = 1
DEFAULT_FRAMES = "tcp://127.0.0.1:7741"
DEFAULT_EVENTS = "tcp://127.0.0.1:7742"
DEFAULT_CONTROL = "tcp://127.0.0.1:7743"
DEFAULT_HTTP = "127.0.0.1:9741"

MAX_HEADER_BYTES = 4096
MAX_NAMED_HEADER_BYTES = 65536
"""For a header with `channel_names`."""
MAX_REQUEST_BYTES = 65536
MAX_SAMPLE = 2**62

Buffer: TypeAlias = bytes | bytearray | memoryview
Message: TypeAlias = dict[str, Any]
Reason: TypeAlias = Literal["malformed", "version", "stream", "field", "dtype", "length"]
REASONS: tuple[Reason, ...] = get_args(Reason)

# For each name: the type of one value, the values in one sample, and what one count is worth.
DTYPES: Mapping[str, tuple[np.dtype[Any], int, float]] = {
    "int16": (np.dtype("<i2"), 1, 2.0**-15),
    "int32": (np.dtype("<i4"), 1, 2.0**-31),
    "float32": (np.dtype("<f4"), 1, 1.0),
    "float64": (np.dtype("<f8"), 1, 1.0),
    "cint16": (np.dtype("<i2"), 2, 2.0**-15),
    "complex64": (np.dtype("<f4"), 2, 1.0),
    "complex128": (np.dtype("<f8"), 2, 1.0),
}

_STREAM = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")
_show = reprlib.repr


class WireError(ValueError):
    """A message breaks the protocol. `stream` is the name that it carried, if that much was valid."""

    def __init__(self, reason: Reason, message: str, stream: str | None = None) -> None:
        super().__init__(message)
        self.reason = reason
        self.stream = stream

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.reason, str(self), self.stream)


@dataclass(slots=True)
class Frame:
    """A checked frame. `payload` is the buffer that was decoded, not a copy."""

    stream: str
    sample: int
    channels: int
    rate_hz: float
    dtype: str
    n_samples: int
    payload: Buffer
    time_ns: int | None = None
    scale: float | None = None
    run: str | int | bytes | None = None
    end: bool = False
    channel_names: tuple[str, ...] | None = None

    @property
    def is_complex(self) -> bool:
        return DTYPES[self.dtype][1] == 2

    def samples(self) -> NDArray[Any]:
        """The values, (n_samples, channels). Do not write to them: unscaled floats are a view of `payload`.

        Integers become float32 or complex64, and floats keep their precision.
        """
        value_type, width, full_scale = DTYPES[self.dtype]
        values: NDArray[Any] = np.frombuffer(self.payload, value_type)
        if value_type.kind == "i":
            values = np.multiply(values, np.float32(self.scale or full_scale), dtype=np.float32)
        elif self.scale is not None:
            with np.errstate(over="ignore", invalid="ignore"):
                values = values * self.scale
        if width == 2:
            values = values.view(np.complex64 if values.itemsize == 4 else np.complex128)
        return values.reshape(self.n_samples, self.channels)


def check_stream(name: object) -> str:
    """Return `name` if it may name a stream."""
    if not (isinstance(name, str) and _STREAM.fullmatch(name)):
        rule = "1 to 64 of A-Z a-z 0-9 _ . -, beginning with a letter or digit"
        raise WireError("stream", f"the stream name is {_show(name)}; it must be {rule}")
    return name


def encode_frame(
    stream: str,
    sample: int,
    samples: NDArray[Any],
    rate_hz: float,
    *,
    time_ns: int | None = None,
    scale: float | None = None,
    run: str | int | bytes | None = None,
    end: bool = False,
    channel_names: Sequence[str] | None = None,
) -> tuple[bytes, memoryview]:
    """The two parts of a frame. The second shares memory with `samples` where it can.

    `samples` is (n_samples, n_channels), or int16 of shape (n_samples, n_channels, 2) for `cint16`.
    """
    dtype = samples.dtype.name
    if dtype == "int16" and samples.shape[2:] == (2,):
        dtype = "cint16"
    elif samples.ndim != 2:
        raise WireError("length", f"samples have shape {samples.shape}, expected (n_samples, n_channels)")
    if dtype not in DTYPES:
        raise WireError("dtype", f"samples are {dtype}; convert them to one of {', '.join(DTYPES)}")
    header: Message = {"v": VERSION, "stream": stream, "sample": sample, "channels": samples.shape[1]}
    header |= {"rate_hz": rate_hz, "dtype": dtype}
    optional: Message = {"time_ns": time_ns, "scale": scale, "run": run, "end": end or None}
    optional["channel_names"] = channel_names
    header |= {key: value for key, value in optional.items() if value is not None}
    little = np.ascontiguousarray(samples, samples.dtype.newbyteorder("<"))
    parts = pack(header), little.reshape(-1).view(np.uint8).data
    decode_frame(parts)  # The server has no way to answer a sender, so find the fault here.
    return parts


def decode_frame(parts: Sequence[Buffer]) -> Frame:
    """Check a received frame. For a `zmq.Frame`, pass its `buffer`."""
    if len(parts) != 2:
        raise WireError("malformed", f"a frame has 2 parts, a header and the samples; this has {len(parts)}")
    header = _unpack(parts[0], "the frame's header", MAX_NAMED_HEADER_BYTES)
    names = header.get("channel_names")
    if names is None and len(parts[0]) > MAX_HEADER_BYTES:
        limit = f"the limit is {MAX_HEADER_BYTES}"
        raise WireError("malformed", f"the frame's header takes {len(parts[0])} bytes; {limit}")
    stream = check_stream(header.get("stream"))

    def refuse(key: str, rule: str, reason: Reason = "field") -> WireError:
        found = _show(header[key]) if key in header else "missing"
        return WireError(reason, f"the header's {key} is {found}; it must be {rule}", stream)

    # `type(...) is` rather than isinstance, because a bool is an int.
    sample, channels, rate_hz = (
        whole(header.get("sample")),
        whole(header.get("channels")),
        header.get("rate_hz"),
    )
    if type(sample) is not int or not 0 <= sample < MAX_SAMPLE:
        raise refuse("sample", "an integer from 0 up to 2^62")
    if type(channels) is not int or not 1 <= channels <= 65535:
        raise refuse("channels", "an integer from 1 to 65535")
    if (type(rate_hz) is not float and type(rate_hz) is not int) or not 1e-6 <= rate_hz <= 1e12:
        raise refuse("rate_hz", "a number from 1e-6 to 1e12")
    dtype = header.get("dtype")
    if type(dtype) is not str or dtype not in DTYPES:
        raise refuse("dtype", f"one of {', '.join(DTYPES)}", "dtype")
    time_ns, run = whole(header.get("time_ns")), whole(header.get("run"))
    scale, end = header.get("scale"), header.get("end")
    if time_ns is not None and (type(time_ns) is not int or not -(2**63) <= time_ns < 2**63):
        raise refuse("time_ns", "a signed 64-bit integer")
    if scale is not None and (type(scale) not in (float, int) or not 1e-28 <= abs(scale) <= 1e28):
        raise refuse("scale", "a number of magnitude 1e-28 to 1e28")
    if run is not None and type(run) not in (str, int, bytes):
        raise refuse("run", "a string, binary or an integer")
    if end is not None and type(end) is not bool:
        raise refuse("end", "true or false")
    if names is not None and (
        type(names) is not list or len(names) != channels or {*map(type, names)} != {str}
    ):
        raise refuse("channel_names", f"a list of {channels} strings, one for each channel")

    value_type, width, _ = DTYPES[dtype]
    row_bytes = value_type.itemsize * width * channels
    n_samples, left_over = divmod(len(parts[1]), row_bytes)
    if left_over:
        rule = f"a multiple of {row_bytes} for {channels} channels of {dtype}"
        raise WireError("length", f"the samples take {len(parts[1])} bytes; that must be {rule}", stream)
    scale = None if scale is None else float(scale)
    optional = time_ns, scale, run, bool(end), None if names is None else tuple(names)
    return Frame(stream, sample, channels, float(rate_hz), dtype, n_samples, parts[1], *optional)


def whole(value: Any) -> Any:
    """Turn a whole float into an integer: some encoders write all large numbers as floats."""
    return int(value) if type(value) is float and value.is_integer() and abs(value) < 2**64 else value


def topic(message_type: str, stream: str | None = None) -> bytes:
    """The topic of one stream's messages of a type, or with no stream, the prefix of them all."""
    return (f"{message_type}/" if stream is None else f"{message_type}/{stream}/").encode()


def encode_published(message_type: str, stream: str, fields: Mapping[str, Any]) -> tuple[bytes, bytes]:
    """The topic and body of a published message."""
    return topic(message_type, stream), pack({"v": VERSION, "type": message_type, "stream": stream, **fields})


def decode_published(parts: Sequence[Buffer]) -> Message:
    if len(parts) != 2:
        raise WireError("malformed", f"a published message has 2 parts; this has {len(parts)}")
    message = _unpack(parts[1], "the published message")
    if type(message.get("type")) is not str or type(message.get("stream")) is not str:
        raise WireError("field", "a published message must have the strings type and stream")
    return message


def is_alarm(event: Mapping[str, Any]) -> bool:
    """Whether this event message is the one that raises its event's alarm. Version 0.1 did not say."""
    return bool(event.get("alarm", event["state"] == "started" and not event.get("ignored")))


def encode_request(op: str, **fields: Any) -> bytes:
    return pack({"v": VERSION, "op": op, **fields})


def decode_request(data: Buffer) -> Message:
    """A control request whose `op` is a string. Its other fields are for the operation to check."""
    request = _unpack(data, "the request", MAX_REQUEST_BYTES)
    if type(request.get("op")) is not str:
        raise WireError("field", f"the request's op is {_show(request.get('op'))}; it must be a string")
    return {key: whole(value) for key, value in request.items()}


def encode_reply(**fields: Any) -> bytes:
    return pack({"ok": True, **fields})


def encode_refusal(error: str) -> bytes:
    return pack({"ok": False, "error": error})


def decode_reply(data: Buffer) -> Message:
    reply = _unpack(data, "the reply", versioned=False)
    if type(reply.get("ok")) is not bool:
        raise WireError("field", "the reply has no ok field; is this a Faintwatch control socket?")
    return reply


def pack(fields: Mapping[str, Any]) -> bytes:
    """A map as msgpack. NumPy's numbers and arrays go as plain numbers and lists."""
    packed: bytes = msgpack.packb(fields, default=_plain)
    return packed


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise WireError("field", f"{_show(value)} cannot be written as msgpack")


def _unpack(data: Buffer, what: str, max_bytes: int | None = None, *, versioned: bool = True) -> Message:
    if max_bytes is not None and len(data) > max_bytes:
        raise WireError("malformed", f"{what} takes {len(data)} bytes; the limit is {max_bytes}")
    try:
        fields = msgpack.unpackb(data, strict_map_key=False)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        fields = None
    if not isinstance(fields, dict):
        raise WireError("malformed", f"{what} is not a msgpack map")
    version = whole(fields.get("v"))
    if versioned and (type(version) is not int or version != VERSION):
        name = fields.get("stream")
        stream = name if isinstance(name, str) and _STREAM.fullmatch(name) else None
        raise WireError("version", f"{what} has v = {_show(version)}; it must be {VERSION}", stream)
    return fields
