"""From sending the frame that completes an alarm to a subscriber's receiving it, with the journal on.

Each case is a quarter of a load that the server must carry. The same frames go through a detector in this
process first, to learn which of them completes each alarm.
"""

import threading
import time

import msgpack
import numpy as np
from threadpoolctl import threadpool_limits

import faintwatch
from tests.support.load import Load, microphones
from tests.support.traffic import Listener

WARM_UP_S = 2.0


def completing_frames(load, stream, n_frames):
    detector = faintwatch.Detector(load.model)
    scale = np.float32(2**-15 if load.x.dtype == np.int16 else 1)
    for index in range(n_frames):
        for update in detector.process(load.frame(stream, index) * scale):
            if getattr(update, "state", None) == "started" and index * load.frame_s > WARM_UP_S:
                yield (f"array-{stream}", update.start_sample), (stream, index)


def measure(title, load, streams, seconds):
    warm_up, n_frames = int(WARM_UP_S / load.frame_s), round(seconds / load.frame_s)
    with threadpool_limits(1):
        causes = dict(pair for stream in range(streams) for pair in completing_frames(load, stream, n_frames))
    sent_at, heard_at, done = {}, {}, threading.Event()

    def listen():
        while (waiting := listener.socket.poll(100)) or not done.is_set():
            if waiting:
                message = msgpack.unpackb(listener.socket.recv_multipart()[1])
                if message.get("state") == "started":
                    heard_at[message["stream"], message["start_sample"]] = time.monotonic()

    with load.served() as server, Listener(server.events, ["event/"]) as listener:
        load.send(streams, range(warm_up), paced=True)
        load.wait(server, streams, warm_up)
        (thread := threading.Thread(target=listen)).start()
        try:
            load.send(streams, range(warm_up, n_frames), paced=True, sent_at=sent_at)
            load.wait(server, streams, n_frames)
        finally:
            done.set()
            thread.join()
    delays_s = [heard_at[alarm] - sent_at[frame] for alarm, frame in causes.items() if alarm in heard_at]
    median, tail, worst = 1000 * np.percentile(delays_s, [50, 99, 100])
    print(f"{title}; {len(delays_s)} of {len(causes)} alarms timed")
    print(f"  median {median:.1f} ms, worst {worst:.1f} ms")
    print(f"  99th percentile {tail:.1f} ms; target: under 10 ms")


def main():
    radio = Load(5, 3, 6e5, 4096, is_complex=True, loop_frames=160, bursts=8, windows_s=[0.0005, 0.002])
    measure("One stream of 5 complex channels at 0.6 M samples/s", radio, 1, 15)
    measure("50 streams of 8 channels at 16 kHz", microphones(loop_frames=500, bursts=4), 50, 20)
