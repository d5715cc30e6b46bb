"""Runs the commands of a guide in docs/ as they are written, and can write their output back into it.

A `console` block holds commands, each after `$ `, with what it printed. Any other block is a file, whose name
is the last one in backticks before it. The commands find the server through `FAINTWATCH_*` variables, so they
use free ports. With REFRESH_GUIDES=1, a test that passes rewrites its guide's output and picture.
"""

import glob
import io
import os
import re
import shlex
import sys
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from PIL import Image

from faintwatch.cli import main
from faintwatch.settings import Settings
from tests.support.command import Command
from tests.support.server import Server

DOCS = Path(__file__).parents[2] / "docs"
IS_REFRESHING = bool(os.environ.get("REFRESH_GUIDES"))
EVENT_ID = r"\b[0-9a-f]{16}\b"
_UTC = r"\d{4}-\d\d-\d\dT[\d:.]+Z"
_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_STEP = re.compile(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
_WITH_ONE_OUTPUT = ("sh", "-c", 'exec "$@" 2>&1', "sh", sys.executable, "-m", "faintwatch")


@dataclass
class Row:
    """An event as `scan`, `watch` or `events` prints it."""

    line: str
    start_s: float
    """From the first sample in the table of `scan`, and otherwise Unix time."""
    azimuth_deg: float | None
    speed_m_s: float | None


def rows(text):
    found = []
    for line in text.splitlines():
        if start := re.match(rf" *\d+ +([\d.]+) .* dB|({_UTC}) .* dB", line):
            start_s = float(start[1]) if start[1] else datetime.fromisoformat(start[2]).timestamp()
            direction = re.search(r"([\d.]+) \+/?- ?[\d.]+(?: deg,?)?(?: +(?:at )?(\d+))?", line)
            numbers = [number and float(number) for number in direction.groups()] if direction else [None] * 2
            found.append(Row(line, start_s, *numbers))
    return found


@dataclass
class Step:
    command: str
    shown: str
    span: tuple[int, int]
    printed: str | None = None
    process: Command | None = field(default=None, repr=False)

    @property
    def words(self):
        return shlex.split(self.command)

    @property
    def outputs(self):
        """What the command printed, and what the guide says that it prints. A test checks both."""
        printed = self.process.out if self.process else self.printed
        return [printed, self.shown] if self.shown and not IS_REFRESHING else [printed]


class Guide(ExitStack):
    """Leaving the `with` block fails if any command of the guide was not run."""

    def __init__(self, name, folder, monkeypatch):
        super().__init__()
        self._name, self._monkeypatch = name, monkeypatch
        self._page = DOCS / f"guide-{name}.md"
        self._text = self._page.read_text(encoding="utf-8")
        self._stand_ins, self._picture = {}, None
        self._steps, self._files = [], {}
        monkeypatch.chdir(folder)
        for block in _BLOCK.finditer(self._text):
            if block[1] == "console":
                steps = _STEP.finditer(self._text, *block.span(2))
                self._steps += [Step(step[1], step[2], step.span()) for step in steps]
            else:
                self._files[re.findall(r"`(\w+\.\w+)`", self._text[: block.start()])[-1]] = block[2]
        self._waiting = list(self._steps)

    def stand_in(self, written, actual):
        """Use `actual`, such as the address of a mock, wherever the guide has `written`."""
        self._stand_ins[written] = actual

    def save(self, name):
        Path(name).write_text(self._actual(self._files.pop(name)), encoding="utf-8")
        return Path(name)

    def run(self, name, event_id=None):
        """The next command of that name, to its end. `event_id` replaces the one in the guide."""
        step = self._next(name)
        if event_id:
            step.command = re.sub(EVENT_ID, event_id, step.command)
        with redirect_stdout(io.StringIO()) as output, redirect_stderr(output):
            status = main(self._arguments(step))
        step.printed = output.getvalue()
        assert status == 0, step.printed
        return step

    def start(self, name, **environment):
        """The next command of that name, in a process that lasts until the guide ends."""
        step = self._next(name)
        environment |= {key: value for key, value in os.environ.items() if key.startswith("FAINTWATCH_")}
        command = Command(*self._arguments(step), program=_WITH_ONE_OUTPUT, environment=environment)
        step.process = self.enter_context(command)
        return step

    def serve(self):
        server = self.enter_context(Server(*self._arguments(self._next("serve"))[1:]))
        for socket in ("frames", "events", "control"):
            self._monkeypatch.setenv(f"FAINTWATCH_{socket.upper()}", getattr(server, socket))
            self.stand_in(getattr(Settings(), socket), getattr(server, socket))
        return server

    def stop(self, step):
        assert step.process.stop() == 0
        step.printed, step.process = step.process.out, None
        assert "Traceback" not in step.printed

    def picture(self, path):
        """A command has drawn the picture that the guide shows."""
        assert f"(images/guide-{self._name}.png)" in self._text
        with Image.open(path) as picture:
            assert len(picture.convert("RGB").getcolors(2**24)) > 100, "the picture is blank"
            self._picture = picture.convert("RGB").quantize(48, Image.Quantize.FASTOCTREE)

    def __exit__(self, error_type, *rest):
        for step in self._steps:
            if error_type is not None and step.process:
                print(f"$ {step.command}\n{step.process.out}", file=sys.stderr)
        super().__exit__(error_type, *rest)
        if error_type is None:
            assert not self._waiting, "commands of the guide were not run"
            assert not self._files, "files of the guide were not used"
            if IS_REFRESHING:
                self._refresh()

    def _next(self, name):
        step = next(step for step in self._waiting if step.words[:2] == ["faintwatch", name])
        self._waiting.remove(step)
        return step

    def _actual(self, text):
        for written, actual in self._stand_ins.items():
            text = text.replace(written, actual)
        return text

    def _arguments(self, step):
        words = shlex.split(self._actual(step.command))[1:]
        return [each for word in words for each in sorted(glob.glob(word)) or [word]]  # noqa: PTH207

    def _refresh(self):
        text = self._text
        for step in reversed(self._steps):
            printed = step.printed if step.shown else ""
            for written, actual in self._stand_ins.items():
                printed = printed.replace(actual, written)
            text = f"{text[: step.span[0]]}$ {step.command}\n{printed}{text[step.span[1] :]}"
        self._page.write_text(text, encoding="utf-8")
        self._picture.save(DOCS / "images" / f"guide-{self._name}.png", optimize=True)
