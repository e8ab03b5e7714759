"""Conjugate gradients, preconditioned by multigrid: O(N^2), for any mask and any weights.

Every edge joins an even node to an odd one. With D for the diagonal and W for the edges' weights,
each even node's equation therefore gives its value from its odd neighbours:

    K_even = (f_even + W K_odd) / D_even.

The iteration runs on the system that is left for the odd nodes, whose matrix is

    S = D_odd - W' (1 / D_even) W.

It is half as large, and has the same residual. S is never formed: a sweep of each colour applies
it. The preconditioner is one V-cycle (`_multigrid.cycle`).
"""

import math

import numpy as np

from .._multigrid.cycle import (
    DIAGONAL,
    EVEN,
    GAIN,
    ODD,
    SOURCE,
    SPARE,
    START,
    STOP,
    VALUE,
    WORK,
    ZERO,
    copy_pixels,
    lay_out,
    relax,
    v_cycle,
)
from .._multigrid.levels import finest, hierarchy
from .._problem.discrete import DiscreteProblem
from .._problem.grid import Grid
from .._problem.options import Options
from .._problem.regions import has_light_seams
from .._runtime.compiled import compiled
from .._types import Array
from .cholesky_preconditioned import CholeskyPreconditionedCG
from .dct_preconditioned import DctPreconditionedCG, has_nearly_even_weights
from .interface import Effort, Solver
from .iteration import conjugate_gradients

_SINGLE_RANGE = 1e-5  # the cycle runs in float32 unless an edge is this much lighter than another


class MultigridSolver(Solver):
    """Conjugate gradients preconditioned by multigrid, for any mask and any weights."""

    _OPTIONS = Solver._OPTIONS | {"order", "tol", "max_iterations"}

    @classmethod
    def _for_grid(cls, grid: Grid) -> type[Solver]:
        if has_light_seams(grid):
            return CholeskyPreconditionedCG
        return DctPreconditionedCG if has_nearly_even_weights(grid) else cls

    def __init__(self, grid: Grid, options: Options) -> None:
        super().__init__(grid, options)
        self._reserve(200)
        self._problem = DiscreteProblem(grid, options.order)
        self._system = _ReducedSystem(self._problem)

    def _solve(self, u1: Array, u2: Array, out: Array) -> Effort:
        source, scale = self._problem.source(u1, u2)
        limit = self._options.max_iterations or 100 + source.size
        effort = self._system.solve_in_place(source, self._options.tol, limit)
        self._problem.finish(source, scale, out)
        return effort


class _ReducedSystem:
    """The `LinearSystem` on the odd nodes, with a V-cycle as preconditioner."""

    def __init__(self, problem: DiscreteProblem) -> None:
        grid = problem.grid
        levels = list(hierarchy(finest(*problem.edge_weights())))
        lightest_edge = min(problem.aspect, 1 / problem.aspect) * grid.lightest_weight()
        precision = np.float64 if lightest_edge <= _SINGLE_RANGE else np.float32
        # The cycle need only be rough. S needs the finest level once more, in full precision.
        self._cycle = lay_out(levels, precision)
        self._exact = lay_out(levels[:1], np.float64)

        # The iteration's vectors, on the odd nodes.
        self._start, stop = self._exact.table[0, [START, STOP]].tolist()
        cells = self._exact.cells[:, self._start : stop]
        rough = self._cycle.cells[:, self._start : stop]
        self._values = cells[VALUE + ODD]
        self._direction = cells[SPARE + ODD]
        self._a_direction = cells[WORK + ODD]
        self._residual = cells[WORK + EVEN]
        self._diagonal = cells[DIAGONAL + ODD]
        # The cycle's input and output, in its own precision.
        self._given = rough[SOURCE + ODD]
        self._answer = rough[VALUE + ODD]
        # Light pixels hardly count in the residual. So it must also be small over the diagonal.
        self._gain = None if grid.weights is None else cells[GAIN + ODD]
        self._scaled_source = 1.0
        self._curvature = math.inf  # of the last direction

    def solve_in_place(self, source: Array, tol: float, limit: int) -> Effort:
        """Replace a source of unit norm with its solution."""
        cells = self._exact.cells
        copy_pixels(source, cells, SOURCE, self._start, True)
        if self._gain is not None:
            rows = (cells[row : row + 2].ravel() for row in (SOURCE, GAIN))
            self._scaled_source = _scaled_norm(*rows) or 1.0
        self._values.fill(0)
        steps, _ = conjugate_gradients(self, self.measure(), tol, limit)
        copy_pixels(source, cells, VALUE, self._start, False)
        return steps, math.sqrt(np.einsum("i,i", self._residual, self._residual))

    def _norm(self, squares: float) -> float:
        """What must fall below the tolerance, from the residual's sum of squares."""
        if self._gain is None:
            return math.sqrt(squares)
        scaled = _scaled_norm(self._residual, self._gain) / self._scaled_source
        return max(math.sqrt(squares), scaled)

    def measure(self) -> float:
        """Bring the even values up to date, and find the true residual."""
        relax(self._exact, 0, EVEN, SOURCE, VALUE, VALUE)
        relax(self._exact, 0, ODD, SOURCE, VALUE, WORK)
        return self._norm(_defect(self._a_direction, self._values, self._diagonal, self._residual))

    def restart(self) -> None:
        self._given[:] = self._residual
        self._direction.fill(0)
        self._curvature = math.inf

    def update_direction(self, last_rho: float) -> float:
        v_cycle(self._cycle)
        return _update_direction(
            self._direction, self._answer, self._residual, self._a_direction, self._curvature
        )

    def curvature(self) -> float:
        # With no source, two sweeps give the direction's effect on the odd nodes.
        relax(self._exact, 0, EVEN, ZERO, SPARE, SPARE)
        relax(self._exact, 0, ODD, ZERO, SPARE, WORK)
        self._curvature = _multiply(self._direction, self._diagonal, self._a_direction)
        return self._curvature

    def advance(self, length: float) -> float:
        # The cycle gets its copy of the new residual in the same pass.
        vectors = self._values, self._residual, self._given, self._direction, self._a_direction
        return self._norm(_advance(length, *vectors))


@compiled
def _scaled_norm(vector: Array, gain: Array) -> float:
    total = 0.0
    for k in range(len(vector)):
        total += (vector[k] * gain[k]) ** 2
    return math.sqrt(total)


@compiled
def _defect(relaxed: Array, values: Array, diagonal: Array, out: Array) -> float:
    """A sweep moves a node by its residual over its diagonal. Return the sum of squares."""
    total = 0.0
    for k in range(len(out)):
        out[k] = diagonal[k] * (relaxed[k] - values[k])
        total += out[k] ** 2
    return total


@compiled
def _update_direction(
    direction: Array, z: Array, residual: Array, a_direction: Array, curvature: float
) -> float:
    """Conjugate to the last direction outright, which forgives the rounding in the cycle."""
    rho = 0.0
    overlap = 0.0
    for k in range(len(direction)):
        rho += z[k] * residual[k]
        overlap += z[k] * a_direction[k]
    beta = -overlap / curvature
    for k in range(len(direction)):
        direction[k] = z[k] + beta * direction[k]
    return rho


@compiled
def _multiply(direction: Array, diagonal: Array, relaxed: Array) -> float:
    """Turn ``relaxed`` into the matrix times the direction, and return the curvature."""
    total = 0.0
    for k in range(len(direction)):
        relaxed[k] = diagonal[k] * (direction[k] - relaxed[k])
        total += relaxed[k] * direction[k]
    return total


@compiled
def _advance(
    step: float, values: Array, residual: Array, copy: Array, direction: Array, a_direction: Array
) -> float:
    total = 0.0
    for k in range(len(values)):
        values[k] += step * direction[k]
        left = residual[k] - step * a_direction[k]
        residual[k] = left
        copy[k] = left
        total += left**2
    return total
