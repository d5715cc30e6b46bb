"""200 kills of the server or of a worker, at random moments under load. FAINTWATCH_KILLS sets another number.

It fails if an alarm that anyone saw is not in the journal, a subscriber misses one that is, or a `seq` is
used twice. Samples that die with a process raise no alarm at all; it reports how many bursts that cost.
"""

import os
import random
import signal
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path

import numpy as np

from faintwatch_client import Subscriber
from tests.support.server import Server, is_running, wait_for, worker_processes
from tests.support.traffic import RATE_HZ, Listener, live_sender, looped_scene, model_file

STREAMS, SPEED, BURSTS_PER_S = [f"array-{number}" for number in range(6)], 2, 2


def main():
    n_kills, choices, kills = int(os.environ.get("FAINTWATCH_KILLS", "200")), random.Random(0), Counter()
    x, delivered, done = looped_scene(2, np.arange(0.2, 2, 1 / BURSTS_PER_S)), [], threading.Event()

    def subscribe():
        with Subscriber(server.events, after=0, types=("event", "notice")) as subscriber:
            while not done.is_set():
                if (message := subscriber.receive(0.1)) and message.pop("server"):
                    delivered.append(message)

    def wait_for_work():
        """Until both workers run, and alarms flow."""
        server.wait(lambda: server.metric("workers") == 2)
        seq = server.request("status")["seq"]
        server.wait(lambda: server.request("status")["seq"] > seq)

    with tempfile.TemporaryDirectory(prefix="faintwatch-bench-") as folder:
        flags = "--model", model_file(Path(folder)), "--workers=2", "--no-adapt"
        server = Server(*flags, state=Path(folder, "state"), settings="max_clips_bytes = '50MB'")
        with server, Listener(server.events, ["event/"]) as plain:
            (thread := threading.Thread(target=subscribe, daemon=True)).start()
            began = time.monotonic()
            with live_sender(server.frames, STREAMS, x, speed=SPEED) as sent:
                for _ in range(n_kills):
                    wait_for_work()
                    time.sleep(choices.uniform(0, 0.3))
                    plain.read()
                    kills[victim := choices.choice(["server", "worker"])] += 1
                    workers = worker_processes(server)
                    if victim == "server":
                        server.kill()
                        wait_for(
                            lambda workers=workers: not any(map(is_running, workers)), "the workers to die"
                        )
                        server.start()
                    else:
                        restarts = server.metric("worker_restarts_total")
                        os.kill(choices.choice(workers), signal.SIGKILL)
                        server.wait(
                            lambda restarts=restarts: server.metric("worker_restarts_total") > restarts
                        )
                wait_for_work()
            server.stop()
            server.start()
            journal = server.journal()
            wait_for(
                lambda: any(each.get("seq") == journal[-1]["seq"] for each in delivered[-50:]),
                "the subscriber",
            )
            done.set()
            thread.join()
            seen = plain.found("event")

    by_seq, states = {message["seq"]: message for message in journal}, {}
    for message in journal:
        states.setdefault(message["id"], []).append(message["state"])
    events = [message for message in delivered if message["type"] == "event"]
    faults = {
        "seen live and not in the journal": sum(by_seq.get(message["seq"]) != message for message in seen),
        "seq used twice or skipped": len(seen)
        - len({each["seq"] for each in seen})
        + journal[-1]["seq"]
        - len(by_seq),
        "not delivered once and in order": abs(len(events) - len(journal))
        + sum(map(dict.__ne__, events, journal)),
        "without one start and one end": sum(pair != ["started", "ended"] for pair in states.values()),
    }
    bursts = len(STREAMS) * BURSTS_PER_S * sent[0] // RATE_HZ
    interrupted, elapsed_s = sum(each["interrupted"] for each in journal), time.monotonic() - began
    print(f"{kills['server']} kills of the server and {kills['worker']} of a worker, in {elapsed_s:.0f} s")
    print(f"  {len(journal)} event messages in the journal, {len(seen)} seen live, {len(events)} delivered")
    print(f"  {len(states)} events from {bursts} bursts sent, {interrupted} interrupted")
    for name, count in faults.items():
        print(f"  {name}: {count}")
    if any(faults.values()):
        raise SystemExit(1)
