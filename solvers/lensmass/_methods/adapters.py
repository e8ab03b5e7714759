"""Solvers that hand their work to another: on a smaller grid, or in a higher precision."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import LensmassError, overflow
from .._problem.grid import Grid
from .._problem.inputs import real_array
from .._problem.options import Options
from .._types import Array
from .interface import Effort, Solution, Solver

MakeSolver = Callable[[Grid, Options], Solver]

# Within these, the error of float32 stays well under 1e-3 of the answer.
_MOST_STIFFNESS = 2e4
_USUAL_SPACINGS = (1e-9, 1e4)


class _Adapter(Solver):
    """A solver that hands its work to another solver."""

    def __init__(self, grid: Grid, options: Options, method: MakeSolver) -> None:
        super().__init__(grid, options)
        self._method = method
        self._inner = self._make_inner()

    @abstractmethod
    def _make_inner(self) -> Solver: ...

    def _bytes_held(self) -> float:
        return self._inner._bytes_held() + self._grid.nbytes

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._grid, self._options, self._method), {"method": self.method}

    def _solve(self, u1: Array, u2: Array, out: Array) -> Effort:
        raise NotImplementedError("the inner solver does the work")


class Cropped(_Adapter):
    """Runs a method on the mask's bounding box alone."""

    def _make_inner(self) -> Solver:
        self._box = (..., *self._grid.box())
        return self._method(self._grid.cropped(), self._options)

    def _solution(self, a: Array, b: Array) -> Solution:
        try:
            found = self._inner._solution(*(real_array("u", u[self._box], u.dtype) for u in (a, b)))
        except LensmassError:
            self._require_finite(a, b)  # which names the place on the whole grid
            raise
        values = np.full(a.shape, np.nan, a.dtype)
        values[self._box] = found.values
        return replace(found, values=values)


class Widened(_Adapter):
    """Finds a float32 answer in float64, on a grid where float32 itself would not do."""

    def _make_inner(self) -> Solver:
        return self._method(self._grid, replace(self._options, dtype=np.dtype(np.float64)))

    def _solution(self, a: Array, b: Array) -> Solution:
        found = self._inner._solution(real_array("u1", a), real_array("u2", b))
        with np.errstate(all="ignore"):
            values = found.values.astype(a.dtype)
        if np.isinf(values).any():
            raise overflow(a.dtype)
        return replace(found, values=values)


def needs_float64(grid: Grid) -> bool:
    """Say whether rounding in float32 could move the answer by a thousandth.

    The slowest mode magnifies it by the square of the field's length in its finest steps. Errors
    average out across the field, so a thin one is the worst.
    """
    finest = min(grid.dy, grid.dx)
    steps = max(grid.ny * grid.dy, grid.nx * grid.dx) / finest
    stiffness = steps**2 / min(grid.shape)
    least, most = _USUAL_SPACINGS
    return stiffness > _MOST_STIFFNESS or finest < least or max(grid.dy, grid.dx) > most
