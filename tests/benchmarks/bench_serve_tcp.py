"""One stream through `serve` over TCP, against the same detector in this process.

A shared host's speed drifts from second to second, so the two take turns, and medians are reported.
"""

import time

import numpy as np
from threadpoolctl import threadpool_limits

import faintwatch
from tests.support.load import Load, cpu_s
from tests.support.repeats import RUNS

FRAMES = 4096


def in_process(load, frames_per_call):
    detector, step = faintwatch.Detector(load.model), frames_per_call * load.frame_samples
    began = time.perf_counter()
    for start in range(0, FRAMES * load.frame_samples, step):
        detector.process(load.x[start % len(load.x) :][:step])
    return detector.next_sample / (time.perf_counter() - began)


def served(load, server, turn):
    """The speed, the samples lost so far, and the cores used by the front process and the worker."""
    used, began = cpu_s(server), time.perf_counter()
    load.send(1, range(turn * FRAMES, (turn + 1) * FRAMES), paced=False)
    lost = load.wait(server, 1, (turn + 1) * FRAMES)
    seconds = time.perf_counter() - began
    return FRAMES * load.frame_samples / seconds, lost, *(cpu_s(server) - used) / seconds


def main():
    load = Load(10, 7, 1e6, 4096, is_complex=True)
    with threadpool_limits(1), load.served() as server:
        turns = [
            (in_process(load, 1), in_process(load, 16), *served(load, server, i)) for i in range(1 + RUNS)
        ]
    by_frame, by_block, speed, lost, front, worker = np.array(turns[1:]).T  # The first turn warms up.
    print("10 complex channels, L = 7, 64 taps, 4096-sample frames, in M samples/s")
    print(
        f"  in process: {np.median(by_frame) / 1e6:.1f} frame by frame, {np.median(by_block) / 1e6:.1f} by 16"
    )
    print(f"  through serve: {np.median(speed) / 1e6:.1f}, with {lost[-1]:.0f} samples lost")
    print(f"  cores used: {np.median(front):.2f} by the front process, {np.median(worker):.2f} by the worker")
    print(f"  {np.median(speed / by_frame):.2f} of the in-process speed on the same frames")
    print(f"  {np.median(speed / by_block):.2f} of the in-process speed on large blocks")
