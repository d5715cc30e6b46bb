"""Making up for input that is the training data, played again.

That is what happens when a recording is scanned with a model trained on it. The filter does better on the
samples that fitted it, by up to a third, so the level would step up at every edge of them and raise an alarm.
The model keeps fingerprints of those samples. Where they are recognised, the energy is raised to what fresh
samples would have given, in proportion to the weight that each had in the fit.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from faintwatch.model.model import Model
from faintwatch.model.parts import FINGERPRINT_SAMPLES, PROBE_SPACING, PROBES, fingerprint_keys
from faintwatch.polymat.matrix import Array


class FittedSpan(NamedTuple):
    """A span of the input that fitted the filter."""

    known_from: int
    start: int
    stop: int
    ramp_samples: int
    offset: float
    """Taken off the weights from `known_from` on, so that a span recognised late brings no step."""

    def weights(self, positions: Array) -> Array:
        inside = np.minimum(positions - self.start, self.stop - positions) / self.ramp_samples
        return np.asarray(np.sin(np.pi / 2 * inside.clip(0, 1)) ** 4)


class Replay:
    def __init__(self, model: Model) -> None:
        self.model, self._fingerprints = model, model.fingerprints
        self._sorted = np.sort(model.fingerprints.keys, axis=None)
        ratio = model.calibration.for_signatures(model.calibration.replay_ratio, len(model.signatures))
        self._log_ratio = np.log(ratio).astype(np.float32)[:, np.newaxis]
        self._earlier = np.full(PROBES - 1, np.nan)
        self._spans: deque[FittedSpan] = deque()

    def process(self, block: Array, position: int) -> None:
        """Look for fingerprints in a block that begins at sample `position`."""
        first = -position % PROBE_SPACING
        if not len(self._sorted) or first >= len(block):
            return
        keys = np.concatenate([self._earlier, fingerprint_keys(block[first::PROBE_SPACING])])
        self._earlier = keys[1 - PROBES :]
        is_known = self._sorted.take(np.searchsorted(self._sorted, keys), mode="clip") == keys
        if np.count_nonzero(is_known) < PROBES:
            return
        stretches = self._fingerprints.keys.reshape(-1, PROBES, PROBE_SPACING)
        for probe in np.flatnonzero(
            np.lib.stride_tricks.sliding_window_view(is_known, PROBES).all(axis=1)
        ).tolist():
            matches = np.argwhere((stretches == keys[probe : probe + PROBES, np.newaxis]).all(axis=1))
            now = position + first + probe * PROBE_SPACING
            for match, shift in matches.tolist():
                place, length, ramp = map(int, self._fingerprints.places[match])
                start, last = (
                    now - (PROBES - 1) * PROBE_SPACING - shift - place,
                    self._spans[-1] if self._spans else None,
                )
                if last is None or start >= last.stop:
                    span = FittedSpan(
                        max(now, start), start, start + length, ramp, last.offset if last else 0.0
                    )
                    is_late = place > FINGERPRINT_SAMPLES
                    self._spans.append(
                        span._replace(offset=span.offset + is_late * float(span.weights(np.array(now))))
                    )

    def compensate(self, energy: Array, first_sample: int, cell_samples: int) -> None:
        """Raise the fixed filter's `energy`, (n_columns, n_cells), in place."""
        if not self._spans or (first_sample >= self._spans[-1].stop and not self._spans[-1].offset):
            return
        positions = first_sample + cell_samples * np.arange(energy.shape[1])
        weights = np.zeros(len(positions), np.float32)
        # Each span holds from where it was recognised until the next one was.
        firsts = np.searchsorted(positions, [span.known_from for span in self._spans]).tolist()
        stop = len(positions)
        for span, first in zip(reversed(self._spans), reversed(firsts), strict=True):
            if first < stop:
                weights[first:stop], stop = span.weights(positions[first:stop]) - span.offset, first
        energy *= np.exp(self._log_ratio * weights)

    def forget(self, position: int) -> None:
        while len(self._spans) > 1 and self._spans[1].known_from < position:
            self._spans.popleft()
