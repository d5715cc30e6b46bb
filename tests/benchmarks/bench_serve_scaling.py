"""How the time and memory of `serve` grow with ten times the streams, and ten times the samples."""

import time

from tests.support.load import cpu_s, memory_by_role_mb, microphones


def measure(load, streams, n_frames):
    """Seconds on the clock and of the processor for these frames, sent as fast as can be; and megabytes."""
    with load.served() as server:
        load.send(streams, range(32), paced=False)
        load.wait(server, streams, 32)
        used, began = cpu_s(server), time.monotonic()
        load.send(streams, range(32, 32 + n_frames), paced=False)
        lost = load.wait(server, streams, 32 + n_frames)
        figures = time.monotonic() - began, sum(cpu_s(server) - used), *memory_by_role_mb(server)
    print(f"  {streams:3} streams, {n_frames * load.frame_s:3.0f} s each, {lost} lost: ", end="")
    print("{:5.2f} s, {:5.2f} s of processor, workers {:.0f} MB, front {:.0f} MB".format(*figures))
    return figures


def main():
    load = microphones()
    print("8 channels at 16 kHz")
    base, wider, longer = measure(load, 20, 320), measure(load, 200, 320), measure(load, 20, 3200)
    print(f"  10 times the streams: {wider[0] / base[0]:.1f} times the time; target: at most 11")
    print(f"    and {(wider[2] - base[2]) / 180:.1f} MB in the workers for each further stream")
    print(f"  10 times the samples: {longer[0] / base[0]:.1f} times the time; target: at most 11")
    print(f"    and {longer[2] / base[2]:.2f} times the workers' memory; target: flat")
    print("  (The front's memory is mostly its queues, which a fast sender fills up to a limit.)")
