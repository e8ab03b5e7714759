"""Short lines of known slope, each beside the curve that should follow it."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from lensbench._benchmark.cases.methods import name_in
from lensbench._output import style
from lensbench._output.legends import ink

from .curves import Curve, Point


class _Side(NamedTuple):
    """A side of a curve, and how a label is aligned there."""

    sign: int
    horizontal: str
    vertical: str


_ABOVE = _Side(1, "right", "bottom")
_BELOW = _Side(-1, "left", "top")


class _Guide(NamedTuple):
    """``methods`` are those that it may stand beside, with the paper's own first.

    ``sides`` are those of the curve, in the order in which they are tried.
    """

    label: str
    power: int
    has_logarithm: bool
    methods: tuple[str, ...]
    sides: tuple[_Side, _Side]


_GUIDES = (
    _Guide("$N^4$", 4, False, ("kernel",), (_ABOVE, _BELOW)),
    _Guide("$N^3$", 3, False, ("sor-plain", "sor"), (_ABOVE, _BELOW)),
    _Guide(r"$N^2 \log N$", 2, True, ("dct-paper", "dct"), (_BELOW, _ABOVE)),
)
_SPAN = 1.7  # in N
_DISTANCES = (8, 12, 17)  # from the curve, in points
_CLEARANCE = 3.5  # between a guide or its label and anything else, in points


def _placed(
    axes: Axes, guide: _Guide, end: Point, side: _Side, distance: float, points: float
) -> bool:
    """Draw a guide that stops near the point ``end`` of a curve, unless it would touch anything."""
    pixels_a_point = axes.figure.dpi / 72
    n = np.geomspace(end.size / _SPAN, end.size, 12)
    time = end.value * (n / end.size) ** guide.power
    if guide.has_logarithm:
        time *= np.log(n) / np.log(end.size)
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
        for end, distance, side in itertools.product(ends, _DISTANCES, guide.sides):
            if _placed(axes, guide, end, side, distance, points):
                break
