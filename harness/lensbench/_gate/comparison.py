"""Compare two sides on this machine: first their answers, then their times, then the causes."""

import math
import warnings
from collections.abc import Sequence

from lensbench._output.files import to_json
from lensbench._output.progress import Notice, Progress, part_of, silent
from lensbench._output.tables import duration
from lensbench._timing.child import OutOfTimeError
from lensbench._timing.machine import this_machine

from . import pairs
from .cases import Case
from .causes import explain
from .decision import LOOKS, Hearing, lent_by
from .proof import admitted, cautions, proof
from .settings import GateSettings
from .sides.cache import scratch_folder
from .sides.launch import Launcher, NeedsBuildError
from .sides.roles import Both, Role, SideError
from .sides.sources import Side
from .subjects.suite import Suite
from .verdicts import SAME_PROGRAM, Check, Explanation, Stop, exit_status
from .visits import SLOW_CALL, Benchmark, Subject

KEPT_FILES = ("base.log", "head.log", "profiles.json")
_EVERY_CASE = "every case"  # the name of a finding that is about a whole side
_MOST_EXPLAINED = 6  # regressions that are profiled, the worst first


def _next_up(waiting: Sequence[Benchmark], lanes: int) -> tuple[Sequence[Benchmark], int]:
    """Return the benchmarks to time now, and on how many pairs at once."""
    # The slowest wait for the rest, so that a check that is stopped has the most verdicts.
    waiting = [each for each in waiting if each.seconds <= SLOW_CALL] or waiting
    single = [each for each in waiting if each.case.single_threaded]
    return (single, lanes) if single and lanes > 1 else (waiting, 1)


def _announce(timed: Sequence[Benchmark], lanes: int, left: float, progress: Progress) -> None:
    """``left`` is the seconds until --max-time."""
    seconds = 0.0
    while timed:
        batch, at_once = _next_up(timed, lanes)
        for group in pairs.by_source(batch):
            seconds += sum(pairs.expected_seconds(group, i) for i in range(0, LOOKS[0], at_once))
        timed = [each for each in timed if each not in batch]
    first = (
        f"The first {LOOKS[0]} pairs, which a verdict needs, will take about {duration(seconds)}"
    )
    progress(0, Notice(f"{first}. Noisy or slower cases then get more."))
    if seconds > left:
        message = f"{first}, but --max-time leaves {duration(left)}"
        warnings.warn(f"{message}. Raise it, or split the suite with --shard.", stacklevel=2)


def decide(
    timed: Sequence[Benchmark],
    settings: GateSettings,
    progress: Progress,
    hearing: type[Hearing] = Hearing,
    seconds_left: float = math.inf,
) -> None:
    """Add fresh pairs of processes until every case has its verdict."""
    if not timed:
        return
    for benchmark in timed:  # any shard's regression fails the suite, so they share the risk
        benchmark.case.open(hearing, settings, len(timed) * settings.shard.count)
    lanes = 1 if settings.one_at_a_time else pairs.free_lanes(timed)
    _announce(timed, lanes, seconds_left, progress)
    while waiting := [each for each in timed if each.case.verdict is None]:
        batch, at_once = _next_up(waiting, lanes)
        done = min(len(each.case.evidence) for each in batch)
        # The number of pairs is not known ahead, so each look's worth halves what seems left.
        progress(1 - 0.5 ** (done / LOOKS[0]), f"pair {done + 1}, {len(waiting)} case(s) undecided")
        at_once = min(at_once, max(settings.max_pairs - done, 1))
        wave = [pairs.Pair(done + lane, settings.one_at_a_time, lane) for lane in range(at_once)]
        for group in pairs.by_source(batch):
            if not pairs.measure(wave, group):
                lanes = 1
        lent = lent_by([each.case.series for each in timed if each.case.evidence])
        for benchmark in batch:
            if benchmark.case.verdict is None and benchmark.case.evidence:
                benchmark.case.judge(lent)


class Inquiry:
    """It keeps what it has found so far, so that it can be stopped at any moment.

    ``whole`` stands for all the cases, if a side cannot be run or they have not all been found.
    """

    def __init__(self, launcher: Launcher, hearing: type[Hearing]) -> None:
        self._launcher = launcher
        self._settings = launcher.settings
        self._hearing = hearing
        self._benchmarks: list[Benchmark] = []
        self._subjects: list[Subject] = []
        self._suite: Suite | None = None
        self._profiles: dict[str, object] = {}  # by case, as they are saved
        self.whole: Case | None = None
        self.stopped: Stop | None = None

    @property
    def cases(self) -> list[Case]:
        if self.whole is not None:
            return [self.whole]
        return [case for subject in self._subjects for case in subject.cases]

    @property
    def _waiting(self) -> list[Benchmark]:
        return [each for each in self._benchmarks if each.case.verdict is None]

    def run(self, progress: Progress) -> None:
        try:
            try:
                self._judge(self._launcher.reason_to_build(), progress)
            except NeedsBuildError as need:
                self._judge(str(need), progress)
        except SideError as error:
            self.whole = Case(_EVERY_CASE)
            self.whole.blame(error.role, "broken", error.reason)
            return
        if self._hearing is Hearing:  # a history shows no causes
            self._explain(progress)

    def _judge(self, reason_to_build: str | None, progress: Progress) -> None:
        launcher = self._launcher
        settings = self._settings
        self._subjects = []
        self._benchmarks = []
        launcher.prepare(reason_to_build, progress)
        if settings.pytest:
            self._suite = Suite(launcher)
            self._subjects.append(self._suite)
        if settings.has_factories:
            # Only now, since they bring NumPy and numba, which a suite has no use for.
            from .subjects.factories import Factories, Processes

            workers = Processes(launcher, settings.threads or 1)
            self._subjects.append(Factories(launcher.sides, settings, workers))
        for subject in self._subjects:
            self._benchmarks += subject.survey_sides(part_of(progress, 0, 0.2))
        self._benchmarks = admitted(self._benchmarks, launcher, self._suite)
        for benchmark in self._benchmarks:
            if not benchmark.source.witness.doubts:
                benchmark.case.worse = []
                benchmark.case.settle("pass", SAME_PROGRAM)
        if settings.memory:  # a factory is weighed in its survey
            for group in pairs.by_source([b for b in self._waiting if b.case.kind == "test"]):
                pairs.weigh(pairs.Pair(0, settings.one_at_a_time), group)
        left = launcher.patience.left()
        decide(self._waiting, settings, part_of(progress, 0.2, 1), self._hearing, left)

    def _explain(self, progress: Progress) -> None:
        settings = self._settings
        slower = [case for case in self.cases if case.slower and not case.is_accepted(settings)]
        slower.sort(key=lambda case: case.finding(settings).ratio or 0, reverse=True)
        # They go back into the suite's order, which is the order that pytest runs them in.
        worst = [each for each in self._benchmarks if each.case in slower[:_MOST_EXPLAINED]]
        if not worst:
            return
        progress(1, "profiling what is slower")
        sites = Both(*(each.site for each in self._launcher.prepared))
        for benchmark in worst:
            benchmark.case.explanation = Explanation(note="the profile failed")
        for group in pairs.by_source(worst):
            for profiles in pairs.profiles(pairs.Pair(0, settings.one_at_a_time), group):
                self._profiles[profiles.case.name] = {
                    str(role): [[each._asdict() for each in one] for one in profiles.rounds[role]]
                    for role in Role
                }
                profiles.case.explanation = explain(profiles, sites, self._launcher.changed)

    def give_up(self, why: Stop) -> None:
        """Settle whatever is still open."""
        self.stopped = why
        has_seen_all = self._subjects and all(each.cases or each.others for each in self._subjects)
        if not has_seen_all and self.whole is None:
            self.whole = Case(_EVERY_CASE)
        for case in self.cases:
            if case.verdict is None:
                case.may_be_accepted = False
                case.settle("unclear", f"{why} before its verdict")

    def kept_files(self) -> dict[str, str]:
        """The text of each of the `KEPT_FILES`."""
        logs = ["\n".join(dict.fromkeys(log)) for log in self._launcher.logs]
        return dict(zip(KEPT_FILES, [*logs, to_json(self._profiles)], strict=True))

    def _loaded(self, role: Role) -> list[str]:
        """The list starts with the files of the factories that were named."""
        stems = [module.replace(".", "/") for module in self._settings.modules or ["lensmass"]]
        named = tuple(f"/{stem}{end}" for stem in stems for end in (".py", "/__init__.py"))
        return sorted(self._launcher.loaded[role], key=lambda file: not file.endswith(named))

    def report(self) -> Check:
        launcher = self._launcher
        settings = self._settings
        findings = [case.finding(settings) for case in self.cases]
        has_others = any(subject.others for subject in self._subjects)
        is_empty_shard = settings.shard.count > 1 and has_others and not findings
        return Check(
            status=0 if is_empty_shard else exit_status(findings),
            base=launcher.sides.base.name,
            head=launcher.sides.head.name,
            threshold=settings.threshold,
            machine=this_machine(),
            loaded={str(role): self._loaded(role) for role in Role},
            note=launcher.note,
            warnings=tuple(cautions(self._benchmarks)),
            stopped=self.stopped,
            proof=proof(launcher, self._suite, self._benchmarks, findings),
            cases=tuple(findings),
        )


def compare_sides(
    sides: Both[Side],
    settings: GateSettings,
    progress: Progress = silent,
    hearing: type[Hearing] = Hearing,
) -> Inquiry:
    """Every case has a verdict afterwards, even if time ran out or Ctrl-C was pressed."""
    with scratch_folder() as scratch:
        inquiry = Inquiry(Launcher(sides, settings, scratch), hearing)
        try:
            inquiry.run(progress)
        except OutOfTimeError:
            inquiry.give_up("out of time")
        except KeyboardInterrupt:
            inquiry.give_up("interrupted")
    return inquiry
