"""One fresh pair of workers for factories, each held to its own side's code."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from typing import Concatenate, Protocol

from lensbench._benchmark.cases.solver_worker import SolverWorker
from lensbench._gate.sides.cache import cache_path, forget_bytecode
from lensbench._gate.sides.files import digest, is_source
from lensbench._gate.sides.launch import Launcher
from lensbench._gate.sides.roles import Both, Role, SideError, roles_in_turn
from lensbench._timing.child import Child
from lensbench._timing.failures import WorkerError
from lensbench._timing.worker import Arguments, Process, Result, Worker, steady_environment


class Workers(Protocol):
    def start(self, role: Role) -> Worker[SolverWorker]: ...

    def account(self, worker: Worker[SolverWorker], role: Role, trouble: str = "") -> None:
        """Raise unless all that the worker has loaded of the project is its side's own."""


class Processes:
    def __init__(self, launcher: Launcher, threads: int) -> None:
        self._launcher = launcher
        self._variables = {}
        for role, side in zip(Role, launcher.sides, strict=True):
            # Python trusts a file's size and time, and numba those of one file among several.
            if side.commit is None or side.is_working_tree:
                forget_bytecode(side.top)
            compiled = cache_path("compiled", digest(side.top, filter(is_source, side.files)))
            own = {"NUMBA_CACHE_DIR": str(compiled)}
            self._variables[role] = launcher.variables() | steady_environment(threads) | own

    def start(self, role: Role) -> Worker[SolverWorker]:
        launcher = self._launcher
        return Process(
            SolverWorker,
            self._variables[role],
            patience=launcher.patience,
            python=launcher.prepared[role].python,
            scope=launcher.scope(role, launcher.sides[role].top),
        )

    def account(self, worker: Worker[SolverWorker], role: Role, trouble: str = "") -> None:
        assert isinstance(worker, Process)
        self._launcher.account(role, worker.audit(), trouble)


class Pair:
    """``order`` says which side goes first."""

    def __init__(self, source: Workers, workers: Both[Worker[SolverWorker]], index: int) -> None:
        self._source = source
        self.workers = workers
        self.index = index
        self.order = roles_in_turn(index)
        self.is_alive = True

    @property
    def children(self) -> list[Child]:
        return [worker.child for worker in self.workers if isinstance(worker, Process)]

    def call(
        self,
        role: Role,
        method: Callable[Concatenate[SolverWorker, Arguments], Result],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Result:
        with self.blaming(role):
            return self.workers[role].call(method, *arguments, **keywords)

    @contextmanager
    def blaming(self, role: Role) -> Iterator[None]:
        try:
            yield
        except WorkerError as error:
            if error.kind == "died":
                self.is_alive = False
            raise SideError.of(role, error) from None

    def on_both(self, step: Callable[[Role], Result]) -> Both[Result]:
        """For steps that are not compared closely. An error on head is raised before base's."""
        pool = ThreadPoolExecutor(2)
        try:
            futures = [pool.submit(step, role) for role in Role]
            for future in futures:
                future.exception()  # both pipes must be quiet before either is used again
            head = futures[Role.HEAD].result()
            return Both(futures[Role.BASE].result(), head)
        finally:
            pool.shutdown(wait=False)

    def account(self, role: Role, trouble: str = "") -> None:
        with self.blaming(role):
            self._source.account(self.workers[role], role, trouble)


@contextmanager
def fresh_pair(source: Workers, index: int) -> Iterator[Pair]:
    with ExitStack() as stack:
        workers = [stack.enter_context(closing(source.start(role))) for role in Role]
        yield Pair(source, Both(*workers), index)
