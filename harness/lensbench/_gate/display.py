"""A check's result for people: counts first, then what failed, worst first."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from lensbench._output.tables import MISSING, duration, markdown_text, printable

from .verdicts import Check, Finding, Verdict

_HEADLINES = {
    0: "Pass: no regression",
    1: "Fail: a regression or a wrong result",
    2: "No verdict: a case is broken, gone or could not be compared",
    3: "No verdict: too noisy, or too near the threshold, to tell",
}
_WORST_FIRST: tuple[Verdict, ...] = (
    "wrong",
    "regression",
    "broken",
    "gone",
    "not compared",
    "unclear",
    "new",
    "skipped",
    "pass",
)
_MOST_ROWS = 6  # of each verdict
_MOST_NAMES = 3  # of cases that share one line
_DISAGREEMENT = 0.02  # between a change and its two times, beyond which it is explained


@dataclass(frozen=True)
class _Entry:
    """One case, or several with the same thing to say. ``details`` go on lines of their own."""

    verdict: str
    name: str
    figures: str = ""
    details: Sequence[str] = ()


def headline(check: Check) -> str:
    verdicts = [finding.verdict for finding in check.cases]
    uncompared = len(verdicts) - verdicts.count("pass")
    if check.status == 0 and "pass" not in verdicts:
        return "Nothing to compare yet: the cases are new at head"
    if check.status == 0 and uncompared:
        return f"{_HEADLINES[0]} in what was compared ({uncompared} case(s) were not)"
    return _HEADLINES[check.status]


def _counts(check: Check) -> str:
    counts = Counter(finding.verdict for finding in check.cases)
    listed = ", ".join(
        f"{counts[verdict]} {verdict}" for verdict in _WORST_FIRST if counts[verdict]
    )
    return f"{len(check.cases)} case(s): {listed or 'none'}."


def change(finding: Finding) -> str:
    if finding.ratio is None:
        return MISSING
    if finding.low is None or finding.high is None:
        return f"{finding.ratio - 1:+.1%} (too uncertain for an interval)"
    return f"{finding.ratio - 1:+.1%} ({finding.low - 1:+.1%} to {finding.high - 1:+.1%})"


def _entry(finding: Finding) -> _Entry:
    figures = [] if finding.ratio is None else [change(finding)]
    details = list(finding.notes)
    base = finding.base.seconds
    head = finding.head.seconds
    if base and head:
        figures.append(f"{duration(base)} to {duration(head)}")
        disagrees = finding.ratio and abs(head / base / finding.ratio - 1) > _DISAGREEMENT
        if disagrees and finding.pairs:
            details.append("the change is from paired turns, and the times include the drift")
    name = f"{finding.group}: {finding.case}" if finding.group else finding.case
    return _Entry(finding.verdict, name, ", ".join(figures), details)


def some_of(names: Sequence[str], most: int = _MOST_NAMES) -> str:
    rest = len(names) - most
    return ", ".join(names[:most]) + (f" and {rest} more" if rest > 0 else "")


def _entries(verdict: Verdict, findings: list[Finding]) -> list[_Entry]:
    """Timed cases get a line each, the slowest first. Others share one for each reason."""
    timed = sorted((f for f in findings if f.ratio), key=lambda f: -(f.ratio or 0))
    entries = [_entry(finding) for finding in timed]
    by_reason: dict[tuple[str, ...], list[str]] = {}
    for finding in findings:
        if not finding.ratio:
            by_reason.setdefault(finding.notes, []).append(finding.case)
    entries += [_Entry(verdict, some_of(names), "", notes) for notes, names in by_reason.items()]
    if len(entries) > _MOST_ROWS + 1:
        rest = _Entry(verdict, f"and {len(entries) - _MOST_ROWS} more, which are in the JSON")
        return [*entries[:_MOST_ROWS], rest]
    return entries


def _passes(findings: list[Finding]) -> list[_Entry]:
    """A few passes are shown. Many are folded into their range."""
    ratios = [finding.ratio for finding in findings if finding.ratio]
    if len(findings) <= _MOST_ROWS or not ratios:
        return _entries("pass", findings)
    spread = f"from {min(ratios) - 1:+.1%} to {max(ratios) - 1:+.1%}"
    return [_Entry("pass", f"{len(findings)} cases", spread)]


def _all_entries(check: Check) -> list[_Entry]:
    entries = []
    for verdict in _WORST_FIRST:
        findings = [finding for finding in check.cases if finding.verdict == verdict]
        entries += _passes(findings) if verdict == "pass" else _entries(verdict, findings)
    return entries


def _closing_lines(check: Check) -> list[str]:
    sides = f"Base: {check.base}. Head: {check.head}. Threshold: {100 * check.threshold:g}%."
    return [line for line in (sides, check.note) if line]


def as_text(check: Check) -> str:
    entries = _all_entries(check)
    width = max((len(entry.verdict) for entry in entries), default=0)
    lines = [headline(check), _counts(check), ""]
    for entry in entries:
        lines.append(f"{entry.verdict:<{width}}  {entry.name}")
        lines += [f"{'':<{width}}    {line}" for line in (entry.figures, *entry.details) if line]
    lines += ["", *_closing_lines(check)]
    return "".join(f"{printable(line)}\n" for line in lines)


def as_markdown(check: Check) -> str:
    rows = ["| verdict | case | change | notes |", "| --- | --- | --- | --- |"]
    for entry in _all_entries(check):
        cells = entry.verdict, entry.name, entry.figures, "; ".join(entry.details)
        rows.append(f"| {' | '.join(map(markdown_text, cells))} |")
    closing = markdown_text(" ".join(_closing_lines(check)))
    parts = [f"### {headline(check)}", _counts(check), "\n".join(rows), closing]
    return "\n\n".join(parts) + "\n"
