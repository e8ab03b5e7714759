"""Run benchmarks on a fresh pair of pytest processes: to time, to profile or to weigh them."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from lensbench._gate import turns
from lensbench._gate.cases import Case
from lensbench._gate.plugin import messages as said
from lensbench._gate.plugin.messages import Ended, Outcome
from lensbench._gate.sides.checkouts import Checkout
from lensbench._gate.sides.roles import Both, Role, SideError, roles_in_turn
from lensbench._gate.subjects import PROFILE_ROUNDS, PROFILE_SECONDS
from lensbench._gate.turns import Evidence, Measure
from lensbench._timing.clock import Sample, knows_waiting
from lensbench._timing.tracing import FunctionTime

from .runs import PytestRun, Runs, Visit
from .survey import Attempt

Reading = TypeVar("Reading")

_PEDANTIC_TURNS = 24  # a pedantic benchmark's rounds are dealt into about this many
_THREADED_TURN = 0.06  # seconds: idle threads spin for a while, and would slow a short turn
_LONG_CALL = 0.02  # the machine's speed moves within such a call, so both sides make it at once
_WARM_BELOW = 0.1  # a shorter call is run once first, since the other side has emptied the caches


@dataclass(frozen=True)
class Benchmark:
    """A case that both sides have run alone. ``file`` is relative to the top of a checkout."""

    case: Case
    file: str
    attempts: Both[Attempt]

    @property
    def seconds(self) -> float:
        return max(attempt.seconds for attempt in self.attempts)

    @property
    def rounds(self) -> int | None:
        """Of a pedantic benchmark."""
        return self.attempts.head.rounds

    @property
    def needs_no_warm_up(self) -> bool:
        return all(
            attempt.first is not None and attempt.first.seconds < 1.25 * attempt.seconds
            for attempt in self.attempts
        )


@dataclass
class Readings(Generic[Reading]):
    """What one side gave for one benchmark, and how its test then ended."""

    values: list[Reading] = field(default_factory=list)
    ended: Ended = Ended(Outcome.TIMED)  # noqa: RUF009 (it is frozen)


@dataclass(frozen=True)
class Stage:
    """The sides that are now waiting in a benchmark: both, unless they run one at a time."""

    benchmark: Benchmark
    visits: dict[Role, Visit]
    share_a_core: bool

    def ask(self, requests: Sequence[said.Request], at_once: bool = False) -> dict[Role, list[Any]]:
        """Put each request to each side, and return the replies."""
        replies: dict[Role, list[Any]] = {role: [] for role in self.visits}
        orders = turns.in_abba_order(list(self.visits), len(requests))
        for request, roles in zip(requests, orders, strict=True):
            if at_once:
                for role in roles:
                    self.visits[role].send(request)
            for role in roles:
                if not at_once:
                    self.visits[role].send(request)
                reply = self.visits[role].receive()
                if reply is not None:
                    replies[role].append(reply)
        return replies


Task = Callable[[Stage], dict[Role, list[Reading]]]


def _turns_after_the_first(benchmark: Benchmark, seconds: float, at_once: bool) -> list[said.Time]:
    """The requests that fill about that many seconds on each side."""
    call = benchmark.seconds
    if benchmark.rounds is not None:
        loops = max(1, benchmark.rounds // _PEDANTIC_TURNS)
        return [said.Time(loops)] * math.ceil((benchmark.rounds - 1) / loops)
    if at_once:
        calls = max(round(seconds / call), benchmark.case.least_calls, 1)
        if calls == 1 and benchmark.needs_no_warm_up:
            return []  # the first call will do
        return [said.Time(1)] * calls
    turn = turns.TURN_SECONDS
    if not benchmark.case.single_threaded:
        turn = _THREADED_TURN
    loops = turns.loops_in_a_turn(call, turn)
    count = turns.turns_to_fill(seconds, call, loops, benchmark.case.least_calls)
    return [said.Time(loops, warm=call < _WARM_BELOW)] * count


def take_turns(stage: Stage, seconds: float) -> dict[Role, list[Sample]]:
    """The first sample of each side is its first call."""
    # On one core the scheduler deals out the turns, and the time spent waiting is not counted.
    at_once = stage.share_a_core and stage.benchmark.seconds >= _LONG_CALL and knows_waiting()
    later = _turns_after_the_first(stage.benchmark, seconds, at_once)
    replies = stage.ask([said.Time(1), *later], at_once)
    return {role: [timed.sample for timed in found] for role, found in replies.items()}


def evidence_of(samples: Both[list[Sample]]) -> Evidence:
    paired = [Both(base, head) for base, head in zip(*samples, strict=False)]
    first = Both(paired[0].base.total, paired[0].head.total)
    return Evidence([paired[1:] or paired], {Measure.FIRST_CALL: first})


def profile_loops(benchmark: Benchmark) -> int:
    if benchmark.rounds is not None:
        return max(1, benchmark.rounds // PROFILE_ROUNDS)
    if benchmark.case.slower is Measure.FIRST_CALL:
        return 1
    loops = turns.loops_in_a_turn(benchmark.seconds, PROFILE_SECONDS)
    return max(loops, benchmark.case.least_calls)


def take_profiles(stage: Stage) -> dict[Role, list[list[FunctionTime]]]:
    benchmark = stage.benchmark
    loops = profile_loops(benchmark)
    rounds_in_a_second = round(1 / (loops * benchmark.seconds))
    rounds = max(2, min(PROFILE_ROUNDS, rounds_in_a_second))
    if benchmark.case.slower is Measure.FIRST_CALL:
        rounds = 1
    if benchmark.rounds is not None:
        rounds = min(rounds, benchmark.rounds // loops)
    replies = stage.ask([said.Profile(loops)] * rounds)
    return {role: [each.functions for each in found] for role, found in replies.items()}


def take_weights(stage: Stage) -> dict[Role, list[int]]:
    """The first call counts too: it may be the one that fills a cache."""
    replies = stage.ask([said.Weigh(), said.Weigh()])
    return {role: [each.peak_bytes for each in found] for role, found in replies.items()}


@dataclass(frozen=True)
class FreshPair:
    runs: Runs
    checkouts: Both[Checkout]
    index: int

    def visit(
        self, benchmarks: Sequence[Benchmark], task: Task[Reading]
    ) -> Iterator[tuple[Benchmark, Both[Readings[Reading]]]]:
        """Do a task in each benchmark. Those after a crash are left for the next pair."""
        roles = roles_in_turn(self.index)
        if not self.runs.settings.one_at_a_time:
            for benchmark, readings in self._visit(roles, benchmarks, task):
                yield benchmark, Both.of(readings)
            return
        first = list(self._visit(roles[:1], benchmarks, task))
        reached = [benchmark for benchmark, _ in first]
        for number, (benchmark, second) in enumerate(self._visit(roles[1:], reached, task)):
            yield benchmark, Both.of(first[number][1] | second)

    def _visit(
        self, roles: Sequence[Role], benchmarks: Sequence[Benchmark], task: Task[Reading]
    ) -> Iterator[tuple[Benchmark, dict[Role, Readings[Reading]]]]:
        files = {benchmark.file for benchmark in benchmarks}
        with ExitStack() as stack:
            runs = []
            for role in roles:
                run = self.runs.start(self.checkouts[role], self.index, files)
                runs.append(stack.enter_context(closing(run)))
            for run in runs:
                _plan(run, benchmarks)
            for benchmark in benchmarks:
                yield benchmark, self._visit_one(runs, benchmark, task)
                for run in runs:
                    if run.has_hung:  # each of the rest might wait as long
                        raise SideError(run.role, f"not run, since {benchmark.case.name} hung")
                if not all(run.is_alive for run in runs):
                    return
            for run in runs:
                run.finish(audit=False)

    def _visit_one(
        self, runs: Sequence[PytestRun], benchmark: Benchmark, task: Task[Reading]
    ) -> dict[Role, Readings[Reading]]:
        visits = {run.role: Visit(run) for run in runs}
        values: dict[Role, list[Reading]] = {role: [] for role in visits}
        if all(visit.ready for visit in visits.values()):
            children = [run.child for run in runs]
            single_threaded = benchmark.case.single_threaded
            with turns.sharing_a_core(children, self.index, single_threaded) as share_a_core:
                values = task(Stage(benchmark, visits, share_a_core))
        return {role: Readings(values[role], visit.leave()) for role, visit in visits.items()}


def _plan(run: PytestRun, benchmarks: Sequence[Benchmark]) -> None:
    collected: said.Collected = run.receive()
    present = {test.name for test in collected.tests}
    names = [benchmark.case.name for benchmark in benchmarks]
    for name in names:
        if name not in present:
            reason = next(iter(collected.errors.values()), "its id must be the same in every run")
            raise SideError(run.role, f"{name} was not collected again: {reason}")
    run.plan(names, [each.case.name for each in benchmarks if each.attempts[run.role].is_whole])
