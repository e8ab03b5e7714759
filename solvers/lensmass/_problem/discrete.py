"""The discrete problem on a field of any shape. `quadrature` states it."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._errors import overflow
from .._runtime.compiled import compiled, inlined
from .._types import Array
from .grid import Grid
from .quadrature import CENTRED, EDGE_RULES, RuleTable, edge_rules
from .regions import Regions

_LIGHT = 0.01  # of the heaviest weight. Above it, no pixel is harmed by its share of the rounding


class DiscreteProblem:
    """The edges of a grid, their quadrature rules and weights, and its connected regions."""

    def __init__(self, grid: Grid, order: int) -> None:
        self.grid = grid
        self.aspect = grid.aspect
        self.rules_x = edge_rules(grid.inside, order)
        self.rules_y = np.ascontiguousarray(edge_rules(grid.inside.T, order).T)
        self.regions = Regions(grid)
        self._has_light_pixels = grid.lightest_weight() < _LIGHT
        # To the compiled loop, an empty array is no weights.
        self._pixel_weights = np.empty(0) if grid.weights is None else grid.weights.ravel()

    def increments(self, u1: Array, u2: Array) -> tuple[Array, Array]:
        """Integrate u along the edges that leave each pixel towards +x and +y; 0 if none does."""
        return (
            apply_rules(u1, self.rules_x, EDGE_RULES, self.grid.dx, axis=1),
            apply_rules(u2, self.rules_y, EDGE_RULES, self.grid.dy, axis=0),
        )

    def source(self, u1: Array, u2: Array) -> tuple[Array, float]:
        """Return the right-hand side f as an array of unit norm, and its scale.

        Rounding is projected out, so that each region sums to zero and a solution exists.
        """
        grid = self.grid
        source = np.zeros(grid.shape)
        for u, rules, factor, stride in (
            (u1, self.rules_x, self.aspect * grid.dx, 1),
            (u2, self.rules_y, grid.dy, grid.nx),
        ):
            table = EDGE_RULES.weights * factor, EDGE_RULES.first, EDGE_RULES.points
            _add_flow(u.ravel(), rules.ravel(), table, stride, self._pixel_weights, source.ravel())
        if self._has_light_pixels:
            self._centre_by_weight(source)
        else:
            self.regions.centre(source)
        return source, normalise(source)

    def _centre_by_weight(self, source: Array) -> None:
        """Evenly shared, a heavy pixel's rounding would swamp a light one's equation."""
        shares = self._pixel_weights.reshape(source.shape).copy()
        excess = self.regions.means(source) / np.maximum(self.regions.means(shares), 1e-300)
        self.regions.adjust(shares, offsets=np.zeros(len(excess)), factors=excess, outside=0.0)
        source -= shares

    def edge_weights(self, dtype: DTypeLike = np.float64) -> tuple[Array, Array]:
        """Return the weights of the edges from each pixel towards +x, times a, and towards +y."""
        weights = self.grid.weights
        if weights is None:
            return self.aspect * (self.rules_x > 0), 1.0 * (self.rules_y > 0)
        along_x, along_y = np.zeros((2, *weights.shape), dtype)
        with np.errstate(divide="ignore"):
            variances = np.divide(1, weights, dtype=dtype)
        along_x[:, :-1] = 2 * self.aspect / (variances[:, :-1] + variances[:, 1:])
        along_y[:-1] = 2 / (variances[:-1] + variances[1:])
        return along_x, along_y

    def diagonal(self) -> Array:
        """The diagonal of a Lx + Ly: zero outside the mask and at lone pixels."""
        along_x, along_y = self.edge_weights()
        diagonal: Array = along_x + along_y
        diagonal[:, 1:] += along_x[:, :-1]
        diagonal[1:] += along_y[:-1]
        return diagonal

    def finish(self, values: Array, scale: float, out: Array) -> None:
        """Turn the solution for a unit source into the result."""
        self.regions.centre(values, np.nan, scale)
        out[:] = values


def normalise(source: Array) -> float:
    """Scale an array to unit norm in place, and return the norm that it had."""
    squares = float(np.einsum("ji,ji", source, source))
    if 1e-200 < squares < 1e200:
        source *= squares**-0.5
        return math.sqrt(squares)
    largest = float(np.maximum(source.max(), -source.min()))
    if not np.isfinite(largest):
        raise overflow(source.dtype)
    if largest == 0:
        return 0.0
    source /= largest  # first, so that the squares can neither overflow nor vanish
    norm = float(np.sqrt(np.einsum("ji,ji", source, source)))
    source /= norm
    return largest * norm


def apply_rules(
    values: Array, rules: NDArray[np.uint8], table: RuleTable, factor: float, axis: int
) -> Array:
    """Give each pixel ``factor`` times the sum that its own rule takes along an axis."""
    out = np.empty(values.shape)
    stride = math.prod(values.shape[axis + 1 :])  # from a pixel to the next along that axis
    scaled = table.weights * factor, table.first, table.points
    _apply(values.ravel(), rules.ravel(), scaled, stride, out.ravel())
    return out


@inlined
def rule_sum(values: Array, pixel: int, rule: Any, table: Any, stride: int) -> float:
    """Integrate u along one edge by its quadrature rule.

    ``table`` has the columns of a `RuleTable`.
    """
    weights, first, points = table
    total = 0.0
    for point in range(points[rule]):
        total += weights[rule, point] * values[np.uintp(pixel + (first[rule] + point) * stride)]
    return total


@compiled
def _apply(values: Array, rules: NDArray[np.uint8], table: Any, stride: int, out: Array) -> None:
    for pixel in range(values.size):
        out[pixel] = rule_sum(values, pixel, rules[pixel], table, stride)


@compiled
def _add_flow(
    u: Array, rules: NDArray[np.uint8], table: Any, stride: int, weights: Array, out: Array
) -> None:
    """Move each edge's weighted integral from the pixel that it leaves to the other."""
    far = table[0][CENTRED, 0]
    near = table[0][CENTRED, 1]
    for pixel in range(u.size):
        there = np.uintp(pixel + stride)
        if rules[pixel] == CENTRED:
            outer = u[np.uintp(pixel - stride)] + u[np.uintp(pixel + 2 * stride)]
            flow = far * outer + near * (u[pixel] + u[there])
        elif rules[pixel]:
            flow = rule_sum(u, pixel, rules[pixel], table, stride)
        else:
            continue
        if weights.size:
            flow *= 2 * weights[pixel] * weights[there] / (weights[pixel] + weights[there])
        out[pixel] -= flow
        out[there] += flow
