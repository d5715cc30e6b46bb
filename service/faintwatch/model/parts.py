"""What a model holds beside its covariance and filter."""

from dataclasses import dataclass

import numpy as np

from faintwatch.polymat.matrix import Array
from faintwatch.statistic.spread import Spread

PROBE_SPACING, PROBES = 64, 3
FINGERPRINT_SAMPLES = PROBE_SPACING * PROBES


@dataclass(frozen=True)
class Calibration:
    """How the fixed filter did on samples that did not fit it."""

    level_ratio: Array
    """(n_bands,): the level on fresh samples over the level that the covariance predicts."""
    replay_ratio: Array
    """(n_bands,): the level on fresh samples over the level on the training samples themselves."""
    spread: Spread

    def for_signatures(self, values: Array, signatures: int) -> Array:
        """Extend per-band `values` to the signatures' columns, which behave like the whole band."""
        return np.concatenate([values, np.full(signatures, self.spread.weights[0] @ values)])


@dataclass(frozen=True)
class Fingerprints:
    """Short stretches of the training samples, by which the detector knows them when they are played
    again."""

    keys: Array
    """(n, FINGERPRINT_SAMPLES): one number for each of consecutive samples."""
    places: Array
    """(n, 3): where a stretch begins, counted from its span of fitted samples; that span's length, and its
    ramps'."""


NO_FINGERPRINTS = Fingerprints(np.zeros((0, FINGERPRINT_SAMPLES)), np.zeros((0, 3)))


def fingerprint_keys(rows: Array) -> Array:
    """(n,), from the first and the last channel in single precision, so that any machine gets the same."""
    first, last = (rows[:, column].real.astype(np.float32).astype(float) for column in (0, -1))
    return np.asarray(
        np.nan_to_num(first, posinf=0, neginf=0) + np.pi * np.nan_to_num(last, posinf=0, neginf=0)
    )
