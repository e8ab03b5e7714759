"""Conjugate gradients for a field whose heavy parts are joined by light edges alone.

`multigrid` and `dct` hand such a field over to this solver. It differs from theirs in three ways:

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
from .iteration import conjugate_gradients

_MOST_STEPS = 1000  # some tens are usual, at any size


def _dot(a: Array, b: Array) -> float:
    return float(np.einsum("i,i", a, b))


class CholeskyPreconditionedCG(Solver):
    """Conjugate gradients with an approximate Cholesky factorisation as preconditioner."""

    def __init__(self, grid: Grid, options: Options) -> None:
        super().__init__(grid, options)
        self._reserve(500)
        self._problem = DiscreteProblem(grid, options.order)
        self._pixels = elimination_order(grid.shape)
        self._ranks = np.argsort(self._pixels).astype(np.uint32)

        # The field as a graph: the two ends and the weight of each edge.
        weights = np.ravel(self._problem.edge_weights())
        self._edges = np.flatnonzero(weights)
        is_along_y, leaves = np.divmod(self._edges, len(self._pixels))
        starts = self._ranks[leaves]
        ends = self._ranks[leaves + np.where(is_along_y, grid.nx, 1)]
        self._graph = starts, ends, weights[self._edges]
        self._factors = factorise(*self._graph, len(self._pixels))

    def _solve(self, u1: Array, u2: Array, out: Array) -> Effort:
        # What K should gain along each edge. Summed into f, the light edges' part would be lost.
        increments = np.ravel(self._problem.increments(u1, u2))[self._edges]
        scale = float(abs(increments).max(initial=0)) or 1.0
        if not math.isfinite(scale):
            raise overflow(increments.dtype)
        system = _GraphSystem(self._graph, self._factors, increments / scale, len(self._pixels))
        first_error = system.measure()
        first_norm = system.residual_norm() or 1.0
        limit = self._options.max_iterations or _MOST_STEPS
        steps, _ = conjugate_gradients(system, first_error, self._options.tol, limit)
        self._problem.finish(system.values[self._ranks].reshape(out.shape), scale, out)
        return steps, system.residual_norm() / first_norm


class _GraphSystem:
    """The `LinearSystem` of one field, with its vectors in the order of elimination.

    ``graph`` has each edge's start, end and weight.
    """

    def __init__(
        self, graph: tuple[Any, Any, Array], factors: Any, increments: Array, pixels: int
    ) -> None:
        self._graph = graph
        self._factors = factors
        self._increments = increments
        vectors: list[Array] = list(np.zeros((5, pixels)))
        self.values, self._residual, self._correction, self._direction, self._a_direction = vectors

    def residual_norm(self) -> float:
        return math.sqrt(_dot(self._residual, self._residual))

    def _estimated_error(self) -> float:
        """Precondition the residual, which gives both the next correction and the error left.

        That is relative to the map, or to u's largest step if that is larger, as for pure curl.
        """
        self._correction[:] = self._residual
        apply_inverse(self._factors, self._correction)
        return float(np.ptp(self._correction)) / max(float(np.ptp(self.values)), 1)

    def measure(self) -> float:
        """The true residual is the weighted misfit that reaches a pixel, less what leaves."""
        sums, lost = np.zeros((2, len(self.values)))
        _add_flows(*self._graph, self._increments, self.values, sums, lost)
        self._residual[:] = sums + lost
        return self._estimated_error()

    def restart(self) -> None:
        self._direction.fill(0)

    def update_direction(self, last_rho: float) -> float:
        rho = _dot(self._residual, self._correction)
        self._direction = self._correction + rho / last_rho * self._direction
        return rho

    def curvature(self) -> float:
        self._a_direction.fill(0)
        _multiply(*self._graph, self._direction, self._a_direction)
        return _dot(self._direction, self._a_direction)

    def advance(self, length: float) -> float:
        self.values += length * self._direction
        self._residual -= length * self._a_direction
        return self._estimated_error()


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
