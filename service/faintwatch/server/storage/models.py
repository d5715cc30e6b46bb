"""The models that streams have trained or adapted, in `models/STREAM/`, each with its origin beside it."""

import contextlib
import secrets
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from faintwatch import Model
from faintwatch.atomic import replacing
from faintwatch.errors import InputError
from faintwatch.server.storage.folder import StateFolder
from faintwatch.server.storage.origins import Origin, unrecorded_origin
from faintwatch.server.storage.writer import BackgroundWriter
from faintwatch.settings import StreamSettings

_REMOVAL_PATIENCE_S = 3.0


@dataclass(frozen=True, eq=False)
class KeptModel:
    model: Model
    origin: Origin
    made_s: float
    is_given: bool = False
    token: str = field(default_factory=lambda: secrets.token_hex(8))
    """The same only for copies of one model."""

    def with_false_alarms(self, per_hour: float) -> "KeptModel":
        if per_hour == self.model.false_alarms_per_hour:
            return self
        token = f"{self.token.partition('@')[0]}@{per_hour!r}"
        return replace(self, model=self.model.with_false_alarms(per_hour), token=token)


class ModelStore:
    """`on_unreadable` is given a stream's name, and what is wrong with one of its models."""

    def __init__(
        self,
        folder: StateFolder,
        writer: BackgroundWriter,
        max_bytes: int,
        on_unreadable: Callable[[str, str], None],
    ) -> None:
        self.max_bytes = max_bytes
        self._folder = folder
        self._writer = writer
        self._on_unreadable = on_unreadable
        self._unwritten: dict[str, KeptModel] = {}
        self._unreadable: set[Path] = set()

    def has_any(self, stream: str) -> bool:
        return bool(self._paths(stream))

    def check(self) -> None:
        """Tell of every model that cannot be read, without waiting for its stream to send."""
        for path in sorted(self._folder.models.glob("*/*.model")):
            self._read(path)

    def load(self, stream: str, settings: StreamSettings, wanted: Origin) -> list[KeptModel]:
        """Those that can be read: first any of the `wanted` origin, and otherwise the newest first."""
        found = [self._unwritten[stream]] if self._writer.is_pending(_key(stream)) else []
        for path in self._paths(stream):
            if (read := self._read(path)) is not None:
                origin = wanted if path.stem == wanted.file_stem else _recorded_origin(path)
                if origin := origin or unrecorded_origin(path, read[0], settings, wanted):
                    found.append(KeptModel(read[0], origin, read[1]))
        return sorted(found, key=lambda kept: (kept.origin != wanted, -kept.made_s))

    def save(self, stream: str, kept: KeptModel, then: Callable[[], None] | None = None) -> None:
        self._unwritten[stream] = kept
        self._writer.submit(_key(stream), partial(self._write, stream, kept), then)

    def tend(self) -> None:
        self._unwritten = {
            name: kept for name, kept in self._unwritten.items() if self._writer.is_pending(_key(name))
        }

    def remove(self, stream: str) -> None:
        """Raises InputError if that cannot be done."""
        folder = self._folder.models / stream
        if not self._writer.cancel(_key(stream), _REMOVAL_PATIENCE_S):
            raise InputError(f"a model of {stream} is still being written; try again")
        try:
            for path in [
                path for pattern in ("*.model", "*.json", "*.unreadable") for path in folder.glob(pattern)
            ]:
                path.unlink()
                self._unreadable.discard(path)
        except OSError as error:
            raise InputError(f"cannot remove {error.filename}: {error.strerror}") from None
        with contextlib.suppress(OSError):  # Anything else there is not ours to remove.
            folder.rmdir()

    def _paths(self, stream: str) -> list[Path]:
        return sorted((self._folder.models / stream).glob("*.model"))

    def _read(self, path: Path) -> tuple[Model, float] | None:
        try:
            read = Model.load(path, max_bytes=self.max_bytes), path.stat().st_mtime
        except (InputError, OSError) as error:
            self._unreadable.add(path)
            self._on_unreadable(
                path.parent.name, f"{error}. The file is kept, and the stream goes on without it"
            )
            return None
        self._unreadable.discard(path)
        return read

    def _write(self, stream: str, kept: KeptModel) -> None:
        self._folder.check_ours()
        path = self._folder.models / stream / f"{kept.origin.file_stem}.model"
        path.parent.mkdir(parents=True, exist_ok=True)
        if path in self._unreadable and path.exists():
            path.rename(path.with_name(f"{path.name}.{secrets.token_hex(4)}.unreadable"))
        self._unreadable.discard(path)
        if _recorded_origin(path) != kept.origin:
            with replacing(path.with_suffix(".json")) as draft:
                draft.write_text(kept.origin.model_dump_json(indent=1), encoding="utf-8")
        kept.model.save(path)
        # A model that was trained under other settings would only go stale, should they ever come back.
        for other in set(self._paths(stream)) - {path} - self._unreadable:
            if kept.origin.model is None and (origin := _recorded_origin(other)) and origin.model is None:
                other.unlink()
                other.with_suffix(".json").unlink()


def _key(stream: str) -> str:
    return f"the model of {stream}"


def _recorded_origin(model_path: Path) -> Origin | None:
    try:
        return Origin.model_validate_json(model_path.with_suffix(".json").read_bytes())
    except (OSError, ValueError):
        return None
