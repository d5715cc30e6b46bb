"""Where the samples lie in AIFF, AU, CAF and Wave64, and how many bytes their headers promise.

libsndfile reads a cut file of these kinds in silence or not at all, and misreads some that were written
to a pipe.
"""

import struct
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

from faintwatch.recordings.formats.raw import MAX_CHANNELS, Encoding

_MOST_CHUNKS = 1000
_SOX_PLACEHOLDERS = range(0x7EFF0000, 0x7F000100)
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE


@dataclass(frozen=True)
class Body:
    first_byte: int
    promised_bytes: int | None
    """None if the writer could not go back to say."""
    encoding: Encoding | None = None
    """None where libsndfile should decode the samples."""
    rate_hz: float = 0.0
    present_bytes: int = 0


def find_body(path: Path) -> Body | None:
    """None for other formats, and for a header that is damaged, which libsndfile will then refuse."""
    with path.open("rb") as file:
        magic = file.read(4)
        locate = {b"FORM": _aiff, b".snd": _au, b"caff": _caf, b"riff": _wave64}.get(magic)
        try:
            body = locate(file) if locate else None
        except (struct.error, OSError, OverflowError, ValueError):
            return None
        end = path.stat().st_size
        if body is None or body.first_byte > end:
            return None
        if body.promised_bytes is None:
            # Writing to a pipe, libsndfile puts each update of the header among the samples.
            header_bytes = body.first_byte
            if _has_at(file, header_bytes, magic):
                body = replace(body, first_byte=min(end, 2 * header_bytes))
            if end - header_bytes >= body.first_byte and _has_at(file, end - header_bytes, magic):
                end -= header_bytes
    return replace(body, present_bytes=end - body.first_byte)


def wave_encoding(layout: bytes, order: str = "<") -> tuple[Encoding | None, int, int]:
    """The encoding (None if compressed), channels and rate in a WAV's or a Wave64's `fmt ` chunk."""
    code, channels, rate, _, row_bytes, _ = struct.unpack(f"{order}HHIIHH", layout[:16].ljust(16, b"\0"))
    if code == _EXTENSIBLE and len(layout) >= 28:
        (code,) = struct.unpack_from(f"{order}I", layout, 24)
    width = row_bytes / channels if channels else 0
    if (code == _PCM and width in (1, 2, 3, 4)) or (code == _FLOAT and width in (4, 8)):
        kind = "f" if code == _FLOAT else "u" if width == 1 else "i"
        return Encoding(channels, kind, int(width), byte_order=order, full_scale=True), channels, rate
    return None, channels, rate


def _has_at(file: IO[bytes], offset: int, content: bytes) -> bool:
    file.seek(offset)
    return file.read(len(content)) == content


def _aiff(file: IO[bytes]) -> Body | None:
    file.seek(12)
    for _ in range(_MOST_CHUNKS):
        tag, size = struct.unpack(">4sI", file.read(8))
        if tag == b"SSND":
            is_unknown = size <= 8 or size in _SOX_PLACEHOLDERS or size == 0xFFFFFFFF
            return Body(file.tell() + 8, None if is_unknown else size - 8)
        file.seek(size + size % 2, 1)
    return None


def _au(file: IO[bytes]) -> Body:
    first_byte, size = struct.unpack(">II", file.read(8))
    return Body(first_byte, None if size == 0xFFFFFFFF else size)


def _caf(file: IO[bytes]) -> Body | None:
    file.seek(8)
    encoding, rate_hz = None, 0.0
    for _ in range(_MOST_CHUNKS):
        tag, size = struct.unpack(">4sq", file.read(12))
        if tag == b"data":  # It opens with a count of edits, in four bytes.
            return Body(file.tell() + 4, size - 4 if size > 4 else None, encoding, rate_hz)
        end = file.tell() + max(size, 0)
        if tag == b"desc":
            rate_hz, code, flags, row_bytes, _, channels, bits = struct.unpack(">d4sIIIII", file.read(32))
            widths = (32, 64) if flags & 1 else (8, 16, 24, 32)
            fits = bits in widths and 0 < channels <= MAX_CHANNELS and row_bytes == channels * bits // 8
            if code == b"lpcm" and fits and 1e-6 < rate_hz < 1e12:
                kind, order = "f" if flags & 1 else "i", "<" if flags & 2 else ">"
                encoding = Encoding(channels, kind, bits // 8, byte_order=order, full_scale=True)
        file.seek(end)
    return None


def _wave64(file: IO[bytes]) -> Body | None:
    file.seek(40)
    encoding, rate = None, 0
    for _ in range(_MOST_CHUNKS):
        tag, size = struct.unpack("<4s12xq", file.read(24))
        size -= 24  # A chunk's size counts its header.
        if tag == b"data":
            return Body(file.tell(), size if 0 < size < 2**62 else None, encoding if rate else None, rate)
        end = file.tell() + max(size + -size % 8, 0)
        if tag == b"fmt ":
            encoding, _, rate = wave_encoding(file.read(max(0, min(size, 40))))
        file.seek(end)
    return None
