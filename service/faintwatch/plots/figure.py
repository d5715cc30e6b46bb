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


@contextmanager
def stacked_axes(path: Path | None, title: str, heights: Sequence[float]) -> Iterator[list[Axes]]:
    """Panels that share their x axis, and are saved to `path`, if there is one, when the block ends."""
    # Users' names may hold dollar signs, or letters that the font lacks.
    with matplotlib.rc_context({"text.parse_math": False, "text.usetex": False}), catch_warnings():
        filterwarnings("ignore", "Glyph .* missing")
        figure = _ShownFigure(figsize=(11, 6), layout="constrained")
        panels = list(figure.subplots(len(heights), 1, sharex=True, height_ratios=list(heights)))
        figure.suptitle(title)
        for panel in panels:
            panel.grid(alpha=0.25)
            panel.spines[["top", "right"]].set_visible(False)
        yield panels
        figure.align_ylabels()
        if path is not None:
            with replacing(path) as draft:
                figure.savefig(draft, format=path.suffix[1:].lower() or "png", dpi=130)
