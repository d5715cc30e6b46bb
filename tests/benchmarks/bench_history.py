"""A journal of a million messages of one stream: its migration, and questions over the control socket."""

import json
import random
import shutil
import sqlite3
import statistics
import tempfile
import time
from contextlib import closing
from pathlib import Path

from faintwatch.server.storage.journal import Journal
from faintwatch_client import Control
from tests.support.server import Server

EVENTS, DAY_NS = 500_000, 86_400 * 10**9
RELEASED = Path(__file__).parents[1] / "server" / "released" / "version-0.1"


def write_version_1(path, now_ns):
    """Events over 180 days, in the released format. They have directions, for history to count."""
    rng, template = random.Random(0), json.loads((RELEASED / "expected.json").read_text())["events"][1]

    def rows():
        for number in range(EVENTS):
            event = template | {
                "id": f"{rng.getrandbits(64):016x}",
                "stream": "hall",
                "time_ns": now_ns - 180 * DAY_NS * (EVENTS - number) // EVENTS,
                "excess_db": round(rng.expovariate(0.3), 2),
                "chance_per_hour": rng.random(),
                "azimuth_deg": rng.uniform(0, 360),
                "signature": "rare" if number % 10_000 == 0 else None,
            }
            for seq, state in enumerate(("started", "ended"), 2 * number + 1):
                text = json.dumps(event | {"seq": seq, "state": state}, separators=(",", ":"))
                yield seq, event["id"], "hall", state, event["time_ns"], time.time(), text

    shutil.copy(RELEASED / "state" / "journal.sqlite", path)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("PRAGMA cache_size = -200000")
        database.execute("DELETE FROM messages")
        database.executemany("INSERT INTO messages VALUES (?,?,?,?,?,?,?)", rows())


def main():
    now_ns = time.time_ns()
    with tempfile.TemporaryDirectory() as folder:
        write_version_1(path := Path(folder, "journal.sqlite"), now_ns)
        size, began, cpu = path.stat().st_size, time.perf_counter(), time.process_time()
        Journal(path).close()
        took = f"{time.perf_counter() - began:.1f} s ({time.process_time() - cpu:.1f} s of CPU)"
        print(f"migration: {took}, from {size / 1e6:.0f} to {path.stat().st_size / 1e6:.0f} MB")
        with Server(state=folder) as server:
            control, everything = Control(server.control, timeout_s=60), now_ns - 181 * DAY_NS
            hour = {"since_ns": now_ns - 90 * DAY_NS, "until_ns": now_ns - 90 * DAY_NS + DAY_NS // 24}
            for name, op, fields in (
                ("history of a day", "history", {}),
                ("history of 30 days", "history", {"since_ns": now_ns - 30 * DAY_NS}),
                ("history of everything", "history", {"since_ns": everything}),
                ("the same, of one signature", "history", {"since_ns": everything, "signature": "rare"}),
                ("preview of 7 days", "preview", {"min_excess": 3}),
                ("events of an hour", "events", hour | {"newest": True}),
                (
                    "latest 100 of everything",
                    "events",
                    {"since_ns": everything, "until_ns": now_ns, "newest": True, "limit": 100},
                ),
                (
                    "latest 100 of a rare signature",
                    "events",
                    {"signature": "rare", "newest": True, "limit": 100},
                ),
                ("latest 100 unmarked", "events", {"verdict": "none", "newest": True, "limit": 100}),
                ("latest 100 over 10 dB", "events", {"min_excess": 10, "newest": True, "limit": 100}),
                ("next 1000 unmarked", "events", {"verdict": "none", "after": EVENTS}),
            ):
                times_s = []
                for _ in range(5):
                    began = time.perf_counter()
                    control.request(op, stream="hall", **fields)
                    times_s.append(time.perf_counter() - began)
                print(f"{name}: {1000 * statistics.median(times_s):.0f} ms, the median of 5", flush=True)
