"""Which channels to train on. One that would spoil the model is named and left out.

A copy or a mix of other channels matters more than it seems. The filter seeks the quietest direction, and
would find a perfectly quiet one in which no event can ever appear.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from faintwatch.design.background import estimate_covariance, runs, widen
from faintwatch.design.prediction import whitening_filter
from faintwatch.errors import InputError
from faintwatch.polymat.matrix import Array, hermitian
from faintwatch.training.checks import name_channels

# A channel goes if that leaves this many times as many samples that are clear of any gap.
_WORTH_LEAVING = 1.3
_BATCH_SAMPLES = 1 << 16
# A mix is sought among the first of the samples, and with delays of up to this many.
_MIX_SAMPLES, _MIX_LAGS, _MIX_COST = 1 << 16, 512, 1 << 19
_MOST_COMPARED, _MIX_TERMS = 64, 256
# What is left of a mix is within this many times the rounding error, and this far under any real direction.
_ROUNDING, _MIX_CONTRAST = 4.0, 30.0
_SEGMENTS, _WANDER_DB, _WANDER_CONTRAST, _COHERENT = 24, 0.7, 2.5, 0.5

REASONS = {
    "stuck": "flat (dead or stuck) for much of the training span",
    "non-finite": "missing or non-finite for too much of the training span",
    "duplicated": "a copy or a mix of other channels",
    "gain-controlled": "its gain keeps changing against the others', as under automatic gain control",
}


class Screened(NamedTuple):
    x: Array
    """Less its mean and in single precision, with zeros for missing rows and channels that are left out."""
    present: Array
    """(n_samples,): the rows that every remaining channel has."""
    states: tuple[str, ...]
    """For each channel, "ok" or a key of `REASONS`."""


def describe(states: Sequence[str], names: Sequence[str] | None) -> list[str]:
    return [
        f"{name_channels(channels, names)}: {reason}"
        for state, reason in REASONS.items()
        if (channels := [channel for channel, own in enumerate(states) if own == state])
    ]


def _gappy(missing: Array, margin_samples: int) -> list[int]:
    """The channels whose own gaps cost the others too much."""
    own = missing & ~missing.all(axis=1, keepdims=True)
    suspects = np.flatnonzero(own.any(axis=0))
    spoiled = np.array([widen(own[:, channel], margin_samples) for channel in suspects]).reshape(-1, len(own))
    order = np.argsort(-spoiled.sum(axis=1), kind="stable")
    counts, dropped, best = spoiled.sum(axis=0) + missing.all(axis=1), 0, 0.0
    for taken in range(len(order) + 1):
        remaining = missing.shape[1] - taken
        # Samples are worth less than channels, so each further one must win much.
        worth = np.count_nonzero(counts == 0) * remaining / _WORTH_LEAVING ** min(taken, 2) * (remaining > 1)
        dropped, best = (taken, worth) if worth > best else (dropped, best)
        counts = counts - (spoiled[order[taken]] if taken < len(order) else 0)
    return list(suspects[order[:dropped]].tolist())


def _centred(x: Array, present: Array, active: list[int]) -> Array:
    is_complex = x.dtype.kind == "c"
    result = np.zeros(x.shape, np.complex64 if is_complex else np.float32)
    batches = [slice(start, start + _BATCH_SAMPLES) for start in range(0, len(x), _BATCH_SAMPLES)]
    wanted = np.isin(np.arange(x.shape[1]), active)
    precise = np.complex128 if is_complex else np.float64
    total = sum(np.sum(x[part], 0, precise, where=present[part, np.newaxis] & wanted) for part in batches)
    mean, squares = total / max(1, int(np.count_nonzero(present))), np.zeros(x.shape[1])
    with np.errstate(over="ignore", invalid="ignore"):
        for part in batches:
            result[part] = batch = np.where(present[part, np.newaxis] & wanted, x[part] - mean, 0)
            squares += np.vecdot(batch.T, batch.T).real
    size = np.sqrt(squares[active] / len(x))
    if not np.all((size > 1e-24) & (size < 1e24)):
        raise InputError(
            f"the channels' levels run from {size.min():g} to {size.max():g}; rescale them nearer to 1"
        )
    return result


def _rounding_power(x: Array) -> Array:
    """(M,): the power of each channel's rounding error, be it to integers or to single precision."""
    steps = np.diff(np.sort(x.real.astype(float), axis=0), axis=0)
    step = np.where(steps > 0, steps, np.inf).min(axis=0)
    is_quantised = np.mean(steps == 0, axis=0) > 0.02
    single = np.mean(np.abs(x).astype(float) ** 2, axis=0) * np.finfo(np.float32).eps ** 2
    return np.asarray(np.maximum(np.where(is_quantised & np.isfinite(step), step**2 / 12, 0), single))


def _mix(raw: Array, x: Array, present: Array) -> int | None:
    """A column that the others give, at once or after a delay, to within rounding."""
    rows, channels = x[present].astype(np.result_type(x, float)), x.shape[1]
    if len(rows) < 2 * channels:
        return None
    power = np.mean(np.abs(rows) ** 2, axis=0) + 1e-300
    rounding = _rounding_power(raw[present][: 1 << 14]) * (2 if x.dtype.kind == "c" else 1)
    rows = (rows - rows.mean(axis=0)) / np.sqrt(power)
    values, vectors = np.linalg.eigh(rows.T @ rows.conj() / len(rows))
    weights = np.abs(vectors[:, 0]) ** 2
    is_apart = _MIX_CONTRAST * values[0] < values[channels // 2] and channels > 2
    if values[0] < 1e-11 or (is_apart and values[0] < _ROUNDING * weights @ (rounding / power)):
        # A mix weighs more than any of its parts. Of two copies, the later one goes.
        return int(np.flatnonzero(weights > 0.9 * weights.max())[-1])
    return _delayed_mix(x, present, rounding) if channels > 2 else None


def _delayed_mix(x: Array, present: Array, rounding: Array) -> int | None:
    """A column that the past of the others gives to within its `rounding` power."""
    channels, (start, stop) = x.shape[1], max(runs(present), key=lambda span: span[1] - span[0])
    order = min(_MIX_LAGS, _MIX_COST // channels**3, (stop - start) // 16 // channels)
    if order < 8:
        return None
    # Of the differences, so that a channel that drifts far does not seem easy to predict.
    steps = np.diff(x[start:stop].astype(np.result_type(x, float)), axis=0)
    scales = np.sqrt(np.mean(np.abs(steps) ** 2, axis=0)) + 1e-300
    steps /= scales
    lags = estimate_covariance(steps, np.ones(len(steps), bool), order).truncate(0, order).coefficients.copy()
    lags[0] += 1e-11 * np.eye(channels)
    whitener = whitening_filter(lags)
    errors = np.linalg.solve(whitener[0], whitener)
    powers = np.sum(np.abs(np.linalg.inv(whitener[0])) ** 2, axis=1)
    suspect = int(powers.argmin())
    if _MIX_CONTRAST * powers[suspect] > np.median(powers):
        return None
    # That estimate is too rough to tell rounding from noise, so its largest terms are fitted again, exactly.
    sizes = np.abs(errors[1:, suspect])
    sizes[:, suspect] = 0
    delays, sources = np.unravel_index(np.argsort(sizes, axis=None)[-_MIX_TERMS:], sizes.shape)
    rows = np.arange(order, min(len(steps), order + 16 * _MIX_TERMS))
    terms = steps[rows[:, np.newaxis] - delays - 1, sources]
    left = steps[rows, suspect] - terms @ np.linalg.lstsq(terms, steps[rows, suspect], rcond=None)[0]
    is_rounding = np.mean(np.abs(left) ** 2) < 2 * _ROUNDING * np.max(rounding / scales**2)
    return suspect if is_rounding and len(rows) > 2 * len(delays) else None


def _gain_controlled(x: Array, present: Array) -> int | None:
    """A column whose level wanders against the others', although it hears what they hear.

    Wind also makes one level wander, but by adding something that the other sensors lack.
    """
    rows, channels = np.diff(x[present], axis=0), x.shape[1]
    length = len(rows) // _SEGMENTS
    if channels < 3 or length < 64 * channels:
        return None
    segments = rows[: _SEGMENTS * length].reshape(_SEGMENTS, length, channels)
    levels_db = 10 * np.log10(np.mean(np.abs(segments).astype(float) ** 2, axis=1) + 1e-300)
    levels_db -= levels_db.mean(axis=0)
    levels_db -= np.median(levels_db, axis=1, keepdims=True)
    wander_db = np.subtract(*np.quantile(levels_db, (0.84, 0.16), axis=0)) / 2
    second, worst = np.argsort(wander_db)[-2:]
    if wander_db[worst] < max(_WANDER_DB, _WANDER_CONTRAST * wander_db[second]):
        return None

    size = min(2048, 1 << (length // 2).bit_length() - 1)
    frames = np.lib.stride_tricks.sliding_window_view(segments, size, axis=1)[:, :: size // 2]
    z = fft.fft(frames * np.hanning(size).astype(np.float32), axis=3).transpose(3, 0, 1, 2).astype(complex)
    own, others = z[..., worst], np.delete(z, worst, axis=3)
    flat = others.reshape(size, -1, channels - 1)
    gram = hermitian(flat) @ flat
    gram += 1e-6 * gram * np.eye(channels - 1) + 1e-300 * np.eye(channels - 1)
    fitted = (flat @ np.linalg.solve(gram, hermitian(flat) @ own.reshape(size, -1, 1))).reshape(own.shape)
    shared, expected, heard = (
        np.sum((a * b.conj()).real, axis=(0, 2)) + 1e-300
        for a, b in ((own, fitted), (fitted, fitted), (own, own))
    )
    gains_db = 20 * np.log10(np.abs(shared) / expected)
    follows = np.polyfit(levels_db[:, worst], gains_db, 1)[0] > 0.7
    return int(worst) if follows and np.median(shared**2 / expected / heard) > _COHERENT else None


def screen_channels(
    samples: Array, missing: Array, margin_samples: int, names: Sequence[str] | None
) -> Screened:
    """`margin_samples` is how much a gap spoils on each side. Raises InputError if no two channels remain."""
    states = ["ok"] * samples.shape[1]

    def remaining() -> list[int]:
        active = [channel for channel, state in enumerate(states) if state == "ok"]
        if len(active) < 2:
            raise InputError(
                f"{'; '.join(describe(states, names))}. That leaves {len(active)}, and an array needs at "
                "least 2; check the sensors, or choose another span"
            )
        return active

    def leave_out(channels: Sequence[int]) -> None:
        for channel in channels:
            states[channel] = (
                "stuck" if np.isfinite(samples[missing[:, channel], channel]).any() else "non-finite"
            )

    leave_out(np.flatnonzero(missing.mean(axis=0) > 0.95).tolist())
    active = remaining()
    leave_out([active[index] for index in _gappy(missing[:, active], margin_samples)])
    active = remaining()
    present = np.asarray(~missing[:, active].any(axis=1))
    x = _centred(samples, present, active)

    first = slice(0, int(np.searchsorted(np.cumsum(present), _MIX_SAMPLES)))
    while len(active) <= _MOST_COMPARED:
        if (index := _mix(samples[first, active], x[first, active], present[first])) is not None:
            states[active[index]] = "duplicated"
        elif (index := _gain_controlled(x[:, active], present)) is not None:
            states[active[index]] = "gain-controlled"
        else:
            break
        x[:, active[index]] = 0
        active = remaining()
    # Among very many channels, only plain copies are sought.
    seen: dict[bytes, int] = {}
    for channel in active:
        if seen.setdefault(x[first, channel].tobytes(), channel) != channel:
            states[channel], x[:, channel] = "duplicated", 0
    remaining()
    return Screened(x, present, tuple(states))
