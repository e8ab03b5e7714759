"""Over-relaxation as a textbook gives it: the rival to set beside `dct-paper`.

The paper does not describe its rival's loop or its stopping rule. This one goes row by row, at
order 2, with the optimal omega. Nothing in it is tuned, and nothing is slowed.

It solves on the field of `dct-paper`, whose mirror passes through the centres of the first row and
the first column. Half of those pixels lies outside, so the edges along them weigh a half.
"""

import math

import numpy as np

from .._problem.discrete import normalise
from .._problem.grid import HARMLESS_CONTRAST, Grid
from .._problem.options import Options
from .._runtime.compiled import compiled_as_written
from .._types import Array
from .interface import Effort, Solver
from .iteration import optimal_omega, relax_until_converged, require_convergence


class PlainSorSolver(Solver):
    """Textbook over-relaxation, row by row.

    For reproducing the paper. `sor` is the same method, tuned.
    """

    _OPTIONS = Solver._OPTIONS | {"order", "tol", "max_iterations"}
    _MOST_CONTRAST = HARMLESS_CONTRAST

    def __init__(self, grid: Grid, options: Options) -> None:
        super().__init__(grid, options)
        self._reserve(100)
        aspect = grid.aspect
        # The weight of the edge on each pixel's left, and of that below it. None leaves the field.
        self._left = np.pad(np.full((grid.ny, grid.nx - 1), aspect), ((0, 0), (1, 1)))
        self._below = np.pad(np.ones((grid.ny - 1, grid.nx)), ((1, 1), (0, 0)))
        self._left[0] /= 2
        self._below[:, 0] /= 2
        self._omega = optimal_omega(grid.ny - 0.5, grid.nx - 0.5, aspect)
        require_convergence("sor-plain", grid, self._omega, options)
        diagonal = self._left[:, :-1] + self._left[:, 1:] + self._below[:-1] + self._below[1:]
        self._gain = self._omega / diagonal

    def _solve(self, u1: Array, u2: Array, out: Array) -> Effort:
        source = np.zeros(self._grid.shape)
        _fill_source(u1, u2, self._left, self._below, self._grid.dx, self._grid.dy, source)
        scale = normalise(source)
        bordered = np.zeros((self._grid.ny + 2, self._grid.nx + 2))  # no edge reaches the border
        values = bordered[1:-1, 1:-1]

        def relax(sweeps: int) -> float:
            _relax(bordered, source, self._left, self._below, self._gain, self._omega, sweeps)
            return _residual(bordered, source, self._left, self._below)

        progress = relax_until_converged("sor-plain", relax, source, self._omega, self._options)
        out[:] = (values - values.mean()) * scale
        return progress


@compiled_as_written
def _fill_source(
    u1: Array, u2: Array, left: Array, below: Array, dx: float, dy: float, source: Array
) -> None:
    """The trapezoid rule gives what K should gain along each edge, from one pixel to the next."""
    for j in range(source.shape[0]):
        for i in range(source.shape[1]):
            if i > 0:
                flow = left[j, i] * (u1[j, i - 1] + u1[j, i]) * dx / 2
                source[j, i] += flow
                source[j, i - 1] -= flow
            if j > 0:
                flow = below[j, i] * (u2[j - 1, i] + u2[j, i]) * dy / 2
                source[j, i] += flow
                source[j - 1, i] -= flow


@compiled_as_written
def _residual(k: Array, source: Array, left: Array, below: Array) -> float:
    """The norm of what is left of each pixel's equation."""
    squares = 0.0
    for j in range(source.shape[0]):
        for i in range(source.shape[1]):
            centre = k[j + 1, i + 1]
            imbalance = (
                left[j, i] * (k[j + 1, i] - centre)
                + left[j, i + 1] * (k[j + 1, i + 2] - centre)
                + below[j, i] * (k[j, i + 1] - centre)
                + below[j + 1, i] * (k[j + 2, i + 1] - centre)
                + source[j, i]
            )
            squares += imbalance**2
    return math.sqrt(squares)


@compiled_as_written
def _relax(
    k: Array, source: Array, left: Array, below: Array, gain: Array, omega: float, sweeps: int
) -> None:
    for _ in range(sweeps):
        _sweep(k, source, left, below, gain, omega)


@compiled_as_written
def _sweep(k: Array, source: Array, left: Array, below: Array, gain: Array, omega: float) -> None:
    """Move each pixel in turn omega times the way to the weighted mean of its neighbours."""
    for j in range(source.shape[0]):
        for i in range(source.shape[1]):
            around = (
                left[j, i] * k[j + 1, i]
                + left[j, i + 1] * k[j + 1, i + 2]
                + below[j, i] * k[j, i + 1]
                + below[j + 1, i] * k[j + 2, i + 1]
                + source[j, i]
            )
            k[j + 1, i + 1] = (1 - omega) * k[j + 1, i + 1] + gain[j, i] * around
