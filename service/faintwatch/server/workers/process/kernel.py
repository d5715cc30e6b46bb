"""Loads the optional compiled kernel at a moment of the server's choosing.

Left alone, a detector loads it in the middle of an ordinary call, once enough samples have come in bulk.
That takes half a second, or much longer the first time, and would stall every stream of the worker.
"""

import numpy as np

from faintwatch.server.ingest.matching import StreamFormat
from faintwatch.statistic.convolver import Convolver, compiled_kernel

_HEAVY_VALUES_PER_S = 1e6
_BULK_SAMPLES = 768
_BULK_VALUES = 1 << 22

_loaded: set[bool] = set()


class KernelLoader:
    """For one stream. A heavy one needs the kernel from the start; a light one only if it comes in bulk."""

    def __init__(self, stream_format: StreamFormat) -> None:
        self._format = stream_format
        self._bulk_values = 0

    def count(self, n_samples: int) -> None:
        """Call for each batch. One of a tenth of a second or less is taken as live, and not as bulk."""
        if n_samples >= max(_BULK_SAMPLES, self._format.rate_hz / 10):
            self._bulk_values += n_samples * self._format.channels

    @property
    def is_due(self) -> bool:
        channels, rate_hz, is_complex, _ = self._format
        if is_complex in _loaded:
            return False
        is_heavy = channels * rate_hz >= _HEAVY_VALUES_PER_S
        # Once it is loaded for one kind of sample, a detector takes it up for the other at its first chance.
        return is_heavy or bool(_loaded) or self._bulk_values > _BULK_VALUES

    def load(self) -> None:
        if compiled_kernel() is not None:
            dtype = np.complex64 if self._format.is_complex else np.float32
            Convolver(np.ones((16, 1, 2), dtype)).process(np.zeros((4096, 2), dtype), position=0)
        _loaded.add(self._format.is_complex)
