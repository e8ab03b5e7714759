"""Successive over-relaxation (Seitz & Schneider 1998): O(N) sweeps of O(N^2) each.

A sweep moves each pixel omega times the way to the value that would satisfy its own equation:

    K <- (1 - omega) K + gain (f + a (left + right) + below + above),    gain = omega / diagonal.

With omega = 1 that would take O(N^2) sweeps. The optimal omega is a little under 2 (`iteration`).

On a chequerboard, a red pixel has only black neighbours, so all of one colour can move at once. The
colours are stored apart, as ``[colour, 1 + row, LANES + column // 2]`` inside a border of zeros, so
that a sweep reads and writes whole vectors. Masked pixels have no gain, and stay zero.
"""

import math

import numpy as np

from .._fast.simd import LANES, aligned_zeros, load, row_of, shifted, splat, store
from .._problem.discrete import DiscreteProblem, normalise
from .._problem.grid import HARMLESS_CONTRAST, Grid
from .._problem.options import Options
from .._runtime.compiled import compiled
from .._types import Array
from .interface import Effort, Solver
from .iteration import omega_for_gap, optimal_omega, relax_until_converged, require_convergence

_WAVE = 4  # sweeps that follow each other down the grid, so that their rows are still in cache


class SorSolver(Solver):
    """Red-black relaxation with the optimal omega, from zero on every call."""

    _OPTIONS = Solver._OPTIONS | {"order", "tol", "max_iterations"}
    _MOST_CONTRAST = HARMLESS_CONTRAST

    def __init__(self, grid: Grid, options: Options) -> None:
        super().__init__(grid, options)
        self._reserve(64 if grid.mask is None else 100)  # a mask's omega takes another iteration
        problem = DiscreteProblem(grid, options.order)
        self._problem = problem
        diagonal = problem.diagonal()
        if grid.mask is None:
            self._omega = optimal_omega(grid.ny, grid.nx, problem.aspect)
        else:
            self._omega = omega_for_gap(_measured_gap(problem, diagonal))
        require_convergence("sor", grid, self._omega, options)

        # Half a row in whole vectors, and a vector of zeros at each end.
        width = math.ceil(grid.nx / (2 * LANES)) * LANES + 2 * LANES
        self._values, self._source, self._gain = (
            aligned_zeros((2, grid.ny + 2, width)) for _ in range(3)
        )
        gain = np.divide(self._omega, diagonal, out=diagonal, where=diagonal > 0)
        for natural, coloured in self._quarters(gain, self._gain):
            coloured[:] = natural

    def _solve(self, u1: Array, u2: Array, out: Array) -> Effort:
        source, scale = self._problem.source(u1, u2)
        for natural, coloured in self._quarters(source, self._source):
            coloured[:] = natural
        self._values.fill(0)
        state = (self._values, self._source, self._gain, self._problem.aspect, self._omega)

        def relax(sweeps: int) -> float:
            _relax(*state, sweeps)
            return _residual(*state)

        progress = relax_until_converged("sor", relax, source, self._omega, self._options)
        for natural, coloured in self._quarters(source, self._values):
            natural[:] = coloured
        self._problem.finish(source, scale, out)
        return progress

    @staticmethod
    def _quarters(natural: Array, coloured: Array) -> list[tuple[Array, Array]]:
        """Matching views of the two layouts, for each parity of row and column."""
        views = []
        for j, i in ((0, 0), (0, 1), (1, 0), (1, 1)):
            part = natural[j::2, i::2]
            twin = coloured[(i + j) % 2, 1 + j :: 2, LANES:]
            views.append((part, twin[: part.shape[0], : part.shape[1]]))
        return views


def _measured_gap(problem: DiscreteProblem, diagonal: Array) -> float:
    """Find the slowest mode of a masked field by inverse iteration.

    A narrow neck can make it far slower than the rectangle's. The Rayleigh quotient errs high,
    which relaxation forgives less than an error the other way, so a tenth is taken off.
    """
    from .dct_preconditioned import DctPreconditionedSystem

    if not diagonal.any():
        return 1.0
    iteration = DctPreconditionedSystem(problem, np.dtype(np.float64), threads=1)
    mode: Array = np.random.default_rng(0).standard_normal(diagonal.shape)
    problem.regions.centre(mode)
    for _ in range(6):  # each solve magnifies the slowest mode most
        normalise(mode)
        mode = iteration.solve(mode, 1e-2)[0].copy()
    quotient = float((mode * iteration.apply(mode)).sum() / (mode**2 * diagonal).sum())
    return min(1.0, 0.9 * quotient)


@compiled
def _relax(
    values: Array, source: Array, gain: Array, aspect: float, omega: float, sweeps: int
) -> None:
    rows = values.shape[1] - 2
    width = values.shape[2]
    a = splat(aspect)
    keep = splat(1 - omega)
    for done in range(0, sweeps, _WAVE):
        # A stage is one colour of one sweep. Each works one row behind the stage before it.
        stages = 2 * min(_WAVE, sweeps - done)
        for front in range(rows + stages - 1):
            for stage in range(max(0, front - rows + 1), min(stages, front + 1)):
                colour = stage % 2
                j = front - stage
                start = (j + 1) * width
                x = row_of(values, colour)
                other = shifted(row_of(values, 1 - colour), start)
                f = row_of(source, colour)
                w = row_of(gain, colour)
                side = 2 * ((j + colour) % 2) - 1  # where the second neighbour along x is stored
                for k in range(LANES, width - LANES, LANES):
                    around = load(f, start + k) + load(other, k - width) + load(other, k + width)
                    around = around + a * (load(other, k) + load(other, k + side))
                    store(x, start + k, keep * load(x, start + k) + load(w, start + k) * around)


@compiled
def _residual(values: Array, source: Array, gain: Array, aspect: float, omega: float) -> float:
    """The norm of what is left of each pixel's equation, whose diagonal is omega / gain."""
    total = 0.0
    for colour in range(2):
        for j in range(1, values.shape[1] - 1):
            side = 2 * ((j - 1 + colour) % 2) - 1
            other = values[1 - colour]
            below = other[j - 1, LANES:]
            above = other[j + 1, LANES:]
            level = other[j, LANES:]
            beside = other[j, LANES + side :]
            x = values[colour, j, LANES:]
            f = source[colour, j, LANES:]
            w = gain[colour, j, LANES:]
            for k in range(values.shape[2] - 2 * LANES):
                around = f[k] + below[k] + above[k] + aspect * (level[k] + beside[k])
                total += (around - omega * x[k] / w[k]) ** 2 if w[k] > 0 else 0.0
    return math.sqrt(total)
