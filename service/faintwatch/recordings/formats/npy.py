"""NumPy's .npy. It is read rather than mapped, because mapped pages count as the process's memory."""

from dataclasses import dataclass, replace
from pathlib import Path
from tokenize import TokenError

import numpy as np

from faintwatch.errors import InputError
from faintwatch.recordings.formats.raw import Encoding, Rows
from faintwatch.recordings.parts import Part, Samples, Survey


@dataclass(frozen=True)
class _Columns:
    """Reads an array in Fortran order, where each channel lies by itself."""

    columns: tuple[Rows, ...]

    def __call__(self, start: int, stop: int) -> Samples:
        return np.hstack([column(start, stop) for column in self.columns])


def survey(path: Path, found: Survey) -> list[Part]:
    with path.open("rb") as file:
        try:
            old = np.lib.format.read_magic(file) == (1, 0)
            read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            shape, by_column, dtype = read_header(file)
        except (ValueError, SyntaxError, TokenError) as error:
            raise InputError(f"{path} has a truncated or damaged .npy header: {error}") from None
        first_byte = file.tell()
    if dtype.kind not in "iufc":
        raise InputError(f"{path} holds items of type {dtype}; save a plain array of real or complex numbers")
    if len(shape) not in (1, 2) or min(shape) < 1:
        raise InputError(f"{path} has shape {shape}, expected (n_samples, n_channels)")
    n_samples, channels = (*shape, 1)[:2]
    if channels > n_samples:
        raise InputError(
            f"{path} has shape {shape}, expected (n_samples, n_channels); is the array transposed?"
        )

    is_complex = dtype.kind == "c"
    kind, width = ("f", dtype.itemsize // 2) if is_complex else (dtype.kind, dtype.itemsize)
    encoding = Encoding(channels, kind, width, is_complex, ">" if dtype.str[0] == ">" else "<")
    column_bytes = n_samples * dtype.itemsize
    missing_bytes = first_byte + channels * column_bytes - path.stat().st_size
    if missing_bytes > 0:
        found.truncated(path, f"it is {missing_bytes} bytes too short for its shape, {shape}")
        n_samples = max(
            0, n_samples + -missing_bytes // (dtype.itemsize if by_column else encoding.row_bytes)
        )
    if not by_column:
        return [Part(path, n_samples, channels, encoding.dtype, Rows(path, first_byte, encoding))]
    one = replace(encoding, channels=1)
    columns = tuple(Rows(path, first_byte + index * column_bytes, one) for index in range(channels))
    return [Part(path, n_samples, channels, encoding.dtype, _Columns(columns))]
