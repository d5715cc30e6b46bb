"""From sending the frame that completes an alarm to a subscriber's receiving it, with the journal on.

The same frames go through a detector in this process first, to learn which of them completes each alarm.
The time that the detector takes over that frame is the baseline.
"""

import threading
import time

import msgpack
import numpy as np
from threadpoolctl import threadpool_limits

import faintwatch
from tests.support.load import Load, microphones
from tests.support.repeats import medians
from tests.support.traffic import Listener

WARM_UP_S = 2.0


def completing_frames(load, stream, n_frames):
    """For each alarm, the frame that completes it, and the processor time that the detector took for it."""
    detector = faintwatch.Detector(load.model)
    scale = np.float32(2**-15 if load.x.dtype == np.int16 else 1)
    for index in range(n_frames):
        block, began = load.frame(stream, index) * scale, time.process_time()
        updates, took_s = detector.process(block), time.process_time() - began
        for update in updates:
            if getattr(update, "state", None) == "started" and index * load.frame_s > WARM_UP_S:
                yield (f"array-{stream}", update.start_sample), (stream, index), took_s


def run(load, streams, n_frames, causes):
    """Alarms heard, and the median and 99th percentile of their delays in ms."""
    warm_up = int(WARM_UP_S / load.frame_s)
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
    return len(delays_s), *1000 * np.percentile(delays_s, [50, 99])


def measure(title, load, streams, seconds):
    n_frames = round(seconds / load.frame_s)
    with threadpool_limits(1):
        alarms = [each for stream in range(streams) for each in completing_frames(load, stream, n_frames)]
    causes = {alarm: frame for alarm, frame, _ in alarms}
    heard, median, tail = medians(lambda: run(load, streams, n_frames, causes))
    print(f"{title}; {heard:.0f} of {len(causes)} alarms timed in a run")
    print(f"  through serve: median {median:.1f} ms, 99th percentile {tail:.1f} ms")
    median, tail = 1000 * np.percentile([took_s for *_, took_s in alarms], [50, 99])
    print(f"  the detector alone: median {median:.1f} ms, 99th percentile {tail:.1f} ms")


def main():
    radio = Load(5, 3, 6e5, 4096, is_complex=True, loop_frames=160, bursts=8, windows_s=[0.0005, 0.002])
    measure("One stream of 5 complex channels at 0.6 M samples/s", radio, 1, 15)
    measure("50 streams of 8 channels at 16 kHz", microphones(loop_frames=500, bursts=4), 50, 20)
