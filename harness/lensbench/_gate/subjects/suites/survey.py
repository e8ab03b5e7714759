"""Run one side's tests once, alone and watched. That shows what can be timed, and how."""

import statistics
import warnings
from collections.abc import Callable, Collection, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from lensbench._gate import turns
from lensbench._gate.cases import soak_seconds
from lensbench._gate.decision import LOOKS
from lensbench._gate.plugin.messages import Collected, Ended, Outcome, Test
from lensbench._gate.sides.checkouts import Checkout
from lensbench._gate.sides.roles import Role, SideError
from lensbench._output.progress import Progress
from lensbench._timing.clock import Sample
from lensbench._timing.guard import Audit

from .provenance import Provenance
from .runs import PytestRun, PytestStoppedError, Runs, Visit

_LEAST_SOAK = 0.1  # seconds
SLOW_CALL = 15.0  # a benchmark with calls this long holds up the whole check


@dataclass(frozen=True)
class Attempt:
    """How one test went on one side. ``first`` is its first call, or round, if it made one."""

    ended: Ended
    first: Sample | None = None
    soaked: Sequence[Sample] = ()
    rounds: int | None = None
    is_whole: bool = False

    @property
    def seconds(self) -> float:
        assert self.first is not None
        return statistics.median(sample.seconds for sample in self.soaked or [self.first])


@dataclass
class Survey:
    """``errors`` are those of collection, by file, or under "" for pytest's own."""

    tests: dict[str, Test] = field(default_factory=dict)
    errors: dict[str, str] = field(default_factory=dict)
    deselected: int = 0
    attempts: dict[str, Attempt] = field(default_factory=dict)

    def ending(self, name: str) -> Ended:
        if name in self.attempts:
            return self.attempts[name].ended
        error = self.errors.get(name.partition("::")[0]) or self.errors.get("")
        return Ended(Outcome.ABSENT, error or "no such benchmark")

    def is_benchmark(self, name: str) -> bool:
        if name not in self.tests:
            return False
        test = self.tests[name]
        has_asked = name in self.attempts and self.attempts[name].first is not None
        return test.has_fixture or test.has_marker or has_asked


def _try(run: PytestRun, seconds: float, is_whole: bool) -> Attempt:
    visit = Visit(run)
    first = visit.sample(1)
    if visit.ready is None or first is None:
        return Attempt(visit.leave())
    # The first call may be far slower than the rest, so the second sizes the turns.
    second = visit.sample(1)
    if second is None:
        return Attempt(visit.leave(), first, [], visit.ready.rounds, is_whole)
    soaked = [second]
    if second.total < seconds:
        loops = turns.loops_in_a_turn(min(first.seconds, second.seconds))
        soaked += turns.soak(partial(visit.sample, loops), seconds - second.total)
    return Attempt(visit.leave(), first, soaked, visit.ready.rounds, is_whole)


class Surveyor:
    """``shared`` are the suite's files, and ``scratch`` is a folder for the watcher's log."""

    def __init__(self, runs: Runs, shared: Collection[Path], scratch: Path) -> None:
        self._runs = runs
        self._launcher = runs.launcher
        self._log = scratch / "watched.log"
        head = self._launcher.sides.head
        changed = (path for path in self._launcher.changed if path not in shared)
        self._heads_changes = {head.top / path for path in changed}

    def survey(
        self, checkout: Checkout, wanted: Callable[[str], bool], progress: Progress
    ) -> Survey:
        """A crash ends one test, and the rest get a new process."""
        survey = Survey()
        whole: set[str] = set()
        waiting: list[str] | None = None
        while (waiting is None or waiting) and self._runs.present(checkout):
            self._log.unlink(missing_ok=True)
            with closing(self._runs.start(checkout, log=self._log)) as run:
                try:
                    collected: Collected = run.receive()
                except SideError as error:
                    survey.errors[""] = error.reason
                    audit = Audit()
                    if isinstance(error, PytestStoppedError):
                        audit = error.audit
                    self._account(checkout, survey, audit)
                    break
                if waiting is None:
                    waiting = _note_collected(survey, collected, wanted, whole)
                names = {test.name for test in collected.tests}
                plan = [name for name in waiting if name in names]
                waiting = _visit_all(run, plan, survey, whole, progress)
                audit = Audit()
                if run.is_alive:
                    audit = run.finish(audit=True)
            self._account(checkout, survey, audit)
        return survey

    def _account(self, checkout: Checkout, survey: Survey, audit: Audit) -> None:
        role = checkout.role
        forbidden: Collection[Path] = ()
        if role is Role.BASE:
            forbidden = self._heads_changes
        scope = self._launcher.scope(role, checkout.top)
        watched = Provenance(role, scope, forbidden).read(self._log)
        side = self._launcher.sides[role]
        own = []
        for file in map(Path, dict.fromkeys([*audit.own, *watched.own])):
            if file.is_relative_to(checkout.top):  # name the side's file, and not its copy
                file = side.top / file.relative_to(checkout.top)
            own.append(str(file))
        failed = [name for name in survey.attempts if survey.ending(name).outcome is Outcome.RAISED]
        troubles = [survey.ending(name).message for name in filter(survey.is_benchmark, failed)]
        trouble = " ".join(dict.fromkeys([*survey.errors.values(), *troubles]))
        foreign = [*audit.foreign, *watched.foreign]
        self._launcher.account(role, Audit(own, foreign, audit.missed), trouble)


def _note_collected(
    survey: Survey, collected: Collected, wanted: Callable[[str], bool], whole: set[str]
) -> list[str]:
    """Return the tests to run: the benchmarks, and those that may turn out to be."""
    survey.errors = collected.errors
    survey.deselected = collected.deselected
    for test in collected.tests:
        if test.has_fixture or test.has_marker or test.may_ask:
            survey.tests[test.name] = test
        if test.has_marker and not (test.has_fixture or test.may_ask):
            whole.add(test.name)
    return list(filter(wanted, survey.tests))


def _warn_of_cost(name: str, seconds: float) -> None:
    minutes = (LOOKS[0] + 2) * seconds / 60  # with base's first two calls
    warnings.warn(
        f"{name} takes {seconds:.0f} s a call, so its verdict needs at least {minutes:.0f} more "
        "minutes. It is timed last. To leave it out, use -k.",
        stacklevel=2,
    )


def _visit_all(
    run: PytestRun, plan: list[str], survey: Survey, whole: set[str], progress: Progress
) -> list[str]:
    """Return the tests that still have to be run."""
    run.plan(plan, whole)
    seconds = soak_seconds(sum(map(survey.is_benchmark, survey.tests)), _LEAST_SOAK)
    again: list[str] = []
    for done, name in enumerate(plan):
        if not run.is_alive:
            return [*again, *plan[done:]]
        progress(done / len(plan), f"checking {name} on {run.role}")
        attempt = _try(run, seconds, name in whole)
        survey.attempts[name] = attempt
        if run.role is Role.HEAD and attempt.first is not None and attempt.seconds > SLOW_CALL:
            _warn_of_cost(name, attempt.seconds)
        test = survey.tests[name]
        never_asked = attempt.first is None and attempt.ended.outcome is Outcome.SKIPPED
        if never_asked and test.has_marker and not test.has_fixture and name not in whole:
            whole.add(name)  # it has only the marker after all
            again.append(name)
    return again
