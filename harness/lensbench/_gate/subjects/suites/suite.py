"""The same tests against each side's code.

The suite is head's. A test that cannot run on base's code, say because its file now imports
something new, is timed as base has it.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from lensbench._gate.cases import Case, pair_seconds
from lensbench._gate.plugin.messages import Outcome
from lensbench._gate.settings import GateSettings
from lensbench._gate.sides.checkouts import Checkout, check_out, ignored_in
from lensbench._gate.sides.launch import Launcher
from lensbench._gate.sides.roles import Both, LackingError, Role, SideError
from lensbench._gate.subjects import Profiles
from lensbench._gate.verdicts import Verdict, worsened
from lensbench._output.progress import Progress, part_of, silent

from . import timing
from .runs import Runs
from .sharing import shared_files, suite_paths
from .survey import SLOW_CALL, Survey, Surveyor
from .timing import Benchmark, FreshPair, Reading, Readings, Task

_LEAST_PAIR = 0.04  # seconds
_ONE_AT_A_TIME = (
    "It passed alone and failed in a pair. If a fixture holds a port or a lock, add --one-at-a-time"
)


@dataclass
class _Edition:
    """The suite as one side has it, in a checkout of each side's code."""

    checkouts: Both[Checkout]
    runs: Runs
    surveys: Both[Survey] = field(default_factory=lambda: Both(Survey(), Survey()))
    benchmarks: dict[Case, Benchmark] = field(default_factory=dict)

    def outcomes(self, name: str) -> Both[Outcome]:
        return Both(*(survey.ending(name).outcome for survey in self.surveys))

    def adopt(self, case: Case) -> None:
        attempts = Both(*(survey.attempts[case.name] for survey in self.surveys))
        case.learn(Both(attempts.base.soaked, attempts.head.soaked))
        self.benchmarks[case] = Benchmark(case, self.surveys.head.tests[case.name].file, attempts)


class Suite:
    """``scratch`` is an empty folder for the checkouts.

    ``shared`` are the suite's files, and ``ignored`` is what git ignores in the working tree.
    """

    def __init__(self, launcher: Launcher, settings: GateSettings, scratch: Path) -> None:
        self._launcher = launcher
        self._settings = settings
        self._scratch = scratch
        self._paths = suite_paths(settings.pytest, launcher.sides.head, launcher.sides.base)
        self._editions: list[_Edition] = []
        self.shared = shared_files(launcher, self._paths)
        self.ignored = ignored_in(launcher.sides.head.repository)
        self.deselected = 0
        self.cases: list[Case] = []

    def _edition(self, owner: Role, paths: Sequence[str]) -> _Edition:
        folder = self._scratch / f"{owner}-suite"
        checkouts = []
        for role in Role:
            borrowed: Collection[Path] = ()
            if role is not owner:
                borrowed = self.shared
            checkouts.append(check_out(self._launcher, role, folder, self.ignored.data, borrowed))
        edition = _Edition(Both(*checkouts), Runs(self._launcher, self._settings, paths))
        self._editions.append(edition)
        return edition

    def _survey(
        self, edition: _Edition, role: Role, wanted: Callable[[str], bool], progress: Progress
    ) -> Survey:
        surveyor = Surveyor(edition.runs, self.shared, self._scratch)
        return surveyor.survey(edition.checkouts[role], wanted, progress)

    def first_look(self, progress: Progress) -> None:
        wants = self._settings.wants
        heads = self._edition(Role.HEAD, self._paths)
        head = self._survey(heads, Role.HEAD, wants, part_of(progress, 0, 0.5))
        self.deselected = head.deselected
        for file, error in head.errors.items():
            self.cases.append(Case(file or "pytest"))
            self.cases[-1].blame(Role.HEAD, "broken", error)
        base = self._survey(heads, Role.BASE, wants, part_of(progress, 0.5, 1))
        heads.surveys = Both(base, head)
        bases = self._as_base_has_it(heads)

        surveys = (head, base, bases.surveys.base)
        names = [name for each in surveys for name in each.tests if each.is_benchmark(name)]
        names = [name for name in dict.fromkeys(names) if self._is_wanted(name)]
        for name in names:
            self.cases.append(Case(name))
            _judge(self.cases[-1], heads, bases)
        if not self.cases and not self._settings.only:
            left_out = ""
            if self.deselected:
                left_out = f" ({self.deselected} deselected)"
            raise LackingError(
                f"pytest finds no test that uses the benchmark fixture or marker{left_out}. "
                "Check --pytest and -k, and give pytest's own options after --.",
                *Role,
            )
        if self._settings.memory:
            self._weigh()

    def _is_wanted(self, name: str) -> bool:
        """Base's own suite is collected by whole files, since a test that is named may be new."""

        def holds(path: str) -> bool:
            if "::" in path:
                return name == path or name.startswith((f"{path}::", f"{path}["))
            return path == "." or name.startswith((f"{path}/", f"{path}::"))

        has_nodes = any("::" in path for path in self._paths)
        return self._settings.wants(name) and (not has_nodes or any(map(holds, self._paths)))

    def _as_base_has_it(self, heads: _Edition) -> _Edition:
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
        bases = self._edition(Role.BASE, files)
        base = self._survey(bases, Role.BASE, is_in_doubt, silent)
        stand_ins = {
            name
            for name in base.attempts
            if base.ending(name).outcome is Outcome.TIMED
            and heads.outcomes(name).head is Outcome.TIMED
        }
        head = Survey()
        if stand_ins:
            head = self._survey(bases, Role.HEAD, stand_ins.__contains__, silent)
        bases.surveys = Both(base, head)
        return bases

    def _visit(
        self, cases: Sequence[Case], pair: int, task: Task[Reading]
    ) -> Iterator[tuple[_Edition, Benchmark, Both[Readings[Reading]]]]:
        for edition in self._editions:
            benchmarks = [edition.benchmarks[case] for case in cases if case in edition.benchmarks]
            if benchmarks:
                fresh = FreshPair(edition.runs, edition.checkouts, pair)
                for benchmark, readings in fresh.visit(benchmarks, task):
                    yield edition, benchmark, readings

    def _own(self, cases: Sequence[Case]) -> list[Case]:
        return [case for case in cases if any(case in e.benchmarks for e in self._editions)]

    def _is_slow(self, case: Case) -> bool:
        found = (edition.benchmarks.get(case) for edition in self._editions)
        return any(each is not None and each.seconds > SLOW_CALL for each in found)

    def _has_failed(self, case: Case, readings: Both[Readings[Reading]]) -> bool:
        """Settle a case whose test, which passed at first, has now failed."""
        failed = [r for r in reversed(Role) if readings[r].ended.outcome is not Outcome.TIMED]
        failed += [role for role in Role if not readings[role].values]
        if not failed:
            return False
        role = failed[0]
        ended = readings[role].ended
        verdict: Verdict = "broken"
        has_failed_an_assertion = role is Role.HEAD and ended.outcome is Outcome.WRONG
        if has_failed_an_assertion and self._settings.one_at_a_time:
            verdict = "wrong"  # in a pair, the other side might have caused it
        self._fail(case, role, ended.message or "it timed nothing", verdict)
        return True

    def _fail(self, case: Case, role: Role, message: str, verdict: Verdict = "broken") -> None:
        case.blame(role, verdict, message)
        if not self._settings.one_at_a_time:
            case.notes.append(_ONE_AT_A_TIME)

    def measure(self, waiting: Sequence[Case], pair: int) -> None:
        cases = self._own(waiting)
        if not cases:
            return
        # The slowest wait for the rest, so that a check that is stopped has the most verdicts.
        cases = [case for case in cases if not self._is_slow(case)] or cases
        task = partial(timing.take_turns, seconds=pair_seconds(len(cases), _LEAST_PAIR))
        try:
            for _, benchmark, readings in self._visit(cases, pair, task):
                if not self._has_failed(benchmark.case, readings):
                    samples = Both(readings.base.values, readings.head.values)
                    benchmark.case.add(timing.evidence_of(samples))
        except SideError as error:
            for case in cases:
                if case.verdict is None:
                    self._fail(case, error.role, error.reason)

    def _weigh(self) -> None:
        """Compare the memory, in a pair of its own, since tracing slows every allocation."""
        waiting = self._own(self.cases)
        while waiting:
            try:
                for _, benchmark, readings in self._visit(list(waiting), 0, timing.take_weights):
                    waiting.remove(benchmark.case)
                    if not self._has_failed(benchmark.case, readings):
                        _compare_memory(benchmark.case, readings)
            except SideError as error:
                for case in waiting:
                    self._fail(case, error.role, error.reason)
                return

    def profiles(self, cases: Sequence[Case]) -> Iterator[Profiles]:
        for edition, benchmark, readings in self._visit(cases, 0, timing.take_profiles):
            rounds = Both(readings.base.values, readings.head.values)
            tops = Both(*(checkout.top for checkout in edition.checkouts))
            yield Profiles(benchmark.case, rounds, timing.profile_loops(benchmark), tops)


def _compare_memory(case: Case, readings: Both[Readings[int]]) -> None:
    """A later call is judged first, and then the first call, which may have filled a cache."""
    for call in (-1, 0):
        base = replace(case.metrics[Role.BASE], peak_bytes=readings.base.values[call])
        head = replace(case.metrics[Role.HEAD], peak_bytes=readings.head.values[call])
        case.metrics = {Role.BASE: base, Role.HEAD: head}
        case.worse = worsened(base, head)
        if case.worse:
            return


def _judge(case: Case, heads: _Edition, bases: _Edition) -> None:
    """Settle what needs no timing, or give the case to the edition whose test will be timed."""
    base = heads.surveys.base.ending(case.name)
    head = heads.surveys.head.ending(case.name)
    case.group = head.group
    case.extra_info = head.extra_info
    earlier = bases.outcomes(case.name)
    errors = bases.surveys.base.errors
    # If base's own suite could not be collected, nobody can say that the test is new.
    may_be_hidden = "" in errors or case.name.partition("::")[0] in errors

    not_run = {Outcome.ABSENT, Outcome.SKIPPED}
    if {head.outcome, base.outcome, earlier.base} <= not_run:
        case.blame(Role.HEAD, "skipped", head.message)
    elif head.outcome in not_run:
        case.blame(Role.HEAD, "gone", head.message)
    elif head.outcome is Outcome.WRONG:
        case.blame(Role.HEAD, "wrong", head.message)
    elif head.outcome is Outcome.RAISED:
        case.blame(Role.HEAD, "broken", head.message)
    elif base.outcome is Outcome.TIMED:
        heads.adopt(case)
    elif earlier == (Outcome.TIMED, Outcome.TIMED):
        case.notes.append("timed with base's test, since head's does not run on base")
        bases.adopt(case)
    elif earlier.base is Outcome.SKIPPED or (earlier.base is Outcome.ABSENT and not may_be_hidden):
        case.blame(Role.BASE, "new", base.message)
    else:
        case.blame(Role.BASE, "not compared", base.message)
