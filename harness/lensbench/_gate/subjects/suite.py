"""The same tests against each side's code.

The suite is head's. A test that cannot run on base's code, say because its file now imports
something new, is timed as base has it.
"""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from lensbench._gate.cases import Case
from lensbench._gate.plugin.messages import Collected, Ended, Outcome
from lensbench._gate.sameness import Witness, settle_index
from lensbench._gate.sides.checkouts import check_out, ignored_in
from lensbench._gate.sides.launch import Launcher
from lensbench._gate.sides.roles import Both, LackingError, Role
from lensbench._gate.visits import Benchmark, Survey, settle_untimed, survey, survey_both
from lensbench._output.progress import Progress, silent

from .runs import Edition
from .sharing import shared_files, suite_paths


@dataclass(frozen=True)
class _Surveyed:
    edition: Edition
    surveys: Both[Survey]

    def outcomes(self, name: str) -> Both[Outcome]:
        return Both(*(each.ending(name).outcome for each in self.surveys))


class Suite:
    """A `Subject`.

    ``shared`` are the suite's files, and ``ignored`` is what git ignores in the working tree.
    """

    def __init__(self, launcher: Launcher) -> None:
        settings = launcher.settings
        self._launcher = launcher
        self._settings = settings
        self._scratch = Path(tempfile.mkdtemp(dir=launcher.scratch))
        self._paths = suite_paths(settings.pytest, launcher.sides.head, launcher.sides.base)
        self.shared = shared_files(launcher, self._paths)
        self.ignored = ignored_in(launcher.sides.head.repository)
        self.deselected = 0
        self.others = 0
        self.cases: list[Case] = []

    def _edition(self, owner: Role, paths: Sequence[str]) -> Edition:
        folder = self._scratch / f"{owner}-suite"
        checkouts = []
        for role in Role:
            borrowed = () if role is owner else self.shared
            checkouts.append(check_out(self._launcher, role, folder, self.ignored.data, borrowed))
            # pytest-benchmark asks git whether the tree is dirty. With this, git reads no file.
            settle_index(checkouts[-1].top)
        witness = Witness(self._launcher, Both(*(each.top for each in checkouts)), self.shared)
        witness.begin()
        return Edition(self._launcher, self._settings, Both(*checkouts), paths, witness)

    def first_look(self, progress: Progress) -> list[Benchmark]:
        wants = self._settings.wants
        edition = self._edition(Role.HEAD, self._paths)
        base, head = survey_both(edition, wants, progress, self._settings.one_at_a_time)
        edition.witness.end()
        self.deselected = head.collected.deselected
        self._settle_whole_files(Both(base.collected, head.collected))
        heads = _Surveyed(edition, Both(base, head))
        bases = self._as_base_has_it(heads)

        names = head.benchmarks | base.benchmarks | bases.surveys.base.benchmarks
        benchmarks = []
        for name in filter(self._is_wanted, names):
            case = Case(name, "test")
            self.cases.append(case)
            if benchmark := _adopted(case, heads, bases):
                benchmarks.append(benchmark)
        self.others = sum(not wants(name) for name in head.benchmarks)
        if not (self.cases or self.others or self._settings.only):
            left_out = f" ({self.deselected} deselected)" if self.deselected else ""
            raise LackingError(
                f"pytest finds no test that uses the benchmark fixture or marker{left_out}. "
                "Check --pytest and -k, and give pytest's own options after --.",
                *Role,
            )
        return benchmarks

    def _settle_whole_files(self, collected: Both[Collected]) -> None:
        """Those that head could not collect, or skipped, must not go unmentioned."""
        base, head = collected
        for file, error in head.errors.items():
            self.cases.append(Case(file or "pytest"))
            culprit = None if base.errors.get(file) == error else Role.HEAD
            self.cases[-1].blame(culprit, "broken", error)
        for file, reason in head.skipped.items():
            self.cases.append(Case(file))
            self.cases[-1].blame(None if file in base.skipped else Role.HEAD, "skipped", reason)

    def _is_wanted(self, name: str) -> bool:
        """Base's own suite is collected by whole files, since a test that is named may be new."""

        def holds(path: str) -> bool:
            if "::" in path:
                return name == path or name.startswith((f"{path}::", f"{path}["))
            return path == "." or name.startswith((f"{path}/", f"{path}::"))

        has_nodes = any("::" in path for path in self._paths)
        return self._settings.wants(name) and (not has_nodes or any(map(holds, self._paths)))

    def _as_base_has_it(self, heads: _Surveyed) -> _Surveyed:
        """Run those of base's own tests that head's suite leaves in doubt."""
        if self.shared.isdisjoint(self._launcher.changed):
            return heads

        def is_in_doubt(name: str) -> bool:
            outcomes = heads.outcomes(name)
            if outcomes.head is Outcome.TIMED:
                return outcomes.base is not Outcome.TIMED
            # Base's own test shows whether it ever ran.
            return self._is_wanted(name) and outcomes.head in (Outcome.SKIPPED, Outcome.ABSENT)

        files = list(dict.fromkeys(path.partition("::")[0] for path in self._paths))
        edition = self._edition(Role.BASE, files)
        base = survey(edition, Role.BASE, is_in_doubt, silent)
        stand_ins = {
            name
            for name in base.attempts
            if base.ending(name).outcome is Outcome.TIMED
            and heads.outcomes(name).head is Outcome.TIMED
        }
        head = survey(edition, Role.HEAD, stand_ins.__contains__, silent) if stand_ins else Survey()
        edition.witness.end()
        return _Surveyed(edition, Both(base, head))


def _base_ending(name: str, heads: _Surveyed, bases: _Surveyed) -> Ended:
    """How base did, by head's test or else by its own."""
    ended = heads.surveys.base.ending(name)
    own = bases.outcomes(name).base
    errors = bases.surveys.base.collected.errors
    # If base's own suite could not be collected, nobody can say that the test is new.
    may_be_hidden = "" in errors or name.partition("::")[0] in errors
    if ended.outcome is Outcome.TIMED:
        return ended
    if own is Outcome.SKIPPED or (own is Outcome.ABSENT and not may_be_hidden):
        return replace(ended, outcome=Outcome.SKIPPED)
    return replace(ended, outcome=Outcome.UNFIT)


def _adopted(case: Case, heads: _Surveyed, bases: _Surveyed) -> Benchmark | None:
    """Settle what needs no timing, or give the case to the edition whose test will be timed."""
    head = heads.surveys.head.ending(case.name)
    case.group = head.group
    case.extra_info = head.extra_info
    timed = (Outcome.TIMED, Outcome.TIMED)
    if heads.outcomes(case.name) == timed:
        return Benchmark.adopt(case, heads.edition, heads.surveys)
    if head.outcome is Outcome.TIMED and bases.outcomes(case.name) == timed:
        case.notes.append("timed with base's test, since head's does not run on base")
        return Benchmark.adopt(case, bases.edition, bases.surveys)
    settle_untimed(case, _base_ending(case.name, heads, bases), head)
    return None
