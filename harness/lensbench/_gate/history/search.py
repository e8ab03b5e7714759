"""What history.json has, and the search for steps, by halving.

The search measures nothing itself. It works through the comparisons that are known, and stops at
the first that it lacks. So several cases can share a comparison, and an interrupted history can go
on. In the records, commits are full hashes, and ratios are newer / older.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from lensbench._output.reading import Positive
from lensbench._timing.machine import Machine

FORMAT = 1
_SUSPICIOUS = 0.8  # of the limit: a change that is inferred to be this large is looked into


@dataclass(frozen=True)
class Commit:
    """A commit's hash and subject line."""

    commit: str
    subject: str


@dataclass(frozen=True)
class Change:
    """One case between two commits. ``seconds`` is its time at the older."""

    state: Literal["changed", "same", "unclear"]
    ratio: Positive
    low: float | None
    high: float | None
    seconds: Positive


@dataclass(frozen=True)
class Breakage:
    """A case, or with no ``case`` all of them, that could not be run at a commit."""

    commit: str
    case: str | None
    reason: str


@dataclass(frozen=True)
class Comparison:
    """The saved result of comparing two commits: the cases' changes, and any failures."""

    older: str
    newer: str
    changes: dict[str, Change]
    failures: list[Breakage]


@dataclass(frozen=True)
class Span:
    """A change from the commit ``after`` to ``commit``.

    ``candidates`` are the commits that may have made a step: several, if some could not be run.
    """

    case: str
    after: str
    commit: str
    ratio: float
    low: float | None
    high: float | None
    candidates: list[str] | None = None


@dataclass(frozen=True)
class CommitTime:
    """A case's time at one commit."""

    commit: str
    seconds: float


@dataclass(frozen=True, kw_only=True)
class History:
    """The contents of history.json: the changes of speed in a range of commits.

    ``commits`` run from the oldest, and ``settings`` is a digest of what is measured.

    ``creeps`` are changes that no one commit explains. ``unclear`` spans were too noisy to tell.
    ``times`` has each case's time at the commits that were timed, by way of the paired ratios.
    """

    format: int = FORMAT
    kind: Literal["history"] = "history"
    complete: bool
    threshold: float
    settings: str
    machine: Machine
    steps: list[Span]
    creeps: list[Span]
    unclear: list[Span]
    times: dict[str, list[CommitTime]]
    commits: list[Commit]
    comparisons: list[Comparison]


class _ComparisonNeededError(Exception):
    """The search needs these two commits compared. They are given by their places in the range."""

    def __init__(self, older: int, newer: int) -> None:
        self.ends = older, newer


@dataclass(frozen=True)
class _Segment:
    """A stretch of commits between two that were compared, with the change over it."""

    older: int
    newer: int
    log_ratio: float


def _strides(length: int) -> list[int]:
    """1, 2, 4 and so on, so that a long run of broken commits is crossed in a few tries."""
    return [2**power for power in range(length.bit_length())]


class _CaseComparisons:
    """What the comparisons say of one case or, with None, of whether any case can be run."""

    def __init__(
        self, case: str | None, commits: Sequence[str], comparisons: Sequence[Comparison]
    ) -> None:
        place = {commit: number for number, commit in enumerate(commits)}
        self._last = len(commits) - 1
        self.changes: dict[tuple[int, int], Change] = {}
        self._broken: set[int] = set()
        for comparison in comparisons:
            for name, change in comparison.changes.items():
                if case in (name, None):
                    self.changes[place[comparison.older], place[comparison.newer]] = change
            for failure in comparison.failures:
                if failure.case in (case, None):
                    self._broken.add(place[failure.commit])
        self._timed = {end for ends in self.changes for end in ends} - self._broken

    def change(self, older: int, newer: int) -> Change:
        if (older, newer) not in self.changes:
            raise _ComparisonNeededError(older, newer)
        return self.changes[older, newer]

    def _end(self, edge: int, inwards: int) -> int | None:
        """The commit nearest to one edge of the range that runs."""
        if edge not in self._broken:
            return edge
        if not self._timed:
            tries = [edge + inwards * stride for stride in _strides(self._last)]
            return next((commit for commit in tries if commit not in self._broken), None)
        timed = min(self._timed, key=lambda commit: abs(commit - edge))
        towards_edge = range(timed, edge - inwards, -inwards)
        broken = next(commit for commit in towards_edge if commit in self._broken)
        if abs(timed - broken) == 1:
            return timed
        # One broken commit is common. Beyond that, the case probably did not exist yet.
        candidate = edge + inwards if broken == edge else (broken + timed) // 2
        raise _ComparisonNeededError(min(candidate, timed), max(candidate, timed))

    def ends(self) -> tuple[int, int] | None:
        """The oldest and the newest commit that run, if there are two."""
        first = self._end(0, 1)
        last = self._end(self._last, -1)
        if first is None or last is None or first >= last:
            return None
        return first, last

    def middle(self, older: int, newer: int) -> int | None:
        """A commit between the two, near the middle, that is not known to be broken."""
        centre = (older + newer) // 2
        near = [centre + sign * stride for stride in _strides(newer - older) for sign in (1, -1)]
        for commit in (centre, *near, older + 1, newer - 1):
            if older < commit < newer and commit not in self._broken:
                return commit
        return None


def _open_range(known: _CaseComparisons) -> None:
    """Ask for both halves of the range, which shows what cases there are."""
    ends = known.ends()
    if ends is None:
        return
    middle = known.middle(*ends)
    if middle is None:
        known.change(*ends)
    else:
        known.change(ends[0], middle)
        known.change(middle, ends[1])


class _Search:
    """The bisection of a range of commits for one case.

    After `run`, even if that has raised `_ComparisonNeededError`, it has all that is known so far.
    """

    def __init__(
        self, case: str, threshold: float, commits: Sequence[str], comparisons: Sequence[Comparison]
    ) -> None:
        self._case = case
        self._limit = math.log1p(threshold)
        self._commits = commits
        self._known = _CaseComparisons(case, commits, comparisons)
        self._segments: list[_Segment] = []  # in order, and without gaps
        self._stretches: list[list[_Segment]] = [[]]  # the segments between one step and the next
        self.steps: list[Span] = []
        self.creeps: list[Span] = []
        self.unclear: list[Span] = []

    def run(self) -> None:
        ends = self._known.ends()
        if ends is None:
            return
        self._halve(*ends, expected=None)
        for stretch in self._stretches:
            if (
                len(stretch) > 1
                and abs(sum(segment.log_ratio for segment in stretch)) > self._limit
            ):
                self._look_for_creep(stretch[0].older, stretch[-1].newer)

    def _span(self, older: int, newer: int, candidates: list[str] | None = None) -> Span:
        change = self._known.change(older, newer)
        ends = self._commits[older], self._commits[newer]
        return Span(self._case, *ends, change.ratio, change.low, change.high, candidates)

    def _halve(self, older: int, newer: int, expected: float | None) -> None:
        """Bisect a span of commits, to find where a case's time changed.

        ``expected`` is the log ratio over this span, as far as it is known.
        """
        middle = self._known.middle(older, newer)
        if middle is None:
            self._place(older, newer)
            return
        first_half = self._known.change(older, middle)
        self._follow(older, middle, first_half)
        if expected is not None:
            # What the first half does not explain is in the second, which saves a comparison.
            rest = expected - math.log(first_half.ratio)
            if abs(rest) <= _SUSPICIOUS * self._limit:
                self._pass_over(_Segment(middle, newer, rest))
                return
            if first_half.state == "same":
                self._halve(middle, newer, rest)
                return
        self._follow(middle, newer, self._known.change(middle, newer))

    def _follow(self, older: int, newer: int, change: Change) -> None:
        log_ratio = math.log(change.ratio)
        if change.state != "same" and abs(log_ratio) > _SUSPICIOUS * self._limit:
            self._halve(older, newer, log_ratio)
            return
        self._pass_over(_Segment(older, newer, log_ratio), change.state == "unclear")

    def _pass_over(self, segment: _Segment, is_unclear: bool = False) -> None:
        if is_unclear:
            self.unclear.append(self._span(segment.older, segment.newer))
        self._segments.append(segment)
        self._stretches[-1].append(segment)

    def _place(self, older: int, newer: int) -> None:
        """A step is reported only from a comparison of the two commits around it."""
        change = self._known.change(older, newer)
        segment = _Segment(older, newer, math.log(change.ratio))
        if change.state == "changed":
            candidates = list(self._commits[older + 1 : newer + 1])
            self.steps.append(self._span(older, newer, candidates))
            self._segments.append(segment)
            self._stretches.append([])
        else:
            self._pass_over(segment, change.state == "unclear")

    def _look_for_creep(self, older: int, newer: int) -> None:
        state = self._known.change(older, newer).state
        if state == "changed":
            self.creeps.append(self._span(older, newer))
        elif state == "unclear":
            self.unclear.append(self._span(older, newer))

    def times(self) -> list[CommitTime]:
        """Return a case's time at each commit that was compared.

        Only ratios are comparable between one comparison and another, so chain those.
        """
        if not self._segments:
            return []
        start = self._segments[0].older
        from_start = [
            change for (older, _), change in self._known.changes.items() if older == start
        ]
        seconds = from_start[0].seconds
        points = [CommitTime(self._commits[start], seconds)]
        for segment in self._segments:
            seconds *= math.exp(segment.log_ratio)
            points.append(CommitTime(self._commits[segment.newer], seconds))
        return points


def review(
    history: History, threshold_of: Callable[[str], float]
) -> tuple[History, dict[tuple[int, int], list[str]]]:
    """Return what the comparisons show so far, and which cases need which comparison next."""
    commits = [commit.commit for commit in history.commits]
    needs: dict[tuple[int, int], list[str]] = defaultdict(list)
    try:
        _open_range(_CaseComparisons(None, commits, history.comparisons))
    except _ComparisonNeededError as need:
        return history, {need.ends: []}
    searches = {}
    for case in dict.fromkeys(
        name for comparison in history.comparisons for name in comparison.changes
    ):
        searches[case] = _Search(case, threshold_of(case), commits, history.comparisons)
        try:
            searches[case].run()
        except _ComparisonNeededError as need:
            needs[need.ends].append(case)
    steps = [step for search in searches.values() for step in search.steps]
    found = replace(
        history,
        complete=not needs,
        steps=sorted(steps, key=lambda step: commits.index(step.commit)),
        creeps=[creep for search in searches.values() for creep in search.creeps],
        unclear=[span for search in searches.values() for span in search.unclear],
        times={case: search.times() for case, search in searches.items()},
    )
    return found, needs
