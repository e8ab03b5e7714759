"""A check's result for people: counts first, then what failed, worst first."""

import re
import textwrap
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

from lensbench._output.tables import (
    MISSING,
    counted,
    duration,
    markdown_text,
    printable,
    some_of,
    times,
)

from .verdicts import COMPILED_CODE, SAME_PROGRAM, Cause, Check, Finding, Proof, Verdict, worsened

_HEADLINES = {
    0: "Pass: no regression",
    1: "Fail: a regression or a wrong result",
    2: "No verdict: a case is broken, gone or could not be compared",
    3: "No verdict: too noisy, or too near the threshold, to tell",
}
_WORST_FIRST = get_args(Verdict)
_MOST_ROWS = 6  # of each verdict, and enough for every regression that is profiled
_MOST_FAILURES = 8  # rows of all verdicts together, so that they fit on one screen
_MOST_FOLDED = 100  # names in the fold of one row of Markdown
_WIDTH = 100  # of a line of text, but for names and commands
_DISAGREEMENT = 0.02  # between a change and its two times, beyond which only base's is shown
_LONGEST_TEXT = 1000  # characters of any one name or note in Markdown
_LONGEST_MARKDOWN = 60_000  # bytes. GitHub refuses a comment of over 65,536 characters
_INSIDE_A_LINK = re.compile(r"(?<=:)(?=//)|(?<=www)(?=\.)|(?<=#)(?=\d)")  # or an issue's number


@dataclass(frozen=True)
class _Row:
    """One case, or several with the same thing to say.

    ``details`` go on lines of their own. ``folded`` are the rows that this one only counts.
    """

    verdict: str
    name: str
    figures: Sequence[str] = ()
    details: Sequence[str] = ()
    cases: int = 1
    is_count: bool = False
    folded: Sequence["_Row"] = ()


def _is_faster(finding: Finding) -> bool:
    return finding.verdict == "pass" and finding.faster


def _is_same_program(finding: Finding, check: Check) -> bool:
    has_any = check.proof is not None and check.proof.same_program > 0
    return has_any and finding.verdict == "pass" and finding.ratio is None


def _outcome(check: Check) -> str:
    verdicts = [finding.verdict for finding in check.cases]
    accepted = verdicts.count("accepted")
    uncompared = len(verdicts) - verdicts.count("pass") - accepted
    if check.status == 3 and check.stopped:
        return f"No verdict: {check.stopped}"
    if check.status != 0:
        return _HEADLINES[check.status]
    if not verdicts:
        return "Nothing to compare: this shard has no cases"
    if accepted:
        return f"Pass, with {counted(accepted, 'accepted change')}"
    if "pass" not in verdicts:
        return "Nothing to compare yet: the cases are new at head"
    if uncompared:
        return (
            f"{_HEADLINES[0]} in what was compared (and {counted(uncompared, 'case')} not compared)"
        )
    return _HEADLINES[0]


def _counts(check: Check) -> str:
    counts = Counter(finding.verdict for finding in check.cases)
    listed = ", ".join(
        f"{counts[verdict]} {verdict}" for verdict in _WORST_FIRST if counts[verdict]
    )
    if faster := sum(map(_is_faster, check.cases)):
        listed += f" ({faster} faster)"
    line = f"{counted(len(check.cases), 'case')}: {listed or 'none'}."
    if proof := check.proof:
        line += f" {proof.timed} timed, {proof.skipped} skipped, {proof.deselected} deselected."
    return line


def _opening_lines(check: Check) -> list[str]:
    """The first is the headline."""
    headline = _outcome(check)
    if check.status == 0 and not check.cases:
        return [headline, "The other shards have them all. Fewer shards would save a job."]
    same = sum(_is_same_program(finding, check) for finding in check.cases)
    if not same:
        return [headline, _counts(check)]
    if same == len(check.cases):
        headline = f"Pass: {SAME_PROGRAM}"
    else:
        headline += f". {counted(same, 'case')} passed, {SAME_PROGRAM}"
    rule = check.proof.untimed_rule if check.proof else None
    why = f"The untimed cases ran on each side: {rule or 'they used nothing that differs'}."
    return [headline, _counts(check), f"{why} --always-time times them anyway."]


def percent_change(ratio: float | None, low: float | None, high: float | None) -> str:
    if ratio is None:
        return MISSING
    if low is None or high is None:
        return f"{ratio - 1:+.1%} (too uncertain for an interval)"
    return f"{ratio - 1:+.1%} ({low - 1:+.1%} to {high - 1:+.1%})"


def _why(cause: Cause) -> str:
    if not cause.file:
        return f"why: {cause.compiled or cause.function}"
    where = f"{cause.file}:{cause.line}"
    if cause.touched:
        where += ", changed"
    growth = f"{cause.share:.0%} of the growth"
    if cause.compiled == COMPILED_CODE:
        return f"why: compiled code, {growth}, called from {cause.function} ({where})"
    if cause.through:
        growth = f"through {cause.through}, {growth}"
    elif cause.compiled:
        growth += f" in {cause.compiled}"
    calls = f"{round(cause.base_calls, 2):g} to {round(cause.head_calls, 2):g} calls"
    return f"why: {cause.function} ({where}), {growth}, {calls}"


def _notes_shown(finding: Finding) -> tuple[str, ...]:
    if finding.accepted_as is None:
        return finding.notes
    return (f"otherwise: {finding.accepted_as}", *finding.notes)


def _seconds_shown(finding: Finding) -> list[str]:
    base = finding.base.seconds
    head = finding.head.seconds
    if not (base and head):
        return []
    # The change is from paired turns. The times include the machine's drift, and may belie it.
    disagrees = finding.ratio and abs(head / base / finding.ratio - 1) > _DISAGREEMENT
    if disagrees and finding.pairs:
        return [f"from {duration(base)}"]
    return [f"{duration(base)} to {duration(head)}"]


def _timed_row(label: str, finding: Finding, threshold: float) -> _Row:
    figures = [percent_change(finding.ratio, finding.low, finding.high), *_seconds_shown(finding)]
    if _is_faster(finding) and finding.ratio:
        figures.append(f"{times(1 / finding.ratio)} as fast")
    if finding.threshold and finding.threshold != threshold:
        figures.append(f"limit {100 * finding.threshold:g}%")
    details = list(_notes_shown(finding))
    if explanation := finding.explanation:
        details += map(_why, explanation.causes)
        if explanation.note:
            details.append(explanation.note if explanation.causes else f"why: {explanation.note}")
    name = f"{finding.group}: {finding.case}" if finding.group else finding.case
    return _Row(label, name, figures, details)


def _rows(label: str, findings: list[Finding], threshold: float, most: int) -> list[_Row]:
    """Return the table rows for the cases of one verdict.

    For cases of one verdict. Timed ones get a row each, and others one for each reason.
    """
    timed = [finding for finding in findings if finding.ratio]
    timed.sort(key=lambda finding: finding.ratio or 0, reverse=not all(map(_is_faster, timed)))
    timed.sort(key=lambda finding: finding.explanation is None)  # so that no why: is cut off
    rows = [_timed_row(label, finding, threshold) for finding in timed]
    by_reason: dict[tuple[str, ...], list[str]] = {}
    for finding in findings:
        if not finding.ratio:
            by_reason.setdefault(_notes_shown(finding), []).append(finding.case)
    for notes, names in by_reason.items():
        rows.append(_Row(label, some_of(names), details=notes, cases=len(names)))
    if len(rows) <= most + 1:  # "and 1 more" would take the row that it saves
        return rows
    rest = rows[most:]
    count = f"and {sum(row.cases for row in rest)} more, which --json lists"
    return [*rows[:most], _Row(label, count, is_count=True, folded=rest)]


def _passes(findings: list[Finding], threshold: float, most: int) -> list[_Row]:
    """Gains are named. Of the other passes a few are shown, and many are folded into a range."""
    faster = _rows("faster", list(filter(_is_faster, findings)), threshold, _MOST_ROWS)
    others = [finding for finding in findings if not _is_faster(finding)]
    ratios = [finding.ratio for finding in others if finding.ratio]
    if len(others) <= most or not ratios:
        return [*faster, *_rows("pass", others, threshold, most)]
    spread = f"from {min(ratios) - 1:+.1%} to {max(ratios) - 1:+.1%}"
    return [*faster, _Row("pass", f"{len(others)} cases", [spread], is_count=True)]


def _all_rows(check: Check) -> list[_Row]:
    shown = [finding for finding in check.cases if not _is_same_program(finding, check)]
    rows: list[_Row] = []
    for verdict in _WORST_FIRST:
        findings = [finding for finding in shown if finding.verdict == verdict]
        room = max(1, min(_MOST_ROWS, _MOST_FAILURES - len(rows)))
        most = _MOST_ROWS if verdict == "regression" else room
        if verdict == "pass":
            rows += _passes(findings, check.threshold, most)
        else:
            rows += _rows(verdict, findings, check.threshold, most)
    return rows


def _missing_causes(check: Check) -> list[str]:
    regressions = [finding for finding in check.cases if finding.verdict == "regression"]
    # A worse error, iteration count or memory is its own reason, and gets no profile.
    slower = [
        regression for regression in regressions if not worsened(regression.base, regression.head)
    ]
    missing = sum(finding.explanation is None for finding in slower)
    if not missing:
        return []
    if check.kind == "compare":
        return ["Saved runs have no profiles. lensbench check can say why a case is slower."]
    return [f"No profile was made of {counted(missing, 'regression')}. For one, add --only NAME."]


def _proof_lines(proof: Proof, has_failed: bool) -> list[str]:
    base = proof.changed_and_loaded["base"]
    head = proof.changed_and_loaded["head"]
    lists = {
        "Changed files that both sides loaded": [file for file in head if file in base],
        "Changed files that only base loaded": [file for file in base if file not in head],
        "Changed files that only head loaded": [file for file in head if file not in base],
        "Changed sources from which each side was built": proof.built,
        "Not covered, since no case loads them": proof.not_covered,
        "Changed but not compared, since both sides ran head's suite": proof.shared,
    }
    if has_failed:  # they may be why
        lists["Given to neither side, since git ignores them"] = proof.withheld
    lines = [f"{title}: {some_of(files, 4)}." for title, files in lists.items() if files]
    # A changed file that was loaded is reason enough, and has its line.
    is_surprising = proof.timed and not (base or head or proof.built)
    if is_surprising and proof.why_timed:
        lines.insert(0, f"The cases were timed, since {proof.why_timed}.")
    if proof.deselected and not proof.is_deselected_by_keyword:
        lines.append("To time what pytest deselected, give its options after --, such as -m ''.")
    return lines


def _closing_lines(check: Check) -> list[str]:
    lines = _missing_causes(check)
    lines.append(f"Base: {check.base}. Head: {check.head}. Threshold: {100 * check.threshold:g}%.")
    if check.note:
        lines.append(check.note)
    if check.proof is not None and check.cases:  # an empty shard would call every file uncovered
        lines += _proof_lines(check.proof, has_failed=check.status == 2)
    if check.stopped is not None and check.status != 3:  # or the headline says so
        lines.append(f"The check was stopped early: {check.stopped}.")
    return lines + [f"Warning: {warning}" for warning in check.warnings]


def within_width(text: str, indent: int = 0) -> list[str]:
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
    headline, *opening = _opening_lines(check)
    rows = _all_rows(check)
    width = max((len(row.verdict) for row in rows), default=0)
    lines = [headline]
    for line in opening:
        lines += within_width(line)
    if rows:
        lines.append("")
    for row in rows:
        lines.append(f"{row.verdict:<{width}}  {row.name}")
        for detail in (", ".join(row.figures), *row.details):
            lines += within_width(detail, width + 4)
    lines.append("")
    for line in _closing_lines(check):
        lines += within_width(line)
    if check.rerun is not None:
        lines += ["", "To run the failures again:", f"  {check.rerun}"]
    return "".join(f"{printable(line)}\n" for line in lines)


def _inert(text: str) -> str:
    """GitHub finds links even in escaped text, so a space of no width breaks each one."""
    if len(text) > _LONGEST_TEXT:
        text = f"{text[:_LONGEST_TEXT]}..."
    return "&#8203;".join(map(markdown_text, _INSIDE_A_LINK.split(text)))


def _name(row: _Row) -> str:
    # Backticks would not do, since nothing can be escaped between them.
    return row.name if row.is_count else f"<code>{_inert(row.name)}</code>"


def _table_line(row: _Row) -> str:
    """A comment is narrow. So notes go under the name, which is last in case it overflows."""
    case = "<br>".join([_name(row), *map(_inert, row.details)])
    if row.folded:  # the reader of a comment may not have the JSON
        names = [" ".join([_name(name), *name.figures[:1]]) for name in row.folded[:_MOST_FOLDED]]
        case = f"<details><summary>{case}</summary>{'<br>'.join(names)}</details>"
    # Long names would squeeze the figures into a word a line.
    figures = "<br>".join(row.figures).replace(" ", "&nbsp;").replace("&nbsp;(", " (")
    return f"| {row.verdict} | {figures} | {case} |"


def as_markdown(check: Check) -> str:
    headline, *opening = _opening_lines(check)
    lines = [f"### {headline}", "", " ".join(opening), ""]
    if rows := _all_rows(check):
        lines += ["| verdict | change | case |", "| --- | --- | --- |", *map(_table_line, rows), ""]
    lines += [f"- {_inert(line)}" for line in _closing_lines(check)]
    if check.rerun is not None:
        # An indented block cannot be ended by anything in a test's name, as a fenced one can.
        lines += ["", "To run the failures again:", "", f"    {printable(check.rerun)}"]
    whole = len(lines)
    while len("\n".join(lines).encode()) > _LONGEST_MARKDOWN:
        lines.remove(max(lines, key=len))
    if len(lines) < whole:
        lines += ["", f"Too long to show: {counted(whole - len(lines), 'line')}. See the JSON."]
    return "\n".join(lines) + "\n"
