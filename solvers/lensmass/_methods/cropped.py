"""Run a method on the mask's bounding box alone."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._problem.grid import Grid
from .._problem.inputs import real_array
from .._problem.options import Options
from .._types import Array
from .interface import Progress, Solution, Solver


class Cropped(Solver):
    def __init__(self, grid: Grid, options: Options, method: type[Solver]) -> None:
        super().__init__(grid, options)
        self._box = (..., *grid.box())
        self._inner = method(grid.cropped(), options)

    def _bytes_held(self) -> float:
        return self._inner._bytes_held() + self._grid.nbytes

    def __reduce__(self) -> tuple[Any, ...]:
        return Cropped, (self._grid, self._options, type(self._inner))

    def _solution(self, a: Array, b: Array) -> Solution:
        try:
            found = self._inner._solution(*(real_array("u", u[self._box], u.dtype) for u in (a, b)))
        except ValueError:
            self._require_finite(a, b)  # which names the place on the whole grid
            raise
        values = np.full(a.shape, np.nan, a.dtype)
        values[self._box] = found.values
        return replace(found, values=values)

    def _solve(self, u1: Array, u2: Array, out: Array) -> Progress:
        raise NotImplementedError("the inner solver does the work")
