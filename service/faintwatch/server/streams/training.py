"""One attempt at a new model for a stream: its span, its job, and the frames that wait for the outcome."""

import math
import pickle
import time
from collections.abc import Callable
from functools import partial

from faintwatch import Model
from faintwatch.design.recipe import Signature
from faintwatch.server.fitting.jobs import FitJob, FitOutcome, TrainingTask
from faintwatch.server.fitting.span import TrainingSpan
from faintwatch.server.ingest.matching import Selection, StreamFormat
from faintwatch.server.ingest.ordering import ReceivedFrame
from faintwatch.server.storage.models import KeptModel
from faintwatch.server.storage.origins import Origin
from faintwatch.server.streams.backlog import Backlog, Item
from faintwatch.server.streams.context import StreamContext
from faintwatch.server.streams.ledger import Ledger
from faintwatch.server.workers.messages import Note
from faintwatch.settings import StreamSettings


class Training:
    """`ledger` is given for a first training, which has the samples to itself and so accounts for them."""

    def __init__(
        self, name: str, selection: Selection, n_samples: int, context: StreamContext, ledger: Ledger | None
    ) -> None:
        self.selection = selection
        self.span = TrainingSpan(n_samples)
        self.waiting = Backlog()
        """What comes during the fit. It stays empty in a retraining, where the old model takes all."""
        self._name = name
        self._context = context
        self._ledger = ledger
        self._job: FitJob | None = None

    @property
    def progress(self) -> float:
        return self.span.filled / self.span.n_samples

    @property
    def n_bytes(self) -> int:
        return self.span.n_samples * self.selection.format.bytes_per_sample

    def gather(self, arrival: ReceivedFrame) -> None:
        """Raises RefusalError if the frame lacks the channels."""
        n_samples = self.span.add(arrival, self.selection.columns(StreamFormat.of(arrival.frame)))
        if self._ledger is None:
            return
        # The span's last samples stay counted as queued, so the stream shows work in hand during the fit.
        if not self.span.is_full:
            self._ledger.count_gathered(n_samples)
        elif n_samples < arrival.frame.n_samples:
            arrival.drop_first(n_samples)
            self.waiting.add(arrival)

    def interrupt(self, *, has_ended: bool) -> None:
        """The span is kept for the next wake. But that may never come, so no sample is left undecided."""
        self.span.mark_join()
        if self._give_up_searching() and (has_ended or self._ledger is not None):
            advice = "; send more, shorten --train-for, or give a model" if has_ended else ""
            self.tell_unfinished("the stream ended" if has_ended else "the samples broke off", advice)

    def tell_unfinished(self, what: str, advice: str = "") -> None:
        if self.span.filled:
            amount = f"{self.seconds(self.span.filled)} gathered of {self.seconds(self.span.n_samples)}"
            cost = "" if self._ledger is None else ", so nothing was searched for events"
            self._tell(Note("training", f"{what} during training, with {amount}{cost}{advice}"))

    def fit(
        self,
        settings: StreamSettings,
        signatures: list[Signature],
        on_done: Callable[[KeptModel | str], None],
    ) -> None:
        """`on_done` gets the model, or the reason why there is none."""
        _, rate_hz, _, names = self.selection.format
        planner = self._context.planner
        options = planner.training_options(settings, rate_hz)
        if names is not None and len(set(names)) == len(names):
            options["channel_names"] = names
        pickled, buffers = TrainingTask(
            self.span.samples, self.span.joins, rate_hz, options, signatures
        ).pickled()
        finish = partial(self._finish, planner.origin(settings), on_done)
        self._job = FitJob(self._name, pickled, finish, is_urgent=self._ledger is not None, buffers=buffers)
        self._context.fits.submit(self._job)

    def close(self, *, search_span: bool) -> list[Item]:
        """Returns all that is still to be searched, in order."""
        if self._job is not None:
            self._context.fits.cancel(self._job)
            self._job = None  # It refers back to here, and would keep the span's memory until a collection.
        if self._ledger is not None and search_span:
            self._ledger.count_requeued()
            return [*self.span.to_search(), *self.waiting]
        self._give_up_searching()
        return list(self.waiting)

    def _finish(
        self, origin: Origin, on_done: Callable[[KeptModel | str], None], outcome: FitOutcome
    ) -> None:
        if outcome.pickled_result is None:
            on_done(f"training failed: {outcome.problem}")
            return
        model: Model = pickle.loads(outcome.pickled_result)
        kept = KeptModel(model, origin, time.time())
        summary = f"learned the background from {self.seconds(self.span.filled)}, as model {model.id}."
        note = Note("trained", " ".join([summary, *model.notes]), self.span.next_sample)
        # Whoever sees the notice can count on the model to outlast a crash.
        self._context.models.save(
            self._name, kept, then=partial(self._context.publisher.notice, self._name, note)
        )
        on_done(kept)

    def _give_up_searching(self) -> int:
        n_samples = self.span.give_up_searching()
        if self._ledger is not None:
            self._ledger.count_span_given_up(n_samples)
        return n_samples

    def seconds(self, n_samples: int) -> str:
        return f"{n_samples / self.selection.format.rate_hz:.4g} s"

    def _tell(self, note: Note) -> None:
        self._context.publisher.notice(self._name, note)


def span_samples(settings: StreamSettings, watched: StreamFormat) -> int:
    """How many samples a stream trains on."""
    if settings.train_for is not None:
        return max(settings.train_for.samples(watched.rate_hz), 100)  # Any less would only fail more often.
    # Twenty seconds suits sound. Slow sensors need more time, and radios have samples to spare.
    most = min(2_000_000, 2**27 // watched.bytes_per_sample)
    longest_window = max((window.samples(watched.rate_hz) for window in settings.window), default=0)
    return max(min(max(math.ceil(20 * watched.rate_hz), 60_000), most), 50 * longest_window)
