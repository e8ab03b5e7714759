"""Conjugate gradients on cosines, for a field that differs gently from a plain rectangle.

A mask or weights change the matrix A, so that cosines no longer diagonalise it. But the rectangle's
solver P is still near to its inverse, and conjugate gradients make up the difference. From K = 0
and the residual r = f, each step is

    z = P r,    d <- z + (r . z) / (the last r . z) d,    s = (r . z) / (d . A d),
    K <- K + s d,    r <- r - s A d.

A stays singular: f sums to zero over each region, which is enough.

`dct` solves under a mask in this way. `multigrid` hands over a field with nearly even weights,
since this takes less time and a fifth of the memory. That is the usual field of a wide survey: no
gaps, and a depth that varies by some per cent.
"""

import math
from typing import Any

import numpy as np

from .._fast.poisson import Poisson
from .._problem.discrete import DiscreteProblem
from .._problem.grid import Grid
from .._problem.options import Options
from .._runtime.compiled import compiled, inlined
from .._types import Array
from .interface import Effort, Solver
from .iteration import until_converged

_SINGLE_TOLERANCE = 1e-4  # a float32 result that asks for no more is found in float32 throughout
# The steps grow as the square root of the range of the weights, unless few are at its low end.
_LIGHTEST = 0.1
_USUAL = 0.5


def is_gentle(grid: Grid) -> bool:
    if grid.weights is None or grid.mask is not None or grid.weights.min() < _LIGHTEST:
        return False
    return bool(np.count_nonzero(grid.weights < _USUAL) < 0.02 * grid.weights.size)


class GentleSolver(Solver):
    """For the weights that `is_gentle` accepts."""

    def __init__(self, grid: Grid, options: Options) -> None:
        super().__init__(grid, options)
        dtype = np.dtype(np.float64) if options.tol < _SINGLE_TOLERANCE else options.dtype
        self._reserve(20 + 7 * dtype.itemsize)
        self._problem = DiscreteProblem(grid, options.order)
        self._iteration = ConjugateGradients(self._problem, dtype, options.threads)

    def _solve(self, u1: Array, u2: Array, out: Array) -> Effort:
        options = self._options
        source, scale = self._problem.source(u1, u2)
        values, steps, residual = self._iteration.solve(source, options.tol, options.max_iterations)
        np.multiply(values, scale, out=out)  # each direction has zero mean
        return steps, residual


class ConjugateGradients:
    """The arrays that it returns are its own buffers, which the next call overwrites."""

    def __init__(self, problem: DiscreteProblem, dtype: np.dtype[Any], threads: int) -> None:
        shape = problem.grid.shape
        self._problem = problem
        self._poisson = Poisson(shape, problem.aspect, dtype, threads)
        self._edges = problem.edge_weights(dtype)
        vectors: list[Array] = list(np.empty((4, *shape), dtype))
        self._values, self._residual, self._direction, self._scratch = vectors

    def solve(
        self, source: Array, tol: float, max_iterations: int | None = None
    ) -> tuple[Array, int, float]:
        """Return the solution for a source of unit norm, the steps, and the true residual."""
        values = self._values
        residual = self._residual
        values.fill(0)
        residual[:] = source

        def measure() -> float:
            if self._problem.grid.mask is not None:
                # P knows nothing of regions, so a constant drifts into each.
                self._problem.regions.centre(values)
                np.subtract(source, self.apply(values), out=residual)
                self._problem.regions.centre(residual)
            elif values.dtype == np.float64:
                np.subtract(source, self.apply(values), out=residual)
            # In float32, rounding K alone would leave more, so the updated residual has to do.
            return math.sqrt(_dot(residual, residual))

        limit = max_iterations or 100 + source.size
        return values, *until_converged(float(source.any()), self._iterate, measure, tol, limit)

    def apply(self, values: Array) -> Array:
        """Return A times the values."""
        _multiply(values, *self._edges, self._scratch)
        return self._scratch

    def _iterate(self, target: float, limit: int) -> int:
        residual = self._residual
        direction = self._direction
        scratch = self._scratch  # z, and then A d
        number = direction.dtype.type  # so that the loops stay in the vectors' own precision
        direction.fill(0)
        previous = math.inf  # so that the first direction keeps nothing
        for step in range(1, limit + 1):
            # Solve for the residual as if the field were a plain rectangle.
            self._poisson.solve_source(residual, scratch)
            alignment = _dot(residual, scratch)
            # Make that conjugate to the earlier directions, so that it undoes none of their work.
            _turn(direction, number(alignment / previous), scratch)
            curvature = _multiply(direction, *self._edges, scratch)
            if not (alignment > 0 and curvature > 0):  # only rounding is left
                return step
            # Go to the least misfit along it.
            length = number(alignment / curvature)
            if _advance(self._values, residual, length, direction, scratch) <= target**2:
                return step
            previous = alignment
        return limit


@inlined
def _row_dot(a: Array, b: Array, j: int) -> Any:
    """One row is short enough to be summed in its own precision."""
    total = a[j, 0] * b[j, 0]
    for i in range(1, a.shape[1]):
        total += a[j, np.uintp(i)] * b[j, np.uintp(i)]
    return total


@compiled
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for j in range(len(a)):
        total += _row_dot(a, b, j)
    return total


@compiled
def _turn(direction: Array, keep: Any, towards: Array) -> None:
    for j in range(direction.shape[0]):
        for i in range(direction.shape[1]):
            direction[j, i] = towards[j, i] + keep * direction[j, i]


@compiled
def _multiply(values: Array, along_x: Array, along_y: Array, out: Array) -> float:
    """Apply the weighted Laplacian, and return the result's product with the values.

    The edges that leave the last row weigh nothing, so the rows may wrap round.
    """
    rows, width = values.shape
    total = 0.0
    for j in range(rows):
        row = values[j]
        below = values[j - 1]
        above = values[(j + 1) % rows]
        down = along_y[j - 1]
        for i in range(width):
            out[j, i] = down[i] * (row[i] - below[i]) + along_y[j, i] * (row[i] - above[i])
        for i in range(width - 1):
            out[j, i] += along_x[j, i] * (row[i] - row[i + 1])
        for i in range(width - 1):
            out[j, i + 1] += along_x[j, i] * (row[i + 1] - row[i])
        total += _row_dot(values, out, j)
    return total


@compiled
def _advance(values: Array, residual: Array, step: Any, direction: Array, image: Array) -> float:
    """Take the step, and return the new residual's sum of squares."""
    total = 0.0
    for j in range(values.shape[0]):
        for i in range(values.shape[1]):
            values[j, i] += step * direction[j, i]
            residual[j, i] -= step * image[j, i]
        total += _row_dot(residual, residual, j)
    return total
