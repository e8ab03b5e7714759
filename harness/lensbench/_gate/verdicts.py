"""What a check found, the rules that need no clock, and the exit status."""

from dataclasses import dataclass
from typing import Any, Literal

from lensbench._output.tables import MISSING, Table, duration, memory
from lensbench._timing.machine import Machine

Verdict = Literal[
    "pass", "regression", "wrong", "broken", "gone", "not compared", "unclear", "new", "skipped"
]
"""``gone`` is at base only and ``new`` at head only. ``skipped`` ran on neither."""

_HEADLINES = {
    0: "Pass: no regression",
    1: "Fail: a regression or a wrong result",
    2: "No verdict: a case is broken, gone or could not be compared",
    3: "No verdict: too noisy, or too near the threshold, to tell",
}


@dataclass(frozen=True)
class Traits:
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
    base: Traits = Traits()
    head: Traits = Traits()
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


def worsened(base: Traits, head: Traits) -> list[str]:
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


def _headline(check: Check) -> str:
    verdicts = [finding.verdict for finding in check.cases]
    if check.status == 0 and "pass" not in verdicts:
        return "Nothing to compare yet: the cases are new at head"
    if check.status == 0 and (untimed := len(verdicts) - verdicts.count("pass")):
        return f"{_HEADLINES[0]} in what was compared ({untimed} case(s) were not)"
    return _HEADLINES[check.status]


def table(check: Check) -> Table:
    def change(finding: Finding) -> str:
        if finding.ratio is None:
            return MISSING
        if finding.low is None or finding.high is None:
            return f"{finding.ratio - 1:+.1%}"
        return f"{finding.ratio - 1:+.1%} ({finding.low - 1:+.1%} to {finding.high - 1:+.1%})"

    rows = [
        [
            f"{each.group}: {each.case}" if each.group else each.case,
            duration(each.base.seconds),
            duration(each.head.seconds),
            change(each),
            each.verdict,
            "; ".join(each.notes),
        ]
        for each in check.cases
    ]
    sides = f"Base: {check.base}. Head: {check.head}. Threshold: {100 * check.threshold:g}%."
    header = ["case", "base", "head", "change (interval)", "verdict", "notes"]
    return Table(_headline(check), header, rows, f"{sides} {check.note}".strip())
