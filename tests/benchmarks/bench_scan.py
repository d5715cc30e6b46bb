"""Peak memory and time of `faintwatch scan` on a 2 GB WAV, which is written to TMPDIR and then deleted."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

from faintwatch.simulation import SimulatedArray

RATE_HZ = 16000
TARGET_MB = 400
# Linux passes a process's peak memory on to its child, so a small one stands between us and the scan.
MEASURE = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], check=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def write(path, n_bytes):
    """Repeat a minute of 8 channels with one burst in it. Returns the number of repeats."""
    array = SimulatedArray(8, 5)
    array.add_burst(59 * RATE_HZ, RATE_HZ // 10, level_db=-10)
    x, tail = array.read(60 * RATE_HZ), array.read(RATE_HZ)
    # A splice would be a transient, so the end fades into the start at constant power.
    angle = np.linspace(0, np.pi / 2, RATE_HZ)[:, None]
    x[:RATE_HZ] = x[:RATE_HZ] * np.sin(angle) + tail * np.cos(angle)
    minute = np.round(3000 * x).astype(np.int16)
    repeats = -(-n_bytes // minute.nbytes)
    with soundfile.SoundFile(path, "w", RATE_HZ, 8, "PCM_16", format="RF64") as file:
        for _ in range(repeats):
            file.write(minute)
    return repeats


def scan(path, *flags):
    """The number of events, the seconds, and the largest process's peak in MB."""
    command = [
        sys.executable,
        "-c",
        MEASURE,
        sys.executable,
        "-m",
        "faintwatch",
        "scan",
        path,
        "--json",
        *flags,
    ]
    began = time.perf_counter()
    done = subprocess.run(
        command, check=True, capture_output=True, text=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    )
    *events, peak = done.stdout.splitlines()
    return (
        len(events),
        time.perf_counter() - began,
        int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e6,
    )


def main():
    with tempfile.TemporaryDirectory() as folder:
        path, plot = Path(folder, "long.wav"), ("--plot", Path(folder, "long.png"))
        for label, n_bytes, flags in [
            ("0.2 GB (baseline)", 2 * 10**8, plot),
            ("2 GB", 2 * 10**9, plot),
            ("2 GB, --jobs 2", 2 * 10**9, (*plot, "--jobs", "2")),
        ]:
            minutes = write(path, n_bytes)
            events, seconds, peak_mb = scan(path, *flags)
            print(
                f"scan --plot, self-trained, {label}: {peak_mb:.0f} MB in the largest process "
                f"(target under {TARGET_MB}), {seconds:.1f} s, {events} events for {minutes} bursts"
            )


if __name__ == "__main__":
    main()
