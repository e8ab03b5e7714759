"""The look of every figure, legends that fit it and cover nothing, and how one is saved."""

import io
import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cbook import is_math_text
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path
from matplotlib.ticker import (
    FuncFormatter,
    LogFormatterSciNotation,
    LogLocator,
    MaxNLocator,
    NullFormatter,
    NullLocator,
)

from .errors import UsageError
from .files import SIGNATURE, write_bytes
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
_HANDLE_EMS = 3.2  # long enough to show a pattern of dashes
_KEY_EMS = _HANDLE_EMS + 2  # with the padding around it
_LONGEST_TEXT = 300
_HINTING = 1.04  # on a screen, it widens text a little
_GAP_INCHES = 0.06
_LEAST_PLOT_INCHES = 1.2


class _PublishableFigure(Figure):
    """A matplotlib figure that is fit for a journal however it is saved.

    It embeds TrueType fonts whoever saves it, and shows itself in a notebook without pyplot.
    """

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with rc_context({"pdf.fonttype": _TRUETYPE, "ps.fonttype": _TRUETYPE}):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        return rendered(self, "png")


def new_figure(width: float, height: float, *, automatic_layout: bool = True) -> Figure:
    """The size is in inches."""
    figure = _PublishableFigure(
        figsize=(width, height), dpi=150, layout="constrained" if automatic_layout else None
    )
    FigureCanvasAgg(figure)  # so that text is measured with one renderer, and not a new one each
    return figure


def literal(text: str, longest: int = 60) -> str:
    """Make a user's text safe as a label: no mathtext, and no leading underscore to hide it."""
    if len(text) > longest:
        text = text[: longest - 3] + "..."
    if text.startswith("_"):
        text = f" {text}"
    return printable(text).replace("$", r"\$")


def plain_ticks(axis: Any, most: int) -> None:
    """Number a logarithmic axis with at most about ``most`` ticks, plainly where that is short.

    Call it once the limits are set. Matplotlib's own labels overprint on a short range.
    """
    low, high = axis.get_view_interval()
    decades = math.log10(high / low)
    is_plain = low >= 1e-3 and high <= 1e5 and decades <= 5
    if is_plain:
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    else:
        axis.set_major_formatter(LogFormatterSciNotation(minor_thresholds=(math.inf, math.inf)))
    axis.set_minor_formatter(NullFormatter())

    # A label such as 2 x 10^-4 is wide, so fewer of those fit side by side.
    room = most if is_plain or axis.axis_name == "y" else 0.7 * most
    if high / low < 4:  # too short for the round numbers of a logarithmic scale
        bins = max(2, int(room) - 1)
        axis.set_major_locator(MaxNLocator(bins, steps=(1, 2, 5, 10), integer=high - low > 3))
        axis.set_minor_locator(NullLocator())
    elif 2 * decades <= room and (is_plain or decades < 3):
        steps = (1, 2, 5) if 3 * decades <= room else (1, 3)
        axis.set_major_locator(LogLocator(subs=steps, numticks=99))
    else:
        axis.set_major_locator(LogLocator(numticks=most + 2))


def inches_of(line: str, points: float) -> float:
    """Return the width of one line of a label, which may have mathematics."""
    font = FontProperties(size=points)
    is_math = is_math_text(line)
    width = text_to_path.get_text_width_height_descent(line, font, ismath=is_math)[0]
    return float(_HINTING * width / 72)


def wrapped(text: str, inches: float, points: float) -> str:
    """Break a user's text into lines of at most that width, in a font of that size.

    It is not cut short, since two labels may differ only at their ends.
    """
    font = FontProperties(size=points)

    def fits(line: str) -> bool:
        width = text_to_path.get_text_width_height_descent(line, font, ismath=False)[0]
        return bool(_HINTING * width / 72 <= inches)

    columns = min(len(text), _LONGEST_TEXT)
    text = literal(text, _LONGEST_TEXT)
    lines = [text]
    while columns > 8 and not all(map(fits, lines)):
        columns = int(0.93 * columns)
        lines = textwrap.wrap(text, columns, break_on_hyphens=False)
    return "\n".join(lines)


def label_room(inches: float, points: float) -> float:
    """How wide a label may be, in inches, if its legend may be ``inches`` wide."""
    return inches - _KEY_EMS * points / 72


def _widest_that_fits(
    figure: Figure, lines: Sequence[Line2D], share: float, points: float
) -> Legend:
    """A legend with as many columns as fit in that share of the figure's width."""
    for columns in range(min(len(lines), 3), 0, -1):
        legend = figure.legend(
            handles=lines,
            ncols=columns,
            loc="upper center",
            fontsize=points,
            frameon=False,
            handlelength=_HANDLE_EMS,
            borderaxespad=0,
            labelspacing=0.35,
            columnspacing=1.4,
        )
        if columns == 1 or legend.get_window_extent().width <= 0.96 * share * figure.bbox.width:
            break
        legend.remove()
    return legend


def legends_below(
    figure: Figure, groups: Sequence[Sequence[Line2D]], points: float, *, grow: bool
) -> None:
    """Put one legend for each group side by side, in a strip of their own under the axes.

    With ``grow``, the figure becomes taller by that strip. Otherwise the axes shrink.
    """
    share = 1 / len(groups)
    legends = [_widest_that_fits(figure, lines, share, points) for lines in groups]
    strip = max(legend.get_window_extent().height for legend in legends) / figure.dpi + _GAP_INCHES
    least_height = _LEAST_PLOT_INCHES * len(figure.axes) / len(groups) + 0.6  # with the labels
    if grow:
        figure.set_figheight(figure.get_figheight() + strip)
    elif figure.get_figheight() - strip < least_height:
        raise UsageError(
            f"The legend takes {strip:.1f} inches, which leaves no room for the curves. Give "
            "--size a greater height or a width alone, or choose fewer --methods."
        )
    top = strip / figure.get_figheight()
    for place, legend in enumerate(legends):
        legend.set_bbox_to_anchor(((place + 0.5) * share, top))
    figure.set_layout_engine("constrained", rect=(0, top, 1, 1 - top))


def ink(axes: Axes) -> Any:
    """Points along all the lines that a panel has drawn, in pixels."""
    along = np.linspace(0, 1, 60)[:, None, None]
    points = [np.empty((0, 2))]
    for line in axes.lines:
        vertices = axes.transData.transform(line.get_xydata())
        points.append(vertices)
        if line.get_linestyle() != "None":
            points.append((vertices[:-1] * along + vertices[1:] * (1 - along)).reshape(-1, 2))
    return np.concatenate(points)


def legend_inside(axes: Axes, lines: Sequence[Line2D], points: float, *, may_rescale: bool) -> None:
    """Put a legend inside the axes.

    For a caller's own axes: a framed legend, with the curves scaled down to pass under it.
    """
    # A higher top clears the corner above the curves' lower ends.
    rise = sum(np.sign(np.diff(np.asarray(line.get_ydata()))).sum() for line in lines)
    corner = "upper left" if rise >= 0 else "upper right"
    place: Any = corner if may_rescale else "best"
    legend = axes.legend(
        handles=lines, loc=place, fontsize=points, handlelength=_HANDLE_EMS, framealpha=1
    )
    if not may_rescale:
        return
    axes.figure.draw_without_rendering()  # type: ignore[union-attr]
    for _ in range(12):
        if not legend.get_window_extent().padded(6).count_contains(ink(axes)):
            return
        bottom, top = axes.get_ylim()
        axes.set_ylim(bottom, top * (top / bottom) ** 0.1)


def require_picture_name(path: Path) -> None:
    if path.suffix.lower() not in PICTURE_SUFFIXES:
        raise UsageError(f"Cannot draw {path}. End the name in .png, .pdf or .svg.")


def rendered(figure: Figure, kind: str) -> bytes:
    image = io.BytesIO()
    dpi = 300 if figure.get_figwidth() < 5 else figure.dpi  # a small figure is meant for print
    figure.savefig(image, format=kind, dpi=dpi, metadata={"Creator": SIGNATURE})
    return image.getvalue()


def save(figure: Figure, *paths: Path) -> None:
    for path in paths:
        write_bytes(path, rendered(figure, path.suffix[1:].lower()))
