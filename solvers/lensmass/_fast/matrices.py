"""Solve (a Lx + Ly) K = f on a small rectangle, with the cosines along x as a matrix.

On short rows a product with that matrix is quicker than an FFT, and it needs no padding. Even modes
are symmetric about the middle of a row, and odd ones antisymmetric. So a row is *folded* into the
sums and the differences of its mirrored pixels, which halves the products.

1. Form f, and fold it.
2. Multiply the sums by the even cosines, and the differences by the odd ones.
3. Solve each mode's tridiagonal system along y, as in `modes`, but from one end.
4. Multiply by the transposed matrices, and unfold.

A row of the work holds the sums and then the differences, each padded to whole vectors.
"""

from typing import Any

import numpy as np

from .._runtime.compiled import compiled, inlined
from .._types import Array
from . import modes
from .butterflies import REGISTER_BITS
from .pixels import Stencils, form_row
from .simd import LANES, aligned_zeros, load, reverse, row_of, shifted, splat, store

_TILE = 8 if REGISTER_BITS == 512 else 6  # rows that are multiplied at once, each into a register
_FORWARDS = 0
_BACKWARDS = 2  # each is the index of an even matrix, which the odd one follows


class SmallPoisson:
    """A Poisson solver for small rectangles, by products with the cosine matrix.

    It is for one shape, of at least 16 columns. Not for two callers at once.
    """

    @np.errstate(under="ignore")
    def __init__(self, shape: tuple[int, int], aspect: float, dtype: np.dtype[Any]) -> None:
        ny, nx = shape
        half = (nx + 1) // 2
        width = half + -half % LANES
        self._matrices = aligned_zeros((4, half, width), dtype)
        # Two arrays of work, and the pivots. They are one, since each argument costs time.
        self._work = aligned_zeros((3, ny + -ny % _TILE, 2 * width), dtype)
        for parity in (0, 1):
            numbers = np.arange(parity, nx, 2)
            cosines = np.cos(np.pi / nx * np.outer(numbers, np.arange(half) + 0.5))
            squared_norms = np.where(numbers == 0, nx, nx / 2)
            self._matrices[_FORWARDS + parity, :, : len(numbers)] = cosines.T / squared_norms
            self._matrices[_BACKWARDS + parity, : len(numbers), :half] = cosines
            pivots = modes.all_pivots(ny, modes.decay_rates(numbers, nx, aspect))
            self._work[2, :ny, parity * width :][:, : len(numbers)] = pivots
        if nx % 2:  # the middle pixel is its own mirror image, and was summed twice
            self._matrices[_FORWARDS, -1] /= 2

    def solve_fields(self, u1: Array, u2: Array, stencils: Stencils, out: Array) -> None:
        """Fill ``out`` with K for each field, as `Poisson.solve_fields` does."""
        _solve_fields(u1, u2, *stencils, self._matrices, self._work, out)


@inlined
def _fold(f: Any, nx: int, width: int, folded: Any) -> None:
    for i in range(0, width, LANES):
        left = load(f, i)
        right = reverse(load(f, nx - LANES - i))
        store(folded, i, left + right)
        store(folded, width + i, left - right)


@inlined
def _unfold(folded: Any, nx: int, width: int, values: Any) -> None:
    half = (nx + 1) // 2
    for start in range(0, half, LANES):
        i = min(start, half - LANES)  # the last vector overlaps the one before it
        even = load(folded, i)
        odd = load(folded, width + i)
        store(values, nx - LANES - i, reverse(even - odd))
        store(values, i, even + odd)


@inlined
def _matmul(rows: Any, count: int, matrix: Any, depth: int, width: int, result: Any) -> None:
    """Multiply ``count`` half-rows by a matrix of ``depth`` by ``width``."""
    step = 2 * width
    for first in range(0, count * step, _TILE * step):
        tile = shifted(rows, first)
        for column in range(0, width, LANES):
            a = b = c = d = e = f = g = h = splat(matrix[0]) - splat(matrix[0])
            for k in range(depth):
                factors = load(matrix, k * width + column)
                a = a + splat(tile[k]) * factors
                b = b + splat(tile[step + k]) * factors
                c = c + splat(tile[2 * step + k]) * factors
                d = d + splat(tile[3 * step + k]) * factors
                e = e + splat(tile[4 * step + k]) * factors
                f = f + splat(tile[5 * step + k]) * factors
                if _TILE == 8:
                    g = g + splat(tile[6 * step + k]) * factors
                    h = h + splat(tile[7 * step + k]) * factors
            place = shifted(result, first + column)
            store(place, 0, a)
            store(place, step, b)
            store(place, 2 * step, c)
            store(place, 3 * step, d)
            store(place, 4 * step, e)
            store(place, 5 * step, f)
            if _TILE == 8:
                store(place, 6 * step, g)
                store(place, 7 * step, h)


@inlined
def _solve_modes(spectrum: Any, pivots: Any, ny: int, step: int) -> None:
    """Step 3, in place. Rows are ``step`` apart."""
    end = ny * step
    for column in range(0, step, LANES):
        y = load(pivots, column) * load(spectrum, column)
        store(spectrum, column, y)
        for at in range(column + step, end, step):  # eliminate
            y = load(pivots, at) * (load(spectrum, at) + y)
            store(spectrum, at, y)
        for at in range(column + end - 2 * step, -1, -step):  # substitute
            y = load(spectrum, at) + load(pivots, at) * y
            store(spectrum, at, y)
    total = 0.0  # of mode 0, whose shift gives K zero mean
    for at in range(0, end, step):
        total += spectrum[at]
    for at in range(0, end, step):
        spectrum[at] -= total / ny


@compiled
def _solve_fields(
    u1: Array, u2: Array, indices: Any, weights: Array, matrices: Array, work: Array, out: Array
) -> None:
    nx = out.shape[1]
    ny = len(indices) - nx
    _, depth, width = matrices.shape
    step = 2 * width
    folded = row_of(work, 0)
    spectrum = row_of(work, 1)
    for top in range(0, len(out), ny):
        # Step 1. f goes through two rows in turn, which stay in the first cache. Each is folded a
        # turn late, since a load that straddles fresh stores would have to wait for them.
        for row in range(ny + 1):
            if row < ny:
                form_row(u1, u2, top, (indices, weights), row, shifted(spectrum, row % 2 * step))
            if row > 0:
                f = shifted(spectrum, (row - 1) % 2 * step)
                _fold(f, nx, width, shifted(folded, (row - 1) * step))
        # Steps 2 to 4. One loop takes all four products, so that they are compiled once.
        for product in range(4):
            if product == _BACKWARDS:
                _solve_modes(spectrum, row_of(work, 2), ny, step)
            source = row_of(work, product // 2)
            target = row_of(work, 1 - product // 2)
            part = product % 2 * width
            matrix = row_of(matrices, product)
            _matmul(shifted(source, part), ny, matrix, depth, width, shifted(target, part))
        for row in range(ny):
            _unfold(shifted(folded, row * step), nx, width, row_of(out, top + row))
