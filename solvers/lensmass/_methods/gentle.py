"""Conjugate gradients for weights that are nearly even, preconditioned by the unweighted solver.

`multigrid` hands such a field over, since this takes less time and a fifth of the memory. It is
the usual field of a wide survey: no gaps, and a depth that varies by some per cent.
"""

import math
from typing import Any

import numpy as np

from .._fast.poisson import Poisson
from .._problem.discrete import DiscreteProblem
from .._problem.grid import Grid
from .._problem.options import Options
from .._runtime.compiled import compiled
from .._types import Array
from .interface import Progress, Solver
from .iteration import conjugate_steps, dot, row_dot, until_converged

_SINGLE_TOLERANCE = 1e-4  # a float32 result that asks for no more is found in float32 throughout
# The steps grow as the square root of the range of the weights, unless few are at its low end.
_LIGHTEST = 0.1
_USUAL = 0.5


def is_gentle(grid: Grid) -> bool:
    if grid.weights is None or grid.mask is not None or grid.weights.min() < _LIGHTEST:
        return False
    return bool(np.count_nonzero(grid.weights < _USUAL) < 0.02 * grid.weights.size)


class GentleSolver(Solver):
    def __init__(self, grid: Grid, options: Options) -> None:
        super().__init__(grid, options)
        dtype = options.dtype
        if options.tol < _SINGLE_TOLERANCE:
            dtype = np.dtype(np.float64)
        self._reserve(20 + 7 * dtype.itemsize)
        self._problem = DiscreteProblem(grid, options.order)
        self._poisson = Poisson(grid.shape, self._problem.aspect, dtype, options.threads)
        self._edges = self._problem.edge_weights(dtype)
        vectors = np.empty((4, *grid.shape), dtype)
        self._values, self._residual, self._direction, self._scratch = vectors

    def _solve(self, u1: Array, u2: Array, out: Array) -> Progress:
        source, scale = self._problem.source(u1, u2)
        self._residual[:] = source
        self._values.fill(0)

        def measure() -> float:
            # In float32, rounding K alone would leave more, so the updated residual has to do.
            if self._values.dtype == np.float64:
                _multiply(self._values, *self._edges, self._scratch)
                np.subtract(source, self._scratch, out=self._residual)
            return math.sqrt(dot(self._residual, self._residual))

        options = self._options
        limit = options.max_iterations or 1000
        progress = until_converged(
            "multigrid", float(scale > 0), self._iterate, measure, options.tol, limit
        )
        np.multiply(self._values, scale, out=out)  # each direction has zero mean
        return progress

    def _iterate(self, target: float, limit: int) -> int:
        residual = self._residual
        direction = self._direction
        scratch = self._scratch
        direction.fill(0)
        number = direction.dtype.type  # so that the loops stay in the vectors' own precision

        def precondition() -> float:
            self._poisson.solve_source(residual, scratch)
            return dot(residual, scratch)

        def turn(keep: float) -> float:
            _turn(direction, number(keep), scratch)
            return _multiply(direction, *self._edges, scratch)

        def advance(length: float) -> float:
            return _advance(self._values, residual, number(length), direction, scratch)

        return conjugate_steps(precondition, turn, advance, target, limit)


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
        total += row_dot(values, out, j)
    return total


@compiled
def _advance(values: Array, residual: Array, step: Any, direction: Array, image: Array) -> float:
    total = 0.0
    for j in range(values.shape[0]):
        for i in range(values.shape[1]):
            values[j, i] += step * direction[j, i]
            residual[j, i] -= step * image[j, i]
        total += row_dot(residual, residual, j)
    return total
