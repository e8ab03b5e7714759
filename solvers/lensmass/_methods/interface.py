"""What every method has in common: it declares its traits, is set up once, and solves often."""

import math
import os
import threading
import warnings
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .._errors import LensmassError, overflow
from .._problem.grid import Grid
from .._problem.inputs import bare, field_pair, finite_or_masked, require_finite
from .._problem.options import Options
from .._runtime.host import available_memory, require_memory
from .._types import Array

Effort = tuple[int, float] | None
"""Iterations and relative residual, or None from a direct method."""

_TINY = 1e-30  # in float32, the second differences of a smaller field would underflow
_HEARING_SECONDS = 0.2  # on Windows, a wait with no limit is deaf to Ctrl-C


@dataclass(frozen=True)
class Traits:
    """What a method can do, and how its cost grows. Get one from `traits`.

    Attributes
    ----------
    takes_masks, takes_weights
        Whether `plan` accepts those arguments.
    order
        The power of the pixel size in its error, at best. A method of order 2 or 4 promises to
        solve the library's own discrete problem, and is checked against it.
    on_mirror_field
        Whether it solves on the paper's field, which starts at the centre of the first pixel.
    time_power, memory_power
        The powers of N in its time and in its memory.
    has_log
        Whether its time also has a factor of log N.

    Examples
    --------
    >>> lensmass.traits("kernel").time_power
    4
    """

    takes_masks: bool = False
    takes_weights: bool = False
    order: int = 1
    on_mirror_field: bool = False
    time_power: int = 2
    memory_power: int = 2
    has_log: bool = False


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

    Attributes
    ----------
    method
        The name of its method, which `plan` may have chosen.

    Examples
    --------
    >>> y, x = np.indices((32, 32)) + 0.5
    >>> solver = lensmass.plan("dct", x.shape)
    >>> solver.solve([y, 2 * y], [x, 2 * x]).values.shape
    (2, 32, 32)
    """

    method = ""

    _OPTIONS: ClassVar[frozenset[str]] = frozenset({"threads", "dtype", "max_memory"})
    _GAINS_BY_CROPPING: ClassVar[bool] = True
    _CHECKS_FIRST: ClassVar[bool] = True  # unless NaN in the input is harmless and shows in K
    _MOST_CONTRAST: ClassVar[float] = math.inf  # of oblong pixels; beyond it, `plan` warns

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

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._grid, self._options), {"method": self.method}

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
        """Solve for contiguous, read-only arrays of the right shape and type."""
        values = np.empty(a.shape, a.dtype)
        solve = self._solve_stack if a.ndim == 3 else self._solve
        if self._spreads_nan:
            with self._lock:
                progress = solve(a, b, values)
            is_finite = _corners_are_finite(values)
        else:
            if self._CHECKS_FIRST:
                self._require_finite(a, b)
            with self._lock, np.errstate(all="ignore"):
                progress = solve(a, b, values)
            is_finite = bool(finite_or_masked(values, self._grid.mask).all())
        if not is_finite:
            self._require_finite(a, b)
            raise overflow(a.dtype)
        return Solution(values) if progress is None else Solution(values, *progress)

    @abstractmethod
    def _solve(self, u1: Array, u2: Array, out: Array) -> Effort:
        """Fill ``out`` from one checked, contiguous, read-only field."""

    def _threads_for(self, fields: int) -> int:
        """Return how many threads are to share a stack.

        Each thread needs a solver of its own, and all must fit in memory beside this one.
        """
        wanted = min(self._options.threads, fields)
        if wanted <= max(len(self._twins), 1):
            return wanted
        each = self._held + self._options.dtype.itemsize * self._grid.ny * self._grid.nx
        if self._options.max_memory is not None:
            return min(wanted, int(self._options.max_memory / each) - 1)
        return min(wanted, len(self._twins) + int(available_memory() / each))

    def _solve_stack(self, u1: Array, u2: Array, out: Array) -> Effort:
        """Deal the fields among the threads, each with a single-threaded twin of this solver."""
        threads = self._threads_for(len(out))
        in_a_block = self._fields_at_once
        if threads > 1:  # several blocks for each, so that all finish together
            in_a_block = min(in_a_block, math.ceil(len(out) / threads / 4))
        blocks = math.ceil(len(out) / in_a_block)

        def solve_block(solver: Solver, block: int) -> Effort:
            fields = slice(block * in_a_block, (block + 1) * in_a_block)
            end_to_end = [array[fields].reshape(-1, self._grid.nx) for array in (u1, u2, out)]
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
            reports = _deal([partial(solve_block, twin) for twin in twins[:threads]], blocks)
            self._twins = twins
        iterated = [report for report in reports if report is not None]
        if not iterated:
            return None
        return max(steps for steps, _ in iterated), max(residual for _, residual in iterated)

    def _stream(self) -> Any:
        """Return the solver's streaming interface, or None.

        If the method can take u row by row, what `_lensing.inversion` needs to feed it so.
        """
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


def warn_if_below_float32(grid: Grid, given: tuple[Any, Any], u1: Array) -> None:
    """Warn if u or K is too small for float32 to hold.

    ``given`` is u as the caller had it, and ``u1`` is as it was rounded, perhaps to zero.
    """
    least = _TINY / min(grid.dy, grid.dx, 1)  # of u, for it and K to be in range
    if grid.mask is None:  # one pixel of each field then nearly always shows that all is well
        corner = u1.item(0) if u1.ndim == 2 else abs(u1[:, 0, 0]).min(initial=least)
        if abs(corner) >= least:
            return
    sizes = (np.abs(bare(position), dtype=float) for position in given)
    peaks = np.maximum(*(size.max((-2, -1), where=grid.inside, initial=0) for size in sizes))
    if np.any((peaks > 0) & (peaks < least)):
        warnings.warn(
            f"u or K is under {_TINY:g}, where float32 loses its digits. Rescale, or use float64.",
            stacklevel=3,
        )


def _corners_are_finite(values: Array) -> bool:
    if values.ndim == 2:
        return math.isfinite(values[0, 0])
    return bool(np.isfinite(values[:, 0, 0]).all())


def _deal(workers: Sequence[Callable[[int], Effort]], count: int) -> list[Effort]:
    """Call one of the workers, each on a thread of its own, with each number below ``count``.

    After an error or Ctrl-C, each finishes the field that it has. A second Ctrl-C ends the wait for
    that, so the caller must not use the workers again once anything has been raised.
    """
    numbers = iter(range(count))
    taking = threading.Lock()
    stopped = threading.Event()

    def run(worker: Callable[[int], Effort]) -> list[Effort]:
        results = []
        while not stopped.is_set():
            with taking:
                number = next(numbers, None)
            if number is None:
                break
            results.append(worker(number))
        return results

    with ThreadPoolExecutor(len(workers)) as pool:
        try:
            futures = [pool.submit(run, worker) for worker in workers]
            while True:
                done, running = wait(futures, _HEARING_SECONDS, FIRST_EXCEPTION)
                results = [result for future in done for result in future.result()]
                if not running:
                    return results
        finally:
            stopped.set()


_LIVING: "weakref.WeakSet[Solver]" = weakref.WeakSet()


def _unlock_all() -> None:
    """A thread that was solving at a fork is not in the child to finish."""
    for solver in _LIVING:
        solver._lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock_all)
