"""Samples that stand for no measurement: NaN, a channel that stands still, and markers such as -9999."""

import numpy as np

from faintwatch.polymat.matrix import Array

_LEAST_FLAT_RUN = 16
# A row with one value on every channel is a marker if the input jumps to it by this many times its usual
# step.
MARKER_JUMP = 6.0
# No measurement lies this many times further out than nine in ten of a channel's, and not one of the others'.
_WILD, _WILD_CONTRAST = 3e4, 1e3


def _run_lengths(channel: Array) -> Array:
    return np.asarray(np.diff(np.flatnonzero(np.concatenate([[True], channel[1:] != channel[:-1], [True]]))))


def flat_run_samples(x: Array) -> int:
    """A run of equal samples too long to be chance. Coarsely quantised, slow signals have long ones."""
    # A high quantile, and not the longest, so that dropouts in the span do not become normal.
    usual = [
        np.quantile(lengths, 0.999 if len(lengths) > 10_000 else 0.99, method="lower")
        for channel in x.T
        if len(lengths := _run_lengths(channel[np.isfinite(channel)])) > 100
    ]
    typical = np.median(usual) if usual else 1
    return max(_LEAST_FLAT_RUN, 8 * int(min(max(usual, default=1), 4 * typical)))


def find_missing(x: Array, run_samples: int) -> tuple[Array, bool]:
    """(n_samples, M): which values are no measurement. Also whether healthy rows are at times all zero."""
    missing = ~np.isfinite(x)
    for channel, flags in zip(x.T, missing.T, strict=True):
        lengths = _run_lengths(channel)
        if lengths.max() >= run_samples:
            flags |= np.repeat(lengths >= run_samples, lengths)
    alive = np.flatnonzero(missing.mean(axis=0) < 0.9)
    if len(alive) < 2:
        return missing, False

    sample = np.arange(1, len(x), max(1, len(x) >> 12))
    sample = sample[~(missing[sample] | missing[sample - 1])[:, alive].any(axis=1)]
    if len(sample) < 16:
        return missing, False
    rows = x[sample][:, alive].astype(np.result_type(x, float))
    centre = np.median(rows.real, axis=0)
    size = np.quantile(np.abs(rows - centre), 0.9, axis=0) + 1e-300
    step = np.quantile(np.abs(rows - x[sample - 1][:, alive]), 0.68, axis=0) + 1e-300

    same = np.flatnonzero(x[:, alive[0]] == x[:, alive[1]])
    same = same[(x[same][:, alive] == x[same, alive[0], np.newaxis]).all(axis=1)]
    jumps = np.abs(x[same][:, alive].astype(rows.dtype) - x[same - 1][:, alive]) / step
    is_first = (np.diff(same, prepend=-2) > 1) | jumps.any(axis=1)
    is_marker = ~(np.median(jumps, axis=1) <= MARKER_JUMP)
    # Zeros that are rare among the values near zero are chance. If they are not, they were filled in.
    is_zero = x[same, alive[0]] == 0
    near = np.count_nonzero(np.abs(x[:, alive[0]]) < step[0] / 2) * np.prod(np.mean(rows[:, 1:] == 0, axis=0))
    has_zero_rows = bool(
        is_zero.any() and (near > 0.1 or np.mean(rows[:, 0] == 0) > 0.002 + is_zero.sum() / len(x))
    )
    is_marker |= is_zero & (not has_zero_rows)
    missing[same[is_marker[np.flatnonzero(is_first)[np.cumsum(is_first) - 1]]]] = True

    with np.errstate(invalid="ignore", over="ignore"):
        far = np.flatnonzero((np.abs(x[:, alive] - centre.astype(np.float32)) > _WILD * size).any(axis=1))
        sizes = np.nan_to_num(np.abs(x[far][:, alive] - centre) / size)
    wild = sizes > np.maximum(_WILD, _WILD_CONTRAST * np.median(sizes, axis=1, keepdims=True))
    missing[np.ix_(far, alive)] |= wild
    return missing, has_zero_rows
