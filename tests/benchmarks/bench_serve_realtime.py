"""Heavy loads in real time through `serve`: one fast radio, and fleets of microphone arrays.

Eight times a second, one stream in turn is asked how far it has got. It is *behind* by the time since its
oldest unprocessed frame was due to be sent, so a sender that is held back counts too.
"""

import itertools
import threading
import time

from tests.support.load import Load, cpu_s, memory_mb, microphones
from tests.support.repeats import medians

OPENING_S, MEASURED_S = 2, 16
LOOK_EVERY_S, LATE_S = 0.125, 0.005


def run(load, streams):
    opening, n_frames = (round(seconds / load.frame_s) for seconds in (OPENING_S, OPENING_S + MEASURED_S))
    behind_s, done = [0.0], threading.Event()

    def look():
        # A prime stride, so that the turns do not keep step with the sender's.
        for stream in itertools.count(0, 37):
            if done.wait(LOOK_EVERY_S):
                return
            name = f"array-{stream % streams}"
            frames = server.request("status", stream=name)["streams"][name]["samples"] / load.frame_samples
            due = began + (frames - opening + stream % streams / streams) * load.frame_s
            behind_s.append(time.monotonic() - due if frames < n_frames else 0.0)

    with load.served() as server:
        load.send(streams, range(opening), paced=True, late_s=LATE_S)
        load.wait(server, streams, opening)
        used, began = cpu_s(server), time.monotonic()
        (thread := threading.Thread(target=look)).start()
        try:
            load.send(streams, range(opening, n_frames), paced=True, late_s=LATE_S)
            front, workers = (cpu_s(server) - used) / (time.monotonic() - began)
            lost = load.wait(server, streams, n_frames)
        finally:
            done.set()
            thread.join()
        return max(behind_s), lost, front, workers, memory_mb(server)


def measure(title, load, *fleets):
    print(title)
    figures = medians(lambda: [run(load, streams) for streams in fleets])
    for streams, (behind_s, lost, front, workers, memory) in zip(fleets, figures, strict=True):
        print(
            f"  {streams:3} in real time: at most {behind_s:.2f} s behind, {lost:.0f} samples lost; "
            f"cores: front {front:.2f}, workers {workers:.2f}; {memory:.0f} MB"
        )


def main():
    radio = Load(5, 3, 2.4e6, 16384, is_complex=True, loop_frames=64)
    measure("Streams of 5 complex channels at 2.4 M samples/s, L = 3, 64 taps", radio, 1)
    title = "Streams of 8 channels at 16 kHz, L = 5, 64 taps"
    measure(f"{title}, on a steady background", microphones(loop_frames=512), 400)
    measure(f"{title}, an event in each every 33 s", microphones(loop_frames=512, bursts=1), 300, 400)
