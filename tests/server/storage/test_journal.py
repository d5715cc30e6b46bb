import shutil
import sqlite3
from contextlib import closing

import pytest

from faintwatch.errors import InputError
from faintwatch.server.storage.journal import Journal
from faintwatch.server.storage.query import Query


def message(event_id, state="started", stream="a", time_ns=0):
    return {"id": event_id, "state": state, "stream": stream, "time_ns": time_ns}


def seqs(journal, /, **query):
    found, more = journal.read(Query(**query))
    return [each["seq"] for each in found], more


@pytest.fixture
def path(tmp_path):
    return tmp_path / "odd ?#% folder" / "journal.sqlite"


@pytest.fixture
def journal(path):
    path.parent.mkdir()
    with closing(Journal(path)) as journal:
        yield journal


@pytest.fixture
def blocker(path, journal):
    """A second connection. While it holds the write lock the journal cannot write, as on a full disk."""
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        yield connection


def test_seq_and_open_events_outlast_a_restart(path, journal):
    journal.append([message("x"), message("y"), message("x", "ended")])
    journal.close()
    with closing(Journal(path)) as again:
        again.append([latest := message("z")])
        assert (again.id, latest["seq"]) == (journal.id, 4)
        assert [each["id"] for each in again.open_events()] == ["y", "z"]


@pytest.mark.parametrize("on_disk", [10, 4, 0])
def test_queries_are_the_same_from_disk_and_from_memory(journal, blocker, on_disk):
    messages = [message(f"e{i}", stream="ab"[i % 2], time_ns=100 * i) for i in range(1, 11)]
    journal.append(messages[:on_disk])
    blocker.execute("BEGIN IMMEDIATE")
    journal.append(messages[on_disk:])
    assert seqs(journal, after=2, limit=4) == ([3, 4, 5, 6], True)
    assert seqs(journal, after=6, limit=4) == ([7, 8, 9, 10], False)
    assert seqs(journal, newest=True, before=8, stream="a", limit=2) == ([6, 4], True)
    assert seqs(journal, since_ns=300, until_ns=600) == ([3, 4, 5], False)
    assert seqs(journal, id="e7") == ([7], False)
    assert seqs(journal, stream="a' OR ''='") == ([], False)
    assert journal.first_seq == 1


def test_what_the_disk_refused_is_written_once_it_can_be(journal, blocker):
    blocker.execute("BEGIN IMMEDIATE")
    journal.append([message("x")])
    assert "cannot be written" in journal.problem
    blocker.execute("ROLLBACK")
    journal.tend(1e9, 100)
    assert journal.problem is None
    assert blocker.execute("SELECT seq, id FROM messages").fetchall() == [(1, "x")]


def test_a_crash_with_unsaved_messages_reuses_no_seq(path, journal, blocker, tmp_path, caplog):
    journal.append([message("x")])
    blocker.execute("BEGIN IMMEDIATE")
    journal.append([message("y"), message("z")])
    after_crash = shutil.copytree(path.parent, tmp_path / "copy") / path.name
    for _ in range(2):
        with closing(Journal(after_crash)) as again:
            assert (again.last_seq, seqs(again)) == (3, ([1], False))
    assert "event messages 2 to 3 are not in the journal" in caplog.text


def test_retention_by_count_and_by_age_keeps_seq_going(path, journal):
    journal.append([message(f"e{i}") for i in range(500)])
    for _ in range(3):
        journal.tend(1e9, 3)
    assert seqs(journal) == ([498, 499, 500], False)
    journal.tend(0, 3)
    journal.close()
    with closing(Journal(path)) as again:
        assert (seqs(again), again.first_seq, again.last_seq) == (([], False), 501, 500)


def test_a_chatty_stream_pushes_out_only_its_own_history(path, journal):
    journal.append([message(f"q{i}", stream="quiet") for i in range(3)])
    journal.append([message(f"c{i}", stream="chatty") for i in range(400)])
    journal.close()
    with closing(Journal(path)) as again:
        again.tend(1e9, 6)
        assert seqs(again) == ([1, 2, 3, 401, 402, 403], False)


def test_what_is_lost_to_a_full_disk_is_the_chatty_streams_and_is_logged(
    journal, blocker, monkeypatch, caplog
):
    monkeypatch.setattr("faintwatch.server.storage.journal._MAX_UNSAVED", 10)
    blocker.execute("BEGIN IMMEDIATE")
    journal.append([message("q", stream="quiet"), *(message(f"c{i}", stream="chatty") for i in range(10))])
    assert seqs(journal) == ([1, *range(4, 12)], False)
    assert "2 event messages of chatty are lost" in caplog.text
    journal.close()
    assert "9 event messages are lost" in caplog.text


def test_a_place_in_another_journal_counts_as_its_start(journal):
    journal.append([message("x"), message("y")])
    assert [seqs(journal, after=1, journal=name)[0] for name in (journal.id, "another")] == [[2], [1, 2]]


def _newer(path):
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 3")


def _foreign(path):
    path.unlink()
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("CREATE TABLE recipes (name)")


def _overwritten(path):
    content = bytearray(path.read_bytes())
    content[8192:20000] = b"\xa5" * (20000 - 8192)
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "expected"),
    [
        (_newer, "newer format 3"),
        (_foreign, "another program's"),
        (_overwritten, "damaged"),
        (lambda path: path.write_bytes(b"not a database" * 100), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:10000]), "damaged"),
        (lambda path: path.write_bytes(b""), "damaged"),
    ],
)
def test_a_journal_that_cannot_be_trusted_is_refused_and_left_alone(path, journal, spoil, expected):
    journal.append([message(f"e{i}") for i in range(200)])
    journal.close()
    spoil(path)
    before = {each: each.read_bytes() for each in path.parent.iterdir()}
    with pytest.raises(InputError, match=expected):
        Journal(path)
    assert {each: each.read_bytes() for each in path.parent.iterdir()} == before
