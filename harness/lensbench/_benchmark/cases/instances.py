"""What the sweep, the advice and the gate ask of a problem, and how the paper's problem answers.

A `ProblemSource` makes an `Instance` for each size. That gives a worker its task, and judges the
answers.
"""

import math
from collections import OrderedDict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Any, NamedTuple, Protocol, get_args

from lensbench._timing.failures import WorkerError
from lensbench._types import Array, Shape
from lensmass import Traits

from . import answers
from .fields import Field
from .methods import Method
from .problems import ClumpProblem, make_problem
from .records import CheckKind
from .tasks import SolverTask, Task

# The first two are padded by dct, so that every loop is compiled. The rest suit choosy solvers.
WARM_UP_SIZES = (20, 19, 16, 17, 32, 33)
_KEPT_BYTES = 1.2e9  # of instances, from round to round

Size = int | Shape
Solve = Callable[[Array], Array]
"""Returns a prepared method's answer for another u."""


class Checked(NamedTuple):
    """How an answer was checked, and anything that the user should know of it."""

    kind: CheckKind
    note: str | None = None

    def merged(self, other: "Checked") -> "Checked":
        """Return the weightier of two checks. An agreement never undoes a disagreement."""
        return max(self, other, key=lambda check: get_args(CheckKind).index(check.kind))


@dataclass(frozen=True)
class Errors:
    """An answer's errors against the truth. docs/formats.md describes the fields."""

    error: float | None = None
    rms_error: float | None = None
    exact_error: float | None = None
    exact_rms_error: float | None = None


@dataclass(frozen=True)
class Tolerance:
    """How an answer is judged.

    Attributes
    ----------
    max_error
        Replaces the method's usual limit.
    if_rough
        The remedy for an answer that is just rough.
    traits
        Those of a method of another revision, which this one may not have.
    """

    max_error: float | None = None
    if_rough: str | None = None
    traits: Traits | None = None


class Instance(Protocol):
    """A problem at one size."""

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""

    def task(self, method: Method, threads: int | None) -> Task: ...

    def fault(self, method: Method, answer: Any, tolerance: Tolerance) -> str | None:
        """Say what is wrong with an answer, if anything is."""

    def errors(self, method: Method, answer: Any, solve: Solve) -> Errors:
        """Measure the errors of a method whose answer has no fault."""

    def solve_error(self, method: Method, answer: Any) -> float | None:
        """Return the error that a `Tolerance` limits."""

    def checks(self, given: Mapping[Method, Any], tolerance: Tolerance) -> dict[Method, Checked]:
        """Say how answers with no fault are checked. With no truth, compare them now."""


class ProblemSource(Protocol):
    """A problem at every size."""

    least_power: float  # of n, in any method's time and memory
    digests: dict[str, str]  # of a user's inputs, by size

    @property
    def is_neumann(self) -> bool:
        """True if its methods are solvers, and false if they are plain functions."""

    @property
    def warm_up_sizes(self) -> Sequence[int]:
        """Small sizes, to be tried in turn. If they are not timed, no compilation is missed."""

    def refusal(self, method: Method) -> str | None:
        """Say why a method cannot be given this problem at any size, if it cannot."""

    def at(self, size: Size) -> Instance: ...

    def for_warm_up(self, n: int) -> Instance: ...

    def code(self) -> dict[str, str]:
        """Return the digests of any code of the user's that makes the problem."""

    def close(self) -> None: ...


class InstanceCache:
    """Instances by size, within a limit of memory, so that a later round need not make them."""

    def __init__(self, make: Callable[[Size], Instance]) -> None:
        self._make = make
        self._kept: OrderedDict[Size, Instance] = OrderedDict()

    def __getitem__(self, size: Size) -> Instance:
        if size not in self._kept:
            new = self._make(size)
            while self._kept and self._nbytes() + new.nbytes > _KEPT_BYTES:
                self._kept.popitem()  # the newest: sizes recur in a cycle, so the oldest is next
            self._kept[size] = new
        return self._kept[size]

    def _nbytes(self) -> int:
        return sum(instance.nbytes for instance in self._kept.values())


@dataclass(frozen=True)
class ClumpInstance:
    """The test problem of Lombardi & Bertin, with three clumps of mass, on one grid."""

    problem: ClumpProblem

    @property
    def nbytes(self) -> int:
        return 3 * self.problem.u.nbytes + self.problem.truth.nbytes

    def task(self, method: Method, threads: int | None) -> SolverTask:
        problem = self.problem
        return SolverTask(method, problem.u, problem.spacing, problem.mask, threads)

    def fault(self, method: Method, answer: Array, tolerance: Tolerance) -> str | None:
        limits = tolerance.traits, tolerance.max_error, tolerance.if_rough
        return answers.fault(method, answer, self.problem, *limits)

    def errors(self, method: Method, answer: Array, solve: Solve) -> Errors:
        """Compare the answers for noise-free u with the true map."""
        if not method.benchmark_traits.is_solver:
            return Errors()
        problem = self.problem
        figures: list[float] = []
        for u in (problem.clean, problem.exact):
            values = solve(u)
            if values.shape != problem.truth.shape:
                raise WorkerError("wrong", "the answer for noise-free input has the wrong shape")
            figures += answers.error_against(problem.truth, values, problem)
        errors = Errors(*figures)
        if not all(map(math.isfinite, astuple(errors))):
            raise WorkerError("wrong", "the answer for noise-free input is not finite")
        return errors

    def solve_error(self, method: Method, answer: Array) -> float | None:
        if not method.benchmark_traits.is_solver:
            return None
        return answers.solve_error(answer, self.problem, method.traits)

    def checks(self, given: Mapping[Method, Any], tolerance: Tolerance) -> dict[Method, Checked]:
        """Every answer has passed the same check, so there is nothing to record."""
        return {}


class PaperProblem:
    """The `ProblemSource` of the paper's three clumps. ``timed_sizes`` are not warmed up on."""

    least_power = 2.0
    is_neumann = True

    def __init__(self, field: Field, seed: int = 0, timed_sizes: Collection[int] = ()) -> None:
        self._field = field
        self._seed = seed
        self.digests: dict[str, str] = {}
        self._instances = InstanceCache(self._make)
        untimed = [n for n in WARM_UP_SIZES if n not in timed_sizes]
        self.warm_up_sizes = untimed or WARM_UP_SIZES

    def _make(self, size: Size) -> Instance:
        shape = self._field.shape(size) if isinstance(size, int) else size
        return ClumpInstance(make_problem(shape, self._field.mask(shape), self._seed))

    def refusal(self, method: Method) -> str | None:
        is_refused = self._field.is_masked and not method.traits.takes_masks
        return "it takes no mask" if is_refused else None

    def at(self, size: Size) -> Instance:
        return self._instances[size]

    def for_warm_up(self, n: int) -> Instance:
        # All masks use the same loops, and a user's may leave nothing to solve on a small grid.
        field = "disc" if self._field.is_masked else "square"
        return ClumpInstance(make_problem((n, n), field))

    def code(self) -> dict[str, str]:
        return {}

    def close(self) -> None:
        """Do nothing, since the paper's problem has no process to stop."""
