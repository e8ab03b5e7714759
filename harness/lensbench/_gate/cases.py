"""One thing that is compared, from its first evidence to its verdict."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from lensbench._output.tables import duration
from lensbench._timing.clock import Sample

from .decision import LOOKS, Trial
from .settings import GateSettings, matches_any
from .sides.roles import Both, Role, SideError
from .turns import Evidence, Measure
from .verdicts import Explanation, Finding, Metrics, Verdict, with_interval

_START_LIMIT = 1.5  # loose, since a set-up or a first call is timed only once in a pair
# Seconds added to both sides, so that a trivial set-up may double.
_SLACK = {Measure.SET_UP: 0.005, Measure.FIRST_CALL: 0.005, Measure.FIRST_USE: 0.05}
_STALL_SIGN = 0.04  # how much more of head's time than of base's goes in stalls
_MAIN_THREAD_SHARE = 0.75  # of a call's work, above which it counts as single-threaded
_ACCEPTABLE: tuple[Verdict, ...] = ("regression", "unclear", "gone", "not compared")
_PAIRS_FOR_A_FIGURE = LOOKS[2]  # the most for a case whose time cannot change the status


@dataclass(eq=False)
class Case:
    """A benchmark, or a method at one size.

    Attributes
    ----------
    at_fault
        The side that could not run it.
    slower
        The measure by which it is a regression.
    worse
        How head is worse in what needs no clock, such as memory. It is timed all the same.
    least_calls
        How many calls each pair must make to meet head's stalls.
    may_be_accepted
        False once head's answer is known to be worse, or if the check stopped before its verdict.
    """

    name: str
    metrics: dict[Role, Metrics] = field(default_factory=lambda: dict.fromkeys(Role, Metrics()))
    verdict: Verdict | None = None
    notes: list[str] = field(default_factory=list)
    at_fault: Role | None = None
    slower: Measure | None = None
    worse: list[str] = field(default_factory=list)
    explanation: Explanation | None = None
    group: str | None = None
    extra_info: dict[str, Any] | None = None
    least_calls: int = 0
    single_threaded: bool = True
    may_be_accepted: bool = True
    _evidence: list[Evidence] = field(default_factory=list)
    _trials: dict[Measure, Trial] = field(default_factory=dict)
    _speed_up: Trial | None = None  # in a two-sided comparison

    def settle(self, verdict: Verdict, *notes: str) -> None:
        if self.worse and verdict in ("pass", "unclear"):
            verdict = "regression"
            notes = ()
        self.verdict = verdict
        self.notes += [*self.worse, *notes]

    def blame(self, role: Role, verdict: Verdict, message: str) -> None:
        """Settle a case that one side could not run."""
        self.at_fault = role
        self.settle(verdict, f"{role}: {message}")

    def break_by(self, error: SideError) -> None:
        self.blame(error.role, "broken", error.reason)

    def learn(self, soaked: Both[Sequence[Sample]]) -> None:
        """From a long run of each side: does head stall, and does either side use other cores?"""
        if not all(soaked):
            return
        base = statistics.median(each.seconds for each in soaked.base)
        head = statistics.median(each.seconds for each in soaked.head)
        new_stalls = _stalled_share(soaked.head, head) - _stalled_share(soaked.base, base)
        if new_stalls > _STALL_SIGN and head < 2 * base:  # or the typical call will show it
            self.least_calls = sum(each.calls for each in soaked.head)
        if not all(map(_is_single_threaded, soaked)):
            self.single_threaded = False

    def open(self, settings: GateSettings, cases: int) -> None:
        """Get ready for evidence, as one of that many cases."""
        limit = 1 + settings.limits.of(self.name)
        most_pairs = settings.max_pairs
        if self.worse or matches_any(self.name, settings.accept):
            most_pairs = min(most_pairs, _PAIRS_FOR_A_FIGURE)
        self._trials[Measure.CALL] = Trial(limit, cases, most_pairs)
        if settings.two_sided:
            self._speed_up = Trial(limit, cases, most_pairs)
            return
        self._trials[Measure.TOTAL] = Trial(limit, cases, most_pairs)
        for measure in _SLACK:
            self._trials[measure] = Trial(max(limit, _START_LIMIT), cases, most_pairs)

    def add(self, evidence: Evidence) -> None:
        self._evidence.append(evidence)
        self._trials[Measure.CALL].add(evidence.log_ratio)
        if self._speed_up is not None:
            self._speed_up.add(-evidence.log_ratio)
        for measure, trial in self._trials.items():
            seconds = _seconds_of(measure, evidence)
            # It is None for the typical call, which is added above, and for what was not timed.
            if seconds is not None:
                slack = _SLACK.get(measure, 0)
                trial.add(math.log((seconds.head + slack) / (seconds.base + slack)))
        self._judge()

    def _judge(self) -> None:
        """Settle the case if its trials allow it."""
        states = {measure: t.state for measure, t in self._trials.items() if t.log_ratios}
        # A two-sided comparison looks for any change, so there a speed-up is a "regression" too.
        if self._speed_up is not None and states[Measure.CALL] != "regression":
            either = {states[Measure.CALL], self._speed_up.state}
            worst_first = ("regression", "open", "unclear", "pass")
            states[Measure.CALL] = min(either, key=worst_first.index)
        slower = [measure for measure, state in states.items() if state == "regression"]
        unclear = [measure.value for measure, state in states.items() if state == "unclear"]
        if slower and states[Measure.CALL] != "open":  # the typical call says most, so await it
            self.slower = slower[0]
            self.settle("regression", self._how_it_is_slower(slower[0]))
        elif "open" in states.values():
            return
        elif unclear:
            advice = "Try a quieter machine, or raise --max-pairs"
            self.settle("unclear", f"the {' and the '.join(unclear)} may be slower. {advice}")
        else:
            self.settle("pass")

    def _how_it_is_slower(self, measure: Measure) -> str:
        if measure is Measure.CALL:
            return "slower, and confirmed in new processes"
        base = duration(self._median(measure, Role.BASE))
        head = duration(self._median(measure, Role.HEAD))
        description = f"slower {measure.value}: {base} to {head}"
        if measure is Measure.TOTAL:
            description += " a call"
        return description

    def _median(self, measure: Measure, role: Role) -> float | None:
        pairs = [_seconds_of(measure, evidence) for evidence in self._evidence]
        seconds = [both[role] for both in pairs if both is not None]
        if not seconds:
            return None
        return statistics.median(seconds)

    def _metrics(self, role: Role) -> Metrics:
        if not self._evidence:
            return self.metrics[role]
        return replace(
            self.metrics[role],
            seconds=statistics.median(evidence.typical(role) for evidence in self._evidence),
            mean_seconds=self._median(Measure.TOTAL, role),
            setup_seconds=self._median(Measure.SET_UP, role),
        )

    def finding(self, settings: GateSettings) -> Finding:
        assert self.verdict is not None
        finding = Finding(
            case=self.name,
            verdict=self.verdict,
            notes=tuple(self.notes),
            base=self._metrics(Role.BASE),
            head=self._metrics(Role.HEAD),
            pairs=len(self._evidence),
            group=self.group,
            extra_info=self.extra_info,
            threshold=settings.limits.of(self.name),
            explanation=self.explanation,
        )
        if self.at_fault is not None:
            finding = replace(finding, at_fault=str(self.at_fault))
        if self.is_accepted(settings):
            finding = replace(finding, verdict="accepted", accepted_as=self.verdict)
        if not self._evidence:
            return finding
        # A trial takes no more pairs once it is decided, so the longest has the best estimate.
        trials = filter(None, (self._trials[Measure.CALL], self._speed_up))
        longest = max(trials, key=lambda trial: len(trial.log_ratios))
        estimate = longest.estimate
        if longest is self._speed_up:  # its ratios are base over head
            return with_interval(finding, -estimate.centre, -estimate.high, -estimate.low)
        return with_interval(finding, estimate.centre, estimate.low, estimate.high)

    def is_accepted(self, settings: GateSettings) -> bool:
        is_acceptable = self.may_be_accepted and self.verdict in _ACCEPTABLE
        return is_acceptable and matches_any(self.name, settings.accept)


def _seconds_of(measure: Measure, evidence: Evidence) -> Both[float] | None:
    """For any measure but the typical call, whose ratio is taken turn by turn."""
    if measure is Measure.TOTAL:
        return Both(evidence.mean(Role.BASE), evidence.mean(Role.HEAD))
    return evidence.starts.get(measure)


def _is_single_threaded(samples: Sequence[Sample]) -> bool:
    shares = [each.main / max(each.cpu, each.seconds) for each in samples]
    return statistics.median(shares) > _MAIN_THREAD_SHARE


def _stalled_share(samples: Sequence[Sample], typical: float) -> float:
    """The machine's own speed moves by less than a factor of three."""
    slow = [each for each in samples if each.total > 3 * typical * each.calls]
    stalled = sum(each.total - typical * each.calls for each in slow)
    return stalled / sum(each.total for each in samples)


def soak_seconds(cases: int, least: float) -> float:
    """How long each side first runs a case: less where there are many, to a point."""
    return max(least, min(2.0, 4 / max(cases, 1)))


def pair_seconds(cases: int, least: float) -> float:
    """How long each side is timed in one pair."""
    return max(least, min(0.24, 0.7 / cases))
