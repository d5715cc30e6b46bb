"""Events that only a steered test hears: too faint for the blind tests, or from a new side during another."""

from dataclasses import dataclass

import numpy as np

from faintwatch.detection.onsets import drift
from faintwatch.detection.reporter import Measurement
from faintwatch.detection.steered.beams import Beams, Crossing
from faintwatch.detection.steered.bearing import Bearing, wave_behind
from faintwatch.detection.steered.whitening import Whitening
from faintwatch.geometry.estimate import OVERLAP, Estimator
from faintwatch.geometry.evidence import Evidence
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.budget import STEERED_SHARE
from faintwatch.statistic.layout import Layout

# An arrival goes on while its beam is this many standard deviations up, or this share of its peak if that is
# more.
_HOLD_DEVIATIONS, _HOLD_SHARE = 3.0, 0.02
# A wave from a new side must come to this many times the threshold, as it is set against few frames.
_NEW_SIDE_SCORE = 1.5


@dataclass
class Arrival:
    """Times are frames. `rise` is its beam's highest power over what was there before, less one."""

    start: int
    stop: int
    peak: int
    window: int
    group: int
    score: float
    rise: float
    vectors: Array
    """(n_bins, 1, M)."""
    bearing: Bearing
    is_event: bool = True
    is_confirmed: bool = False
    announced_by: str | None = None
    signature: str | None = None

    def cells(self, layout: Layout) -> tuple[int, int, int]:
        """Its start, stop and peak, in the cells of the blind search."""
        hop, size = self.bearing.whitening.hop, layout.cell_samples
        return self.start * hop // size, -(-self.stop * hop // size), (2 * self.peak + 1) * hop // (2 * size)


def measure(arrival: Arrival, beams: Beams, layout: Layout) -> Measurement:
    low, high = beams.groups[arrival.group]
    centres_hz, half_hz = (
        arrival.bearing.estimator.frequencies_hz,
        layout.rate_hz / 4 / arrival.bearing.whitening.hop,
    )
    low_hz, high_hz = np.clip(
        [centres_hz[low] - half_hz, centres_hz[high - 1] + half_hz], *layout.band_hz
    ).tolist()
    return Measurement(
        *arrival.cells(layout),
        arrival.rise,
        beams.windows[arrival.window],
        (low_hz, high_hz) if arrival.group else layout.band_hz,
        beams.chance_per_hour(arrival.window, arrival.group, arrival.rise) / STEERED_SHARE,
    )


def _likeliest_start(values: Array, rise: float) -> int:
    """Where a rise that lasts to the end of `values` most likely began."""
    return int(np.argmax(np.cumsum((values - 1 - drift(rise))[::-1])[::-1]))


def from_crossing(beams: Beams, crossing: Crossing, earliest: int) -> int:
    """The frame at which the wave behind a crossing began."""
    first = max(earliest, beams.earliest, crossing.stop - 2 * beams.window_frames[crossing.window])
    values = beams.own_values(crossing, first)[: crossing.stop - first]
    return first + _likeliest_start(values, crossing.rise) if len(values) else crossing.stop - 1


def beam_rise(arrival: Arrival, beams: Beams, evidence: Evidence) -> tuple[float, float]:
    """How far the arrival's beam is up in `evidence`, and how far it must be for the arrival to go on."""
    before, (low, high) = arrival.bearing.before, beams.groups[arrival.group]
    if arrival.bearing.is_behind and before:
        evidence = evidence.against(before)
    power = float(evidence.power(arrival.vectors)[low:high].mean())
    dimensions = float(evidence.dimensions[low:high].mean())
    rest = (dimensions * float(evidence.level[low:high].mean()) - power) / (dimensions - 1)
    usual = 1.0
    if before and not arrival.bearing.is_behind:
        usual = max(
            1.0, float(before.power(arrival.vectors)[low:high].mean() / before.level[low:high].mean())
        )
    deviation = (OVERLAP / evidence.frames / (high - low) * dimensions / (dimensions - 1)) ** 0.5
    return power / max(rest, power / 100) / usual - 1, max(
        _HOLD_DEVIATIONS * deviation, _HOLD_SHARE * arrival.rise
    )


def from_new_side(
    whitening: Whitening,
    estimator: Estimator,
    beams: Beams,
    span: tuple[int, int, int],
    window: int,
    threshold: float,
) -> tuple[Arrival, bool] | None:
    """A wave in the frames from span[1] to span[2] that those from span[0] did not have, and whether it has
    taken the place of the one that they had."""
    first, start, stop = span
    before, now = whitening.evidence(first, start), whitening.evidence(start, stop)
    new = now.against(before)
    # Over the level in all directions, so that an event which only grows louder does not pass.
    rise = float((new.power(beams.vectors) / np.maximum(new.level, 1)[:, np.newaxis]).mean(axis=0).max() - 1)
    if rise < min(_NEW_SIDE_SCORE * threshold, 0.5 * (float(new.dimensions.mean()) - 1)):
        return None
    older = estimator.fit(before)
    if estimator.direction(before, older).azimuth_deg is None or not (
        found := wave_behind(estimator, older, new)
    ):
        return None
    fit, vectors = found[0], estimator.vectors(found[0].angles[:1])
    if fit.rise < _NEW_SIDE_SCORE * threshold:
        return None
    frames = [
        whitening.evidence(at, at + 1).against(before).power(vectors)[:, 0] for at in range(start, stop)
    ]
    onset = start + _likeliest_start(np.array(frames) @ fit.weights / fit.weights.sum(), fit.rise)
    bearing = Bearing(whitening, estimator, onset, before, is_behind=True)
    arrival = Arrival(
        onset, stop, (onset + stop) // 2, window, 0, fit.rise / threshold, fit.rise, vectors, bearing
    )
    left = older.weights @ (
        whitening.evidence(onset, stop)
        .without(vectors[:, 0])
        .power(estimator.vectors(older.angles[:1]))[:, 0]
        - 1
    )
    return arrival, bool(left < 0.25 * older.rise * older.weights.sum())
