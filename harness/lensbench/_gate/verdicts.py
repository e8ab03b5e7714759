"""What a check found, the rules that need no clock, and the exit status."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

from lensbench._output.tables import memory
from lensbench._timing.machine import Machine

from .decision import Interval

Verdict = Literal[
    "wrong",
    "regression",
    "broken",
    "gone",
    "not compared",
    "unclear",
    "accepted",
    "new",
    "skipped",
    "pass",
]
"""The worst first. ``gone`` is at base only, ``new`` at head only, and ``skipped`` at neither."""

CaseKind = Literal["test", "solver", "whole"]
"""``whole`` is a file or a side that could not be run, and not one benchmark."""

Stop = Literal["out of time", "interrupted"]

SAME_PROGRAM = "not timed, since both sides are the same program"
_WIDEST_INTERVAL = 10  # if its ends are further apart than this factor, it says nothing
_ERROR_LIMIT = 1.1
_ROUNDING = 1e-10  # an error that grows by less than this has not changed
_ITERATION_LIMIT = 1.02
_MEMORY_LIMIT = 1.25
_MEMORY_SLACK = 2e5  # bytes, so that a trivial peak may double


@dataclass(frozen=True)
class Metrics:
    """What one side does in one case. All but the times carry over between machines."""

    seconds: float | None = None
    setup_seconds: float | None = None
    rms_error: float | None = None
    iterations: int | None = None
    peak_bytes: int | None = None
    mean_seconds: float | None = None


@dataclass(frozen=True)
class Cause:
    """A function whose own time grew. Its calls are for one call of the case.

    ``share`` is its part of all the growth, and ``touched`` says that the change edited it.
    ``compiled`` names a compiled function, called by this one, that has most of its growth.
    """

    function: str
    file: str
    line: int
    share: float
    base_calls: float
    head_calls: float
    touched: bool
    compiled: str | None = None


@dataclass(frozen=True)
class Explanation:
    """What a profile of both sides shows of a regression."""

    causes: tuple[Cause, ...] = ()
    note: str = ""


@dataclass(frozen=True)
class Finding:
    """``ratio`` is head / base, and ``low`` to ``high`` is its interval.

    ``at_fault`` is the side that could not run the case, and ``accepted_as`` is the verdict that an
    accepted case would otherwise have. ``faster`` is as sure as a regression would be.
    """

    case: str
    verdict: Verdict
    notes: tuple[str, ...] = ()
    base: Metrics = Metrics()
    head: Metrics = Metrics()
    ratio: float | None = None
    low: float | None = None
    high: float | None = None
    pairs: int | None = None
    group: str | None = None
    extra_info: dict[str, Any] | None = None
    threshold: float | None = None
    at_fault: str | None = None
    accepted_as: Verdict | None = None
    explanation: Explanation | None = None
    faster: bool = False
    kind: CaseKind | None = None


@dataclass(frozen=True)
class Proof:
    """What a check covered. The paths are from the project's top.

    Attributes
    ----------
    changed_and_loaded
        For each side, the files that differ between the sides and that it used.
    built
        Changed sources of compiled code, from which each side was built.
    not_covered
        Changed source files that no case loads.
    shared
        Files of the suite that differ between the sides. Both ran head's.
    withheld
        What git ignores and neither side was given: built code, and very large data.
    same_program
        How many cases passed untimed, since both sides are the same program.
    why_timed
        One reason why the sides may not be the same program, unless --always-time was given.
    """

    timed: int
    skipped: int
    deselected: int
    changed_and_loaded: dict[str, list[str]]
    built: list[str]
    not_covered: list[str]
    shared: list[str]
    withheld: list[str]
    same_program: int = 0
    why_timed: str | None = None


@dataclass(frozen=True, kw_only=True)
class Check:
    """``loaded`` has, for each side, the project's files that its workers loaded.

    ``stopped`` says why a check ended early, and ``rerun`` is a command for the cases that failed.
    """

    format: int = 1
    kind: str = "check"
    status: int
    base: str
    head: str
    threshold: float
    machine: Machine | None = None
    loaded: dict[str, list[str]] | None = None
    note: str = ""
    warnings: tuple[str, ...] = ()
    stopped: Stop | None = None
    proof: Proof | None = None
    rerun: str | None = None
    cases: tuple[Finding, ...]


def with_interval(finding: Finding, change: Interval) -> Finding:
    finding = replace(finding, ratio=math.exp(change.centre))
    if change.high - change.low > math.log(_WIDEST_INTERVAL):
        return finding
    return replace(finding, low=math.exp(change.low), high=math.exp(change.high))


def _has_grown(base: float | None, head: float | None, limit: float, slack: float = 0) -> bool:
    return base is not None and head is not None and head > limit * base + slack


def is_less_accurate(base: Metrics, head: Metrics) -> bool:
    return _has_grown(base.rms_error, head.rms_error, _ERROR_LIMIT, _ROUNDING)


def worsened(base: Metrics, head: Metrics) -> list[str]:
    """Errors, iterations and memory repeat exactly, so they need margins and no statistics."""
    found = []
    if is_less_accurate(base, head):
        found.append(f"less accurate: rms error {base.rms_error:.2g} to {head.rms_error:.2g}")
    if _has_grown(base.iterations, head.iterations, _ITERATION_LIMIT):
        found.append(f"more iterations: {base.iterations} to {head.iterations}")
    if _has_grown(base.peak_bytes, head.peak_bytes, _MEMORY_LIMIT, _MEMORY_SLACK):
        found.append(f"more memory: {memory(base.peak_bytes)} to {memory(head.peak_bytes)}")
    return found


def exit_status(findings: list[Finding]) -> int:
    verdicts = {finding.verdict for finding in findings}
    if verdicts & {"regression", "wrong"}:
        return 1
    if verdicts & {"broken", "gone", "not compared"} or verdicts <= {"skipped"}:
        return 2
    if "unclear" in verdicts:
        return 3
    return 0
