"""The label, colour, dashes and marker of each curve. No two in a figure look alike."""

import colorsys
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from lensbench._output import style
from lensbench._output.tables import BUSY

from .curves import Curve


@dataclass(frozen=True)
class Look:
    colour: Any
    dashes: Any
    marker: str
    hollow: bool = False


# The paper's three lines keep its styles: solid, long-dashed and short-dashed.
_KNOWN: dict[tuple[str, str | None], Look] = {
    ("dct-paper", None): Look("black", "-", "o"),
    ("dct-paper", "good"): Look("black", "-", "o"),
    ("dct-paper", "bad"): Look(style.VERMILION, (0, (9, 3)), "v"),
    ("dct-paper", "other"): Look(style.GREY, "none", "x"),
    ("sor-plain", None): Look(style.GREEN, (0, (3, 2)), "^"),
    ("kernel", None): Look(style.PURPLE, (0, (1, 1.5)), "s"),
    ("sor", None): Look("#999933", (0, (2, 1, 4, 1)), "<"),
    ("multigrid", None): Look(style.SKY, (0, (3, 1, 1, 1)), "P"),
    ("scipy", None): Look(style.ORANGE, (0, (5, 1.5, 1, 1.5, 1, 1.5)), "h"),
    ("dct", None): Look(style.BLUE, (0, (6, 1.5, 1, 1.5)), "D"),
}
_DASHES = ("-", (0, (4, 2)), (0, (1, 1.2)), (0, (6, 1.5, 1, 1.5)), (0, (9, 2)), (0, (2, 1, 1, 1)))
MOST_RUNS = len(_DASHES)  # in an overlay, where the dashes tell the runs apart
_SPARE_MARKERS = "X>pdo^sv"
_SAFE_COLOURS = (style.VERMILION, style.GREEN, style.BLUE, "#882255", style.ORANGE, "#332288")

# What the paper calls them, shown beside the name that the flags and tables use.
_IN_THE_PAPER = {"dct-paper": "direct", "sor-plain": "over-relaxation"}


def _spare_looks(taken: set[Any]) -> Iterator[Look]:
    """The colour-blind-safe colours that are free, and then hues that never repeat."""
    safe = [colour for colour in _SAFE_COLOURS if colour not in taken]
    hues = (
        colorsys.hsv_to_rgb(0.618034 * turn % 1, 0.85, 0.8 - 0.25 * (turn % 2))
        for turn in itertools.count()
    )
    colours = itertools.chain(safe, hues)
    return map(Look, colours, itertools.cycle(_DASHES), itertools.cycle(_SPARE_MARKERS))


def looks_of(curves: Sequence[Curve]) -> list[Look]:
    """In an overlay a method keeps its colour, and each run has dashes of its own."""
    kinds = list(dict.fromkeys((curve.method, curve.size_class) for curve in curves))
    runs = list(dict.fromkeys(curve.run for curve in curves))
    if len(kinds) == 1 and len(runs) > 1:  # then colour is free to tell the runs apart
        return list(itertools.islice(_spare_looks(set()), len(curves)))

    spare = _spare_looks({_KNOWN[kind].colour for kind in kinds if kind in _KNOWN})
    by_kind = {kind: _KNOWN.get(kind) or next(spare) for kind in kinds}
    looks = []
    for curve in curves:
        look = by_kind[curve.method, curve.size_class]
        if len(runs) > 1:
            place = runs.index(curve.run)
            look = replace(look, dashes=_DASHES[place], hollow=place % 2 == 1)
        looks.append(look)
    return looks


def name_of(curve: Curve) -> str:
    name = curve.method
    if name in _IN_THE_PAPER:
        name += f" ({_IN_THE_PAPER[name]})"
    if curve.size_class is not None:
        name += f", {curve.size_class} N"
    if curve.run:
        name = f"{curve.run}: {name}"
    return name


def draw_line(axes: Axes, x: Sequence[float], y: Sequence[float], look: Look, label: str) -> Line2D:
    (line,) = axes.plot(
        x,
        y,
        label=label,
        color=look.colour,
        linestyle=look.dashes,
        linewidth=1.2,
        marker=look.marker,
        markersize=3.5,
    )
    if look.hollow:
        line.set_markerfacecolor("white")
    return line


def ring_busy(axes: Axes, places: Sequence[tuple[float, float]]) -> list[Line2D]:
    """Ring the points that have no quiet samples. Returns the legend's entry, if there are any."""
    if not places:
        return []
    x, y = zip(*places, strict=True)
    label = f"{BUSY} busy: no quiet samples"
    return axes.plot(x, y, "o", label=label, color="0.3", ms=7.5, mew=0.6, fillstyle="none")
