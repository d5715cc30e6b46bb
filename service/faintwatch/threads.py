"""A limit on BLAS threads. The matrices here are small, and further threads would only spin."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

ONE_THREAD_ENVIRONMENT = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
"""With these set before NumPy is imported, the other threads are never started."""

_lock = threading.Lock()
_limits = ExitStack()
_holders = 0


@cache
def _libraries() -> ThreadpoolController:
    """Finding them takes milliseconds, which is more than many a call that asks for the limit."""
    import scipy.linalg  # noqa: F401 (it brings a BLAS of its own, which must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """The limit is the whole process's, so it is lifted only when the last thread to ask for it is done."""
    global _holders
    with _lock:
        if _holders == 0:
            _limits.enter_context(_libraries().limit(limits=1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limits.close()
