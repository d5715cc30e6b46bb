"""Interleaved samples: the whole of a raw file, and the body of a WAV, SigMF or .npy file."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from faintwatch.errors import InputError
from faintwatch.recordings.parts import Part, Samples, Survey
from faintwatch.recordings.scratch import Scratch

_TYPES = {
    "int8": "i1",
    "uint8": "u1",
    "int16": "i2",
    "uint16": "u2",
    "int24": "i3",
    "int32": "i4",
    "float32": "f4",
    "float64": "f8",
}
_COMPLEX_TYPES = {"cint8": "i1", "cuint8": "u1", "cint16": "i2", "complex64": "f4", "complex128": "f8"}
MAX_CHANNELS = 65535


@dataclass(frozen=True)
class Encoding:
    """How a row of samples, one from each channel, is stored."""

    channels: int
    kind: str
    """NumPy's letter: i, u or f."""
    width: int
    """Bytes in each real number."""
    is_complex: bool = False
    byte_order: str = "<"
    full_scale: bool = False
    """Whether integers are fractions of full scale, rather than counts."""
    unused_high_bits: int = 0
    """Of integers that fill only the low bits of their bytes."""

    @property
    def row_bytes(self) -> int:
        return self.channels * self.width * (2 if self.is_complex else 1)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The smallest type that loses nothing."""
        if self.width <= (4 if self.kind == "f" else 3):
            return np.dtype(np.complex64 if self.is_complex else np.float32)
        return np.dtype(np.complex128 if self.is_complex else np.float64)

    def decode(self, content: bytes | bytearray) -> Samples:
        """`content` holds whole rows."""
        if self.width == 3:
            padded = np.zeros((len(content) // 3, 4), np.uint8)
            high_bytes = slice(1, 4) if self.byte_order == "<" else slice(0, 3)
            padded[:, high_bytes] = np.frombuffer(content, np.uint8).reshape(-1, 3)
            stored = padded.view(f"{self.byte_order}i4").ravel() >> 8
        else:
            stored = np.frombuffer(content, f"{self.byte_order}{self.kind}{self.width}")
        if self.unused_high_bits:
            stored = stored << self.unused_high_bits
        values: Samples = stored.astype(np.finfo(self.dtype).dtype)
        if self.full_scale and self.kind != "f":
            values *= 2.0 ** (1 - 8 * self.width)
            if self.kind == "u":
                values -= 1
        return values.view(self.dtype).reshape(-1, self.channels)


def parse_encoding(spec: str) -> Encoding:
    """Read the value of --raw: `int16:8`, or `complex64` alone for one channel."""
    name, _, count = spec.strip().lower().partition(":")
    code = (_TYPES | _COMPLEX_TYPES).get(name)
    count = count or "1"
    if code is None or not (count.isdecimal() and len(count) < 9 and 1 <= int(count) <= MAX_CHANNELS):
        raise InputError(
            f"--raw {spec!r} is not TYPE:CHANNELS, as in int16:8; "
            f"the types are {', '.join(_TYPES | _COMPLEX_TYPES)}"
        )
    return Encoding(int(count), code[0], int(code[1]), is_complex=name in _COMPLEX_TYPES)


def read_bytes(source: Path | Scratch, offset: int, count: int) -> bytes:
    path = source.path if isinstance(source, Scratch) else source
    with path.open("rb") as file:
        file.seek(offset)
        content = file.read(count)
    if len(content) < count:
        raise InputError(f"{path} became shorter while it was being read")
    return content


@dataclass(frozen=True)
class Rows:
    """Reads rows that lie one after another in a file."""

    file: Path | Scratch
    first_byte: int
    encoding: Encoding
    first_channel: int = 0

    def __call__(self, start: int, stop: int) -> Samples:
        size = self.encoding.row_bytes
        content = read_bytes(self.file, self.first_byte + start * size, (stop - start) * size)
        return self.encoding.decode(content)[:, self.first_channel :]


def spool(blocks: Iterable[Samples], channels: int, dtype: np.dtype[Any]) -> tuple[Rows, int]:
    """Copy samples that cannot be read at random to a temporary file. Returns its reader and its length."""
    is_complex = dtype.kind == "c"
    scratch, n_samples = Scratch(), 0
    with scratch.path.open("wb") as file:
        for block in blocks:
            file.write(np.ascontiguousarray(block, dtype.newbyteorder("<")).data)
            n_samples += len(block)
    return Rows(
        scratch, 0, Encoding(channels, "f", dtype.itemsize // (1 + is_complex), is_complex)
    ), n_samples


def whole_rows(path: Path, n_bytes: int, encoding: Encoding, found: Survey) -> int:
    n_samples, spare = divmod(n_bytes, encoding.row_bytes)
    if spare:
        found.truncated(
            path,
            f"its {n_bytes} bytes of samples are not a whole number of rows of {encoding.row_bytes} bytes "
            "(or else the type or the number of channels is wrong)",
        )
    return n_samples


def survey(path: Path, encoding: Encoding, found: Survey) -> list[Part]:
    n_samples = whole_rows(path, path.stat().st_size, encoding, found)
    return [Part(path, n_samples, encoding.channels, encoding.dtype, Rows(path, 0, encoding))]
