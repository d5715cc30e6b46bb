"""Keeps the signatures of a stream's model in line with what operators have taught and removed.

What was taught is stored apart from any model. Whenever the stream gets a model that differs from it, be that
trained, given or loaded, a fit makes good the difference while that model watches.
"""

import pickle
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from faintwatch import Model
from faintwatch.design.recipe import Signature
from faintwatch.errors import InputError
from faintwatch.server.fitting.jobs import FitJob, FitOutcome
from faintwatch.server.fitting.signature_tasks import LearningTask, SignaturesTask
from faintwatch.server.ingest.matching import Selection
from faintwatch.server.storage.adjustments import ChannelSet, StoredSignature
from faintwatch.server.storage.models import KeptModel
from faintwatch.server.streams.context import StreamContext
from faintwatch.server.streams.detection import Detection
from faintwatch.server.workers.messages import Note
from faintwatch.training.signatures import MOST_SIGNATURES, check_name

_MAX_JOBS = 4

OnDone = Callable[[str | None], None]
"""Is given None when the change is in force, and otherwise what went wrong."""


def no_model_yet(stream: str) -> InputError:
    return InputError(f"{stream} has no model now; try again once it is sending, and has trained")


class Signatures:
    """`replace_model` puts a model in the place of the stream's, with the same channels."""

    def __init__(
        self, detection: Detection, context: StreamContext, replace_model: Callable[[KeptModel], None]
    ) -> None:
        self._name = detection.name
        self._detection = detection
        self._context = context
        self._replace_model = replace_model
        self._learning: dict[FitJob, OnDone] = {}
        self._aligning: FitJob | None = None
        self._waiting: list[OnDone] = []

    def learn(self, clips: Sequence[Path], name: str, ignore: bool, on_done: OnDone) -> None:
        """Raises InputError if it cannot begin."""
        check_name(name)
        kept, selection = self._detection.kept, self._detection.selection
        if kept is None or selection is None:
            raise no_model_yet(self._name)
        if len(self._learning) >= _MAX_JOBS:
            raise InputError(f"{self._name} is learning {_MAX_JOBS} signatures already; try again soon")

        def finish(outcome: FitOutcome) -> None:
            del self._learning[job]
            if outcome.pickled_result is None:
                on_done(outcome.problem)
                return
            model: Model = pickle.loads(outcome.pickled_result)
            self._store(name, StoredSignature.of(model.signatures[-1], _sensors(selection)))
            self._waiting.append(on_done)
            self._take(kept, model)

        job = self._submit(LearningTask(kept.model, clips, name, ignore), finish)
        self._learning[job] = on_done

    def remove(self, name: str, on_done: OnDone) -> None:
        """Raises InputError if there is no such signature."""
        kept, taught = self._detection.kept, self._context.adjustments.get(self._name).signatures
        names = {*(each.name for each in taught), *(kept.model.signature_names if kept else ())}
        if name not in names:
            known = f"it has {', '.join(sorted(names))}" if names else "it has none"
            raise InputError(f"{self._name} has no signature {name!r}; {known}")
        self._store(name, None)
        self._waiting.append(on_done)
        self.align()

    def for_new_model(self, selection: Selection) -> list[Signature]:
        """What a model that is trained on these channels should have."""
        kept, old = self._detection.kept, self._detection.selection
        own = (
            [StoredSignature.of(each, _sensors(old)) for each in kept.model.signatures]
            if kept and old
            else []
        )
        return self._wanted(own, selection)

    def align(self) -> None:
        """Call whenever the stream has a new model."""
        if self._aligning is not None:
            self._context.fits.cancel(self._aligning)
            self._aligning = None
        kept, selection = self._detection.kept, self._detection.selection
        if kept and selection and not _same(wanted := self.for_new_model(selection), kept.model.signatures):
            self._aligning = self._submit(SignaturesTask(kept.model, wanted), partial(self._aligned, kept))
        else:
            self._answer(None)

    def close(self, why: str) -> None:
        for job in filter(None, [*self._learning, self._aligning]):
            self._context.fits.cancel(job)
        self._waiting += self._learning.values()
        self._learning, self._aligning = {}, None
        while self._waiting:
            self._waiting.pop()(why)

    def _wanted(self, own: list[StoredSignature], selection: Selection) -> list[Signature]:
        adjustments = self._context.adjustments.get(self._name)
        stored = {
            each.name: each
            for each in [*own, *adjustments.signatures]
            if each.name not in adjustments.removed
        }
        found = {name: each.for_sensors(_sensors(selection)) for name, each in stored.items()}
        fitting = [signature for signature in found.values() if signature is not None]
        if unfit := [name for name, signature in found.items() if signature is None]:
            self._tell(
                f"not in use, as the stream has other channels or another rate than they were learned with: "
                f"{', '.join(unfit)}; learn them again"
            )
        if surplus := [signature.name for signature in fitting[:-MOST_SIGNATURES]]:
            self._tell(f"not in use, as a model holds {MOST_SIGNATURES} at most: {', '.join(surplus)}")
        return fitting[-MOST_SIGNATURES:]

    def _aligned(self, base: KeptModel, outcome: FitOutcome) -> None:
        self._aligning = None
        if outcome.pickled_result is None:
            self._tell(f"the model's signatures could not be changed: {outcome.problem}")
            self._answer(outcome.problem)
        else:
            self._take(base, pickle.loads(outcome.pickled_result))

    def _take(self, base: KeptModel, model: Model) -> None:
        """`model` grew out of `base`, which the stream may have left behind meanwhile."""
        if self._detection.kept is base:
            kept = KeptModel(model, base.origin, time.time())
            self._context.models.save(self._name, kept)
            self._replace_model(kept)
            names = [each.name + " (ignored)" * each.ignore for each in model.signatures]
            self._tell(f"model {model.id} listens for {', '.join(names) or 'no signature'}")
        self.align()

    def _submit(self, task: LearningTask | SignaturesTask, on_done: Callable[[FitOutcome], None]) -> FitJob:
        job = FitJob(self._name, pickle.dumps(task, pickle.HIGHEST_PROTOCOL), on_done, is_urgent=True)
        self._context.fits.submit(job)
        return job

    def _store(self, name: str, signature: StoredSignature | None) -> None:
        store = self._context.adjustments
        store.save(self._name, store.get(self._name).with_signature(name, signature))

    def _answer(self, problem: str | None) -> None:
        while self._waiting:
            self._context.adjustments.when_written(self._name, partial(self._waiting.pop(0), problem))

    def _tell(self, message: str) -> None:
        self._context.publisher.notice(self._name, Note("signatures", message))


def _sensors(selection: Selection) -> ChannelSet:
    _, rate_hz, is_complex, names = selection.format
    return ChannelSet(rate_hz=rate_hz, is_complex=is_complex, columns=selection.first_columns, names=names)


def _same(wanted: Sequence[Signature], present: Sequence[Signature]) -> bool:
    paths = {(each.name, each.ignore): each.path.coefficients for each in present}
    return len(wanted) == len(present) and all(
        np.array_equal(each.path.coefficients, paths.get((each.name, each.ignore), ())) for each in wanted
    )
