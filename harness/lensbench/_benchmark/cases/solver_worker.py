"""What a worker does: set solvers up, hold them, and time them on request."""

import gc
import inspect
import math
import random
import tracemalloc
from collections.abc import Callable, Hashable
from dataclasses import asdict, dataclass
from functools import partial
from itertools import cycle, starmap
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lensbench._timing.clock import WARM_BELOW, Reading, Sample, Stopwatch, Wait, spin, stopwatch
from lensbench._timing.failures import failure
from lensbench._timing.guard import Ledger
from lensbench._timing.tracing import (
    FunctionTime,
    forget_the_peak,
    peak_resident_bytes,
    profile,
    return_free_memory,
)
from lensbench._types import Array, Mask, Shape, Solve

from .methods import Factory, Method, load, load_module

_SAMPLE_SECONDS = 0.01  # a sample is as many calls as fill this
_PLAIN_SAMPLE_SECONDS = 0.03
_MOST_PLAIN_CALLS = 200
_WRONG_SLOPE = 0.5  # the median error in dK/dx that counts as wrong, where the truth is 1
_RESIDENT_SLACK = 2e6  # bytes of code and of rounding to pages, which are not the solver's
_BATCH_BYTES = 256 * 1024  # of inputs made ahead of their calls
_PROFILE_BYTES = 2**27  # likewise, for a profile

Result = TypeVar("Result")


@dataclass(frozen=True)
class Task:
    """All that a worker is told about one case."""

    method: Method
    u: Array
    spacing: float
    mask: Mask | None
    threads: int = 1


@dataclass(frozen=True)
class Prepared:
    setup_seconds: float
    first_seconds: float  # of the first call, which may finish the set-up
    seconds: float  # a first estimate
    loops: int
    values: Array
    iterations: int | None


@dataclass(frozen=True)
class FirstUse:
    seconds: float
    peak_bytes: int  # beyond the inputs


@dataclass(frozen=True)
class Probed:
    """``probe`` is the slower of those on either side of the sample, in seconds."""

    sample: Sample
    probe: float


@dataclass(frozen=True)
class FirstCall:
    """``peak_bytes`` is how far the process grew, with the inputs, the set-up and the result."""

    setup_seconds: float
    seconds: float
    peak_bytes: int


@dataclass(frozen=True)
class _Held:
    """A case that is set up. ``timed`` makes some calls, at most ``batch`` of them."""

    solve: Solve
    eager: Solve
    u: Array
    timed: Callable[[int], Reading]
    batch: int
    loops: int
    seconds: float
    ballast: bytearray | None = None

    def sample(self, loops: int) -> Sample:
        batches = math.ceil(loops / self.batch)
        calls = loops // batches
        return Sample.of([self.timed(calls) for _ in range(batches)], calls)


def _fresh(u: Array, chance: random.Random) -> tuple[Array, Array]:
    """New arrays with new values, so that no remembered answer or warm start is of any use.

    The problem is linear, so another amplitude takes the same work.
    """
    u1, u2 = u * (chance.choice((-1, 1)) * chance.uniform(0.5, 2))
    return u1, u2


class _Answer(NamedTuple):
    """What a solver returned, and the K in it."""

    returned: Any
    values: Array


def _answer(solve: Solve, u1: Array, u2: Array) -> _Answer:
    """Solve, and read K. JAX and Dask compute nothing until then.

    A solver may return K itself, or a record that has it as ``values``.
    """
    returned = solve(u1, u2)
    if isinstance(returned, tuple) and not hasattr(returned, "values"):
        raise TypeError(
            "the solver returned a tuple. Return K alone, or a record such as "
            "types.SimpleNamespace(values=K, iterations=steps)"
        )
    return _Answer(returned, np.asarray(getattr(returned, "values", returned)))


def _eager(solve: Solve, answer: _Answer) -> Solve:
    """Return the function to time. A solver that has its K in NumPy already is left as it is."""
    stored = inspect.getattr_static(answer.returned, "values", answer.returned)  # not a property
    return solve if isinstance(stored, np.ndarray) else partial(_answer, solve)


def _real_values(answer: _Answer) -> Array:
    values = answer.values.copy()  # a solver may write its next answer to the same place
    if values.dtype.kind not in "fiu":
        raise TypeError(
            f"the solver returned {type(answer.returned).__name__}, not an array of real numbers"
        )
    return values


class SolverWorker:
    def __init__(self, watch: Stopwatch = stopwatch, seed: int | None = None) -> None:
        self._chance = random.Random(seed)  # unseeded in use: each process must differ
        self._watch = watch
        self._ledger = Ledger()
        self._factories: dict[Method, Factory] = {}
        self._cases: dict[Hashable, _Held] = {}

    def load(self, method: Method) -> None:
        self._factories[method] = load(method)

    def code(self) -> dict[str, str]:
        """Say which code the loaded methods have run so far."""
        return self._ledger.fingerprints({method.module for method in self._factories})

    def library_methods(self) -> dict[str, dict[str, Any] | None]:
        """Each with the fields of its traits, unless the library is too old to declare them."""
        library = load_module("lensmass")
        if not hasattr(library, "traits"):
            return dict.fromkeys(library.methods())
        return {name: asdict(library.traits(name)) for name in library.methods()}

    def warm_up(self, task: Task) -> float:
        """Solve once, so that imports and compilation fall in no later timing."""
        seconds = self._watch(lambda: _answer(self._set_up(task), *task.u.copy()), 1).own
        gc.collect()
        gc.freeze()  # so that a collection inside a timed call has little to visit
        return seconds

    def prepare(self, key: Hashable, task: Task, thorough: bool = True) -> Prepared:
        """Set a case up, calibrate its loop, and return an answer from a call after the first.

        Unless ``thorough``, the first call gives the answer: for a slow case seen before.
        """
        self._cases.pop(key, None)
        # Shift what follows in memory, so that a lucky alignment does not repeat in each process.
        ballast = bytearray(self._chance.randrange(1024, 65536))
        solve, setup = self._once(partial(self._set_up, task))
        u = task.u.astype(task.method.options.get("dtype", float))

        first = self._timed(partial(_answer, solve), u, 1).own if thorough else None
        answer, seconds = self._once(partial(_answer, solve, *u))
        values = _real_values(answer)
        eager = _eager(solve, answer)
        reported = getattr(answer.returned, "iterations", None)
        iterations = None if reported is None else int(reported)
        if not np.array_equal(u, task.u.astype(u.dtype, copy=False)):
            raise RuntimeError("the solver wrote to its input")
        first = first or seconds
        seconds = min(seconds, first)  # the least, so that one stall cannot shorten every sample
        if seconds < _SAMPLE_SECONDS / 4:
            seconds = min(self._timed(eager, u, 1).own for _ in range(3))
        loops = max(1, round(_SAMPLE_SECONDS / max(seconds, 1e-6)))
        batch = max(1, _BATCH_BYTES // u.nbytes)
        timed = partial(self._timed, eager, u)
        self._cases[key] = _Held(solve, eager, u, timed, batch, loops, seconds, ballast)
        return Prepared(setup, first, seconds, loops, values, iterations)

    def prepare_plainly(
        self, key: Hashable, method: Method, shape: Shape, mask: Mask | None, threads: int
    ) -> FirstCall:
        """Set a case up as a user's script would, in a worker that has done no other.

        What a temporary array costs depends on the largest array that the process has freed so
        far. So the inputs are made here, and are changed in place.
        """
        forget_the_peak()
        before = peak_resident_bytes()
        if mask is not None:  # it is one of the inputs, but is here already
            before -= mask.nbytes
        dtype = method.options.get("dtype", "float64")
        u = np.random.default_rng(0).standard_normal((2, *shape), dtype)
        task = Task(method, u, 1 / max(shape), mask, threads)
        solve, setup = self._once(partial(self._set_up, task))
        answer, seconds = self._once(partial(_answer, solve, *u))
        eager = _eager(solve, answer)

        def timed(calls: int) -> Reading:
            u[0, 0, 0] += 1  # so that no answer can be reused
            return self._watch(partial(eager, *u), calls)

        # Small arrays fit in memory that the process already has, and so do not show.
        peak = max(peak_resident_bytes() - before, 3 * u[0].nbytes)
        loops = max(1, min(_MOST_PLAIN_CALLS, round(_PLAIN_SAMPLE_SECONDS / seconds)))
        self._cases[key] = _Held(solve, eager, u, timed, 1, loops, seconds)
        return FirstCall(setup, seconds, peak)

    def takes(self, method: Method, shape: Shape, threads: int) -> bool:
        """Say whether a solver takes a shape. It may decline in its set-up or its first call."""
        u = np.zeros((2, *shape), method.options.get("dtype", float))  # no memory until it is used
        try:
            solve = self._set_up(Task(method, u, 1 / max(shape), None, threads))
            u[0, 0, 0] = 1  # an iteration may divide by the norm of u
            solve(*u)
        except Exception as error:  # any other trouble is told when the grid is timed
            return failure(error)[0] != "declined"
        return True

    def check_slope(self, key: Hashable, mask: Mask | None) -> None:
        """Raise unless u = (1, 0) gives a slope near 1. This takes no memory for a true map."""
        u = self._cases[key].u
        u[0] = 1
        u[1] = 0
        values = self.answer(key, u)
        if values.shape != u[0].shape:
            raise RuntimeError(f"the answer has shape {values.shape}, not {u[0].shape}")
        slopes = np.diff(values) * max(values.shape)
        if mask is not None:
            slopes = slopes[mask[:, 1:] & mask[:, :-1]]
        if slopes.size and not np.median(abs(slopes - 1)) < _WRONG_SLOPE:
            raise RuntimeError("wrong answer for a constant u")

    def sample(self, key: Hashable, loops: int, warm: bool) -> Sample:
        case = self._cases[key]
        warming = case.sample(1) if warm else None
        return case.sample(loops).after(warming)

    def probed_sample(self, key: Hashable, wait: Wait | None = None) -> Probed | None:
        """Take a sample between two probes. Returns None if the wait for quiet was in vain."""
        if wait is not None and not wait.succeeds(self._watch):
            return None
        case = self._cases[key]
        if case.seconds < WARM_BELOW:
            case.sample(1)
        before = self._watch(spin, 1).own
        sample = case.sample(case.loops)
        after = self._watch(spin, 1).own
        return Probed(sample, max(before, after))

    def _set_up(self, task: Task) -> Solve:
        """Call the factory, and return the function that is timed."""
        options: dict[str, Any] = {"spacing": task.spacing, "mask": task.mask}
        if task.threads > 1:
            options["threads"] = task.threads
        factory = self._factories[task.method]
        solver = factory(task.u.shape[1:], **(options | task.method.options))
        solve: Solve = solver.solve if hasattr(solver, "solve") else solver
        if not callable(solve):
            raise TypeError(
                "the factory must return a function of (u1, u2), or an object with solve"
            )
        return solve

    def _once(self, step: Callable[[], Result]) -> tuple[Result, float]:
        """Return a step's result, and its time."""
        results: list[Result] = []  # the stopwatch returns only times
        seconds = self._watch(lambda: results.append(step()), 1).own
        return results.pop(), seconds

    def _timed(self, solve: Solve, u: Array, calls: int) -> Reading:
        inputs = [_fresh(u, self._chance) for _ in range(calls)]
        return self._watch(starmap(solve, inputs).__next__, calls)

    def profile(self, key: Hashable, loops: int) -> list[FunctionTime]:
        case = self._cases[key]
        count = min(loops, max(1, _PROFILE_BYTES // case.u.nbytes))
        inputs = [_fresh(case.u, self._chance) for _ in range(count)]
        return profile(starmap(case.eager, cycle(inputs)).__next__, loops)

    def profile_set_up(self, task: Task) -> list[FunctionTime]:
        """Of a set-up and its first call."""
        return profile(lambda: _answer(self._set_up(task), *task.u), 1)

    def answer(self, key: Hashable, u: Array) -> Array:
        return _real_values(_answer(self._cases[key].solve, *u))

    def first_use(self, task: Task) -> FirstUse:
        """Measure a set-up and a call together, before any cache has seen this size.

        NumPy's allocations are traced exactly. What C code takes for itself shows only in the peak
        of the resident size, which is rough.
        """
        u = task.u.astype(task.method.options.get("dtype", float))
        return_free_memory()
        forget_the_peak()
        before = peak_resident_bytes()
        tracemalloc.start()
        try:
            seconds = self._watch(lambda: _answer(self._set_up(task), *u), 1).own
            traced = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        untraced = peak_resident_bytes() - before - traced
        # A little is only gaps in the heap. It fades in, so that no small change makes a jump.
        slack = _RESIDENT_SLACK + traced / 4
        counted = min(untraced, 2 * (untraced - slack))
        return FirstUse(seconds, traced + max(round(counted), 0))

    def release(self) -> None:
        self._cases.clear()
        gc.collect()
