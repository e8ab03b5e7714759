"""A check's result for people: counts first, then what failed, worst first."""

import re
import textwrap
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from lensbench._output.tables import MISSING, duration, markdown_text, printable, some_of, times

from .verdicts import Cause, Check, Finding, Proof, Verdict, worsened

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
_SAME_PROGRAM = "not timed, since both sides are the same program"
_MOST_ROWS = 6  # of each verdict, and enough for every regression that is profiled
_MOST_FAILURES = 8  # rows of all verdicts together, so that they fit on one screen
_MOST_FOLDED = 100  # names in the fold of one row of Markdown
_WIDTH = 100  # of a line of text, but for names and commands
_DISAGREEMENT = 0.02  # between a change and its two times, beyond which only base's is shown
_LONGEST_TEXT = 1000  # characters of any one name or note in Markdown
_LONGEST_MARKDOWN = 60_000  # bytes. GitHub refuses a comment of over 65,536 characters
_INSIDE_A_LINK = re.compile(r"(?<=:)(?=//)|(?<=www)(?=\.)|(?<=#)(?=\d)")  # or an issue's number


@dataclass(frozen=True)
class _Entry:
    """One case, or several with the same thing to say.

    ``details`` go on lines of their own. ``folded`` are the entries that this one only counts.
    """

    verdict: str
    name: str
    figures: Sequence[str] = ()
    details: Sequence[str] = ()
    cases: int = 1
    is_count: bool = False
    folded: Sequence["_Entry"] = ()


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
    if faster := sum(map(_is_faster, check.cases)):
        listed += f" ({faster} faster)"
    line = f"{len(check.cases)} case(s): {listed or 'none'}."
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
        headline = f"Pass: {_SAME_PROGRAM}"
    else:
        headline += f". {same} case(s) passed, {_SAME_PROGRAM}"
    why = "The untimed cases ran on each side, and used nothing that differs between them."
    return [headline, _counts(check), f"{why} --always-time times them anyway."]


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


def _times(finding: Finding) -> list[str]:
    base = finding.base.seconds
    head = finding.head.seconds
    if not (base and head):
        return []
    # The change is from paired turns. The times include the machine's drift, and may belie it.
    disagrees = finding.ratio and abs(head / base / finding.ratio - 1) > _DISAGREEMENT
    if disagrees and finding.pairs:
        return [f"from {duration(base)}"]
    return [f"{duration(base)} to {duration(head)}"]


def _entry(label: str, finding: Finding, threshold: float) -> _Entry:
    figures = [change(finding), *_times(finding)]
    if _is_faster(finding) and finding.ratio:
        figures.append(f"{times(1 / finding.ratio)} as fast")
    if finding.threshold not in (None, threshold):
        figures.append(f"limit {100 * (finding.threshold or 0):g}%")
    details = list(_notes(finding))
    if explanation := finding.explanation:
        details += map(_cause, explanation.causes)
        if explanation.note:
            details.append(explanation.note if explanation.causes else f"why: {explanation.note}")
    name = f"{finding.group}: {finding.case}" if finding.group else finding.case
    return _Entry(label, name, figures, details)


def _entries(label: str, findings: list[Finding], threshold: float, most: int) -> list[_Entry]:
    """For cases of one verdict. Timed ones get a row each, and others one for each reason."""
    timed = [finding for finding in findings if finding.ratio]
    timed.sort(key=lambda finding: finding.ratio or 0, reverse=label != "faster")
    timed.sort(key=lambda finding: finding.explanation is None)  # so that no why: is cut off
    entries = [_entry(label, finding, threshold) for finding in timed]
    by_reason: dict[tuple[str, ...], list[str]] = {}
    for finding in findings:
        if not finding.ratio:
            by_reason.setdefault(_notes(finding), []).append(finding.case)
    for notes, names in by_reason.items():
        entries.append(_Entry(label, some_of(names), details=notes, cases=len(names)))
    if len(entries) <= most + 1:  # "and 1 more" would take the row that it saves
        return entries
    rest = entries[most:]
    count = f"and {sum(entry.cases for entry in rest)} more, which are in the JSON"
    return [*entries[:most], _Entry(label, count, is_count=True, folded=rest)]


def _passes(findings: list[Finding], threshold: float, most: int) -> list[_Entry]:
    """Gains are named. Of the other passes a few are shown, and many are folded into a range."""
    faster = _entries("faster", list(filter(_is_faster, findings)), threshold, _MOST_ROWS)
    others = [finding for finding in findings if not _is_faster(finding)]
    ratios = [finding.ratio for finding in others if finding.ratio]
    if len(others) <= most or not ratios:
        return [*faster, *_entries("pass", others, threshold, most)]
    spread = f"from {min(ratios) - 1:+.1%} to {max(ratios) - 1:+.1%}"
    return [*faster, _Entry("pass", f"{len(others)} cases", [spread], is_count=True)]


def _all_entries(check: Check) -> list[_Entry]:
    shown = [finding for finding in check.cases if not _is_same_program(finding, check)]
    entries: list[_Entry] = []
    for verdict in _WORST_FIRST:
        findings = [finding for finding in shown if finding.verdict == verdict]
        room = max(1, min(_MOST_ROWS, _MOST_FAILURES - len(entries)))
        most = _MOST_ROWS if verdict == "regression" else room
        if verdict == "pass":
            entries += _passes(findings, check.threshold, most)
        else:
            entries += _entries(verdict, findings, check.threshold, most)
    return entries


def _missing_causes(check: Check) -> list[str]:
    regressions = [finding for finding in check.cases if finding.verdict == "regression"]
    # A worse error, iteration count or memory is its own reason, and gets no profile.
    slower = [each for each in regressions if not worsened(each.base, each.head)]
    missing = sum(finding.explanation is None for finding in slower)
    if not missing:
        return []
    if check.kind == "compare":
        return ["Saved runs have no profiles. lensbench check can say why a case is slower."]
    return [f"{missing} regression(s) were not profiled. For the why: of one, add --only NAME."]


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
    # A changed file that was loaded is reason enough, and has its line.
    is_surprising = proof.timed and not (base or head or proof.built)
    if is_surprising and proof.why_timed:
        lines.insert(0, f"The cases were timed, since {proof.why_timed}.")
    if proof.deselected:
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
    headline, *opening = _opening_lines(check)
    entries = _all_entries(check)
    width = max((len(entry.verdict) for entry in entries), default=0)
    lines = [headline]
    for line in opening:
        lines += _wrapped(line)
    if entries:
        lines.append("")
    for entry in entries:
        lines.append(f"{entry.verdict:<{width}}  {entry.name}")
        for detail in (", ".join(entry.figures), *entry.details):
            lines += _wrapped(detail, width + 4)
    lines.append("")
    for line in _closing_lines(check):
        lines += _wrapped(line)
    if check.rerun is not None:
        lines += ["", "To run the failures again:", f"  {check.rerun}"]
    return "".join(f"{printable(line)}\n" for line in lines)


def _literal(text: str) -> str:
    """GitHub finds links even in escaped text, so a space of no width breaks each one."""
    if len(text) > _LONGEST_TEXT:
        text = f"{text[:_LONGEST_TEXT]}..."
    return "&#8203;".join(map(markdown_text, _INSIDE_A_LINK.split(text)))


def _name(entry: _Entry) -> str:
    # Backticks would not do, since nothing can be escaped between them.
    return entry.name if entry.is_count else f"<code>{_literal(entry.name)}</code>"


def _row(entry: _Entry) -> str:
    """A comment is narrow. So notes go under the name, which is last in case it overflows."""
    case = "<br>".join([_name(entry), *map(_literal, entry.details)])
    if entry.folded:  # the reader of a comment may not have the JSON
        names = [" ".join([_name(each), *each.figures[:1]]) for each in entry.folded[:_MOST_FOLDED]]
        case = f"<details><summary>{case}</summary>{'<br>'.join(names)}</details>"
    # Long names would squeeze the figures into a word a line.
    figures = "<br>".join(entry.figures).replace(" ", "&nbsp;").replace("&nbsp;(", " (")
    return f"| {entry.verdict} | {figures} | {case} |"


def as_markdown(check: Check) -> str:
    headline, *opening = _opening_lines(check)
    lines = [f"### {headline}", "", " ".join(opening), ""]
    if entries := _all_entries(check):
        lines += ["| verdict | change | case |", "| --- | --- | --- |", *map(_row, entries), ""]
    lines += [f"- {_literal(line)}" for line in _closing_lines(check)]
    if check.rerun is not None:
        # An indented block cannot be ended by anything in a test's name, as a fenced one can.
        lines += ["", "To run the failures again:", "", f"    {printable(check.rerun)}"]
    whole = len(lines)
    while len("\n".join(lines).encode()) > _LONGEST_MARKDOWN:
        lines.remove(max(lines, key=len))
    if len(lines) < whole:
        lines += ["", f"{whole - len(lines)} line(s) were too long to show. The JSON has them."]
    return "\n".join(lines) + "\n"
