"""Conjugate gradients for a field whose heavy parts are joined by light edges alone.

`multigrid` and `dct` hand such a field over to this solver. Its steps are those of `gentle`, but:

- Its preconditioner is an approximate elimination, which no contrast of weights slows down.
- It stops on the preconditioned residual, which estimates the error in K at every pixel.
- It sums each pixel's flows without rounding, or the heavy edges' rounding would pass for a flow
  through the light ones.
"""

import math
from typing import Any

import numpy as np

from .._errors import overflow
from .._multigrid.elimination import apply_inverse, elimination_order, factorise
from .._problem.discrete import DiscreteProblem
from .._problem.grid import Grid
from .._problem.options import Options
from .._runtime.compiled import compiled_as_written
from .._types import Array
from .interface import Effort, Solver
from .iteration import until_converged

_MOST_STEPS = 1000  # some tens are usual, at any size


def _dot(a: Array, b: Array) -> float:
    return float(np.einsum("i,i", a, b))


class SeamedSolver(Solver):
    """Its vectors are in the order of elimination."""

    def __init__(self, grid: Grid, options: Options) -> None:
        super().__init__(grid, options)
        self._reserve(500)
        self._problem = DiscreteProblem(grid, options.order)
        self._pixels = elimination_order(grid.shape)
        self._turns = np.argsort(self._pixels).astype(np.uint32)

        # The field as a graph: the two ends and the weight of each edge.
        weights = np.ravel(self._problem.edge_weights())
        self._edges = np.flatnonzero(weights)
        is_along_y, leaves = np.divmod(self._edges, len(self._pixels))
        self._from = self._turns[leaves]
        self._to = self._turns[leaves + np.where(is_along_y, grid.nx, 1)]
        self._weights = weights[self._edges]
        self._factors = factorise(self._from, self._to, self._weights, len(self._pixels))

    def _imbalance(self, values: Array, increments: Array) -> Array:
        """The true residual: the weighted misfits that reach each pixel, less those that leave."""
        sums, lost = np.zeros((2, len(values)))
        _add_flows(self._from, self._to, self._weights, increments, values, sums, lost)
        imbalance: Array = sums + lost
        return imbalance

    def _correction(self, residual: Array) -> Array:
        correction = residual.copy()
        apply_inverse(self._factors, correction)
        return correction

    def _solve(self, u1: Array, u2: Array, out: Array) -> Effort:
        # What K should gain along each edge. Summed into f, the light edges' part would be lost.
        increments = np.ravel(self._problem.increments(u1, u2))[self._edges]
        scale = float(abs(increments).max(initial=0)) or 1.0
        if not math.isfinite(scale):
            raise overflow(increments.dtype)
        increments /= scale
        values = np.zeros(len(self._pixels))
        residual = self._imbalance(values, increments)
        first_norm = math.sqrt(_dot(residual, residual)) or 1.0

        def relative(correction: Array) -> float:
            """To the map, or to u's largest step if that is larger, as for a field of pure curl."""
            return float(np.ptp(correction)) / max(float(np.ptp(values)), 1)

        def measure() -> float:
            residual[:] = self._imbalance(values, increments)
            return relative(self._correction(residual))

        def iterate(target: float, limit: int) -> int:
            correction = self._correction(residual)
            direction = correction
            alignment = _dot(residual, correction)
            for step in range(1, limit + 1):
                # Go to the least misfit along the direction.
                image = np.zeros(len(values))
                _multiply(self._from, self._to, self._weights, direction, image)
                curvature = _dot(direction, image)
                if not (alignment > 0 and curvature > 0):  # only rounding is left
                    return step
                values[:] += alignment / curvature * direction
                residual[:] -= alignment / curvature * image
                # The next correction is also the estimate of the error that is left.
                correction = self._correction(residual)
                if relative(correction) <= target:
                    return step
                previous = alignment
                alignment = _dot(residual, correction)
                direction = correction + alignment / previous * direction
            return limit

        options = self._options
        limit = options.max_iterations or _MOST_STEPS
        steps, _ = until_converged(measure(), iterate, measure, options.tol, limit)
        self._problem.finish(values[self._turns].reshape(out.shape), scale, out)
        return steps, math.sqrt(_dot(residual, residual)) / first_norm


@compiled_as_written
def _add_flows(
    starts: Any,
    ends: Any,
    weights: Array,
    increments: Array,
    values: Array,
    sums: Array,
    lost: Array,
) -> None:
    """Move each edge's misfit from its start to its end. ``lost`` gets what ``sums`` rounds off."""
    for edge in range(len(weights)):
        rise = values[ends[edge]] - values[starts[edge]]
        flow = weights[edge] * (increments[edge] - rise)
        for node, term in ((starts[edge], -flow), (ends[edge], flow)):
            total = sums[node] + term
            taken = total - sums[node]  # Knuth's two-sum
            lost[node] += (sums[node] - (total - taken)) + (term - taken)
            sums[node] = total


@compiled_as_written
def _multiply(starts: Any, ends: Any, weights: Array, values: Array, out: Array) -> None:
    """Add the Laplacian of the values. Differences come first, so that an offset does no harm."""
    for edge in range(len(weights)):
        flow = weights[edge] * (values[ends[edge]] - values[starts[edge]])
        out[starts[edge]] -= flow
        out[ends[edge]] += flow
