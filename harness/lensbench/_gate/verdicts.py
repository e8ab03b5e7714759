"""What a check found, the rules that need no clock, and the exit status."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

from lensbench._output.tables import memory
from lensbench._timing.machine import Machine

Verdict = Literal[
    "pass", "regression", "wrong", "broken", "gone", "not compared", "unclear", "new", "skipped"
]
"""``gone`` is at base only and ``new`` at head only. ``skipped`` ran on neither."""

_WIDEST_INTERVAL = 10  # if its ends are further apart than this factor, it says nothing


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
class Finding:
    """``ratio`` is head / base, and ``low`` to ``high`` is its interval."""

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


@dataclass(frozen=True, kw_only=True)
class Check:
    """``loaded`` has, for each side, the project's files that its workers loaded."""

    format: int = 1
    kind: str = "check"
    status: int
    base: str
    head: str
    threshold: float
    machine: Machine | None = None
    loaded: dict[str, list[str]] | None = None
    note: str = ""
    cases: tuple[Finding, ...]


def with_interval(finding: Finding, change: float, low: float, high: float) -> Finding:
    """Add a ratio and its interval, which are given as logarithms."""
    if high - low > math.log(_WIDEST_INTERVAL):
        return replace(finding, ratio=math.exp(change))
    return replace(finding, ratio=math.exp(change), low=math.exp(low), high=math.exp(high))


def worsened(base: Metrics, head: Metrics) -> list[str]:
    """Errors, iterations and memory repeat exactly, so they need margins and no statistics."""
    found = []
    if base.rms_error is not None and (head.rms_error or 0) > 1.1 * base.rms_error + 1e-10:
        found.append(f"less accurate: rms error {base.rms_error:.2g} to {head.rms_error:.2g}")
    if base.iterations is not None and (head.iterations or 0) > 1.02 * base.iterations:
        found.append(f"more iterations: {base.iterations} to {head.iterations}")
    if base.peak_bytes is not None and (head.peak_bytes or 0) > 1.25 * base.peak_bytes + 2e5:
        found.append(f"more memory: {memory(base.peak_bytes)} to {memory(head.peak_bytes)}")
    return found


def exit_status(findings: list[Finding]) -> int:
    verdicts = {finding.verdict for finding in findings}
    if verdicts & {"regression", "wrong"}:
        return 1
    if verdicts & {"broken", "gone", "not compared"} or verdicts <= {"skipped"}:
        return 2
    return 3 if "unclear" in verdicts else 0
