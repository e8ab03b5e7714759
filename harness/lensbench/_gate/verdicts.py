"""What a check found, the rules that need no clock, and the exit status."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

from lensbench._output.tables import memory
from lensbench._timing.machine import Machine

Verdict = Literal[
    "pass",
    "regression",
    "wrong",
    "broken",
    "gone",
    "not compared",
    "unclear",
    "new",
    "skipped",
    "accepted",
]
"""``gone`` is at base only and ``new`` at head only. ``skipped`` ran on neither."""

Kind = Literal["test", "solver", "whole"]
"""``whole`` is a file or a side that could not be run, and not one benchmark."""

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
    kind: Kind | None = None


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
    stopped: Literal["out of time", "interrupted"] | None = None
    proof: Proof | None = None
    rerun: str | None = None
    cases: tuple[Finding, ...]


def with_interval(finding: Finding, change: float, low: float, high: float) -> Finding:
    """Add a ratio and its interval, which are given as logarithms."""
    if high - low > math.log(_WIDEST_INTERVAL):
        return replace(finding, ratio=math.exp(change))
    return replace(finding, ratio=math.exp(change), low=math.exp(low), high=math.exp(high))


def is_less_accurate(base: Metrics, head: Metrics) -> bool:
    if base.rms_error is None or head.rms_error is None:
        return False
    return head.rms_error > _ERROR_LIMIT * base.rms_error + _ROUNDING


def _takes_more_iterations(base: Metrics, head: Metrics) -> bool:
    if base.iterations is None or head.iterations is None:
        return False
    return head.iterations > _ITERATION_LIMIT * base.iterations


def _takes_more_memory(base: Metrics, head: Metrics) -> bool:
    if base.peak_bytes is None or head.peak_bytes is None:
        return False
    return head.peak_bytes > _MEMORY_LIMIT * base.peak_bytes + _MEMORY_SLACK


def worsened(base: Metrics, head: Metrics) -> list[str]:
    """Errors, iterations and memory repeat exactly, so they need margins and no statistics."""
    found = []
    if is_less_accurate(base, head):
        found.append(f"less accurate: rms error {base.rms_error:.2g} to {head.rms_error:.2g}")
    if _takes_more_iterations(base, head):
        found.append(f"more iterations: {base.iterations} to {head.iterations}")
    if _takes_more_memory(base, head):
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
