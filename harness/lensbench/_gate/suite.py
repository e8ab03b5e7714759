"""The same tests against each side's code.

A `PytestRun` is one run of pytest in one side's checkout. Both sides run head's suite. A test that
cannot run on base's code, say because its file now imports something new, is timed as base has it.
"""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Concatenate

from lensbench._output.progress import Progress, silent
from lensbench._timing.child import Arguments, Child, Result
from lensbench._timing.clock import Sample
from lensbench._timing.failures import HangError, WorkerError
from lensbench._timing.guard import Audit
from lensbench._timing.serve import Call
from lensbench._timing.tracing import FunctionTime

from .access_log import AccessLog
from .cases import Case, CaseResult, failed
from .decision import Measure
from .dry_run import (
    Benchmark,
    DryRun,
    SideRun,
    are_alike,
    result_without_timing,
    run_both_sides,
    run_side,
)
from .plugin.messages import Closed, Collected, Ended, Outcome, Ready, Start
from .plugin.targets import Target
from .sides.checkouts import Checkout, check_out, ignored_in
from .sides.roles import Both, NoCasesError, Role, SideError
from .sides.sharing import Shared, changes_within, shared_files, suite_paths
from .sides.usage import Usage
from .sides.workspace import Workspace
from .untimed import FileAccessTracker, settle_index
from .verdicts import Metrics

_PROGRAM = "_lensbench._gate.plugin.start"
_GRACE = 3.0  # seconds, for the fixtures of an interrupted run to finish


@dataclass(frozen=True, eq=False)
class SuiteRevision:
    """A `Source`: the suite at ``paths`` as one side has it, in a checkout of each side's code."""

    workspace: Workspace
    checkouts: Both[Checkout]
    paths: Sequence[str]
    shared: frozenset[Path]
    setups_per_pair = 1

    @property
    def tops(self) -> Both[Path]:
        return Both(*(checkout.top for checkout in self.checkouts))

    def present(self, role: Role) -> list[str]:
        place = self.checkouts[role].place
        return [path for path in self.paths if (place / path.partition("::")[0]).exists()]

    def has(self, role: Role) -> bool:
        return bool(self.present(role))

    def start(self, role: Role, pair: int | None, files: Sequence[str] = ()) -> "PytestRun":
        checkout = self.checkouts[role]
        settings = self.workspace.settings
        options = ["-k", settings.keyword] if settings.keyword else []
        options += map(checkout.moved, settings.pytest_args)
        argv = [*map(checkout.moved, settings.pytest), *options]
        # With these, no path or expression can be taken for an option.
        arguments = [f"./{path}" for path in self.present(role)]
        arguments += [f"-k={settings.keyword}", *options[2:]] if settings.keyword else options
        # Both sides of a pair have the same hashes, and the next pair has others.
        variables = {"PYTHONHASHSEED": str((pair or 0) + 1)} | checkout.variables
        log = None
        if pair is None:
            log = AccessLog(self.workspace, role, checkout.top, checkout.scope, self.shared)
            variables = log.added_to(variables)
        start = Start(
            checkout.scope, str(checkout.top), arguments, frozenset(files), bool(log), argv
        )
        return PytestRun(self.workspace, checkout, variables, start, log)


class PytestRun:
    """A `Runner` for a suite. With an ``access_log``, it reports the files that it uses."""

    def __init__(
        self,
        workspace: Workspace,
        checkout: Checkout,
        variables: dict[str, str],
        start: Start,
        access_log: AccessLog | None,
    ) -> None:
        self._role = checkout.role
        self._start = start
        self._access_log = access_log
        self._audit = Audit()
        log = workspace.logs[checkout.role]
        self._child = Child(
            checkout.python, _PROGRAM, variables, workspace.timeouts, checkout.place, log
        )
        self.child: Child | None = self._child
        self.is_alive = True
        self.has_hung = False

    def _reply_to(self, request: object) -> Any:
        try:
            reply = self._child.ask(request)
        except WorkerError as error:
            self.is_alive = False
            self.has_hung = isinstance(error, HangError)
            if self._child.has_exited:  # and was not killed, so pytest may have said why
                error = WorkerError("died", f"{error} {self._last_words()}".strip())
            raise SideError.of(self._role, error) from None
        if isinstance(reply, Closed):
            self.is_alive = False
            self._audit = reply.audit
        return reply

    def ask(self, request: object) -> Any:
        """Raises `SideError` if the process crashes, hangs or stops."""
        reply = self._reply_to(request)
        if isinstance(reply, Closed):
            words = reply.cause or self._last_words()
            raise SideError(self._role, f"pytest stopped with status {reply.status}: {words}")
        return reply

    def _last_words(self) -> str:
        """The lines of pytest's output that say what went wrong."""
        self._child.close(_GRACE)
        tail = self._child.last_output[-4000:]
        lines = [line.strip(" =!_") for line in tail.splitlines() if line.strip(" =!_")]
        errors = [line for line in lines if "error" in line.lower() and "usage:" not in line]
        return " ".join((errors or lines)[-2:])

    def collect(self) -> Collected:
        collected: Collected = self.ask(self._start)
        return collected

    def plan(self, names: Sequence[str]) -> None:
        self.ask(list(names))

    def start_case(self, name: str) -> "_TestTimer":
        return _TestTimer(self)

    def finish(self) -> Usage:
        if self.is_alive:
            self._reply_to(None)  # pytest runs its closing hooks
        return Usage() if self._access_log is None else self._access_log.usage(self._audit)

    def close(self) -> None:
        if self.is_alive:
            self._child.interrupt()
        self._child.close(_GRACE)


class _TestTimer:
    """A `CaseTimer` for the next test of the plan, which is run as far as its benchmark."""

    def __init__(self, run: PytestRun) -> None:
        self._run = run
        self._ended: Ended | None = None
        ready: Ready | None = self._ask(None)
        self.rounds = None if ready is None else ready.rounds
        self.starts: dict[Measure, float] = {}
        self.metrics = Metrics()

    def _ask(self, request: Call | None) -> Any:
        if self._ended is not None:
            return None
        try:
            reply = self._run.ask(request)
        except SideError as error:
            reply = Ended(Outcome.RAISED, error.reason)
        if isinstance(reply, Ended):
            self._ended = reply
            return None
        return reply

    def _call(
        self,
        method: Callable[Concatenate[Target, Arguments], Result],
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Result | None:
        result: Result | None = self._ask(Call(method.__name__, arguments, keywords))
        return result

    def time(self, loops: int, warm: bool = False) -> Sample | None:
        return self._call(Target.time, loops, warm)

    def profile(self, loops: int) -> list[FunctionTime] | None:
        return self._call(Target.profile, loops)

    def measure_peak_memory(self) -> int | None:
        return self._call(Target.measure_peak_memory)

    def leave(self) -> Ended:
        self._ask(None)
        assert self._ended is not None
        return self._ended


@dataclass(frozen=True)
class _RevisionRun:
    """The dry run of one side's revision of the suite, on the code of both."""

    revision: SuiteRevision
    side_runs: Both[SideRun]

    def outcomes(self, name: str) -> Both[Outcome]:
        return Both(*(run.ending(name).outcome for run in self.side_runs))


def _benchmark_modules(workspace: Workspace, head: Checkout, paths: Sequence[str]) -> set[Path]:
    """Ask pytest which of head's modules have benchmarks."""
    revision = SuiteRevision(workspace, Both(head, head), paths, frozenset())
    modules = run_side(revision, Role.HEAD, lambda name: False, silent).collected.modules
    return set(map(Path, modules))


def _is_wanted(workspace: Workspace, paths: Sequence[str], name: str) -> bool:
    """Base's own suite is collected by whole files, since a test that is named may be new."""

    def holds(path: str) -> bool:
        if "::" in path:
            return name == path or name.startswith((f"{path}::", f"{path}["))
        return path == "." or name.startswith((f"{path}/", f"{path}::"))

    has_nodes = any("::" in path for path in paths)
    return workspace.settings.wants(name) and (not has_nodes or any(map(holds, paths)))


def _run_base_suite(head_suite: _RevisionRun, shared: Shared, data: list[Path]) -> _RevisionRun:
    """Run those of base's own tests that head's suite leaves in doubt."""
    workspace = head_suite.revision.workspace
    paths = head_suite.revision.paths
    if not shared.changes(workspace):
        return head_suite

    def is_in_doubt(name: str) -> bool:
        outcomes = head_suite.outcomes(name)
        if outcomes.head is Outcome.TIMED:
            return outcomes.base is not Outcome.TIMED
        # Base's own test shows whether it ever ran.
        is_not_run = outcomes.head in (Outcome.SKIPPED, Outcome.ABSENT)
        return is_not_run and _is_wanted(workspace, paths, name)

    folder = Path(tempfile.mkdtemp(dir=workspace.scratch))
    checkouts = Both(
        check_out(workspace, Role.BASE, folder, data, is_first=False),
        check_out(workspace, Role.HEAD, folder, data, shared, is_first=False),
    )
    files = list(dict.fromkeys(path.partition("::")[0] for path in paths))
    revision = SuiteRevision(workspace, checkouts, files, shared.files)
    base = run_side(revision, Role.BASE, is_in_doubt, silent)
    stand_ins = {
        name
        for name in base.attempts
        if base.ending(name).outcome is Outcome.TIMED
        and head_suite.outcomes(name).head is Outcome.TIMED
    }
    head = run_side(revision, Role.HEAD, stand_ins.__contains__, silent) if stand_ins else SideRun()
    return _RevisionRun(revision, Both(base, head))


def _whole_files(base: Collected, head: Collected) -> list[CaseResult]:
    """Return a result for each file that head could not collect, or skipped."""
    results = []
    for file, error in head.errors.items():
        culprit = None if are_alike(base.errors.get(file, ""), error) else Role.HEAD
        results.append(failed(Case(file or "pytest"), culprit, "broken", error))
    for file, reason in head.skipped.items():
        culprit = None if file in base.skipped else Role.HEAD
        results.append(failed(Case(file), culprit, "skipped", reason))
    return results


def _base_ending(name: str, head_suite: _RevisionRun, base_suite: _RevisionRun) -> Ended:
    """Return how base did, by head's test or else by its own."""
    ended = head_suite.side_runs.base.ending(name)
    own = base_suite.outcomes(name).base
    errors = base_suite.side_runs.base.collected.errors
    # If base's own suite could not be collected, nobody can say that the test is new.
    may_be_hidden = "" in errors or name.partition("::")[0] in errors
    if ended.outcome is Outcome.TIMED:
        return ended
    if own is Outcome.SKIPPED or (own is Outcome.ABSENT and not may_be_hidden):
        return replace(ended, outcome=Outcome.SKIPPED)
    return replace(ended, outcome=Outcome.UNFIT)


def _benchmark_or_result(
    name: str, head_suite: _RevisionRun, base_suite: _RevisionRun
) -> Benchmark | CaseResult:
    """Return a benchmark of the revision whose test will be timed, or else the case's result."""
    head = head_suite.side_runs.head.ending(name)
    case = Case(name, "test", group=head.group, extra_info=head.extra_info)
    timed = (Outcome.TIMED, Outcome.TIMED)
    fails_on_base = head.outcome is Outcome.TIMED and head_suite.outcomes(name) != timed
    if fails_on_base and base_suite.outcomes(name) == timed:
        note = "timed with base's test, since head's does not run on base"
        return Benchmark(replace(case, notes=(note,)), base_suite.revision, base_suite.side_runs)
    result = result_without_timing(case, _base_ending(name, head_suite, base_suite), head)
    return result or Benchmark(case, head_suite.revision, head_suite.side_runs)


def _no_benchmarks(workspace: Workspace, deselected: int) -> NoCasesError:
    problem = "pytest finds no test that uses the benchmark fixture or marker"
    if not deselected:
        return NoCasesError(
            f"{problem}. Check --pytest, and give pytest's options after --.", *Role
        )
    remedy = "Check -k." if workspace.settings.keyword else "Give pytest's options after --."
    return NoCasesError(
        f"{problem} among those selected ({deselected} deselected). {remedy}", *Role
    )


def dry_run_suite(workspace: Workspace, progress: Progress) -> DryRun:
    """Run head's suite once on each side."""
    settings = workspace.settings
    paths = suite_paths(settings.pytest, workspace.sides.head, workspace.sides.base)
    ignored = ignored_in(workspace.sides.head.repository)
    folder = Path(tempfile.mkdtemp(dir=workspace.scratch))
    head_checkout = check_out(workspace, Role.HEAD, folder, ignored.data)
    # Base needs nothing from head where the two are the same, so pytest is seldom asked.
    has_changed = changes_within(workspace, paths)
    modules = _benchmark_modules(workspace, head_checkout, paths) if has_changed else set()
    shared = shared_files(workspace, paths, modules)
    checkouts = Both(check_out(workspace, Role.BASE, folder, ignored.data, shared), head_checkout)
    revision = SuiteRevision(workspace, checkouts, paths, shared.files)
    for top in revision.tops:
        settle_index(top)  # pytest-benchmark asks if the tree is dirty. Now git reads no file.

    tracker = FileAccessTracker(workspace, revision.tops)
    base, head = run_both_sides(revision, settings.wants, progress, settings.one_at_a_time)
    reason_to_time = tracker.reason_to_time(Both(base.usage, head.usage))
    head_suite = _RevisionRun(revision, Both(base, head))
    base_suite = _run_base_suite(head_suite, shared, ignored.data)

    names = head.benchmarks | base.benchmarks | base_suite.side_runs.base.benchmarks
    wanted = [name for name in names if _is_wanted(workspace, paths, name)]
    cases = [
        *_whole_files(base.collected, head.collected),
        *(_benchmark_or_result(name, head_suite, base_suite) for name in wanted),
    ]
    left_out = sum(not settings.wants(name) for name in head.benchmarks)
    if not (cases or left_out or settings.only):
        raise _no_benchmarks(workspace, head.collected.deselected)
    return DryRun(
        cases=cases,
        usage=Both(
            base.usage + base_suite.side_runs.base.usage,
            head.usage + base_suite.side_runs.head.usage,
        ),
        reason_to_time=reason_to_time
        or ("the suite has changed" if base_suite is not head_suite else None),
        shared=shared.files | set(map(Path, head.collected.modules)),
        shared_settings=list(shared.settings),
        withheld=ignored.withheld,
        deselected=head.collected.deselected,
        left_out=left_out,
    )
