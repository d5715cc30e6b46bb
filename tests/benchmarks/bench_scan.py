"""Time and peak memory of `faintwatch scan` on one WAV, and on an archive of many links to it."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

import faintwatch
from faintwatch.simulation import SimulatedArray
from tests.support.repeats import medians

RATE_HZ = 16000
FILE_BYTES, FILES = 4 * 10**8, 20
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
        path, archive, model = (Path(folder, name) for name in ("one.wav", "archive", "model"))
        bursts = write(path, FILE_BYTES)
        archive.mkdir()
        for number in range(FILES):
            (archive / f"part-{number:02}.wav").hardlink_to(path)
        faintwatch.train(soundfile.read(path, 20 * RATE_HZ)[0], RATE_HZ).save(model)
        cases = {"one file": (path,), f"{FILES} files": (archive,), "with --jobs 2": (archive, "--jobs", "2")}
        figures = medians(lambda: [scan(*case, "--model", model) for case in cases.values()])
    print(f"scan --model, 8 channels at 16 kHz, in files of {FILE_BYTES / 1e9} GB with {bursts} bursts each")
    for label, (events, seconds, peak_mb) in zip(cases, figures, strict=True):
        print(f"  {label:14} {seconds:5.1f} s, {peak_mb:.0f} MB in the largest process, {events:.0f} events")
    print(f"  --jobs 2 is {figures[1, 1] / figures[2, 1]:.2f} times as fast")
