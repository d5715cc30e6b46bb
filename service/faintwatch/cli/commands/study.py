"""`faintwatch study`."""

import itertools
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
from rich import box
from rich.console import Console
from rich.progress import track
from rich.table import Table

from faintwatch.errors import InputError
from faintwatch.simulation.array import Mixing
from faintwatch.simulation.study import TESTS, Setting, StudyPlan, StudyResult, Subspace, run_mixer

_PAPER = StudyPlan()


def command(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="Folder for the numbers and plots.")
    ] = Path("study"),
    setting: Annotated[
        list[str] | None,
        typer.Option(
            metavar="J:DB",
            help="The mixing order, and how many dB the transient is under the sources. Repeatable.",
            show_default="10:10 and 20:20",
        ),
    ] = None,
    windows: Annotated[
        str | None,
        typer.Option(
            metavar="LIST", help="Window lengths T, in snapshots.", show_default="1-10,12,16,20,24,32,64"
        ),
    ] = None,
    channels: Annotated[int, typer.Option(help="Sensors, M.")] = _PAPER.channels,
    sources: Annotated[int, typer.Option(help="Stationary sources, L.")] = _PAPER.sources,
    snr_db: Annotated[float, typer.Option(help="The stationary sources over the noise.")] = _PAPER.snr_db,
    snapshots: Annotated[int, typer.Option(help="Samples behind each estimate.")] = _PAPER.snapshots,
    mixing: Annotated[Mixing, typer.Option(help="The kind of mixing system.")] = _PAPER.mixing,
    real: Annotated[bool, typer.Option("--real", help="Simulate real data, not complex.")] = False,
    max_lag: Annotated[
        int | None, typer.Option(help="Lag support of the estimates.", show_default="chosen from the data")
    ] = None,
    subspace: Annotated[Subspace, typer.Option(help="How the projection is estimated.")] = _PAPER.subspace,
    taps: Annotated[int, typer.Option(help="Length of the estimated projection.")] = _PAPER.taps,
    mixers: Annotated[int, typer.Option(help="Random mixers for each setting.")] = _PAPER.mixers,
    trials: Annotated[int, typer.Option(help="Windows scored under each hypothesis.")] = _PAPER.trials,
    roc_window: Annotated[
        int | None, typer.Option(help="The T whose ROC curves are plotted.", show_default="the nearest to 4")
    ] = None,
    seed: Annotated[int, typer.Option(help="Seed of all random numbers.")] = _PAPER.seed,
) -> None:
    """Run the simulations of the paper behind the method.

    Compares likelihood ratio tests on a simulated array's measurements (x) and on their projection onto
    the noise-only subspace (s). The defaults are the paper's two settings, and take about a minute.
    """
    plan = StudyPlan(
        settings=tuple(dict.fromkeys(map(_parse_setting, setting))) if setting else _PAPER.settings,
        windows=_PAPER.windows if windows is None else _parse_windows(windows),
        channels=channels,
        sources=sources,
        snr_db=snr_db,
        snapshots=snapshots,
        mixing=mixing,
        is_complex=not real,
        max_lag=max_lag,
        subspace=subspace,
        taps=taps,
        mixers=mixers,
        trials=trials,
        seed=seed,
    )
    if roc_window is None:
        roc_window = min(plan.windows, key=lambda window: abs(window - 4))
    elif roc_window not in plan.windows:
        raise InputError(f"--roc-window is {roc_window}, which is not one of the windows")
    if output.exists() and not (output.is_dir() and os.access(output, os.W_OK)):
        raise InputError(f"{output} is not a folder that can be written to; choose another with -o")
    output.mkdir(parents=True, exist_ok=True)

    # Matplotlib is slow to load, so not before the options are known to be good.
    from faintwatch.simulation.report import write_report

    runs = itertools.product(plan.settings, range(plan.mixers))
    pending = itertools.chain.from_iterable(run_mixer(plan, *run) for run in runs)
    total = len(plan.settings) * plan.mixers * len(TESTS) * len(plan.windows)
    results = list(track(pending, "Simulating", total, console=Console(stderr=True), transient=True))
    paths = write_report(output, plan, results, roc_window)
    for each in plan.settings:
        Console().print(_table(plan, each, results))
    print(f"Wrote {', '.join(path.name for path in paths)} in {output}")


def _parse_setting(text: str) -> Setting:
    order, _, down_db = text.partition(":")
    try:
        return Setting(int(order), float(down_db))
    except ValueError:
        raise InputError(f"{text!r} is not a setting; write ORDER:DB, as in 20:20") from None


def _parse_windows(text: str) -> tuple[int, ...]:
    windows: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,4})(?:-(\d{1,4}))?\s*", part)
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
        if not span:
            raise InputError(f"{text!r} is not a list of windows; write numbers and ranges, as in 1-10,16")
        windows.update(span)
    return tuple(sorted(windows))


def _table(plan: StudyPlan, setting: Setting, results: Sequence[StudyResult]) -> Table:
    from faintwatch.simulation.report import gather

    table = Table(title=f"Median separability: {setting}", box=box.SIMPLE_HEAD)
    for heading in ("T", *TESTS):
        table.add_column(heading, justify="right")
    medians = [np.median(gather(results, setting, test, "delta"), axis=0) for test in TESTS]
    for window, *deltas in zip(plan.windows, *medians, strict=True):
        table.add_row(str(window), *(f"{delta:.2f}" for delta in deltas))
    return table
