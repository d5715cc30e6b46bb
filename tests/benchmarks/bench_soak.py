"""Ten minutes of `serve` with events, clips, pruning, bad frames, scrapes and subscribers that come and go.

FAINTWATCH_SOAK_S sets another length. The first fifth is the warm-up.
"""

import os

import numpy as np

from tests.support.load import memory_mb, microphones
from tests.support.traffic import Listener, Sender

STREAMS = 40


def main():
    seconds = float(os.environ.get("FAINTWATCH_SOAK_S", "600"))
    load, memory = microphones(loop_frames=500, bursts=4), []
    n_frames = round(seconds / load.frame_s)

    def disturb(turn):
        if turn % 16 == 0:
            memory.append(memory_mb(server))
            with Listener(server.events):
                server.request("events", newest=True, limit=50)
            faulty.frame("array-0", 0, load.x[:10, :3])
            faulty.socket.send(b"not a frame")

    settings = "max_clips_bytes = '200MB'\nmax_journal_messages = 1000"
    with load.served(settings=settings) as server, Sender(server.frames) as faulty:
        load.send(STREAMS, range(n_frames), paced=True, between=disturb)
        lost = load.wait(server, STREAMS, n_frames)
        events = server.metric("events_total")
    tenth = len(memory) // 10
    warm, last = np.median(memory[2 * tenth : 3 * tenth]), np.median(memory[-tenth:])
    print(f"{seconds:.0f} s of {STREAMS} streams: {events:.0f} events, {lost} samples lost")
    print(f"  memory {warm:.0f} MB after warm-up, {last:.0f} MB at the end, {max(memory):.0f} MB at most")
    print(f"  growth {last / warm - 1:+.1%}")
