"""The inner loops of a stream on which nothing happens, in C: screening, the filter, band energies, the
sliding-window tests and the measurement of their spread.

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
