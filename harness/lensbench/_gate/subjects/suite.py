"""The same tests against each side's code.

A `PytestRun` is one run of pytest in one side's checkout, and the `Suite` is what all of them time.
It is head's. A test that cannot run on base's code, say because its file now imports something new,
is timed as base has it.
"""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Concatenate

from lensbench._gate.cases import Case
from lensbench._gate.decision import Measure
from lensbench._gate.plugin.messages import Closed, Collected, Ended, Outcome, Ready, Start
from lensbench._gate.plugin.targets import Target
from lensbench._gate.sameness import Witness, settle_index
from lensbench._gate.settings import GateSettings
from lensbench._gate.sides.checkouts import Checkout, check_out, ignored_in
from lensbench._gate.sides.launch import Launcher
from lensbench._gate.sides.roles import Both, LackingError, Role, SideError
from lensbench._gate.verdicts import Metrics
from lensbench._gate.visits import Benchmark, Survey, settle_untimed, survey, survey_both
from lensbench._output.progress import Progress, silent
from lensbench._timing.child import Arguments, Child, Result
from lensbench._timing.clock import Sample
from lensbench._timing.failures import HangError, WorkerError
from lensbench._timing.guard import Audit
from lensbench._timing.serve import Call
from lensbench._timing.tracing import FunctionTime

from .provenance import Watch
from .sharing import shared_files, suite_paths

_PROGRAM = "_lensbench._gate.plugin.start"
_GRACE = 3.0  # seconds, for the fixtures of an interrupted run to finish


@dataclass(frozen=True, eq=False)
class Edition:
    """A `Source`: the suite at ``paths`` as one side has it, in a checkout of each side's code."""

    launcher: Launcher
    settings: GateSettings
    checkouts: Both[Checkout]
    paths: Sequence[str]
    witness: Witness
    layouts = 1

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
        arguments = [f"./{path}" for path in self.present(role)]
        if self.settings.keyword:
            arguments.append(f"-k={self.settings.keyword}")
        arguments += map(checkout.moved, self.settings.pytest_args)
        # Both sides of a pair have the same hashes, and the next pair has others.
        variables = {"PYTHONHASHSEED": str((pair or 0) + 1)} | checkout.variables
        watch = None
        if pair is None:
            watch = Watch(self.launcher, role, checkout.top, checkout.scope, self.witness)
            variables = watch.added_to(variables)
        start = Start(checkout.scope, str(checkout.top), arguments, frozenset(files), bool(watch))
        return PytestRun(self.launcher, checkout, variables, start, watch)


class PytestRun:
    """A `Runner` for a suite. With a ``watch``, it accounts for all the files that it uses."""

    def __init__(
        self,
        launcher: Launcher,
        checkout: Checkout,
        variables: dict[str, str],
        start: Start,
        watch: Watch | None,
    ) -> None:
        self._role = checkout.role
        self._start = start
        self._watch = watch
        self._audit = Audit()
        log = launcher.logs[checkout.role]
        self._child = Child(
            checkout.python, _PROGRAM, variables, launcher.patience, checkout.place, log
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

    def visit(self, name: str) -> "_TestVisit":
        return _TestVisit(self)

    def finish(self, trouble: str = "") -> None:
        if self.is_alive:
            self._reply_to(None)  # pytest runs its closing hooks
        if self._watch is not None:
            self._watch.account(self._audit, trouble)

    def close(self) -> None:
        if self.is_alive:
            self._child.interrupt()
        self._child.close(_GRACE)


class _TestVisit:
    """A `Visit` that runs the next test of the plan up to its benchmark, if it gets so far."""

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

    def weigh(self) -> int | None:
        return self._call(Target.weigh)

    def leave(self) -> Ended:
        self._ask(None)
        assert self._ended is not None
        return self._ended


@dataclass(frozen=True)
class _Surveyed:
    edition: Edition
    surveys: Both[Survey]

    def outcomes(self, name: str) -> Both[Outcome]:
        return Both(*(each.ending(name).outcome for each in self.surveys))


class Suite:
    """A `Subject`.

    ``shared`` are the suite's files, and ``ignored`` is what git ignores in the working tree.
    """

    def __init__(self, launcher: Launcher) -> None:
        settings = launcher.settings
        self._launcher = launcher
        self._settings = settings
        self._scratch = Path(tempfile.mkdtemp(dir=launcher.scratch))
        self._paths = suite_paths(settings.pytest, launcher.sides.head, launcher.sides.base)
        self.shared = shared_files(launcher, self._paths)
        self.ignored = ignored_in(launcher.sides.head.repository)
        self.deselected = 0
        self.others = 0
        self.cases: list[Case] = []

    def _edition(self, owner: Role, paths: Sequence[str]) -> Edition:
        folder = self._scratch / f"{owner}-suite"
        checkouts = []
        for role in Role:
            borrowed = () if role is owner else self.shared
            checkouts.append(check_out(self._launcher, role, folder, self.ignored.data, borrowed))
            # pytest-benchmark asks git whether the tree is dirty. With this, git reads no file.
            settle_index(checkouts[-1].top)
        witness = Witness(self._launcher, Both(*(each.top for each in checkouts)), self.shared)
        witness.begin()
        return Edition(self._launcher, self._settings, Both(*checkouts), paths, witness)

    def survey_sides(self, progress: Progress) -> list[Benchmark]:
        wants = self._settings.wants
        edition = self._edition(Role.HEAD, self._paths)
        base, head = survey_both(edition, wants, progress, self._settings.one_at_a_time)
        edition.witness.end()
        self.deselected = head.collected.deselected
        self._settle_whole_files(Both(base.collected, head.collected))
        heads = _Surveyed(edition, Both(base, head))
        bases = self._as_base_has_it(heads)

        names = head.benchmarks | base.benchmarks | bases.surveys.base.benchmarks
        benchmarks = []
        for name in filter(self._is_wanted, names):
            case = Case(name, "test")
            self.cases.append(case)
            if benchmark := _adopted(case, heads, bases):
                benchmarks.append(benchmark)
        self.others = sum(not wants(name) for name in head.benchmarks)
        if not (self.cases or self.others or self._settings.only):
            left_out = f" ({self.deselected} deselected)" if self.deselected else ""
            raise LackingError(
                f"pytest finds no test that uses the benchmark fixture or marker{left_out}. "
                "Check --pytest and -k, and give pytest's own options after --.",
                *Role,
            )
        return benchmarks

    def _settle_whole_files(self, collected: Both[Collected]) -> None:
        """Those that head could not collect, or skipped, must not go unmentioned."""
        base, head = collected
        for file, error in head.errors.items():
            self.cases.append(Case(file or "pytest"))
            culprit = None if base.errors.get(file) == error else Role.HEAD
            self.cases[-1].blame(culprit, "broken", error)
        for file, reason in head.skipped.items():
            self.cases.append(Case(file))
            self.cases[-1].blame(None if file in base.skipped else Role.HEAD, "skipped", reason)

    def _is_wanted(self, name: str) -> bool:
        """Base's own suite is collected by whole files, since a test that is named may be new."""

        def holds(path: str) -> bool:
            if "::" in path:
                return name == path or name.startswith((f"{path}::", f"{path}["))
            return path == "." or name.startswith((f"{path}/", f"{path}::"))

        has_nodes = any("::" in path for path in self._paths)
        return self._settings.wants(name) and (not has_nodes or any(map(holds, self._paths)))

    def _as_base_has_it(self, heads: _Surveyed) -> _Surveyed:
        """Run those of base's own tests that head's suite leaves in doubt."""
        if self.shared.isdisjoint(self._launcher.changed):
            return heads

        def is_in_doubt(name: str) -> bool:
            outcomes = heads.outcomes(name)
            if outcomes.head is Outcome.TIMED:
                return outcomes.base is not Outcome.TIMED
            # Base's own test shows whether it ever ran.
            return self._is_wanted(name) and outcomes.head in (Outcome.SKIPPED, Outcome.ABSENT)

        files = list(dict.fromkeys(path.partition("::")[0] for path in self._paths))
        edition = self._edition(Role.BASE, files)
        base = survey(edition, Role.BASE, is_in_doubt, silent)
        stand_ins = {
            name
            for name in base.attempts
            if base.ending(name).outcome is Outcome.TIMED
            and heads.outcomes(name).head is Outcome.TIMED
        }
        head = survey(edition, Role.HEAD, stand_ins.__contains__, silent) if stand_ins else Survey()
        edition.witness.end()
        return _Surveyed(edition, Both(base, head))


def _base_ending(name: str, heads: _Surveyed, bases: _Surveyed) -> Ended:
    """How base did, by head's test or else by its own."""
    ended = heads.surveys.base.ending(name)
    own = bases.outcomes(name).base
    errors = bases.surveys.base.collected.errors
    # If base's own suite could not be collected, nobody can say that the test is new.
    may_be_hidden = "" in errors or name.partition("::")[0] in errors
    if ended.outcome is Outcome.TIMED:
        return ended
    if own is Outcome.SKIPPED or (own is Outcome.ABSENT and not may_be_hidden):
        return replace(ended, outcome=Outcome.SKIPPED)
    return replace(ended, outcome=Outcome.UNFIT)


def _adopted(case: Case, heads: _Surveyed, bases: _Surveyed) -> Benchmark | None:
    """Settle what needs no timing, or give the case to the edition whose test will be timed."""
    head = heads.surveys.head.ending(case.name)
    case.group = head.group
    case.extra_info = head.extra_info
    timed = (Outcome.TIMED, Outcome.TIMED)
    if heads.outcomes(case.name) == timed:
        return Benchmark.adopt(case, heads.edition, heads.surveys)
    if head.outcome is Outcome.TIMED and bases.outcomes(case.name) == timed:
        case.notes.append("timed with base's test, since head's does not run on base")
        return Benchmark.adopt(case, bases.edition, bases.surveys)
    settle_untimed(case, _base_ending(case.name, heads, bases), head)
    return None
