"""The look of every figure, and how one is saved."""

import io
import math
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator

from .files import SIGNATURE, atomic
from .tables import printable

# Okabe and Ito's colour-blind-safe palette.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
PURPLE = "#CC79A7"
ORANGE = "#E69F00"
SKY = "#56B4E9"
GREY = "#666666"

PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
_TRUETYPE = 42  # matplotlib's default is Type 3, which many journals refuse


class _PublishableFigure(Figure):
    """Embeds TrueType fonts whoever saves it, and shows itself in a notebook without pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with rc_context({"pdf.fonttype": _TRUETYPE, "ps.fonttype": _TRUETYPE}):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        return rendered(self, "png")


def new_figure(width: float, height: float, *, automatic_layout: bool = True) -> Figure:
    """The size is in inches."""
    figure = _PublishableFigure(figsize=(width, height), dpi=150)
    FigureCanvasAgg(figure)  # so that text is measured with one renderer, and not a new one each
    if automatic_layout:
        figure.set_layout_engine("constrained")
    return figure


def literal(text: str, longest: int = 60) -> str:
    """Make a user's text safe as a label: no mathtext, and no leading underscore to hide it."""
    if len(text) > longest:
        text = text[: longest - 3] + "..."
    if text.startswith("_"):
        text = f" {text}"
    return printable(text).replace("$", r"\$")


def log_axes(axes: Axes, xlabel: str, ylabel: str) -> None:
    axes.set(xscale="log", yscale="log", xlabel=xlabel, ylabel=ylabel)
    axes.tick_params(which="both", direction="in", top=True, right=True)
    axes.grid(color="0.92", linewidth=0.6)


def plain_ticks(axis: Any, most: int) -> None:
    """Number a logarithmic axis in plain figures, with at most about ``most`` of them.

    Call it once the limits are set. A range of many decades keeps its powers of ten.
    """
    low, high = axis.get_view_interval()
    if high / low > 10.0 ** min(most, 5) or high > 1e5 or low < 1e-3:
        return
    if high / low < 4:  # too short for the round numbers of a logarithmic scale
        axis.set_major_locator(MaxNLocator(most - 1, steps=(1, 2, 5, 10), integer=high - low > 3))
        axis.set_minor_locator(NullLocator())
    else:
        decades = math.log10(high / low)
        steps: tuple[int, ...] = (1,)
        if 3 * decades <= most:
            steps = (1, 2, 5)
        elif 2 * decades <= most:
            steps = (1, 3)
        axis.set_major_locator(LogLocator(subs=steps, numticks=99))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def require_picture_name(path: Path) -> None:
    if path.suffix.lower() not in PICTURE_SUFFIXES:
        raise ValueError(f"Cannot draw {path}. End the name in .png, .pdf or .svg.")


def rendered(figure: Figure, kind: str) -> bytes:
    image = io.BytesIO()
    dpi = 300 if figure.get_figwidth() < 5 else figure.dpi  # a small figure is meant for print
    figure.savefig(image, format=kind, dpi=dpi, metadata={"Creator": SIGNATURE})
    return image.getvalue()


def save(figure: Figure, *paths: Path) -> None:
    for path in paths:
        with atomic(path) as draft:
            draft.write_bytes(rendered(figure, path.suffix[1:].lower()))
