"""The rules that integrate u from one pixel centre to the next.

These define the one discrete problem of `kernel`, `sor`, `dct` and `multigrid`: find the K whose
differences match those integrals in least squares. Its normal equations, multiplied by dy^2, are

    (a Lx + Ly) K = f,    a = (dy / dx)^2,    f = a dx Qx u1 + dy Qy u2,

where L is minus the second difference along an axis with natural (Neumann) ends, and Q gives each
pixel the integral that arrives at it less the one that leaves it. With weights, each edge's terms
in L and in Q are multiplied by the harmonic mean of its two pixels' weights.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._types import Array, Mask

NO_EDGE, TRAPEZOID, CENTRED, FIRST_OF_MANY, LAST_OF_MANY, FIRST_OF_THREE, LAST_OF_THREE = range(7)


class RuleTable(NamedTuple):
    """The quadrature rules for the edges, as arrays that compiled loops can read.

    Rule r at pixel i puts ``weights[r]`` on ``points[r]`` pixels from ``i + first[r]`` on.
    """

    weights: Array
    first: NDArray[np.intp]
    points: NDArray[np.intp]


# For the edge from pixel i to i + 1.
EDGE_RULES = RuleTable(
    weights=np.array(
        [
            [0, 0, 0, 0],
            [12, 12, 0, 0],
            [-1, 13, 13, -1],
            [9, 19, -5, 1],
            [1, -5, 19, 9],
            [10, 16, -2, 0],
            [-2, 16, 10, 0],
        ]
    )
    / 24,
    first=np.array([0, 0, -1, 0, -2, 0, -1]),
    points=np.array([0, 2, 4, 4, 4, 3, 3]),
)


@cache
def _rules_by_pattern(order: int) -> NDArray[np.uint8]:
    """Bit i of a pattern says if the i-th of the six pixels around an edge is inside."""
    far_left, left, here, there, right, far_right = (np.arange(64) & 2**i > 0 for i in range(6))
    rules = np.full(64, TRAPEZOID, np.uint8)
    if order == 4:
        rules[right] = FIRST_OF_THREE
        rules[left] = LAST_OF_THREE
        rules[right & far_right] = FIRST_OF_MANY
        rules[left & far_left] = LAST_OF_MANY
        rules[left & right] = CENTRED
    rules[~(here & there)] = NO_EDGE
    return rules


def edge_rules(inside: Mask, order: int) -> NDArray[np.uint8]:
    """Choose the rule for the edge that leaves each pixel along the last axis.

    Edges that touch a masked pixel are dropped. A run of two or three pixels is too short for
    the four-point rule and takes the best that it can hold.
    """
    if inside.ndim == 2 and inside.all():  # every row is the same
        return np.tile(edge_rules(inside[0], order), (len(inside), 1))
    n = inside.shape[-1]
    padded = np.zeros((*inside.shape[:-1], n + 5), np.uint8)
    padded[..., 2 : n + 2] = inside
    patterns = np.zeros(inside.shape, np.uint8)
    for i in range(6):
        patterns += padded[..., i : i + n] * 2**i
    return _rules_by_pattern(order).take(patterns)


def line_stencils(n: int, order: int) -> tuple[NDArray[np.intp], Array]:
    """Return Q for an unmasked line as four indices and four weights for each pixel."""
    short = min(n, 8)  # the interior repeats, so a short line has every case
    dense = np.zeros((short, short))
    for i, rule in enumerate(edge_rules(np.ones(short, bool), order)[:-1]):
        weights, first, points = (column[rule] for column in EDGE_RULES)
        span = slice(i + first, i + first + points)
        dense[i, span] -= weights[:points]
        dense[i + 1, span] += weights[:points]

    # Each pixel takes its row from the short line: the first three and the last four have their
    # own, and all the others have that of pixel 3.
    pixel = np.arange(n)
    like = np.where(pixel < 3, pixel, np.maximum(3, pixel - (n - short)))
    # An inner pixel reads two neighbours on each side. One near an end reads the four at that end.
    indices = pixel[:, None] + [-2, -1, 1, 2]
    indices[pixel >= n - 2] = max(n - 4, 0) + np.arange(4)
    indices[:2] = np.arange(4)
    columns = like[:, None] + indices - pixel[:, None]
    weights = dense[like[:, None], np.minimum(columns, short - 1)]
    # A line of fewer than four pixels repeats its last, with no weight.
    return np.minimum(indices, n - 1), np.where(indices < n, weights, 0.0)
