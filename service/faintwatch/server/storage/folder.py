"""The state folder, which one server at a time may use."""

import contextlib
import fcntl
import os
import shutil
import tempfile
from pathlib import Path

from faintwatch.errors import InputError


class StateFolder:
    """Takes the folder's lock, which the system releases however the process ends.

    With no `path`, the folder is a new temporary one that `close` removes.
    """

    def __init__(self, path: Path | None) -> None:
        self.is_temporary = path is None
        self.path = Path(tempfile.mkdtemp(prefix="faintwatch-")) if path is None else path.absolute()
        self.journal = self.path / "journal.sqlite"
        self.models = self.path / "models"
        self.clips = self.path / "clips"
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(self.path / "lock", os.O_RDWR | os.O_CREAT, 0o644)
        except FileExistsError:
            raise InputError(f"the state folder {self.path} is a file") from None
        except OSError as error:
            raise InputError(f"cannot use the state folder {self.path}: {error.strerror}") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._lock)
            raise InputError(
                f"another server is using the state folder {self.path}; stop it, or give another --state"
            ) from None

    def streams_with_models(self) -> list[str]:
        return sorted({path.parent.name for path in self.models.glob("*/*.model")})

    def remove_drafts(self) -> None:
        """Remove the half-written models and clips that a crash left."""
        for draft in self.models.glob("*/.*.part"):
            with contextlib.suppress(OSError):
                draft.unlink()
        for draft in self.clips.glob("*/.*.part"):
            shutil.rmtree(draft, ignore_errors=True)

    def close(self) -> None:
        if self.is_temporary:
            shutil.rmtree(self.path, ignore_errors=True)
        os.close(self._lock)
