"""Choosing the samples to train on."""

from typing import NamedTuple

import numpy as np

from faintwatch.polymat.matrix import Array
from faintwatch.recordings.recording import Recording, Stored

SCAN_BYTES = 12 * 2**20
"""The most that `scan` trains on unasked, in single precision. Training needs about twelve times as much."""
TRAIN_BYTES = 64 * 2**20
_PIECES = 12

Span = tuple[int, int]


class Excerpts(NamedTuple):
    samples: Array
    """The spans one after another, with a row of NaN between them."""
    sample_numbers: Array


def single_row_bytes(recording: Recording) -> int:
    return recording.channels * (8 if recording.is_complex else 4)


def spans_with_samples(recording: Recording, start: int, stop: int) -> list[Span]:
    """The stretches from `start` to `stop` in which any channel has samples."""
    return recording.spans(start, stop, least_tracks=1) if isinstance(recording, Stored) else [(start, stop)]


def spread_spans(recording: Stored, most_bytes: int) -> list[Span]:
    """All of the recording, or if that is too much, pieces spread evenly over it.

    After a retune the background is another, so only the first tuning is drawn on.
    """
    spans = spans_with_samples(recording, 0, min(recording.retunes, default=recording.n_samples))
    before = np.cumsum([0, *(stop - start for start, stop in spans)])
    total, most = int(before[-1]), most_bytes // single_row_bytes(recording)
    if total <= most:
        return spans
    length, pieces = most // _PIECES, []
    # Gaps take no room, so places are counted in the samples that there are.
    for first in ((np.arange(_PIECES) + 0.5) * total / _PIECES - length / 2).astype(int).tolist():
        for (start, stop), passed in zip(spans, before.tolist(), strict=False):
            low, high = max(start, start + first - passed), min(stop, start + first + length - passed)
            pieces += [(low, high)] * (low < high)
    return pieces


def read_excerpts(recording: Recording, spans: list[Span]) -> Excerpts:
    parts, numbers = [], []
    for start, stop in spans:
        part = recording.read(start, stop)
        parts += [part, np.full((1, recording.channels), np.nan, np.float32)]
        numbers += [np.arange(start, start + len(part)), np.array([start + len(part) - 1])]
    if len(parts) == 2:
        return Excerpts(parts[0], numbers[0])
    return Excerpts(np.concatenate(parts[:-1]), np.concatenate(numbers[:-1]))
