"""WAV, RF64 and Broadcast WAV.

The header is read here because libsndfile passes over truncation in silence and hides the start time.
Compressed kinds of WAV are left to it.
"""

import struct
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import IO

from faintwatch.errors import InputError
from faintwatch.recordings.clips import read_sidecar
from faintwatch.recordings.formats import audio
from faintwatch.recordings.formats.raw import Encoding, Rows, whole_rows
from faintwatch.recordings.parts import Part, Start, Survey
from faintwatch.recordings.utc import to_ns

MAGIC = (b"RIFF", b"RIFX", b"RF64", b"BW64")
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_UNKNOWN_SIZE = 0xFFFFFFFF
_STREAMED_SIZES = range(0x7FFF0000, 0x80000001)
"""What arecord and SoX put in a header that they cannot go back to."""


@dataclass(frozen=True)
class Header:
    encoding: Encoding | None
    """None if the samples are compressed."""
    rate_hz: float
    data_bytes: int
    start: Start | None

    @property
    def is_streamed(self) -> bool:
        """Whether `data_bytes` may be a placeholder."""
        return self.data_bytes == _UNKNOWN_SIZE or self.data_bytes in _STREAMED_SIZES


def read_header(file: IO[bytes], name: object) -> Header:
    """Read up to the first sample, without seeking, so that a pipe will do."""

    def take(count: int) -> bytes:
        content = file.read(count)
        if len(content) < count:
            raise InputError(f"{name} is truncated: it ends inside its WAV header, before any samples")
        return content

    order = ">" if take(12).startswith(b"RIFX") else "<"
    chunks: dict[bytes, bytes] = {}
    while True:
        tag, size = struct.unpack(f"{order}4sI", take(8))
        if tag == b"data":
            break
        size += size % 2
        content = take(min(size, 1024))
        if tag in (b"fmt ", b"ds64", b"bext"):
            chunks[tag] = content
        for done in range(len(content), size, 1 << 20):
            take(min(size - done, 1 << 20))

    layout = chunks.get(b"fmt ", b"")
    code, channels, rate, _, row_bytes, _ = struct.unpack(f"{order}HHIIHH", layout[:16].ljust(16, b"\0"))
    if not (channels and rate):
        raise InputError(f"{name} has a damaged WAV header: it gives {channels} channels at {rate} Hz")
    if code == _EXTENSIBLE and len(layout) >= 28:
        (code,) = struct.unpack_from(f"{order}I", layout, 24)
    if size == _UNKNOWN_SIZE and len(chunks.get(b"ds64", b"")) >= 16:
        (size,) = struct.unpack_from("<Q", chunks[b"ds64"], 8)
    width = row_bytes / channels
    encoding = None
    if (code == _PCM and width in (1, 2, 3, 4)) or (code == _FLOAT and width in (4, 8)):
        kind = "f" if code == _FLOAT else "u" if width == 1 else "i"
        encoding = Encoding(channels, kind, int(width), byte_order=order, full_scale=True)
    return Header(encoding, float(rate), size, _broadcast_start(chunks.get(b"bext", b""), rate))


def _broadcast_start(chunk: bytes, rate: int) -> Start | None:
    """Broadcast WAV counts samples since local midnight."""
    since_midnight = int.from_bytes(chunk[338:346], "little")
    if not 0 < since_midnight < 2 * 86400 * rate:
        return None
    try:
        midnight_ns = to_ns(datetime(int(chunk[320:324]), int(chunk[325:327]), int(chunk[328:330])))
    except ValueError:
        midnight_ns = 0
    return Start(midnight_ns + since_midnight * 10**9 // rate, is_utc=False)


def survey(path: Path, found: Survey) -> list[Part]:
    with path.open("rb") as file:
        header = read_header(file, path)
        first_byte = file.tell()
        present = path.stat().st_size - first_byte
        file.seek(first_byte + header.data_bytes + header.data_bytes % 2)
        following = file.read(8)
    size, encoding = header.data_bytes, header.encoding
    streamed = size > present and header.is_streamed
    if size > present and not streamed:
        found.truncated(path, f"its header promises {size} bytes of samples, and {present} are there")
    if encoding is None:
        return audio.survey(path, found)

    # A recorder that loses power, or passes 4 GB, leaves more samples than its header admits.
    if streamed or _is_samples(following, present - size):
        found.note(f"{path} has an unfinished header, so its samples are read to the end of the file")
        size = present
    n_samples = present // encoding.row_bytes if size >= present else whole_rows(path, size, encoding, found)
    part = Part(path, n_samples, encoding.channels, encoding.dtype, Rows(path, first_byte, encoding))
    sidecar = read_sidecar(path)
    if sidecar is None:
        return [replace(part, rate_hz=header.rate_hz, start=header.start)]

    found.files.append(path.with_suffix(".json"))
    clip = replace(encoding, channels=sidecar.channels, is_complex=sidecar.is_complex)
    names = sidecar.channel_names
    if clip.row_bytes != encoding.row_bytes or (names and len(names) != clip.channels):
        raise InputError(f"{path} has {encoding.channels} channels, which does not fit its .json sidecar")
    on_its_clock = Start(round(sidecar.start_sample * 1e9 / sidecar.rate_hz), is_utc=False)
    start = on_its_clock if sidecar.time_ns is None else Start(sidecar.time_ns)
    rows = Rows(path, first_byte, clip)
    return [Part(path, n_samples, clip.channels, clip.dtype, rows, sidecar.rate_hz, names, start=start)]


def _is_samples(following: bytes, n_bytes: int) -> bool:
    """Whether the `n_bytes` after the declared samples are more of them, not chunks, tags or padding."""
    if n_bytes < 4096 or following.startswith((b"ID3", b"TAG")):
        return False
    sizes = (int.from_bytes(following[4:], "little"), int.from_bytes(following[4:], "big"))
    is_chunk = all(32 <= byte < 127 for byte in following[:3]) and min(sizes) <= n_bytes
    return not is_chunk and (any(following) or n_bytes > 65536)
