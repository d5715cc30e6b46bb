"""How long `faintwatch --help` takes, beside a bare interpreter."""

import statistics
import subprocess
import sys
import time


def median_s(*arguments):
    times = []
    for _ in range(11):
        began = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def main():
    help_s, bare_s = median_s("-m", "faintwatch", "--help"), median_s("-c", "")
    print(f"faintwatch --help: {help_s:.3f} s; a bare interpreter: {bare_s:.3f} s")
