"""What a worker is told about one case: how to set it up, make its inputs and read its answer."""

import inspect
import io
import pickle
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from lensbench._output.tables import counted
from lensbench._timing.failures import NoSuchMethodError
from lensbench._types import Array, Mask

from .methods import Factory, Method

Arguments = tuple[Any, ...]
Function = Callable[..., Any]

# Their arrays are computed by the time they are returned. To read one may cost a needless copy.
_EAGER_PACKAGES = ("numpy", "pandas", "polars", "pyarrow", "scipy", "torch", "astropy", "PIL")


def as_array(value: Any) -> Any:
    """Return a value as a NumPy array. A tensor that records its gradient must be detached."""
    return np.asarray(value.detach() if getattr(value, "requires_grad", False) else value)


def _function_from(made: Any) -> Function:
    """Return what a factory's result is called by."""
    function: Function = made.solve if hasattr(made, "solve") else made
    if not callable(function):
        raise TypeError("the factory must return the function to time, or an object with solve")
    return function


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
        # A user's default may be several threads. That of a built-in method is one.
        if self.threads is not None and (self.threads > 1 or self.method.is_factory):
            options["threads"] = self.threads
        return _function_from(loaded(self.u.shape[1:], **(options | self.method.options)))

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
        values = getattr(returned, "values", returned)
        is_a_method = callable(values)  # as a torch tensor has
        return Answer(returned, as_array(returned if is_a_method else values))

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


class PickledAnswer(NamedTuple):
    """Any function's answer, and a few words on it. ``pickled`` is None if it is unchecked."""

    pickled: bytes | None
    summary: str


def _computed(value: Any) -> Any:
    """Return a lazy result with its work done, and any other as the very same object."""
    if isinstance(value, tuple) and value and not isinstance(value[0], int | float | str):
        parts = tuple(map(_computed, value))
        is_same = all(new is old for new, old in zip(parts, value, strict=True))
        return value if is_same else parts
    if inspect.iscoroutine(value):
        value.close()
        raise TypeError("it returned a coroutine. Time a function that calls asyncio.run")
    if isinstance(value, Iterator) and not isinstance(value, io.IOBase):
        return list(value)
    if hasattr(type(value), "__dask_graph__"):
        return value.compute()
    package = type(value).__module__.partition(".")[0]
    if hasattr(type(value), "__array__") and package not in _EAGER_PACKAGES:
        return np.asarray(value)
    return value


@dataclass(frozen=True)
class FunctionTask:
    """A `Task` for any function. Its arguments are ``pickled``, and ``shape`` is the first's."""

    method: Method
    pickled: bytes
    shape: tuple[int, ...] | None
    threads: int | None

    may_change_inputs: ClassVar[bool] = True

    @property
    def nbytes(self) -> int:
        return len(self.pickled)

    def set_up(self, loaded: Factory) -> Function:
        options = {} if self.threads is None else {"threads": self.threads}
        return _function_from(loaded(self.shape, **(options | self.method.options)))

    def arguments(self) -> Arguments:
        arguments: Arguments = pickle.loads(self.pickled)
        return arguments

    def fresh_arguments(self, chance: random.Random) -> Arguments:
        return self.arguments()

    def state_of(self, arguments: Arguments) -> bytes:
        return _pickled(arguments) or b""  # they could be pickled before the call

    def answer(self, function: Function, *arguments: Any) -> Answer:
        try:
            returned = function(*arguments)
        except TypeError:
            self._require_signature(function, arguments)
            raise
        return Answer(returned, _computed(returned))

    def _require_signature(self, function: Function, arguments: Arguments) -> None:
        """A function that cannot take the arguments is bad usage, and no failed measurement."""
        try:
            inspect.signature(function).bind(*arguments)
        except ValueError:  # it is compiled, and has no signature
            return
        except TypeError as error:
            given = counted(len(arguments), "argument")
            raise NoSuchMethodError(
                f"{self.method.label} cannot be called with the {given} of the Problem: {error}."
            ) from None

    def to_time(self, function: Function, answer: Answer) -> Function:
        return function if answer.values is answer.returned else partial(self.answer, function)

    def to_send(self, answer: Answer) -> PickledAnswer:
        values = answer.values
        if values is None:
            return PickledAnswer(None, "None")
        summary = f"an object of type {type(values).__name__}"
        if hasattr(values, "shape"):
            summary += f" and shape {tuple(values.shape)}"
        pickled = _pickled(values)
        return PickledAnswer(pickled, summary if pickled else f"{summary}, which cannot be pickled")

    def iterations(self, answer: Answer) -> int | None:
        reported = getattr(answer.returned, "iterations", None)
        return reported if isinstance(reported, int) and reported >= 0 else None


def _pickled(value: Any) -> bytes | None:
    import cloudpickle  # which a side of the gate may lack

    try:
        return bytes(cloudpickle.dumps(value))
    except Exception:  # pickling runs the user's own code, which may raise anything
        return None
