"""What every method has in common: set up once, then solve many times."""

import math
import os
import threading
import weakref
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .._errors import LensmassError, overflow
from .._problem.contrast import warn_if_below_float32
from .._problem.grid import Grid
from .._problem.inputs import all_finite, field_pair, require_finite
from .._problem.options import Options
from .._runtime.memory import available_memory, require_memory
from .._types import Array
from .stacks import deal

Progress = tuple[int, float] | None
"""Iterations and relative residual, or None from a direct method."""


@dataclass(frozen=True)
class Solution:
    """The result of one call.

    Attributes
    ----------
    values
        K = ln(1 - kappa) in a new array: zero mean in each connected region, NaN outside the mask.
    iterations, residual
        Sweeps or conjugate-gradient steps, and the relative residual of the normal equations
        that they reached. None for a direct solve. For a stack, the largest over its fields.

    Examples
    --------
    >>> y, x = np.indices((32, 32)) + 0.5
    >>> lensmass.plan("multigrid", x.shape).solve(y, x).residual < 1e-8
    True
    """

    values: Array
    iterations: int | None = None
    residual: float | None = None


class Solver(ABC):
    """One method, set up for one grid. Get one from `plan`.

    A solver may be shared between threads; their calls take turns. A copy or a pickle holds
    the arguments of `plan`, and is set up again from them.

    Examples
    --------
    >>> y, x = np.indices((32, 32)) + 0.5
    >>> solver = lensmass.plan("dct", x.shape)
    >>> solver.solve([y, 2 * y], [x, 2 * x]).values.shape
    (2, 32, 32)
    """

    _OPTIONS: ClassVar[frozenset[str]] = frozenset({"threads", "dtype", "max_memory"})
    _GAINS_BY_CROPPING: ClassVar[bool] = True
    _CHECKS_FIRST: ClassVar[bool] = True  # unless NaN in the input is harmless and shows in K

    # True if any NaN or infinity in the input reaches every pixel of the result, which saves
    # a pass over the input.
    _spreads_nan = False
    _held = 0.0  # bytes, between calls
    _fields_at_once = 1  # how many of a stack `_solve` can take, end to end

    def __init__(self, grid: Grid, options: Options) -> None:
        self._grid = grid
        self._options = options
        self._lock = threading.Lock()
        self._twins: list[Solver] = []
        _LIVING.add(self)

    @classmethod
    def _for_grid(cls, grid: Grid) -> "type[Solver]":
        """The class that does this method's work on a grid."""
        return cls

    @classmethod  # noqa: B027 (most methods have nothing to say)
    def _warn_of(cls, grid: Grid, method: str) -> None:
        """Warn if this method's answer on a grid is not assured."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._grid, self._options)

    def solve(self, u1: ArrayLike, u2: ArrayLike) -> Solution:
        """Find the K that minimises S = 1/2 integral |grad K - u|^2.

        Parameters
        ----------
        u1, u2
            The components of u along x and y, as ``[y, x]`` or as a stack ``[field, y, x]``.

        Returns
        -------
        Solution

        Raises
        ------
        ValueError
            If u has another shape than the plan's, or is not finite inside the mask.
        """
        a, b = field_pair(("u1", "u2"), u1, u2, self._options.dtype)
        if a.shape[-2:] != self._grid.shape:
            raise LensmassError(
                f"u1 and u2 have shape {a.shape}, but this solver was planned for "
                f"{self._grid.shape}. Make a plan for each shape."
            )
        if a.itemsize == 4:
            warn_if_below_float32(self._grid, (u1, u2), a)
        return self._solution(a, b)

    def _solution(self, a: Array, b: Array) -> Solution:
        """From contiguous, read-only arrays of the right shape and type."""
        values = np.empty(a.shape, a.dtype)
        solve = self._solve
        if a.ndim == 3:
            solve = self._solve_stack
        if self._spreads_nan:
            with self._lock:
                progress = solve(a, b, values)
            is_finite = _corners_are_finite(values)
        else:
            if self._CHECKS_FIRST:
                self._require_finite(a, b)
            with self._lock, np.errstate(all="ignore"):
                progress = solve(a, b, values)
            is_finite = all_finite(values, self._grid.mask)
        if not is_finite:
            self._require_finite(a, b)
            raise overflow(a.dtype)
        if progress is None:
            return Solution(values)
        return Solution(values, *progress)

    @abstractmethod
    def _solve(self, u1: Array, u2: Array, out: Array) -> Progress:
        """Fill ``out`` from one checked, contiguous, read-only field."""

    def _threads_for(self, fields: int) -> int:
        """Each thread needs a solver of its own, and all must fit in memory beside this one."""
        wanted = min(self._options.threads, fields)
        if wanted <= max(len(self._twins), 1):
            return wanted
        each = self._held + self._options.dtype.itemsize * self._grid.ny * self._grid.nx
        if self._options.max_memory is not None:
            return min(wanted, int(self._options.max_memory / each) - 1)
        return min(wanted, len(self._twins) + int(available_memory() / each))

    def _solve_stack(self, u1: Array, u2: Array, out: Array) -> Progress:
        """Deal the fields among the threads, each with a single-threaded twin of this solver."""
        threads = self._threads_for(len(out))
        in_a_block = self._fields_at_once
        if threads > 1:  # several blocks for each, so that all finish together
            in_a_block = min(in_a_block, math.ceil(len(out) / threads / 4))
        blocks = math.ceil(len(out) / in_a_block)

        def solve_block(solver: Solver, block: int) -> Progress:
            fields = slice(block * in_a_block, (block + 1) * in_a_block)
            end_to_end = [each[fields].reshape(-1, self._grid.nx) for each in (u1, u2, out)]
            with np.errstate(all="ignore"):  # `solve` reports an overflow
                return solver._solve(*end_to_end)

        if threads <= 1:
            reports = [solve_block(self, block) for block in range(blocks)]
        else:
            # They come back only if all goes well. After Ctrl-C, one may still be at work.
            twins = self._twins
            self._twins = []
            while len(twins) < threads:
                twins.append(type(self)(self._grid, replace(self._options, threads=1)))
            reports = deal([partial(solve_block, twin) for twin in twins[:threads]], blocks)
            self._twins = twins
        iterated = [report for report in reports if report is not None]
        if not iterated:
            return None
        return max(steps for steps, _ in iterated), max(residual for _, residual in iterated)

    def _stream(self) -> Any:
        """If the method can take u row by row, what `_lensing.inversion` needs to feed it so."""
        return None

    def _bytes_held(self) -> float:
        return self._held * (1 + len(self._twins)) + self._grid.nbytes

    def _require_finite(self, u1: Array, u2: Array) -> None:
        require_finite("u1", u1, self._grid.mask)
        require_finite("u2", u2, self._grid.mask)

    def _reserve(self, bytes_per_pixel: float) -> None:
        """Refuse a grid whose working arrays would not fit in memory."""
        ny, nx = self._grid.shape
        self._held = (bytes_per_pixel - self._options.dtype.itemsize) * ny * nx  # less the result
        require_memory(
            f"A grid of shape {ny} x {nx}",
            bytes_per_pixel * ny * nx,
            "Use a coarser grid.",
            limit=self._options.max_memory,
            growth=lambda n: bytes_per_pixel * n**2,
        )


def _corners_are_finite(values: Array) -> bool:
    if values.ndim == 2:
        return math.isfinite(values[0, 0])
    return bool(np.isfinite(values[:, 0, 0]).all())


_LIVING: "weakref.WeakSet[Solver]" = weakref.WeakSet()


def _unlock_all() -> None:
    """A thread that was solving at a fork is not in the child to finish."""
    for solver in _LIVING:
        solver._lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock_all)
