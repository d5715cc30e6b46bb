"""MATLAB files up to version 7, through SciPy. A variable is stored whole, so the file is read whole."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from faintwatch.recordings.formats.arrays import Array, fact_key, float_type, survey_arrays
from faintwatch.recordings.formats.libraries import blaming
from faintwatch.recordings.formats.raw import spool
from faintwatch.recordings.parts import Part, Samples, Survey

MAGIC = b"MATLAB 5.0 MAT-file"


@dataclass(frozen=True)
class _Slices:
    values: Samples

    def __call__(self, axis: int, start: int, stop: int) -> Samples:
        values = self.values.T if axis else self.values
        return values[start:stop].reshape(stop - start, -1).astype(float_type(values.dtype))


def _arrays(variables: Mapping[str, object], prefix: str, outer: Mapping[str, object]) -> Iterator[Array]:
    """Structures are searched too. Variables beside an array, such as `fs`, describe it."""
    facts = {**outer, **{fact_key(name): v for name, v in variables.items() if not isinstance(v, dict)}}
    for name, value in variables.items():
        if name.startswith("__"):
            continue
        if isinstance(value, dict):
            yield from _arrays(value, f"{prefix}{name}/", facts)
        elif isinstance(value, np.ndarray) and value.dtype.kind in "iufc" and value.ndim in (1, 2):
            yield Array(prefix + name, value.shape, value.dtype, _Slices(value), facts)


def survey(path: Path, found: Survey) -> list[Part]:
    from scipy.io import loadmat

    with blaming(path, "a MATLAB file"), path.open("rb") as file:
        (part,) = survey_arrays(path, list(_arrays(loadmat(file, simplify_cells=True), "", {})), found)
    # Copied out, so that a folder of such files is never in memory all at once.
    step = max(1, (1 << 20) // part.channels)
    blocks = (part.read(at, min(at + step, part.n_samples)) for at in range(0, part.n_samples, step))
    return [replace(part, read=spool(blocks, part.channels, part.dtype)[0])]
