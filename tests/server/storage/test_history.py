"""The journal's questions about events, each against a plain count of the same messages."""

import json
import random
import shutil
import sqlite3
import time
from collections import Counter
from contextlib import closing
from functools import partial

import pytest

from faintwatch.errors import InputError
from faintwatch.server.storage import event_table, history
from faintwatch.server.storage.journal import Journal
from faintwatch.server.storage.query import Query

FILTERS = [
    {},
    {"signature": "lift"},
    {"signature": ""},
    {"verdict": "false"},
    {"verdict": "none", "ignored": False},
    {"ignored": True, "min_excess": 5.0},
    {"signature": "' OR ''='"},
]


@pytest.fixture
def journal(tmp_path):
    with closing(Journal(tmp_path / "journal.sqlite")) as journal:
        yield journal


@pytest.fixture
def events(journal):
    """The ends of 300 events, with their verdicts. Each began with other values."""
    rng, ends = random.Random(1), []

    def estimate():
        return {
            "time_ns": rng.randrange(1000),
            "excess_db": rng.uniform(0, 10),
            "chance_per_hour": rng.choice([None, 0.001, 0.1, 1.0]),
            "azimuth_deg": rng.choice([None, 0.0, rng.uniform(0, 360)]),
            "signature": rng.choice([None, "lift", "door"]),
            "ignored": rng.random() < 0.3,
        }

    for number in range(300):
        which = {"id": f"e{number}", "stream": rng.choice("ab")}
        journal.append(
            [which | estimate() | {"state": "started"}, end := which | estimate() | {"state": "ended"}]
        )
        ends.append(end | {"verdict": rng.choice(["real", "false", "none"])})
        if ends[-1]["verdict"] != "none":
            journal.set_verdict(end["id"], {"verdict": ends[-1]["verdict"], "note": None, "marked_ns": 1})
    return ends


def matching(events, min_excess=0, **wanted):
    return [
        each
        for each in events
        if each["excess_db"] >= min_excess
        and wanted.items() <= (each | {"signature": each["signature"] or ""}).items()
    ]


def ask_history(journal, stream="a", **fields):
    wanted = history.HistoryRequest(stream=stream, **fields)
    return journal.search(partial(history.history, wanted=wanted)).result()


@pytest.mark.parametrize("wanted", FILTERS)
@pytest.mark.parametrize("newest", [False, True])
@pytest.mark.parametrize("nearby", [60, 4000])
def test_filters_page_through_both_messages_of_each_event(
    journal, events, wanted, newest, nearby, monkeypatch
):
    monkeypatch.setattr(event_table, "_NEARBY_MESSAGES", nearby)
    found, more, place = [], True, {}
    while more:
        page, more = journal.read(Query(limit=37, newest=newest, **place, **wanted))
        found += page
        place = {"before" if newest else "after": found[-1]["seq"]} if found else {}
    expected = [(each["id"], each["verdict"]) for each in matching(events, **wanted) for _ in range(2)]
    assert [(each["id"], each.get("verdict", "none")) for each in found] == expected[:: -1 if newest else 1]


@pytest.mark.parametrize("wanted", FILTERS)
def test_history_counts_each_event_once_in_its_bins(journal, events, wanted):
    answer = ask_history(journal, since_ns=100, until_ns=800, time_bins=7, azimuth_bins=8, **wanted)
    chosen = [each for each in matching(events, stream="a", **wanted) if 100 <= each["time_ns"] < 800]
    bins = [[each for each in chosen if each["time_ns"] // 100 == index] for index in range(1, 8)]
    assert answer["by_time"] == {
        "events": [len(inside) for inside in bins],
        "ignored": [len(matching(inside, ignored=True)) for inside in bins],
        "real": [len(matching(inside, verdict="real")) for inside in bins],
        "false": [len(matching(inside, verdict="false")) for inside in bins],
        "excess_db": [max((each["excess_db"] for each in inside), default=None) for inside in bins],
    }
    cells = Counter(
        (each["time_ns"] // 100 - 1, each["azimuth_deg"] // 45)
        for each in chosen
        if each["azimuth_deg"] is not None
    )
    assert {(when, where): count for when, where, count in answer["cells"]} == cells
    assert (answer["total"], sum(answer["by_azimuth"])) == (len(chosen), cells.total())


def test_history_takes_the_widest_and_the_narrowest_span_and_refuses_a_backward_one(journal, events):
    everything = ask_history(journal, since_ns=-(2**63), until_ns=2**63 - 1, time_bins=1)
    assert everything["total"] == len(matching(events, stream="a"))
    assert (
        ask_history(journal, since_ns=everything["first_ns"], until_ns=everything["first_ns"] + 1)["total"]
        >= 1
    )
    with pytest.raises(InputError, match="must be before until_ns"):
        ask_history(journal, since_ns=5, until_ns=5)


@pytest.mark.parametrize(("rate", "excess"), [(0.1, None), (None, 4.0), (0.001, 2.0)])
def test_a_preview_keeps_what_the_setting_would_have(journal, events, rate, excess):
    wanted = history.PreviewRequest(stream="b", since_ns=200, false_alarms_per_hour=rate, min_excess=excess)
    answer = journal.search(partial(history.preview, wanted=wanted)).result()
    alarms = [each for each in matching(events, stream="b", ignored=False) if each["time_ns"] >= 200]
    kept = [each for each in matching(alarms, excess or 0) if (each["chance_per_hour"] or 0) <= (rate or 1)]
    assert Counter(answer["events"]) == Counter(each["verdict"] for each in alarms)
    assert Counter(answer["kept"]) == Counter(each["verdict"] for each in kept)
    assert answer["without_chance"] == len(matching(alarms, chance_per_hour=None))


def test_an_event_and_its_verdict_last_as_long_as_its_last_message(journal, events):
    for _ in range(3):
        journal.tend(1e9, 21)
    messages = journal.read(Query())[0]
    assert len(messages) == 21
    assert journal.read(Query(min_excess=0.0))[0] == messages
    totals = [ask_history(journal, stream, since_ns=0)["total"] for stream in "ab"]
    assert sum(totals) == len({each["id"] for each in messages})


def test_a_verdict_that_cannot_be_written_is_refused(journal, events):
    with closing(sqlite3.connect(journal.path, isolation_level=None)) as blocker:
        blocker.execute("BEGIN IMMEDIATE")
        journal.append([{"id": "new", "stream": "a", "state": "started", "time_ns": 0}])
        for event_id in ("e0", "new"):
            with pytest.raises(InputError, match="verdict was not recorded"):
                journal.set_verdict(event_id, {"verdict": "real", "note": None, "marked_ns": 1})


def test_blind_spans_and_the_outage_after_a_crash(tmp_path, monkeypatch):
    now_s = [1000]
    monkeypatch.setattr(time, "time_ns", lambda: now_s[0] * 10**9)
    with closing(Journal(tmp_path / "journal.sqlite")) as journal:
        steps = [(1010, "silent", 1005), (1020, "refused", 1005), (1030, None, 0), (1050, "fault", 1048)]
        for now_s[0], cause, since_s in [*steps, (1090, "fault", 1048)]:
            journal.blind_spans.note("a", cause, since_s * 10**9)
            journal.tend(1e9, 100)
    now_s[0] = 1200
    with closing(Journal(tmp_path / "journal.sqlite")) as journal:
        journal.blind_spans.note_outage(["a"])
        journal.blind_spans.note("a", "silent", 0)
        journal.tend(1e9, 100)
        now_s[0] = 1210
        answer = ask_history(journal, since_ns=1010 * 10**9, until_ns=1310 * 10**9, time_bins=3)
        journal.tend(1e9, 2)
        assert [span["cause"] for span in ask_history(journal)["blind"]] == ["stopped", "silent"]
    assert [(span["start_ns"] / 1e9, span["stop_ns"] / 1e9, span["cause"]) for span in answer["blind"]] == [
        (1010, 1020, "silent"),
        (1020, 1030, "refused"),
        (1048, 1090, "fault"),
        (1090, 1200, "stopped"),
        (1200, 1210, "silent"),
    ]
    assert answer["blind_s"] == [82, 100, 0]


@pytest.fixture
def released(pytestconfig, tmp_path):
    folder = pytestconfig.rootpath / "tests/server/released/version-0.1"
    return shutil.copytree(folder, tmp_path / "old") / "state" / "journal.sqlite"


def test_a_journal_of_version_1_gets_its_history(released):
    old = json.loads((released.parents[1] / "expected.json").read_text())["events"]
    for _ in range(2):
        with closing(Journal(released)) as journal:
            assert journal.read(Query(verdict="none"))[0] == journal.read(Query())[0] == old
            for stream in ("hall", "mast"):
                ids = {each["id"] for each in old if each["stream"] == stream}
                assert ask_history(journal, stream, since_ns=0)["total"] == len(ids) > 0


def test_a_migration_that_fails_leaves_version_1_whole(released):
    def content():
        with closing(sqlite3.connect(released)) as connection:
            return [*connection.execute("PRAGMA user_version"), *connection.iterdump()]

    with closing(sqlite3.connect(released)) as connection, connection:
        connection.execute("UPDATE messages SET json = '{' WHERE seq = 3")
    before = content()
    with pytest.raises(InputError, match="a message cannot be read"):
        Journal(released)
    assert content() == before
