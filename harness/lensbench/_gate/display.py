"""A check's result for people: counts first, then what failed, worst first."""

import textwrap
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from lensbench._output.tables import MISSING, duration, markdown_text, printable, some_of

from .verdicts import Cause, Check, Finding, Proof, Verdict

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
    "accepted",
    "new",
    "skipped",
    "pass",
)
_MOST_ROWS = 6  # of each verdict
_MOST_FAILURES = 8  # rows of all verdicts together, so that they fit on one screen
_MOST_EXPLAINED = 3  # cases whose causes are shown
_WIDTH = 100  # of a line of text, but for names and commands
_DISAGREEMENT = 0.02  # between a change and its two times, beyond which it is explained


@dataclass(frozen=True)
class _Entry:
    """One case, or several with the same thing to say. ``details`` go on lines of their own."""

    verdict: str
    name: str
    figures: str = ""
    details: Sequence[str] = ()
    cases: int = 1


def headline(check: Check) -> str:
    verdicts = [finding.verdict for finding in check.cases]
    accepted = verdicts.count("accepted")
    uncompared = len(verdicts) - verdicts.count("pass") - accepted
    if check.status == 3 and check.stopped:
        return f"No verdict: {check.stopped}"
    if check.status != 0:
        return _HEADLINES[check.status]
    if accepted:
        return f"Pass, with {accepted} accepted change(s)"
    if "pass" not in verdicts:
        return "Nothing to compare yet: the cases are new at head"
    if uncompared:
        return f"{_HEADLINES[0]} in what was compared ({uncompared} case(s) were not)"
    return _HEADLINES[0]


def _counts(check: Check) -> str:
    counts = Counter(finding.verdict for finding in check.cases)
    listed = ", ".join(
        f"{counts[verdict]} {verdict}" for verdict in _WORST_FIRST if counts[verdict]
    )
    line = f"{len(check.cases)} case(s): {listed or 'none'}."
    if proof := check.proof:
        line += f" {proof.timed} timed, {proof.skipped} skipped, {proof.deselected} deselected."
    return line


def change(finding: Finding) -> str:
    if finding.ratio is None:
        return MISSING
    if finding.low is None or finding.high is None:
        return f"{finding.ratio - 1:+.1%} (too uncertain for an interval)"
    return f"{finding.ratio - 1:+.1%} ({finding.low - 1:+.1%} to {finding.high - 1:+.1%})"


def _cause(cause: Cause) -> str:
    if not cause.file:
        return f"why: {cause.compiled or cause.function}"
    where = f"{cause.file}:{cause.line}"
    if cause.touched:
        where += ", changed"
    growth = f"{cause.share:.0%} of the growth"
    if cause.compiled:
        growth += f" in {cause.compiled}"
    calls = f"{round(cause.base_calls, 2):g} to {round(cause.head_calls, 2):g} calls"
    return f"why: {cause.function} ({where}), {growth}, {calls}"


def _notes(finding: Finding) -> tuple[str, ...]:
    if finding.accepted_as is None:
        return finding.notes
    return (f"otherwise: {finding.accepted_as}", *finding.notes)


def _entry(finding: Finding, threshold: float, is_explained: bool) -> _Entry:
    figures = []
    if finding.ratio is not None:
        figures.append(change(finding))
    details = list(_notes(finding))
    base = finding.base.seconds
    head = finding.head.seconds
    if base and head:
        figures.append(f"{duration(base)} to {duration(head)}")
        disagrees = finding.ratio and abs(head / base / finding.ratio - 1) > _DISAGREEMENT
        if disagrees and finding.pairs:
            details.append("the change is from paired turns, and the times include the drift")
    if finding.threshold not in (None, threshold):
        figures.append(f"limit {100 * (finding.threshold or 0):g}%")
    if finding.explanation and is_explained:
        details += map(_cause, finding.explanation.causes)
        details += filter(None, [finding.explanation.note])
    name = finding.case
    if finding.group:
        name = f"{finding.group}: {name}"
    return _Entry(finding.verdict, name, ", ".join(figures), details)


def _entries(findings: list[Finding], threshold: float, most: int) -> list[_Entry]:
    """For cases of one verdict. Timed ones get a row each, and others one for each reason."""
    timed = [finding for finding in findings if finding.ratio]
    timed.sort(key=lambda finding: finding.ratio or 0, reverse=True)
    entries = [
        _entry(finding, threshold, is_explained=rank < _MOST_EXPLAINED)
        for rank, finding in enumerate(timed)
    ]
    by_reason: dict[tuple[str, ...], list[str]] = {}
    for finding in findings:
        if not finding.ratio:
            by_reason.setdefault(_notes(finding), []).append(finding.case)
    for notes, names in by_reason.items():
        entries.append(_Entry(findings[0].verdict, some_of(names), "", notes, len(names)))
    if len(entries) <= most + 1:  # "and 1 more" would take the row that it saves
        return entries
    rest = sum(entry.cases for entry in entries[most:])
    return [*entries[:most], _Entry(findings[0].verdict, f"and {rest} more, which are in the JSON")]


def _passes(findings: list[Finding], threshold: float, most: int) -> list[_Entry]:
    """A few passes are shown. Many are folded into their range."""
    ratios = [finding.ratio for finding in findings if finding.ratio]
    if len(findings) <= most or not ratios:
        return _entries(findings, threshold, most)
    spread = f"from {min(ratios) - 1:+.1%} to {max(ratios) - 1:+.1%}"
    return [_Entry("pass", f"{len(findings)} cases", spread)]


def _all_entries(check: Check) -> list[_Entry]:
    entries: list[_Entry] = []
    for verdict in _WORST_FIRST:
        findings = [finding for finding in check.cases if finding.verdict == verdict]
        most = max(1, min(_MOST_ROWS, _MOST_FAILURES - len(entries)))
        if verdict == "pass":
            entries += _passes(findings, check.threshold, most)
        else:
            entries += _entries(findings, check.threshold, most)
    return entries


def _proof_lines(proof: Proof, has_failed: bool) -> list[str]:
    base = proof.changed_and_loaded["base"]
    head = proof.changed_and_loaded["head"]
    lists = {
        "Changed files that both sides loaded": [file for file in head if file in base],
        "Changed files that only base loaded": [file for file in base if file not in head],
        "Changed files that only head loaded": [file for file in head if file not in base],
        "Changed sources from which each side was built": proof.built,
        "Not covered, since no case loads them": proof.not_covered,
        "Files of the suite that differ, and were shared from head": proof.shared,
    }
    if has_failed:  # they may be why
        lists["Given to neither side, since git ignores them"] = proof.withheld
    lines = [f"{title}: {some_of(files, 4)}." for title, files in lists.items() if files]
    if proof.timed and not (base or head or proof.built):
        lines.insert(0, "Neither side loaded a file that has changed.")
    if proof.deselected:
        lines.append("To time what pytest deselected, give its options after --, such as -m ''.")
    return lines


def _closing_lines(check: Check) -> list[str]:
    lines = [f"Base: {check.base}. Head: {check.head}. Threshold: {100 * check.threshold:g}%."]
    if check.note:
        lines.append(check.note)
    if check.proof is not None:
        lines += _proof_lines(check.proof, has_failed=check.status == 2)
    if check.stopped is not None:
        lines.append(f"The check was stopped early: {check.stopped}.")
    return lines + [f"Warning: {warning}" for warning in check.warnings]


def _wrapped(text: str, indent: int = 0) -> list[str]:
    margin = " " * indent
    return textwrap.wrap(
        printable(text),
        _WIDTH,
        initial_indent=margin,
        subsequent_indent=f"{margin}  ",
        break_long_words=False,
        break_on_hyphens=False,
    )


def as_text(check: Check) -> str:
    entries = _all_entries(check)
    width = max((len(entry.verdict) for entry in entries), default=0)
    lines = [headline(check), _counts(check), ""]
    for entry in entries:
        lines.append(f"{entry.verdict:<{width}}  {entry.name}")
        for detail in (entry.figures, *entry.details):
            lines += _wrapped(detail, width + 4)
    lines.append("")
    for line in _closing_lines(check):
        lines += _wrapped(line)
    if check.rerun is not None:
        lines += ["", "To run the failures again:", f"  {check.rerun}"]
    return "".join(f"{printable(line)}\n" for line in lines)


def as_markdown(check: Check) -> str:
    rows = ["| verdict | case | change | notes |", "| --- | --- | --- | --- |"]
    for entry in _all_entries(check):
        cells = entry.verdict, entry.name, entry.figures, "; ".join(entry.details)
        rows.append(f"| {' | '.join(map(markdown_text, cells))} |")
    closing = markdown_text(" ".join(_closing_lines(check)))
    parts = [f"### {headline(check)}", _counts(check), "\n".join(rows), closing]
    if check.rerun is not None:
        # An indented block cannot be ended by anything in a test's name, as a fenced one can.
        parts += ["To run the failures again:", f"    {printable(check.rerun)}"]
    return "\n\n".join(parts) + "\n"
