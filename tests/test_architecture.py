"""The rules of docs/architecture.md."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "service" / "faintwatch"
_TABLE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8").split("## ")[0]
LAYERS = re.findall(r"^\| `(\w+)` \|", _TABLE, re.MULTILINE)


def imports(folder):
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_the_table_lists_every_package():
    assert sorted(LAYERS) == sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    used = {name.split(".")[1] for name in imports(PACKAGE / layer) if name.startswith("faintwatch.")}
    assert not used & set(LAYERS[: LAYERS.index(layer)])


@pytest.mark.parametrize("layer", LAYERS[LAYERS.index("detection") :])
def test_the_core_touches_no_socket_clock_or_metric(layer):
    used = {name.split(".")[0] for name in imports(PACKAGE / layer)}
    assert not used & {"zmq", "socket", "time", "datetime", "prometheus_client", "faintwatch_client"}


def test_the_client_never_imports_the_service():
    assert "faintwatch" not in {
        name.split(".")[0] for name in imports(ROOT / "clients" / "faintwatch_client")
    }


def test_nothing_imports_a_command():
    assert not [name for name in imports(PACKAGE) if name.startswith("faintwatch.cli.commands")]


def test_commands_that_only_talk_to_a_server_do_not_wait_for_scipy():
    modules = ", ".join(f"faintwatch.cli.commands.{name}" for name in ("status", "events", "watch", "mark"))
    code = f"import sys, {modules}; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
