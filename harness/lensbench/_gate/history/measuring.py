"""Make the comparisons that the searches ask for, and keep each as soon as it is done."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import msgspec

from lensbench._gate.cases import CaseResult
from lensbench._gate.check import settings_for
from lensbench._gate.comparison import EVERY_CASE, Solvers, compare_sides
from lensbench._gate.decision import CaseTests, Decision, Measure, TestState
from lensbench._gate.settings import GateSettings, OptionValues
from lensbench._gate.sides.git import git, require_working_tree
from lensbench._gate.sides.roles import Both, NoCasesError, Role
from lensbench._gate.sides.sources import find_head, require_commit, revision
from lensbench._output.errors import UsageError
from lensbench._output.progress import Progress
from lensbench._output.reading import read_json
from lensbench._timing.child import OutOfTimeError, require_posix
from lensbench._timing.machine import this_machine

from .digest import has_same_settings, settings_digest
from .search import FORMAT, Breakage, Change, Commit, Comparison, History, review

Compare = Callable[[str, str, Sequence[str]], Comparison]
"""Takes two commits, and the names of the cases: none for all."""

_NO_REPOSITORY = "Run history inside yours."
_ABSENT = "it has no such case"


class TwoSidedTests(CaseTests):
    """The tests of whether a case's typical call has changed, in either direction."""

    compares_metrics = False

    def _decision(
        self, states: Mapping[Measure, TestState], calls: Sequence[float]
    ) -> Decision | None:
        either = {self.call.state, self.gain.state}
        if self.call.state == "beyond":
            return Decision(Measure.CALL)
        if self.gain.state == "beyond":
            return Decision(is_faster=True)
        if "open" in either:
            return None
        return Decision(unclear=[Measure.CALL] if "unclear" in either else [])


def commits_in(text: str) -> list[Commit]:
    """Return A and then the first parents of B since A, the oldest first."""
    require_posix()
    require_working_tree(_NO_REPOSITORY)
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
    return [Commit(sha, subjects.get(sha, "")) for sha in dict.fromkeys([parent, *line])]


def history_settings(given: OptionValues) -> GateSettings:
    """The working tree's [tool.lensbench] holds for every commit."""
    return replace(
        settings_for(given, find_head(None)), base=None, memory=False, accept=(), paths_ignore=None
    )


def _change_in(result: CaseResult, settings: GateSettings) -> Change | None:
    finding = result.finding(settings)
    if result.failure or not (finding.ratio and finding.base.seconds):
        return None
    figures = finding.ratio, finding.low, finding.high, finding.base.seconds
    if result.slower or result.is_faster:
        return Change("changed", *figures)
    return Change("unclear" if result.verdict == "unclear" else "same", *figures)


def _as_saved(
    results: Sequence[CaseResult], ends: Both[str], asked: Sequence[str], settings: GateSettings
) -> Comparison:
    changes = {}
    failures = []
    for result in results:
        if change := _change_in(result, settings):
            changes[result.case.name] = change
            continue
        name = None if result.case is EVERY_CASE else result.case.name
        at_fault = [role for role in Role if result.at_fault in (role, None)]
        failures += [Breakage(ends[role], name, result.failure) for role in at_fault]
    if not asked and not changes:  # so the search for cases must try other commits
        blamed = failures[:1] or [Breakage(end, None, _ABSENT) for end in ends]
        failures = [replace(failure, case=None) for failure in blamed]
    if all(failure.case is not None for failure in failures):
        missing = set(asked) - {result.case.name for result in results}
        failures += [Breakage(end, name, _ABSENT) for name in missing for end in ends]
    return Comparison(*ends, changes, failures)


class CommitComparer:
    """Compares two commits of the repository that the user is in, until --max-time is over."""

    def __init__(self, settings: GateSettings, solvers: Solvers | None) -> None:
        self._solvers = solvers
        self._settings = settings
        self._top = require_working_tree(_NO_REPOSITORY)
        self._deadline = time.monotonic() + (settings.max_time or math.inf)

    def __call__(self, older: str, newer: str, cases: Sequence[str]) -> Comparison:
        left = self._deadline - time.monotonic()
        if left <= 0:
            raise OutOfTimeError
        only = tuple(cases) or self._settings.only
        # A history chains the times of its commits, so it needs them even where nothing changed.
        settings = replace(self._settings, only=only, max_time=left, always_time=True)
        ends = Both(older, newer)
        try:
            sides = Both(*(revision(end, self._top) for end in ends))
            compared = compare_sides(sides, settings, self._solvers, rule=TwoSidedTests)
        except NoCasesError as error:
            failures = [Breakage(ends[role], None, str(error)) for role in error.roles]
            return Comparison(older, newer, {}, failures)
        if compared.check.stopped == "interrupted":
            raise KeyboardInterrupt
        if compared.check.stopped:
            raise OutOfTimeError
        return _as_saved(compared.results, ends, cases, settings)


def new_history(commits: list[Commit], settings: GateSettings) -> History:
    return History(
        complete=False,
        threshold=settings.threshold,
        settings=settings_digest(settings),
        machine=this_machine(),
        steps=[],
        creeps=[],
        unclear=[],
        times={},
        commits=commits,
        comparisons=[],
    )


def read_history(path: Path) -> History:
    if not path.is_file():
        raise UsageError(f"There is no {path} to go on from. Check --out, or leave --resume out.")
    try:
        history = msgspec.convert(read_json(path), History)
    except msgspec.ValidationError as error:
        raise UsageError(f"{path} is not a history ({error}). Choose another --out.") from None
    if history.format > FORMAT:
        raise UsageError(f"{path} has format {history.format}. Upgrade lensbench to read it.")
    return history


def resumed(saved: History, new: History, settings: GateSettings) -> History:
    """Return the new history with the comparisons of the saved one, if they fit it."""
    if not new.machine.same_hardware(saved.machine):
        raise UsageError(
            f"That history is from another machine ({saved.machine}). Start a new one in another "
            "--out."
        )
    hashes = {commit.commit for commit in new.commits}
    used = {end for comparison in saved.comparisons for end in (comparison.older, comparison.newer)}
    used |= {failure.commit for comparison in saved.comparisons for failure in comparison.failures}
    if not has_same_settings(saved.settings, settings) or not used <= hashes:
        raise UsageError(
            "That history was made with other commits or options. Give the same ones, or choose "
            "another --out."
        )
    return replace(new, comparisons=saved.comparisons)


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
        history, needs = review(history, settings.threshold_of)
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
