"""The one way to run a case, for the sweep, the advice and the gate.

Start a worker, `load` a method into it, `prepare` a case and check its answer, and then
`measure_errors` or take samples. Whatever goes wrong in a step is a `WorkerError`.
"""

import sys
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path

from lensbench._output.errors import UsageError
from lensbench._timing.child import Process, Timeouts, Worker, steady_environment
from lensbench._timing.failures import WorkerError

from .instances import Errors, Instance, ProblemSource, Tolerance
from .methods import Method
from .solver_worker import Prepared, SolverWorker
from .tasks import Task

_BUDGETS_IN_A_TIMEOUT = 60  # tracing the memory of plain Python may slow a call twentyfold
_QUICKEST_COMPILATION = 2e-3  # seconds

IF_NO_SOLVER = "If it does not solve the Neumann problem, give its own inputs with --problem."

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


def start_worker(methods: Sequence[Method], threads: int, timeout: float) -> Worker[SolverWorker]:
    """Start a worker whose allocator and thread count are fixed, so that its times repeat."""
    variables = steady_environment(threads)
    return Process(SolverWorker, variables, search_paths(methods), Timeouts(timeout))


def default_timeout(method: Method, budget_seconds: float) -> float:
    """Return the seconds to wait for one step, which may be a set-up and a few calls.

    A built-in method is known not to hang, and may plan or compile for long.
    """
    seconds = _BUDGETS_IN_A_TIMEOUT * max(budget_seconds, 1.0)
    return seconds if method.is_factory else 5 * seconds


def threads_for(method: Method, threads: int) -> int:
    """A method's own option, as in ``dct@threads=2``, comes before the run's."""
    own = method.options.get("threads")
    return own if isinstance(own, int) and own > 0 else threads


def load(
    worker: Worker[SolverWorker], method: Method, problem: ProblemSource, threads: int | None
) -> float:
    """Import a method and run a small case, so that what is done once falls in no later timing.

    Returns the time of the first small case that it can do. If there is none, it may still do
    those asked for.
    """

    def warm_up(sizes: Sequence[int]) -> float:
        for n in sizes:
            try:
                task = problem.for_warm_up(n).task(method, threads)
                return worker.call(SolverWorker.warm_up, task)
            except WorkerError as error:
                if error.kind in ("died", "absent"):
                    raise
        return 0.0

    if not (problem.is_neumann or method.is_factory):
        raise UsageError(
            f"{method.label} solves a NeumannProblem, and the problem is a plain Problem. Name the "
            "functions to time, each as module:function."
        )
    worker.call(SolverWorker.load, method, problem.is_neumann)
    seconds = warm_up(problem.warm_up_sizes)
    if extra_size := method.benchmark_traits.extra_warm_up_size:
        seconds += warm_up([extra_size])
    return seconds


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
    instance: Instance,
    tolerance: Tolerance,
    *,
    thorough: bool = True,
) -> Prepared:
    """Set a case up under ``key``, and have the problem check its answer."""
    prepared = worker.call(SolverWorker.prepare, key, task, thorough)
    require_right(task, prepared, instance, tolerance)
    return prepared


def require_right(task: Task, case: Prepared, instance: Instance, tolerance: Tolerance) -> None:
    if fault := instance.fault(task.method, case.values, tolerance):
        raise WorkerError("wrong", fault)


def measure_errors(
    worker: Worker[SolverWorker], key: Hashable, method: Method, instance: Instance, case: Prepared
) -> Errors:
    """Measure a prepared case's errors against the truth."""
    return instance.errors(method, case.values, lambda u: worker.call(SolverWorker.answer, key, u))
