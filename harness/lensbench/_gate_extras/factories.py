"""Check solvers: the library's methods, and users' factories."""

import os
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from lensbench._benchmark.cases import running
from lensbench._benchmark.cases.built_in import DIRECT, PEERS, RELAXATION, TUNED_DIRECT
from lensbench._benchmark.cases.fields import Field
from lensbench._benchmark.cases.instances import PaperProblem, Tolerance
from lensbench._benchmark.cases.methods import Method
from lensbench._benchmark.cases.solver_worker import SolverWorker
from lensbench._gate.access_log import AccessLog
from lensbench._gate.cases import Case, CaseResult
from lensbench._gate.decision import Measure
from lensbench._gate.dry_run import Benchmark, DryRun, result_without_timing, run_both_sides
from lensbench._gate.plugin.messages import Collected, Ended, Outcome, Test
from lensbench._gate.settings import GateSettings
from lensbench._gate.sides.cache import cache_path, forget_bytecode
from lensbench._gate.sides.checkouts import ignored_in
from lensbench._gate.sides.files import is_source
from lensbench._gate.sides.roles import Both, NoCasesError, Role, SideError
from lensbench._gate.sides.sources import Side
from lensbench._gate.sides.usage import Usage
from lensbench._gate.sides.workspace import Workspace
from lensbench._gate.untimed import FileAccessTracker
from lensbench._gate.verdicts import Metrics
from lensbench._output.errors import UsageError
from lensbench._output.progress import Progress
from lensbench._timing.child import Child, Process, Result, Worker, at_once, steady_environment
from lensbench._timing.clock import Sample
from lensbench._timing.failures import FailureKind, HangError, WorkerError
from lensbench._timing.tracing import FunctionTime
from lensmass import Traits

# By the power of N in a method's time: sizes at which a call is short.
_SQUARE_SIZES = {4: 32, 3: 96}
_MASKED_SIZES = {4: 20, 3: 48}
_USUAL_SIZE = 128
# Where that rule would miss something: a padded size, one of the paper's good numbers, a slow loop.
_OWN_SIZES = {TUNED_DIRECT: (256, 401), DIRECT: (122,), RELAXATION: (32,)}
_USUAL_MASK = "disc"
_ALL = "all"  # as a method, it stands for all those of the library
_KEY = "case"  # a worker holds one at a time
_OUTCOMES: dict[FailureKind, Outcome] = {
    "absent": Outcome.ABSENT,
    "declined": Outcome.SKIPPED,
    "wrong": Outcome.WRONG,
    "raised": Outcome.RAISED,
    "died": Outcome.RAISED,
}


ReadUsage = Callable[[], Usage]
"""Returns the files that a worker has used."""


class Workers(Protocol):
    """Starts the workers of either side, whose files are at ``tops``."""

    tops: Both[Path]

    def start(self, role: Role, is_first: bool) -> tuple[Worker[SolverWorker], ReadUsage]: ...


class Processes:
    """Real workers, each held to its own side's code."""

    def __init__(self, workspace: Workspace, threads: int) -> None:
        self._workspace = workspace
        sources = Both(*(side.top for side in workspace.sides))
        installed = [
            prepared_side.installation.tree
            for prepared_side in workspace.prepared
            if prepared_side.installation
        ]
        self.tops = Both(*installed) if installed else sources
        self._variables = {}
        for role, side in zip(Role, workspace.sides, strict=True):
            # Python trusts a file's size and time, and numba those of one file among several.
            if side.commit is None or side.is_working_tree:
                forget_bytecode(side.top)
            compiled = cache_path("compiled", side.digest(filter(is_source, side.files)))
            own = {"NUMBA_CACHE_DIR": str(compiled)}
            self._variables[role] = workspace.variables(role) | steady_environment(threads) | own

    def start(self, role: Role, is_first: bool) -> tuple[Worker[SolverWorker], ReadUsage]:
        workspace = self._workspace
        top = workspace.sides[role].top
        scope = workspace.scope(role, top)
        variables = self._variables[role]
        access_log = AccessLog(workspace, role, top, scope)
        if is_first:  # later, the audit hook would slow the calls
            variables = access_log.added_to(dict(os.environ) | variables)
        python = workspace.prepared[role].python
        log = workspace.logs[role]
        worker = Process(SolverWorker, variables, (), workspace.timeouts, python, scope, log)
        return worker, lambda: access_log.usage(worker.audit())


@dataclass(frozen=True)
class _Job:
    """One solver at one size. If ``optional``, it is dropped unless base or head has it."""

    method: Method
    traits: Traits
    n: int
    field: str
    threads: int
    optional: bool = False


class _SolverRunner:
    """A `Runner` for factories. Only the dry run checks their answers."""

    def __init__(self, workers: Workers, role: Role, jobs: dict[str, _Job], is_first: bool) -> None:
        self._role = role
        self._jobs = jobs
        self._first_uses: dict[str, float] = {}
        self.is_first = is_first
        self.worker, self._read_usage = workers.start(role, is_first)
        self.child: Child | None = self.worker if isinstance(self.worker, Child) else None
        self.is_alive = True
        self.has_hung = False

    def ask(self, step: Callable[[], Result]) -> Result:
        try:
            return step()
        except WorkerError as error:
            self.is_alive = self.is_alive and error.kind != "died"
            self.has_hung = self.has_hung or isinstance(error, HangError)
            raise SideError.of(self._role, error) from None

    def collect(self) -> Collected:
        return Collected([Test(name) for name in self._jobs])

    def load(self, name: str) -> float:
        """Import and compile, and return the time of the first small solve."""
        if name not in self._first_uses:
            job = self._jobs[name]
            problem = PaperProblem(Field(job.field))
            self._first_uses[name] = running.load(self.worker, job.method, problem, job.threads)
        return self._first_uses[name]

    def plan(self, names: Sequence[str]) -> None:
        if not self.is_first:  # in the dry run, a failure must fall to its own case
            for name in names:
                self.ask(partial(self.load, name))

    def start_case(self, name: str) -> "_SolverTimer":
        return _SolverTimer(self, name, self._jobs[name])

    def finish(self) -> Usage:
        return self.ask(self._read_usage) if self.is_alive else Usage()

    def close(self) -> None:
        self.worker.close()


class _SolverTimer:
    """A `CaseTimer` to a factory. Its first turn sets the solver up."""

    def __init__(self, runner: _SolverRunner, name: str, job: _Job) -> None:
        self._runner = runner
        self._worker = runner.worker
        self._job = job
        self._instance = PaperProblem(Field(job.field)).at(job.n)
        self._task = self._instance.task(job.method, job.threads)
        self._ended = Ended(Outcome.TIMED)
        self._is_set_up = False
        self.rounds: int | None = None
        self.metrics = Metrics()
        self.starts = {Measure.FIRST_USE: self._try(partial(runner.load, name)) or 0.0}

    def _try(self, step: Callable[[], Result]) -> Result | None:
        if self._ended.outcome is not Outcome.TIMED:
            return None
        try:
            return self._runner.ask(step)
        except SideError as error:
            self._ended = Ended(_OUTCOMES[error.kind], error.reason)
            return None

    def _set_up(self) -> Sample:
        """The dry run also leaves FFTW's wisdom for later workers."""
        worker = self._worker
        if self._runner.is_first:
            tolerance = Tolerance(traits=self._job.traits)
            prepared = running.prepare(worker, _KEY, self._task, self._instance, tolerance)
            method = self._job.method
            errors = running.measure_errors(worker, _KEY, method, self._instance, prepared)
            self.metrics = Metrics(
                rms_error=errors.exact_rms_error,
                iterations=prepared.iterations,
                peak_bytes=self.measure_peak_memory(),
            )
        else:
            prepared = worker.call(SolverWorker.prepare, _KEY, self._task)
        self._is_set_up = True
        self.starts[Measure.SET_UP] = prepared.setup_seconds
        call = prepared.first_seconds
        return Sample(call, 0, call, call, total=prepared.setup_seconds + call, calls=1)

    def time(self, loops: int, warm: bool = False) -> Sample | None:
        if not self._is_set_up:
            return self._try(self._set_up)
        return self._try(lambda: self._worker.call(SolverWorker.sample, _KEY, loops, warm))

    def profile(self, loops: int) -> list[FunctionTime] | None:
        if not self._is_set_up:
            return self._try(lambda: self._worker.call(SolverWorker.profile_set_up, self._task))
        return self._try(lambda: self._worker.call(SolverWorker.profile, _KEY, loops))

    def measure_peak_memory(self) -> int | None:
        return self._try(lambda: self._worker.call(SolverWorker.first_use, self._task).peak_bytes)

    def leave(self) -> Ended:
        return self._ended


class Factories:
    """The `Source` of the solvers' processes, which also plans their cases."""

    setups_per_pair = 3  # each at another place in memory

    def __init__(self, sides: Both[Side], settings: GateSettings, workers: Workers) -> None:
        self._sides = sides
        self._settings = settings
        self._workers = workers
        self._jobs: dict[str, _Job] = {}
        self.tops = workers.tops

    def has(self, role: Role) -> bool:
        return True

    def start(self, role: Role, pair: int | None, files: Sequence[str] = ()) -> _SolverRunner:
        return _SolverRunner(self._workers, role, self._jobs, is_first=pair is None)

    def _library_of(self, role: Role) -> dict[str, dict[str, Any] | None]:
        side = self._sides[role]
        if not side.has_source("lensmass"):
            raise NoCasesError(
                f"There is no lensmass in {side.name}. Give a checkout that has one, or your "
                "own code: --methods package.module:factory, or --pytest PATH.",
                role,
            )
        with closing(self.start(role, None)) as runner:
            return runner.ask(lambda: runner.worker.call(SolverWorker.library_methods))

    def _methods(self) -> dict[Method, Traits]:
        """Return the methods to compare.

        With the traits that the sides declare, since they may have methods that we lack.
        """
        labels = self._settings.methods or (_ALL,)
        named = [Method(label) for label in labels if label != _ALL]
        for method in named:
            if method.name in PEERS:
                raise UsageError(
                    f"{method.name} is part of the harness, not of either side. Leave it out."
                )
        declared: dict[str, dict[str, Any] | None] = {}
        if _ALL in labels or not all(method.is_factory for method in named):
            head, base = at_once([partial(self._library_of, role) for role in reversed(Role)])
            declared = base | head

        def traits(method: Method) -> Traits:
            own = declared.get(method.name)
            if own is None or method.is_factory:
                return method.traits
            return Traits(**{f.name: own[f.name] for f in fields(Traits) if f.name in own})

        library = [Method(name) for name in declared] if _ALL in labels else []
        if self._settings.field not in (None, "square"):
            library = [method for method in library if traits(method).takes_masks]
        return {method: traits(method) for method in (*library, *named)}

    def _all_jobs(self) -> dict[str, _Job]:
        settings = self._settings
        jobs = {}
        for method, traits in self._methods().items():
            job = _Job(method, traits, 0, settings.field or "square", settings.threads or 1)
            usual = (_SQUARE_SIZES.get(traits.time_power, _USUAL_SIZE),)
            for n in settings.sizes or _OWN_SIZES.get(method.name, usual):
                jobs[f"{method.label} N={n}"] = replace(job, n=n)
            if traits.takes_masks and not (settings.sizes or settings.field):
                n = _MASKED_SIZES.get(traits.time_power, _USUAL_SIZE)
                masked = replace(job, n=n, field=_USUAL_MASK, optional=method.is_factory)
                jobs[f"{method.label} N={n} {_USUAL_MASK}"] = masked
        return jobs

    def dry_run(self, progress: Progress) -> DryRun:
        """Run each case once on each side."""
        jobs = self._all_jobs()
        self._jobs = {name: job for name, job in jobs.items() if self._settings.wants(name)}
        runs = run_both_sides(self, self._settings.wants, progress)
        cases: list[Benchmark | CaseResult] = []
        for name, job in self._jobs.items():
            base, head = (run.ending(name) for run in runs)
            if job.optional and base.outcome is not Outcome.TIMED:
                if head.outcome is not Outcome.TIMED:
                    continue
                base = replace(base, outcome=Outcome.SKIPPED)
            case = Case(name, "solver", Both(*(run.attempts[name].metrics for run in runs)))
            asks_for_threads = running.threads_for(job.method, job.threads) > 1
            benchmark = Benchmark(case, self, runs, asks_for_threads)
            cases.append(result_without_timing(case, base, head) or benchmark)
        usage = Both(runs.base.usage, runs.head.usage)
        return DryRun(cases, usage, reason_to_time=None, left_out=len(jobs) - len(self._jobs))


def modules_of(settings: GateSettings) -> list[str]:
    """Return the modules of the methods that a check is to compare."""
    names = [label.partition("@")[0] for label in settings.methods or (_ALL,)]
    return [name.partition(":")[0] if ":" in name else "lensmass" for name in names]


def dry_run_solvers(workspace: Workspace, progress: Progress) -> DryRun:
    sides = workspace.sides
    workers = Processes(workspace, workspace.settings.threads or 1)
    # A factory runs in the working tree itself, so only head has what git ignores there.
    ignored = ignored_in(sides.head.repository)
    tops = Both(sides.base.top, sides.head.top)
    tracker = FileAccessTracker(workspace, tops, only_heads=[*ignored.data, *ignored.withheld])
    dry_run = Factories(sides, workspace.settings, workers).dry_run(progress)
    return replace(dry_run, reason_to_time=tracker.reason_to_time(dry_run.usage))
