"""A worker that solves on one grid as a user's script would, and measures what that costs.

What a temporary array costs depends on the allocator, and on the largest array that the process
has freed so far. So each grid gets a process of its own, which frees nothing large beforehand.
"""

import re
import resource
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lensbench._benchmark.cases.methods import Method, load
from lensbench._benchmark.cases.solver_worker import Solve, set_up, values_of
from lensbench._timing.clock import Stopwatch, stopwatch
from lensbench._types import Mask, Shape

_WARM_UP_SIZE = 20
_SAMPLE_SECONDS = 0.03
_WRONG_SLOPE = 0.5  # the median error in dK/dx that counts as wrong, where the truth is 1


class FirstCall(NamedTuple):
    """``peak_bytes`` is how far the process grew, with the inputs, the set-up and the result."""

    setup_seconds: float
    seconds: float
    peak_bytes: int


def _peak_resident_bytes() -> int:
    with suppress(OSError):  # on Linux, getrusage would count the parent process too
        found = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
        if found:
            return 1024 * int(found[1])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if sys.platform == "darwin":  # which counts bytes, where the others count kilobytes
        return peak
    return 1024 * peak


def _forget_the_peak() -> None:
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # on Linux, this resets VmHWM


class PlainWorker:
    _solve: Solve

    def __init__(self, watch: Stopwatch = stopwatch) -> None:
        self._watch = watch

    def _warm_up(self, factory: Any, method: Method, masked: bool, threads: int) -> None:
        """Import and compile. A solver that cannot do this small grid may still do the real one."""
        shape = (_WARM_UP_SIZE, _WARM_UP_SIZE)
        mask = None
        if masked:
            mask = np.tri(_WARM_UP_SIZE, dtype=bool)
        with suppress(Exception):
            solve = set_up(factory, method, shape, 1 / _WARM_UP_SIZE, mask, threads)
            solve(np.ones(shape), np.ones(shape))

    def begin(self, method: Method, shape: Shape, mask: Mask | None, threads: int) -> FirstCall:
        factory = load(method)
        self._warm_up(factory, method, mask is not None, threads)
        _forget_the_peak()
        before = _peak_resident_bytes()
        if mask is not None:  # it is one of the inputs, but is here already
            before -= mask.nbytes

        dtype = method.options.get("dtype", "float64")
        generator = np.random.default_rng(0)
        self._u = [generator.standard_normal(shape, dtype) for _ in range(2)]
        self._mask = mask

        def make_solver() -> None:
            self._solve = set_up(factory, method, shape, 1 / max(shape), mask, threads)

        setup_seconds = self._watch(make_solver, 1).own
        self._seconds = self._watch(partial(self._solve, *self._u), 1).own
        # Small arrays fit in memory that the process already has, and so do not show.
        peak = max(_peak_resident_bytes() - before, 3 * self._u[0].nbytes)
        return FirstCall(setup_seconds, self._seconds, peak)

    def sample(self) -> float:
        """Seconds per call, in a short loop. The input changes, so that no answer can be reused."""
        loops = max(1, min(200, round(_SAMPLE_SECONDS / self._seconds)))
        total = 0.0
        for _ in range(loops):
            self._u[0][0, 0] += 1
            total += self._watch(partial(self._solve, *self._u), 1).own
        self._seconds = total / loops
        return self._seconds

    def check(self) -> None:
        """Raise unless u = (1, 0) gives a slope near 1. A fast wrong answer must not be advised."""
        u1, u2 = self._u
        u1.fill(1)
        u2.fill(0)
        values = values_of(self._solve(u1, u2))
        if values.shape != u1.shape:
            raise RuntimeError(f"the answer has shape {values.shape}, not {u1.shape}")
        slopes = np.diff(values) * max(u1.shape)
        if self._mask is not None:
            slopes = slopes[self._mask[:, 1:] & self._mask[:, :-1]]
        if slopes.size and not np.median(abs(slopes - 1)) < _WRONG_SLOPE:
            raise RuntimeError("wrong answer for a constant u")
