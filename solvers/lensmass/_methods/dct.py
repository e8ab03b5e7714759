"""The direct method, tuned: O(N^2 log N) at any size, and with any mask.

This chooses the way. A rectangle goes to `_fast.poisson`, turned if its columns are the cheaper to
transform, or to `_fast.matrices` if it is small. A mask goes to the iteration of `gentle`.
"""

from typing import Any

import numpy as np

from .._fast.lengths import cheaper_transposed, is_small
from .._fast.matrices import SmallPoisson
from .._fast.poisson import Poisson
from .._problem.discrete import DiscreteProblem
from .._problem.grid import Grid
from .._problem.options import Options
from .._problem.quadrature import line_stencils
from .._problem.regions import has_light_seams
from .._types import Array
from .gentle import ConjugateGradients
from .interface import Effort, Solver
from .seamed import SeamedSolver

_PIXELS_AT_ONCE = 2**20  # of a stack, in one compiled call. Ctrl-C is heard between those


class DctSolver(Solver):
    """Cosines diagonalise the problem on a rectangle, and precondition it under a mask.

    The fastest method on a rectangle, at every size.
    """

    _OPTIONS = Solver._OPTIONS | {"order", "tol", "max_iterations"}

    @classmethod
    def _for_grid(cls, grid: Grid) -> type[Solver]:
        return SeamedSolver if grid.mask is not None and has_light_seams(grid) else cls

    def __init__(self, grid: Grid, options: Options) -> None:
        super().__init__(grid, options)
        if grid.mask is not None:
            self._reserve(80)
            self._problem = DiscreteProblem(grid, options.order)
            self._iteration = ConjugateGradients(self._problem, np.dtype(float), options.threads)
            return

        self._spreads_nan = True
        self._transposed = not is_small(*grid.shape) and cheaper_transposed(*grid.shape)
        arrays = 1.5  # the result, and the tables
        if is_small(*grid.shape):
            arrays += 4  # the work, the pivots and the matrices
        if self._transposed:
            arrays += 3  # u1, u2 and K, turned
        self._reserve(arrays * options.dtype.itemsize)
        if self._transposed:
            grid = Grid(grid.nx, grid.ny, grid.dx, grid.dy, None)
            self._turned = np.empty((3, *grid.shape), options.dtype)
        else:
            self._fields_at_once = max(1, _PIXELS_AT_ONCE // (grid.ny * grid.nx))
        aspect = grid.aspect
        self._poisson: Poisson | SmallPoisson
        if is_small(*grid.shape):
            self._poisson = SmallPoisson(grid.shape, aspect, options.dtype)
        else:
            self._poisson = Poisson(grid.shape, aspect, options.dtype, options.threads)
        # f = a dx Qx u1 + dy Qy u2, as a stencil for each row and then for each column.
        across, across_weights = line_stencils(grid.ny, options.order)
        along, along_weights = line_stencils(grid.nx, options.order)
        weights = np.concatenate([grid.dy * across_weights, aspect * grid.dx * along_weights])
        self._stencils = np.concatenate([across, along]), weights.astype(options.dtype)

    def _solve(self, u1: Array, u2: Array, out: Array) -> Effort:
        if self._grid.mask is not None:
            source, scale = self._problem.source(u1, u2)
            values, steps, residual = self._iteration.solve(
                source, self._options.tol, self._options.max_iterations
            )
            self._problem.finish(values, scale, out)
            return steps, residual

        if self._transposed:
            self._turned[0] = u2.T
            self._turned[1] = u1.T
            field = self._turned[:2]
            field.setflags(write=False)  # the array type that the loops are compiled for
            self._poisson.solve_fields(field[0], field[1], self._stencils, self._turned[2])
            out[:] = self._turned[2].T
        else:
            self._poisson.solve_fields(u1, u2, self._stencils, out)
        return None

    def _stream(self) -> tuple[Poisson, Any] | None:
        if self._grid.mask is not None or self._transposed or self._options.dtype != float:
            return None
        return (self._poisson, self._stencils) if isinstance(self._poisson, Poisson) else None
