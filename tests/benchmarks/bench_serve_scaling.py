"""How the time and memory of `serve` grow with ten times the streams, and ten times the samples."""

import time

from tests.support.load import cpu_s, memory_by_role_mb, microphones
from tests.support.repeats import medians


def measure(load, streams, n_frames):
    """Seconds on the clock and of the processor, samples lost and megabytes, at full speed."""
    with load.served() as server:
        load.send(streams, range(32), paced=False)
        load.wait(server, streams, 32)
        used, began = cpu_s(server), time.monotonic()
        load.send(streams, range(32, 32 + n_frames), paced=False)
        lost = load.wait(server, streams, 32 + n_frames)
        return time.monotonic() - began, sum(cpu_s(server) - used), lost, *memory_by_role_mb(server)


def main():
    load, cases = microphones(), [(20, 160), (200, 160), (20, 1600)]
    base, wider, longer = figures = medians(lambda: [measure(load, *case) for case in cases])
    print("8 channels at 16 kHz")
    for (streams, n_frames), (clock_s, used_s, lost, workers, front) in zip(cases, figures, strict=True):
        print(
            f"  {streams:3} streams, {n_frames * load.frame_s:3.0f} s each: {clock_s:5.2f} s, "
            f"{used_s:5.2f} s of processor, {lost:.0f} lost, workers {workers:.0f} MB, front {front:.0f} MB"
        )
    print(f"  10 times the streams: {wider[0] / base[0]:.1f} times the time")
    print(f"    and {(wider[3] - base[3]) / 180:.1f} MB in the workers for each further stream")
    print(f"  10 times the samples: {longer[0] / base[0]:.1f} times the time")
    print(f"    and {longer[3] / base[3]:.2f} times the workers' memory")
    print("  (The front's memory is mostly its queues, which a fast sender fills up to a limit.)")
