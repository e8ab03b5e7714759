"""Draw one quantity against another. `_draw_panel` draws every pair of axes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lensbench._benchmark.sweep.results import Measurement, Run, symbol_of_size
from lensbench._benchmark.sweep.sizes import PAPER_SECONDS
from lensbench._output import quantities, style
from lensbench._output.errors import UsageError
from lensbench._output.tables import BUSY, marked

from .line_styles import LineStyle, draw_guides, line_styles_of, name_of
from .orders import order_of, order_of_convergence
from .saved import Curve, curves_of, from_sweep

_MOST_METHODS = 5  # on one pair of axes, where they could be split in two
_NARROW_INCHES = 6.0  # below this, panels stand one above the other, and text is smaller
_PRINTED_LABEL = "direct, as printed in 1999 (SUN Ultra 1)"
BUSY_LABEL = f"{BUSY} busy: no quiet samples"

Limits = tuple[float | None, float | None]


class Quantity(NamedTuple):
    """What an axis shows. ``label`` is for the axis, and ``name`` for a sentence.

    ``parse`` reads a limit that has a unit, such as 5ms.
    """

    name: str
    label: str
    of: Callable[[Measurement], float | None]
    parse: Callable[[str, str], float] | None = None


N = Quantity("N", "grid number $N$", attrgetter("n"))
TIME = Quantity("time", "time per call (s)", attrgetter("seconds"), quantities.seconds)
ERROR = Quantity("error", "largest error in $K$, exact $u$", attrgetter("exact_error"))
_THREE_POINT_ERROR = Quantity("error", "largest error in $K$, three-point $u$", attrgetter("error"))
OWN_ERROR = Quantity("error", "error against the truth", attrgetter("exact_error"))
_SOLVE_ERROR = Quantity("solve error", "solver's own error (relative)", attrgetter("solve_error"))
_SETUP = Quantity("set-up", "set-up time (s)", attrgetter("setup_seconds"), quantities.seconds)
QUANTITIES = {
    "time": TIME,
    "error": ERROR,
    "memory": Quantity(
        "memory", "peak memory (bytes)", attrgetter("peak_bytes"), quantities.byte_count
    ),
    "setup": _SETUP,
    "iterations": Quantity("iterations", "iterations per call", attrgetter("iterations")),
    "solve-error": _SOLVE_ERROR,
}


def size_axis(name: str) -> Quantity:
    return N if name == N.name else Quantity(name, style.literal(name), N.of)


class _Point(NamedTuple):
    """One point of a curve.

    ``low`` and ``high`` are the quartiles, if ``y`` is a time.
    """

    x: float
    y: float
    low: float
    high: float
    is_busy: bool


@dataclass(frozen=True)
class Design:
    """All that a figure shows besides its curves. ``width`` and ``height`` are in inches."""

    x: Quantity
    y: Quantity
    conditions: str = ""
    title: str | None = None
    baseline: str | None = None
    xlim: Limits = (None, None)
    ylim: Limits = (None, None)
    width: float | None = None
    height: float | None = None
    is_one_sweep: bool = True

    def shows(self, point: _Point) -> bool:
        on_axes = ((point.x, self.xlim), (point.y, self.ylim))
        return all((low or 0) <= value <= (high or value) for value, (low, high) in on_axes)

    @property
    def is_the_papers(self) -> bool:
        """The paper's first figure has the time itself against N."""
        return (self.x, self.y, self.baseline) == (N, TIME, None)


def point_of(case: Measurement, curve: Curve, design: Design) -> _Point | None:
    """Return a case's point on the axes.

    None if a value is missing or zero, since the axes are logarithmic.
    """
    x = design.x.of(case)
    y = design.y.of(case)
    reference = None if curve.units is None else curve.units.get((case.method, case.n))
    unit = 1.0 if curve.units is None else reference and design.y.of(reference)
    if not (x and y and unit):
        return None
    low, high = case.quartiles
    is_clocked = design.y in (TIME, _SETUP)
    is_busy = case.state == "busy" and (is_clocked or design.x is TIME)
    if reference and is_clocked:
        is_busy |= reference.state == "busy"
    return _Point(x, y / unit, low / unit, high / unit, is_busy)


@dataclass(frozen=True)
class _Panel:
    """One pair of axes in a figure, with its curves.

    Only the panel of the paper's own methods shows the times that the paper printed.
    """

    title: str
    curves: list[Curve]
    line_styles: list[LineStyle]
    shows_printed_times: bool = False


def _panels(curves: list[Curve], design: Design) -> list[_Panel]:
    published = _Panel("As in the paper", [], [], shows_printed_times=True)
    tuned = _Panel("Tuned", [], [])
    line_styles = line_styles_of(curves)
    for curve, line_style in zip(curves, line_styles, strict=True):
        panel = published if curve.traits.name_in_paper else tuned
        panel.curves.append(curve)
        panel.line_styles.append(line_style)

    as_published = design.is_one_sweep and design.is_the_papers
    is_crowded = len({curve.method for curve in curves}) > _MOST_METHODS
    if as_published and is_crowded and published.curves and tuned.curves:
        return [published, tuned]
    return [_Panel("", curves, line_styles, shows_printed_times=as_published and not tuned.curves)]


def _order_text(curve: Curve, design: Design) -> str:
    if design.baseline is not None or design.x is TIME:
        return ""
    symbol = design.x.name if design.x.name in ("N", "n") else "x"

    def over(first: float | None, last: float | None) -> str:
        return f"(${symbol}$ = {first:.10g} to {last:.10g})"

    if design.y in (ERROR, OWN_ERROR) and (falling := order_of_convergence(curve)):
        return f"order {falling.order:z.1f} {over(falling.first, falling.last)}"
    if design.y is not TIME or not (order := order_of(curve)).is_clear:
        return ""
    margin = order.high - order.exponent
    power = marked(rf"${symbol}^{{{order.exponent:z.2f} \pm {margin:.2f}}}$", order.is_busy)
    return f"{power} {over(order.first, order.last)}"


def _label(curve: Curve, design: Design, inches: float, points: float) -> str:
    """Return a curve's name and its order, on one line if they fit."""
    name = style.wrapped(name_of(curve), inches, points)
    if not (order := _order_text(curve, design)):
        return name
    on_one_line = f"{name}: {order}"
    fits = style.inches_of(on_one_line.rpartition("\n")[2], points) <= inches
    return on_one_line if fits else f"{name}:\n{order}"


def _printed_times(axes: Axes, curves: Sequence[Curve], label: str) -> list[Line2D]:
    direct = [curve for curve in curves if curve.traits.has_size_classes]
    sizes = [case.n for curve in direct for case in curve.cases]
    near = [n for n in PAPER_SECONDS if sizes and min(sizes) / 1.2 <= n <= 1.6 * max(sizes)]
    if not near:
        return []
    seconds = [PAPER_SECONDS[n] for n in near]
    return axes.plot(near, seconds, "*", label=label, color="0.25", ms=8, mfc="white")


def _draw_panel(
    axes: Axes, panel: _Panel, design: Design, inches: float, points: float
) -> list[Line2D]:
    """Returns the lines for a legend that may be ``inches`` wide."""
    room = style.label_room(inches, points)
    ratio = style.wrapped(f"{design.y.name} relative to {design.baseline}", 0.55 * inches, points)
    ylabel = design.y.label if design.baseline is None else ratio
    axes.set(xscale="log", yscale="log", xlabel=design.x.label, ylabel=ylabel)
    axes.tick_params(which="both", direction="in", top=True, right=True)
    axes.grid(color="0.92", linewidth=0.6)

    lines = []
    busy = []
    for curve, line_style in zip(panel.curves, panel.line_styles, strict=True):
        drawn = [point for case in curve.cases if (point := point_of(case, curve, design))]
        if not drawn:
            continue
        x, y, lows, highs, _ = zip(*drawn, strict=True)
        if design.y is TIME and curve.size_class != "other":
            axes.fill_between(x, lows, highs, color=line_style.colour, alpha=0.18, linewidth=0)
        lines += axes.plot(
            x,
            y,
            label=_label(curve, design, room, points),
            color=line_style.colour,
            linestyle=line_style.dashes,
            linewidth=1.2,
            marker=line_style.marker,
            markersize=3.5,
            markerfacecolor="white" if line_style.hollow else line_style.colour,
        )
        busy += [point for point in drawn if point.is_busy]
    if panel.shows_printed_times:
        lines += _printed_times(axes, panel.curves, style.wrapped(_PRINTED_LABEL, room, points))
    if busy:
        x, y, *_ = zip(*busy, strict=True)
        lines += axes.plot(x, y, "o", label=BUSY_LABEL, color="0.3", ms=7.5, mew=0.6, mfc="none")
    return lines


def _set_limits(axes: Axes, design: Design, inches: float) -> None:
    axes.margins(0.07, 0.07)
    for option, limits, axis, set_limits in (
        ("--xlim", design.xlim, axes.xaxis, axes.set_xlim),
        ("--ylim", design.ylim, axes.yaxis, axes.set_ylim),
    ):
        axes.autoscale_view()
        low, high = set_limits(*limits)
        if low >= high:
            raise UsageError(f"{option} leaves out every point. Give wider limits.")
        if high / low < 1.1 and limits == (None, None):  # or rounding errors would fill the axis
            set_limits(low / 1.2, high * 1.2)
        style.plain_ticks(axis, most=max(3, int(1.9 * inches)) if axis is axes.xaxis else 7)


def draw_on(axes: Axes, curves: list[Curve], design: Design) -> None:
    """Draw on a caller's own axes, in the caller's own style."""
    inches = axes.bbox.width / axes.figure.dpi
    points = 7.0 if inches < 4 else 8.5
    lines = _draw_panel(
        axes, _Panel("", curves, line_styles_of(curves)), design, 0.95 * inches, points
    )
    if design.title:
        axes.set_title(style.wrapped(design.title, inches, 12))
    _set_limits(axes, design, inches)
    if lines:
        style.legend_inside(axes, lines, points, may_rescale=design.ylim[1] is None)


def _finish(figure: Figure, groups: list[list[Line2D]], design: Design, points: float) -> None:
    """Size the text, and add the heading and a legend for each group of lines."""
    for axes in figure.axes:
        axes.tick_params(which="both", labelsize=points)
        axes.xaxis.label.set_fontsize(points)
        axes.yaxis.label.set_fontsize(points)
    inches = 0.96 * figure.get_figwidth()
    if design.title is None:
        heading = design.conditions + ("; bands are quartiles" if design.y is TIME else "")
        heading = style.wrapped(heading, inches, points - 1)
        figure.suptitle(heading, size=points - 1, color=style.GREY)
    elif design.title:
        figure.suptitle(style.wrapped(design.title, inches, points + 2), size=points + 2)

    rings = [line for lines in groups for line in lines if line.get_label() == BUSY_LABEL]
    groups = [[line for line in lines if line not in rings] for lines in groups]
    groups[-1] += rings[:1]  # one entry serves all the panels
    if any(groups):
        style.legends_below(figure, groups, points, grow=design.height is None)
    else:
        figure.text(0.5, 0.5, "nothing to draw", ha="center")


def figure_of(curves: list[Curve], design: Design) -> Figure:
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
    for axes, panel in zip(grid.flat, panels, strict=True):
        groups.append(_draw_panel(axes, panel, design, 0.96 * panel_inches, points))
        axes.set_title(panel.title, size=points + 1)
        axes.label_outer()
    _set_limits(grid[0, 0], design, panel_inches)
    if rows > 1:
        groups = [[line for lines in groups for line in lines]]
    _finish(figure, groups, design, points)

    # The guides are placed by what is drawn where, so nothing may move afterwards.
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    if design.is_the_papers:
        draw_guides(grid[0, 0], panels[0].curves, points - 1)
    return figure


def timing_figure(run: Run, width: float | None = None) -> Figure:
    """A run's own figure. Its tables say what was not timed."""
    saved = from_sweep(run)
    return figure_of(
        saved.curves, Design(size_axis(saved.size_name), TIME, saved.conditions, width=width)
    )


def error_figure(
    run: Run, methods: Sequence[str] | None = None, width: float = 7.0
) -> Figure | None:
    """Draw each kind of error against the size and against time, unless there is no truth.

    A narrow figure has them in one column.
    """
    is_own = run.settings.problem is not None
    if is_own and not any(case.exact_error for case in run.measurements):
        return None
    errors = [OWN_ERROR] if is_own else [ERROR, _THREE_POINT_ERROR]
    size = size_axis(symbol_of_size(run))
    curves = [curve for curve in curves_of(run) if methods is None or curve.method in methods]
    panel = _Panel("", curves, line_styles_of(curves))
    is_narrow = width < _NARROW_INCHES
    points = 8.0 if is_narrow else 10.0
    designs = [Design(x, y) for y in errors for x in (size, TIME)]
    figure = style.new_figure(width, len(errors) * (4.25 if is_narrow else 3.1))
    if is_narrow:
        grid = figure.subplots(len(designs), 1)
    else:
        grid = figure.subplots(len(errors), 2, sharey="row")
    groups = []
    for axes, design in zip(grid.flat, designs, strict=True):
        groups.append(_draw_panel(axes, panel, design, 0.96 * width, points))
        _set_limits(axes, design, inches=3.5)
        if design.x is TIME and not is_narrow:  # it shares its neighbour's axis
            axes.set_ylabel("")
    rings = [line for lines in groups for line in lines if line.get_label() == BUSY_LABEL]
    heading = run.settings.problem or "orders are for exact u"
    _finish(figure, [groups[0] + rings], Design(size, errors[0], heading), points)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # so that each file that is saved need not work it out again
    return figure
