"""One thing that is compared, from its first evidence to its verdict."""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from lensbench._output.tables import duration
from lensbench._timing.clock import Sample

from .decision import PAIRS_FOR_A_FIGURE, Hearing, Measure, Series, Variance
from .settings import GateSettings, matches_any
from .sides.roles import Both, Role
from .verdicts import (
    CaseKind,
    Explanation,
    Finding,
    Metrics,
    Verdict,
    is_less_accurate,
    with_interval,
    worsened,
)

# Seconds added to both sides, so that a trivial set-up may double.
_SLACK = {Measure.SET_UP: 0.005, Measure.FIRST_CALL: 0.005, Measure.FIRST_USE: 0.05}
_STALL_SIGN = 0.8  # of the limit: a total time that stalls take this far gets a trial of its own
_LONGEST_RUN = 2.0  # seconds of one side's calls in a pair
_MAIN_THREAD_SHARE = 0.75  # of a call's work, above which it counts as single-threaded
_ACCEPTABLE: tuple[Verdict, ...] = ("regression", "unclear", "gone", "not compared")
_NOT_THE_CHANGE = (
    "So the change is not to blame. Check that this runs without the gate, in the environment of "
    "--python. If it does, give the project's own command, as in --install "
    "'pip install . pytest pytest-benchmark'"
)


@dataclass(frozen=True)
class Evidence:
    """From one pair. Each of its ``runs`` is a series of turns, and ``starts`` are in seconds."""

    runs: list[list[Both[Sample]]]
    starts: dict[Measure, Both[float]]

    def samples(self, role: Role) -> list[Sample]:
        return [turn[role] for run in self.runs for turn in run]

    @cached_property
    def seconds(self) -> dict[Measure, Both[float]]:
        sides = [self.samples(role) for role in Role]
        typical = (statistics.median(each.seconds for each in samples) for samples in sides)
        return {
            Measure.CALL: Both(*typical),
            Measure.TOTAL: Both(*map(_mean_call, sides)),
        } | self.starts

    @cached_property
    def log_ratios(self) -> dict[Measure, float]:
        """Head over base. That of the typical call is taken turn by turn, which cancels drift."""
        found = {}
        for measure, seconds in self.seconds.items():
            slack = _SLACK.get(measure, 0)
            found[measure] = math.log((seconds.head + slack) / (seconds.base + slack))
        found[Measure.CALL] = statistics.median(
            statistics.median(math.log(turn.head.seconds / turn.base.seconds) for turn in run)
            for run in self.runs
        )
        return found


@dataclass(eq=False)
class Case:
    """A benchmark, a method at one size, or a whole file or side that cannot be run.

    Attributes
    ----------
    at_fault, failure
        The side that could not run it, unless both failed alike, and what went wrong.
    slower
        The measure by which it is a regression.
    worse
        How head is worse in what needs no clock, such as memory. It is timed all the same.
    least_calls
        How many calls each pair must make to meet head's stalls, or 0 if it shows none.
    may_be_accepted
        False once head's answer is known to be worse, or if the check stopped before its verdict.
    """

    name: str
    kind: CaseKind = "whole"
    metrics: Both[Metrics] = field(default_factory=lambda: Both(Metrics(), Metrics()))
    verdict: Verdict | None = None
    notes: list[str] = field(default_factory=list)
    at_fault: Role | None = None
    failure: str = ""
    slower: Measure | None = None
    is_faster: bool = False
    worse: list[str] = field(default_factory=list)
    explanation: Explanation | None = None
    group: str | None = None
    extra_info: dict[str, Any] | None = None
    least_calls: int = 0
    single_threaded: bool = True
    may_be_accepted: bool = True
    evidence: list[Evidence] = field(default_factory=list)
    hearing: Hearing | None = None

    def settle(self, verdict: Verdict, *notes: str) -> None:
        if self.worse and verdict in ("pass", "unclear"):
            verdict = "regression"
            notes = ()
        self.verdict = verdict
        self.notes += [*self.worse, *notes]

    def blame(self, role: Role | None, verdict: Verdict, message: str, *advice: str) -> None:
        """Settle a case that one side could not run, or with None, that both failed alike."""
        if role is None and verdict == "broken":
            advice = (*advice, _NOT_THE_CHANGE)
        self.at_fault = role
        self.failure = " ".join([message, *advice])
        self.settle(verdict, f"{'both sides' if role is None else role}: {message}", *advice)

    def compare(self, metrics: Both[Metrics]) -> None:
        self.metrics = metrics
        self.worse = worsened(*metrics)
        self.may_be_accepted = not is_less_accurate(*metrics)

    def open(self, kind: type[Hearing], settings: GateSettings, cases: int) -> None:
        """Get ready for evidence, as one of that many cases."""
        if not kind.weighs_metrics:
            self.worse = []
        most_pairs = settings.max_pairs
        if self.worse or matches_any(self.name, settings.accept):
            most_pairs = min(most_pairs, PAIRS_FOR_A_FIGURE)
        self.hearing = kind(1 + settings.threshold_of(self.name), cases, most_pairs)

    def add(self, evidence: Evidence) -> None:
        """Take in a pair, and see whether head stalls more than base, in all the pairs so far."""
        assert self.hearing is not None
        self.evidence.append(evidence)
        totals = [each.seconds[Measure.TOTAL] for each in self.evidence]
        total = math.log(sum(each.head for each in totals) / sum(each.base for each in totals))
        typical = statistics.median(each.log_ratios[Measure.CALL] for each in self.evidence)
        limit = math.log(self.hearing.limit)
        self.least_calls = 0
        if total > _STALL_SIGN * limit and total - typical > (1 - _STALL_SIGN) * limit:
            # The pairs then grow, until each meets the stalls or they have averaged out.
            samples = [sample for each in self.evidence for sample in each.samples(Role.HEAD)]
            most_calls = _LONGEST_RUN / evidence.seconds[Measure.CALL].head
            self.least_calls = math.ceil(min(sum(each.calls for each in samples), most_calls))

    @property
    def series(self) -> Series:
        """The machine stalls too, on either side, and so a pair's total time is rough.

        Unless head shows more stalls than base, the typical call stands for the total.
        """
        measures = self.evidence[0].log_ratios
        found = {m: [each.log_ratios[m] for each in self.evidence] for m in measures}
        if not self.least_calls:
            found[Measure.TOTAL] = found[Measure.CALL]
        return found

    def judge(self, lent: Mapping[Measure, Variance]) -> None:
        assert self.hearing is not None
        ruling = self.hearing.judge(self.series, lent)
        if ruling is None:
            return
        self.slower = ruling.slower
        self.is_faster = ruling.is_faster
        if ruling.slower is not None:
            self.settle("regression", self._how_it_is_slower(ruling.slower))
        elif ruling.unclear:
            measures = " and the ".join(measure.value for measure in ruling.unclear)
            advice = "Try a quieter machine, or raise --max-pairs"
            self.settle("unclear", f"the {measures} may be slower. {advice}")
        else:
            self.settle("pass")

    def _how_it_is_slower(self, measure: Measure) -> str:
        if measure is Measure.CALL:
            return "slower, and confirmed in new processes"
        base, head = (duration(self._median(measure, role)) for role in Role)
        unit = " a call" if measure is Measure.TOTAL else ""
        return f"slower {measure.value}: {base} to {head}{unit}"

    def _median(self, measure: Measure, role: Role) -> float | None:
        pairs = [evidence.seconds for evidence in self.evidence]
        seconds = [each[measure][role] for each in pairs if measure in each]
        return statistics.median(seconds) if seconds else None

    def _metrics(self, role: Role) -> Metrics:
        return replace(
            self.metrics[role],
            seconds=self._median(Measure.CALL, role),
            mean_seconds=self._median(Measure.TOTAL, role),
            setup_seconds=self._median(Measure.SET_UP, role),
        )

    def finding(self, settings: GateSettings) -> Finding:
        assert self.verdict is not None
        is_accepted = self.is_accepted(settings)
        finding = Finding(
            case=self.name,
            verdict="accepted" if is_accepted else self.verdict,
            accepted_as=self.verdict if is_accepted else None,
            notes=tuple(self.notes),
            base=self._metrics(Role.BASE),
            head=self._metrics(Role.HEAD),
            pairs=len(self.evidence),
            group=self.group,
            extra_info=self.extra_info,
            threshold=settings.threshold_of(self.name),
            at_fault=None if self.at_fault is None else str(self.at_fault),
            explanation=self.explanation,
            faster=self.is_faster,
            kind=self.kind,
        )
        if self.hearing is None or not self.evidence:
            return finding
        return with_interval(finding, self.hearing.call.estimate(self.series[Measure.CALL]))

    def is_accepted(self, settings: GateSettings) -> bool:
        is_acceptable = self.may_be_accepted and self.verdict in _ACCEPTABLE
        return is_acceptable and matches_any(self.name, settings.accept)


def _mean_call(samples: Sequence[Sample]) -> float:
    return sum(each.total for each in samples) / sum(each.calls for each in samples)


def is_single_threaded(samples: Sequence[Sample]) -> bool:
    shares = [each.main / max(each.cpu, each.seconds) for each in samples]
    return statistics.median(shares) > _MAIN_THREAD_SHARE
