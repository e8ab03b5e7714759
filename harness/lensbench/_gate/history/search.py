"""The search for one case's steps, by halving.

It measures nothing itself. It works through the comparisons that are known, and stops at the first
that it lacks. So several cases can share a comparison, and an interrupted history can go on.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from .records import Change, Comparison, Point, Span

_SUSPICIOUS = 0.8  # of the limit: a change that is inferred to be this large is looked into


class NeededError(Exception):
    """The search needs these two commits compared. They are given by their places in the range."""

    def __init__(self, older: int, newer: int) -> None:
        self.ends = older, newer


@dataclass(frozen=True)
class _Segment:
    older: int
    newer: int
    log_ratio: float


def _strides(length: int) -> list[int]:
    """1, 2, 4 and so on, so that a long run of broken commits is crossed in a few tries."""
    return [2**power for power in range(length.bit_length())]


class Known:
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
            raise NeededError(older, newer)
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
        candidate = (broken + timed) // 2
        if broken == edge:
            candidate = edge + inwards
        raise NeededError(min(candidate, timed), max(candidate, timed))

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


def open_range(known: Known) -> None:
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


class Search:
    """After `run`, even if that has raised `NeededError`, it has all that is known so far."""

    def __init__(
        self, case: str, threshold: float, commits: Sequence[str], comparisons: Sequence[Comparison]
    ) -> None:
        self._case = case
        self._limit = math.log1p(threshold)
        self._commits = commits
        self._known = Known(case, commits, comparisons)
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
            if len(stretch) > 1 and abs(sum(each.log_ratio for each in stretch)) > self._limit:
                self._look_for_creep(stretch[0].older, stretch[-1].newer)

    def _span(self, older: int, newer: int, candidates: list[str] | None = None) -> Span:
        change = self._known.change(older, newer)
        ends = self._commits[older], self._commits[newer]
        return Span(self._case, *ends, change.ratio, change.low, change.high, candidates)

    def _halve(self, older: int, newer: int, expected: float | None) -> None:
        """``expected`` is the log ratio over this span, as far as it is known."""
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
        if change.state == "unclear":
            self.unclear.append(self._span(older, newer))
        self._pass_over(_Segment(older, newer, log_ratio))

    def _pass_over(self, segment: _Segment) -> None:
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
            return
        if change.state == "unclear":
            self.unclear.append(self._span(older, newer))
        self._pass_over(segment)

    def _look_for_creep(self, older: int, newer: int) -> None:
        state = self._known.change(older, newer).state
        if state == "changed":
            self.creeps.append(self._span(older, newer))
        elif state == "unclear":
            self.unclear.append(self._span(older, newer))

    def times(self) -> list[Point]:
        """Only ratios are comparable between one comparison and another, so chain those."""
        if not self._segments:
            return []
        start = self._segments[0].older
        from_start = [
            change for (older, _), change in self._known.changes.items() if older == start
        ]
        seconds = from_start[0].seconds
        points = [Point(self._commits[start], seconds)]
        for segment in self._segments:
            seconds *= math.exp(segment.log_ratio)
            points.append(Point(self._commits[segment.newer], seconds))
        return points
