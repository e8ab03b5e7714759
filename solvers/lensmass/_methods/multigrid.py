"""Conjugate gradients, preconditioned by multigrid: O(N^2), for any mask and any weights.

Every edge joins an even node to an odd one. With D for the diagonal and W for the edges' weights,
each even node's equation therefore gives its value from its odd neighbours:

    K_even = (f_even + W K_odd) / D_even.

The iteration runs on the system that is left for the odd nodes, whose matrix is

    S = D_odd - W' (1 / D_even) W.

It is half as large, and has the same residual. S is never formed: a sweep of each colour applies
it. The steps are those of `gentle`, with one V-cycle (`_multigrid.cycle`) as the preconditioner.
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
from .gentle import GentleSolver, is_gentle
from .interface import Effort, Solver
from .iteration import until_converged
from .seamed import SeamedSolver

_SINGLE_RANGE = 1e-5  # the cycle runs in float32 unless an edge is this much lighter than another


class MultigridSolver(Solver):
    """The fastest method under a mask, and the only one that takes weights."""

    _OPTIONS = Solver._OPTIONS | {"order", "tol", "max_iterations"}

    @classmethod
    def _for_grid(cls, grid: Grid) -> type[Solver]:
        if has_light_seams(grid):
            return SeamedSolver
        return GentleSolver if is_gentle(grid) else cls

    def __init__(self, grid: Grid, options: Options) -> None:
        super().__init__(grid, options)
        self._reserve(200)
        problem = DiscreteProblem(grid, options.order)
        self._problem = problem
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
        self._image = cells[WORK + ODD]
        self._residual = cells[WORK + EVEN]
        self._diagonal = cells[DIAGONAL + ODD]
        # The cycle's input and output, in its own precision.
        self._given = rough[SOURCE + ODD]
        self._answer = rough[VALUE + ODD]
        # Light pixels hardly count in the residual. So it must also be small over the diagonal.
        self._gain = None if grid.weights is None else cells[GAIN + ODD]
        self._scaled_source = 1.0

    def _solve(self, u1: Array, u2: Array, out: Array) -> Effort:
        source, scale = self._problem.source(u1, u2)
        cells = self._exact.cells
        options = self._options
        copy_pixels(source, cells, SOURCE, self._start, True)
        if self._gain is not None:
            rows = (cells[row : row + 2].ravel() for row in (SOURCE, GAIN))
            self._scaled_source = _scaled_norm(*rows) or 1.0
        self._values.fill(0)
        limit = options.max_iterations or 100 + source.size
        steps, _ = until_converged(
            self._measure(), self._iterate, self._measure, options.tol, limit
        )
        copy_pixels(source, cells, VALUE, self._start, False)  # K takes the place of f
        self._problem.finish(source, scale, out)
        return steps, math.sqrt(np.einsum("i,i", self._residual, self._residual))

    def _norm(self, squares: float) -> float:
        """What must fall below the tolerance, from the residual's sum of squares."""
        if self._gain is None:
            return math.sqrt(squares)
        scaled = _scaled_norm(self._residual, self._gain) / self._scaled_source
        return max(math.sqrt(squares), scaled)

    def _measure(self) -> float:
        """Bring the even values up to date, and find the true residual."""
        relax(self._exact, 0, EVEN, SOURCE, VALUE, VALUE)
        relax(self._exact, 0, ODD, SOURCE, VALUE, WORK)
        return self._norm(_defect(self._image, self._values, self._diagonal, self._residual))

    def _iterate(self, target: float, limit: int) -> int:
        residual = self._residual
        direction = self._direction
        image = self._image
        self._given[:] = residual
        direction.fill(0)
        curvature = math.inf
        for step in range(1, limit + 1):
            # Solve roughly for the residual, and make that the next direction.
            v_cycle(self._cycle)
            alignment = _turn(direction, self._answer, residual, image, curvature)
            # With no source, two sweeps give the direction's effect on the odd nodes.
            relax(self._exact, 0, EVEN, ZERO, SPARE, SPARE)
            relax(self._exact, 0, ODD, ZERO, SPARE, WORK)
            curvature = _multiply(direction, self._diagonal, image)
            if not (alignment > 0 and curvature > 0):  # only rounding is left
                return step
            # Go to the least misfit along it, and hand the new residual to the cycle.
            length = alignment / curvature
            squares = _advance(length, self._values, residual, self._given, direction, image)
            if self._norm(squares) <= target:
                return step
        return limit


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
def _turn(
    direction: Array, towards: Array, residual: Array, image: Array, curvature: float
) -> float:
    """Conjugate to the last direction outright, which forgives the rounding in the cycle."""
    alignment = 0.0
    overlap = 0.0
    for k in range(len(direction)):
        alignment += towards[k] * residual[k]
        overlap += towards[k] * image[k]
    keep = -overlap / curvature
    for k in range(len(direction)):
        direction[k] = towards[k] + keep * direction[k]
    return alignment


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
    step: float, values: Array, residual: Array, copy: Array, direction: Array, image: Array
) -> float:
    total = 0.0
    for k in range(len(values)):
        values[k] += step * direction[k]
        left = residual[k] - step * image[k]
        residual[k] = left
        copy[k] = left
        total += left**2
    return total
