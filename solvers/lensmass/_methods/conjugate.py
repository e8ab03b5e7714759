"""Conjugate gradients on a masked field, preconditioned by the solver of the full rectangle."""

import math
from functools import partial

import numpy as np

from .._fast.poisson import Poisson
from .._problem.discrete import DiscreteProblem
from .._runtime.compiled import compiled
from .._types import Array
from .iteration import conjugate_steps, dot, until_converged


class ConjugateGradients:
    """The matrix stays singular: each source sums to zero over each region, which is enough."""

    def __init__(self, problem: DiscreteProblem, threads: int) -> None:
        shape = problem.grid.shape
        ny, nx = shape
        self._problem = problem
        self._poisson = Poisson(shape, problem.aspect, np.dtype(np.float64), threads)
        self._diagonal = problem.diagonal()
        self._direction = np.zeros((ny + 2, nx + 2))  # with a border of zeros
        self._residual = np.empty(shape)
        self._scratch = np.empty(shape)

    def solve(
        self, source: Array, tol: float, max_iterations: int | None = None
    ) -> tuple[Array, int, float]:
        """Return the solution for a source of unit norm, the steps, and the true residual."""
        limit = max_iterations or 100 + source.size
        values = np.zeros_like(source)
        self._residual[:] = source

        def measure() -> float:
            self._problem.regions.centre(values)
            np.subtract(source, self.apply(values), out=self._residual)
            self._problem.regions.centre(self._residual)
            return math.sqrt(dot(self._residual, self._residual))

        iterate = partial(self._iterate, values)
        return values, *until_converged("dct", float(source.any()), iterate, measure, tol, limit)

    def apply(self, values: Array) -> Array:
        """Return (a Lx + Ly) values, in a buffer that the next call overwrites."""
        _turn(self._direction, 0.0, values, self._diagonal)
        _multiply(self._direction, self._diagonal, self._problem.aspect, self._scratch)
        return self._scratch

    def _iterate(self, values: Array, target: float, limit: int) -> int:
        residual = self._residual
        direction = self._direction
        scratch = self._scratch

        def precondition() -> float:
            self._poisson.solve_source(residual, scratch)
            return dot(residual, scratch)

        def turn(keep: float) -> float:
            _turn(direction, keep, scratch, self._diagonal)
            return _multiply(direction, self._diagonal, self._problem.aspect, scratch)

        def advance(length: float) -> float:
            return _advance(values, residual, length, direction, scratch)

        return conjugate_steps(precondition, turn, advance, target, limit)


@compiled
def _turn(direction: Array, keep: float, towards: Array, diagonal: Array) -> None:
    """The direction is zero outside the mask, so that dropped edges need no test."""
    for j in range(towards.shape[0]):
        row = direction[j + 1, 1:]
        for i in range(towards.shape[1]):
            row[i] = (towards[j, i] + keep * row[i]) * (diagonal[j, i] > 0)


@compiled
def _multiply(direction: Array, diagonal: Array, aspect: float, out: Array) -> float:
    total = 0.0
    for j in range(out.shape[0]):
        below = direction[j]
        row = direction[j + 1]
        above = direction[j + 2]
        for i in range(out.shape[1]):
            around = aspect * (row[i] + row[i + 2]) + below[i + 1] + above[i + 1]
            out[j, i] = (diagonal[j, i] * row[i + 1] - around) * (diagonal[j, i] > 0)
            total += out[j, i] * row[i + 1]
    return total


@compiled
def _advance(values: Array, residual: Array, step: float, direction: Array, image: Array) -> float:
    total = 0.0
    for j in range(values.shape[0]):
        row = direction[j + 1, 1:]
        for i in range(values.shape[1]):
            values[j, i] += step * row[i]
            residual[j, i] -= step * image[j, i]
            total += residual[j, i] ** 2
    return total
