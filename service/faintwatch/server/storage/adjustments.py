"""`adjustments/STREAM.json`: what operators have changed on a running server, which outlasts any model."""

import secrets
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from faintwatch.atomic import replacing
from faintwatch.design.recipe import Signature
from faintwatch.errors import InputError
from faintwatch.polymat.matrix import PolyMatrix
from faintwatch.server.storage.folder import StateFolder
from faintwatch.server.storage.writer import BackgroundWriter
from faintwatch.settings import StreamSettings

_REMOVAL_PATIENCE_S = 3.0


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, ser_json_bytes="base64", val_json_bytes="base64")


class Override(_Record):
    value: float
    replaces: float | None
    """What the settings gave at the time, or None if they left it to the default."""


class ChannelSet(_Record):
    """The channels that a model or a signature is for."""

    rate_hz: float
    is_complex: bool
    columns: tuple[int, ...]
    """Their places in a frame."""
    names: tuple[str, ...] | None

    def rows_for(self, other: "ChannelSet") -> list[int] | None:
        """Where each of `other`'s channels is among these, or None if they are not all here."""
        if self.is_complex != other.is_complex or not np.isclose(self.rate_hz, other.rate_hz, 2e-4, 0):
            return None
        by_name = self.names and other.names and len(set(self.names)) == len(self.names)
        ours, theirs = ([*((each.names or ()) if by_name else each.columns)] for each in (self, other))
        return [ours.index(channel) for channel in theirs] if set(theirs) <= set(ours) else None


class StoredSignature(_Record):
    name: str
    ignore: bool
    sensors: ChannelSet
    taps: Annotated[int, Field(ge=1)]
    first_lag: int
    path: bytes
    """(n_lags, n_channels) in little-endian double precision, complex if the sensors are."""

    @classmethod
    def of(cls, signature: Signature, sensors: ChannelSet) -> Self:
        return cls(
            name=signature.name,
            ignore=signature.ignore,
            sensors=sensors,
            taps=signature.taps,
            first_lag=signature.path.first_lag,
            path=signature.path.coefficients.astype(_dtype(sensors)).tobytes(),
        )

    def for_sensors(self, sensors: ChannelSet) -> Signature | None:
        """None if it was learned without some of them, as nothing says how they hear it."""
        if (rows := self.sensors.rows_for(sensors)) is None:
            return None
        path = np.frombuffer(self.path, _dtype(sensors)).reshape(-1, len(self.sensors.columns), 1)
        return Signature(self.name, PolyMatrix(path[:, rows], self.first_lag), self.taps, self.ignore)

    @model_validator(mode="after")
    def _check_path(self) -> Self:
        if self.for_sensors(self.sensors) is None:
            raise ValueError("its sensors are inconsistent")
        return self


class Adjustments(_Record):
    version: Literal[1] = 1
    overrides: dict[Literal["false_alarms_per_hour", "min_excess"], Override] = {}
    signatures: tuple[StoredSignature, ...] = ()
    removed: tuple[str, ...] = ()
    """The names of signatures to leave out of whichever model brings them."""

    @model_validator(mode="after")
    def _check_overrides(self) -> Self:
        StreamSettings.model_validate({name: each.value for name, each in self.overrides.items()})
        return self

    def with_overrides(self, values: dict[str, float], settings: StreamSettings) -> Self:
        new = {name: Override(value=value, replaces=_given(settings, name)) for name, value in values.items()}
        return self.model_copy(update={"overrides": self.overrides | new})

    def following(self, settings: StreamSettings) -> Self:
        """Without the overrides whose setting has been changed since: the later change holds."""
        standing = {
            name: each for name, each in self.overrides.items() if each.replaces == _given(settings, name)
        }
        return self.model_copy(update={"overrides": standing})

    def applied_to(self, settings: StreamSettings) -> StreamSettings:
        return settings.model_copy(update={name: each.value for name, each in self.overrides.items()})

    def with_signature(self, name: str, signature: StoredSignature | None) -> Self:
        """None removes it."""
        others = [each for each in self.signatures if each.name != name]
        removed = [each for each in self.removed if each != name]
        if signature is None:
            return self.model_copy(update={"signatures": tuple(others), "removed": (*removed, name)})
        return self.model_copy(update={"signatures": (*others, signature), "removed": tuple(removed)})


_UNADJUSTED = Adjustments()


class AdjustmentStore:
    """`on_unreadable` is given a stream's name, and what is wrong with its file."""

    def __init__(
        self, folder: StateFolder, writer: BackgroundWriter, on_unreadable: Callable[[str, str], None]
    ) -> None:
        self._folder = folder
        self._writer = writer
        self._known: dict[str, Adjustments] = {}
        for path in sorted((folder.path / "adjustments").glob("*.json")):
            try:
                self._known[path.stem] = Adjustments.model_validate_json(path.read_bytes())
            except (OSError, ValueError):
                aside = path.with_name(f"{path.name}.{secrets.token_hex(4)}.unreadable")
                with suppress(OSError):
                    path.rename(aside)
                problem = f"{path} is damaged or newer, and is kept as {aside.name}"
                on_unreadable(path.stem, f"{problem}. The stream goes on with its settings and its model")

    def get(self, stream: str) -> Adjustments:
        return self._known.get(stream, _UNADJUSTED)

    def save(self, stream: str, adjustments: Adjustments) -> None:
        if adjustments != self.get(stream):
            self._known[stream] = adjustments
            self._submit(stream)

    def when_written(self, stream: str, then: Callable[[], None]) -> None:
        """`then` is called once what was saved would outlast a crash, or has failed to be written."""
        if self._writer.is_pending(_key(stream)):
            self._submit(stream, then)
        else:
            then()

    def save_again(self) -> None:
        for stream in self._known:
            self._submit(stream)

    def remove(self, stream: str) -> None:
        """Raises InputError if that cannot be done."""
        if not self._writer.cancel(_key(stream), _REMOVAL_PATIENCE_S):
            raise InputError(f"{_key(stream)} is still being written; try again")
        try:
            self._path(stream).unlink(missing_ok=True)
        except OSError as error:
            raise InputError(f"cannot remove {error.filename}: {error.strerror}") from None
        self._known.pop(stream, None)

    def _path(self, stream: str) -> Path:
        return self._folder.path / "adjustments" / f"{stream}.json"

    def _submit(self, stream: str, then: Callable[[], None] | None = None) -> None:
        self._writer.submit(_key(stream), partial(self._write, stream, self._known[stream]), then)

    def _write(self, stream: str, adjustments: Adjustments) -> None:
        self._folder.check_ours()
        self._path(stream).parent.mkdir(exist_ok=True)
        with replacing(self._path(stream)) as draft:
            draft.write_text(adjustments.model_dump_json(indent=1), encoding="utf-8")


def _key(stream: str) -> str:
    return f"the file of adjustments to {stream}"


def _given(settings: StreamSettings, name: str) -> float | None:
    return getattr(settings, name) if name in settings.model_fields_set else None


def _dtype(sensors: ChannelSet) -> str:
    return "<c16" if sensors.is_complex else "<f8"
