"""The figure of each method's error, against N and against time."""

from collections.abc import Sequence
from operator import attrgetter

from matplotlib.figure import Figure

from lensbench._benchmark.sweep.results import Run
from lensbench._output import legends, style

from .curves import curve_of
from .looks import draw_line, looks_of, name_of, ring_busy
from .orders import all_series

_SOURCES_OF_U = {"exact $u$": attrgetter("exact_error"), "three-point $u$": attrgetter("error")}


def error_figure(run: Run, methods: Sequence[str] | None = None, *, narrow: bool = False) -> Figure:
    """A ``narrow`` figure, for a phone, has its four panels in one column."""
    series = [each for each in all_series(run) if methods is None or each.method in methods]
    curves = [curve_of(each) for each in series]
    if narrow:
        points = 8.0
        figure = style.new_figure(3.6, 8.5)
        grid = figure.subplots(4, 1).reshape(2, 2)
    else:
        points = 10.0
        figure = style.new_figure(7.0, 6.2)
        grid = figure.subplots(2, 2, sharey="row")
    room = legends.label_room(0.96 * figure.get_figwidth(), points)

    lines = {}
    rings = []
    for (by_size, by_time), (source, error_of) in zip(grid, _SOURCES_OF_U.items(), strict=True):
        ylabel = f"largest error in $K$, {source}"
        style.log_axes(by_size, "grid number $N$", ylabel)
        style.log_axes(by_time, "time per call (s)", ylabel)
        if not narrow:  # it shares its neighbour's axis
            by_time.set_ylabel("")
        for each, curve, look in zip(series, curves, looks_of(curves), strict=True):
            known = [point for point in each.points if error_of(point)]
            if not known:
                continue
            errors = [error_of(point) for point in known]
            label = legends.wrapped(name_of(curve), room, points)
            lines[label] = draw_line(by_size, [point.n for point in known], errors, look, label)
            draw_line(by_time, [point.time for point in known], errors, look, label)
            busy = [(point.time, error_of(point)) for point in known if point.state == "busy"]
            rings += ring_busy(by_time, busy)
        style.plain_ticks(by_size.xaxis, most=6)
    for axes in figure.axes:
        axes.tick_params(which="both", labelsize=points)
        axes.xaxis.label.set_fontsize(points)
        axes.yaxis.label.set_fontsize(points)
    if lines:
        legends.legends_below(figure, [[*lines.values(), *rings[:1]]], points, grow=True)
    return figure
