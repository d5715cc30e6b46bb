#!/usr/bin/env python3
"""Run the tests with the lowest version of each dependency that pyproject.toml allows.

    python3 .ci/lowest_versions.py [PYTEST ARGUMENT...]

It makes a temporary environment. With no arguments it runs all the tests that need no browser.
"""

import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TOOLS = ("test", "lint")
WITHOUT_BROWSER = (
    "--ignore=tests/faintwatch_client/dashboard/test_page.py",
    "--ignore=tests/qualification/test_dashboard.py",
)


def lowest_pins() -> list[str]:
    """`name==version` for each dependency of the product and of its extras."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [
        each
        for name, extra in project["optional-dependencies"].items()
        if name not in TOOLS
        for each in extra
    ]
    pins = []
    for requirement in [*project["dependencies"], *extras]:
        floor = re.fullmatch(r"([\w.-]+)>=([\w.]+)(;.*)?", requirement)
        if floor is None:
            sys.exit(f"{requirement!r} has no lowest version; write it as NAME>=VERSION")
        pins.append(f"{floor[1]}=={floor[2]}{floor[3] or ''}")
    return pins


def main(arguments: list[str]) -> int:
    pins = lowest_pins()
    print("Testing with", ", ".join(pins), flush=True)
    with tempfile.TemporaryDirectory(prefix="faintwatch-lowest-") as folder:
        venv.create(folder, with_pip=True)
        python = Path(folder, "Scripts" if sys.platform == "win32" else "bin", "python")
        install = [python, "-m", "pip", "install", "--quiet", "--editable", f"{ROOT}[test]", *pins]
        test = [python, "-m", "pytest", *(arguments or WITHOUT_BROWSER)]
        return subprocess.run(install).returncode or subprocess.run(test, cwd=ROOT).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
