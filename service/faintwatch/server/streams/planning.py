"""Which model a stream starts from, and what the settings make of it."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from faintwatch import Model
from faintwatch.errors import InputError
from faintwatch.server.ingest.matching import RefusalError, Selection, StreamFormat
from faintwatch.server.storage.models import KeptModel, ModelStore
from faintwatch.server.storage.origins import NEED_TRAINING, Origin, origin_of
from faintwatch.server.streams import directions
from faintwatch.settings import Settings, StreamSettings, is_pattern
from faintwatch.training.wiring import with_positions


class Planner:
    """Building one reads every model and every file of positions that the settings name.

    A model in a stream's table that is there but cannot be read costs only the streams of that table, and is
    listed in `unreadable`. Any other fault raises InputError.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.unreadable: dict[Path, str] = {}
        self._given: dict[Path, KeptModel] = {}
        self._with_positions: dict[tuple[Any, ...], KeptModel] = {}
        self._positions: dict[Path | None, str] = {}
        for name, own in settings.streams.items():
            if own.gnuradio and own.seedlink:
                raise InputError(f"streams.{name} has both gnuradio and seedlink; a stream has one source")
            if (own.gnuradio or own.seedlink) and is_pattern(name):
                source = "gnuradio" if own.gnuradio else "seedlink"
                raise InputError(f"streams.{name}.{source}: a source needs a stream's name, not a pattern")
        for prefix, table in self._tables():
            if (path := table.positions) is not None and path not in self._positions:
                try:
                    self._positions[path] = directions.positions_digest(path)
                except InputError as error:
                    raise InputError(f"{prefix}positions: {error}") from None
            if (path := table.model) is not None and path not in self._given:
                try:
                    model = Model.load(path, max_bytes=settings.max_model_bytes)
                    self._given[path] = KeptModel(model, Origin(), path.stat().st_mtime, is_given=True)
                except (InputError, OSError) as error:
                    if isinstance(error, FileNotFoundError) or not prefix:
                        raise InputError(f"{prefix}model: {error}") from None
                    self.unreadable.setdefault(path, f"{prefix}model: {error}")
        self._check_directions()

    def warnings(self) -> list[str]:
        """A sentence for each setting that has no effect, and for what giving a model positions showed."""
        found: dict[str, str] = {}
        for prefix, table in self._tables():
            where, given = f"for {prefix[:-1]}, " if prefix else "", table.model_fields_set
            if table.model is not None and (unused := ", ".join(filter(given.__contains__, NEED_TRAINING))):
                until = "until `faintwatch retrain` makes a new one"
                found.setdefault(f"{unused} cannot alter the given model {table.model}, {until}", where)
            if prefix and not self._has_positions(table):
                for name in filter(table.__getattribute__, directions.NEED_POSITIONS):
                    found.setdefault(f"{name} has no effect without positions", where)
            for name, switch in (("relearn_after", "adapt"), ("clip_margin", "clips")):
                if name in given and not getattr(table, switch):
                    found.setdefault(f"{name} has no effect while {switch} is off", where)
        for key, kept in self._with_positions.items():
            for note in kept.model.notes[len(self._given[key[0]].model.notes) :]:
                found.setdefault(note, f"for the model {key[0]}: ")
        return [where + sentence for sentence, where in found.items()]

    def origin(self, settings: StreamSettings) -> Origin:
        """That of a model which is up to date with these settings."""
        given = None if settings.model is None else self._given_model(settings).model
        return origin_of(settings, given, self._positions.get(settings.positions))

    def start(
        self,
        name: str,
        settings: StreamSettings,
        first: StreamFormat,
        store: ModelStore,
        current: KeptModel | None,
        *,
        afresh: bool,
    ) -> tuple[KeptModel, Selection] | None:
        """The model for a stream to watch with, if there is any. It may be from before a change of settings.

        Raises RefusalError if such frames cannot be taken. With `afresh`, a saved model need not fit them.
        """
        if not 2 <= first.channels <= self.settings.max_channels:
            limit = f"2 to {self.settings.max_channels} (max_channels)"
            raise RefusalError("channels", f"the frame has {first.channels} channels; it must have {limit}")
        if settings.rate is not None:
            first._replace(rate_hz=settings.rate).check(first, "the setting `rate`")
        wanted = self.origin(settings)
        for kept in _own_models(name, settings, wanted, store, current):
            try:
                return kept, Selection(first, kept.origin.channels, kept.model, is_own=True)
            except RefusalError as error:
                if kept.origin == wanted and settings.model is None and not afresh:
                    raise RefusalError(error.reason, f"{error}; {how_to_change(name)}") from None
        if settings.model is None:
            _check_positions(settings, Selection(first, settings.channels).format)
            return None
        given = replace(self._given_model(settings), origin=wanted)
        return given, Selection(first, settings.channels, given.model)

    def false_alarms_per_hour(self, settings: StreamSettings) -> float:
        """A given model keeps its own rate unless one is set."""
        if settings.model is not None and "false_alarms_per_hour" not in settings.model_fields_set:
            return self._given_model(settings).model.false_alarms_per_hour
        return settings.false_alarms_per_hour

    def training_options(self, settings: StreamSettings, rate_hz: float) -> dict[str, Any]:
        given = None if settings.model is None else self._given_model(settings).model
        options = settings.training_options(rate_hz) | directions.geometry_options(settings, given)
        options["false_alarms_per_hour"] = self.false_alarms_per_hour(settings)
        if given is not None:  # Go on looking for what the given model was made to find.
            options["windows_s"] = options["windows_s"] or given.windows_s
            options["band_hz"] = options["band_hz"] or given.band_hz
        return options

    def _given_model(self, settings: StreamSettings) -> KeptModel:
        """With the positions, speed and carrier of the settings, which need no training."""
        assert settings.model is not None
        if settings.model in self.unreadable:
            raise RefusalError("model", f"{self.unreadable[settings.model]}, and then reload the settings")
        kept = self._given[settings.model]
        if not (settings.geometry_options() and self._has_positions(settings)):
            return kept
        key = settings.model, settings.positions, settings.channels, settings.speed, settings.carrier
        if key not in self._with_positions:
            try:
                model = with_positions(kept.model, **directions.geometry_options(settings, kept.model))
            except InputError as error:
                raise RefusalError("positions", f"for the model {settings.model}, {error}") from None
            self._with_positions[key] = KeptModel(model, kept.origin, kept.made_s, is_given=True)
        return self._with_positions[key]

    def _has_positions(self, settings: StreamSettings) -> bool:
        given = settings.model and self._given.get(settings.model)
        return bool(settings.positions or (given and given.model.geometry))

    def _check_directions(self) -> None:
        """A general speed, carrier or sector may be meant for just those tables that have positions."""
        tables = [table for _, table in self._tables()]
        if not (self.unreadable or any(map(self._has_positions, tables))):
            for prefix, table in self._tables():
                for name in filter(table.__getattribute__, directions.NEED_POSITIONS):
                    raise InputError(
                        f"{prefix}{name} needs the sensors' positions; give them, or a model that has them"
                    )
        for prefix, table in self._tables():
            own = self.settings.streams.get(prefix.removeprefix("streams.")[:-1])
            try:
                if table.model in self._given:
                    self._given_model(table)
                elif table.positions and own and (watched := directions.source_format(own, table.channels)):
                    _check_positions(table, watched)
            except RefusalError as error:
                raise InputError(f"{prefix}{error.reason}: {error}") from None

    def _tables(self) -> Iterator[tuple[str, StreamSettings]]:
        """The general settings, and those in force for each table, each with the prefix of its keys."""
        yield "", self.settings
        for name in self.settings.streams:
            yield f"streams.{name}.", self.settings.for_stream(name)


def _check_positions(settings: StreamSettings, watched: StreamFormat) -> None:
    try:
        directions.check_positions(settings, watched)
    except InputError as error:
        raise RefusalError("positions", str(error)) from None


def _own_models(
    name: str, settings: StreamSettings, wanted: Origin, store: ModelStore, current: KeptModel | None
) -> Iterator[KeptModel]:
    """Where a model is given, only one that grew out of it will do. The disk is read only if need be."""
    if current is not None and (settings.model is None or current.origin == wanted):
        yield current
    for kept in store.load(name, settings, wanted):
        if settings.model is None or kept.origin == wanted:
            yield kept


def how_to_change(name: str) -> str:
    return f"for another array use another name, or stop this one and run `faintwatch retrain {name}`"
