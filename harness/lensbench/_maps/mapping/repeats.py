"""Find galaxies that are listed more than once, as where the tiles of a survey overlap.

A copy brings no new shape, so it would make the noise look lower than it is. Copies need not be
exact: a galaxy that was measured twice has nearly the same position and shape. Close pairs count as
copies if there are far more than chance allows, and if their shapes agree.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lensbench._types import Array, Mask

_CLOSE = 0.04  # of the mean distance between galaxies: half an arcsecond in a usual survey
_RING = 3  # pairs out to this many times as far show how many are close by chance
_PROBED_ROWS = 100_000
_AGREEMENT = 0.5  # the least correlation between the shapes of copies


@dataclass(frozen=True)
class _Pairs:
    """Rows that are neighbours. Along a chain of copies, each row but the first is a ``second``."""

    first: Any
    second: Any
    distance: Array


def _neighbours(x: Array, y: Array, reach: float, shift: float) -> _Pairs:
    """Cut the field into bands, and pair each row with the next along its band.

    Two rows within ``reach`` of each other share a band for one of the shifts 0 and 1/2.
    """
    band = np.floor(y / (2 * reach) + shift)
    order = np.argsort(band * (2 * np.ptp(x) + reach) + (x - x.min()), kind="stable")
    distance = np.hypot(np.diff(x[order]), np.diff(y[order]))
    close = np.flatnonzero(distance < reach)
    return _Pairs(order[close], order[close + 1], distance[close])


def _tolerance(x: Array, y: Array, e: Any, close: float) -> float | None:
    """Return how far the shapes of two copies may differ, or None if there are no copies."""
    if not len(x):
        return None
    pairs = _neighbours(x, y, _RING * close, shift=0)
    is_close = pairs.distance < close
    first = e[pairs.first[is_close]]
    second = e[pairs.second[is_close]]
    by_chance = np.count_nonzero(~is_close) / (_RING**2 - 1)
    # Twice what chance gives, and five standard deviations more.
    if len(first) > 2 * by_chance + 5 * math.sqrt(by_chance) + 5:
        power = np.sum(abs(first) ** 2 + abs(second) ** 2) / 2
        if np.vdot(first, second).real > _AGREEMENT * power:
            return 4 * float(np.median(abs(first - second)))
    is_exact = (first == second) & (pairs.distance[is_close] == 0)
    if is_exact.any():
        return 0.0
    return None


def repeated_rows(x: Array, y: Array, e: Any, area: float) -> Mask | None:
    """Return the rows that repeat another, or None if there are none."""
    spacing = math.sqrt(area / len(x))
    close = _CLOSE * spacing
    probe: Any = np.s_[:]
    if (step := len(x) // _PROBED_ROWS) > 1:
        # Narrow diagonal stripes keep neighbours together, and cross every overlap.
        probe = np.flatnonzero(((x + y) / spacing).astype(np.int32) % step == 0)
    tolerance = _tolerance(x[probe], y[probe], e[probe], close)
    if tolerance is None:
        return None

    repeated = np.zeros(len(x), bool)
    for shift in (0, 0.5):
        rows = np.flatnonzero(~repeated)
        pairs = _neighbours(x[rows], y[rows], close, shift)
        agree = abs(e[rows[pairs.first]] - e[rows[pairs.second]]) <= tolerance
        repeated[rows[pairs.second[agree]]] = True
    if not repeated.any():
        return None
    return repeated
