"""The detector's inner loops in C, one to a file. Each file names the NumPy code that it stands in for.

They are compiled when Faintwatch is installed (see `hatch_build.py`). Where there was no compiler, `compiled`
is None, and each caller does the same work in NumPy. The tests compare the two.
"""

import importlib
from types import ModuleType

WIDTH = 8
"""Values in one of the kernels' SIMD vectors, as in `kernels.h`."""


def _load() -> ModuleType | None:
    try:
        return importlib.import_module(f"{__name__}._compiled")
    except ImportError:
        return None


compiled = _load()
