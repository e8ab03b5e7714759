"""Conjugate gradients with the cosine solver as preconditioner, for a nearly plain rectangle.

A mask or weights change the matrix A, so that cosines no longer diagonalise it. But the rectangle's
solver P is still near to its inverse, and conjugate gradients make up the difference.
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
from .iteration import conjugate_gradients

_SINGLE_TOLERANCE = 1e-4  # a float32 result that asks for no more is found in float32 throughout
# The steps grow as the square root of the range of the weights, unless few are at its low end.
_LIGHTEST = 0.1
_USUAL = 0.5


def has_nearly_even_weights(grid: Grid) -> bool:
    if grid.weights is None or grid.mask is not None or grid.weights.min() < _LIGHTEST:
        return False
    return bool(np.count_nonzero(grid.weights < _USUAL) < 0.02 * grid.weights.size)


class DctPreconditionedCG(Solver):
    """Conjugate gradients preconditioned by the cosine solver, for nearly even weights."""

    def __init__(self, grid: Grid, options: Options) -> None:
        super().__init__(grid, options)
        dtype = np.dtype(np.float64) if options.tol < _SINGLE_TOLERANCE else options.dtype
        self._reserve(20 + 7 * dtype.itemsize)
        self._problem = DiscreteProblem(grid, options.order)
        self._iteration = DctPreconditionedSystem(self._problem, dtype, options.threads)

    def _solve(self, u1: Array, u2: Array, out: Array) -> Effort:
        options = self._options
        source, scale = self._problem.source(u1, u2)
        values, steps, residual = self._iteration.solve(source, options.tol, options.max_iterations)
        np.multiply(values, scale, out=out)  # each direction has zero mean
        return steps, residual


class DctPreconditionedSystem:
    """A `LinearSystem` with the cosine solver as preconditioner. It returns its own buffers."""

    def __init__(self, problem: DiscreteProblem, dtype: np.dtype[Any], threads: int) -> None:
        shape = problem.grid.shape
        self._problem = problem
        self._poisson = Poisson(shape, problem.aspect, dtype, threads)
        self._edges = problem.edge_weights(dtype)
        vectors: list[Array] = list(np.empty((4, *shape), dtype))
        self._values, self._residual, self._direction, self._scratch = vectors
        self._source: Array = np.empty(0)
        self._number = dtype.type  # so that the loops stay in the vectors' own precision

    def solve(
        self, source: Array, tol: float, max_iterations: int | None = None
    ) -> tuple[Array, int, float]:
        """Return the solution for a source of unit norm, the steps, and the true residual."""
        self._source = source
        self._values.fill(0)
        self._residual[:] = source
        limit = max_iterations or 100 + source.size
        return self._values, *conjugate_gradients(self, float(source.any()), tol, limit)

    def apply(self, values: Array) -> Array:
        """Return A times the values."""
        _multiply(values, *self._edges, self._scratch)
        return self._scratch

    def measure(self) -> float:
        values = self._values
        residual = self._residual
        if self._problem.grid.mask is not None:
            # P knows nothing of regions, so a constant drifts into each.
            self._problem.regions.centre(values)
            np.subtract(self._source, self.apply(values), out=residual)
            self._problem.regions.centre(residual)
        elif values.dtype == np.float64:
            np.subtract(self._source, self.apply(values), out=residual)
        # In float32, rounding K alone would leave more, so the updated residual has to do.
        return math.sqrt(_dot(residual, residual))

    def restart(self) -> None:
        self._direction.fill(0)

    def update_direction(self, last_rho: float) -> float:
        z = self._scratch
        self._poisson.solve_source(self._residual, z)
        rho = _dot(self._residual, z)
        _update_direction(self._direction, self._number(rho / last_rho), z)
        return rho

    def curvature(self) -> float:
        return _multiply(self._direction, *self._edges, self._scratch)

    def advance(self, length: float) -> float:
        step = self._number(length)
        return math.sqrt(
            _advance(self._values, self._residual, step, self._direction, self._scratch)
        )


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
def _update_direction(direction: Array, beta: Any, z: Array) -> None:
    for j in range(direction.shape[0]):
        for i in range(direction.shape[1]):
            direction[j, i] = z[j, i] + beta * direction[j, i]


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
def _advance(
    values: Array, residual: Array, step: Any, direction: Array, a_direction: Array
) -> float:
    """Take the step, and return the new residual's sum of squares."""
    total = 0.0
    for j in range(values.shape[0]):
        for i in range(values.shape[1]):
            values[j, i] += step * direction[j, i]
            residual[j, i] -= step * a_direction[j, i]
        total += _row_dot(residual, residual, j)
    return total
