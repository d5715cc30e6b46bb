"""The pictures in docs/detection.md and docs/directions.md."""

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from faintwatch.plots.figure import BLUE, GREEN, GREY, ORANGE

STYLES = {
    "Faintwatch": {"color": BLUE, "marker": "o"},
    "Faintwatch, learned signature": {"color": GREEN, "marker": "^"},
    "Faintwatch, band given": {"color": BLUE, "marker": "o", "linestyle": "--", "markerfacecolor": "white"},
    "STA/LTA": {"color": ORANGE, "marker": "s"},
    "SRP-PHAT": {"color": ORANGE, "marker": "s"},
    "MUSIC": {"color": GREEN, "marker": "^"},
    "ObsPy array_processing": {"color": GREY, "marker": "D"},
}


def _panels(titles, rows, height, **shared):
    figure = Figure(figsize=(9, height), layout="constrained")
    panels = figure.subplots(rows, len(titles) // rows, squeeze=False, **shared).ravel()
    for panel, title in zip(panels, titles, strict=True):
        panel.set_title(title, fontsize=11)
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _save(figure, x_label, y_label, path):
    figure.supxlabel(x_label, fontsize=10)
    figure.supylabel(y_label, fontsize=10)
    handles = {}
    for panel in figure.axes:
        drawn, labels = panel.get_legend_handles_labels()
        handles |= zip(labels, drawn, strict=True)
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=90)


def plot_probability(scenes, path):
    """`scenes` maps a title to a Curve for each detector."""
    figure, panels = _panels(scenes, 2 if len(scenes) > 2 else 1, 1 + 1.2 * max(2, len(scenes)), sharey=True)
    for panel, curves in zip(panels, scenes.values(), strict=True):
        for detector, curve in curves.items():
            panel.plot(*curve.points(), label=detector, markersize=3, **STYLES[detector])
    _save(figure, "Event level against the background (dB)", "Share of events found", path)


def plot_direction_errors(scenes, path):
    """`scenes` maps a title to, for each method, the median error at each level."""
    figure, panels = _panels(scenes, 2, 6.4, sharey=True)
    for panel, methods in zip(panels, scenes.values(), strict=True):
        for method, errors in methods.items():
            panel.plot(list(errors), list(errors.values()), label=method, markersize=4, **STYLES[method])
        panel.set_yscale("symlog", linthresh=1, linscale=0.5)
        panel.set_ylim(0, 250)
        panel.yaxis.set_major_formatter("{x:g}")
    _save(figure, "Event level against the background (dB)", "Median error of the azimuth (degrees)", path)


def plot_false_alarms(backgrounds, rates, path):
    """`backgrounds` maps a title to, for each detector, the (count, hours) at each of `rates`."""
    figure, panels = _panels(backgrounds, 2, 6.4, sharex=True, sharey=True)
    ends = np.array([rates[0] / 1.5, rates[-1] * 1.5])
    for panel, detectors in zip(panels, backgrounds.values(), strict=True):
        panel.fill_between(
            ends, ends / 2, ends * 2, color=GREY, alpha=0.15, lw=0, label="Within a factor of 2"
        )
        panel.loglog(ends, ends, color=GREY, lw=0.8)
        for nudge, (detector, tallies) in zip((0.97, 1.03), detectors.items(), strict=True):
            counts, hours = np.transpose(tallies)
            # The exact 95 % interval for a Poisson mean.
            low, high = np.nan_to_num(stats.gamma.ppf(0.025, counts)), stats.gamma.ppf(0.975, counts + 1)
            errors = np.array([counts - low, high - counts]) / hours
            panel.errorbar(
                nudge * np.array(rates),
                counts / hours,
                errors,
                label=detector,
                markersize=4,
                **STYLES[detector],
            )
        panel.set_ylim(rates[0] / 100, rates[-1] * 4)
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_formatter("{x:g}")
    _save(figure, "False alarms asked for, per hour", "False alarms measured, per hour", path)
