"""What healthy input looks like, apart from its covariance."""

import numpy as np

from faintwatch.design.background import runs
from faintwatch.model.model import Habits
from faintwatch.polymat.matrix import Array

LANDMARK_SPACING = 64
LANDMARK_PROBES = 3
_LEAST_FLAT_RUN = 16


def _run_lengths(channel: Array) -> Array:
    return np.asarray(np.diff(np.flatnonzero(np.concatenate([[True], channel[1:] != channel[:-1], [True]]))))


def flat_run_samples(x: Array) -> int:
    """A run of equal samples too long to be chance. Coarsely quantised, slow signals have long ones."""
    # A high quantile, and not the longest, so that one dropout in the span does not become normal.
    usual = max(np.quantile(_run_lengths(channel), 0.999, method="lower") for channel in x.T)
    return max(_LEAST_FLAT_RUN, 8 * int(usual))


def dropouts(x: Array, run_samples: int) -> Array:
    """(n_samples,): where some channel stands still for `run_samples` or more."""
    flat = np.zeros(len(x), bool)
    for channel in x.T:
        lengths = _run_lengths(channel)
        if lengths.max() >= run_samples:
            flat |= np.repeat(lengths >= run_samples, lengths)
    return flat


def as_landmark(rows: Array) -> Array:
    return np.ascontiguousarray(rows, np.complex64 if rows.dtype.kind == "c" else np.float32)


def find_habits(x: Array, usable: Array, run_samples: int, fade_samples: int) -> Habits:
    """The landmark ends where the covariance's last taper begins, as from there on a replay looks fresh."""
    stop = max(0, runs(usable)[-1][1] - fade_samples)
    landmark = as_landmark(x[max(0, stop - LANDMARK_SPACING * LANDMARK_PROBES) : stop]).copy()
    if len(np.unique(landmark, axis=0)) < LANDMARK_SPACING * LANDMARK_PROBES:
        landmark = landmark[:0]
    return Habits(run_samples, bool((~x.any(axis=1) & usable).any()), landmark, len(x) - stop)
