"""What passes through the queue of fits."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import faintwatch
from faintwatch.design.recipe import Signature
from faintwatch.training.signatures import with_signatures

_JOIN_SAMPLES = 8


class FitOutcome(NamedTuple):
    pickled_result: bytes | None
    problem: str = ""


@dataclass(eq=False)
class FitJob:
    """A pickled object whose `run` takes long, and whom to tell of its outcome."""

    stream: str
    pickled_task: bytes
    on_done: Callable[[FitOutcome], None]
    is_urgent: bool = False
    """True if the stream is blind until the job is done."""
    buffers: list[memoryview] = field(default_factory=list)
    """The task's large arrays, which are sent without a copy."""
    attempts: int = 0
    due: float = 0.0
    """When it should start, by `time.monotonic`."""

    @property
    def n_bytes(self) -> int:
        return len(self.pickled_task) + sum(map(len, self.buffers))


@dataclass(frozen=True)
class TrainingTask:
    samples: NDArray[Any]
    joins: list[int]
    """The rows that do not follow on from the row before."""
    rate_hz: float
    options: dict[str, Any]
    signatures: list[Signature] = field(default_factory=list)

    def run(self) -> "faintwatch.Model":
        # Across a join the background does not cancel. NaN tells training to leave the join out.
        rows = np.repeat(np.array(self.joins, int), _JOIN_SAMPLES)
        samples = np.insert(self.samples, rows, np.nan, axis=0) if self.joins else self.samples
        model = faintwatch.train(samples, self.rate_hz, **self.options)
        return with_signatures(model, self.signatures) if self.signatures else model

    def pickled(self) -> tuple[bytes, list[memoryview]]:
        buffers: list[pickle.PickleBuffer] = []
        return pickle.dumps(self, 5, buffer_callback=buffers.append), [each.raw() for each in buffers]


def working_bytes(samples_bytes: int) -> int:
    """The most memory that a process takes to fit a model to samples of this size, as measured."""
    return 13 * samples_bytes + 100 * 2**20
