"""A history as text."""

from collections.abc import Iterator

from lensbench._gate.display import percent_change, within_width
from lensbench._output.tables import counted, printable, some_of

from .search import History, Span

_MOST_CASES = 4  # shown for one commit
_SHORT = 10  # digits of a hash
_BLIND_SPOT = (
    "Two changes that cancel can hide between the commits that were timed. A shorter range shows "
    "more."
)


def _span_line(span: Span) -> str:
    direction = "slower" if span.ratio > 1 else "faster"
    return f"  {span.case}: {direction}, {percent_change(span.ratio, span.low, span.high)}"


def _groups(spans: list[Span]) -> Iterator[tuple[Span, list[str]]]:
    """The spans with the same ends, and a line for each of their largest changes."""
    by_ends: dict[tuple[str, str], list[Span]] = {}
    for span in spans:
        by_ends.setdefault((span.after, span.commit), []).append(span)
    for group in by_ends.values():
        group.sort(key=lambda span: max(span.ratio, 1 / span.ratio), reverse=True)
        lines = [_span_line(span) for span in group[:_MOST_CASES]]
        if len(group) > _MOST_CASES:
            lines.append(f"  and {len(group) - _MOST_CASES} more, which are in the JSON")
        yield group[0], lines


def _range(span: Span) -> str:
    return f"{span.after[:_SHORT]}..{span.commit[:_SHORT]}"


def _headline(history: History) -> str:
    commits = len({step.commit for step in history.steps})
    found = f"Steps at {counted(commits, 'commit')}" if commits else "No step"
    if history.creeps:
        found += ", and a slow creep"
    if history.unclear:
        found += ", but some spans were too noisy to tell"
    if not history.complete:
        found += " so far: the search was not finished"
    return found


def _not_covered(history: History) -> list[str]:
    """What was not timed, and so is not covered by the result."""
    lines = []
    failures = {}
    for comparison in history.comparisons:
        for failure in reversed(comparison.failures):  # so that its first reason is kept
            failures[failure.commit] = failure.reason
    for commit, reason in list(failures.items())[:_MOST_CASES]:
        lines.append(f"Stepped over {commit[:_SHORT]}, where not all could be run: {reason}")
    if len(failures) > _MOST_CASES:
        lines.append(f"Stepped over {len(failures) - _MOST_CASES} more, which are in the JSON.")
    partial: dict[str, list[str]] = {}
    whole = history.commits[0].commit, history.commits[-1].commit
    for case, points in history.times.items():
        if history.complete and points and (points[0].commit, points[-1].commit) != whole:
            ends = f"{points[0].commit[:_SHORT]}..{points[-1].commit[:_SHORT]}"
            partial.setdefault(ends, []).append(case)
    lines += [f"Timed only over {ends}: {some_of(cases)}." for ends, cases in partial.items()]
    failed = {
        failure.case
        for comparison in history.comparisons
        for failure in comparison.failures
        if failure.case
    }
    # The file does not record a case's kind. Only a test's id tells it from a file that failed.
    never = sorted(case for case in failed if not history.times.get(case) and "::" in case)
    if never and history.complete:
        lines.append(f"Never timed: {some_of(never)}.")
    return [*lines, _BLIND_SPOT]


def history_text(history: History) -> str:
    subjects = {commit.commit: commit.subject for commit in history.commits}
    counts = (
        f"{counted(len(history.commits) - 1, 'commit')}, {counted(len(history.times), 'case')} "
        f"and {counted(len(history.comparisons), 'comparison')}. "
        f"Threshold: {100 * history.threshold:g}%."
    )
    lines = [_headline(history), counts, ""]
    for step, changes in _groups(history.steps):
        lines.append(f"{step.commit[:_SHORT]} {subjects[step.commit][:80]}")
        others = [commit[:_SHORT] for commit in (step.candidates or [])[:-1]]
        if others:
            lines.append(f"  or {some_of(others)}, which could not be timed")
        lines += changes
    for creep, changes in _groups(history.creeps):
        lines += [f"A creep over {_range(creep)}, which no single commit explains", *changes]
    for span, changes in _groups(history.unclear):
        lines += [f"Too noisy, or too near the threshold, to tell over {_range(span)}", *changes]
    if lines[-1]:
        lines.append("")
    for line in _not_covered(history):
        lines += within_width(line)
    return "".join(f"{printable(line)}\n" for line in lines)
