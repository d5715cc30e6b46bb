"""The manual's commands, advice and examples outside the guides hold, and every link leads somewhere."""

import re
import shlex
from pathlib import Path

import pytest
import soundfile

import faintwatch
from tests.support import commands
from tests.support.command import Command
from tests.support.server import Server

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_readmes_commands_find_the_events(tmp_path, monkeypatch):
    lines = re.findall(r"^faintwatch (.*)$", PAGES[0].read_text(encoding="utf-8"), re.MULTILINE)
    scan, train, serve, watch, push = map(shlex.split, lines)
    monkeypatch.chdir(tmp_path)
    soundfile.write("recording.wav", commands.scene(), commands.RATE_HZ)
    assert "Found 3 events" in commands.run(*scan).err
    assert (tmp_path / "events.png").stat().st_size > 10_000
    assert commands.run(*train).status == 0
    # Free ports in place of the default ones, and no waiting for real time.
    with Server(*serve[1:]) as server, Command(*watch, "--events", server.events) as watcher:
        watcher.wait_for_text("Watching")
        assert commands.run(*push, "--frames", server.frames, "--fast").status == 0
        watcher.wait(lambda: watcher.out.count("ended") == 3, "three events")


@pytest.mark.parametrize(
    ("windows_s", "onsets_s"), [([0.5], [25]), ([0.02], [25, 25.15, 25.3]), ([0.02, 0.5], [25, 25.15, 25.3])]
)
def test_the_shortest_window_parts_or_joins_bursts_as_the_tuning_page_says(windows_s, onsets_s):
    x = commands.simulate(30, [(start_s, 0.03, 0) for start_s in (25, 25.15, 25.3)])
    model = faintwatch.train(x[: 20 * commands.RATE_HZ], commands.RATE_HZ, windows_s, sources=2, taps=32)
    found_s = [event.start_sample / commands.RATE_HZ for event in faintwatch.scan(model, x)]
    assert found_s == pytest.approx(onsets_s, abs=min(windows_s) / 4)


def test_the_python_example_finds_its_event(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (code,) = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(encoding="utf-8"), re.DOTALL
    )
    exec(code, {})
    onsets = re.findall(r"start_sample=(\d+)", capsys.readouterr().out)
    assert [int(onset) for onset in onsets] == pytest.approx([20_000] * 2, abs=32)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)$", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
