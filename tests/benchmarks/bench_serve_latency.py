"""From sending the frame that completes an alarm to a subscriber's receiving it, with the journal on.

The load is 50 streams, a quarter of the 200 that two cores must carry. The same frames go through a
detector in this process first, to learn which of them completes each alarm.
"""

import threading
import time

import msgpack
import numpy as np
from threadpoolctl import threadpool_limits

import faintwatch
from tests.support.load import microphones
from tests.support.traffic import Listener

STREAMS = 50
WARM_UP, FRAMES = 16, 480


def completing_frames(load, stream):
    detector = faintwatch.Detector(load.model)
    for index in range(FRAMES):
        for update in detector.process(load.frame(stream, index) * np.float32(2**-15)):
            if getattr(update, "state", None) == "started" and index >= WARM_UP:
                yield (f"array-{stream}", update.start_sample), (stream, index)


def main():
    load = microphones(loop_frames=500, bursts=8)
    with threadpool_limits(1):
        causes = dict(pair for stream in range(STREAMS) for pair in completing_frames(load, stream))
    sent_at, heard_at, done = {}, {}, threading.Event()

    def listen():
        while listener.socket.poll(100) or not done.is_set():
            if listener.socket.poll(0):
                message = msgpack.unpackb(listener.socket.recv_multipart()[1])
                if message.get("state") == "started":
                    heard_at[message["stream"], message["start_sample"]] = time.monotonic()

    with load.served() as server, Listener(server.events, ["event/"]) as listener:
        load.send(STREAMS, range(WARM_UP), paced=True)
        load.wait(server, STREAMS, WARM_UP)
        (thread := threading.Thread(target=listen)).start()
        try:
            load.send(STREAMS, range(WARM_UP, FRAMES), paced=True, sent_at=sent_at)
            load.wait(server, STREAMS, FRAMES)
        finally:
            done.set()
            thread.join()
    delays_ms = [
        1000 * (heard_at[alarm] - sent_at[frame]) for alarm, frame in causes.items() if alarm in heard_at
    ]
    median, tail, worst = np.percentile(delays_ms, [50, 99, 100])
    print(f"{STREAMS} streams of 8 channels at 16 kHz; {len(delays_ms)} of {len(causes)} alarms timed")
    print(f"  median {median:.1f} ms, worst {worst:.1f} ms")
    print(f"  99th percentile {tail:.1f} ms; target: under 10 ms")
