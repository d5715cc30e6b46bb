import os
import time

import pytest

from faintwatch.errors import InputError
from faintwatch.server.storage.clips import ClipStore

FILES = ("raw.wav", "raw.json", "cancelled.wav", "cancelled.json")


def make_clip(folder, stream, number, age_s=0.0, content=b"x" * 25):
    path = folder / stream / f"20260101T000000Z-{number:016x}"
    path.mkdir(parents=True)
    for name in FILES:
        (path / name).write_bytes(content)
    os.utime(path, (time.time() - age_s,) * 2)
    return path


def test_the_stream_with_the_most_clips_makes_room(tmp_path):
    quiet = make_clip(tmp_path, "quiet", 0, age_s=100)
    noisy = [make_clip(tmp_path, "noisy", i, age_s=50 - i) for i in range(1, 6)]
    store = ClipStore(tmp_path, keep_s=1000, max_bytes=300)
    store.prune()
    assert [path.exists() for path in (quiet, *noisy)] == [True, False, False, False, True, True]
    assert store.n_bytes == 300
    with pytest.raises(InputError, match="no longer kept"):
        store.listing(f"{1:016x}")


def test_old_clips_go_and_other_files_stay(tmp_path):
    old, new = make_clip(tmp_path, "a", 1, age_s=100), make_clip(tmp_path, "a", 2)
    (notes := tmp_path / "a" / "my notes").mkdir()
    os.utime(notes, (0, 0))
    ClipStore(tmp_path, keep_s=50, max_bytes=10**6).prune()
    assert [path.exists() for path in (old, new, notes)] == [False, True, True]


def test_a_file_comes_in_pieces_and_only_from_its_clip(tmp_path):
    content = os.urandom(2**20 + 5)
    make_clip(tmp_path, "a", 7, content=content)
    store, event_id = ClipStore(tmp_path, 1000, 10**9), f"{7:016x}"
    pieces = [store.read(event_id, "raw.wav", offset)["data"] for offset in (0, 2**20, 2**64 - 1)]
    assert b"".join(pieces) == content
    with pytest.raises(InputError, match="a clip's files are"):
        store.read(event_id, "../../../journal.sqlite", 0)
    with pytest.raises(InputError, match="no clip"):
        store.read("../a", "raw.wav", 0)
