"""The streaming detector."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from faintwatch.columns import refuse_clocks
from faintwatch.detection.adaptation import Adaptation
from faintwatch.detection.channels import NEVER
from faintwatch.detection.pipeline import Options, Pipeline
from faintwatch.detection.reporter import Reporter
from faintwatch.detection.tracer import TraceQueue
from faintwatch.detection.updates import Event, Health, Notice, Trace
from faintwatch.errors import InputError
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array, whole_number
from faintwatch.statistic.windows import reach_cells
from faintwatch.training.checks import as_samples, positive
from faintwatch.training.refit import Outcome, Refit
from faintwatch.units import parse_sector

# Input is worked through in pieces of about this many values, which bounds memory and suits the cache.
_PIECE_VALUES, _PIECE_SAMPLES, _MOST_PIECE_VALUES = 1 << 19, 3 << 14, 1 << 22


def _sectors(given: Iterable[tuple[float, float]], model: Model) -> tuple[tuple[float, float], ...]:
    try:
        sectors = tuple(parse_sector(f"{float(first)}:{float(last)}") for first, last in given)
    except (TypeError, ValueError):
        raise InputError(
            f"ignore_from is {given!r}, expected pairs of different azimuths from 0 to 360, as in [(350, 20)]"
        ) from None
    if sectors and model.geometry is None:
        raise InputError(
            "ignoring a direction needs the sensors' positions, and the model has none; train it with them"
        )
    return sectors


class Detector:
    """Finds events in a stream of samples, whatever the lengths of the blocks that it comes in.

    `first_sample` is the number of the first sample. With `adapt`, the detector follows drift and weather,
    and takes a rise that lasts `relearn_after_s` as the new background (by default 30 s, or 50 of the
    shortest windows or 8 of the longest if that is more). With `single_sensor_events`, a burst that only a
    few sensors have is an event and not a notice. An event that stays under `min_excess_db` is dropped. With
    `trace`, `take_trace` gives the statistic. With `defer_fits`, new filters are fitted by the caller: see
    `take_fit`. Events from the sectors `ignore_from`, each from one azimuth clockwise to another, are marked
    as `ignored`.
    """

    def __init__(
        self,
        model: Model,
        *,
        first_sample: int = 0,
        adapt: bool = True,
        relearn_after_s: float | None = None,
        single_sensor_events: bool = False,
        trace: bool = False,
        min_excess_db: float = 0.0,
        defer_fits: bool = False,
        ignore_from: Iterable[tuple[float, float]] = (),
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(
                f"model is a {type(model).__name__}, expected a Model from train() or Model.load()"
            )
        if relearn_after_s is not None:
            positive("relearn_after_s", relearn_after_s)
        if not (isinstance(min_excess_db, Real) and 0 <= float(min_excess_db) < math.inf):
            raise InputError(
                f"min_excess_db is {min_excess_db!r}, expected a number of decibels from zero up"
            )
        self._trained: Model = model
        self._min_excess_db: float = min_excess_db
        self._defer_fits: bool = defer_fits
        self._options: Options = Options(
            adapt, relearn_after_s, single_sensor_events, _sectors(ignore_from, model)
        )
        self._tracing: bool = trace
        self.reset(first_sample)

    def reset(self, first_sample: int = 0) -> None:
        """Start a new stream with the model that was given, forgetting all that was seen and learned."""
        model = self._trained
        self._reporter = Reporter(model, whole_number("first_sample", first_sample), self._min_excess_db)
        self._traces = TraceQueue() if self._tracing else None
        self._pipeline = Pipeline(model, self._options, self._reporter, self._traces)
        self._adaptation = (
            Adaptation(self._pipeline, self._reporter, self._defer_fits) if self._options.adapt else None
        )
        self._piece_samples = max(_PIECE_VALUES // model.channels, 48 * model.taps, _PIECE_SAMPLES)
        self._piece_samples = min(
            self._piece_samples, max(_MOST_PIECE_VALUES // model.channels, 4 * model.taps)
        )

    def __del__(self) -> None:
        # The search and the pipeline refer to each other. Left so, a server that replaces detectors would
        # keep their samples until Python's next full collection, which may be hours away.
        if hasattr(self, "_pipeline"):
            self._pipeline.search = self._pipeline.steered = None

    # Broken input overflows. That is found and dealt with, so NumPy need not warn of it.
    @np.errstate(over="ignore", invalid="ignore")
    def _feed(self, samples: Array, is_skipped: bool = False) -> None:
        pipeline, adaptation = self._pipeline, self._adaptation
        for start in range(0, len(samples), self._piece_samples):
            pipeline.front.append(samples[start : start + self._piece_samples], is_skipped)
            while pipeline.step(adaptation.due_clock if adaptation else NEVER):
                if adaptation:
                    adaptation.attend()
            pipeline.tidy()

    def _restart(self, missing_samples: int) -> None:
        position = self._pipeline.front.position
        self._feed(self._pipeline.begin_ending(), is_skipped=True)
        self._pipeline.restart(position + missing_samples)

    def _take_updates(self) -> list[Event | Notice]:
        updates, self._reporter.updates = self._reporter.updates, []
        return updates

    def process(self, block: ArrayLike) -> list[Event | Notice]:
        """Take (n_samples, n_channels) more. Returns the events that started or ended, and notices."""
        samples = as_samples(block, self._trained.channels, self._trained.channel_names)
        if (samples.dtype.kind == "c") != self._trained.is_complex:
            self._trained.check_input(samples.shape[1], self._trained.rate_hz, samples.dtype.kind == "c")
        if self._traces:
            self._traces.trim()
        self._feed(samples)
        return self._take_updates()

    def skip(self, n_samples: int) -> list[Event | Notice]:
        """Move the clock over missing samples. An open event outlasts a short gap, but not a long one."""
        n_samples, first = whole_number("n_samples", n_samples, 0), self.next_sample
        if n_samples == 0:
            return []
        if n_samples <= self._pipeline.bridged_samples:
            self._feed(
                np.broadcast_to(np.float32(np.nan), (n_samples, self._trained.channels)), is_skipped=True
            )
        else:
            self._restart(n_samples)
        seconds, position = n_samples / self._trained.rate_hz, first - self._reporter.first_sample
        self._reporter.notice(
            "gap", position, f"{n_samples} samples ({seconds:.4g} s) are missing from sample {first} on"
        )
        return self._take_updates()

    def flush(self) -> list[Event | Notice]:
        """End of input: decide on what is left, and end an open event. More may follow on the same clock."""
        self._restart(0)
        return self._take_updates()

    def retune(self) -> list[Event | Notice]:
        """The receiver has been retuned, or its gain set: what follows is another background, and no
        event."""
        position = self._pipeline.front.position
        self._restart(0)
        if self._adaptation:
            self._adaptation.declare_change()
        message = "the receiver was retuned; detection goes on against the recent past"
        self._reporter.notice(
            "background", position, message + ", until the new background is learned" * self._options.adapt
        )
        return self._take_updates()

    def take_fit(self) -> Refit | None:
        """With `defer_fits`: a job that is due, once. Its `run()` is slow, and may be called in any
        process."""
        if self._adaptation is None:
            return None
        job, self._adaptation.job = self._adaptation.job, None
        return job

    def finish_fit(self, outcome: Outcome | None) -> list[Event | Notice]:
        """Hand back what the job's `run()` gave, or None if it failed. It takes effect within a few
        windows."""
        if self._adaptation:
            self._adaptation.finish_fit(outcome)
        return self._take_updates()

    @property
    def next_sample(self) -> int:
        """The number that the next sample will have."""
        return self._reporter.first_sample + self._pipeline.front.position

    @property
    def model(self) -> Model:
        """The model in use. Adapting replaces it with a new one."""
        return self._pipeline.model

    @property
    def health(self) -> Health:
        pipeline, order = self._pipeline, self._reporter.order
        episodes, states = pipeline.search.episodes.open if pipeline.search else [], pipeline.channels.states
        unsearched, arrival = dict(pipeline.front.unsearched), pipeline.steered and pipeline.steered.arrival
        swells = ("swells",) if pipeline.thresholds.is_swelling else ()
        return Health(
            in_event=any(
                each and each.is_event and each.announced_by is not None for each in (*episodes, arrival)
            ),
            relearning=self._adaptation is not None and self._adaptation.is_changing,
            channels=states if order is None else tuple(states[channel] for channel in np.argsort(order)),
            level_db=pipeline.level_db,
            withheld_samples=unsearched.get("gap", 0) + unsearched.get("fault", 0),
            unsearched=unsearched,
            tracking=(pipeline.front.filter.tracking,) if pipeline.front.filter.tracking else swells,
            near_misses=pipeline.near_misses,
            too_small=self._reporter.too_small,
        )

    @property
    def unsearched_samples(self) -> int:
        """The sum of `health.unsearched`, which is quick enough to ask for after every block."""
        return self._pipeline.front.unsearched.total()

    def take_trace(self) -> Trace | None:
        """The oldest unbroken run of steps not yet taken. After a long gap there may be another behind it."""
        return self._traces.take() if self._traces else None

    def coarsen_trace(self, is_coarse: bool) -> None:
        """A coarse trace costs almost nothing. Its steps are as long as the calls, or a quarter of a second,
        and it has no input levels."""
        if self._traces:
            self._traces.is_coarse = is_coarse

    def stagger_reviews(self, phase: float) -> None:
        """Shift the reviews of the background by `phase`, from 0 to 1, of the time between them.

        A review takes as long as a few dozen blocks, so streams that begin together should not all have
        theirs at once. Call this before the first block.
        """
        if self._adaptation:
            self._adaptation.stagger(phase)

    def long_call_due(self, n_samples: int) -> bool:
        """Whether processing that many more samples may redesign the filter, which can take seconds."""
        pipeline = self._pipeline
        cells = (pipeline.front.position + n_samples) // pipeline.layout.cell_samples - pipeline.front.cell
        screening = pipeline.front.screening
        if screening.has_fault_since(pipeline.front.cell // screening.step_cells, pipeline.channels.active):
            return True
        return self._adaptation is not None and self._adaptation.may_fit_within(cells)

    @property
    def grid_samples(self) -> int:
        """Two detectors whose `first_sample`s differ by a multiple of this test the same windows."""
        layout = self.model.layout
        return math.lcm(self.model.timing.step_cells, *layout.stride_cells) * layout.cell_samples

    @property
    def memory_samples(self) -> int:
        """Without adaptation, older input has no say, except in an event or a sensor's absence."""
        layout = self.model.layout
        cells = self._pipeline.grace_cells + 2 * reach_cells(layout.window_cells[-1])
        return cells * layout.cell_samples + 8 * (layout.longest_samples + layout.shortest_samples)


def scan(model: Model, x: ArrayLike, **options: Any) -> list[Event]:
    """The events in x, (n_samples, n_channels), ended and in order. `options` are `Detector`'s."""
    detector = Detector(model, **options)
    samples = as_samples(x, model.channels, model.channel_names)
    refuse_clocks(samples)
    updates = detector.process(samples) + detector.flush()
    events = [update for update in updates if isinstance(update, Event) and update.state == "ended"]
    return sorted(events, key=lambda event: event.start_sample)
