"""What a worker does: set solvers up, hold them, and time them on request."""

import gc
import math
import random
import tracemalloc
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import cycle, starmap
from typing import Any, TypeVar

import numpy as np

from lensbench._timing.clock import (
    WARM_BELOW,
    Reading,
    Sample,
    Stopwatch,
    Wait,
    probe_after_work,
    spin,
    stopwatch,
)
from lensbench._timing.failures import failure
from lensbench._timing.guard import LoadedModules
from lensbench._timing.tracing import (
    ChildProcesses,
    FunctionTime,
    forget_the_peak,
    peak_resident_bytes,
    profile,
    return_free_memory,
)
from lensbench._types import Array, Mask, Shape

from .methods import Factory, Method, load, load_function, load_module
from .tasks import Arguments, Function, SolverTask, Task

_SAMPLE_SECONDS = 0.01  # a sample is as many calls as fill this
_PLAIN_SAMPLE_SECONDS = 0.03
_MOST_PLAIN_CALLS = 200
_WRONG_SLOPE = 0.5  # the median error in dK/dx that counts as wrong, where the truth is 1
_RESIDENT_SLACK = 2e6  # bytes of code and of rounding to pages, which are not the solver's
_BATCH_BYTES = 256 * 1024  # of inputs made ahead of their calls
_LARGEST_BATCH = 1000  # calls
_LEAST_READING = 2e-5  # seconds: in a shorter one, reading the clock would show
_COPYING_SECONDS = 0.05  # the most that a sample spends on copies of its inputs
_PROFILE_BYTES = 2**27  # likewise, for a profile

Result = TypeVar("Result")


@dataclass(frozen=True)
class Prepared:
    """A worker's reply once it has set a case up."""

    setup_seconds: float
    first_seconds: float  # of the first call, which may finish the set-up
    seconds: float  # a first estimate
    loops: int
    values: Any
    iterations: int | None


@dataclass(frozen=True)
class FirstUse:
    """The first set-up and call at a size. ``peak_bytes`` counts no inputs and no child process."""

    seconds: float
    peak_bytes: int
    input_bytes: int
    uses_processes: bool


@dataclass(frozen=True)
class ProbedSample:
    """One timing sample, with a probe of how busy the machine was.

    ``probe`` is the slower of those on either side of the sample, in seconds.
    """

    sample: Sample
    probe: float


@dataclass(frozen=True)
class FirstCall:
    """The result and the cost of a solver's first call.

    ``peak_bytes`` is how far the process grew, with the inputs, the set-up and the result.
    """

    setup_seconds: float
    seconds: float
    peak_bytes: int


@dataclass(frozen=True)
class _PreparedCase:
    """A case that is set up. ``timed`` makes some calls, at most ``batch`` of them."""

    task: Task
    function: Function
    to_time: Function
    timed: Callable[[int], Reading]
    batch: int
    loops: int
    seconds: float
    ballast: bytearray | None = None

    def sample(self, loops: int) -> Sample:
        batches = math.ceil(loops / self.batch)
        calls = loops // batches
        return Sample.of([self.timed(calls) for _ in range(batches)], calls)


def _loops(seconds: float) -> int:
    """Return the number of such calls in a sample."""
    return max(1, round(_SAMPLE_SECONDS / max(seconds, 1e-6)))


class SolverWorker:
    """The part of a worker process that sets solvers up and times them on request.

    It holds cases that are set up, each under a key.
    """

    def __init__(self, watch: Stopwatch = stopwatch, seed: int | None = None) -> None:
        self._chance = random.Random(seed)  # unseeded in use: each process must differ
        self._watch = watch
        self._ledger = LoadedModules()
        self._factories: dict[Method, Factory] = {}
        self._cases: dict[Hashable, _PreparedCase] = {}

    def load(self, method: Method, is_solver: bool = True) -> None:
        self._factories[method] = load(method) if is_solver else load_function(method)

    def code(self) -> dict[str, str]:
        """Say which code the loaded methods have run so far."""
        return self._ledger.fingerprints({method.module for method in self._factories})

    def library_methods(self) -> dict[str, dict[str, Any] | None]:
        """Return the library's methods by name.

        Each with the fields of its traits, unless the library is too old to declare them.
        """
        library = load_module("lensmass")
        if not hasattr(library, "traits"):
            return dict.fromkeys(library.methods())
        return {name: asdict(library.traits(name)) for name in library.methods()}

    def warm_up(self, task: Task) -> float:
        """Solve once, so that imports and compilation fall in no later timing."""
        seconds = self._watch(partial(self._set_up_and_call, task, task.arguments()), 1).own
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
        function, setup = self._once(partial(self._set_up, task))
        fresh = partial(task.fresh_arguments, self._chance)

        first = self._timed(partial(task.answer, function), fresh, 1).own if thorough else None
        arguments = task.arguments()
        state = task.state_of(arguments)
        answer, seconds = self._once(partial(task.answer, function, *arguments))
        values = task.to_send(answer)
        to_time = task.to_time(function, answer)
        has_changed = task.state_of(arguments) != state
        if has_changed and not task.may_change_inputs:
            raise RuntimeError("the solver wrote to its input")
        first = first or seconds
        seconds = min(seconds, first)  # the least, so that one stall cannot shorten every sample
        if seconds < _SAMPLE_SECONDS / 4:
            seconds = min(self._timed(to_time, fresh, 1).own for _ in range(3))
        batch = min(max(1, _BATCH_BYTES // task.nbytes), _LARGEST_BATCH)
        timed = partial(self._timed, to_time, fresh)
        case = _PreparedCase(
            task, function, to_time, timed, batch, _loops(seconds), seconds, ballast
        )
        if task.may_change_inputs:
            case = self._with_affordable_copies(case, None if has_changed else arguments)
        self._cases[key] = case
        return Prepared(setup, first, case.seconds, case.loops, values, task.iterations(answer))

    def prepare_in_one_call(self, key: Hashable, task: Task) -> tuple[Prepared, ProbedSample]:
        """Set a very slow case up. Its first call gives both the answer and a sample."""
        function, setup = self._once(partial(self._set_up, task))
        arguments = task.arguments()
        answers = []  # the stopwatch returns only times
        before = probe_after_work(self._watch, 0.0)  # the last size's call has only just ended
        reading = self._watch(lambda: answers.append(task.answer(function, *arguments)), 1)
        after = probe_after_work(self._watch, before)

        (answer,) = answers
        to_time = task.to_time(function, answer)
        timed = partial(self._timed, to_time, partial(task.fresh_arguments, self._chance))
        seconds = reading.own
        self._cases[key] = _PreparedCase(task, function, to_time, timed, 1, 1, seconds)
        values = task.to_send(answer)
        prepared = Prepared(setup, seconds, seconds, 1, values, task.iterations(answer))
        return prepared, ProbedSample(Sample.of([reading], 1), max(before, after))

    def _with_affordable_copies(
        self, case: _PreparedCase, unchanged: Arguments | None
    ) -> _PreparedCase:
        """Fit a case's loop to inputs that may take far longer to copy than a call takes.

        A look-up in a large table cannot be timed one call at a time. So such calls share a copy,
        if a call was seen to leave one ``unchanged``.
        """
        seconds = case.seconds
        if seconds < _LEAST_READING:
            seconds = min(case.timed(case.batch).own for _ in range(3))
        if unchanged is not None and seconds * case.batch < _LEAST_READING:
            shared = partial(self._timed, case.to_time, lambda: unchanged)
            return replace(case, timed=shared, batch=_LARGEST_BATCH, seconds=seconds)
        _, copying = self._once(case.task.arguments)
        loops = max(1, min(case.loops, int(_COPYING_SECONDS / copying)))
        return replace(case, loops=loops, seconds=seconds)

    def prepare_plainly(
        self, key: Hashable, method: Method, shape: Shape, mask: Mask | None, threads: int | None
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
        task = SolverTask(method, u, 1 / max(shape), mask, threads)
        solve, setup = self._once(partial(self._set_up, task))
        answer, seconds = self._once(partial(task.answer, solve, *u))
        to_time = task.to_time(solve, answer)

        def timed(calls: int) -> Reading:
            u[0, 0, 0] += 1  # so that no answer can be reused
            return self._watch(partial(to_time, *u), calls)

        # Small arrays fit in memory that the process already has, and so do not show.
        peak = max(peak_resident_bytes() - before, 3 * u[0].nbytes)
        loops = max(1, min(_MOST_PLAIN_CALLS, round(_PLAIN_SAMPLE_SECONDS / seconds)))
        self._cases[key] = _PreparedCase(task, solve, to_time, timed, 1, loops, seconds)
        return FirstCall(setup, seconds, peak)

    def takes(self, method: Method, shape: Shape, threads: int | None) -> bool:
        """Say whether a solver takes a shape. It may decline in its set-up or its first call."""
        u = np.zeros((2, *shape), method.options.get("dtype", float))  # no memory until it is used
        try:
            solve = self._set_up(SolverTask(method, u, 1 / max(shape), None, threads))
            u[0, 0, 0] = 1  # an iteration may divide by the norm of u
            solve(*u)
        except Exception as error:  # any other trouble is told when the grid is timed
            return failure(error)[0] != "declined"
        return True

    def check_slope(self, key: Hashable, mask: Mask | None) -> None:
        """Raise unless u = (1, 0) gives a slope near 1. This takes no memory for a true map."""
        task = self._cases[key].task
        assert isinstance(task, SolverTask)
        u = task.u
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

    def probed_sample(self, key: Hashable, wait: Wait | None = None) -> ProbedSample | None:
        """Take a sample between two probes. Returns None if the wait for quiet was in vain."""
        if wait is not None and not wait.succeeds(self._watch):
            return None
        case = self._cases[key]
        before = self._watch(spin, 1).own
        if case.seconds < WARM_BELOW:
            case.sample(1)
            before = probe_after_work(self._watch, before)
        sample = case.sample(case.loops)
        after = probe_after_work(self._watch, before)
        return ProbedSample(sample, max(before, after))

    def _set_up(self, task: Task) -> Function:
        return task.set_up(self._factories[task.method])

    def _set_up_and_call(self, task: Task, arguments: Arguments) -> Function:
        function = self._set_up(task)
        task.answer(function, *arguments)
        return function

    def _once(self, step: Callable[[], Result]) -> tuple[Result, float]:
        """Return a step's result, and its time."""
        results: list[Result] = []  # the stopwatch returns only times
        seconds = self._watch(lambda: results.append(step()), 1).own
        return results.pop(), seconds

    def _timed(self, function: Function, fresh: Callable[[], Arguments], calls: int) -> Reading:
        inputs = [fresh() for _ in range(calls)]
        if calls == 1:
            return self._watch(starmap(function, inputs).__next__, 1)
        # This loop runs in C. One in Python would add 40 ns to each call.
        return self._watch(partial(deque, starmap(function, inputs), 0), 1).over(calls)

    def profile(self, key: Hashable, loops: int) -> list[FunctionTime]:
        case = self._cases[key]
        count = min(loops, max(1, _PROFILE_BYTES // case.task.nbytes))
        inputs = [case.task.fresh_arguments(self._chance) for _ in range(count)]
        return profile(starmap(case.to_time, cycle(inputs)).__next__, loops)

    def profile_set_up(self, task: Task) -> list[FunctionTime]:
        """Profile a set-up and its first call."""
        return profile(partial(self._set_up_and_call, task, task.arguments()), 1)

    def answer(self, key: Hashable, u: Array) -> Any:
        """Solve for another u."""
        case = self._cases[key]
        return case.task.to_send(case.task.answer(case.function, *u))

    def first_use(self, task: Task) -> FirstUse:
        """Measure a set-up and a call together, before any cache has seen this size.

        NumPy's allocations are traced exactly. What C code takes for itself shows only in the peak
        of the resident size, which is rough.
        """
        tracemalloc.start()
        arguments = task.arguments()
        input_bytes = max(tracemalloc.get_traced_memory()[0], task.nbytes)
        tracemalloc.stop()

        children = ChildProcesses()
        return_free_memory()
        forget_the_peak()
        before = peak_resident_bytes()
        tracemalloc.start()
        try:
            function, seconds = self._once(partial(self._set_up_and_call, task, arguments))
            traced = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        uses_processes = children.were_used()
        del function  # only now, since it may hold a pool of processes
        untraced = peak_resident_bytes() - before - traced
        # A little is only gaps in the heap. It fades in, so that no small change makes a jump.
        slack = _RESIDENT_SLACK + traced / 4
        counted = min(untraced, 2 * (untraced - slack))
        return FirstUse(seconds, traced + max(round(counted), 0), input_bytes, uses_processes)

    def release(self) -> None:
        self._cases.clear()
        gc.collect()
