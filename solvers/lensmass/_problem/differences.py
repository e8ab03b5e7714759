"""Fourth-order derivatives that never look outside the mask."""

import numpy as np
from numpy.typing import NDArray

from .._errors import LensmassError
from .._types import Array, Mask
from .discrete import apply_rules
from .grid import Grid
from .quadrature import RuleTable

Pixels = NDArray[np.intp]

_POINTS = 5
_CLOSE_BY = sorted(  # nearest first. Ties go as in SciPy's distance transform
    ((up, across) for across in range(-2, 3) for up in range(-2, 3)),
    key=lambda step: step[0] ** 2 + step[1] ** 2,
)
CENTRED_DERIVATIVE = _POINTS * _POINTS + _POINTS // 2


def _derivative_rules() -> RuleTable:
    """Rule 5 p + k differentiates the polynomial through p pixels at the k-th of them."""
    points, place = np.divmod(np.arange(_POINTS * (_POINTS + 1)), _POINTS)
    weights = np.zeros((len(points), _POINTS))
    for rule in np.flatnonzero((points > 1) & (place < points)):
        p = points[rule]
        weights[rule, :p] = np.linalg.inv(np.vander(np.arange(p) - place[rule], increasing=True))[1]
    return RuleTable(weights, -place, points)


DERIVATIVE_RULES = _derivative_rules()


def _choose_rules(inside: Mask) -> NDArray[np.uint8]:
    """Along the last axis: as many pixels as the run holds, as nearly centred as it allows."""
    if len(inside) > 1 and inside.all():
        return np.tile(_choose_rules(inside[:1]), (len(inside), 1))
    before, after = np.zeros((2, *inside.shape), np.uint8)
    for count, line in ((before, inside), (after[:, ::-1], inside[:, ::-1])):
        unbroken = line
        for distance in range(1, _POINTS):
            unbroken = unbroken[:, 1:] & line[:, :-distance]
            count[:, distance:] += unbroken
    points = np.minimum(before + after + 1, _POINTS)
    place = np.maximum(np.minimum(before, 2), points - 1 - np.minimum(after, points - 1))
    rules: NDArray[np.uint8] = (_POINTS * points + place) * inside
    return rules


def line_derivative(n: int, step: float) -> tuple[NDArray[np.intp], Array]:
    """Return the derivative on an unmasked line as five indices and five weights for each pixel."""
    rules = _choose_rules(np.ones((1, n), bool))[0]
    first = np.arange(n) + DERIVATIVE_RULES.first[rules]
    indices = np.minimum(first[:, None] + np.arange(_POINTS), n - 1)
    return indices, DERIVATIVE_RULES.weights[rules] / step


def derivative_rules(inside: Mask, axis: int) -> tuple[NDArray[np.uint8], Pixels, Pixels]:
    """Return each pixel's rule, the pixels that have none, and those that they borrow from.

    A pixel with no neighbour along an axis, such as the tip of a disc, borrows the derivative
    of the nearest pixel that has one.
    """
    if axis == 1:
        rules = _choose_rules(inside)
    else:
        rules = np.ascontiguousarray(_choose_rules(inside.T).T)
    known = rules >= 2 * _POINTS
    lacking = np.flatnonzero(inside & ~known)
    if not len(lacking):
        return rules, lacking, lacking
    if not known.any():
        raise LensmassError(
            f"mask is nowhere more than one pixel wide along {'yx'[axis]}, so there is "
            "no derivative to take. Use a finer grid or a wider mask."
        )
    return rules, lacking, _nearest_known(known, lacking)


def _nearest_known(known: Mask, pixels: Pixels) -> Pixels:
    """The known pixel nearest to each. It is nearly always close, which saves importing SciPy."""
    ny, nx = known.shape
    rows, columns = np.divmod(pixels, nx)
    nearest = np.full(len(pixels), -1)
    for up, across in _CLOSE_BY:
        row = np.clip(rows + up, 0, ny - 1)
        column = np.clip(columns + across, 0, nx - 1)
        nearest = np.where((nearest < 0) & known[row, column], row * nx + column, nearest)
    if nearest.min() >= 0:
        return nearest
    from scipy.ndimage import distance_transform_edt

    indices = distance_transform_edt(~known, return_distances=False, return_indices=True)
    y, x = indices.reshape(2, -1)[:, pixels].astype(np.intp)
    found: Pixels = y * nx + x
    return found


def gradient(field: Array, grid: Grid) -> list[Array]:
    """Return the derivatives along x and along y. They are 0 outside the mask."""
    derivatives = []
    for axis, step in ((1, grid.dx), (0, grid.dy)):
        rules, lacking, lenders = derivative_rules(grid.inside, axis)
        derivative = apply_rules(field, rules, DERIVATIVE_RULES, 1 / step, axis)
        derivative.ravel()[lacking] = derivative.ravel()[lenders]
        derivatives.append(derivative)
    return derivatives
