"""Stage 2. Screened samples -> the energy in each cell and column, through the fixed filter or a tracking
one."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from faintwatch.design.canceller import Canceller
from faintwatch.design.short_time import ShortTime
from faintwatch.design.tracking import Tracking, TrackingFilter
from faintwatch.detection.joins import JoinTest
from faintwatch.detection.replay import Replay
from faintwatch.detection.screening import Screening, Stretch
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array
from faintwatch.statistic.energy import EnergyMeter
from faintwatch.statistic.suite import Suite, fixed_suite, tracking_suite
from faintwatch.statistic.timing import Timing, plan_timing
from faintwatch.threads import one_thread
from faintwatch.training.comparison import probe_gain

_KEPT_DESIGNS = 12


class Piece(NamedTuple):
    """Consecutive cells."""

    cell: int
    energy: Array
    """(n_columns, n_cells)."""

    @property
    def stop(self) -> int:
        return self.cell + len(self.energy.T)


def joined(pieces: list[Piece]) -> Array:
    return np.concatenate([piece.energy for piece in pieces], axis=1)


class Design:
    """What one model gives for one set of channels. Each part is worked out when it is first needed."""

    def __init__(self, model: Model, active: list[int]) -> None:
        self.model, self.active = model, active
        columns = model.layout.n_bands + len(model.signatures)
        self.typical: Array | None = np.ones(columns) if tuple(active) == model.active else None
        """The fixed filter's level as it was last measured, against that with all the model's channels."""
        self._suite: tuple[Array, Suite] | None = None
        self._gain: tuple[Array, Array] | None = None

    @cached_property
    def canceller(self) -> Canceller:
        if tuple(self.active) == self.model.active:
            return self.model.canceller
        with one_thread():
            return self.model.design(self.active)

    @cached_property
    def short_time(self) -> ShortTime:
        return self.model.short_time(self.active)

    @cached_property
    def signature_covariances(self) -> Array:
        """(n_signatures, n_bins, M, M), in the frames of `short_time`."""
        return np.stack([self.short_time.source_covariance(each.path) for each in self.model.signatures])

    @cached_property
    def channel_scales(self) -> Array:
        """(M,): the size on each channel of an event that is as loud on all, whatever their units."""
        scales = np.zeros(self.model.channels)
        scales[self.active] = 1 / self.short_time.gains
        return scales

    @cached_property
    def join_test(self) -> JoinTest:
        return JoinTest(self.model, self.active)

    def suite(self, weights: Array) -> Suite:
        """Of the fixed filter. The last is kept, with all that it has worked out."""
        if (last := self._suite) is None or last[0] is not weights:
            self._suite = last = weights, fixed_suite(self.model.layout, weights, self.canceller.variance)
        return last[1]

    def probe_gain(self, scales: Array) -> Array:
        """Of the fixed filter. The last is kept, as reviews ask for the same one again and again."""
        if (last := self._gain) is None or not np.array_equal(last[0], scales):
            layout = self.model.layout
            gain = probe_gain(self.canceller, layout, scales) / self.level[: layout.n_bands]
            self._gain = last = scales, gain
        return last[1]

    @cached_property
    def level(self) -> Array:
        """(n_columns,): what the model expects of the fixed filter on fresh samples."""
        calibration = self.model.calibration
        ratio = calibration.for_signatures(calibration.level_ratio, len(self.model.signatures))
        return np.asarray(self.canceller.level * ratio)


# With all of a model's channels, a design holds nothing of any one stream, so the streams share it.
_shared: WeakValueDictionary[Model, Design] = WeakValueDictionary()


def _design(model: Model, active: list[int]) -> Design:
    design = Design(model, list(active))
    return _shared.setdefault(model, design) if tuple(active) == model.active else design


class Designs:
    """The last few designs, as a fault that comes back should not cost another."""

    def __init__(self) -> None:
        self._kept: dict[tuple[Model, tuple[int, ...]], Design] = {}

    def get(self, model: Model, active: list[int]) -> Design:
        key = model, tuple(active)
        self._kept[key] = self._kept.pop(key) if key in self._kept else _design(model, active)
        if len(self._kept) > _KEPT_DESIGNS:
            del self._kept[next(iter(self._kept))]
        return self._kept[key]


class Filter(ABC):
    """Its energies are near 1 on the background that the model was trained on."""

    tracking: Tracking | None = None

    def __init__(self, design: Design, screening: Screening, timing: Timing, lead: int, lag: int) -> None:
        self.design, self.model, self.active = design, design.model, design.active
        self.screening, self.timing = screening, timing
        self.lead_samples, self.lag_samples = lead, lag
        self.back_steps = -(-lag // timing.step_samples)

    @abstractmethod
    def energy(self, start: int, stop: int) -> Piece:
        """For sound cells. The piece begins later than `start` if the filter had to warm up."""

    @abstractmethod
    def suite(self, weights: Array) -> Suite: ...

    @abstractmethod
    def probe_gain(self, scales: Array) -> Array:
        """(n_bands,): the energy that an event would add, if its size on each channel is `scales`."""

    @property
    def first_cell(self) -> int:
        """The earliest that the input since the last long gap allows."""
        return (self.screening.first_step + self.back_steps) * self.timing.step_cells

    @property
    def limit_cell(self) -> int:
        """The input so far allows the cells before this one."""
        return (self.screening.faults.stop - self.timing.ahead_steps) * self.timing.step_cells

    def stretch(self, cell: int, limit: int) -> Stretch:
        return self.screening.stretch(self.active, self.back_steps, self.timing.ahead_steps, cell, limit)

    def sound_pieces(self, start: int, stop: int) -> list[Piece]:
        """The sound cells from `start` to `stop`."""
        pieces, cell = [], max(start, self.first_cell)
        while cell < stop:
            stretch = self.stretch(cell, stop)
            if not stretch.channels and (piece := self.energy(cell, stretch.stop)).energy.size:
                pieces.append(piece)
            cell = stretch.stop
        return pieces


class FixedFilter(Filter):
    def __init__(self, design: Design, screening: Screening, replay: Replay | None = None) -> None:
        self._replay = replay if replay and replay.model is design.model else None
        model, fir = design.model, design.canceller.fir
        timing = plan_timing(
            model.layout,
            -fir.first_lag,
            model.flat_run_samples,
            model.max_delay_s,
            step_cells=screening.step_cells,
        )
        super().__init__(design, screening, timing, -fir.first_lag, fir.last_lag)
        self.meter = EnergyMeter(fir, model.layout, len(model.signatures), timing.step_samples)
        self._inverse = (1 / design.level).astype(np.float32)[:, np.newaxis]

    def energy(self, start: int, stop: int) -> Piece:
        samples, size = self.screening.samples, self.timing.cell_samples
        earliest = max(samples.start, start * size - self.lag_samples - self.meter.convolver.size)
        x = samples[earliest : stop * size + self.lead_samples]
        energy = self.meter.process(x, (stop - start) * size, start * size)
        energy *= self._inverse
        if self._replay:
            self._replay.compensate(energy, start * size, size)
        return Piece(start, np.fmin(energy, 1e30, out=energy))

    def suite(self, weights: Array) -> Suite:
        return self.design.suite(weights)

    def probe_gain(self, scales: Array) -> Array:
        return self.design.probe_gain(scales)


class TrackedFilter(Filter):
    """It keeps state, so it must be given its cells in order."""

    def __init__(
        self, design: Design, screening: Screening, tracking: Tracking, tracker: TrackingFilter
    ) -> None:
        model = design.model
        timing = tracker.framing.timing(
            model.layout, model.flat_run_samples, model.max_delay_s, screening.step_cells
        )
        super().__init__(design, screening, timing, tracker.lead_samples, tracker.lag_samples)
        self.tracking, self.tracker = tracking, tracker

    def energy(self, start: int, stop: int) -> Piece:
        size = self.timing.cell_samples
        first = start * size - self.lag_samples
        with one_thread():
            energy = self.tracker.energy(
                self.screening.samples[first : stop * size + self.lead_samples], first, start, stop
            )
        warming = int(np.count_nonzero(np.isnan(energy[0])))
        return Piece(start + warming, energy[:, warming:])

    def suite(self, weights: Array) -> Suite:
        return tracking_suite(
            self.model.layout, weights, self.tracker.band_variance, self.tracker.kept_variance
        )

    def probe_gain(self, scales: Array) -> Array:
        return self.tracker.probe_gain


def decibels(ratio: float) -> float:
    return 10 * math.log10(ratio + 1e-300)
