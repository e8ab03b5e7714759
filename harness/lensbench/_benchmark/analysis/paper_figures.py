"""The paper's first figure as it was published, and the direct method's speed-up against N."""

from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lensbench._benchmark.cases.built_in import DIRECT, RELAXATION
from lensbench._benchmark.sweep.results import Run
from lensbench._output import style
from lensbench._output.tables import marked

from .figures import BUSY_LABEL, TIME, N
from .line_styles import KNOWN_LOOKS
from .orders import fit
from .speed_up import LEAST_CLAIMED, MOST_CLAIMED, cases_of, speed_up_curve, speed_ups

_COLUMN_INCHES = 3.5
_POINTS = 8.0
_SAME_SIZE = 1.15  # a good and a bad N within this factor count as the same end of a range


def _new_axes(ylabel: str) -> Axes:
    axes: Axes = style.new_figure(_COLUMN_INCHES, 2.8).subplots()
    axes.set(xscale="log", yscale="log")
    axes.set_xlabel(N.label, fontsize=_POINTS)
    axes.set_ylabel(ylabel, fontsize=_POINTS)
    axes.tick_params(which="both", direction="in", top=True, right=True, labelsize=_POINTS)
    return axes


def _line_style(method: str, kind: str | None) -> dict[str, Any]:
    line_style = KNOWN_LOOKS[method, kind]
    return {
        "color": line_style.colour,
        "linestyle": line_style.dashes,
        "marker": line_style.marker,
        "linewidth": 1.1,
        "markersize": 2.5,
    }


def _finished(axes: Axes, lines: list[Line2D], busy: list[tuple[int, float]]) -> Figure:
    """Ring the busy points, number the axes, and put the legend below them."""
    figure = axes.get_figure()
    assert isinstance(figure, Figure)
    if busy:
        x, y = zip(*busy, strict=True)
        lines += axes.plot(x, y, "o", label=BUSY_LABEL, color="0.3", ms=6, mew=0.6, mfc="none")
    axes.margins(0.05, 0.05)
    axes.autoscale_view()
    style.plain_ticks(axes.xaxis, most=6)
    style.plain_ticks(axes.yaxis, most=7)
    if lines:
        style.legends_below(figure, [lines], _POINTS - 0.5, grow=True)
    else:
        figure.text(0.5, 0.5, "the run lacks these methods", ha="center", fontsize=_POINTS)
    return figure


def _shared_range(run: Run) -> tuple[float, float]:
    """Return the range of N over which the direct method has both good and bad sizes."""
    good = cases_of(run, DIRECT, "good")
    bad = cases_of(run, DIRECT, "bad")
    if min(len(good), len(bad)) < 2:
        return 0, float("inf")
    return max(min(good), min(bad)) / _SAME_SIZE, min(max(good), max(bad)) * _SAME_SIZE


def figure1(run: Run) -> Figure:
    """Draw the three curves of the paper's Figure 1, in its line styles, one column wide."""
    axes = _new_axes(TIME.label)
    first, last = _shared_range(run)
    lines = []
    busy = []
    for method, kind, name in (
        (RELAXATION, None, "over-relaxation"),
        (DIRECT, "bad", "direct, bad $N$ ($2N-1$ prime)"),
        (DIRECT, "good", "direct, good $N$ (small factors)"),
    ):
        cases = list(cases_of(run, method, kind).values())
        if (order := fit(cases)).is_clear:
            name += marked(rf": $\propto N^{{{order.exponent:z.1f}}}$", order.is_busy)
        shown = [case for case in cases if kind is None or first <= case.n <= last]
        if shown:
            x = [case.n for case in shown]
            y = [case.time for case in shown]
            lines += axes.plot(x, y, label=name, **_line_style(method, kind))
            busy += [(case.n, case.time) for case in shown if case.state == "busy"]
    return _finished(axes, lines, busy)


def speed_up_figure(run: Run) -> Figure:
    """Draw over-relaxation's time over the direct method's, with the range that is claimed."""
    axes = _new_axes("speed-up of the direct method")
    axes.axhspan(LEAST_CLAIMED, MOST_CLAIMED, color="0.9", linewidth=0)
    axes.annotate(
        "the paper: 100 to 1000 times",
        (0.03, 0.85 * MOST_CLAIMED),
        xycoords=("axes fraction", "data"),
        va="top",
        fontsize=_POINTS - 0.5,
        color="0.3",
    )
    lines = []
    busy = []
    for kind in ("good", "bad"):
        ratios = speed_ups(run, kind=kind)
        if not ratios:
            continue
        line_style = _line_style(DIRECT, kind)
        values = [ratio.value for ratio in ratios.values()]
        lines += axes.plot(
            list(ratios), values, label=f"{kind} $N$, with 95% intervals", **line_style
        )
        for n, ratio in ratios.items():
            if ratio.is_busy:
                busy.append((n, ratio.value))
            else:
                axes.vlines(n, ratio.low, ratio.high, color=line_style["color"], linewidth=0.7)

    if curve := speed_up_curve(run):
        end = curve.crossing(MOST_CLAIMED)
        if end.n > curve.last:
            sizes = [curve.last, end.n]
            values = [curve.at(n) for n in sizes]
            label = "good $N$, extrapolated"
            lines += axes.plot(sizes, values, ":", color=style.GREY, linewidth=1, label=label)
    return _finished(axes, lines, busy)


PAPER_FIGURES: dict[str, Callable[[Run], Figure]] = {"figure1": figure1, "speedup": speed_up_figure}
