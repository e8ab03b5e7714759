"""Compare two sources on this machine: first their answers, then their times."""

import itertools
from collections.abc import Sequence

from lensbench._benchmark.cases.methods import PEERS, Method
from lensbench._gate.sides.launch import Launcher, NeedsBuildError
from lensbench._gate.sides.packaging import difference
from lensbench._gate.sides.sources import Side
from lensbench._gate.subjects.factories import Factories
from lensbench._gate.subjects.suites import Suite
from lensbench._output.progress import Progress, silent
from lensbench._timing.failures import WorkerError
from lensbench._timing.machine import this_machine

from .cases import Case
from .decision import FEWEST_PAIRS
from .settings import GateSettings
from .verdicts import Check, Finding, exit_status


def decide(
    subjects: Sequence[Factories | Suite], settings: GateSettings, progress: Progress = silent
) -> list[Finding]:
    """Add fresh pairs of processes until every case has its verdict."""
    cases: list[Case] = []
    for subject in subjects:
        cases += subject.first_look(lambda share, doing: progress(0.2 * share, doing))
    timed = [case for case in cases if case.verdict is None]
    for case in timed:
        case.open(settings, len(timed))
    for index in itertools.count():
        if not (waiting := [case for case in timed if case.verdict is None]):
            break
        share = 1 - 0.8 * 0.5 ** (index / FEWEST_PAIRS)
        progress(share, f"pair {index + 1}, {len(waiting)} case(s) undecided")
        for subject in subjects:
            subject.measure(waiting, index)
    return [case.finding() for case in cases]


def _findings(
    launcher: Launcher, settings: GateSettings, reason: str | None, progress: Progress
) -> list[Finding]:
    if reason or settings.isolate:
        progress(0, "building each side, unless that is in the cache")
    try:
        launcher.prepare(reason)
        subjects: list[Factories | Suite] = [Suite(launcher, settings)] if settings.pytest else []
        if settings.methods or not settings.pytest:
            subjects.append(Factories(launcher.sides, settings, launcher))
        return decide(subjects, settings, progress)
    except NeedsBuildError as need:
        return _findings(launcher, settings, str(need), progress)
    except WorkerError as error:
        return [Finding("every case", "broken", (str(error),))]


def _notes(launcher: Launcher, settings: GateSettings) -> str:
    notes = [launcher.sides[0].note]
    if launcher.reason and any(launcher.sites):
        notes.append(f"The sides were built, since {launcher.reason.rstrip('.')}.")
    if differ := difference(*launcher.sides):
        how = "Both ran with those installed here, so that change was not measured: add --isolate."
        how = "Each ran with its own." if settings.isolate else how
        notes.append(f"The sides declare different dependencies: {differ}. {how}")
    return " ".join(filter(None, notes))


def compare_sides(
    base: Side, head: Side, settings: GateSettings, progress: Progress = silent
) -> Check:
    if peers := [name for name in (Method(m).name for m in settings.methods) if name in PEERS]:
        raise ValueError(f"{peers[0]} is part of the harness, not of either side. Leave it out.")
    if base.repository is None and not base.files:
        raise ValueError(f"There is no lensmass in {base.name}, nor any file. Check --base.")
    launcher = Launcher((base, head), settings)
    findings = _findings(launcher, settings, launcher.reason_to_build(), progress)
    # Each side's list starts with the files of the factories that were named.
    named = tuple(
        f"/{module.replace('.', '/')}{end}"
        for module in settings.modules or ["lensmass"]
        for end in (".py", "/__init__.py")
    )
    return Check(
        status=exit_status(findings),
        base=base.name,
        head=head.name,
        threshold=settings.threshold,
        machine=this_machine(),
        loaded={
            side: sorted(files, key=lambda file: not file.endswith(named))
            for side, files in launcher.loaded.items()
        },
        note=_notes(launcher, settings),
        cases=tuple(findings),
    )
