"""The soak, with more coming in than the server can take: floods, workers that freeze, and retrainings.

FAINTWATCH_SOAK_S sets another length than ten minutes. It fails unless the server was overloaded, every
sample is accounted for, and the memory has levelled off by half time.
"""

import os
import signal
import threading

import numpy as np

from tests.support.load import memory_mb, microphones
from tests.support.server import worker_processes
from tests.support.traffic import Listener, Sender

STREAMS, FLOODS = 20, 4
SETTINGS = (
    "max_clips_bytes = '200MB'\nmax_journal_messages = 1000\nmax_queue_bytes = '64MiB'\ntrain_for = '5s'"
)
CYCLE_TURNS, FROZEN_S = 320, 6


def main():
    seconds = float(os.environ.get("FAINTWATCH_SOAK_S", "600"))
    load, memory, stop = microphones(loop_frames=500, bursts=4), [], threading.Event()
    n_frames, flooded = round(seconds / load.frame_s), [0]

    def flood():
        while not stop.is_set():
            for number in range(FLOODS):
                flooder.send(f"flood-{number}", load.x, first=flooded[0], size=8192, rate_hz=load.rate_hz)
            flooded[0] += len(load.x)

    def disturb(turn):
        cycle, at = divmod(turn, CYCLE_TURNS)
        if at == 0:
            os.kill(pid := workers[cycle % len(workers)], signal.SIGSTOP)
            threading.Timer(FROZEN_S, os.kill, (pid, signal.SIGCONT)).start()
        if at == CYCLE_TURNS // 2:
            server.request("retrain", stream=f"array-{cycle % STREAMS}")
        if turn % 16 == 0:
            memory.append(memory_mb(server))
            with Listener(server.events):
                server.request("events", newest=True, limit=50)
            faulty.frame(f"made-up-{turn}", 0, load.x[:10, :3])

    with (
        load.served(settings=SETTINGS) as server,
        Sender(server.frames) as faulty,
        Sender(server.frames, sndhwm=8) as flooder,
    ):
        workers = worker_processes(server)
        (thread := threading.Thread(target=flood, daemon=True)).start()
        try:
            load.send(STREAMS, range(n_frames), paced=True, between=disturb)
        finally:
            stop.set()
            thread.join()
        load.wait(server, STREAMS, n_frames)
        floods = [server.wait_processed(f"flood-{number}", flooded[0]) for number in range(FLOODS)]
        live = [server.status(f"array-{number}") for number in range(STREAMS)]
        held_s, events, fits = (
            server.metric(f"{name}_total") for name in ("backpressure_seconds", "events", "fits")
        )

    sent = FLOODS * flooded[0] + STREAMS * n_frames * load.frame_samples
    counted = sum(each["samples"] + each["samples_lost"] for each in floods + live)
    lost = [sum(each["samples_lost"] for each in group) for group in (floods, live)]
    fifths = [np.median(part) for part in np.array_split(memory, 5)]
    growth = fifths[4] / fifths[2] - 1
    print(
        f"{seconds:.0f} s of {STREAMS} live streams and {FLOODS} floods: {events:.0f} events, {fits:.0f} fits"
    )
    print(f"  {sent} samples sent, {sent - counted} unaccounted for; senders held back for {held_s:.0f} s")
    print(f"  dropped: {lost[0]} samples of the floods, and {lost[1]} of the live streams")
    print(f"  memory in each fifth: {np.round(fifths).astype(int)} MB; {max(memory):.0f} MB at most")
    print(f"  growth from the third fifth to the last: {growth:+.1%}")
    if sent != counted or not sum(lost) or growth > 0.05:
        raise SystemExit(1)
