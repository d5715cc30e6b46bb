"""One stream: the owner of its phase (see `life`), and so of its model and its training.

`detection.kept` is set in just the phases with a model, and `training` in just those that gather or fit.
"""

from collections.abc import Callable
from functools import partial

from faintwatch.server.ingest.matching import RefusalError, Selection, StreamFormat
from faintwatch.server.ingest.ordering import ReceivedFrame
from faintwatch.server.storage.models import KeptModel
from faintwatch.server.streams.backlog import Backlog, Item
from faintwatch.server.streams.context import StreamContext
from faintwatch.server.streams.detection import Detection
from faintwatch.server.streams.ledger import Ledger
from faintwatch.server.streams.life import GATHERS, TRANSITIONS, WITH_MODEL, Change, Phase
from faintwatch.server.streams.planning import how_to_change
from faintwatch.server.streams.reception import Reception
from faintwatch.server.streams.retraining import RetrainSchedule
from faintwatch.server.streams.signatures import Signatures
from faintwatch.server.streams.training import Training, span_samples
from faintwatch.settings import StreamSettings
from faintwatch_client.wire import Frame


class Stream:
    """`now` is the listening clock. `on_change` is called whenever the stream's queues may have changed."""

    def __init__(self, name: str, context: StreamContext, on_change: Callable[["Stream"], None]) -> None:
        self.name = name
        self.phase = Phase.IDLE
        self.ledger = Ledger()
        self.reception = Reception(name, self.ledger, context, self._route)
        self.detection = Detection(name, self.ledger, context, self.changed)
        self.signatures = Signatures(self.detection, context, self._replace_model)
        self.training: Training | None = None
        self.schedule = RetrainSchedule()
        self.format: StreamFormat | None = None
        """That of the latest frame that fitted."""
        self._context = context
        self._on_change = on_change
        self._refused_lately: dict[StreamFormat, tuple[str, str]] = {}
        self._notify = self.reception.notify
        self.settings = self._adjusted_settings()
        self.reception.silent_after = self.settings.silent_after

    @property
    def adjusted(self) -> list[str]:
        """The names of the settings that an operator has overridden."""
        return sorted(self._context.adjustments.get(self.name).overrides)

    @property
    def backlogs(self) -> list[Backlog]:
        return [self.detection.backlog, *([self.training.waiting] if self.training else [])]

    @property
    def queued_bytes(self) -> int:
        waiting_bytes = self.training.waiting.n_bytes if self.training else 0
        return self.detection.backlog.n_bytes + waiting_bytes + self.reception.ordering.waiting_bytes

    @property
    def has_work(self) -> bool:
        return self.phase is Phase.FITTING or self.detection.has_work

    def receive(self, frame: Frame, now: float) -> None:
        """Raises RefusalError for a frame that does not fit."""
        self.reception.carry_names(frame)
        found = StreamFormat.of(frame)
        if self.phase is Phase.IDLE:
            self._open_unless_just_refused(found)
        else:
            try:
                self._selection.columns(found)
            except RefusalError as error:
                if not self._may_be_another_array(frame.run, now):
                    advice = "" if self.settings.model else f"; {how_to_change(self.name)}"
                    raise RefusalError(error.reason, f"{error}{advice}") from None
                self._open(found)
                self.reception.begin_anew()
        self.format = found
        self.reception.offer(frame, now)
        self.changed()

    def retrain(self) -> None:
        """Raises RefusalError if there is no room for it."""
        if self.phase is not Phase.IDLE:
            self._train(self._training_selection())
        self.schedule.is_asked, self._refused_lately = True, {}
        self.changed()

    def adjust(self, values: dict[str, float], *, reset: bool, then: Callable[[str], None]) -> None:
        """Override settings of sensitivity. `then` is told what holds, once that would outlast a crash."""
        store, given = self._context.adjustments, self._context.planner.settings.for_stream(self.name)
        before = store.get(self.name).model_copy(update={"overrides": {}} if reset else {})
        store.save(self.name, after := before.with_overrides(values, given))
        self.settings = self._adjusted_settings()
        if self.phase in WITH_MODEL:
            self.detection.follow(self.settings)
        chosen = " and ".join(f"{name} {each.value:g}" for name, each in after.overrides.items())
        outcome = f"has {chosen}, in place of its settings" if chosen else "follows its settings"
        self._notify("adjusted", f"the stream now {outcome}")
        store.when_written(self.name, partial(then, f"{self.name} now {outcome}"))
        self.changed()

    def reconfigure(self) -> None:
        """Follow the planner's settings."""
        self.settings = self._adjusted_settings()
        self.reception.silent_after, self._refused_lately = self.settings.silent_after, {}
        if self.phase is not Phase.IDLE:
            try:
                self._follow_settings()
            except RefusalError as error:
                if error.reason == "training" and self.phase in WITH_MODEL:
                    self.give_up_retraining(f"cannot retrain yet: {error}")
                else:
                    self._notify("settings", f"the stream does not fit the new settings: {error}")
                    self._discard(self._change(Change.RESET))
        self.changed()

    def tend(self, now: float) -> None:
        """Call once a second."""
        self.reception.tend(now, has_work=self.has_work)
        self._refused_lately = {}
        if self.reception.has_ended and self.phase in WITH_MODEL and not self.has_work:
            self.detection.coverage.excuse()
        self._retrain_if_due()
        self.changed()

    def give_up_retraining(self, why: str) -> None:
        self._change(Change.GIVE_UP)
        self.schedule.is_asked = False
        self._put_off(why)

    def stop(self, why: str) -> None:
        """Give up what waits, and end any open event. No frame may follow."""
        self.reception.ordering.decide()
        self.signatures.close(why)
        if self.training is not None:
            self.training.tell_unfinished(why)
        self.detection.shed(self.detection.backlog, 0, why)
        self._discard(self._change(Change.RETIRE))
        self.changed()

    def _adjusted_settings(self) -> StreamSettings:
        store, given = self._context.adjustments, self._context.planner.settings.for_stream(self.name)
        before = store.get(self.name)
        store.save(self.name, after := before.following(given))
        for name in before.overrides.keys() - after.overrides.keys():
            self._notify(
                "adjusted", f"{name} has changed in the settings, so the operator's value is dropped"
            )
        return after.applied_to(given)

    def _change(self, change: Change, training: Training | None = None) -> list[Item]:
        """The one place where the phase changes. Returns what was waiting for a first model."""
        had_model, self.phase = self.phase in WITH_MODEL, TRANSITIONS[self.phase][change]
        if change is Change.SPAN_FULL:
            return []
        if had_model and self.phase not in WITH_MODEL:
            self.detection.close()
        old, self.training = self.training, training
        return [] if old is None else old.close(search_span=old.selection is self.detection.selection)

    @property
    def _selection(self) -> Selection:
        """The one that frames must fit."""
        if self.detection.selection is not None:
            return self.detection.selection
        assert self.training is not None
        return self.training.selection

    def _open_unless_just_refused(self, first: StreamFormat) -> None:
        """Opening reads the saved models, which is too much to do for each of a flood of refused frames."""
        if first in self._refused_lately:
            raise RefusalError(*self._refused_lately[first])
        try:
            self._open(first)
        except RefusalError as error:
            self._refused_lately = {first: (error.reason, str(error))} if error.reason != "training" else {}
            raise

    def _open(self, first: StreamFormat) -> None:
        """Begin with frames like this. If that raises RefusalError, nothing has changed."""
        start = self._start(first, afresh=self.schedule.is_asked)
        selection = Selection(first, self.settings.channels) if start is None else start[1]
        n_samples = self._reserve(selection) if start is None else None
        self._discard(self._change(Change.RESET))
        self.format = first
        if start is None:
            self._train(selection, n_samples)
        else:
            self._watch(*start)

    def _start(self, first: StreamFormat, *, afresh: bool) -> tuple[KeptModel, Selection] | None:
        context, kept = self._context, self.detection.kept
        return context.planner.start(self.name, self.settings, first, context.models, kept, afresh=afresh)

    def _follow_settings(self) -> None:
        assert self.format is not None
        kept, training = self.detection.kept, self.training
        start = self._start(self.format, afresh=True)
        if start is not None and start[0] is not kept:
            self._watch(*start)
            return
        selection = self._training_selection()
        self.schedule.start_over()
        if kept is not None:
            self.detection.follow(self.settings)
        if training is None:
            self._retrain_if_due()
        elif kept is not None and not self._why_retrain():
            self._change(Change.GIVE_UP)
        elif training.selection.picks != selection.picks:
            self._train(selection)
        elif self.phase in GATHERS:
            training.span.resize(self._reserve(selection))

    def _may_be_another_array(self, run: object, now: float) -> bool:
        """Whether a frame that does not fit is from a new array under this name, and not a fault."""
        reception, ordering = self.reception, self.reception.ordering
        if ordering.waiting_bytes or self.has_work:
            return False
        if self.schedule.is_asked:
            return reception.is_silent or ordering.ended
        is_new_run = run not in (None, ordering.run) and ordering.is_quiet(now)
        return self.phase is Phase.GATHERING and (reception.is_silent or is_new_run)

    def _route(self, item: Item) -> None:
        """Take the next of the stream's frames and commands to wherever the phase has them go."""
        if self.phase is Phase.FITTING and self.training is not None:
            self.training.waiting.add(item)
        elif not isinstance(item, ReceivedFrame):
            if self.phase in GATHERS and self.training is not None:
                self.training.interrupt(has_ended=self.reception.has_ended)
            if self.phase in WITH_MODEL:
                self.detection.add(item)
        elif item.is_from_span:
            self.detection.add(item)
        elif self.phase in WITH_MODEL or self.phase is Phase.GATHERING:
            self._route_frame(item)
        else:
            self._discard([item])

    def _route_frame(self, arrival: ReceivedFrame) -> None:
        try:
            arrival.columns = self._selection.columns(StreamFormat.of(arrival.frame))
        except RefusalError:  # It was let in under other settings.
            self._discard([arrival])
            return
        if self.phase in WITH_MODEL:
            self.detection.add(arrival)
        if self.phase in GATHERS:
            self._gather(arrival)

    def _discard(self, items: list[Item]) -> None:
        self.ledger.count_passed_over(
            sum(item.frame.n_samples for item in items if isinstance(item, ReceivedFrame))
        )

    def _watch(self, kept: KeptModel, selection: Selection) -> None:
        self.detection.open(kept, selection, self.settings)
        for item in self._change(Change.MODEL):
            self._route(item)
        self.schedule.start_over()
        self.signatures.align()
        self._retrain_if_due()

    def _replace_model(self, kept: KeptModel) -> None:
        """With one that has other signatures. A retraining that is under way goes on."""
        assert self.detection.selection is not None
        self.detection.open(kept, self.detection.selection, self.settings)
        self.changed()

    def _training_selection(self) -> Selection:
        assert self.format is not None
        if self._selection.picks == self.settings.channels:
            return self._selection
        return Selection(self.format, self.settings.channels)

    def _reserve(self, selection: Selection) -> int:
        n_samples = span_samples(self.settings, selection.format)
        self._context.reserve(self.name, n_samples * selection.format.bytes_per_sample)
        return n_samples

    def _train(self, selection: Selection, n_samples: int | None = None) -> None:
        ledger = None if self.phase in WITH_MODEL else self.ledger
        training = Training(
            self.name, selection, n_samples or self._reserve(selection), self._context, ledger
        )
        for item in self._change(Change.TRAIN, training):
            self._route(item)

    def _why_retrain(self) -> str | None:
        return self.schedule.reason(self.detection, self._context.planner, self.settings)

    def _retrain_if_due(self) -> None:
        if self.phase is Phase.WATCHING and self.schedule.may_try and (why := self._why_retrain()):
            try:
                self._train(self._training_selection())
            except RefusalError as error:
                self._put_off(f"cannot retrain yet, though {why}: {error}")
            else:
                self._notify("training", f"retraining, as {why}; the old model watches meanwhile")

    def _put_off(self, why: str) -> None:
        again = f", and trying again in {self.schedule.put_off():g} s" if self._why_retrain() else ""
        self._notify("training", f"{why} (keeping the old model{again})")

    def _gather(self, arrival: ReceivedFrame) -> None:
        assert self.training is not None
        try:
            self.training.gather(arrival)
        except RefusalError as error:
            self.give_up_retraining(f"training failed: {error}")
            return
        if self.training.span.is_full:
            self._change(Change.SPAN_FULL)
            signatures = self.signatures.for_new_model(self.training.selection)
            self.training.fit(self.settings, signatures, self._fitted)

    def _fitted(self, outcome: KeptModel | str) -> None:
        assert self.training is not None
        selection = self.training.selection
        if isinstance(outcome, KeptModel):
            self.schedule.is_asked = False
            self._watch(outcome, selection)
        elif self.phase in WITH_MODEL:
            self.give_up_retraining(outcome)
        else:
            self._notify("training", f"{outcome} (trying again on the samples that follow)")
            self._train(selection, span_samples(self.settings, selection.format))
        self.changed()

    def changed(self) -> None:
        self.detection.is_active = not (self.reception.is_silent or self.reception.has_ended)
        self._on_change(self)
