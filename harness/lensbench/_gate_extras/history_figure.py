"""The figure of a history: each case's time against the commit."""

import itertools

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lensbench._gate.history.search import History
from lensbench._output import style
from lensbench._output.tables import unit_for

_MOST_PANELS = 6
_SHORT = 10  # digits of a hash
_UNITS = (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9))


def _draw_case(axes: Axes, history: History, case: str) -> None:
    place = {commit.commit: number for number, commit in enumerate(history.commits)}
    points = history.times[case]
    longest = max(point.seconds for point in points)
    unit, scale = unit_for(longest, _UNITS)
    times = {place[point.commit]: point.seconds / scale for point in points}
    # Dotted, since nothing is known of the commits between two points.
    axes.plot(
        list(times), list(times.values()), "o:", color=style.GREY, markersize=4, label="timed"
    )
    for creep in (creep for creep in history.creeps if creep.case == case):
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
