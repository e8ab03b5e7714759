"""The paper's first figure, and the figure of errors."""

import colorsys
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lensbench._benchmark.sweep.results import Run
from lensbench._benchmark.sweep.sizes import PAPER_SECONDS
from lensbench._output import style
from lensbench._output.labels import label_lines

from .scaling import Series, all_series

FILES = ("timing.png", "timing.pdf", "error.png", "error.pdf")
_IN_THE_PAPER = ("dct-paper", "sor-plain", "kernel")

# The paper's three lines keep its styles: solid, long-dashed and short-dashed.
_LOOKS: dict[tuple[str, str | None], tuple[str, str, Any, str]] = {
    ("dct-paper", "good"): ("direct, good numbers", "black", "-", "o"),
    ("dct-paper", "bad"): ("direct, bad numbers", style.VERMILION, (0, (9, 3)), "v"),
    ("dct-paper", "other"): ("direct, other sizes", style.GREY, "none", "x"),
    ("sor-plain", None): ("over-relaxation", style.GREEN, (0, (3, 2)), "^"),
    ("kernel", None): ("kernel", style.PURPLE, (0, (1, 1.5)), "s"),
    ("sor", None): ("sor", "#999933", (0, (2, 1, 4, 1)), "<"),
    ("multigrid", None): ("multigrid", "#44AA99", (0, (3, 1, 1, 1)), "*"),
    ("scipy", None): ("scipy", style.ORANGE, (0, (5, 1.5, 1, 1.5, 1, 1.5)), "."),
    ("dct", None): ("dct", style.BLUE, (0, (6, 1.5, 1, 1.5)), "D"),
}
_SPARE_DASHES = ((0, (2, 1)), (0, (4, 1, 2, 1)), (0, (1, 1)), (0, (7, 1)))


def _spare_colours() -> Iterator[Any]:
    """The rest of the colour-blind-safe ones, and then hues that never repeat."""
    yield from ("#882255", style.SKY, "#332288", "#AA4499", "#661100")
    for turn in itertools.count():
        yield colorsys.hsv_to_rgb(0.618034 * turn % 1, 0.85, 0.8 - 0.25 * (turn % 2))


def _looks(series: list[Series]) -> list[dict[str, Any]]:
    spare = zip(_spare_colours(), *map(itertools.cycle, (_SPARE_DASHES, "PhX>p")), strict=False)
    looks = []
    for each in series:
        known = _LOOKS.get((each.method, each.size_class))
        values = known or (style.literal(each.name, 40), *next(spare))
        look = dict(zip(("label", "color", "linestyle", "marker"), values, strict=True))
        looks.append(look | {"markersize": 3.5, "linewidth": 1.3})
    return looks


def _legend(figure: Figure, lines: list[Any], columns: int) -> None:
    if lines:
        place: Any = "outside lower center"
        figure.legend(handles=lines, loc=place, ncols=columns, frameon=False, handlelength=4.2)
    else:
        figure.text(0.5, 0.5, "nothing to draw", ha="center")


def _slope_guides(axes: Axes) -> None:
    """A fan of slopes in the lower right corner, which rising curves leave empty."""
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    n = left * (right / left) ** np.array([0.7, 0.84])
    base = bottom * (top / bottom) ** 0.04
    for power, label in ((2, r"$N^2 \log N$"), (3, "$N^3$"), (4, "$N^4$")):
        guide = base * (n / n[0]) ** power * (np.log(n) / np.log(n[0]) if power == 2 else 1)
        axes.plot(n, guide, color="0.55", linewidth=0.8, scalex=False, scaley=False)
        place = {"xytext": (3, 0), "textcoords": "offset points", "va": "center"}
        axes.annotate(label, (n[1], guide[1]), fontsize=8, color=style.GREY, **place)  # type: ignore[arg-type]


def _timing_series(run: Run) -> list[Series]:
    """The paper draws good and bad numbers only. Other sizes appear if they are much of the run."""
    return [
        each
        for each in all_series(run)
        if each.size_class != "other" or 4 * len(each.points) > len(run.timed(each.method))
    ]


def _draw_series(axes: Axes, series: Series, look: dict[str, Any]) -> Any:
    n = [point.n for point in series.points]
    if series.size_class != "other":
        low, high = zip(*(point.quartiles for point in series.points), strict=True)
        axes.fill_between(n, low, high, color=look["color"], alpha=0.18, linewidth=0)
    return axes.plot(n, [point.time for point in series.points], **look)[0]


def _printed_times(axes: Axes, sizes: list[int]) -> list[Any]:
    shown = {n: t for n, t in PAPER_SECONDS.items() if min(sizes) / 1.2 <= n <= 1.6 * max(sizes)}
    if not shown:
        return []
    look: dict[str, Any] = {
        "marker": "*",
        "markersize": 10,
        "markerfacecolor": "white",
        "ls": "none",
    }
    label = "direct, as printed in 1999 (SUN Ultra 1)"
    return axes.plot(list(shown), list(shown.values()), color="0.25", label=label, **look)


def timing_figure(run: Run) -> Figure:
    series = _timing_series(run)
    panels: dict[str, list[tuple[Series, dict[str, Any]]]] = {"As in the paper": [], "Tuned": []}
    for each, look in zip(series, _looks(series), strict=True):
        published = each.method.partition("@")[0] in _IN_THE_PAPER
        panels["As in the paper" if published else "Tuned"].append((each, look))
    panels = {title: drawn for title, drawn in panels.items() if drawn} or {"": []}

    figure = style.new_figure(1.5 + 4.5 * len(panels), 5.4)
    row = figure.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)[0]
    sizes = sorted({point.n for each in series for point in each.points})
    lines, marks = [], []
    for axes, (title, drawn) in zip(row, panels.items(), strict=True):
        style.log_axes(axes, "grid number $N$", "time per call (s)" if axes is row[0] else "")
        axes.set_title(title)
        lines += [_draw_series(axes, *each) for each in drawn]
        marks += _printed_times(axes, sizes) if title == "As in the paper" else []
    if sizes and max(sizes) >= 4 * min(sizes):
        for axes in row:
            axes.margins(0.09, 0.07)
        _slope_guides(row[-1])
    elif sizes:
        row[0].set_xticks(sizes[:: 1 + len(sizes) // 8])
    settings = run.settings
    title = f"{run.machine.processor}, {settings.threads} thread(s), {settings.field} field"
    figure.suptitle(f"{style.literal(title, 70)}; bands are quartiles", size=9, color=style.GREY)
    if marks:
        row[0].legend(handles=marks, loc="lower right", frameon=False, fontsize=8.5)
    if (rest := label_lines(figure, lines)) or not lines:
        _legend(figure, rest, 1 + len(panels))
    return figure


def error_figure(run: Run) -> Figure:
    figure = style.new_figure(7, 7)
    grid = figure.subplots(2, 2, sharey="row")
    series = [each for each in all_series(run) if each.size_class in (None, "good")]
    series = series or all_series(run)
    rows = (("exact_error", "exact $u$"), ("error", "three-point $u$, as in the paper"))
    for (by_size, by_time), (field, source) in zip(grid, rows, strict=True):
        style.log_axes(by_size, "grid number $N$", f"largest error in $K$\n{source}")
        style.log_axes(by_time, "time per call (s)", "", sizes=False)
        for each, look in zip(series, _looks(series), strict=True):
            if points := [point for point in each.points if getattr(point, field)]:
                errors = [getattr(point, field) for point in points]
                by_size.plot([point.n for point in points], errors, **look)
                by_time.plot([point.time for point in points], errors, **look)
        by_size.tick_params(axis="x", labelsize=8)
    _legend(figure, list(grid[0, 0].lines), 3)
    return figure


def draw(run: Run, folder: Path) -> None:
    paths = [folder / name for name in FILES]
    style.save(timing_figure(run), *paths[:2])
    style.save(error_figure(run), *paths[2:])
