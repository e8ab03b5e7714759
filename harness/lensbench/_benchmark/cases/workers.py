"""The manager's side of a `SolverWorker`: starting one, and what it is first asked."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from lensbench._timing.child import Patience
from lensbench._timing.failures import WorkerError
from lensbench._timing.worker import Process, Worker, steady_environment

from .methods import Method
from .problems import Problem, make_problem
from .solver_worker import SolverWorker, Task

SERVICE = f"{SolverWorker.__module__}:{SolverWorker.__name__}"
_WARM_UP_SIZE = 20  # small, and padded by dct, so that every loop is compiled

Start = Callable[[int], Worker]
"""Starts a worker with some number of threads."""


def search_paths(methods: Sequence[Method]) -> list[str]:
    """Return the folders, beyond the installed packages, in which a worker finds these methods."""
    paths = []
    if any(method.is_factory for method in methods):
        paths.append(str(Path.cwd()))
    if any(method.pickled for method in methods):
        # A function may use modules that this process finds only through its own path.
        paths += [str(Path(entry).absolute()) for entry in sys.path]
    return paths


def start_worker(methods: Sequence[Method], threads: int, patience: float) -> Worker:
    """Start a worker whose allocator and thread count are fixed, so that its times repeat."""
    return Process(SERVICE, steady_environment(threads), search_paths(methods), Patience(patience))


def task_for(method: Method, problem: Problem, threads: int) -> Task:
    return Task(method, problem.noisy, problem.spacing, problem.mask, threads)


def threads_for(method: Method, threads: int) -> int:
    """A method's own option, as in ``dct@threads=2``, comes before the run's."""
    own = method.options.get("threads")
    if isinstance(own, int) and own > 0:
        return own
    return threads


def warm_up(worker: Worker, method: Method, field: str, threads: int) -> float:
    """Run a small case, so that imports and compilation fall in no timing. Returns its time.

    A solver that cannot do this size may still do those asked for, so only a crash counts here.
    """
    problem = make_problem((_WARM_UP_SIZE, _WARM_UP_SIZE), field)
    try:
        return float(worker.call("warm_up", task_for(method, problem, threads)))
    except WorkerError as error:
        if error.kind == "died":
            raise
        return 0.0
