"""The paper's first figure: time per call against N."""

from collections.abc import Sequence
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lensbench._benchmark.cases.methods import name_in
from lensbench._benchmark.sweep.sizes import PAPER_SECONDS
from lensbench._output import legends, style
from lensbench._output.tables import marked

from .curves import Curve
from .guides import draw_guides
from .looks import Look, draw_line, looks_of, name_of, ring_busy

_IN_THE_PAPER = ("dct-paper", "sor-plain", "kernel")
_MOST_METHODS = 5  # on one pair of axes, where they could be split in two
_NARROW_INCHES = 6.0  # below this, panels stand one above the other, and text is smaller
_PRINTED_LABEL = "direct, as printed in 1999 (SUN Ultra 1)"

Limits = tuple[float | None, float | None]


@dataclass(frozen=True)
class Design:
    """All that a figure shows besides its curves. ``width`` and ``height`` are in inches."""

    size_name: str
    conditions: str
    title: str | None = None
    baseline: str | None = None
    xlim: Limits = (None, None)
    ylim: Limits = (None, None)
    width: float | None = None
    height: float | None = None
    is_one_sweep: bool = True


@dataclass(frozen=True)
class _Panel:
    """Only the panel of the paper's own methods shows the times that the paper printed."""

    title: str
    curves: list[Curve]
    looks: list[Look]
    shows_printed_times: bool = False


def _panels(curves: list[Curve], design: Design) -> list[_Panel]:
    published = _Panel("As in the paper", [], [], shows_printed_times=True)
    tuned = _Panel("Tuned", [], [])
    looks = looks_of(curves)
    for curve, look in zip(curves, looks, strict=True):
        panel = published if name_in(curve.method) in _IN_THE_PAPER else tuned
        panel.curves.append(curve)
        panel.looks.append(look)

    as_published = design.is_one_sweep and design.baseline is None
    is_crowded = len({curve.method for curve in curves}) > _MOST_METHODS
    if as_published and is_crowded and published.curves and tuned.curves:
        return [published, tuned]
    return [_Panel("", curves, looks, shows_printed_times=as_published and not tuned.curves)]


def _label(curve: Curve, design: Design, inches: float, points: float) -> str:
    if not curve.order.is_clear:
        return legends.wrapped(name_of(curve), inches, points)
    symbol = design.size_name if design.size_name in ("N", "n") else "x"
    margin = curve.order.high - curve.order.exponent
    order = rf"${symbol}^{{{curve.order.exponent:.2f} \pm {margin:.2f}}}$"
    order = marked(order, curve.order.is_busy)
    order_inches = 5.2 * points / 72
    return f"{legends.wrapped(name_of(curve), inches - order_inches, points)}: {order}"


def _printed_times(axes: Axes, curves: Sequence[Curve]) -> list[Line2D]:
    direct = [curve for curve in curves if name_in(curve.method) == "dct-paper"]
    sizes = [point.size for curve in direct for point in curve.points]
    if not sizes:
        return []
    near = {n: t for n, t in PAPER_SECONDS.items() if min(sizes) / 1.2 <= n <= 1.6 * max(sizes)}
    if not near:
        return []
    return axes.plot(
        list(near),
        list(near.values()),
        label=_PRINTED_LABEL,
        color="0.25",
        linestyle="none",
        marker="*",
        markersize=8,
        markerfacecolor="white",
    )


def _draw_panel(
    axes: Axes, panel: _Panel, design: Design, inches: float, points: float
) -> list[Line2D]:
    """Returns the lines for a legend that may be ``inches`` wide."""
    room = legends.label_room(inches, points)
    xlabel = "grid number $N$" if design.size_name == "N" else style.literal(design.size_name)
    ylabel = "time per call (s)"
    if design.baseline is not None:
        ylabel = legends.wrapped(f"time relative to {design.baseline}", 0.55 * inches, points)
    style.log_axes(axes, xlabel, ylabel)

    lines = []
    for curve, look in zip(panel.curves, panel.looks, strict=True):
        sizes, values, lows, highs, _ = zip(*curve.points, strict=True)
        if curve.size_class != "other":
            axes.fill_between(sizes, lows, highs, color=look.colour, alpha=0.18, linewidth=0)
        lines.append(draw_line(axes, sizes, values, look, _label(curve, design, room, points)))
    if panel.shows_printed_times:
        for line in _printed_times(axes, panel.curves):
            line.set_label(legends.wrapped(_PRINTED_LABEL, room, points))
            lines.append(line)
    return lines


def _ring_busy(axes: Axes, curves: Sequence[Curve]) -> list[Line2D]:
    busy = [point for curve in curves for point in curve.points if point.is_busy]
    return ring_busy(axes, [(point.size, point.value) for point in busy])


def _set_limits(axes: Axes, design: Design, inches: float) -> None:
    axes.margins(0.07, 0.07)
    for option, limits, axis, set_limits in (
        ("--xlim", design.xlim, axes.xaxis, axes.set_xlim),
        ("--ylim", design.ylim, axes.yaxis, axes.set_ylim),
    ):
        axes.autoscale_view()
        low, high = set_limits(*limits)
        if low >= high:
            raise ValueError(f"{option} leaves out every point. Give wider limits.")
        if axis is axes.xaxis:
            style.plain_ticks(axis, most=max(3, int(1.9 * inches)))
        elif design.baseline is not None or high / low < 10:
            style.plain_ticks(axis, most=7)


def draw_on(axes: Axes, curves: list[Curve], design: Design) -> None:
    """Draw on a caller's own axes, in the caller's own style."""
    inches = axes.bbox.width / axes.figure.dpi
    points = 7.0 if inches < 4 else 8.5
    lines = _draw_panel(axes, _Panel("", curves, looks_of(curves)), design, 0.95 * inches, points)
    lines += _ring_busy(axes, curves)
    if design.title:
        axes.set_title(legends.wrapped(design.title, inches, 12))
    _set_limits(axes, design, inches)
    if lines:
        legends.legend_inside(axes, lines, points, may_rescale=design.ylim[1] is None)


def timing_figure(curves: list[Curve], design: Design) -> Figure:
    panels = _panels(curves, design)
    width = design.width or 2.0 + 4.25 * len(panels)
    points = 8.0 if width < _NARROW_INCHES else 10.0
    rows = len(panels) if width < _NARROW_INCHES else 1
    columns = len(panels) // rows
    panel_inches = width / columns

    height = design.height or rows * min(0.78 * panel_inches, 4.8) + 0.2
    figure = style.new_figure(width, height)
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    groups = []
    rings = []
    for axes, panel in zip(grid.flat, panels, strict=True):
        groups.append(_draw_panel(axes, panel, design, 0.96 * panel_inches, points))
        rings += _ring_busy(axes, panel.curves)
        axes.set_title(panel.title, size=points + 1)
        axes.tick_params(which="both", labelsize=points)
        axes.xaxis.label.set_fontsize(points)
        axes.yaxis.label.set_fontsize(points)
        axes.label_outer()
    groups[-1] += rings[:1]  # one entry serves both panels
    _set_limits(grid[0, 0], design, panel_inches)

    if design.title is None:
        conditions = f"{design.conditions}; bands are quartiles"
        heading = legends.wrapped(conditions, 0.96 * width, points - 1)
        figure.suptitle(heading, size=points - 1, color=style.GREY)
    elif design.title:
        figure.suptitle(legends.wrapped(design.title, 0.96 * width, points + 2), size=points + 2)
    if not curves:
        figure.text(0.5, 0.5, "nothing to draw", ha="center")
        return figure
    if rows > 1:
        groups = [[line for lines in groups for line in lines]]
    legends.legends_below(figure, groups, points, grow=design.height is None)

    # The guides are placed by what is drawn where, so nothing may move afterwards.
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    if design.size_name == "N" and design.baseline is None:
        draw_guides(grid[0, 0], panels[0].curves, points - 1)
    return figure
