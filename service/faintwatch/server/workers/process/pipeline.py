"""One stream in a worker: from its steps to its reports, through training to watching.

A stream that retrains goes on watching with its old model until the new one is there.
"""

from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

from numpy.typing import NDArray

from faintwatch import Model
from faintwatch.errors import InputError
from faintwatch.server.fitting.process import Trainer
from faintwatch.server.fitting.span import TrainingSpan
from faintwatch.server.workers.messages import (
    SLOT_BYTES,
    Command,
    Condition,
    Note,
    Plan,
    Report,
    Samples,
    StreamFormat,
)
from faintwatch.server.workers.process.clock import Clock
from faintwatch.server.workers.process.file_writer import FileWriter
from faintwatch.server.workers.process.kernel import KernelLoader
from faintwatch.server.workers.process.live_detector import LiveDetector
from faintwatch_client.wire import Frame

_INTERRUPTIONS = {
    "end": "the stream ended",
    "silence": "the stream fell silent",
    "restart": "the sender restarted",
    "stop": "the server stopped",
    "gap": "there was a gap",
}


class Pipeline:
    """For one thread at a time. Each method adds what it has to say to the `report` that it is given."""

    def __init__(self, plan: Plan, disk: FileWriter, trainer: Trainer) -> None:
        self.plan = plan
        self._disk = disk
        self._trainer = trainer
        self._clock = Clock(plan.format.rate_hz)
        self._kernel = KernelLoader(plan.watched)
        self._live: LiveDetector | None = None
        self._gathering: TrainingSpan | None = None
        self._next_sample: int | None = None

    def effort(self, step: Samples | Command) -> Literal["little", "fitting", "training"]:
        """Whether a step may take long enough to hold up other streams."""
        if self._live is None and self._gathering is None:
            return "fitting"
        if isinstance(step, Samples):
            if self._gathering is not None and step.n_samples >= self._gathering.missing:
                return "training"
            if self._kernel.is_due:
                return "fitting"
            gap = 0 if self._next_sample is None else step.first_sample - self._next_sample
            if self._live is not None and self._live.detector.long_call_due(gap + step.n_samples):
                return "fitting"
        return "little"

    @property
    def is_open(self) -> bool:
        return self._live is not None or self._gathering is not None

    def open(self) -> None:
        """Resume from the saved model, or else begin with the given one, or else train."""
        plan, model = self.plan, None
        if plan.saved_model.exists():
            path, model = plan.saved_model, Model.load(plan.saved_model, max_bytes=plan.max_model_bytes)
            if StreamFormat(model.channels, model.rate_hz, model.is_complex).mismatch(
                plan.watched, "the model"
            ):
                model = None
        if model is None and plan.settings.model is not None:
            path, model = plan.settings.model, _given_model(plan.settings.model, plan.max_model_bytes)
        if model is None:
            self._gathering = TrainingSpan(plan.train_samples)
        else:
            self._live = LiveDetector(plan, model, path.stat().st_mtime, self._clock, self._disk)

    def process(self, step: Samples, payload: bytes | memoryview, report: Report) -> None:
        plan, first = self.plan, step.first_sample
        channels, rate_hz, _ = plan.format
        frame = Frame(
            plan.stream, first, channels, rate_hz, step.dtype, step.n_samples, payload, scale=step.scale
        )
        block = frame.samples() if plan.picked is None else frame.samples()[:, plan.picked]
        if self._kernel.is_due:
            self._kernel.load()
        self._kernel.count(len(block))
        if self._next_sample not in (None, first):
            self._interrupt_gathering("gap", report)
        self._next_sample = first + len(block)
        self._clock.add(step.times)
        while len(block) and self._gathering is not None:
            head = block[: self._gathering.missing]
            self._gather(self._gathering, first, head, report)
            first, block = first + len(head), block[len(head) :]
        if len(block) and self._live is not None:
            self._live.process(first, block, report)
            self._clock.forget_before(min(first, self._next_sample - self._live.history))
        report.samples += step.n_samples

    def command(self, command: Command, report: Report) -> None:
        if command == "retrain":
            self._gathering = TrainingSpan(self.plan.train_samples)
            return
        if command != "forget":
            self._interrupt_gathering(command, report)
        if self._live is not None:
            if command == "restart":
                self._live.restart(report)
            else:
                self._live.flush(report)
            self._live.save_model(now=command in ("stop", "forget"))
        if command == "restart":
            self._next_sample = None
            self._clock.reset()

    def describe(self, report: Report) -> None:
        report.condition = Condition() if self._live is None else self._live.condition(report)
        if self._gathering is not None:
            report.condition.progress = self._gathering.filled / self._gathering.n_samples

    def save_model(self) -> None:
        if self._live is not None:
            self._live.save_model()

    def _gather(self, gathering: TrainingSpan, first: int, block: NDArray[Any], report: Report) -> None:
        gathering.add(first, block)
        if self._live is not None:
            self._live.process(first, block, report)
        if gathering.missing:
            return
        span, rate_hz = gathering.span(), self.plan.format.rate_hz
        try:
            model = self._trainer.train(span, rate_hz, self._training_options())
        except InputError as error:
            sequel = "keeping the old model" if self._live else "trying again on the samples that follow"
            report.notes.append(Note("training", f"training failed: {error} ({sequel})", first))
            self._gathering = None if self._live else TrainingSpan(self.plan.train_samples)
            return
        old, self._gathering = self._live, None
        if old is not None:
            old.flush(report)
        self._live = LiveDetector(self.plan, model, None, self._clock, self._disk)
        if saving := self._live.save_model(now=True):
            saving.result()  # Whoever sees the notice can count on the model to outlast a crash.
        summary = f"learned the background from {len(span) / rate_hz:.4g} s, as model {model.id}."
        report.notes.append(Note("trained", " ".join([summary, *model.notes]), first + len(block)))
        if old is None:
            # Nothing has looked at the span yet. This also has the filter settled by the first new sample.
            step = max(SLOT_BYTES // span[0].nbytes, 1)
            for start in range(0, len(span), step):
                self._live.process(gathering.first_sample + start, span[start : start + step], report)

    def _training_options(self) -> dict[str, Any]:
        settings = self.plan.settings
        options = settings.training_options(self.plan.format.rate_hz)
        if settings.model is not None:  # Go on looking for what the given model was made to find.
            given = _given_model(settings.model, self.plan.max_model_bytes)
            options["windows_s"] = options["windows_s"] or given.windows_s
            options["band_hz"] = options["band_hz"] or given.band_hz
            options["channel_names"] = given.channel_names
            if "false_alarms_per_hour" not in settings.model_fields_set:
                options["false_alarms_per_hour"] = given.false_alarms_per_hour
        return options

    def _interrupt_gathering(self, cause: str, report: Report) -> None:
        gathering, rate_hz = self._gathering, self.plan.format.rate_hz
        if gathering is None or not gathering.filled:
            return
        message = (
            f"{_INTERRUPTIONS[cause]} during training, with {gathering.filled / rate_hz:.4g} s gathered "
            f"of {gathering.n_samples / rate_hz:.4g} s"
        )
        if self._live is None:
            message += ", so nothing was searched for events"
        if cause == "end":
            message += "; send more, shorten --train-for, or give a model"
        report.notes.append(Note("training", message, self._next_sample))
        if cause != "silence":  # A silent sender may yet go on where it left off.
            gathering.start_again(after_gap=cause == "gap")


def prepare(path: Path, max_bytes: int) -> None:
    """Load a given model, and the kernel if its streams will want that, before any frame has to wait."""
    model = _given_model(path, max_bytes)
    if (kernel := KernelLoader(StreamFormat(model.channels, model.rate_hz, model.is_complex))).is_due:
        kernel.load()


@lru_cache(maxsize=64)
def _given_model(path: Path, max_bytes: int) -> Model:
    return Model.load(path, max_bytes=max_bytes)
