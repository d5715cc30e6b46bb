"""WAV, RF64 and Broadcast WAV.

The header is read here because libsndfile passes over truncation in silence and hides the start time.
Compressed kinds of WAV are left to it.
"""

import re
import struct
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import numpy as np

from faintwatch.errors import InputError
from faintwatch.recordings.clips import Sidecar, read_sidecar
from faintwatch.recordings.formats import audio, recorders
from faintwatch.recordings.formats.containers import wave_encoding
from faintwatch.recordings.formats.raw import Encoding, Rows, read_bytes, whole_rows
from faintwatch.recordings.parts import Count, Part, Start, Survey

MAGIC = (b"RIFF", b"RIFX", b"RF64", b"BW64")
_UNKNOWN_SIZE = 0xFFFFFFFF
_STREAMED_SIZES = range(0x7FFF0000, 0x80000001)
"""What arecord and SoX put in a header that they cannot go back to."""
_KEPT_CHUNKS = (b"fmt ", b"ds64", b"auxi", *recorders.CHUNKS)
_KEPT_BYTES = 1 << 16
_MOST_CHUNKS = 10_000


@dataclass(frozen=True)
class Header:
    encoding: Encoding | None
    """None if the samples are compressed."""
    rate_hz: float
    data_bytes: int
    chunks: dict[bytes, bytes]

    @property
    def is_streamed(self) -> bool:
        """Whether `data_bytes` may be a placeholder."""
        return self.data_bytes == _UNKNOWN_SIZE or self.data_bytes in _STREAMED_SIZES

    def fitted_to(self, content: bytes) -> Encoding | None:
        """The encoding, given some whole rows of samples.

        Samples narrower than their bytes should fill the high bits, but ALSA's S24_LE fills the low ones.
        """
        encoding, layout = self.encoding, self.chunks[b"fmt "]
        if encoding is None or encoding.kind != "i" or encoding.width == 3:
            return encoding
        is_extensible = len(layout) >= 28
        (bits,) = struct.unpack_from(f"{encoding.byte_order}H", layout, 18 if is_extensible else 14)
        spare = 8 * encoding.width - bits
        if not (bits >= 8 and spare > 0):
            return encoding
        words = np.frombuffer(
            content, f"{encoding.byte_order}i{encoding.width}", len(content) // encoding.width
        )
        if words.any():
            fits_low = ((words >> bits == 0) | (words >> (bits - 1) == -1)).all()
            # Read as high bits, negative samples with no sign above them would all be positive.
            has_lost_signs = (words >> (bits - 1) == 1).any() and not (words < 0).any()
            is_low = bool(fits_low and (has_lost_signs or (words & ((1 << spare) - 1)).any()))
        else:
            is_low = spare == 8 and not is_extensible
        return replace(encoding, unused_high_bits=spare) if is_low else encoding


def read_header(file: IO[bytes], name: object) -> Header:
    """Read up to the first sample, without seeking, so that a pipe will do."""

    def take(count: int) -> bytes:
        content = file.read(count)
        if len(content) < count:
            raise InputError(f"{name} is truncated: it ends inside its WAV header, before any samples")
        return content

    order = ">" if take(12).startswith(b"RIFX") else "<"
    chunks: dict[bytes, bytes] = {}
    for _ in range(_MOST_CHUNKS):
        tag, size = struct.unpack(f"{order}4sI", take(8))
        if tag == b"data":
            break
        size += size % 2
        content = take(min(size, _KEPT_BYTES))
        _keep(chunks, tag, content)
        for done in range(len(content), size, 1 << 20):
            take(min(size - done, 1 << 20))
    else:
        raise InputError(f"{name} has a damaged WAV header: it has no chunk of samples")

    encoding, channels, rate = wave_encoding(chunks.get(b"fmt ", b""), order)
    if not (channels and rate):
        raise InputError(f"{name} has a damaged WAV header: it gives {channels} channels at {rate} Hz")
    if size == _UNKNOWN_SIZE and len(chunks.get(b"ds64", b"")) >= 16:
        size = struct.unpack_from("<Q", chunks[b"ds64"], 8)[0] or _UNKNOWN_SIZE
    return Header(encoding, float(rate), size, chunks)


def _keep(chunks: dict[bytes, bytes], tag: bytes, content: bytes) -> None:
    if tag in _KEPT_CHUNKS and (tag != b"LIST" or content.startswith(b"INFO")):
        chunks.setdefault(tag, content)


def _read_later_chunks(file: IO[bytes], chunks: dict[bytes, bytes]) -> None:
    """Recorders put much of their metadata after the samples."""
    for _ in range(100):
        head = file.read(8)
        if len(head) < 8:
            return
        size = int.from_bytes(head[4:], "little")
        content = file.read(min(size, _KEPT_BYTES))
        _keep(chunks, head[:4], content)
        file.seek(size + size % 2 - len(content), 1)


def survey(path: Path, found: Survey) -> list[Part]:
    with path.open("rb") as file:
        header = read_header(file, path)
        first_byte, size = file.tell(), header.data_bytes
        present = path.stat().st_size - first_byte
        end = first_byte + min(size + size % 2, present)
        file.seek(end)
        following = file.read(8)
        file.seek(end)
        _read_later_chunks(file, header.chunks)
    streamed = size > present and header.is_streamed
    if size > present and not streamed:
        found.truncated(path, f"its header promises {size} bytes of samples, and {present} are there")
    start, count = recorders.times_in(header.chunks, header.rate_hz)
    if logged := recorders.soundtrap_start(path):
        found.files.append(recorders.soundtrap_log(path))
        start = logged
    if header.encoding is None:
        return [replace(part, start=start, count=count) for part in audio.survey(path, found)]

    # A recorder that loses power, or passes 4 GB, leaves more samples than its header admits. So does a
    # writer to a pipe, if it carries on past its placeholder.
    if streamed or _is_samples(following, present - size, after_none=not size):
        found.note(f"{path} has an unfinished header, so its samples are read to the end of the file")
        size = present
    encoding = header.encoding
    n_samples = present // encoding.row_bytes if size >= present else whole_rows(path, size, encoding, found)
    encoding = header.fitted_to(_glimpses(path, first_byte, n_samples, encoding.row_bytes)) or encoding
    if encoding.unused_high_bits:
        found.note(
            f"the samples fill the low {8 * encoding.width - encoding.unused_high_bits} bits of each word"
        )
    if sidecar := read_sidecar(path):
        found.files.append(path.with_suffix(".json"))
        return [_clip(path, n_samples, Rows(path, first_byte, encoding), sidecar)]
    is_radio = b"auxi" in header.chunks or re.search(r"(?<![a-z])(iq|baseband)(?![a-z])", path.stem.lower())
    if is_radio and encoding.channels == 2 and not found.iq:
        found.note("this looks like a radio's recording; if its two channels are I and Q, give --iq")
    part = Part(path, n_samples, encoding.channels, encoding.dtype, Rows(path, first_byte, encoding))
    return [replace(part, rate_hz=header.rate_hz, start=start, count=count)]


def _glimpses(path: Path, first_byte: int, n_samples: int, row_bytes: int) -> bytes:
    """A few rows from the start, the middle and the end, as any one place may be silent."""
    rows = min(n_samples, max(1, 2048 // row_bytes))
    firsts = (0, (n_samples - rows) // 2, n_samples - rows)
    return b"".join(read_bytes(path, first_byte + first * row_bytes, rows * row_bytes) for first in firsts)


def _clip(path: Path, n_samples: int, rows: Rows, sidecar: Sidecar) -> Part:
    clip = replace(rows.encoding, channels=sidecar.channels, is_complex=sidecar.is_complex)
    names = sidecar.channel_names
    if clip.row_bytes != rows.encoding.row_bytes or (names and len(names) != clip.channels):
        raise InputError(
            f"{path} has {rows.encoding.channels} channels, which does not fit its .json sidecar"
        )
    part = Part(
        path, n_samples, clip.channels, clip.dtype, replace(rows, encoding=clip), sidecar.rate_hz, names
    )
    if sidecar.time_ns is None:
        return replace(part, count=Count(sidecar.start_sample))
    return replace(part, start=Start(sidecar.time_ns))


def _is_samples(following: bytes, n_bytes: int, *, after_none: bool) -> bool:
    """Whether the `n_bytes` after the declared samples are more of them, not chunks, tags or padding."""
    if n_bytes < (16 if after_none else 4096) or following.startswith((b"ID3", b"TAG")):
        return False
    sizes = (int.from_bytes(following[4:], "little"), int.from_bytes(following[4:], "big"))
    is_chunk = all(32 <= byte < 127 for byte in following[:3]) and min(sizes) <= n_bytes
    return not is_chunk and (any(following) or n_bytes > 65536 or after_none)
