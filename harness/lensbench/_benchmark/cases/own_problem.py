"""A user's own problem as a `ProblemSource`, and the checks of answers to it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any, TypeVar

import numpy as np

from lensbench._output.errors import UsageError
from lensbench._output.tables import memory
from lensbench._timing.child import Process, Timeouts, Worker, steady_environment
from lensbench._timing.failures import HangError, WorkerError
from lensbench._types import Array

from . import answers, growth
from .instances import (
    WARM_UP_SIZES,
    Checked,
    Errors,
    Instance,
    InstanceCache,
    Size,
    Solve,
    Tolerance,
)
from .methods import FUNCTION, Method
from .problem_types import NeumannProblem
from .problem_worker import MadeProblem, PickledProblem, ProblemWorker
from .problems import GridProblem, first_order_error
from .running import search_paths
from .tasks import FunctionTask, PickledAnswer, SolverTask

_FAR_FROM_TRUTH = 0.5  # of the solution's rms: no discretisation explains such an error
_MOST_FIRST_ORDER_ERROR = 0.5  # a map of zeros has 1

Result = TypeVar("Result")


def _change_in_a_pixel(problem: GridProblem) -> float:
    """Return the rms of |u| times the side of a pixel."""
    mean_square = np.mean(problem.u[:, problem.inside].astype(float) ** 2)
    return max(problem.steps) * math.sqrt(2 * mean_square)


def _grid_problem(given: NeumannProblem) -> GridProblem:
    """Return a user's problem with the scale of its solution."""
    shape = given.u1.shape
    problem = GridProblem(
        u=np.array([given.u1, given.u2]),
        spacing=given.spacing,
        mask=given.mask,
        weights=given.weights,
        scale=1.0,
        first_order_error=first_order_error(shape),
        unknown="the answer",
    )
    rms = answers.defect(np.zeros(shape), problem, order=2, quick=False)
    # A u that is all curl has a solution of nearly zero, of which rounding is a large share.
    return replace(problem, scale=max(rms, _change_in_a_pixel(problem)) or 1.0)


@dataclass(frozen=True)
class NeumannInstance:
    """A user's `NeumannProblem` at one size."""

    problem: GridProblem
    truth: Array | None

    @property
    def nbytes(self) -> int:
        return 2 * self.problem.u.nbytes  # with any truth and weights

    def refusal(self, method: Method) -> str | None:
        """A user's solver declares nothing, and declines what it has no parameter for."""
        problem = self.problem
        if method.is_factory:
            return None
        if problem.weights is not None and not method.traits.takes_weights:
            return "it takes no weights"
        if problem.mask is not None and not method.traits.takes_masks:
            return "it takes no mask"
        if isinstance(problem.spacing, tuple) and method.is_peer:
            return "it takes square pixels only"
        return None

    def task(self, method: Method, threads: int | None) -> SolverTask:
        if refusal := self.refusal(method):
            raise WorkerError("declined", refusal)
        problem = self.problem
        return SolverTask(
            method, problem.u, problem.spacing, problem.mask, threads, problem.weights
        )

    def _share_from_truth(self, answer: Array) -> float | None:
        if self.truth is None or answer.shape != self.truth.shape:
            return None
        _, rms = answers.error_against(self.truth, answer, self.problem)
        return rms / self.problem.scale

    def fault(self, method: Method, answer: Array, tolerance: Tolerance) -> str | None:
        """An answer is right if it solves the discrete equations, or is as near to the truth."""
        problem = self.problem
        if not method.is_factory:
            # A built-in method of first order is known to be this far off where u is rough.
            rough = min(_change_in_a_pixel(problem) / problem.scale, _MOST_FIRST_ORDER_ERROR)
            problem = replace(problem, first_order_error=max(problem.first_order_error, rough))
        limit = tolerance.max_error
        fault = answers.fault(method, answer, problem, None, limit, tolerance.if_rough)
        share = self._share_from_truth(answer) if fault and method.is_factory else None
        if share is not None and share <= (limit or problem.first_order_error):
            return None
        return fault

    def errors(self, method: Method, answer: Array, solve: Solve) -> Errors:
        if self.truth is None or not method.benchmark_traits.is_solver:
            return Errors()
        largest, rms = answers.error_against(self.truth, answer, self.problem)
        return Errors(exact_error=largest, exact_rms_error=rms)

    def solve_error(self, method: Method, answer: Array) -> float | None:
        if not method.benchmark_traits.is_solver:
            return None
        return answers.solve_error(answer, self.problem, method.traits)

    def checks(self, given: Mapping[Method, Array], tolerance: Tolerance) -> dict[Method, Checked]:
        checks = {}
        for method, answer in given.items():
            share = self._share_from_truth(answer) if method.benchmark_traits.is_solver else None
            is_far = share is not None and share > max(_FAR_FROM_TRUTH, tolerance.max_error or 0)
            note = "solves the equations, but is far from the truth. Check its sign and the spacing"
            checks[method] = Checked("equations", note if is_far else None)
        return checks


@dataclass(frozen=True)
class FunctionInstance:
    """A user's `Problem` at one size. ``source`` has the process that measures errors."""

    problem: PickledProblem
    source: "OwnProblem"
    _errors: dict[Method, float] = field(default_factory=dict)  # of the answers that have passed

    @property
    def nbytes(self) -> int:
        return len(self.problem.arguments) + len(self.problem.truth or b"")

    def task(self, method: Method, threads: int | None) -> FunctionTask:
        return FunctionTask(method, self.problem.arguments, self.problem.shape, threads)

    def _measured(self, answer: bytes, truth: bytes, tolerance: Tolerance) -> tuple[float, float]:
        """Return an answer's error, and the most that is allowed."""
        error, rounding = self.source.ask(
            "its answer could not be compared",
            lambda worker: worker.call(ProblemWorker.error, self.problem.error, answer, truth),
        )
        # Whole numbers must be exact, whatever the inputs' precision.
        usual = max(rounding, self.problem.rounding) if rounding else 0.0
        return error, tolerance.max_error or usual

    def fault(self, method: Method, answer: PickledAnswer, tolerance: Tolerance) -> str | None:
        truth = self.problem.truth
        if truth is None or answer.pickled is None:
            return None
        error, allowed = self._measured(answer.pickled, truth, tolerance)
        if error <= allowed:
            self._errors[method] = error
            return None
        if error == math.inf:
            return f"wrong answer: it returned {answer.summary}, which is not the truth"
        fault = f"wrong answer: its error is {error:.2g}, where {allowed:.2g} is allowed"
        return f"{fault}. {tolerance.if_rough}" if tolerance.if_rough else fault

    def errors(self, method: Method, answer: PickledAnswer, solve: Solve) -> Errors:
        return Errors(exact_error=self._errors.get(method))

    def solve_error(self, method: Method, answer: PickledAnswer) -> float | None:
        return self._errors.get(method)

    def checks(
        self, given: Mapping[Method, PickledAnswer], tolerance: Tolerance
    ) -> dict[Method, Checked]:
        pickled = {method: answer.pickled for method, answer in given.items() if answer.pickled}
        checks = {
            method: Checked("unchecked", f"returned {answer.summary}")
            for method, answer in given.items()
            if method not in pickled
        }
        if self.problem.truth is not None:
            return checks | dict.fromkeys(pickled, Checked("truth"))
        return checks | self._compared(pickled, tolerance)

    def _compared(
        self, given: Mapping[Method, bytes], tolerance: Tolerance
    ) -> dict[Method, Checked]:
        """Compare each pair of answers. Nothing shows which of two is wrong, so both are marked."""
        alone = Checked("unchecked", "has no truth and no other answer to be compared with")
        checks = dict.fromkeys(given, alone)
        for first, second in combinations(given, 2):
            try:
                error, allowed = self._measured(given[first], given[second], tolerance)
            except WorkerError as trouble:
                found = Checked("disagreed", f"{first.label} and {second.label}: {trouble}")
            else:
                by = "" if error == math.inf else f" by {error:.2g} ({allowed:.2g} is allowed)"
                note = f"{first.label} and {second.label} disagree{by}"
                found = Checked("agreed") if error <= allowed else Checked("disagreed", note)
            for method in (first, second):
                checks[method] = checks[method].merged(found)
        return checks


def _side(size: Size) -> int:
    return size if isinstance(size, int) else max(size)


class OwnProblem:
    """The `ProblemSource` of a user's function.

    Parameters
    ----------
    label
        ``module:function``, or a name that carries the function.
    sizes
        Those that will be timed, the smallest first. The function is given a pair, in place of n,
        if they are pairs.
    memory_bytes
        A size is declined if its inputs are predicted to need more.
    timeout
        The seconds to wait for the function.
    digests
        Of the inputs that earlier rounds had, by size. New sizes are added to them.
    """

    least_power = 1.0  # n may be a length, and not the side of a square

    def __init__(
        self,
        label: str,
        sizes: Sequence[Size],
        memory_bytes: float,
        timeout: float,
        digests: Mapping[str, str] | None = None,
    ) -> None:
        self.function = Method.of(label)
        self.digests = dict(digests or {})
        self._sizes = sizes
        self._memory_bytes = memory_bytes
        self._timeout = timeout
        self._worker: Worker[ProblemWorker] | None = None
        self._instances = InstanceCache(self._make)
        self._failures: dict[Size, WorkerError] = {}
        self._peaks: dict[int, float] = {}  # by the longer side
        # No larger size than the least is known to be harmless: the work may grow as n!.
        least = _side(sizes[0])
        self.warm_up_sizes = [n for n in WARM_UP_SIZES if n < least] or [least]

    def close(self) -> None:
        if self._worker is not None:
            self._worker.close()
        self._worker = None

    def _start(self) -> Worker[ProblemWorker]:
        function = self.function
        if function.stands_for == FUNCTION and function.pickled is None:
            raise UsageError(
                f"The problem {function.label} was a function in a Python session. Sweep it again."
            )
        paths = search_paths([function])
        worker = Process(ProblemWorker, steady_environment(1), paths, Timeouts(self._timeout))
        try:
            worker.call(ProblemWorker.load, function)
        except WorkerError as error:
            worker.close()
            raise UsageError(f"Cannot load the problem {function.label}: {error}") from None
        return worker

    def ask(self, context: str, request: Callable[[Worker[ProblemWorker]], Result]) -> Result:
        """Ask the problem's process. ``context`` begins the message of a `WorkerError`."""
        if self._worker is None:
            self._worker = self._start()
        try:
            return request(self._worker)
        except WorkerError as error:
            if error.kind == "died":
                self.close()
            if error.kind == "absent":
                raise UsageError(f"Cannot use the problem {self.function.label}. {error}") from None
            raise type(error)(error.kind, f"{context}: {error}") from None

    def code(self) -> dict[str, str]:
        """Return the digests of the code that the problem has run."""
        try:
            return self.ask("", lambda worker: worker.call(ProblemWorker.code))
        except WorkerError:  # it was killed, and is asked again in the next round
            return {}

    @cached_property
    def _sample(self) -> Instance:
        """The first instance that can be made, which shows the kind of problem."""
        for size in (*self.warm_up_sizes, *self._sizes):
            try:
                return self.at(size)
            except WorkerError as error:
                trouble = error
                # A problem need not work below the sizes that were asked for.
                if size in self._sizes and error.kind != "declined":
                    break
        raise UsageError(f"Cannot use {self.function.label}: {trouble}.")

    @property
    def is_neumann(self) -> bool:
        return isinstance(self._sample, NeumannInstance)

    @property
    def has_truth(self) -> bool:
        sample: Any = self._sample
        return (sample.truth if self.is_neumann else sample.problem.truth) is not None

    @property
    def has_mask(self) -> bool:
        return isinstance(self._sample, NeumannInstance) and self._sample.problem.mask is not None

    def takes(self, method: Method) -> bool:
        """Say whether a built-in method takes a small case of the problem."""
        return isinstance(self._sample, NeumannInstance) and not self._sample.refusal(method)

    def refusal(self, method: Method) -> str | None:
        """Return None, since no method is refused at every size.

        Each size may have a mask or none, so only its instance can refuse a method.
        """
        return None

    def for_warm_up(self, n: int) -> Instance:
        return self.at(n)

    def at(self, size: Size) -> Instance:
        """Raises `WorkerError` if the function fails, or is predicted to pass the memory budget."""
        size = self._as_given(size)
        self._climb_towards(_side(size))
        return self._instances[size]

    def _as_given(self, size: Size) -> Size:
        """The function always gets a number, or always a pair."""
        if isinstance(self._sizes[0], int):
            return _side(size)
        return (size, size) if isinstance(size, int) else size

    def _climb_towards(self, n: int) -> None:
        """Make smaller sizes, until one is near enough to predict the memory of n."""
        probe = 0
        while True:
            probe = max([probe, *self._peaks])
            share = self._peaks[probe] / self._memory_bytes if probe in self._peaks else 1.0
            probe = max(growth.next_trial_size(probe, share), growth.FIRST_TRIAL_SIZE)
            if probe >= n / growth.NEAR or self._excess(probe):
                return
            try:
                self._instances[self._as_given(probe)]
            except WorkerError as error:
                if error.kind == "died":
                    return

    def _excess(self, n: int) -> str | None:
        last = max(self._peaks, default=n)
        if n <= last:
            return None
        power = growth.observed_power(self._peaks, self.least_power)
        peak = self._peaks[last] * (n / last) ** power
        if peak <= self._memory_bytes:
            return None
        budget = memory(self._memory_bytes)
        return f"its inputs take about {memory(peak)}, over the memory budget of {budget}"

    def _made(self, size: Size) -> MadeProblem:
        return self.ask(
            f"the problem's function stopped at n = {size}",
            lambda worker: worker.call(ProblemWorker.make, size),
        )

    def _make(self, size: Size) -> Instance:
        for earlier, failure in self._failures.items():  # so that no method waits for it again
            if earlier == size or (isinstance(failure, HangError) and _side(earlier) < _side(size)):
                raise failure
        if excess := self._excess(_side(size)):
            raise WorkerError("declined", excess)
        try:
            made = self._made(size)
            self._require_same_inputs(size, made.digest)
        except WorkerError as error:
            self._failures[size] = error
            raise
        self._peaks[_side(size)] = made.peak_bytes
        if isinstance(made.problem, NeumannProblem):
            return NeumannInstance(_grid_problem(made.problem), made.problem.truth)
        return FunctionInstance(made.problem, self)

    def _require_same_inputs(self, size: Size, digest: str) -> None:
        """Inputs that differ at every call are random. Others must be those of earlier rounds."""
        if size not in self._sizes or self.digests.setdefault(str(size), digest) == digest:
            return
        if self.function.pickled is None and self._made(size).digest == digest:
            raise UsageError(
                f"The problem {self.function.label} has changed since the earlier rounds: it gives "
                f"other inputs at n = {size}. Undo the change, or start a new sweep."
            )
