"""Which model a stream starts from, and whether a stream may be opened at all."""

import hashlib
import math
from dataclasses import dataclass
from pathlib import Path

from faintwatch.errors import InputError
from faintwatch.recordings.channels import pick_channels
from faintwatch.server.storage.folder import StateFolder
from faintwatch.server.workers.messages import Plan, StreamFormat
from faintwatch.settings import Settings, StreamSettings, is_pattern

_SHAPE_THE_MODEL = ("band", "window", "false_alarms_per_hour", "sources", "taps", "max_delay", "subspace")


class RefusalError(Exception):
    """A frame is well formed, but cannot be taken. `reason` is its label in the metrics."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


@dataclass(frozen=True)
class _Summary:
    """What the front process needs of a model."""

    id: str
    format: StreamFormat


class Planner:
    """Building one checks every model that the settings name."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._saved: dict[Path, _Summary] = {}
        self._given: dict[Path, _Summary] = {}
        tables = {"": settings} | {f"streams.{name}.": table for name, table in settings.streams.items()}
        for name, own in settings.streams.items():
            if own.gnuradio is not None and is_pattern(name):
                raise InputError(f"streams.{name}.gnuradio: a source needs a stream's name, not a pattern")
        for prefix, table in tables.items():
            if table.model is not None and table.model not in self._given:
                try:
                    self._given[table.model] = self._summarise(table.model)
                except (InputError, OSError) as error:
                    raise InputError(f"{prefix}model: {error}") from None

    def check_saved(self, state: StateFolder) -> None:
        """Raise InputError if a model that a stream would resume from cannot be read."""
        for name in state.streams_with_models():
            self._saved_summary(self._saved_path(state, name, self._settings.for_stream(name)))

    def plan(
        self,
        state: StateFolder,
        name: str,
        settings: StreamSettings,
        stream_format: StreamFormat,
        *,
        afresh: bool,
    ) -> tuple[Plan, bool]:
        """The plan for a stream, and whether it has a model. With `afresh`, a saved one need not fit."""
        if not 2 <= stream_format.channels <= self._settings.max_channels:
            limit = f"2 to {self._settings.max_channels} (max_channels)"
            raise RefusalError(
                "channels", f"the frame has {stream_format.channels} channels; it must have {limit}"
            )
        if settings.rate is not None and (
            fault := stream_format._replace(rate_hz=settings.rate).mismatch(
                stream_format, "the setting `rate`"
            )
        ):
            raise RefusalError(*fault)
        try:
            picked = (
                tuple(pick_channels(settings.channels, stream_format.channels)) if settings.channels else None
            )
        except InputError as error:
            raise RefusalError("channels", str(error)) from None
        plan = Plan(
            name,
            stream_format,
            picked,
            settings,
            self._saved_path(state, name, settings),
            self._settings.max_model_bytes,
            state.clips / name,
            _train_samples(settings, stream_format, len(picked) if picked else stream_format.channels),
        )
        if settings.model is not None:
            if fault := self._given[settings.model].format.mismatch(plan.watched, "the model"):
                raise RefusalError(*fault)
            return plan, True
        try:
            saved = self._saved_summary(plan.saved_model)
        except InputError as error:
            raise RefusalError("model", str(error)) from None
        fault = saved.format.mismatch(plan.watched, "the stream's saved model") if saved else None
        if fault and not afresh:
            raise RefusalError(fault[0], f"{fault[1]}; {how_to_change(name)}")
        return plan, saved is not None and not fault

    def forget(self, plan: Plan) -> None:
        """Call when a stream closes, as its worker may have saved another model."""
        self._saved.pop(plan.saved_model, None)

    def has_saved(self, state: StateFolder, name: str) -> bool:
        return self._saved_path(state, name, self._settings.for_stream(name)).exists()

    def _saved_path(self, state: StateFolder, name: str, settings: StreamSettings) -> Path:
        """Named after where the model came from, so that a change of settings is never ignored."""
        if settings.model is not None:
            origin = [self._given[settings.model].id, settings.adapt]
        else:
            origin = [repr(getattr(settings, field)) for field in _SHAPE_THE_MODEL]
        digest = hashlib.sha256(repr([*origin, settings.channels]).encode()).hexdigest()
        return state.models / name / f"{digest[:12]}.model"

    def _saved_summary(self, path: Path) -> _Summary | None:
        if path not in self._saved and path.exists():
            try:
                self._saved[path] = self._summarise(path)
            except (InputError, OSError) as error:
                raise InputError(f"{error}. Restore {path}, or move it away to start without it") from None
        return self._saved.get(path)

    def _summarise(self, path: Path) -> _Summary:
        from faintwatch import Model

        model = Model.load(path, max_bytes=self._settings.max_model_bytes)
        return _Summary(model.id, StreamFormat(model.channels, model.rate_hz, model.is_complex))


def how_to_change(name: str) -> str:
    return f"for another array use another name, or stop this one and run `faintwatch retrain {name}`"


def training_bytes(plans: list[Plan], n_workers: int) -> int:
    """The most memory that these streams' training can take. Each worker fits one model at a time."""
    spans = sorted((plan.train_samples * plan.bytes_per_sample for plan in plans), reverse=True)
    return sum(spans) + sum(13 * span + 100 * 2**20 for span in spans[:n_workers])


def _train_samples(settings: StreamSettings, stream_format: StreamFormat, channels: int) -> int:
    if settings.train_for is not None:
        return max(
            settings.train_for.samples(stream_format.rate_hz), 100
        )  # Any less would only fail more often.
    # Twenty seconds suits sound. Slow sensors need more time, and radios have samples to spare.
    most = min(2_000_000, 2**27 // (channels * (8 if stream_format.is_complex else 4)))
    longest_window = max((window.samples(stream_format.rate_hz) for window in settings.window), default=0)
    return max(min(max(math.ceil(20 * stream_format.rate_hz), 60_000), most), 50 * longest_window)
