"""Finding a sensor that is wired backwards, or is not where its position says.

Where the other sensors agree on a plane wave, the suspect's own response to that wave is measured. It should
be 1. A reversed sensor gives -1, and one with the wrong delay averages to little over the band.
"""

import itertools
from typing import NamedTuple

import numpy as np

from faintwatch.geometry.array import Geometry, Wiring
from faintwatch.geometry.estimate import OVERLAP, Estimator, Fit
from faintwatch.geometry.evidence import Evidence
from faintwatch.polymat.matrix import Array, hermitian

# In this many sensors, one cannot pull the direction far, so the same fit serves to judge each.
_MANY, _MOST_SUSPECTS = 9, 4
_REVERSED_GAIN, _MISPLACED_GAIN, _GAIN_DEVIATIONS = -0.5, 0.3, 4.0
_SURE_GAIN = -0.8
_GOOD_SHARE, _FAIR_SHARE = 0.8, 0.5
_LEAST_RISE = 10.0
# Neighbours nearer than this many wavelengths move together, whatever the waves. This coherence shows it.
_CLOSE_WAVELENGTHS, _COHERENT, _LEAST_BINS = 0.15, 0.6, 2

MESSAGES: dict[Wiring, str] = {
    "reversed": "its polarity is reversed against the other sensors; directions now allow for that",
    "misplaced": "its delays do not fit its position (is a cable swapped?); directions now leave it out",
    "ok": "its polarity agrees with the other sensors again",
}


class Miswiring(NamedTuple):
    """Indices count the estimator's channels."""

    reversed: tuple[int, ...] = ()
    misplaced: tuple[int, ...] = ()

    def corrected(self, evidence: Evidence) -> Evidence:
        for index in self.reversed:
            evidence = evidence.with_negated(index)
        for index in self.misplaced:
            evidence = evidence.without_sensor(index)
        return evidence

    def changes(self, geometry: Geometry, channels: list[int]) -> dict[int, Wiring]:
        changes: dict[int, Wiring] = {channels[index]: "misplaced" for index in self.misplaced}
        for channel in (channels[index] for index in self.reversed):
            changes[channel] = "ok" if geometry.wiring[channel] == "reversed" else "reversed"
        return changes


def _gains(estimator: Estimator, evidence: Evidence, fit: Fit) -> tuple[Array, Array]:
    """(M,) twice: each sensor's response to the wave that the others measure, and its standard error."""
    wave = estimator.vectors(fit.angles[:1])[:, 0].astype(complex)
    own = wave[:, np.newaxis] * np.eye(wave.shape[1])
    # For each bin and sensor, the amplitudes on the others and on itself are fitted by least squares.
    basis = np.stack([wave[:, np.newaxis] - own, own], axis=3)
    gram = hermitian(basis) @ evidence.expected[:, np.newaxis] @ basis
    noise = np.linalg.inv(
        gram + 1e-6 * np.trace(gram, axis1=2, axis2=3)[..., np.newaxis, np.newaxis] * np.eye(2)
    )
    signal = (noise @ hermitian(basis) @ evidence.seen[:, np.newaxis] @ basis @ noise - noise).real
    weights = fit.weights[:, np.newaxis] / noise[..., 1, 1].real
    total = np.sum(weights * signal[..., 0, 0], axis=0).clip(1e-300)
    scatter = weights**2 * noise[..., 1, 1].real * (signal + noise.real)[..., 0, 0]
    error = np.sqrt(np.sum(scatter, axis=0).clip(0) * OVERLAP / 2 / evidence.frames) / total
    return np.sum(weights * signal[..., 1, 0], axis=0) / total, error


def _is_better(share: float, before: float, sensors: int) -> bool:
    """Whether a correction removed as much of the misfit as one bad sensor in so many would cause."""
    return share > _FAIR_SHARE and share - before > min(0.5 * (1 - before), 0.7 / sensors)


def check_wiring(estimator: Estimator, evidence: Evidence, fit: Fit) -> Miswiring | None:
    """What keeps a loud wave from fitting, if one or two sensors do."""
    count = evidence.seen.shape[1]
    excess = fit.rise / max(fit.share, 1e-9)
    if count < 4 or excess < _LEAST_RISE or fit.share > 1 - 0.5 / count:
        return None
    if fit.share < _FAIR_SHARE * (1 - 4 / count) ** 2:
        return None  # Two reversed sensors could not spoil a plane wave this much.
    gains, errors = _gains(estimator, evidence, fit)
    suspects = [at for at in np.argsort(gains).tolist() if count < _MANY or gains[at] < _MISPLACED_GAIN]
    suspects = suspects if count < _MANY else suspects[:_MOST_SUSPECTS]

    flips = sorted(
        ((estimator.fit(evidence.with_negated(at), 2), at) for at in suspects),
        key=lambda each: -each[0].share,
    )
    if flips and _is_better(flips[0][0].share, fit.share, count):
        best, index = flips[0]
        gains, errors = _gains(estimator, evidence, best)
        gain, error, (second, other) = gains[index], errors[index], flips[min(1, len(flips) - 1)]
        if count < _MANY:
            is_alone = 1 - second.share > 1.5 * (1 - best.share)
        else:
            # Two swapped sensors can each look partly reversed.
            is_rival = other != index and second.share - fit.share > (best.share - fit.share) / 2
            is_alone = not is_rival or max(gain, gains[other]) < _SURE_GAIN
        if is_alone and gain < min(_REVERSED_GAIN, -_GAIN_DEVIATIONS * error):
            return Miswiring(reversed=(index,))

    # Three sensors fit any delays, so at least four must be left to agree.
    for size in (1, 2):
        tried = [
            (estimator.fit(Miswiring(misplaced=group).corrected(evidence), 2), group)
            for group in itertools.combinations(suspects, size)
            if count - size >= 4
        ]
        if not tried:
            return None
        tried.sort(key=lambda each: -each[0].share)
        best, group = tried[0]
        is_alone = count >= _MANY or 1 - tried[1][0].share > 1.5 * (1 - best.share)
        is_good = best.share > _GOOD_SHARE
        if is_alone and (is_good or count >= _MANY) and _is_better(best.share, fit.share, count):
            gains, errors = (each[list(group)] for each in _gains(estimator, evidence, best))
            # Where even the others fit only fairly, as on a wide seismic array, it takes more to accuse one.
            most_gain = _MISPLACED_GAIN if is_good else -_MISPLACED_GAIN
            if np.all(gains < np.minimum(most_gain, 1 - _GAIN_DEVIATIONS * errors)):
                return Miswiring(misplaced=tuple(sorted(group)))
        suspects = list(dict.fromkeys(at for _, group in tried for at in group))[: _MOST_SUSPECTS + 1]
    return None


def reversed_neighbours(positions_m: Array, covariance: Array, wavelengths_m: Array) -> tuple[int, ...]:
    """The sensors that move against their neighbours at the longest waves of a background.

    `covariance` is (n_bins, M, M), at the shortest `wavelengths_m` that each bin can have. This needs no
    single plane wave, as any mixture of long waves is alike on sensors that stand close together.
    """
    distances = np.linalg.norm(positions_m[:, np.newaxis] - positions_m, axis=2)
    scale = np.sqrt(np.diagonal(covariance, 0, 1, 2).real)
    coherence = covariance.real / (scale[:, :, np.newaxis] * scale[:, np.newaxis] + 1e-300)
    is_close = (distances > 0) & (distances < _CLOSE_WAVELENGTHS * wavelengths_m[:, np.newaxis, np.newaxis])
    votes = np.sign(coherence) * (is_close & (np.abs(coherence) > _COHERENT))
    agreement = np.sign(votes.sum(axis=0)) * (np.abs(votes.sum(axis=0)) >= _LEAST_BINS)
    if not (agreement < 0).any():
        return ()
    # The leading eigenvector splits the sensors in two. The smaller side is the one that is reversed.
    sides = np.linalg.eigh(agreement)[1][:, -1]
    sides = np.sign(sides) * (np.abs(sides) > 1e-6)
    sides *= 1 if sides.sum() > 0 else -1
    is_against = (sides < 0) & (agreement @ (sides > 0) <= -2)
    is_consistent = np.all(np.outer(sides, sides) * agreement >= 0) and 2 * np.sum(sides < 0) < np.sum(
        sides != 0
    )
    return tuple(np.flatnonzero(is_against).tolist()) if is_consistent else ()
