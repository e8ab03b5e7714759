"""A history for people: as text, and as a figure of time against commit."""

import itertools
from collections.abc import Iterator

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lensbench._gate.display import percent_change, within_width
from lensbench._output import style
from lensbench._output.tables import printable, some_of, unit_for

from .search import History, Span

_MOST_CASES = 4  # shown for one commit
_SHORT = 10  # digits of a hash
_BLIND_SPOT = (
    "Two changes that cancel can hide between the commits that were timed. A shorter range shows "
    "more."
)
_MOST_PANELS = 6
_UNITS = (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9))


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
    found = f"Steps at {commits} commit(s)" if commits else "No step"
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
        failure.case for each in history.comparisons for failure in each.failures if failure.case
    }
    # The file does not record a case's kind. Only a test's id tells it from a file that failed.
    never = sorted(case for case in failed if not history.times.get(case) and "::" in case)
    if never and history.complete:
        lines.append(f"Never timed: {some_of(never)}.")
    return [*lines, _BLIND_SPOT]


def history_text(history: History) -> str:
    subjects = {each.commit: each.subject for each in history.commits}
    counts = (
        f"{len(history.commits) - 1} commit(s), {len(history.times)} case(s) and "
        f"{len(history.comparisons)} comparison(s). Threshold: {100 * history.threshold:g}%."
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


def _draw_case(axes: Axes, history: History, case: str) -> None:
    place = {each.commit: number for number, each in enumerate(history.commits)}
    points = history.times[case]
    longest = max(point.seconds for point in points)
    unit, scale = unit_for(longest, _UNITS)
    times = {place[point.commit]: point.seconds / scale for point in points}
    # Dotted, since nothing is known of the commits between two points.
    axes.plot(
        list(times), list(times.values()), "o:", color=style.GREY, markersize=4, label="timed"
    )
    for creep in (each for each in history.creeps if each.case == case):
        label = f"creep of {creep.ratio - 1:+.0%}"
        ends = place[creep.after], place[creep.commit]
        axes.axvspan(*ends, color=style.ORANGE, alpha=0.15, linewidth=0, label=label)
    steps = [step for step in history.steps if step.case == case]
    for step, marker in zip(steps, itertools.cycle("^sDvP*X")):
        span = [place[step.after], place[step.commit]]
        axes.plot(
            span,
            [times[end] for end in span],
            color=style.VERMILION if step.ratio > 1 else style.BLUE,
            linewidth=2.5,
            marker=marker,
            markevery=[1],
            markersize=8,
            label=f"{step.ratio - 1:+.0%} at {step.commit[:7]}",
        )
    axes.set_ylim(0, 1.15 * longest / scale)
    axes.set_ylabel(f"time of a call ({unit})")
    axes.set_title(style.literal(case, 80), loc="left", fontsize=10)
    axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize=8)


def history_figure(history: History) -> Figure:
    """One panel for each case, those that changed most first."""

    def spread(case: str) -> float:
        seconds = [point.seconds for point in history.times[case]]
        return max(seconds) / min(seconds)

    timed = sorted(filter(history.times.get, history.times), key=spread, reverse=True)
    cases = timed[:_MOST_PANELS]
    figure = style.new_figure(8, 0.8 + 2.2 * len(cases))
    panels = figure.subplots(len(cases), sharex=True, squeeze=False)[:, 0]
    for axes, case in zip(panels, cases, strict=True):
        _draw_case(axes, history, case)
    panels[-1].set_xlim(-0.5, len(history.commits) - 0.5)
    panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    panels[-1].set_xlabel(f"commits since {history.commits[0].commit[:7]}, along first parents")
    if len(timed) > len(cases):
        figure.suptitle(f"The {len(cases)} cases of {len(timed)} that changed most", fontsize=10)
    return figure
