"""Run benchmarks on a fresh pair of processes, in turns: for time, memory or a profile."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Generic, TypeVar

from lensbench._timing.child import at_once
from lensbench._timing.clock import WARM_BELOW, Sample, knows_waiting
from lensbench._timing.tracing import FunctionTime

from .cases import Case, CaseResult, failed
from .cores import usable_memory, usable_physical_cores
from .decision import Measure
from .dry_run import TURN_SECONDS, Benchmark, loops_in_a_turn
from .evidence import Evidence
from .plugin.messages import Ended, Outcome
from .runners import CaseTimer, Runner
from .sides.roles import Both, Role, SideError, roles_in_turn
from .verdicts import Verdict, worsened

Value = TypeVar("Value")

_MOST_LANES = 4
_SOAKING_PAIRS = 2  # the first make far more calls than the rest, to meet any rare stall
_LEAST_SECONDS = 0.016  # seconds of timing on each side
_LEAST_TURNS = 24  # the median of many short turns is steadier than that of a few long ones
_SHORTEST_TURN = 0.001  # seconds
_PEDANTIC_TURNS = 24  # a pedantic benchmark's rounds are dealt into about this many
_THREADED_TURN = 0.06  # seconds: idle threads spin for a while, and would slow a short turn
_LONG_CALL = 0.02  # the machine's speed moves within such a call, so both sides make it at once
_PROFILE_ROUNDS = 7
_PROFILE_SECONDS = 0.03  # of each round, as timed without the profiler
_MOST_PROFILED_CALLS = 100_000
_ONE_AT_A_TIME = (
    "It passed alone and failed in a pair. If a fixture holds a port or a lock, add --one-at-a-time"
)


@dataclass(frozen=True)
class PausedCase:
    """A benchmark in which the sides wait to be timed: both, unless they run one at a time."""

    benchmark: Benchmark
    timers: dict[Role, CaseTimer]
    share_a_core: bool

    def in_turns(
        self, requests: Sequence[Callable[[CaseTimer], Value | None]], together: bool = False
    ) -> dict[Role, list[Value]]:
        """Put each request to each side. Who goes first alternates, which cancels a drift."""
        values: dict[Role, list[Value]] = {role: [] for role in self.timers}
        roles = list(self.timers)
        for request in requests:
            steps = [partial(request, self.timers[role]) for role in roles]
            replies = at_once(steps) if together else [step() for step in steps]
            for role, reply in zip(roles, replies, strict=True):
                if reply is not None:
                    values[role].append(reply)
            roles.reverse()
        return values


Routine = Callable[[PausedCase], dict[Role, list[Value]]]


@dataclass
class Readings(Generic[Value]):
    """What one side gave each time that it ran one benchmark, and how the last of those ended."""

    values: list[list[Value]] = field(default_factory=list)
    starts: list[dict[Measure, float]] = field(default_factory=list)
    ended: Ended = field(default_factory=partial(Ended, Outcome.TIMED))


@dataclass(frozen=True)
class Pair:
    """One fresh process for each side. ``index`` counts the pairs of a check.

    Several pairs may run at once, each in a ``lane`` of its own, which is a core.
    """

    index: int
    one_at_a_time: bool
    lane: int = 0

    def run(
        self, benchmarks: Sequence[Benchmark], routine: Routine[Value], setups_per_pair: int = 1
    ) -> dict[Benchmark, Both[Readings[Value]]]:
        """Run a routine in each benchmark of one source. Those after a crash are left out."""
        found = {benchmark: Both(Readings[Value](), Readings[Value]()) for benchmark in benchmarks}
        roles = roles_in_turn(self.index)
        groups = [[role] for role in roles] if self.one_at_a_time else [roles]
        for group in groups:
            if not found:
                break
            try:
                reached = self._run(group, found, routine, setups_per_pair)
            except SideError as error:
                for readings in found.values():
                    readings[error.role].ended = Ended(Outcome.RAISED, error.reason)
                break
            found = {benchmark: found[benchmark] for benchmark in reached}
        return found

    def _run(
        self,
        roles: Sequence[Role],
        found: dict[Benchmark, Both[Readings[Value]]],
        routine: Routine[Value],
        setups_per_pair: int,
    ) -> list[Benchmark]:
        """Fill in the readings, and return the benchmarks that have had their turn."""
        benchmarks = list(found)
        source = benchmarks[0].source
        files = [benchmark.file for benchmark in benchmarks]
        names = [benchmark.case.name for benchmark in benchmarks]
        with ExitStack() as stack:
            runners = {
                role: stack.enter_context(closing(source.start(role, self.index, files)))
                for role in roles
            }
            at_once([partial(_get_ready, role, runners[role], names) for role in roles])
            for done, benchmark in enumerate(benchmarks, start=1):
                for _ in range(setups_per_pair):
                    self._run_one(runners, benchmark, routine, found[benchmark])
                    runners = dict(reversed(runners.items()))
                for role, runner in runners.items():
                    if runner.has_hung:  # each of the rest might wait as long
                        reason = f"not run, since {benchmark.case.name} hung"
                        for later in benchmarks[done:]:
                            found[later][role].ended = Ended(Outcome.RAISED, reason)
                        return benchmarks
                if not all(runner.is_alive for runner in runners.values()):
                    return benchmarks[:done]
            at_once([partial(_finish, role, runner) for role, runner in runners.items()])
        return benchmarks

    def _run_one(
        self,
        runners: dict[Role, Runner],
        benchmark: Benchmark,
        routine: Routine[Value],
        readings: Both[Readings[Value]],
    ) -> None:
        if any(readings[role].ended.outcome is not Outcome.TIMED for role in runners):
            return  # in an earlier layout
        timers = {role: runner.start_case(benchmark.case.name) for role, runner in runners.items()}
        with self._sharing_a_core(runners, benchmark.is_single_threaded) as share_a_core:
            values = routine(PausedCase(benchmark, timers, share_a_core))
        for role, timer in timers.items():
            readings[role].values.append(values[role])
            readings[role].starts.append(timer.starts)
            readings[role].ended = timer.leave()

    @contextmanager
    def _sharing_a_core(self, runners: dict[Role, Runner], single_threaded: bool) -> Iterator[bool]:
        """Pin both sides to one core, where that is possible.

        On one core, whatever slows that core slows both sides alike. Yields whether they do.

        Code that uses threads is left free, since one core would hide what they gain.
        """
        children = [runner.child for runner in runners.values() if runner.child]
        if not (children and single_threaded and hasattr(os, "sched_getaffinity")):
            yield False
            return
        cores = usable_physical_cores()
        # The core changes every second pair, so that each side goes first on each core.
        core = cores[((self.index - self.lane) // 2 + self.lane) % len(cores)]
        for child in children:
            child.pin([core])
        try:
            yield True
        finally:
            for child in children:
                child.pin(sorted(os.sched_getaffinity(0)))

    def failure(self, case: Case, readings: Both[Readings[Value]]) -> CaseResult | None:
        """Return the result of a case that passed its dry run, if it has now failed."""
        role = _side_that_failed(readings)
        if role is None:
            return None
        ended = readings[role].ended
        # In a pair, the other side might have caused a wrong result.
        is_wrong = role is Role.HEAD and ended.outcome is Outcome.WRONG and self.one_at_a_time
        verdict: Verdict = "wrong" if is_wrong else "broken"
        advice = [_ONE_AT_A_TIME] if case.kind == "test" and not self.one_at_a_time else []
        return failed(case, role, verdict, ended.message or "it timed nothing", *advice)


def _finish(role: Role, runner: Runner) -> None:
    if foreign := runner.finish().foreign:
        raise SideError(role, f"it ran {foreign[0]}, which is not its own")


def _side_that_failed(readings: Both[Readings[Value]]) -> Role | None:
    roles = [role for role in reversed(Role) if readings[role].ended.outcome is not Outcome.TIMED]
    roles += [role for role in Role if not any(readings[role].values)]
    return roles[0] if roles else None


def _get_ready(role: Role, runner: Runner, names: Sequence[str]) -> None:
    collected = runner.collect()
    present = {test.name for test in collected.tests}
    for name in names:
        if name not in present:
            reason = next(iter(collected.errors.values()), "its id must be the same in every run")
            raise SideError(role, f"{name} was not collected again: {reason}")
    runner.plan(names)


def by_process(benchmarks: Sequence[Benchmark]) -> list[list[Benchmark]]:
    """Group the benchmarks that can share a pair of processes.

    Threaded cases get their own. A thread that starts while a process is pinned keeps that one
    core, and a pool that is made then would serve every later case.
    """
    groups: dict[object, list[Benchmark]] = {}
    for benchmark in benchmarks:
        groups.setdefault((benchmark.source, benchmark.is_single_threaded), []).append(benchmark)
    return list(groups.values())


def _turn(loops: int, warm: bool = False) -> Callable[[CaseTimer], Sample | None]:
    return lambda timer: timer.time(loops, warm)


def _turns_after_the_first(
    benchmark: Benchmark, seconds: float, least_calls: int, together: bool
) -> list[Callable[[CaseTimer], Sample | None]]:
    """The turns that fill about that many seconds on each side."""
    case = benchmark.case
    call = max(benchmark.seconds, 1e-8)
    if benchmark.rounds is not None:
        loops = max(1, benchmark.rounds // _PEDANTIC_TURNS)
        return [_turn(loops)] * math.ceil((benchmark.rounds - 1) / loops)
    calls = max(seconds / call, least_calls / benchmark.source.setups_per_pair)
    if together:
        # A factory's first turn has its set-up in it.
        first_will_do = case.kind == "test" and all(
            attempt.first and attempt.first.seconds < 1.25 * attempt.seconds
            for attempt in benchmark.attempts
        )
        count = max(round(calls), 1)
        return [] if count == 1 and first_will_do else [_turn(1)] * count
    turn = min(max(seconds / _LEAST_TURNS, _SHORTEST_TURN), TURN_SECONDS)
    loops = loops_in_a_turn(call, turn if benchmark.is_single_threaded else _THREADED_TURN)
    calls_in_a_turn = loops + 1  # one warms the caches, which the other side has emptied
    count = 2 * math.ceil(calls / calls_in_a_turn / 2)  # so that each goes first equally often
    return [_turn(loops, warm=call < WARM_BELOW)] * count


def _take_turns(
    paused: PausedCase, seconds: float, least_calls: Mapping[Benchmark, int]
) -> dict[Role, list[Sample]]:
    """The first sample of each side is its first call."""
    # On one core the scheduler deals out the turns, and the time spent waiting is not counted.
    together = paused.share_a_core and paused.benchmark.seconds >= _LONG_CALL and knows_waiting()
    later = _turns_after_the_first(
        paused.benchmark, seconds, least_calls[paused.benchmark], together
    )
    return paused.in_turns([_turn(1), *later], together)


def _evidence(readings: Both[Readings[Sample]]) -> Evidence:
    runs = [
        [Both(*turn) for turn in zip(base, head, strict=False)]
        for base, head in zip(readings.base.values, readings.head.values, strict=True)
    ]
    starts = {Measure.FIRST_CALL: Both(*(sample.total for sample in runs[0][0]))}
    for measure in readings.head.starts[0]:
        starts[measure] = Both(*(min(start[measure] for start in side.starts) for side in readings))
    return Evidence([run[1:] or run for run in runs], starts)


def _credit_shared_imports(found: Sequence[Evidence]) -> None:
    """Cases share imports, so one that head spares an earlier case may fall to a later one.

    What head has saved so far is credited to it, as far as base's time.
    """
    saved = 0.0
    for starts in (evidence.starts for evidence in found if Measure.FIRST_USE in evidence.starts):
        base, head = starts[Measure.FIRST_USE]
        starts[Measure.FIRST_USE] = Both(base, max(head - saved, min(base, head)))
        saved = max(0.0, saved + base - head)


def _seconds_for_a_case(benchmarks: Sequence[Benchmark], pair: int) -> float:
    """Return the time for which each side runs a case, which is less if there are many."""
    most, of_all = (1.0, 2.0) if pair < _SOAKING_PAIRS else (0.24, 0.7)
    return max(
        _LEAST_SECONDS, min(most, of_all / len(benchmarks)) / benchmarks[0].source.setups_per_pair
    )


def expected_seconds(benchmarks: Sequence[Benchmark], pair: int) -> float:
    """How long a pair will take, to judge by the dry run."""
    seconds = _seconds_for_a_case(benchmarks, pair)
    total = sum(run.seconds for run in benchmarks[0].side_runs)
    for benchmark in benchmarks:
        calls = max(seconds, benchmark.seconds * (benchmark.rounds or 1))
        total += 2 * benchmark.source.setups_per_pair * calls
        total += sum(attempt.overhead for attempt in benchmark.attempts)
    return total


def free_lanes(benchmarks: Sequence[Benchmark]) -> int:
    """Return how many pairs of single-threaded cases can run at once."""
    runs = [run for benchmark in benchmarks for run in benchmark.side_runs]
    peaks = [run.peak_bytes for run in runs]
    may_collide = any(run.files.has_written for run in runs)
    if may_collide or not all(peaks) or not knows_waiting():
        return 1
    pair_bytes = 2 * max(filter(None, peaks))
    with_room = int(usable_memory() / 2 / pair_bytes)
    return max(1, min(len(usable_physical_cores()), with_room, _MOST_LANES))


@dataclass(frozen=True)
class Timings:
    """The evidence that some pairs of processes gave for each case.

    ``has_collided`` says that a case failed while several pairs ran at once, to be retried alone.
    """

    evidence: list[tuple[Benchmark, Evidence]]
    failures: dict[Benchmark, CaseResult]
    has_collided: bool


def measure_times(pairs: Sequence[Pair], least_calls: Mapping[Benchmark, int]) -> Timings:
    """Time some benchmarks on pairs that run at once, each for at least its number of calls."""
    benchmarks = list(least_calls)

    def run(pair: Pair) -> dict[Benchmark, Both[Readings[Sample]]]:
        seconds = _seconds_for_a_case(benchmarks, pair.index)
        routine = partial(_take_turns, seconds=seconds, least_calls=least_calls)
        return pair.run(benchmarks, routine, benchmarks[0].source.setups_per_pair)

    evidence: list[tuple[Benchmark, Evidence]] = []
    failures = {}
    has_collided = False
    for pair, results in zip(pairs, at_once([partial(run, pair) for pair in pairs]), strict=True):
        found = {}
        for benchmark, readings in results.items():
            failure = pair.failure(benchmark.case, readings)
            if failure is None:
                found[benchmark] = _evidence(readings)
            elif len(pairs) > 1:
                has_collided = True
            else:
                failures[benchmark] = failure
        _credit_shared_imports(list(found.values()))
        evidence += found.items()
    return Timings(evidence, failures, has_collided)


def _with_peaks(benchmark: Benchmark, readings: Both[Readings[int]]) -> Benchmark:
    """A later call is judged first, and then the first call, which may have filled a cache."""
    for call in (-1, 0):
        peaks = (side.values[0][call] for side in readings)
        both = zip(benchmark.case.metrics, peaks, strict=True)
        metrics = Both(*(replace(side, peak_bytes=peak) for side, peak in both))
        if worsened(*metrics):
            break
    return replace(benchmark, case=replace(benchmark.case, metrics=metrics))


def measure_peak_memory(
    pair: Pair, benchmarks: Sequence[Benchmark]
) -> Iterator[Benchmark | CaseResult]:
    """Add the peak memory to each benchmark. Tracing is slow, so this has a pair of its own."""

    def twice(paused: PausedCase) -> dict[Role, list[int]]:
        return paused.in_turns([lambda timer: timer.measure_peak_memory()] * 2)

    while benchmarks:
        results = pair.run(benchmarks, twice)
        benchmarks = [benchmark for benchmark in benchmarks if benchmark not in results]
        for benchmark, readings in results.items():
            yield pair.failure(benchmark.case, readings) or _with_peaks(benchmark, readings)


@dataclass(frozen=True)
class Profiles:
    """The profiles of one case on both sides.

    Several rounds of ``loops`` calls on each side. ``tops`` are where the sides' files were.
    """

    name: str
    rounds: Both[list[list[FunctionTime]]]
    loops: int
    tops: Both[Path]


def _is_slower_at_first(result: CaseResult) -> bool:
    return result.slower not in (Measure.CALL, Measure.TOTAL)


def _profile_loops(benchmark: Benchmark, result: CaseResult) -> int:
    if benchmark.rounds is not None:
        return max(1, benchmark.rounds // _PROFILE_ROUNDS)
    if _is_slower_at_first(result):
        return 1
    loops = loops_in_a_turn(benchmark.seconds, _PROFILE_SECONDS)
    return min(max(loops, result.least_calls), _MOST_PROFILED_CALLS)


def _take_profiles(
    paused: PausedCase, results: Mapping[Benchmark, CaseResult]
) -> dict[Role, list[list[FunctionTime]]]:
    benchmark = paused.benchmark
    loops = _profile_loops(benchmark, results[benchmark])
    if _is_slower_at_first(results[benchmark]):
        rounds = 1
    else:
        rounds_in_a_second = round(1 / (loops * benchmark.seconds))
        rounds = max(2, min(_PROFILE_ROUNDS, rounds_in_a_second))
        if benchmark.rounds is None:
            paused.in_turns([_turn(1)])  # which leaves the set-up out
    return paused.in_turns([lambda timer: timer.profile(loops)] * rounds)


def profiles(pair: Pair, results: Mapping[Benchmark, CaseResult]) -> Iterator[Profiles]:
    """Profile each of these regressions on both sides."""
    routine = partial(_take_profiles, results=results)
    for benchmark, readings in pair.run(list(results), routine).items():
        rounds = Both(*(side.values[0] if side.values else [] for side in readings))
        loops = _profile_loops(benchmark, results[benchmark])
        yield Profiles(benchmark.case.name, rounds, loops, benchmark.source.tops)
