"""The streaming detector."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from faintwatch.detection.chain import Handover, Options
from faintwatch.detection.reporter import Reporter
from faintwatch.detection.tracer import TraceQueue
from faintwatch.detection.updates import Event, Health, Notice, Trace
from faintwatch.detection.watch import Watch
from faintwatch.errors import InputError
from faintwatch.model.model import Model
from faintwatch.polymat.matrix import Array, whole_number
from faintwatch.training.checks import as_samples, positive

# Input is worked through in pieces of about this many values, which bounds memory and suits the cache.
_PIECE_VALUES, _PIECE_SAMPLES = 1 << 19, 3 << 14


class Detector:
    """Finds events in a stream of samples, whatever the lengths of the blocks that it comes in.

    `first_sample` is the number of the first sample. With `adapt`, the detector follows slow drift, and
    takes a rise that lasts `relearn_after_s` as the new background (by default 30 s, or 50 of the longest
    windows if that is more). With `single_sensor_events`, a burst that one sensor explains is an event and
    not a notice. With `trace`, `take_trace` gives the statistic.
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
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(
                f"model is a {type(model).__name__}, expected a Model from train() or Model.load()"
            )
        if relearn_after_s is not None:
            positive("relearn_after_s", relearn_after_s)
        self._trained = model
        self._options = Options(adapt, relearn_after_s, single_sensor_events)
        self._tracing = trace
        self.reset(first_sample)

    def reset(self, first_sample: int = 0) -> None:
        """Start a new stream with the model that was given, forgetting all that was seen and learned."""
        self._reporter = Reporter(self._trained, whole_number("first_sample", first_sample))
        self._traces = TraceQueue() if self._tracing else None
        self._withheld_samples = 0
        self._begin(Handover(self._trained, self._trained.bank(), {}), 0)

    def _begin(self, handover: Handover, position: int) -> None:
        self._watch = Watch(handover, self._options, position, self._reporter, self._traces)
        self._piece_samples = max(
            _PIECE_VALUES // handover.model.channels, 48 * handover.model.taps, _PIECE_SAMPLES
        )

    def _restart(self, position: int) -> None:
        self._withheld_samples += self._watch.withheld_samples
        self._begin(self._watch.handover(), position)

    def _feed(self, samples: Array, announced: bool = False) -> None:
        while len(samples):
            position = self._watch.position
            used = self._watch.process(samples[: self._piece_samples], announced)
            samples = samples[used:]
            if self._watch.successor:
                self._restart(position + used)

    def _take_updates(self) -> list[Event | Notice]:
        updates, self._reporter.updates = self._reporter.updates, []
        return updates

    def process(self, block: ArrayLike) -> list[Event | Notice]:
        """Take (n_samples, n_channels) more. Returns the events that started or ended, and notices."""
        samples = as_samples(block, self._trained.channels)
        if (samples.dtype.kind == "c") != self._trained.is_complex:
            self._trained.check_input(samples.shape[1], self._trained.rate_hz, samples.dtype.kind == "c")
        if self._traces:
            self._traces.trim()
        self._feed(samples)
        return self._take_updates()

    def skip(self, n_samples: int) -> list[Event | Notice]:
        """Move the clock over missing samples. An open event outlasts a short gap, but not a long one."""
        n_samples, position = whole_number("n_samples", n_samples, 0), self._watch.position
        if n_samples == 0:
            return []
        if n_samples <= self._watch.chain.bridged_samples:
            self._feed(
                np.broadcast_to(np.float32(np.nan), (n_samples, self._trained.channels)), announced=True
            )
        else:
            self._watch.finish()
            self._withheld_samples += n_samples
            self._restart(position + n_samples)
        seconds, first = n_samples / self._trained.rate_hz, self._reporter.first_sample + position
        self._reporter.notice(
            "gap", position, f"{n_samples} samples ({seconds:.4g} s) are missing from sample {first} on"
        )
        return self._take_updates()

    def flush(self) -> list[Event | Notice]:
        """End of input: decide on what is left, and end an open event. More may follow on the same clock."""
        position = self._watch.position
        self._watch.finish()
        self._restart(position)
        return self._take_updates()

    @property
    def next_sample(self) -> int:
        """The number that the next sample will have."""
        return self._reporter.first_sample + self._watch.position

    @property
    def model(self) -> Model:
        """The model in use. Adapting replaces it with a new one."""
        return self._watch.chain.model

    @property
    def health(self) -> Health:
        chain = self._watch.chain
        episode, absent = chain.episodes.open, chain.roster.causes
        return Health(
            in_event=episode is not None and episode.kind == "event",
            relearning=episode is not None and episode.kind == "change" and self._options.adapt,
            channels=tuple(absent.get(channel, "ok") for channel in range(chain.model.channels)),
            level_db=chain.level_db,
            withheld_samples=self._withheld_samples + self._watch.withheld_samples,
        )

    def take_trace(self) -> Trace | None:
        """The oldest unbroken run of steps not yet taken. After a long gap there may be another behind it."""
        return self._traces.take() if self._traces else None

    def long_call_due(self, n_samples: int) -> bool:
        """Whether processing that many more samples may redesign the filter, which can take seconds."""
        return self._watch.long_call_due(n_samples)

    @property
    def grid_samples(self) -> int:
        """Two detectors whose `first_sample`s differ by a multiple of this test the same windows."""
        layout = self.model.layout
        return math.lcm(self.model.timing.step_cells, *layout.stride_cells) * layout.cell_samples

    @property
    def memory_samples(self) -> int:
        """Without adaptation, older input has no say, except in an event or a sensor's absence."""
        layout = self.model.layout
        return self._watch.chain.grace_cells * layout.cell_samples + 8 * (
            layout.longest_samples + layout.shortest_samples
        )


def scan(model: Model, x: ArrayLike, **options: Any) -> list[Event]:
    """The events in x, (n_samples, n_channels), ended and in order. `options` are `Detector`'s."""
    detector = Detector(model, **options)
    updates = detector.process(x) + detector.flush()
    return [update for update in updates if isinstance(update, Event) and update.state == "ended"]
