"""Samples as they were sent. Kept so, 16-bit ones take half the memory that the detector's form does."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from faintwatch.server.workers.messages import Samples
from faintwatch_client.wire import DTYPES, Frame


@dataclass(slots=True)
class EncodedBlock:
    first_sample: int
    values: NDArray[Any]
    """(n_samples, n_channels, 1 or 2), of the channels that are watched."""
    dtype: str
    scale: float | None

    @classmethod
    def of(cls, step: Samples, payload: memoryview) -> "EncodedBlock":
        """It may share memory with `payload`."""
        dtype, scale, channels, columns = step.encoding
        values = np.frombuffer(payload, DTYPES[dtype][0]).reshape(step.n_samples, channels, -1)
        return cls(step.first_sample, values if columns is None else values.take(columns, 1), dtype, scale)

    @property
    def stop_sample(self) -> int:
        return self.first_sample + len(self.values)

    def copy_from(self, sample: int) -> "EncodedBlock":
        skipped = max(sample - self.first_sample, 0)
        return EncodedBlock(self.first_sample + skipped, self.values[skipped:].copy(), self.dtype, self.scale)

    def decoded(self) -> NDArray[Any]:
        """(n_samples, n_channels). It may share memory with `values`."""
        n_samples, channels, _ = self.values.shape
        return Frame(
            "", 0, channels, 1.0, self.dtype, n_samples, self.values.data, None, self.scale
        ).samples()
