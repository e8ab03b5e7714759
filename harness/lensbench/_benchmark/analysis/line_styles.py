"""A look of its own for each curve, and short lines of known slope beside those that have one."""

import colorsys
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from lensbench._benchmark.cases.built_in import (
    DIRECT,
    FOR_MASKS,
    KERNEL,
    RELAXATION,
    TUNED_DIRECT,
    TUNED_RELAXATION,
    USUAL_PEER,
)
from lensbench._benchmark.sweep.results import Measurement
from lensbench._output import style

from .saved import Curve


@dataclass(frozen=True)
class LineStyle:
    """The colour, dashes and marker of one curve."""

    colour: Any
    dashes: Any
    marker: str
    hollow: bool = False


# The paper's three lines keep its styles: solid, long-dashed and short-dashed.
KNOWN_LOOKS: dict[tuple[str, str | None], LineStyle] = {
    (DIRECT, None): LineStyle("black", "-", "o"),
    (DIRECT, "good"): LineStyle("black", "-", "o"),
    (DIRECT, "bad"): LineStyle(style.VERMILION, (0, (9, 3)), "v"),
    (DIRECT, "other"): LineStyle(style.GREY, "none", "x"),
    (RELAXATION, None): LineStyle(style.GREEN, (0, (3, 2)), "^"),
    (KERNEL, None): LineStyle(style.PURPLE, (0, (1, 1.5)), "s"),
    (TUNED_RELAXATION, None): LineStyle("#999933", (0, (2, 1, 4, 1)), "<"),
    (FOR_MASKS, None): LineStyle(style.SKY, (0, (3, 1, 1, 1)), "P"),
    (USUAL_PEER, None): LineStyle(style.ORANGE, (0, (5, 1.5, 1, 1.5, 1, 1.5)), "h"),
    (TUNED_DIRECT, None): LineStyle(style.BLUE, (0, (6, 1.5, 1, 1.5)), "D"),
}
_DASHES = ("-", (0, (4, 2)), (0, (1, 1.2)), (0, (6, 1.5, 1, 1.5)), (0, (9, 2)), (0, (2, 1, 1, 1)))
MOST_RUNS = len(_DASHES)  # in an overlay, where the dashes tell the runs apart
_SPARE_MARKERS = "X>pdo^sv"
_SAFE_COLOURS = (style.VERMILION, style.GREEN, style.BLUE, "#882255", style.ORANGE, "#332288")


def _spare_looks(taken: set[Any]) -> Iterator[LineStyle]:
    """The colour-blind-safe colours that are free, and then hues that never repeat."""
    safe = [colour for colour in _SAFE_COLOURS if colour not in taken]
    hues = (
        colorsys.hsv_to_rgb(0.618034 * turn % 1, 0.85, 0.8 - 0.25 * (turn % 2))
        for turn in itertools.count()
    )
    colours = itertools.chain(safe, hues)
    return map(LineStyle, colours, itertools.cycle(_DASHES), itertools.cycle(_SPARE_MARKERS))


def line_styles_of(curves: Sequence[Curve]) -> list[LineStyle]:
    """Return a line style for each curve.

    In an overlay a method keeps its colour, and each run has dashes of its own.
    """
    kinds = list(dict.fromkeys((curve.method, curve.size_class) for curve in curves))
    runs = list(dict.fromkeys(curve.run for curve in curves))
    if len(kinds) == 1 and len(runs) > 1:  # then colour is free to tell the runs apart
        return list(itertools.islice(_spare_looks(set()), len(curves)))

    known: dict[tuple[str, str | None], LineStyle] = {}
    for curve in curves:
        size_class = curve.size_class if curve.traits.has_size_classes else None
        line_style = KNOWN_LOOKS.get((curve.timed.text, size_class)) if curve.timed else None
        if (
            line_style is not None and line_style not in known.values()
        ):  # two names may share a method
            known[curve.method, size_class] = line_style
    spare = _spare_looks({line_style.colour for line_style in known.values()})
    by_kind = dict(known)
    for method, size_class in kinds:
        if (method, size_class) in known:
            continue
        if (method, None) not in by_kind:
            by_kind[method, None] = next(spare)
        if size_class is not None:  # a method keeps its colour, and the class shows in the line
            of_class = KNOWN_LOOKS[DIRECT, size_class]
            colour = by_kind[method, None].colour
            by_kind[method, size_class] = replace(of_class, colour=colour)
    line_styles = []
    for curve in curves:
        line_style = by_kind[curve.method, curve.size_class]
        if len(runs) > 1:
            place = runs.index(curve.run)
            line_style = replace(line_style, dashes=_DASHES[place], hollow=place % 2 == 1)
        line_styles.append(line_style)
    return line_styles


def name_of(curve: Curve) -> str:
    if curve.label:
        return curve.label
    name = curve.shown_as or curve.method
    in_paper = curve.traits.name_in_paper
    if curve.timed and name == curve.timed.name and in_paper not in ("", name):
        name += f" ({in_paper})"
    if curve.size_class is not None:
        name += f", {curve.size_class} N"
    return f"{curve.run}: {name}" if curve.run else name


class _LabelSide(NamedTuple):
    """A side of a curve, and how a label is aligned there."""

    sign: int
    horizontal: str
    vertical: str


_ABOVE = _LabelSide(1, "right", "bottom")
_BELOW = _LabelSide(-1, "left", "top")


class _SlopeGuide(NamedTuple):
    """A short reference line of known slope, such as N^3.

    ``methods`` are those that it may stand beside, with the paper's own first.

    ``sides`` are those of the curve, in the order in which they are tried.
    """

    label: str
    power: int
    has_logarithm: bool
    methods: tuple[str, ...]
    sides: tuple[_LabelSide, _LabelSide]


_GUIDES = (
    _SlopeGuide("$N^4$", 4, False, (KERNEL,), (_ABOVE, _BELOW)),
    _SlopeGuide("$N^3$", 3, False, (RELAXATION, TUNED_RELAXATION), (_ABOVE, _BELOW)),
    _SlopeGuide(r"$N^2 \log N$", 2, True, (DIRECT, TUNED_DIRECT), (_BELOW, _ABOVE)),
)
_SPAN = 1.7  # in N
_DISTANCES = (8, 12, 17)  # from the curve, in points
_CLEARANCE = 3.5  # between a guide or its label and anything else, in points


def _placed(
    axes: Axes,
    guide: _SlopeGuide,
    end: Measurement,
    side: _LabelSide,
    distance: float,
    points: float,
) -> bool:
    """Draw a guide that stops near the point ``end`` of a curve, unless it would touch anything."""
    pixels_a_point = axes.figure.dpi / 72
    n = np.geomspace(end.n / _SPAN, end.n, 12)
    time = end.time * (n / end.n) ** guide.power
    if guide.has_logarithm:
        time *= np.log(n) / np.log(end.n)
    # It is moved in pixels, so that it stands at right angles to the curve whatever the scales.
    path = axes.transData.transform(np.column_stack([n, time]))
    along = (path[-1] - path[0]) / np.hypot(*(path[-1] - path[0]))
    outwards = side.sign * np.array([-along[1], along[0]])
    path += outwards * distance * pixels_a_point
    x, y = axes.transData.inverted().transform(path).T

    others = [text.get_window_extent() for text in axes.texts]
    if legend := axes.get_legend():
        others.append(legend.get_window_extent())
    text = axes.annotate(
        guide.label,
        (x[6], y[6]),
        xytext=3 * outwards,
        textcoords="offset points",
        ha=side.horizontal,
        va=side.vertical,
        fontsize=points,
        color=style.GREY,
        in_layout=False,
    )
    boxes = [text.get_window_extent(), *(Bbox([point, point]) for point in path)]
    boxes = [box.padded(_CLEARANCE * pixels_a_point) for box in boxes]
    drawn = style.ink(axes)
    for box in boxes:
        inside = axes.bbox.contains(*box.min) and axes.bbox.contains(*box.max)
        if not inside or box.count_contains(drawn) or box.count_overlaps(others):
            text.remove()
            return False
    axes.plot(x, y, color="0.55", linewidth=0.8, scalex=False, scaley=False)
    return True


def draw_guides(axes: Axes, curves: Sequence[Curve], points: float) -> None:
    """Call this once the layout is final. A guide for which there is no room is left out."""
    for guide in _GUIDES:
        followers = [
            curve
            for method in guide.methods
            for curve in curves
            if curve.timed and curve.timed.name == method and curve.size_class in (None, "good")
        ]
        if not followers:
            continue
        cases = followers[0].cases
        # From the curve's far end backwards, since that is where it has its true slope.
        ends = [case for case in reversed(cases) if case.n >= _SPAN * cases[0].n][:5]
        for end, distance, side in itertools.product(ends, _DISTANCES, guide.sides):
            if _placed(axes, guide, end, side, distance, points):
                break
