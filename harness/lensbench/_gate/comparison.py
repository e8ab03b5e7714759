"""Compare two sides on this machine: first their answers, then their times, then the causes."""

import itertools
from collections.abc import Callable, Sequence
from typing import Literal

from lensbench._output.files import to_json
from lensbench._output.progress import Progress, part_of, silent
from lensbench._timing.child import OutOfTimeError
from lensbench._timing.machine import this_machine

from . import pairs
from .cases import Case
from .causes import explain
from .decision import LOOKS, Hearing
from .proof import admitted, cautions, proof
from .settings import GateSettings
from .sides.cache import scratch_folder
from .sides.launch import Launcher, NeedsBuildError
from .sides.roles import Both, Role, SideError
from .sides.sources import Side
from .subjects.suite import Suite
from .verdicts import Check, Explanation, exit_status
from .visits import SLOW_CALL, Benchmark, Subject

EVERY_CASE = "every case"  # the name of a finding that is about a whole side
KEPT_FILES = ("base.log", "head.log", "profiles.json")
_MOST_EXPLAINED = 6  # regressions that are profiled, the worst first


def decide(
    benchmarks: Sequence[Benchmark],
    settings: GateSettings,
    progress: Progress,
    hearing: type[Hearing] = Hearing,
) -> None:
    """Add fresh pairs of processes until every case has its verdict."""
    timed = [each for each in benchmarks if each.case.verdict is None]
    for benchmark in timed:
        benchmark.case.open(hearing, settings, len(timed))
    for index in itertools.count():
        waiting = [each for each in timed if each.case.verdict is None]
        if not waiting:
            return
        # The number of pairs is not known ahead, so each look's worth halves what seems left.
        share_done = 1 - 0.5 ** (index / LOOKS[0])
        progress(share_done, f"pair {index + 1}, {len(waiting)} case(s) undecided")
        # The slowest wait for the rest, so that a check that is stopped has the most verdicts.
        waiting = [each for each in waiting if each.seconds <= SLOW_CALL] or waiting
        for group in pairs.by_source(waiting):
            pairs.measure(pairs.Pair(index, settings.one_at_a_time), group)


class _Comparison:
    """It keeps what it has found so far, so that it can be stopped at any moment."""

    def __init__(self, launcher: Launcher, hearing: type[Hearing]) -> None:
        self._launcher = launcher
        self._settings = launcher.settings
        self._hearing = hearing
        self.benchmarks: list[Benchmark] = []
        self._subjects: list[Subject] = []
        self._whole: Case | None = None
        self.suite: Suite | None = None
        self.profiles: dict[str, object] = {}  # by case, as they are saved

    @property
    def cases(self) -> list[Case]:
        if self._whole is not None:
            return [self._whole]
        return [case for subject in self._subjects for case in subject.cases]

    def run(self, progress: Progress) -> None:
        try:
            try:
                self._judge(self._launcher.reason_to_build(), progress)
            except NeedsBuildError as need:
                self._judge(str(need), progress)
        except SideError as error:
            self._whole = Case(EVERY_CASE)
            self._whole.blame(error.role, "broken", error.reason)
            return
        if self._hearing is Hearing:
            self._explain(progress)

    def _judge(self, reason_to_build: str | None, progress: Progress) -> None:
        launcher = self._launcher
        settings = self._settings
        self._subjects = []
        self.benchmarks = []
        launcher.prepare(reason_to_build, progress)
        if settings.pytest:
            self.suite = Suite(launcher)
            self._subjects.append(self.suite)
        if settings.has_factories:
            # Only now, since they bring NumPy and numba, which a suite has no use for.
            from .subjects.factories import Factories, Processes

            workers = Processes(launcher, settings.threads or 1)
            self._subjects.append(Factories(launcher.sides, settings, workers))
        for subject in self._subjects:
            self.benchmarks += subject.first_look(part_of(progress, 0, 0.2))
        self.benchmarks = admitted(self.benchmarks, launcher, self.suite)
        if settings.memory:  # a factory is weighed in its first look
            for group in pairs.by_source([b for b in self.benchmarks if b.case.kind == "test"]):
                pairs.weigh(pairs.Pair(0, settings.one_at_a_time), group)
        decide(self.benchmarks, settings, part_of(progress, 0.2, 1), self._hearing)

    def _explain(self, progress: Progress) -> None:
        settings = self._settings
        slower = [case for case in self.cases if case.slower and not case.is_accepted(settings)]
        slower.sort(key=lambda case: case.finding(settings).ratio or 0, reverse=True)
        # They go back into the suite's order, which is the order that pytest runs them in.
        worst = [each for each in self.benchmarks if each.case in slower[:_MOST_EXPLAINED]]
        if not worst:
            return
        progress(1, "profiling what is slower")
        sites = Both(*(each.site for each in self._launcher.prepared))
        for benchmark in worst:
            benchmark.case.explanation = Explanation(note="the profile failed")
        for group in pairs.by_source(worst):
            for profiles in pairs.profiles(pairs.Pair(0, settings.one_at_a_time), group):
                self.profiles[profiles.case.name] = {
                    str(role): [[each._asdict() for each in one] for one in profiles.rounds[role]]
                    for role in Role
                }
                profiles.case.explanation = explain(profiles, sites, self._launcher.changed)

    def give_up(self, why: str) -> None:
        """Settle whatever is still open."""
        has_seen_all = self._subjects and all(subject.cases for subject in self._subjects)
        if not has_seen_all and self._whole is None:
            self._whole = Case(EVERY_CASE)
        for case in self.cases:
            if case.verdict is None:
                case.may_be_accepted = False
                case.settle("unclear", f"{why} before its verdict")


def _loaded(launcher: Launcher, settings: GateSettings, role: Role) -> list[str]:
    """The list starts with the files of the factories that were named."""
    stems = [module.replace(".", "/") for module in settings.modules or ["lensmass"]]
    named = tuple(f"/{stem}{end}" for stem in stems for end in (".py", "/__init__.py"))
    return sorted(launcher.loaded[role], key=lambda file: not file.endswith(named))


def compare_sides(
    sides: Both[Side],
    settings: GateSettings,
    progress: Progress = silent,
    hearing: type[Hearing] = Hearing,
    keep: Callable[[str, str], None] | None = None,
) -> Check:
    """``keep`` is given the name and the text of each of the `KEPT_FILES`."""
    stopped: Literal["out of time", "interrupted"] | None = None
    with scratch_folder() as scratch:
        launcher = Launcher(sides, settings, scratch)
        comparison = _Comparison(launcher, hearing)
        try:
            comparison.run(progress)
        except OutOfTimeError:
            stopped = "out of time"
        except KeyboardInterrupt:
            stopped = "interrupted"
    if stopped is not None:
        comparison.give_up(stopped)
    if keep is not None:
        logs = ["\n".join(dict.fromkeys(log)) for log in launcher.logs]
        for name, text in zip(KEPT_FILES, [*logs, to_json(comparison.profiles)], strict=True):
            keep(name, text)
    findings = [case.finding(settings) for case in comparison.cases]
    return Check(
        status=exit_status(findings),
        base=sides.base.name,
        head=sides.head.name,
        threshold=settings.limits.threshold,
        machine=this_machine(),
        loaded={str(role): _loaded(launcher, settings, role) for role in Role},
        note=launcher.note,
        warnings=tuple(cautions(comparison.benchmarks)),
        stopped=stopped,
        proof=proof(launcher, comparison.suite, findings),
        cases=tuple(findings),
    )
