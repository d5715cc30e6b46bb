"""The state folder, which one server at a time may use."""

import contextlib
import errno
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
        self._lock = self._take_lock()

    @property
    def is_ours(self) -> bool:
        """False once the folder, or its lock, has been removed or replaced."""
        try:
            return os.path.samestat(os.fstat(self._lock), (self.path / "lock").stat())
        except OSError:
            return False

    def check_ours(self) -> None:
        if not self.is_ours:
            raise OSError(errno.ENOENT, "the state folder was removed or replaced")

    def take_again(self) -> None:
        """Make the folder if it is gone, and lock it. Raises InputError."""
        old, self._lock = self._lock, self._take_lock()
        os.close(old)

    def remove_drafts(self) -> None:
        """Remove the half-written files that a crash left."""
        for draft in [
            *self.path.glob(".*.part"),
            *self.path.glob("adjustments/.*.part"),
            *self.models.glob("*/.*.part"),
        ]:
            with contextlib.suppress(OSError):
                draft.unlink()
        for draft in self.clips.glob("*/.*.part"):
            shutil.rmtree(draft, ignore_errors=True)

    def close(self) -> None:
        if self.is_temporary:
            shutil.rmtree(self.path, ignore_errors=True)
        os.close(self._lock)

    def _take_lock(self) -> int:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = os.open(self.path / "lock", os.O_RDWR | os.O_CREAT, 0o644)
        except FileExistsError:
            raise InputError(f"the state folder {self.path} is a file") from None
        except OSError as error:
            raise InputError(f"cannot use the state folder {self.path}: {error.strerror}") from None
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(lock)
            raise InputError(
                f"another server is using the state folder {self.path}; stop it, or give another --state"
            ) from None
        return lock
