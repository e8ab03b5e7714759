"""Short lines of known slope, each beside the curve that should follow it."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from lensbench._benchmark.cases.methods import name_in
from lensbench._output import style
from lensbench._output.legends import ink

from .curves import Curve


class _Guide(NamedTuple):
    """``methods`` are those that it may stand beside, with the paper's own first."""

    label: str
    power: int
    has_logarithm: bool
    methods: tuple[str, ...]


_GUIDES = (
    _Guide("$N^4$", 4, False, ("kernel",)),
    _Guide("$N^3$", 3, False, ("sor-plain", "sor")),
    _Guide(r"$N^2 \log N$", 2, True, ("dct-paper", "dct")),
)
_SPAN = 1.7  # in N
_DISTANCES = (8, 12, 17)  # from the curve, in points
_CLEARANCE = 3.5  # between a guide or its label and anything else, in points
_ABOVE = 1
_BELOW = -1


def _placed(axes: Axes, guide: _Guide, end: Any, side: int, distance: float, points: float) -> bool:
    """Draw a guide that stops near the point ``end`` of a curve, unless it would touch anything."""
    pixels_a_point = axes.figure.dpi / 72
    n = np.geomspace(end[0] / _SPAN, end[0], 12)
    time = end[1] * (n / end[0]) ** guide.power
    if guide.has_logarithm:
        time *= np.log(n) / np.log(end[0])
    path = axes.transData.transform(np.column_stack([n, time]))
    along = (path[-1] - path[0]) / np.hypot(*(path[-1] - path[0]))
    outwards = side * np.array([-along[1], along[0]])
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
        ha="right" if side == _ABOVE else "left",
        va="bottom" if side == _ABOVE else "top",
        fontsize=points,
        color=style.GREY,
        in_layout=False,
    )
    boxes = [text.get_window_extent(), *(Bbox([point, point]) for point in path)]
    boxes = [box.padded(_CLEARANCE * pixels_a_point) for box in boxes]
    drawn = ink(axes)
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
            if name_in(curve.method) == method and curve.size_class in (None, "good")
        ]
        if not followers:
            continue
        curve = followers[0].points
        # From the curve's far end backwards, since that is where it has its true slope.
        ends = [each for each in reversed(curve) if each.size >= _SPAN * curve[0].size][:5]
        sides = (_BELOW, _ABOVE) if guide.has_logarithm else (_ABOVE, _BELOW)
        for end, distance, side in itertools.product(ends, _DISTANCES, sides):
            if _placed(axes, guide, end, side, distance, points):
                break
