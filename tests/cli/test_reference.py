"""The command reference and the manual's examples stay true to the commands."""

import importlib
import re
import shlex
from pathlib import Path

import pytest
import typer

from faintwatch.cli import COMMANDS

DOCS = Path(__file__).parents[2] / "docs"
_, *_PIECES = re.split(r"^## (.+)$", (DOCS / "commands.md").read_text(encoding="utf-8"), flags=re.MULTILINE)
SECTIONS = {
    title.lower().replace(" ", "-"): text for title, text in zip(_PIECES[::2], _PIECES[1::2], strict=True)
}


def real_command(name):
    app = typer.Typer(add_completion=False)
    app.command(name)(importlib.import_module(f"faintwatch.cli.commands.{name}").command)
    return typer.main.get_command(app)


def documented_flags(section):
    """Those in the first column of its table, and in the sections that its `Also:` line links to."""
    flags = set()
    for line in SECTIONS[section].splitlines():
        if line.startswith("|"):
            flags |= set(re.findall(r"`(--?[a-z][a-z-]*)", line.split("|")[1]))
        elif line.startswith("Also:"):
            flags = flags.union(*map(documented_flags, re.findall(r"\(#([a-z-]+)\)", line)))
    return flags


@pytest.mark.parametrize("name", COMMANDS)
def test_the_reference_lists_exactly_the_options(name):
    spellings = [
        flag for option in real_command(name).params for flag in (*option.opts, *option.secondary_opts)
    ]
    assert documented_flags(name) == {flag for flag in spellings if flag.startswith("-")}


def test_the_examples_outside_the_guides_parse():
    text = "".join(page.read_text(encoding="utf-8") for page in sorted(DOCS.glob("*.md")))
    examples = re.findall(r"^faintwatch (.+)$", text, re.MULTILINE)
    assert len(examples) >= 20
    for example in examples:
        name, *arguments = shlex.split(example, comments=True)
        real_command(name).make_context(name, arguments)
