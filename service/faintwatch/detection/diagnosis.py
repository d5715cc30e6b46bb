"""Stage 6. Telling a fault from an event, once the statistic has risen.

A rise belongs to some of the sensors only if the others, listening by themselves, hear nothing of it. So a
source is not blamed on the sensor that is nearest to it.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from faintwatch.detection.filtering import Designs, Filter, FixedFilter
from faintwatch.detection.lone_sensor import LoneSensorTest, Suspects
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.suite import SHORT
from faintwatch.statistic.thresholds import Thresholds
from faintwatch.training.local_bursts import most_local

# Power ratios: a channel that an event has made loud, and one far louder than any other.
_LOUD, _LONE = 6.0, 30.0
# In standard deviations: a channel's own power has risen, and the other channels have heard something.
_RISEN, _HEARD = 5.0, 3.5
# A filter that has not been running has a level that is only predicted, to about this share.
_LEVEL_DOUBT = 0.25
_PAST_WINDOWS, _MOST_WINDOWS = 8, 32
# The other channels should have heard a source that comes to this many times the least that they can.
_SURELY_HEARD = 4.0
# A station's channels, and the cancellation that shows the sensors to stand close together.
_COMPONENTS, _COMPACT_DB = 3, 6.0
_MOST_LONE_TEST_CHANNELS = 128


class Finding(NamedTuple):
    cause: Literal["clipping", "overload", "join", "noisy", "slipped"]
    """Only "overload", an event loud enough to clip, is still a detection."""
    channels: tuple[int, ...]
    samples: tuple[int, int] = (0, 0)
    """For a fault that may be of all channels, the span that it spoils."""


class InputRise(NamedTuple):
    """Each active channel's own power over a span, against the time before it."""

    ratios: Array
    deviation: float

    @property
    def risen(self) -> Array:
        return np.asarray(self.ratios > 1 + max(0.5, _RISEN * self.deviation))


class Listening(NamedTuple):
    """What some of the channels make of a rise, by themselves."""

    is_heard: bool
    sensitivity: float
    """How many times their threshold a typical source would give, for each unit that all channels rose."""


class Diagnosis:
    """Of the cells from `start` to `now`. Those from `since` on are sound, and their samples are kept.

    `level` is each column's background, and `test` the one that saw the rise best.
    """

    def __init__(
        self, running: Filter, thresholds: Thresholds, cells: tuple[int, int, int], test: int, level: Array
    ) -> None:
        self._filter, self._thresholds, self._test, self._level = running, thresholds, test, level
        self._layout, self._active, self._samples = (
            running.model.layout,
            running.active,
            running.screening.samples,
        )
        self._since, start, self._now = cells
        self._start = min(max(start, self._since), self._now - 1)
        self._group = thresholds.suite.groups[test]
        size = self._layout.cell_samples
        self._span = self._start * size, self._now * size
        self._limits = self._since * size - running.lag_samples, self._now * size + running.lead_samples

    def input_rise(self, stop_cell: int) -> InputRise | None:
        """In the band of the test, up to `stop_cell`. None if too little came before the span."""
        short_time, shortest = self._filter.design.short_time, self._layout.shortest_samples
        hop, start = short_time.hop, self._span[0]
        stop = min(
            max(stop_cell * self._layout.cell_samples, start + shortest), start + _MOST_WINDOWS * shortest
        )
        low = max(
            self._limits[0], start - max(_PAST_WINDOWS * shortest, stop - start) - short_time.lag_samples
        )
        high = min(self._limits[1], stop + hop + short_time.lead_samples)
        before = (start - shortest // 4 - low - short_time.lag_samples - short_time.lead_samples) // hop
        if before < 2 or high - low < (before + 2) * hop + short_time.lag_samples + short_time.lead_samples:
            return None
        weights = short_time.bands[slice(*self._layout.groups[self._group])].mean(axis=0)
        frames = short_time.frames(self._samples[low:high])
        power = np.tensordot(weights, frames.real**2 + frames.imag**2, 1)
        during = power[:, min(before + 1, power.shape[1] - 1) :]
        # Frames overlap by half, so there are half as many independent values as there seem.
        deviation = math.sqrt(2 * (weights @ weights) * (1 / before + 1 / during.shape[1]))
        return InputRise(during.mean(axis=1) / (power[:, :before].mean(axis=1) + 1e-300), deviation)

    def of_the_input(self, rise: InputRise | None, lone: bool) -> Finding | None:
        """Clipping or a join. With `lone`, one sensor's burst is not an event even if it clips."""
        shortest, (low, high) = self._layout.shortest_samples, self._limits
        # A rise that was there when scoring began may be the ringing of anything within the filter's reach.
        lag, length = self._filter.lag_samples, self._span[1] - self._span[0]
        is_early = self._start < self._since + self._layout.window_cells[0]
        start = max(low, self._span[0] - (lag + shortest if is_early else max(shortest, min(lag, length))))
        first = max(low, start - 8 * shortest - 64)
        x, earlier = self._samples[start:high], self._samples[first:start]
        if clipped := tuple(c for c in self._filter.screening.rails.clipped(x, earlier) if c in self._active):
            loud = 0 if rise is None else np.count_nonzero(rise.ratios > _LOUD)
            parts = x[:, clipped].copy().view(np.float32)
            on_rail = np.flatnonzero(
                ((parts == parts.max(axis=0)) | (parts == parts.min(axis=0))).any(axis=1)
            )
            span = start + int(on_rail[0]), start + int(on_rail[-1]) + 1
            return Finding("overload" if loud > int(lone) else "clipping", clipped, span)
        if self._filter.tracking == "moving":
            # That model has met sources from all round, so any new one would pass for its background.
            return None
        test = self._filter.design.join_test
        start = min(max(start, first + 3 * test.order), high)
        if (row := test.find(self._samples[first:high], start - first)) is not None:
            return Finding("join", tuple(self._active), (first + row - 1, first + row + 1))
        return None

    def of_sensors(
        self,
        rise: InputRise | None,
        stop_cell: int,
        designs: Designs,
        is_emergent: bool = False,
        rise_of_output: float = 0.0,
    ) -> Finding | None:
        """A burst or a slip that only some sensors have. Under a tracking filter, see `Opening.is_local`.

        `rise_of_output` is the filter's energy over its reference, less one.
        """
        if len(self._active) < 2 or not isinstance(self._filter, FixedFilter):
            return None
        if local := self._local(rise, is_emergent):
            # That the others hear nothing tells little if, without these channels, they could not have.
            others = self._listen_without(local, stop_cell, designs)
            if not others.is_heard and others.sensitivity * rise_of_output > _SURELY_HEARD:
                return Finding("noisy", local)
        if len(self._active) > _MOST_LONE_TEST_CHANNELS:
            return None
        test, level = LoneSensorTest(self._filter), self._level * self._filter.design.level
        suspects = self._suspects(test, level, stop_cell)
        if (
            suspects
            and len(lone := suspects[0].channels) == 1
            and test.has_slipped(self._span, lone[0], level)
        ):
            is_heard = self._listen_without(lone, stop_cell, designs).is_heard
            return None if is_heard else Finding("slipped", lone)
        for channels, is_sure in suspects:
            if is_sure and not self._listen_without(channels, stop_cell, designs).is_heard:
                return Finding("noisy", channels)
        return None

    def _local(self, rise: InputRise | None, is_emergent: bool) -> tuple[int, ...]:
        """The few channels whose own power rose, while that of the rest did not."""
        if rise is None:
            return ()
        risen, (second, first) = rise.risen, np.argsort(rise.ratios)[-2:]
        if rise.ratios[first] > _LONE * max(1, rise.ratios[second]):
            return (self._active[first],)
        others = rise.ratios[~risen]
        if (
            not 0 < risen.sum() <= most_local(len(risen))
            or others.mean() > 1 + _HEARD * rise.deviation / len(others) ** 0.25
        ):
            return ()
        channels = tuple(channel for channel, is_risen in zip(self._active, risen, strict=True) if is_risen)
        # Where the sensors share little, as in a wide network, a small event may well reach only a few. They
        # then rise at once, which gusts do not. The components of one station come side by side.
        is_one_place = channels[-1] - channels[0] < (_COMPONENTS if len(risen) >= 2 * _COMPONENTS else 1)
        return (
            channels
            if is_one_place or is_emergent or self._filter.model.cancellation_db > _COMPACT_DB
            else ()
        )

    def _suspects(self, test: LoneSensorTest, level: Array, stop_cell: int) -> list[Suspects]:
        size, lead = self._layout.cell_samples, self._filter.lead_samples
        start, stop = self._span[0], max(min(stop_cell * size, self._span[1]), self._span[0] + size)
        # The close span has the least noise. The wide one has all of a long filter's ringing.
        found: list[Suspects] = []
        for margin in dict.fromkeys((min(lead, (stop - start) // 4), lead)):
            wide = max(self._since * size, start - margin), min(self._span[1], stop + margin)
            suspects = test.suspects(wide, self._group, level)
            if any(each.is_sure for each in suspects):
                return suspects
            found = found or suspects
        return found

    def _listen_without(self, channels: tuple[int, ...], stop_cell: int, designs: Designs) -> Listening:
        design = designs.get(self._filter.model, [each for each in self._active if each not in channels])
        others, windows = FixedFilter(design, self._filter.screening), self._layout.window_cells
        stop = min(self._now, max(stop_cell, self._start + windows[0]))
        first = max(self._since, self._start - max(_PAST_WINDOWS * windows[0], stop - self._start))
        energy, onset = others.energy(first, stop).energy.astype(float), self._start - first
        past, during = energy[:, : max(0, onset - windows[0] // 4)], energy[:, onset:]
        is_known = past.shape[1] >= 2 * windows[0]
        level = past.mean(axis=1) if is_known else self._level * (1 + _LEVEL_DOUBT)

        tests, suite = [0, self._test], others.suite(self._thresholds.spread.weights)
        weights, length = suite.weights[tests], during.shape[1]
        rises = np.log(weights @ during.mean(axis=1) / (weights @ level + 1e-30) + 1e-30)
        gaussian = (
            windows[0] * (1 / length + (1 / past.shape[1] if is_known else 0)) / suite.freedom[0][0, tests]
        )
        # What the background wanders by does not shrink with the channels or the span.
        window = max(0, int(np.searchsorted(windows, length, "right")) - 1)
        measured, theory = self._thresholds.deviation, self._thresholds.suite.deviation
        wander = (measured**2 - theory**2)[SHORT, window, tests].clip(0)
        limits = _HEARD * np.sqrt(gaussian + wander)

        scales, bands = self._filter.design.channel_scales, slice(*self._layout.groups[self._group])
        kept = np.mean((others.probe_gain(scales) / self._filter.probe_gain(scales))[bands] ** 2)
        return Listening(bool(np.any(rises > limits)), float(kept / np.expm1(limits[1])))
