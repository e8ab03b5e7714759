"""What a worker is told about one case: how to set it up, make its inputs and read its answer."""

import inspect
import random
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from lensbench._types import Array, Mask

from .methods import Factory, Method

Arguments = tuple[Any, ...]
Function = Callable[..., Any]


class Answer(NamedTuple):
    """What a method returned, and the ``values`` in it, which are by now computed."""

    returned: Any
    values: Any


class Task(Protocol):
    """One method and its inputs, in a form that can be sent to a worker."""

    may_change_inputs: ClassVar[bool]

    @property
    def method(self) -> Method: ...

    @property
    def nbytes(self) -> int:
        """The size of one set of inputs."""

    def set_up(self, loaded: Factory) -> Function:
        """Return the function to call, from what `methods.load` gave."""

    def arguments(self) -> Arguments:
        """Return a new copy of the inputs whose answer is checked."""

    def fresh_arguments(self, chance: random.Random) -> Arguments:
        """Return new inputs for a timed call."""

    def state_of(self, arguments: Arguments) -> bytes:
        """Return bytes that change if the arguments do."""

    def answer(self, function: Function, *arguments: Any) -> Answer:
        """Call, and read the result. JAX and Dask compute nothing until then."""

    def to_time(self, function: Function, answer: Answer) -> Function:
        """Return the function itself if its result is ready, or else one that also reads it."""

    def to_send(self, answer: Answer) -> Any:
        """Return a copy of the values, for the parent to check."""

    def iterations(self, answer: Answer) -> int | None: ...


@dataclass(frozen=True)
class SolverTask:
    """A `Task` for a solver of the Neumann problem. With ``threads`` None, it uses its default."""

    method: Method
    u: Array
    spacing: float | tuple[float, float]
    mask: Mask | None
    threads: int | None = 1
    weights: Array | None = None

    may_change_inputs: ClassVar[bool] = False

    @cached_property
    def _typed_u(self) -> Array:
        return self.u.astype(self.method.options.get("dtype", self.u.dtype), copy=False)

    @property
    def nbytes(self) -> int:
        return self._typed_u.nbytes

    def set_up(self, loaded: Factory) -> Function:
        options: dict[str, Any] = {"spacing": self.spacing, "mask": self.mask}
        if self.weights is not None:
            options["weights"] = self.weights
        if self.threads is not None and self.threads > 1:
            options["threads"] = self.threads
        solver = loaded(self.u.shape[1:], **(options | self.method.options))
        solve: Function = solver.solve if hasattr(solver, "solve") else solver
        if not callable(solve):
            raise TypeError(
                "the factory must return a function of (u1, u2), or an object with solve"
            )
        return solve

    def arguments(self) -> Arguments:
        return tuple(self._typed_u.copy())

    def fresh_arguments(self, chance: random.Random) -> Arguments:
        """New arrays with new values, so that no remembered answer or warm start is of any use.

        The problem is linear, so another amplitude takes the same work.
        """
        amplitude = chance.choice((-1, 1)) * chance.uniform(0.5, 2)
        return tuple(self._typed_u * amplitude)

    def state_of(self, arguments: Arguments) -> bytes:
        return b"".join(component.tobytes() for component in arguments)

    def answer(self, function: Function, *arguments: Any) -> Answer:
        """A solver may return its map, or a record that has the map as ``values``."""
        returned = function(*arguments)
        if isinstance(returned, tuple) and not hasattr(returned, "values"):
            raise TypeError(
                "the solver returned a tuple. Return the map alone, or a record such as "
                "types.SimpleNamespace(values=solution, iterations=steps)"
            )
        return Answer(returned, np.asarray(getattr(returned, "values", returned)))

    def to_time(self, function: Function, answer: Answer) -> Function:
        # A property may compute the map, so it is not called here.
        stored = inspect.getattr_static(answer.returned, "values", answer.returned)
        return function if isinstance(stored, np.ndarray) else partial(self.answer, function)

    def to_send(self, answer: Answer) -> Array:
        values: Array = answer.values.copy()  # a solver may write its next answer to the same place
        if values.dtype.kind not in "fiu":
            kind = type(answer.returned).__name__
            raise TypeError(f"the solver returned {kind}, not an array of real numbers")
        return values

    def iterations(self, answer: Answer) -> int | None:
        reported = getattr(answer.returned, "iterations", None)
        return None if reported is None else int(reported)
