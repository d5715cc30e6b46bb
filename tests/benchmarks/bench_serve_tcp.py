"""One stream through `serve` over TCP, against the same detector in this process."""

import time

from threadpoolctl import threadpool_limits

import faintwatch
from tests.support.load import Load, cpu_s

FRAMES = 6000


def in_process(load, frames_per_call):
    detector, step = faintwatch.Detector(load.model), frames_per_call * load.frame_samples
    began = time.perf_counter()
    for start in range(0, FRAMES * load.frame_samples, step):
        detector.process(load.x[start % len(load.x) :][:step])
    return detector.next_sample / (time.perf_counter() - began)


def main():
    load = Load(10, 7, 1e6, 4096, is_complex=True)
    with threadpool_limits(1):
        by_frame, by_block = in_process(load, 1), in_process(load, 16)
    with load.served() as server:
        load.send(1, range(100), paced=False)
        load.wait(server, 1, 100)
        used, began = cpu_s(server), time.perf_counter()
        load.send(1, range(100, 100 + FRAMES), paced=False)
        lost = load.wait(server, 1, 100 + FRAMES)
        seconds = time.perf_counter() - began
        front, workers = (cpu_s(server) - used) / seconds
    speed = FRAMES * load.frame_samples / seconds
    print("10 complex channels, L = 7, 64 taps, 4096-sample frames")
    print(
        f"  in process: {by_block / 1e6:.2f} M samples/s in large blocks, {by_frame / 1e6:.2f} frame by frame"
    )
    print(f"  through serve: {speed / 1e6:.2f} M samples/s, {lost} lost")
    print(f"  cores used: {front:.2f} by the front process, {workers:.2f} by the worker")
    print(f"  {speed / max(by_block, by_frame):.2f} of the faster in-process speed; target: at least 0.6")
