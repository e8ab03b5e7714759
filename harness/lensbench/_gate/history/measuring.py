"""Make the comparisons that the searches ask for, and keep each as soon as it is done."""

import hashlib
import math
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from lensbench._gate.comparison import EVERY_CASE, compare_sides
from lensbench._gate.decision import Hearing, Measure, Ruling, State
from lensbench._gate.options import Chosen, project_options
from lensbench._gate.settings import GateSettings, Options
from lensbench._gate.sides.git import git, require_working_tree, working_tree
from lensbench._gate.sides.roles import Both, LackingError, Role
from lensbench._gate.sides.sources import find_head, require_commit, revision
from lensbench._gate.verdicts import Finding
from lensbench._output.errors import UsageError
from lensbench._output.progress import Progress
from lensbench._timing.child import OutOfTimeError, require_posix
from lensbench._timing.machine import this_machine

from .records import Change, Commit, Comparison, Failure, History
from .search import Known, NeededError, Search, open_range

Compare = Callable[[str, str, Sequence[str]], Comparison]
"""Takes two commits, and the names of the cases: none for all."""

_STATES: dict[str, Literal["changed", "same", "unclear"]] = {
    "regression": "changed",
    "pass": "same",
    "unclear": "unclear",
}
_FIRST_OPTIONS = (
    "methods", "sizes", "field", "pytest", "keyword", "pytest_args", "only", "accept", "limits",
    "memory", "python", "threads", "one_at_a_time", "build", "isolate", "max_pairs", "max_time",
    "timeout",
)  # fmt: skip


class TwoSidedHearing(Hearing):
    """Has the typical call changed, in either direction? Nothing else is judged."""

    weighs_metrics = False

    def _ruling(self, states: Mapping[Measure, State], calls: Sequence[float]) -> Ruling | None:
        either = {self.call.state, self.gain.state}
        if self.call.state == "beyond":
            return Ruling(Measure.CALL)
        if self.gain.state == "beyond":
            return Ruling(is_faster=True)
        if "open" in either:
            return None
        return Ruling(unclear=[Measure.CALL] if "unclear" in either else [])


def commits_in(text: str) -> list[Commit]:
    """Return A and then the first parents of B since A, the oldest first."""
    require_posix()
    require_working_tree("Run history inside yours.")
    start, dots, end = text.partition("..")
    if not (start and dots) or end.startswith("."):
        raise UsageError(f"{text!r} is no range of commits. Give one such as v1.0..main.")
    first = require_commit("The start", start)
    last = require_commit("The end", end or "HEAD")
    line = (git("rev-list", "--first-parent", "--reverse", f"{first}..{last}") or "").split()
    if not line:
        raise UsageError(f"{text} has no commits. Give the older one first.")
    # A may lie on a branch that was merged. The line then starts from its own first parent.
    parent = git("rev-parse", "--verify", "--quiet", f"{line[0]}^") or line[0]
    listed = git("log", "--first-parent", "--format=%H %s", f"-{len(line) + 1}", last, "--") or ""
    subjects = {}
    for entry in listed.split("\n"):
        commit, _, subject = entry.partition(" ")
        subjects[commit] = subject
    return [Commit(each, subjects.get(each, "")) for each in dict.fromkeys([parent, *line])]


def settings_for(given: Options) -> GateSettings:
    """The working tree's [tool.lensbench] holds for every commit."""
    settings = Chosen(given, project_options(find_head(None))).settings()
    return replace(settings, memory=False, accept=())


def _digest(settings: GateSettings) -> str:
    # A history may be resumed with other limits on time, which change no measurement.
    measured = replace(settings, max_time=None, timeout=0)
    # Saved files have a digest of just this text. A later option counts only where it is used.
    parts = [f"{name}={getattr(measured, name)!r}" for name in _FIRST_OPTIONS] + ["two_sided=True"]
    usual = vars(GateSettings())
    later = {name: value for name, value in vars(measured).items() if name not in _FIRST_OPTIONS}
    parts += [f"{name}={value!r}" for name, value in later.items() if value != usual[name]]
    return hashlib.sha256(f"GateSettings({', '.join(parts)})".encode()).hexdigest()[:16]


def _failures(finding: Finding, ends: Both[str]) -> list[Failure]:
    at_fault = [role for role in Role if finding.at_fault in (str(role), None)]
    case = None if finding.case == EVERY_CASE else finding.case
    reason = " ".join(finding.notes).removeprefix(f"{finding.at_fault}: ")
    return [Failure(ends[role], case, reason) for role in at_fault]


def _comparison(ends: Both[str], asked: Sequence[str], findings: Sequence[Finding]) -> Comparison:
    changes = {}
    failures = []
    for finding in findings:
        if finding.ratio and finding.base.seconds and finding.verdict in _STATES:
            figures = finding.ratio, finding.low, finding.high, finding.base.seconds
            state = "changed" if finding.faster else _STATES[finding.verdict]
            changes[finding.case] = Change(state, *figures)
        else:
            failures += _failures(finding, ends)
    if not asked and not changes:  # so the search for cases must try other commits
        blamed = failures[:1] or [Failure(end, None, "it has no such case") for end in ends]
        failures = [replace(failure, case=None) for failure in blamed]
    if all(failure.case is not None for failure in failures):
        missing = set(asked) - {finding.case for finding in findings}
        failures += [Failure(end, name, "it has no such case") for name in missing for end in ends]
    return Comparison(*ends, changes, failures)


@dataclass(frozen=True)
class Gate:
    """Compares two commits of the repository at ``top``."""

    settings: GateSettings
    top: Path
    deadline: float

    def __call__(self, older: str, newer: str, cases: Sequence[str]) -> Comparison:
        left = self.deadline - time.monotonic()
        if left <= 0:
            raise OutOfTimeError
        only = tuple(cases) or self.settings.only
        # A history chains the times of its commits, so it needs them even where nothing changed.
        settings = replace(self.settings, only=only, max_time=left, always_time=True)
        ends = Both(older, newer)
        try:
            sides = Both(*(revision(end, self.top) for end in ends))
            result = compare_sides(sides, settings, hearing=TwoSidedHearing)
        except LackingError as error:
            failures = [Failure(ends[role], None, str(error)) for role in error.roles]
            return Comparison(older, newer, {}, failures)
        if result.stopped == "interrupted":
            raise KeyboardInterrupt
        if result.stopped:
            raise OutOfTimeError
        return _comparison(ends, cases, result.cases)


def gate_for(settings: GateSettings) -> Gate:
    top = working_tree()
    assert top is not None
    return Gate(settings, top, time.monotonic() + (settings.max_time or math.inf))


def new_history(commits: list[Commit], settings: GateSettings) -> History:
    return History(
        complete=False,
        threshold=settings.limits.threshold,
        settings=_digest(settings),
        machine=this_machine(),
        steps=[],
        creeps=[],
        unclear=[],
        times={},
        commits=commits,
        comparisons=[],
    )


def resumed(saved: History, new: History) -> History:
    if not new.machine.same_hardware(saved.machine):
        raise UsageError(
            f"That history is from another machine ({saved.machine}). Start a new one in another "
            "--out."
        )
    hashes = {each.commit for each in new.commits}
    used = {end for each in saved.comparisons for end in (each.older, each.newer)}
    used |= {failure.commit for each in saved.comparisons for failure in each.failures}
    if saved.settings != new.settings or not used <= hashes:
        raise UsageError(
            "That history was made with other commits or options. Give the same ones, or choose "
            "another --out."
        )
    return replace(new, comparisons=saved.comparisons)


def _review(
    history: History, settings: GateSettings
) -> tuple[History, dict[tuple[int, int], list[str]]]:
    """Return what the comparisons show so far, and which cases need which comparison next."""
    commits = [each.commit for each in history.commits]
    needs: dict[tuple[int, int], list[str]] = defaultdict(list)
    try:
        open_range(Known(None, commits, history.comparisons))
    except NeededError as need:
        return history, {need.ends: []}
    searches = {}
    for case in dict.fromkeys(name for each in history.comparisons for name in each.changes):
        searches[case] = Search(case, settings.limits.of(case), commits, history.comparisons)
        try:
            searches[case].run()
        except NeededError as need:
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


def trace(
    history: History,
    settings: GateSettings,
    compare: Compare,
    keep: Callable[[History], None],
    progress: Progress,
) -> None:
    """Go on until the history is complete. ``keep`` is given it after each comparison."""
    usual_count = 2 + len(history.commits).bit_length()
    while True:
        history, needs = _review(history, settings)
        if history.comparisons:
            keep(history)
        if not needs:
            return
        # The comparison that most cases are waiting for comes first.
        ends = max(needs, key=lambda each: len(needs[each]))
        older, newer = (history.commits[end].commit for end in ends)
        done = len(history.comparisons)
        doing = f"comparison {done + 1}: {older[:10]} and {newer[:10]}"
        progress(1 - 0.2 ** (done / usual_count), doing)
        comparison = compare(older, newer, needs[ends])
        history = replace(history, comparisons=[*history.comparisons, comparison])
