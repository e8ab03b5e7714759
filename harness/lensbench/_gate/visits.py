"""What the gate needs of anything that it times, and the survey that each side gets.

A `Source` starts a `Runner`, which is one side's process. That sets up one case after another, and
each such `Visit` can be timed, profiled or weighed. The gate knows no more of suites or factories.
"""

import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Protocol

from lensbench._output.progress import Progress, part_of, silent
from lensbench._timing.child import Child, at_once
from lensbench._timing.clock import Sample
from lensbench._timing.tracing import FunctionTime

from .cases import Case, is_single_threaded
from .decision import LOOKS, Measure
from .plugin.messages import Collected, Ended, Outcome, Test
from .sameness import Witness
from .sides.roles import Both, Role, SideError
from .verdicts import Metrics

TURN_SECONDS = 0.004  # short, so that the machine's speed hardly moves between the two sides
SLOW_CALL = 15.0  # a benchmark with calls this long holds up the whole check


class Visit(Protocol):
    """One case, in one side's process. Nothing here raises: a crash is one more way to end.

    A request gives None once the case has ended, or has no rounds left.

    Attributes
    ----------
    rounds
        How many a pedantic benchmark has. Any other can be called at will.
    starts
        The seconds of whatever was timed on the way to the first call.
    metrics
        What is known that needs no clock.
    """

    rounds: int | None
    starts: dict[Measure, float]
    metrics: Metrics

    def time(self, loops: int, warm: bool = False) -> Sample | None:
        """Take a turn. The first includes any set-up. ``warm`` asks for one call before."""

    def profile(self, loops: int) -> list[FunctionTime] | None: ...

    def weigh(self) -> int | None:
        """Return the peak memory of one call."""

    def leave(self) -> Ended: ...


class Runner(Protocol):
    """One side's process. `collect`, `plan` and `finish` may raise `SideError`."""

    child: Child | None
    is_alive: bool
    has_hung: bool

    def collect(self) -> Collected: ...

    def plan(self, names: Sequence[str]) -> None:
        """Say which cases will be visited, in order."""

    def visit(self, name: str) -> Visit: ...

    def finish(self, trouble: str = "") -> None:
        """Account for the code that has run. ``trouble`` is what went wrong in it."""

    def close(self) -> None: ...


class Source(Protocol):
    """``tops`` hold the sides' files. In one pair, a case is set up ``layouts`` times."""

    layouts: int

    @property
    def tops(self) -> Both[Path]: ...

    @property
    def witness(self) -> Witness: ...

    def has(self, role: Role) -> bool:
        """Say whether that side has anything to run."""

    def start(self, role: Role, pair: int | None, files: Sequence[str] = ()) -> Runner:
        """``pair`` is None for the survey. Any ``files`` are the only ones to collect."""


@dataclass(frozen=True)
class Attempt:
    """How one case went on one side. ``first`` is its first call, or round, if it made one.

    ``overhead`` is the seconds that its visit took besides the later calls, as in fixtures.
    """

    ended: Ended
    first: Sample | None = None
    later: Sequence[Sample] = ()
    rounds: int | None = None
    metrics: Metrics = field(default_factory=Metrics)
    overhead: float = 0.0

    @property
    def seconds(self) -> float:
        assert self.first is not None
        return statistics.median(sample.seconds for sample in self.later or [self.first])


@dataclass
class Survey:
    """One side's survey. Its process held ``peak_bytes``, and took ``seconds`` to start."""

    collected: Collected = field(default_factory=Collected)
    attempts: dict[str, Attempt] = field(default_factory=dict)
    peak_bytes: int | None = None
    seconds: float = 0.0

    def ending(self, name: str) -> Ended:
        if name in self.attempts:
            return self.attempts[name].ended
        errors = self.collected.errors
        file = name.partition("::")[0]
        error = errors.get(file) or self.collected.skipped.get(file) or errors.get("")
        return Ended(Outcome.ABSENT, error or "no such benchmark")

    @property
    def benchmarks(self) -> dict[str, Test]:
        """The tests that were sure to be benchmarks, or have turned out to be."""
        timed = {name for name, attempt in self.attempts.items() if attempt.first is not None}
        tests = self.collected.tests
        return {test.name: test for test in tests if test.is_certain or test.name in timed}

    @property
    def trouble(self) -> str:
        endings = [self.ending(name) for name in self.benchmarks if name in self.attempts]
        failures = [e.message for e in endings if e.outcome in (Outcome.RAISED, Outcome.ABSENT)]
        return " ".join(dict.fromkeys([*self.collected.errors.values(), *failures]))


@dataclass(frozen=True, eq=False)
class Benchmark:
    """A case that both sides have run alone, and that can now be timed in pairs."""

    case: Case
    source: Source
    file: str
    attempts: Both[Attempt]
    surveys: Both[Survey]

    @classmethod
    def adopt(cls, case: Case, source: Source, surveys: Both[Survey]) -> "Benchmark":
        attempts = Both(*(survey.attempts[case.name] for survey in surveys))
        case.compare(Both(attempts.base.metrics, attempts.head.metrics))
        if not all(
            is_single_threaded(each.later or [each.first]) for each in attempts if each.first
        ):
            case.single_threaded = False
        return cls(case, source, surveys.head.benchmarks[case.name].file, attempts, surveys)

    @property
    def seconds(self) -> float:
        return max(attempt.seconds for attempt in self.attempts)

    @property
    def rounds(self) -> int | None:
        return self.attempts.head.rounds


class Subject(Protocol):
    """``cases`` fills during the survey, so that a check that is stopped can name them.

    ``others`` counts those that --only or --shard left out.
    """

    cases: list[Case]
    others: int

    def survey_sides(self, progress: Progress) -> list[Benchmark]:
        """Find the cases, run each once, and settle those that are not to be timed."""


def loops_in_a_turn(call_seconds: float, turn_seconds: float = TURN_SECONDS) -> int:
    return max(1, round(turn_seconds / max(call_seconds, 1e-8)))


def _attempt(runner: Runner, name: str) -> Attempt:
    """A few calls show how long a case takes, and whether it uses threads."""
    began = time.monotonic()
    visit = runner.visit(name)
    first = visit.time(1)
    # The first call may be far slower than the rest, so the second sizes a turn.
    second = visit.time(1)
    later = [second]
    if first and second and second.seconds < TURN_SECONDS:
        later = [visit.time(loops_in_a_turn(min(first.seconds, second.seconds)))]
    ended = visit.leave()
    samples = list(filter(None, later))
    overhead = time.monotonic() - began - sum(each.total for each in samples)
    return Attempt(ended, first, samples, visit.rounds, visit.metrics, max(overhead, 0))


def survey(source: Source, role: Role, wanted: Callable[[str], bool], progress: Progress) -> Survey:
    """Run one side's cases once. A crash ends one of them, and the rest get a new process."""
    found = Survey()
    while source.has(role):
        began = time.monotonic()
        with closing(source.start(role, None)) as runner:
            try:
                collected = runner.collect()
            except SideError as error:
                found.collected.errors[""] = error.reason
                runner.finish(found.trouble)
                return found
            if not found.attempts:
                found.collected = collected
                found.seconds = time.monotonic() - began
            names = [test.name for test in collected.tests if test.name not in found.attempts]
            waiting = list(filter(wanted, names))
            runner.plan(waiting)
            while waiting and runner.is_alive:
                name = waiting.pop(0)
                done = len(found.attempts)
                progress(done / (done + len(waiting) + 1), f"checking {name} on {role}")
                found.attempts[name] = _attempt(runner, name)
                if role is Role.HEAD:
                    _warn_of_cost(name, found.attempts[name])
            found.peak_bytes = runner.child.peak_bytes() if runner.child else None
            runner.finish(found.trouble)
        if not waiting:
            break
    return found


def survey_both(
    source: Source, wanted: Callable[[str], bool], progress: Progress, one_at_a_time: bool = False
) -> Both[Survey]:
    """The sides run at once. What fails then is run again alone, in case they collided."""
    if one_at_a_time:
        head = survey(source, Role.HEAD, wanted, part_of(progress, 0, 0.5))
        return Both(survey(source, Role.BASE, wanted, part_of(progress, 0.5, 1)), head)
    look = partial(survey, source, wanted=wanted)
    head, base = at_once(
        [partial(look, Role.HEAD, progress=progress), partial(look, Role.BASE, progress=silent)]
    )
    surveys = Both(base, head)
    if source.layouts > 1:  # factories have no fixtures to collide in
        return surveys
    return Both(*(_again_alone(source, role, surveys, wanted) for role in Role))


def _again_alone(
    source: Source, role: Role, surveys: Both[Survey], wanted: Callable[[str], bool]
) -> Survey:
    first = surveys[role]
    if first.collected.errors:
        return survey(source, role, wanted, silent)

    def may_have_collided(name: str) -> bool:
        outcome = first.ending(name).outcome
        if outcome is Outcome.SKIPPED:
            return surveys[role.other].ending(name).outcome is Outcome.TIMED
        return outcome in (Outcome.RAISED, Outcome.WRONG)

    if any(map(may_have_collided, first.attempts)):
        first.attempts |= survey(source, role, may_have_collided, silent).attempts
    return first


def _warn_of_cost(name: str, attempt: Attempt) -> None:
    if attempt.first is None or attempt.seconds <= SLOW_CALL:
        return
    minutes = (LOOKS[0] + 2) * attempt.seconds / 60  # with base's first two calls
    warnings.warn(
        f"{name} takes {attempt.seconds:.0f} s a call, so its verdict needs at least "
        f"{minutes:.0f} more minutes. It is timed last. To leave it out, use -k.",
        stacklevel=2,
    )


def settle_untimed(case: Case, base: Ended, head: Ended) -> None:
    """Give its verdict to a case that a side cannot run, or gets wrong."""
    not_run = (Outcome.ABSENT, Outcome.SKIPPED)
    is_misnamed = base.outcome is head.outcome is Outcome.ABSENT
    fail_alike = base.outcome is not Outcome.TIMED and base.message == head.message
    culprit = None if fail_alike else Role.HEAD
    if head.outcome in not_run and base.outcome in not_run and not is_misnamed:
        case.blame(culprit, "skipped", head.message)
    elif head.outcome in not_run:
        case.blame(culprit, "gone", head.message)
    elif head.outcome is Outcome.WRONG:
        case.blame(culprit, "wrong", head.message)
    elif head.outcome is Outcome.RAISED:
        case.blame(culprit, "broken", head.message)
    elif base.outcome in not_run:
        case.blame(Role.BASE, "new", base.message)
    elif base.outcome is Outcome.RAISED:
        case.blame(Role.BASE, "broken", base.message)
    elif base.outcome is not Outcome.TIMED:
        case.blame(Role.BASE, "not compared", base.message)
