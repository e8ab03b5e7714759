"""A case that is compared, and its result."""

from dataclasses import dataclass, field, replace
from typing import Any

from .decision import Interval, Measure
from .evidence import Evidence, median_seconds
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

_ACCEPTABLE: tuple[Verdict, ...] = ("regression", "unclear", "gone", "not compared")
_NOT_THE_CHANGE = (
    "So the change is not to blame. Check that this runs without the gate, in the environment of "
    "--python. If it does, give the project's own command, as in --install "
    "'pip install . pytest pytest-benchmark'"
)


@dataclass(frozen=True)
class Case:
    """A benchmark, a method at one size, or a whole file or side that cannot be run.

    ``metrics`` are what each side's run showed without a clock, and ``notes`` say how it is run.
    """

    name: str
    kind: CaseKind = "whole"
    metrics: Both[Metrics] = field(default_factory=lambda: Both(Metrics(), Metrics()))
    group: str | None = None
    extra_info: dict[str, Any] | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class CaseResult:
    """A case's verdict, and what it rests on.

    Attributes
    ----------
    at_fault, failure
        The side that could not run it, unless both failed alike, and what went wrong.
    slower
        The measure by which it is a regression.
    change
        The interval that decided whether the typical call is slower.
    least_calls
        How many calls a pair must make to meet head's stalls, or 0 if it shows none.
    is_acceptable
        False if no pattern may accept it, as when the check stopped before its verdict.
    """

    case: Case
    verdict: Verdict
    notes: tuple[str, ...] = ()
    at_fault: Role | None = None
    failure: str = ""
    slower: Measure | None = None
    is_faster: bool = False
    evidence: tuple[Evidence, ...] = ()
    change: Interval | None = None
    least_calls: int = 0
    is_acceptable: bool = True
    explanation: Explanation | None = None

    def is_accepted(self, settings: GateSettings) -> bool:
        if not self.is_acceptable or is_less_accurate(*self.case.metrics):
            return False
        return self.verdict in _ACCEPTABLE and matches_any(self.case.name, settings.accept)

    def _metrics(self, role: Role) -> Metrics:
        return replace(
            self.case.metrics[role],
            seconds=median_seconds(self.evidence, Measure.CALL, role),
            mean_seconds=median_seconds(self.evidence, Measure.TOTAL, role),
            setup_seconds=median_seconds(self.evidence, Measure.SET_UP, role),
        )

    def finding(self, settings: GateSettings) -> Finding:
        """Return the result in its public form."""
        case = self.case
        is_accepted = self.is_accepted(settings)
        finding = Finding(
            case=case.name,
            verdict="accepted" if is_accepted else self.verdict,
            accepted_as=self.verdict if is_accepted else None,
            notes=(*case.notes, *self.notes),
            base=self._metrics(Role.BASE),
            head=self._metrics(Role.HEAD),
            pairs=len(self.evidence),
            group=case.group,
            extra_info=case.extra_info,
            threshold=settings.threshold_of(case.name),
            at_fault=None if self.at_fault is None else str(self.at_fault),
            explanation=self.explanation,
            faster=self.is_faster,
            kind=case.kind,
        )
        return finding if self.change is None else with_interval(finding, self.change)


def failed(
    case: Case, role: Role | None, verdict: Verdict, message: str, *advice: str
) -> CaseResult:
    """Return the result of a case that one side could not run or, with None, that neither could."""
    if role is None and verdict == "broken":
        advice = (*advice, _NOT_THE_CHANGE)
    notes = (f"{'both sides' if role is None else role}: {message}", *advice)
    return CaseResult(case, verdict, notes, at_fault=role, failure=" ".join([message, *advice]))


def with_metrics_judged(result: CaseResult) -> CaseResult:
    """Make a worse error, iteration count or memory a regression, whatever the times show."""
    worse = worsened(*result.case.metrics)
    if worse and result.verdict in ("pass", "unclear"):
        return replace(result, verdict="regression", notes=tuple(worse))
    return replace(result, notes=(*worse, *result.notes))
