"""Start a fresh process, and call the methods of one object that lives in it."""

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Concatenate, Generic, ParamSpec, Protocol, TypeVar

from .child import Child, Patience
from .failures import WorkerError
from .guard import Audit, Scope
from .parent import Call

# By default glibc returns large arrays to the system, and whether the next call must fault them
# in again depends on the process's history: a bias of 30% from one process to the next.
_ALLOCATOR = {
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": str(2**40),
    "PYTHONHASHSEED": "0",
}
_THREAD_COUNTS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "DUCC0")
_USUAL_PATIENCE = Patience()

Service = TypeVar("Service", covariant=True)
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Worker(Protocol[Service]):
    def call(
        self,
        method: Callable[Concatenate[Service, Arguments], Result],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Result:
        """Call a method of the worker's object. Raises `WorkerError`."""

    def close(self) -> None: ...


def thread_counts(threads: int) -> dict[str, str]:
    """Return the variables that numerical libraries take their thread counts from."""
    counts = {f"{library}_NUM_THREADS": str(threads) for library in _THREAD_COUNTS}
    return counts | {"VECLIB_MAXIMUM_THREADS": str(threads)}


def steady_environment(threads: int) -> dict[str, str]:
    """Return the variables that fix a process's allocator, hashes and thread counts."""
    return _ALLOCATOR | thread_counts(threads)


class Process(Generic[Service]):
    """A worker in a process of its own.

    ``service`` is the class of the worker's object. ``paths`` are put first on its import path.
    With a ``scope``, it can import only that version of a project.
    """

    def __init__(
        self,
        service: type[Service],
        variables: Mapping[str, str],
        paths: Sequence[str] = (),
        patience: Patience = _USUAL_PATIENCE,
        python: str = sys.executable,
        scope: Scope | None = None,
        log: list[str] | None = None,
    ) -> None:
        environment = {**os.environ, **variables}
        self.child = Child(python, "lensbench._timing.serve", environment, patience, log=log)
        # By name, since the scope must be in place before the service's own imports run.
        self._opening: object = (f"{service.__module__}:{service.__name__}", paths, scope)

    def call(
        self,
        method: Callable[Concatenate[Service, Arguments], Result],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Result:
        result: Result = self._ask(Call(method.__name__, arguments, keywords))
        return result

    def audit(self) -> Audit:
        """Say what a worker that has a scope has loaded of the project."""
        audit: Audit = self._ask(Call("audit", (), {}))
        return audit

    def _ask(self, call: Call) -> Any:
        if self._opening is not None:  # only now, so that several workers start up together
            self.child.ask(self._opening)
            self._opening = None
        outcome, result = self.child.ask(call)
        if outcome != "ok":
            raise WorkerError(outcome, result)
        return result

    def close(self) -> None:
        self.child.close()
