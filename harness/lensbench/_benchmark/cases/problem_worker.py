"""The worker that runs a user's problem function, and its measure of error.

It has a process of its own, so that every method gets the same inputs even if they are random,
and so that a problem that crashes or hangs loses no measurement.
"""

import gc
import hashlib
import math
import pickle
from dataclasses import dataclass
from typing import Any, NamedTuple

import cloudpickle

from lensbench._timing.failures import NoSuchMethodError
from lensbench._timing.guard import LoadedModules
from lensbench._timing.tracing import forget_the_peak, peak_resident_bytes, return_free_memory
from lensbench._types import Shape

from .agreement import USUAL_ROUNDING, default_error, rounding_of
from .methods import Method, with_options
from .problem_types import NeumannProblem, Problem


@dataclass(frozen=True)
class PickledProblem:
    """A `Problem` as bytes, so that the process that drives the workers imports none of its code.

    ``shape`` is that of the first argument, and ``rounding`` is the error that the arguments'
    precision may leave.
    """

    arguments: bytes
    truth: bytes | None
    error: bytes
    shape: tuple[int, ...] | None
    rounding: float


@dataclass(frozen=True)
class MadeProblem:
    """A problem at one size, a digest of its data, and the memory that making it took."""

    problem: PickledProblem | NeumannProblem
    digest: str
    peak_bytes: int


class MeasuredError(NamedTuple):
    """An answer's error, and the most that rounding explains."""

    error: float
    rounding: float


def _shape_of(value: Any) -> tuple[int, ...] | None:
    if hasattr(value, "shape"):
        return tuple(value.shape)
    if not isinstance(value, list | tuple):
        return (len(value),) if hasattr(value, "__len__") else None
    has_rows = bool(value) and isinstance(value[0], list | tuple)
    return (len(value), *(_shape_of(value[0]) or ())) if has_rows else (len(value),)


def _pickled(problem: Problem) -> PickledProblem:
    try:
        arguments = cloudpickle.dumps(problem.arguments)
        truth = None if problem.truth is None else cloudpickle.dumps(problem.truth)
        error = cloudpickle.dumps(problem.error)
    except Exception as cause:  # pickling runs the user's own code, which may raise anything
        raise NoSuchMethodError(
            f"Its Problem cannot be copied for each call ({cause}). Give data such as lists and "
            "arrays, and no generators or open files."
        ) from None
    shape = _shape_of(problem.arguments[0]) if problem.arguments else None
    return PickledProblem(arguments, truth, error, shape, rounding_of(*problem.arguments))


def _digest(*parts: bytes) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()[:12]


class ProblemWorker:
    """The part of a worker process that runs a user's problem function and measures errors."""

    def __init__(self) -> None:
        self._ledger = LoadedModules()

    def load(self, function: Method) -> None:
        self._make = with_options(function)
        self._module = function.module

    def code(self) -> dict[str, str]:
        """Say which code the problem has run so far."""
        return self._ledger.fingerprints({self._module})

    def make(self, size: int | Shape) -> MadeProblem:
        gc.collect()
        return_free_memory()
        forget_the_peak()
        before = peak_resident_bytes()
        problem = self._make(size)
        peak = max(peak_resident_bytes() - before, 0)
        if isinstance(problem, NeumannProblem):
            data = pickle.dumps(problem)
            return MadeProblem(problem, _digest(data), max(peak, len(data)))
        if not isinstance(problem, Problem):
            raise NoSuchMethodError(
                f"It returned {type(problem).__name__}. Return lensbench.Problem(*arguments) or "
                "lensbench.NeumannProblem(u1, u2)."
            )
        pickled = _pickled(problem)
        digest = _digest(pickled.arguments, pickled.truth or b"")
        return MadeProblem(pickled, digest, max(peak, len(pickled.arguments)))

    def error(self, function: bytes, answer: bytes, truth: bytes) -> MeasuredError:
        """Measure an answer against the truth, or against another answer. All three are pickled."""
        own_error = pickle.loads(function)
        values = pickle.loads(answer), pickle.loads(truth)
        rounding = rounding_of(*values)
        if own_error is None:
            return MeasuredError(default_error(*values), rounding)
        error = abs(float(own_error(*values)))
        return MeasuredError(math.inf if math.isnan(error) else error, rounding or USUAL_ROUNDING)
