"""The timing step of a check: add fresh pairs of processes until every case is decided."""

import math
import os
import statistics
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from lensbench._output.progress import Notice, Progress
from lensbench._output.tables import counted, duration
from lensbench._timing.child import OutOfTimeError
from lensbench._timing.clock import Sample

from . import pairs
from .cases import Case, CaseResult, with_metrics_judged
from .decision import (
    LOOKS,
    MOST_PAIRS_FOR_AN_ESTIMATE,
    CaseTests,
    Decision,
    Measure,
    Series,
    Variance,
    prior_variances,
)
from .dry_run import SLOW_CALL, Benchmark
from .evidence import Evidence, calls_to_meet_stalls, median_seconds, series_of
from .settings import GateSettings, matches_any
from .sides.roles import Role
from .verdicts import Stop, worsened

_CROWDED = 0.25  # of the threads' CPU time, spent waiting for a core
_SATURATED = 0.8  # of all the cores' time: threads that get this much wait only for each other
_WAVES_TO_PROFILE = 3  # so many waves' time is kept for the profiles, and for one wave to overrun
_CROWDED_NOTE = (
    "it uses threads, and they had to wait for cores, which can hide a slowdown. Check again on "
    "idle cores, or add --threads 1"
)


def _is_crowded(samples: Sequence[Sample]) -> bool:
    """Say whether a side used threads, and other processes kept them from their cores."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1
    threaded = [sample for sample in samples if sample.main < 0.9 * sample.cpu]
    if len(threaded) <= len(samples) / 2:
        return False
    queued = statistics.median(sample.all_queued / sample.cpu for sample in threaded)
    used = statistics.median(sample.cpu / (sample.seconds + sample.waiting) for sample in threaded)
    return queued > _CROWDED and used < _SATURATED * cores


class CaseProgress:
    """One case's evidence so far, and the tests that are to decide it, as one of ``cases``."""

    def __init__(
        self, case: Case, settings: GateSettings, cases: int, rule: type[CaseTests] = CaseTests
    ) -> None:
        most_pairs = settings.max_pairs
        is_worse = rule.compares_metrics and worsened(*case.metrics)
        if is_worse or matches_any(case.name, settings.accept):
            most_pairs = min(most_pairs, MOST_PAIRS_FOR_AN_ESTIMATE)
        self._case = case
        self._tests = rule(1 + settings.threshold_of(case.name), cases, most_pairs)
        self.evidence: list[Evidence] = []
        self.least_calls = 0

    def add(self, evidence: Evidence) -> None:
        self.evidence.append(evidence)
        self.least_calls = calls_to_meet_stalls(self.evidence, self._tests.limit)

    @property
    def series(self) -> Series:
        return series_of(self.evidence, has_stalls=self.least_calls > 0)

    def decide(self, prior: Mapping[Measure, Variance]) -> CaseResult | None:
        """Return the result, or None while more pairs are needed."""
        decision = self._tests.judge(self.series, prior)
        return None if decision is None else self.with_figures(self._result_of(decision))

    def stopped(self, why: Stop) -> CaseResult:
        notes = (f"{why} before its verdict",)
        return self.with_figures(CaseResult(self._case, "unclear", notes, is_acceptable=False))

    def with_figures(self, result: CaseResult) -> CaseResult:
        """Return a result with what has been measured of its case."""
        if self._tests.compares_metrics:
            result = with_metrics_judged(result)
        if not self.evidence:
            return result
        change = self._tests.change(self.series[Measure.CALL])
        evidence = tuple(self.evidence)
        return replace(result, evidence=evidence, change=change, least_calls=self.least_calls)

    def _samples(self, role: Role) -> list[Sample]:
        return [sample for pair in self.evidence for sample in pair.samples(role)]

    def _result_of(self, decision: Decision) -> CaseResult:
        case = self._case
        if decision.slower is not None:
            notes = (self._how_it_is_slower(decision.slower),)
            return CaseResult(case, "regression", notes, slower=decision.slower)
        if any(_is_crowded(self._samples(role)) for role in Role):
            return CaseResult(case, "unclear", (_CROWDED_NOTE,))
        if decision.unclear:
            measures = " and the ".join(measure.value for measure in decision.unclear)
            note = f"the {measures} may be slower. Try a quieter machine, or raise --max-pairs"
            return CaseResult(case, "unclear", (note,), is_faster=decision.is_faster)
        return CaseResult(case, "pass", is_faster=decision.is_faster)

    def _how_it_is_slower(self, measure: Measure) -> str:
        if measure is Measure.CALL:
            return "slower, and confirmed in new processes"
        base, head = (duration(median_seconds(self.evidence, measure, role)) for role in Role)
        unit = " a call" if measure is Measure.TOTAL else ""
        return f"slower {measure.value}: {base} to {head}{unit}"


@dataclass(frozen=True)
class Timed:
    """The result of each benchmark, and why the timing ``stopped`` early, if it did."""

    results: Mapping[Benchmark, CaseResult]
    stopped: Stop | None = None


def _next_up(waiting: Sequence[Benchmark], lanes: int) -> tuple[Sequence[Benchmark], int]:
    """Return the benchmarks to time now, and on how many pairs at once."""
    # The slowest wait for the rest, so that a check that is stopped has the most verdicts.
    waiting = [benchmark for benchmark in waiting if benchmark.seconds <= SLOW_CALL] or waiting
    single = [benchmark for benchmark in waiting if benchmark.is_single_threaded]
    return (single, lanes) if single and lanes > 1 else (waiting, 1)


def _announce(timed: Sequence[Benchmark], lanes: int, left: float, progress: Progress) -> None:
    """Say how long the first verdicts will take. ``left`` is the seconds until --max-time."""
    seconds = 0.0
    while timed:
        batch, at_once = _next_up(timed, lanes)
        for group in pairs.by_process(batch):
            seconds += sum(pairs.expected_seconds(group, i) for i in range(0, LOOKS[0], at_once))
        timed = [benchmark for benchmark in timed if benchmark not in batch]
    first = (
        f"The first {LOOKS[0]} pairs, which a verdict needs, will take about {duration(seconds)}"
    )
    progress(0, Notice(f"{first}. Noisy or slower cases then get more."))
    if seconds > left:
        message = f"{first}, but --max-time leaves {duration(left)}"
        warnings.warn(f"{message}. Raise it, or split the suite with --shard.", stacklevel=2)


class _TimingLoop:
    """The loop that times pairs of processes until every case has a verdict.

    It keeps the ``results`` so far, so it can be stopped at any time.
    """

    def __init__(
        self, benchmarks: Sequence[Benchmark], settings: GateSettings, rule: type[CaseTests]
    ) -> None:
        cases = len(benchmarks) * settings.shard.count  # any shard's regression fails the suite
        self._settings = settings
        self.lanes = 1 if settings.one_at_a_time else pairs.free_lanes(benchmarks)
        self.states = {b: CaseProgress(b.case, settings, cases, rule) for b in benchmarks}
        self.results: dict[Benchmark, CaseResult] = {}

    @property
    def waiting(self) -> list[Benchmark]:
        return [benchmark for benchmark in self.states if benchmark not in self.results]

    def time_one_wave(self, progress: Progress) -> None:
        settings = self._settings
        states = self.states
        waiting = self.waiting
        batch, at_once = _next_up(waiting, self.lanes)
        done = min(len(states[benchmark].evidence) for benchmark in batch)
        # The number of pairs is not known ahead, so each look's worth halves what seems left.
        doing = f"pair {done + 1}, {counted(len(waiting), 'case')} undecided"
        progress(1 - 0.5 ** (done / LOOKS[0]), doing)
        # A regression needs two looks, so no wave may skip the first.
        most = LOOKS[0] if done < LOOKS[0] else settings.max_pairs
        at_once = min(at_once, max(most - done, 1))
        wave = [pairs.Pair(done + lane, settings.one_at_a_time, lane) for lane in range(at_once)]
        for group in pairs.by_process(batch):
            timings = pairs.measure_times(wave, {b: states[b].least_calls for b in group})
            for benchmark, evidence in timings.evidence:
                states[benchmark].add(evidence)
            for benchmark, failure in timings.failures.items():
                self.results[benchmark] = states[benchmark].with_figures(failure)
            if timings.has_collided:
                self.lanes = 1

        prior = prior_variances([state.series for state in states.values() if state.evidence])
        for benchmark in batch:
            is_open = benchmark not in self.results and states[benchmark].evidence
            if is_open and (result := states[benchmark].decide(prior)):
                self.results[benchmark] = result


def time_benchmarks(
    benchmarks: Sequence[Benchmark],
    settings: GateSettings,
    progress: Progress,
    rule: type[CaseTests] = CaseTests,
    deadline: float = math.inf,
) -> Timed:
    """Time and decide each benchmark, by the monotonic ``deadline`` or until Ctrl-C."""
    if not benchmarks:
        return Timed({})
    loop = _TimingLoop(benchmarks, settings, rule)
    stopped: Stop | None = None
    try:
        _announce(benchmarks, loop.lanes, deadline - time.monotonic(), progress)
        wave_seconds = 0.0
        while loop.waiting:
            began = time.monotonic()
            # Once the check is sure to fail, the cause is worth more than further pairs.
            has_failed = rule is CaseTests and any(r.slower for r in loop.results.values())
            if has_failed and began + _WAVES_TO_PROFILE * wave_seconds > deadline:
                raise OutOfTimeError
            loop.time_one_wave(progress)
            wave_seconds = time.monotonic() - began
    except OutOfTimeError:
        stopped = "out of time"
    except KeyboardInterrupt:
        stopped = "interrupted"
    undecided = {b: loop.states[b].stopped(stopped) for b in loop.waiting if stopped}
    return Timed(loop.results | undecided, stopped)
