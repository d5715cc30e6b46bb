"""A study's results as files: the numbers as CSV, the parameters as JSON, and plots."""

import csv
import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from faintwatch.polymat.matrix import Array
from faintwatch.simulation.study import FALSE_ALARM_PROBABILITIES, TESTS, Setting, StudyPlan, StudyResult

FORMAT_VERSION = 1

_COLUMNS = (
    "delta",
    "delta_closed_form",
    "area_under_roc",
    "condition_h0",
    "condition_h1",
    "positive_definite",
    "max_lag",
)
# Colour tells the data apart, and line and marker the test, so the plots also read in grey.
_STYLES: dict[str, dict[str, Any]] = {
    "LRT(x)": {"color": "#0072b2", "marker": "o"},
    "GLRT(x)": {"color": "#56b4e9", "marker": "x", "linestyle": "--"},
    "LRT(s)": {"color": "#d55e00", "marker": "s"},
    "GLRT(s)": {"color": "#e69f00", "marker": "+", "linestyle": "--"},
    "power(s)": {"color": "#444444", "marker": ".", "linestyle": ":"},
}


def gather(results: Iterable[StudyResult], setting: Setting, test: str, measure: str) -> Array:
    """One field of the results as (mixers, windows, ...), both ascending."""
    chosen = sorted(
        (r for r in results if (r.setting, r.test) == (setting, test)), key=lambda r: (r.mixer, r.window)
    )
    values = np.array([getattr(result, measure) for result in chosen])
    return values.reshape(len({result.mixer for result in chosen}), -1, *values.shape[1:])


def write_report(
    folder: Path, plan: StudyPlan, results: Sequence[StudyResult], roc_window: int
) -> list[Path]:
    """Write every file into the existing `folder`, and return their paths."""
    parameters = folder / "study.json"
    parameters.write_text(json.dumps({"version": FORMAT_VERSION, **asdict(plan)}, indent=2) + "\n")
    numbers = _write_csv(
        folder / "results.csv", _COLUMNS, results, lambda r: [[getattr(r, c) for c in _COLUMNS]]
    )
    curves = _write_csv(
        folder / "roc.csv",
        ("false_alarm_probability", "detection_probability"),
        results,
        lambda r: zip(FALSE_ALARM_PROBABILITIES, r.roc, strict=True),
    )

    def separability(axes: Axes, setting: Setting) -> None:
        for test in TESTS:
            _draw(axes, plan.windows, gather(results, setting, test, "delta"), test)
        _label_windows(axes, "separability δ")
        axes.set_ylim(bottom=0)

    def conditioning(axes: Axes, setting: Setting) -> None:
        for test in TESTS[:-1]:
            _draw(axes, plan.windows, gather(results, setting, test, "condition_h1"), test)
        _label_windows(axes, "condition number of R0 + R1")
        axes.set_yscale("log")

    def roc(axes: Axes, setting: Setting) -> None:
        for test in TESTS:
            values = gather(results, setting, test, "roc")[:, plan.windows.index(roc_window)]
            _draw(axes, FALSE_ALARM_PROBABILITIES, values, test)
        axes.set(xscale="log", xlabel="probability of false alarm", ylim=(0, 1.02))
        axes.set_ylabel(f"probability of detection at T = {roc_window}")

    plots = {"separability": separability, "conditioning": conditioning, "roc": roc}
    return [
        parameters,
        numbers,
        curves,
        *(_plot(folder / f"{name}.png", plan, draw) for name, draw in plots.items()),
    ]


def _write_csv(
    path: Path,
    columns: Sequence[str],
    results: Sequence[StudyResult],
    rows: Callable[[StudyResult], Iterable[Iterable[Any]]],
) -> Path:
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["order", "down_db", "mixer", "test", "window", *columns])
        for r in results:
            key = [r.setting.order, r.setting.down_db, r.mixer, r.test, r.window]
            for row in rows(r):
                writer.writerow(
                    f"{value:.6g}" if isinstance(value, float) else value for value in [*key, *row]
                )
    return path


def _plot(path: Path, plan: StudyPlan, draw: Callable[[Axes, Setting], None]) -> Path:
    across = min(len(plan.settings), 3)
    down = -(-len(plan.settings) // across)
    figure = Figure(figsize=(max(4.8 * across, 6.4), 3.6 * down + 0.4), layout="constrained")
    for index, setting in enumerate(plan.settings):
        axes = figure.add_subplot(down, across, index + 1, title=str(setting))
        draw(axes, setting)
        axes.grid(alpha=0.3)
    figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside lower center",
        ncols=len(TESTS),
        frameon=False,
        title=f"x: measurements; s: projected data. Median and range over {plan.mixers} random mixers.",
    )
    figure.savefig(path, dpi=100)
    return path


def _draw(axes: Axes, positions: Sequence[int] | Array, values: Array, test: str) -> None:
    style = _STYLES[test]
    axes.plot(positions, np.median(values, axis=0), label=test, markersize=4, linewidth=1.3, **style)
    axes.fill_between(
        positions, values.min(axis=0), values.max(axis=0), color=style["color"], alpha=0.13, lw=0
    )


def _label_windows(axes: Axes, measure: str) -> None:
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set(xlabel="window T (snapshots)", ylabel=measure)
