"""The model file: a ZIP archive of `model.json` and NumPy arrays, with no pickle.

`model.json` holds the format's name and version, and the model's fields as nested objects. An array
appears there as the name of its `.npy` member. So the fields of the dataclasses in a model *are* the
format: changing one needs a new version, and a step in `migration`.
"""

import dataclasses
import io
import json
import math
import os
import types
import typing
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np

from faintwatch.atomic import replacing
from faintwatch.errors import InputError
from faintwatch.model.migration import MIGRATIONS
from faintwatch.polymat.matrix import Array, PolyMatrix

FORMAT = "faintwatch-model"
VERSION = 3
MAX_BYTES = 1 << 30

_INDEX = "model.json"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    ArithmeticError,
    TypeError,
    ValueError,
    RuntimeError,
)
T = TypeVar("T")


def _encode(value: Any, name: str, arrays: dict[str, Array]) -> Any:
    if isinstance(value, PolyMatrix):
        return {"first_lag": value.first_lag, "coefficients": _encode(value.coefficients, name, arrays)}
    if isinstance(value, np.ndarray):
        arrays[f"{name}.npy"] = value
        return f"{name}.npy"
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        return {key: _encode(getattr(value, key), f"{name}.{key}".lstrip("."), arrays) for key in names}
    if isinstance(value, tuple):
        return [_encode(item, f"{name}.{index}", arrays) for index, item in enumerate(value)]
    return value


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    # Not np.load, which would allocate whatever a damaged header claims.
    member = io.BytesIO(archive.read(name))
    np.lib.format.read_magic(member)
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(member)
    if dtype.kind not in "fc":
        raise ValueError(f"{name} holds {dtype}, not floating-point numbers")
    array = np.frombuffer(member.read(), dtype).reshape(shape, order="F" if fortran_order else "C")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds values that are not finite")
    return array


def _decode(kind: Any, value: Any, archive: zipfile.ZipFile) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if kind is PolyMatrix:
        return PolyMatrix(_array(archive, value["coefficients"]), value["first_lag"])
    if kind == Array:
        return value if isinstance(value, np.ndarray) else _array(archive, value)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        return kind(**{name: _decode(hint, value[name], archive) for name, hint in hints.items()})
    if origin in (types.UnionType, typing.Union):
        return None if value is None else _decode(arguments[0], value, archive)
    if origin is tuple:
        kinds = arguments[:1] * len(value) if arguments[-1] is Ellipsis else arguments
        return tuple(_decode(inner, item, archive) for inner, item in zip(kinds, value, strict=True))
    is_valid = value in arguments if origin is Literal else type(value) is kind
    if is_valid and (kind is not float or math.isfinite(value)):
        return value
    raise ValueError(f"{value!r:.40} is not valid where {getattr(kind, '__name__', kind)} is expected")


def write(model: Any, path: str | os.PathLike[str]) -> None:
    arrays: dict[str, Array] = {}
    index = {"format": FORMAT, "version": VERSION, "model": _encode(model, "", arrays)}
    with replacing(Path(path)) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_INDEX), json.dumps(index, indent=1))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)


def read(kind: type[T], path: str | os.PathLike[str], max_bytes: int, check: Callable[[T], None]) -> T:
    """`check` raises ValueError for a model whose parts do not fit together."""
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                size = sum(member.file_size for member in archive.infolist())
                index = json.loads(archive.read(_INDEX)) if size <= max_bytes else None
                if index is None:
                    problem = f"holds {size:,} bytes, over the limit of {max_bytes:,} for a model"
                elif index["format"] != FORMAT:
                    raise ValueError(f"its format is {index['format']!r:.40}")
                elif index["version"] > VERSION:
                    problem = (
                        f"is a model of format version {index['version']}, newer than the version {VERSION} "
                        "that this Faintwatch reads; upgrade Faintwatch"
                    )
                else:
                    fields = index["model"]
                    for version in range(index["version"], VERSION):
                        fields = MIGRATIONS[version](fields, lambda name: _array(archive, name))
                    model: T = _decode(kind, fields, archive)
                    check(model)
                    return model
        except (*_DAMAGE, OSError) as error:
            problem = f"is damaged or is not a Faintwatch model ({error}); restore it, or train again"
    raise InputError(f"{path} {problem}")
