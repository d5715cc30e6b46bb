"""Two heavy loads in real time through `serve`: one fast radio, and a fleet of microphone arrays."""

import time

from tests.support.load import Load, cpu_s, memory_mb, microphones


def measure(title, load, streams, seconds):
    n_frames, deepest_s = round(seconds / load.frame_s), [0.0]

    def look(turn):
        if turn % round(1 / load.frame_s) == 0:
            queued = max(status["queued_samples"] for status in server.request("status")["streams"].values())
            deepest_s.append(queued / load.rate_hz)

    with load.served() as server:
        load.send(streams, range(1), paced=False)
        load.wait(server, streams, 1)
        used, began = cpu_s(server), time.monotonic()
        load.send(streams, range(1, n_frames), paced=True, between=look)
        lost = load.wait(server, streams, n_frames)
        elapsed_s = time.monotonic() - began
        front, workers = (cpu_s(server) - used) / elapsed_s
        print(title)
        print(
            f"  {seconds} s of data took {elapsed_s:.2f} s, {lost} samples lost; target: real time, none lost"
        )
        print(
            f"  deepest queue {max(deepest_s):.2f} s; cores: front {front:.2f}, workers {workers:.2f}", end=""
        )
        print(f"; {memory_mb(server):.0f} MB")


def main():
    radio = Load(5, 3, 2.4e6, 16384, is_complex=True, loop_frames=64)
    measure("5 complex channels at 2.4 M samples/s, L = 3, 64 taps", radio, 1, 15)
    fleet = microphones(loop_frames=512, bursts=1)
    measure(
        "200 streams of 8 channels at 16 kHz, L = 5, 64 taps, an event in each every 33 s", fleet, 200, 25
    )
