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
COMPILED_CODE = "compiled code"
_WIDEST_INTERVAL = 10  # if its ends are further apart than this factor, it says nothing
_ERROR_LIMIT = 1.1
_ROUNDING = 1e-10  # an error that grows by less than this has not changed
_ITERATION_LIMIT = 1.02
_MEMORY_LIMIT = 1.25
_MEMORY_SLACK = 2e5  # bytes, so that a trivial peak may double


@dataclass(frozen=True)
class Metrics:
    """One side's figures for one case. All but the times carry over between machines."""

    seconds: float | None = None
    setup_seconds: float | None = None
    rms_error: float | None = None
    iterations: int | None = None
    peak_bytes: int | None = None
    mean_seconds: float | None = None


@dataclass(frozen=True)
class Cause:
    """A function of the project's whose time grew. Its calls are for one call of the case.

    ``share`` is its part of all the growth, and ``touched`` says that the change edited it.
    Most of its growth may be in what it calls: ``through`` names a library's function, and
    ``compiled`` a compiled one, or says "compiled code" if a profile cannot name it.
    """

    function: str
    file: str
    line: int
    share: float
    base_calls: float
    head_calls: float
    touched: bool
    compiled: str | None = None
    through: str | None = None


@dataclass(frozen=True)
class Explanation:
    """What a profile of both sides shows of a regression."""

    causes: tuple[Cause, ...] = ()
    note: str = ""


@dataclass(frozen=True)
class Finding:
    """One case's verdict in a `Check`, with its figures.

    Attributes
    ----------
    case, verdict, notes
        Its name, a verdict such as ``"pass"`` or ``"regression"``, and the reasons.
    ratio, low, high
        Head's time over base's, and the interval that decided the verdict.
    base, head
        Each side's ``seconds``, and any ``peak_bytes``, ``rms_error`` and ``iterations``.
    faster
        True if it is faster, as surely as a regression is slower.
    at_fault, accepted_as
        The side that could not run it, and the verdict that it would have if not accepted.
    explanation
        For a regression, the functions whose time grew, as ``causes``.

    Examples
    --------
    >>> finding = lensbench.check("main", pytest="tests/benchmarks").cases[0]
    >>> finding.verdict
    'pass'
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
    """A record of how many cases a check timed, skipped or deselected, and which files they used.

    Attributes
    ----------
    changed_and_loaded
        For each side, the files that differ between the sides and that it used.
    built
        Changed sources of compiled code, from which each side was built.
    not_covered
        Changed source files that no case loads.
    shared
        Files of the suite that have changed. Both sides ran head's, so they were not compared.
    withheld
        What git ignores and neither side was given: built code, and very large data.
    same_program
        How many cases passed untimed, since both sides are the same program.
    why_timed
        One reason why the sides may not be the same program, unless --always-time was given.
    untimed_rule
        The rule by which cases passed untimed.
    is_deselected_by_keyword
        Whether -k was given, which may account for those deselected.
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
    untimed_rule: str | None = None
    is_deselected_by_keyword: bool = False


@dataclass(frozen=True)
class Environment:
    """The version of Python that one side ran in, and that of each package installed there."""

    python: str
    packages: dict[str, str]


@dataclass(frozen=True, kw_only=True)
class Check:
    """The result of `check`, with the fields of ``check.json``.

    Attributes
    ----------
    status
        The command's exit status: 0 for a pass, 1 for a regression, and 2 or 3 for no verdict.
    cases
        A `Finding` for each case.
    base, head, threshold, machine
        What was compared, by which limit, and where. ``machine`` has head's Python and packages.
    environments, loaded
        For each side, the versions that it ran with, and the project's files that it loaded.
    note, warnings, proof
        How the sides were run, what the times may have missed, and what was covered.
    stopped, rerun
        Why the check ended early, and a command for the cases that failed.

    Examples
    --------
    >>> result = lensbench.check("main", pytest="tests/benchmarks")
    >>> result.status
    0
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
    environments: dict[str, Environment] | None = None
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
