"""The look that all plots share. They use no pyplot, so they need no display and leave no global state."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from warnings import catch_warnings, filterwarnings

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from faintwatch.atomic import replacing

BLUE, GREY, GREEN, ORANGE, RED = "#0072b2", "#555555", "#009e73", "#e69f00", "#d55e00"


class _ShownFigure(Figure):
    """A notebook shows it even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def label_azimuths(panel: Axes, label: str) -> None:
    panel.set_yticks(range(0, 361, 90), ["N 0", "E 90", "S 180", "W 270", "N 360"])
    panel.set(ylim=(0, 360), ylabel=label)


@contextmanager
def stacked_axes(
    path: Path | None, title: str, heights: Sequence[float], has_side: bool = False
) -> Iterator[list[Axes]]:
    """Panels that share their x axis, and are saved to `path`, if there is one, when the block ends.

    With `has_side`, the last is one more, which stands beside them and has axes of its own.
    """
    # Users' names may hold dollar signs, or letters that the font lacks.
    with matplotlib.rc_context({"text.parse_math": False, "text.usetex": False}), catch_warnings():
        filterwarnings("ignore", "Glyph .* missing")
        figure = _ShownFigure(figsize=(13 if has_side else 11, 2 + 2 * len(heights)), layout="constrained")
        grid = figure.add_gridspec(1, 1 + has_side, width_ratios=(2, 1)[: 1 + has_side])
        stack = grid[0].subgridspec(len(heights), 1, height_ratios=list(heights))
        panels = [figure.add_subplot(stack[0])]
        panels += [figure.add_subplot(stack[row], sharex=panels[0]) for row in range(1, len(heights))]
        for panel in panels:
            panel.label_outer()
        if has_side:
            panels.append(figure.add_subplot(grid[1]))
        figure.suptitle(title)
        for panel in panels:
            panel.grid(alpha=0.25)
            panel.spines[["top", "right"]].set_visible(False)
        yield panels
        figure.align_ylabels()
        if path is not None:
            with replacing(path) as draft:
                figure.savefig(draft, format=path.suffix[1:].lower() or "png", dpi=130)
