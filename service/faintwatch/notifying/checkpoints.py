"""How far a receiver has been told of each server's news, on disk."""

import hashlib
import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict

from faintwatch.atomic import replacing
from faintwatch.errors import InputError
from faintwatch_client.cursor import parse_cursor


class Checkpoint(BaseModel):
    model_config = ConfigDict(frozen=True)

    version: Literal[1] = 1
    after: Annotated[str, AfterValidator(lambda text: str(parse_cursor(text)))] | None = None
    """Every alarm up to this `JOURNAL:SEQ` has been delivered."""
    blind: frozenset[str] = frozenset()
    """The streams that the receiver was last told are blind."""


def default_folder() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "faintwatch"


class Checkpoints:
    """One file for each receiver, server and choice of streams, so that adding one moves no other.

    A file's name is a digest, and it holds nothing of the URL. Raises InputError if one cannot be used.
    """

    def __init__(self, state: Path, identity: str, servers: Iterable[str], streams: Sequence[str]) -> None:
        self._paths: dict[str, Path] = {}
        self.saved: dict[str, Checkpoint] = {}
        for server in servers:
            digest = hashlib.sha256(json.dumps([identity, server, sorted(set(streams))]).encode()).hexdigest()
            path = self._paths[server] = state / "notify" / f"{digest[:16]}.json"
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                self._write(
                    server,
                    Checkpoint.model_validate_json(path.read_bytes()) if path.exists() else Checkpoint(),
                )
            except OSError as error:
                raise InputError(
                    f"cannot keep the place in {path.parent}: {error.strerror}; give another --state"
                ) from None
            except ValueError:
                raise InputError(
                    f"{path} is damaged or newer; upgrade Faintwatch, or remove it and say where to begin "
                    "with --after"
                ) from None

    def save(self, server: str, checkpoint: Checkpoint) -> None:
        """Raises OSError."""
        if checkpoint != self.saved[server]:
            self._paths[server].parent.mkdir(parents=True, exist_ok=True)
            self._write(server, checkpoint)

    def _write(self, server: str, checkpoint: Checkpoint) -> None:
        with replacing(self._paths[server]) as draft:
            draft.write_text(checkpoint.model_dump_json(), encoding="utf-8")
        self.saved[server] = checkpoint
