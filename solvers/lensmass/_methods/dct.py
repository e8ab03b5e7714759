"""The direct method, tuned: O(N^2 log N) at any size, and with any mask.

This chooses the way. A rectangle goes to `_fast.poisson`, turned if its columns are the cheaper to
transform, or to `_fast.matrices` if it is small. A narrow one goes to
`_fast.narrow`, and a mask to `dct_preconditioned`.
"""

from typing import Any

import numpy as np

from .._fast.lengths import cheaper_transposed, is_narrow, is_small
from .._fast.matrices import SmallPoisson
from .._fast.narrow import NarrowPoisson
from .._fast.pixels import Stencils
from .._fast.poisson import Poisson
from .._problem.discrete import DiscreteProblem
from .._problem.grid import Grid
from .._problem.options import Options
from .._problem.quadrature import line_stencils
from .._problem.regions import has_light_seams
from .._types import Array
from .cholesky_preconditioned import CholeskyPreconditionedCG
from .dct_preconditioned import DctPreconditionedSystem
from .interface import Effort, Solver

_PIXELS_AT_ONCE = 2**20  # of a stack, in one compiled call. Ctrl-C is heard between those


def _turned(grid: Grid) -> Grid:
    return Grid(grid.nx, grid.ny, grid.dx, grid.dy, None)


def _stencils(grid: Grid, options: Options) -> Stencils:
    """Return f = a dx Qx u1 + dy Qy u2, as a stencil for each row and then for each column."""
    across, across_weights = line_stencils(grid.ny, options.order)
    along, along_weights = line_stencils(grid.nx, options.order)
    weights = np.concatenate([grid.dy * across_weights, grid.aspect * grid.dx * along_weights])
    return np.concatenate([across, along]), weights.astype(options.dtype)


class DctSolver(Solver):
    """The tuned direct solver, by cosine transforms.

    Cosines diagonalise the problem on a rectangle, and precondition it under a mask.

    The fastest method on a rectangle, at every size.
    """

    _OPTIONS = Solver._OPTIONS | {"order", "tol", "max_iterations"}

    @classmethod
    def _for_grid(cls, grid: Grid) -> type[Solver]:
        return CholeskyPreconditionedCG if grid.mask is not None and has_light_seams(grid) else cls

    def __init__(self, grid: Grid, options: Options) -> None:
        super().__init__(grid, options)
        if grid.mask is not None:
            self._reserve(80)
            self._problem = DiscreteProblem(grid, options.order)
            self._iteration = DctPreconditionedSystem(
                self._problem, np.dtype(float), options.threads
            )
            return

        self._spreads_nan = True
        needs_fft = not is_small(*grid.shape) and not is_narrow(*grid.shape)
        self._transposed = needs_fft and cheaper_transposed(*grid.shape)
        arrays = 1.5  # the result, and the tables
        if is_small(*grid.shape):
            arrays += 4  # the work, the pivots and the matrices
        if self._transposed:
            arrays += 3  # u1, u2 and K, turned
        self._reserve(arrays * options.dtype.itemsize)
        if self._transposed:
            grid = _turned(grid)
            self._turned = np.empty((3, *grid.shape), options.dtype)
        else:
            self._fields_at_once = max(1, _PIXELS_AT_ONCE // (grid.ny * grid.nx))
        self._poisson: Poisson | SmallPoisson | NarrowPoisson
        if needs_fft:
            self._poisson = Poisson(grid.shape, grid.aspect, options.dtype, options.threads)
        elif is_small(*grid.shape):
            self._poisson = SmallPoisson(grid.shape, grid.aspect, options.dtype)
        else:
            is_turned = grid.nx > grid.ny  # so that the rows, which are transformed, are short
            grid = _turned(grid) if is_turned else grid
            self._poisson = NarrowPoisson(grid.shape, grid.aspect, options.dtype, is_turned)
        self._stencils = _stencils(grid, options)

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
