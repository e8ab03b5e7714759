"""The dry run: each case is run a few times on each side, to find those that can be timed."""

import re
import statistics
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path

from lensbench._output.progress import Progress, part_of, silent
from lensbench._timing.child import OutOfTimeError, at_once
from lensbench._timing.clock import Sample

from .cases import Case, CaseResult, failed
from .decision import LOOKS
from .evidence import is_single_threaded
from .plugin.messages import Collected, Ended, Outcome, Test
from .runners import Runner, Source
from .sides.roles import Both, Role, SideError
from .sides.usage import Usage
from .verdicts import Metrics

TURN_SECONDS = 0.004  # short, so that the machine's speed hardly moves between the two sides
SLOW_CALL = 15.0  # a benchmark with calls this long holds up the whole check


@dataclass(frozen=True)
class Attempt:
    """How one case went on one side. ``first`` is its first call, or round, if it made one.

    ``overhead`` is the seconds that it took besides the later calls, as in fixtures.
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


@dataclass(frozen=True)
class SideRun:
    """One side's dry run. Its process held ``peak_bytes``, and took ``seconds`` to start."""

    collected: Collected = field(default_factory=Collected)
    attempts: Mapping[str, Attempt] = field(default_factory=dict)
    peak_bytes: int | None = None
    seconds: float = 0.0
    files: Usage = field(default_factory=Usage)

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
    def usage(self) -> Usage:
        """The files that it used, and the errors that it met."""
        endings = [self.ending(name) for name in self.benchmarks if name in self.attempts]
        failures = [
            end.message for end in endings if end.outcome in (Outcome.RAISED, Outcome.ABSENT)
        ]
        return self.files + Usage(errors=(*self.collected.errors.values(), *failures))


@dataclass(frozen=True, eq=False)
class Benchmark:
    """A case that both sides have run alone, and that can now be timed in pairs."""

    case: Case
    source: Source
    side_runs: Both[SideRun]
    asks_for_threads: bool = False

    @property
    def file(self) -> str:
        return self.side_runs.head.benchmarks[self.case.name].file

    @cached_property
    def attempts(self) -> Both[Attempt]:
        return Both(*(run.attempts[self.case.name] for run in self.side_runs))

    @cached_property
    def is_single_threaded(self) -> bool:
        samples = [attempt.later or [attempt.first] for attempt in self.attempts if attempt.first]
        return not self.asks_for_threads and all(map(is_single_threaded, samples))

    @property
    def seconds(self) -> float:
        return max(attempt.seconds for attempt in self.attempts)

    @property
    def rounds(self) -> int | None:
        return self.attempts.head.rounds


@dataclass(frozen=True)
class DryRun:
    """What the dry run of a suite, or of a set of solvers, has found.

    Attributes
    ----------
    cases
        In order: a `Benchmark` for each case that can be timed, and a result for each other.
    reason_to_time
        Why the sides could differ in speed, or None if they cannot.
    shared, shared_settings
        The files that base took from head, and those from which it took pytest's section alone.
    withheld
        What git ignores and neither side was given.
    deselected, left_out
        How many benchmarks pytest deselected, and how many --only or --shard left out.
    """

    cases: Sequence[Benchmark | CaseResult]
    usage: Both[Usage]
    reason_to_time: str | None
    shared: frozenset[Path] = frozenset()
    shared_settings: Sequence[Path] = ()
    withheld: Sequence[Path] = ()
    deselected: int = 0
    left_out: int = 0

    @property
    def benchmarks(self) -> list[Benchmark]:
        return [case for case in self.cases if isinstance(case, Benchmark)]


def loops_in_a_turn(call_seconds: float, turn_seconds: float = TURN_SECONDS) -> int:
    return max(1, round(turn_seconds / max(call_seconds, 1e-8)))


def _attempt(runner: Runner, name: str) -> Attempt:
    """A few calls show how long a case takes, and whether it uses threads."""
    began = time.monotonic()
    timer = runner.start_case(name)
    first = timer.time(1)
    # The first call may be far slower than the rest, so the second sizes a turn.
    second = timer.time(1)
    later = [second]
    if first and second and second.seconds < TURN_SECONDS:
        later = [timer.time(loops_in_a_turn(min(first.seconds, second.seconds)))]
    ended = timer.leave()
    samples = list(filter(None, later))
    overhead = time.monotonic() - began - sum(sample.total for sample in samples)
    return Attempt(ended, first, samples, timer.rounds, timer.metrics, max(overhead, 0))


def run_side(
    source: Source, role: Role, wanted: Callable[[str], bool], progress: Progress
) -> SideRun:
    """Run one side's cases once. A crash ends one of them, and the rest get a new process."""
    found = SideRun()
    attempts: dict[str, Attempt] = {}
    while source.has(role):
        began = time.monotonic()
        with closing(source.start(role, None)) as runner:
            try:
                collected = runner.collect()
            except SideError as error:
                errors = found.collected.errors | {"": error.reason}
                collected = replace(found.collected, errors=errors)
                return replace(found, collected=collected, files=found.files + runner.finish())
            if not attempts:
                found = SideRun(collected, attempts, seconds=time.monotonic() - began)
            names = [test.name for test in collected.tests if test.name not in attempts]
            waiting = list(filter(wanted, names))
            runner.plan(waiting)
            while waiting and runner.is_alive:
                name = waiting.pop(0)
                done = len(attempts)
                progress(done / (done + len(waiting) + 1), f"checking {name} on {role}")
                try:
                    attempts[name] = _attempt(runner, name)
                except OutOfTimeError:
                    raise OutOfTimeError(
                        f"it was making its first calls of {name}. Raise --max-time, or leave "
                        "that benchmark out with -k"
                    ) from None
                if role is Role.HEAD:
                    _warn_of_cost(name, attempts[name])
            peak_bytes = runner.child.peak_bytes() if runner.child else None
            found = replace(found, peak_bytes=peak_bytes, files=found.files + runner.finish())
        if not waiting:
            break
    return found


def run_both_sides(
    source: Source, wanted: Callable[[str], bool], progress: Progress, one_at_a_time: bool = False
) -> Both[SideRun]:
    """Run the sides at once. What fails then is run again alone, in case they collided."""
    if one_at_a_time:
        head = run_side(source, Role.HEAD, wanted, part_of(progress, 0, 0.5))
        return Both(run_side(source, Role.BASE, wanted, part_of(progress, 0.5, 1)), head)
    run = partial(run_side, source, wanted=wanted)
    head, base = at_once(
        [partial(run, Role.HEAD, progress=progress), partial(run, Role.BASE, progress=silent)]
    )
    runs = Both(base, head)
    if source.setups_per_pair > 1:  # factories have no fixtures to collide in
        return runs
    return Both(*(_again_alone(source, role, runs, wanted) for role in Role))


def _again_alone(
    source: Source, role: Role, runs: Both[SideRun], wanted: Callable[[str], bool]
) -> SideRun:
    first = runs[role]
    if first.collected.errors:
        again = run_side(source, role, wanted, silent)
        return replace(again, files=first.files + again.files)

    def may_have_collided(name: str) -> bool:
        outcome = first.ending(name).outcome
        if outcome is Outcome.SKIPPED:
            return runs[role.other].ending(name).outcome is Outcome.TIMED
        return outcome in (Outcome.RAISED, Outcome.WRONG)

    if not any(map(may_have_collided, first.attempts)):
        return first
    again = run_side(source, role, may_have_collided, silent)
    attempts = {**first.attempts, **again.attempts}
    return replace(first, attempts=attempts, files=first.files + again.files)


def _warn_of_cost(name: str, attempt: Attempt) -> None:
    if attempt.first is None or attempt.seconds <= SLOW_CALL:
        return
    minutes = (LOOKS[0] + 2) * attempt.seconds / 60  # with base's first two calls
    warnings.warn(
        f"{name} takes {attempt.seconds:.0f} s a call, so its verdict needs at least "
        f"{minutes:.0f} more minutes. It is timed last. To leave it out, use -k.",
        stacklevel=2,
    )


def are_alike(one: str, other: str) -> bool:
    """Say whether two errors differ only as the sides must: in folders, addresses and lines."""
    incidental = re.compile(r"(?<![\w.])/[^\s'\"]*/|0x[0-9a-f]+|(?<=\.py):\d+")
    return incidental.sub("", one) == incidental.sub("", other)


def result_without_timing(case: Case, base: Ended, head: Ended) -> CaseResult | None:
    """Return the result of a case that a side cannot run, or gets wrong."""
    not_run = (Outcome.ABSENT, Outcome.SKIPPED)
    is_misnamed = base.outcome is head.outcome is Outcome.ABSENT
    fail_alike = base.outcome is not Outcome.TIMED and are_alike(base.message, head.message)
    culprit = None if fail_alike else Role.HEAD
    if head.outcome in not_run and base.outcome in not_run and not is_misnamed:
        return failed(case, culprit, "skipped", head.message)
    if head.outcome in not_run:  # unless it is misnamed, base could run it by its own test
        return failed(case, culprit if is_misnamed else Role.HEAD, "gone", head.message)
    if head.outcome is Outcome.WRONG:
        return failed(case, culprit, "wrong", head.message)
    if head.outcome is Outcome.RAISED:
        return failed(case, culprit, "broken", head.message)
    if base.outcome in not_run:
        return failed(case, Role.BASE, "new", base.message)
    if base.outcome is Outcome.RAISED:
        return failed(case, Role.BASE, "broken", base.message)
    if base.outcome is not Outcome.TIMED:
        return failed(case, Role.BASE, "not compared", base.message)
    return None
