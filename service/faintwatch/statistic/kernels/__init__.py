"""The detector's inner loops in C, one to a file. Each file names the NumPy code that it stands in for.

They are compiled when Faintwatch is installed (see `hatch_build.py`). Where there was no compiler, `compiled`
is None, and each caller does the same work in NumPy. The tests compare the two.
"""

import importlib
from types import ModuleType

import numpy as np

from faintwatch.polymat.matrix import Array

WIDTH = 8
"""Values in one of the kernels' SIMD vectors, as in `kernels.h`."""


def single_rows(values: Array) -> Array:
    """In single precision and with contiguous rows, as kernels take them. Copied only if need be."""
    is_fit = values.dtype == np.float32 and values.strides[-1] == 4
    return values if is_fit else np.ascontiguousarray(values, np.float32)


def _load() -> ModuleType | None:
    try:
        return importlib.import_module(f"{__name__}._compiled")
    except ImportError:
        return None


compiled = _load()
