"""The one way to run a case, for the sweep, the advice and the gate.

Start a worker, `load` a method into it, `prepare` a case and check its answer, and then
`measure_errors` or take samples. Whatever goes wrong in a step is a `WorkerError`.
"""

import math
import sys
from collections.abc import Callable, Hashable, Sequence
from dataclasses import astuple
from pathlib import Path

from lensbench._timing.child import Patience, Process, Worker, steady_environment
from lensbench._timing.failures import WorkerError
from lensmass import Traits

from . import answers
from .methods import Method
from .problems import Problem, make_problem
from .solver_worker import Prepared, SolverWorker, Task

# The first two are padded by dct, so that every loop is compiled. The rest suit choosy solvers.
WARM_UP_SIZES = (20, 19, 16, 17, 32, 33)
_QUICKEST_COMPILATION = 2e-3  # seconds

StartWithThreads = Callable[[int], Worker[SolverWorker]]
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


def start_worker(methods: Sequence[Method], threads: int, patience: float) -> Worker[SolverWorker]:
    """Start a worker whose allocator and thread count are fixed, so that its times repeat."""
    variables = steady_environment(threads)
    return Process(SolverWorker, variables, search_paths(methods), Patience(patience))


def task_for(method: Method, problem: Problem, threads: int) -> Task:
    return Task(method, problem.noisy, problem.spacing, problem.mask, threads)


def threads_for(method: Method, threads: int) -> int:
    """A method's own option, as in ``dct@threads=2``, comes before the run's."""
    own = method.options.get("threads")
    return own if isinstance(own, int) and own > 0 else threads


def load(
    worker: Worker[SolverWorker],
    method: Method,
    field: str,
    threads: int,
    sizes: Sequence[int] = WARM_UP_SIZES[:1],
) -> float:
    """Import a method and run a small case, so that what is done once falls in no later timing.

    Returns the time of the first of ``sizes`` that it can do. If there is none, it may still do
    those asked for.
    """
    worker.call(SolverWorker.load, method)
    seconds = _warm_up(worker, method, field, threads, sizes)
    if extra_size := method.benchmark_traits.extra_warm_up_size:
        seconds += _warm_up(worker, method, field, threads, [extra_size])
    return seconds


def _warm_up(
    worker: Worker[SolverWorker], method: Method, field: str, threads: int, sizes: Sequence[int]
) -> float:
    for n in sizes:
        task = task_for(method, make_problem((n, n), field), threads)
        try:
            return worker.call(SolverWorker.warm_up, task)
        except WorkerError as error:
            if error.kind == "died":
                raise
    return 0.0


def compilation_seconds(method: Method, first_call: float, usual_call: float) -> float:
    """The part of a first call that is set-up. A user's solver may compile for each size in it.

    A small excess is only noise and cold caches, and would make set-up grow as a call does.
    """
    excess = first_call - usual_call
    is_clear = excess > max(_QUICKEST_COMPILATION, usual_call / 2)
    return excess if method.is_factory and is_clear else 0.0


def prepare(
    worker: Worker[SolverWorker],
    key: Hashable,
    task: Task,
    problem: Problem,
    *,
    traits: Traits | None = None,
    thorough: bool = True,
    max_error: float | None = None,
    if_rough: str | None = None,
) -> Prepared:
    """Set a case up under ``key``, and check its answer for the noisy u by `answers.fault`."""
    prepared = worker.call(SolverWorker.prepare, key, task, thorough)
    if fault := answers.fault(task.method, prepared.values, problem, traits, max_error, if_rough):
        raise WorkerError("wrong", fault)
    return prepared


def measure_errors(worker: Worker[SolverWorker], key: Hashable, problem: Problem) -> answers.Errors:
    """Compare a prepared case's answers for noise-free u with the true map."""
    from_clean = worker.call(SolverWorker.answer, key, problem.clean)
    from_exact = worker.call(SolverWorker.answer, key, problem.exact)
    if not from_clean.shape == from_exact.shape == problem.truth.shape:
        raise WorkerError("wrong", "the answer for noise-free input has the wrong shape")
    errors = answers.errors(from_clean, from_exact, problem)
    if not all(map(math.isfinite, astuple(errors))):
        raise WorkerError("wrong", "the answer for noise-free input is not finite")
    return errors
