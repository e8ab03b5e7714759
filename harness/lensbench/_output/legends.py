"""Legends and titles that fit their figure, and cover nothing in it."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path

from .style import literal

_HANDLE_EMS = 3.2  # long enough to show a pattern of dashes
_KEY_EMS = _HANDLE_EMS + 2  # with the padding around it
_LONGEST_TEXT = 300
_GAP_INCHES = 0.06
_LEAST_PLOT_INCHES = 1.2


def wrapped(text: str, inches: float, points: float) -> str:
    """Break a user's text into lines of at most that width, in a font of that size.

    It is not cut short, since two labels may differ only at their ends.
    """
    font = FontProperties(size=points)

    def fits(line: str) -> bool:
        width = text_to_path.get_text_width_height_descent(line, font, ismath=False)[0]
        return bool(1.04 * width / 72 <= inches)  # hinting on a screen widens text a little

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
        raise ValueError(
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
    """For a caller's own axes: a framed legend, with the curves scaled down to pass under it."""
    # Times rise with N, so a higher top clears the upper left corner.
    place: Any = "upper left" if may_rescale else "best"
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
