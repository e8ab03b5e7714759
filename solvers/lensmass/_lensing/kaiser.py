"""From reduced shear to u = grad ln(1 - kappa), by Kaiser's (1995) relation:

    u = -1 / (1 - |g|^2) [[1 - g1, -g2], [-g2, 1 + g1]] (d1 g1 + d2 g2, d1 g2 - d2 g1).

Rows are formed with vectors, as if there were no mask. The pixels whose derivatives a mask cuts
short are then formed again, one by one.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._fast.pixels import HALF, ROW_A, ROW_B, Pairs, load_pair
from .._fast.simd import LANES, aligned_zeros, load, maximum, prefetch, row_of, splat, store
from .._problem.differences import (
    CENTRED_DERIVATIVE,
    DERIVATIVE_RULES,
    derivative_rules,
    line_derivative,
)
from .._problem.discrete import rule_sum
from .._problem.grid import Grid
from .._runtime.compiled import compiled, inlined
from .._types import Array, Mask

_RING = 8  # rows of u that are kept when streaming: a power of two; a pair of rows needs six


def _uneven_pixels(mask: Mask) -> Any:
    """List the pixels whose derivatives are not centred.

    Each line has the pixel, and then for x and for y the pixel at which its derivative is taken
    and the rule there.
    """
    axes = [derivative_rules(mask, axis) for axis in (1, 0)]
    is_centred = np.logical_and(*(rules == CENTRED_DERIVATIVE for rules, _, _ in axes))
    pixels = np.flatnonzero(mask & ~is_centred)
    columns: list[Any] = [pixels]
    for rules, lacking, lenders in axes:
        taken_at = pixels.copy()
        taken_at[np.searchsorted(pixels, lacking)] = lenders
        columns += [taken_at, rules.ravel()[taken_at]]
    return np.column_stack(columns)


class KaiserField:
    """Computes u from the reduced shear on one grid, by Kaiser's relation.

    Not for two callers at once.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        lines = line_derivative(grid.ny, grid.dy), line_derivative(grid.nx, grid.dx)
        self._slopes = tuple(np.concatenate(column) for column in zip(*lines, strict=True))
        # For each half of the grid: a ring of rows of u1, one of u2, and which rows those hold.
        self._rings = aligned_zeros((4, _RING, grid.nx))
        self._held = np.empty((2, _RING), np.intp)
        self._largest = np.zeros((2, LANES))  # |g|^2 in each half and lane
        self.nbytes = grid.nbytes + self._rings.nbytes + 2 * self._slopes[0].nbytes
        if grid.mask is not None:
            self._uneven = _uneven_pixels(grid.mask)
            self.nbytes += self._uneven.nbytes

    def fill(self, g1: Array, g2: Array, u1: Array, u2: Array) -> None:
        """Form one whole field. Outside the mask, u has no meaning."""
        grid = self._grid
        _form_rows(g1, g2, self._slopes, u1, u2, self._largest)
        if grid.mask is not None:
            flat = g1.ravel(), g2.ravel(), u1.ravel(), u2.ravel()
            _form_uneven(*flat, self._uneven, tuple(DERIVATIVE_RULES), grid.nx, grid.dx, grid.dy)

    def loader(self, g1: Array, g2: Array, stencils: Any) -> Callable[[Pairs, int, Array], None]:
        """Return the ``load`` of `Poisson.solve_streamed`, with which u stays in the cache."""
        self._held.fill(-1)
        self._largest.fill(0)
        source: tuple[Any, ...] = (g1, g2, *self._slopes, self._rings, self._held, self._largest)
        return partial(_load_shear, *source, *stencils)

    def largest_streamed(self) -> float:
        """Return the largest |g|^2 that was streamed, leaving NaN out."""
        return float(self._largest.max())


@inlined
def _kaiser(a: Any, b: Any, first: Any, second: Any, one: Any) -> Any:
    """Return u1, u2 and |g|^2, for numbers or for vectors."""
    squared = a * a + b * b
    factor = one / (squared - one)
    return (
        factor * (first - a * first - b * second),
        factor * (second + a * second - b * first),
        squared,
    )


@inlined
def _five_rows(g: Array, j: Any) -> Any:
    return row_of(g, j[0]), row_of(g, j[1]), row_of(g, j[2]), row_of(g, j[3]), row_of(g, j[4])


@inlined
def _up(rows: Any, w: Any, i: int) -> Any:
    total = w[0] * load(rows[0], i) + w[1] * load(rows[1], i) + w[2] * load(rows[2], i)
    return total + w[3] * load(rows[3], i) + w[4] * load(rows[4], i)


@inlined
def _centred_up(rows: Any, w: Any, i: int) -> Any:
    far = load(rows[0], i) - load(rows[4], i)
    near = load(rows[1], i) - load(rows[3], i)
    return w[0] * far + w[1] * near


@inlined
def _along(row: Any, far: Any, near: Any, i: int) -> Any:
    outer = load(row, i - 2) - load(row, i + 2)
    inner = load(row, i - 1) - load(row, i + 1)
    return far * outer + near * inner


@compiled
def _form_row(g1: Array, g2: Array, slopes: Any, row: int, u1: Any, u2: Any, largest: Any) -> None:
    """The slopes are those of the rows, then of the columns. The last three are pointers."""
    indices, weights = slopes
    height, width = g1.shape
    j = row_of(indices, row)
    w = row_of(weights, row)
    middle = row_of(weights, height + width // 2)
    a = row_of(g1, row)
    b = row_of(g2, row)
    last = width - 2 - LANES
    if last >= 2:
        rows_a = _five_rows(g1, j)
        rows_b = _five_rows(g2, j)
        up = splat(w[0]), splat(w[1]), splat(w[2]), splat(w[3]), splat(w[4])
        far = splat(middle[0])
        near = splat(middle[1])
        one = splat(1.0)
        most = load(largest, 0)
        ahead = 4 * width if 2 * row < height else -4 * width  # the halves work inwards
        for start in range(2, width - 2, LANES):
            i = min(start, last)  # the last vector overlaps the one before it
            prefetch(a, i + ahead)
            prefetch(b, i + ahead)
            if 2 <= row < height - 2:
                a_y = _centred_up(rows_a, up, i)
                b_y = _centred_up(rows_b, up, i)
            else:
                a_y = _up(rows_a, up, i)
                b_y = _up(rows_b, up, i)
            first = _along(a, far, near, i) + b_y
            second = _along(b, far, near, i) - a_y
            along, across, squared = _kaiser(load(a, i), load(b, i), first, second, one)
            store(u1, i, along)
            store(u2, i, across)
            most = maximum(squared, most)
        store(largest, 0, most)
    # Two pixels at each end have one-sided stencils. A row too short for a vector is all done here.
    for count in range(4 if last >= 2 else width):
        i = count if count < 2 or last < 2 else width - 4 + count
        k = row_of(indices, height + i)
        q = row_of(weights, height + i)
        sum_1 = 0.0
        sum_2 = 0.0
        for point in range(5):
            sum_1 += q[point] * a[k[point]] + w[point] * row_of(g2, j[point])[i]
            sum_2 += q[point] * b[k[point]] - w[point] * row_of(g1, j[point])[i]
        u1[i], u2[i], size = _kaiser(a[i], b[i], sum_1, sum_2, 1.0)
        if size > largest[0]:
            largest[0] = size


@compiled
def _form_rows(g1: Array, g2: Array, slopes: Any, u1: Array, u2: Array, largest: Array) -> None:
    for row in range(len(g1)):
        _form_row(g1, g2, slopes, row, row_of(u1, row), row_of(u2, row), row_of(largest, 0))


@compiled
def _form_uneven(
    g1: Array,
    g2: Array,
    u1: Array,
    u2: Array,
    uneven: Any,
    table: Any,
    nx: int,
    dx: float,
    dy: float,
) -> None:
    for index in range(len(uneven)):
        pixel, at_x, rule_x, at_y, rule_y = uneven[index]
        g1_x = rule_sum(g1, at_x, rule_x, table, 1) / dx
        g2_x = rule_sum(g2, at_x, rule_x, table, 1) / dx
        g1_y = rule_sum(g1, at_y, rule_y, table, nx) / dy
        g2_y = rule_sum(g2, at_y, rule_y, table, nx) / dy
        first = g1_x + g2_y
        second = g2_x - g1_y
        u1[pixel], u2[pixel], _ = _kaiser(g1[pixel], g2[pixel], first, second, 1.0)


@compiled
def _load_shear(
    g1: Array,
    g2: Array,
    slope_indices: Any,
    slope_weights: Array,
    rings: Array,
    held: Any,
    largest: Array,
    indices: Any,
    weights: Array,
    block: Pairs,
    length: int,
    packed: Array,
) -> None:
    """Pack a block's f, after forming those rows of u that the ring does not hold yet."""
    slopes = slope_indices, slope_weights
    for index in range(len(block)):
        pair = row_of(block, index)
        half = pair[HALF]
        low = min(pair[ROW_A], pair[ROW_B])
        high = max(pair[ROW_A], pair[ROW_B])
        u1 = rings[2 * half]
        u2 = rings[2 * half + 1]
        for row in range(indices[low, 0], indices[high, 3] + 1):
            slot = row % _RING
            if held[half, slot] != row:
                held[half, slot] = row
                _form_row(
                    g1, g2, slopes, row, row_of(u1, slot), row_of(u2, slot), row_of(largest, half)
                )
        load_pair(u1, u2, 0, _RING - 1, (indices, weights), pair, length, row_of(packed, index))
