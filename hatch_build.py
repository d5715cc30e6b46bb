"""Compiles the detector's kernels during an install. `python hatch_build.py` does only that.

Without a C compiler or Python's headers the install goes on, and the detector does that work in NumPy.
"""

import os
import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

KERNELS = Path("service/faintwatch/statistic/kernels")
LIBRARY = "_compiled.abi3.so"
# No flag ties the result to this machine's processor, and none relaxes the handling of NaN and infinity.
FLAGS = ["-O3", "-ffp-contract=fast", "-fno-math-errno", "-fvisibility=hidden", "-fPIC", "-shared"]
# Vectors are passed only to functions that are inlined, so warnings about how they are passed do not apply.
FLAGS += ["-Wno-psabi"]


def compile_kernels(folder: Path) -> str | None:
    """Writes the library beside its sources. Returns what went wrong, if anything did."""
    (folder / LIBRARY).unlink(missing_ok=True)
    command = [*shlex.split(os.environ.get("CC", "cc")), *FLAGS, "-I", sysconfig.get_path("include")]
    command += ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else []
    command += [*map(str, sorted(folder.glob("*.c"))), "-lm", "-o", str(folder / LIBRARY)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    except OSError as error:
        return f"{command[0]}: {error.strerror}"
    return f"{command[0]} failed: {done.stderr.strip()}" if done.returncode else None


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if problem := compile_kernels(Path(self.root, KERNELS)):
            self.app.display_warning(
                f"The kernels were not compiled, so Faintwatch will be slower. {problem}"
            )
        elif version != "editable":
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"cp311-abi3-{platform}")
            build_data["artifacts"].append(f"/{KERNELS.as_posix()}/{LIBRARY}")


if __name__ == "__main__":
    sys.exit(compile_kernels(Path(__file__).parent / KERNELS))
