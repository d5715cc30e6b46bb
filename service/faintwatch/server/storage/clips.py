"""The clips on disk, as the front process sees them: found by event id, and kept within limits."""

import os
import shutil
import time
from collections import Counter, deque
from pathlib import Path
from typing import NamedTuple

from faintwatch.errors import InputError
from faintwatch_client.wire import Message

_FILES = ("raw.wav", "raw.json", "cancelled.wav", "cancelled.json")
_CHUNK_BYTES = 2**20
_REMOVALS_PER_CALL = 50


class _Entry(NamedTuple):
    written_s: float
    name: str
    n_bytes: int


class ClipStore:
    """Clips lie in `folder/STREAM/TIME-ID/`. Nothing else there is ever removed."""

    def __init__(self, folder: Path, keep_s: float, max_bytes: int) -> None:
        self.n_bytes = 0
        self.skipped = 0
        self._folder = folder
        self.keep_s = keep_s
        self.max_bytes = max_bytes
        self._entries: dict[str, deque[_Entry]] = {}
        self._bytes: Counter[str] = Counter()
        self._places: dict[str, tuple[str, str]] = {}
        self.find_all()

    def find_all(self) -> None:
        for known in (self._entries, self._bytes, self._places):
            known.clear()
        self.n_bytes, found = 0, []
        for path in self._folder.glob(f"*/*Z-{'[0-9a-f]' * 16}"):
            try:
                found.append((path.stat().st_mtime, path, sum(f.stat().st_size for f in os.scandir(path))))
            except OSError:
                continue
        for written_s, path, n_bytes in sorted(found):
            self.add(path, n_bytes, written_s)

    def add(self, path: Path, n_bytes: int, written_s: float) -> None:
        stream = path.parent.name
        if path.name[-16:] in self._places:
            return
        self._entries.setdefault(stream, deque()).append(_Entry(written_s, path.name, n_bytes))
        self._places[path.name[-16:]] = stream, path.name
        self._bytes[stream] += n_bytes
        self.n_bytes += n_bytes

    def prune(self) -> None:
        """For room, the stream with the most bytes gives up its oldest: a noisy one harms only itself."""
        too_old = time.time() - self.keep_s
        for _ in range(_REMOVALS_PER_CALL):
            if self.n_bytes > self.max_bytes:
                self._remove_oldest(self._bytes.most_common(1)[0][0])
            elif old := [name for name, each in self._entries.items() if each[0].written_s < too_old]:
                self._remove_oldest(old[0])
            else:
                return

    def give_way(self, n_bytes: int) -> int:
        """Remove about that much, as `prune` would. Returns how many clips went."""
        goal, removed = self.n_bytes - n_bytes, 0
        while self._entries and self.n_bytes > goal and removed < _REMOVALS_PER_CALL:
            self._remove_oldest(self._bytes.most_common(1)[0][0])
            removed += 1
        return removed

    def listing(self, event_id: str) -> list[Message]:
        folder = self.folder_of(event_id)
        return [{"name": name, "bytes": (folder / name).stat().st_size} for name in _FILES]

    def read(self, event_id: str, name: str, offset: int) -> Message:
        if name not in _FILES:
            raise InputError(f"a clip's files are {', '.join(_FILES)}")
        with (self.folder_of(event_id) / name).open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            file.seek(min(offset, size))
            return {"data": file.read(_CHUNK_BYTES), "bytes": size}

    def folder_of(self, event_id: str) -> Path:
        if event_id not in self._places:
            raise InputError("this event has no clip: it is not written yet, or is no longer kept")
        return self._folder.joinpath(*self._places[event_id])

    def _remove_oldest(self, stream: str) -> None:
        entry = self._entries[stream].popleft()
        shutil.rmtree(self._folder / stream / entry.name, ignore_errors=True)
        self._places.pop(entry.name[-16:], None)
        self._bytes[stream] -= entry.n_bytes
        self.n_bytes -= entry.n_bytes
        if not self._entries[stream]:
            del self._entries[stream], self._bytes[stream]
