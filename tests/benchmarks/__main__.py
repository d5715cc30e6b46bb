"""`python -m tests.benchmarks [NAME ...]` runs bench_NAME.py for each name, each in a process of its own.

With no name it runs those behind the tables in docs/performance.md.
"""

import os
import subprocess
import sys
from pathlib import Path

SPEED = [
    "detector",
    "serve_realtime",
    "serve_latency",
    "training",
    "serve_scaling",
    "scan",
    "startup",
]


def main(names):
    known = sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py"))
    if unknown := set(names) - set(known):
        print(f"no benchmark {', '.join(sorted(unknown))}; choose from {', '.join(known)}", file=sys.stderr)
        return 2
    failed = False
    for name in names or SPEED:
        print(f"\n== {name}", flush=True)
        code = f"from tests.benchmarks.bench_{name} import main; main()"
        environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
        failed |= subprocess.run([sys.executable, "-c", code], env=environment, check=False).returncode != 0
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
