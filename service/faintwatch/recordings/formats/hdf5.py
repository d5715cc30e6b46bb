"""HDF5, through h5py. NetCDF-4 and MATLAB 7.3 files are HDF5 too."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from faintwatch.columns import ticks_evenly
from faintwatch.recordings.formats.arrays import Array, fact_key, float_type, survey_arrays
from faintwatch.recordings.formats.libraries import blaming, import_extra
from faintwatch.recordings.parts import Part, Samples, Survey

MAGIC = b"\x89HDF\r\n\x1a\n"
_KIND = "HDF5"
_PAIRS = (("real", "imag"), ("r", "i"), ("re", "im"), ("I", "Q"))
_SMALL = 4096


def is_hdf5(head: bytes) -> bool:
    """The mark may follow a block of the user's own, which is where MATLAB puts its header."""
    return any(head.startswith(MAGIC, offset) for offset in (0, 512, 1024, 2048))


def _open(path: Path) -> Any:
    # Without a lock, so that a file that a recorder still has open can be read.
    return import_extra("h5py", "hdf5", f"{path}, an HDF5 file,").File(path, "r", locking=False)


@dataclass(frozen=True)
class _Slices:
    path: Path
    name: str
    is_matlab: bool
    """MATLAB stores its arrays transposed."""

    def __call__(self, axis: int, start: int, stop: int) -> Samples:
        with blaming(self.path, _KIND), _open(self.path) as file:
            dataset = file[self.name]
            across = dataset.ndim == 2 and axis != self.is_matlab
            stored = dataset[:, start:stop].T if across else dataset[start:stop]
            return _values(stored, dataset.attrs).reshape(stop - start, -1)


def _values(stored: Samples, attributes: Any) -> Samples:
    """With NetCDF's and CF's markers for missing values and their packing undone."""
    if stored.dtype.names:
        real, imaginary = (stored[name] for name in stored.dtype.names)
        complex_values: Samples = (real + 1j * imaginary).astype(_type(stored.dtype) or complex)
        return complex_values
    if (
        stored.dtype == np.int64
        and stored.ndim == 1
        and abs(stored[0]) > 2**53
        and ticks_evenly(stored - stored[0])
    ):
        return stored  # Times in nanoseconds, which floats would round.
    values = stored.astype(float_type(stored.dtype))
    for marker in (attributes[name] for name in ("_FillValue", "missing_value") if name in attributes):
        values[np.isin(stored, marker)] = np.nan
    if "scale_factor" in attributes:
        values *= np.ravel(attributes["scale_factor"])[0]
    if "add_offset" in attributes:
        values += np.ravel(attributes["add_offset"])[0]
    return values


def _type(dtype: np.dtype[Any]) -> np.dtype[Any] | None:
    """The type of the numbers in a dataset, if it holds any."""
    if dtype.names in _PAIRS and dtype[0].kind in "iuf":
        return np.result_type(float_type(dtype[0]), np.complex64)
    return dtype if dtype.kind in "iufc" else None


def _attributes(node: Any) -> dict[str, object]:
    facts = {}
    for name in node.attrs:
        try:
            facts[fact_key(name)] = node.attrs[name]
        except (OSError, TypeError):  # Of a type that h5py does not read.
            continue
    return facts


def survey(path: Path, found: Survey) -> list[Part]:
    with path.open("rb") as stored:
        is_matlab = stored.read(6) == b"MATLAB"
    with blaming(path, _KIND), _open(path) as file:
        datasets: dict[str, Any] = {}
        by_group = {"": _attributes(file)}

        def visit(name: str, node: Any) -> None:
            if not hasattr(node, "dtype"):
                by_group[name] = _attributes(node)
            elif getattr(node, "shape", None) is not None and not name.startswith("#"):
                datasets[name] = node

        file.visititems(visit)
        for name, dataset in datasets.items():
            if dataset.size <= _SMALL:
                group, _, leaf = name.rpartition("/")
                is_text = dataset.attrs.get("MATLAB_class") == b"char"
                value = "".join(map(chr, dataset[()].ravel())) if is_text else dataset[()]
                by_group[group].setdefault(fact_key(leaf), value)

        arrays = []
        for name, dataset in datasets.items():
            dtype = _type(dataset.dtype)
            if dtype is not None and dataset.ndim in (1, 2) and dataset.attrs.get("MATLAB_class") != b"char":
                facts: dict[str, object] = {}
                for depth in range(name.count("/") + 1):
                    facts |= by_group["/".join(name.split("/")[:depth])]
                shape = dataset.shape[::-1] if is_matlab else dataset.shape
                arrays.append(
                    Array(name, shape, dtype, _Slices(path, name, is_matlab), facts | _attributes(dataset))
                )
    return survey_arrays(path, arrays, found)
