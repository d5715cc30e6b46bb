"""A disk that fills, and a state folder that changes under the server."""

import shutil
import sqlite3
from contextlib import closing

import pytest

from faintwatch.server.storage import storage
from faintwatch.server.storage.journal import Journal
from faintwatch.server.storage.query import Query
from faintwatch.server.workers.process import clip_writer
from tests.support.traffic import scene


def raise_alarm(server):
    server.send("a", (server.status("a")["next_sample"] or 0) + 10**6, scene(2, [1.0]))
    server.settle()


def stored(path):
    with closing(Journal(path)) as journal:
        return journal.read(Query())[0]


def clips(server):
    return sorted(path.name[-16:] for path in server.state.clips.glob("a/*"))


@pytest.fixture
def server(serve):
    server = serve(clips=True)
    server.send("a", 0, scene(3, take=0))
    raise_alarm(server)
    return server


def test_on_a_full_disk_old_clips_give_way_to_new_and_both_to_the_journal(server, monkeypatch):
    disk = {"others": 0}
    for module in (storage, clip_writer):
        monkeypatch.setattr(module, "reserve_bytes", lambda _: 10**6)
        monkeypatch.setattr(
            module, "free_bytes", lambda _: 1_400_000 - server.storage.clips.n_bytes - disk["others"]
        )
    raise_alarm(server)
    assert clips(server) == [server.published("event")[-1]["id"]]
    assert "for the journal: 1 removed" in server.published("notice", kind="storage")[0]["message"]
    disk["others"] = 10**6
    server.tick()
    raise_alarm(server)
    assert (clips(server), server.storage.clips.skipped) == ([], 1)
    assert (
        server.published("event")[-1]["id"]
        in server.published("notice", stream="a", kind="storage")[0]["message"]
    )


def test_a_commit_that_finds_the_disk_full_has_clips_removed_and_goes_through(server, monkeypatch):
    database, give_way = server.journal._database, server.storage.clips.give_way
    database.execute("PRAGMA max_page_count = 1")

    def free_space(n_bytes):
        database.execute("PRAGMA max_page_count = 100000")
        return give_way(n_bytes)

    monkeypatch.setattr(server.storage.clips, "give_way", free_space)
    server.journal.append([server.published("event")[0] | {"padding": "x" * 50_000}])
    assert (server.journal.problem, clips(server)) == (None, [])


def remove_journal(folder):
    (folder / "journal.sqlite").unlink()


def remove_log(folder):
    (folder / "journal.sqlite-wal").unlink()


def move_away(folder):
    folder.rename(folder.with_name("moved"))


def empty(folder):
    shutil.rmtree(folder)
    folder.mkdir()


@pytest.mark.parametrize("harm", [shutil.rmtree, empty, move_away, remove_journal, remove_log])
def test_a_folder_that_goes_is_noticed_and_written_again(server, harm):
    harm(server.state.path)
    raise_alarm(server)
    server.tick()
    assert "removed or replaced" in server.publisher.problems["state folder"]
    server.tick(3)
    raise_alarm(server)
    model = server.status("a")["model"]
    # As after a kill: a copy has only what is on disk.
    copy = shutil.copytree(server.state.path, server.state.path.with_name("copy"))
    assert stored(copy / "journal.sqlite") == server.published("event")
    server.tick(61)
    assert not server.publisher.problems
    server.stop()
    server.start()
    raise_alarm(server)
    assert server.published("event")[-1]["model"] == model


def test_a_journal_that_was_put_in_its_place_is_left_alone(server, tmp_path):
    (other := tmp_path / "other").mkdir()
    with closing(Journal(other / "journal.sqlite")) as journal:
        journal.append([theirs := server.published("event")[0] | {"id": "theirs"}])
        shutil.rmtree(server.state.path)
        shutil.copytree(other, server.state.path)  # With its one message still in the log.
    server.tick(100)
    raise_alarm(server)
    assert "Restart it to use the other journal" in server.publisher.problems["state folder"]
    [ours] = server.state.path.glob("journal-*.sqlite")
    with closing(sqlite3.connect(ours)) as database:
        assert database.execute("SELECT count(*) FROM messages").fetchone() == (4,)
    assert stored(server.state.journal) == [theirs]


def test_a_damaged_list_of_streams_is_set_aside(server, caplog):
    server.stop()
    (server.state.path / "streams.json").write_text('{"version": 2}')
    server.start()
    assert "damaged or newer" in caplog.text
    assert [path.read_text() for path in server.state.path.glob("*.unreadable")] == ['{"version": 2}']
