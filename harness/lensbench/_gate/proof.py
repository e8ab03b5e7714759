"""What a check covered, so that a pass can be believed.

Only a `Benchmark` can pass, and each goes through `admitted` first. So that is the one place for
any reason to doubt that a case's times would show a change.
"""

import statistics
from collections.abc import Sequence
from itertools import chain
from pathlib import Path

from lensbench._output.tables import some_of
from lensbench._timing.clock import NO_TIME

from .sides.files import is_source
from .sides.launch import Launcher
from .sides.packaging import is_extension
from .sides.roles import Role
from .subjects.sharing import looks_like_a_test
from .subjects.suite import Suite
from .verdicts import Finding, Proof
from .visits import Attempt, Benchmark

_TRIVIAL_CALL = 1e-5  # seconds: a call that returns a generator so soon has done no work
_USED_UP = 1000  # times as long as the later calls, for a first call
_COLD_CALL = 5e-5  # seconds: any first call may take this long
_CROWDED = 0.25  # of the threads' CPU time, spent waiting for a core
_UNRUN = {
    "coroutine": (
        "the call only makes a coroutine, whose body never runs. Run it inside the call, as in "
        "benchmark(lambda: loop.run_until_complete(work()))"
    ),
    "generator": (
        "the call only makes a generator, whose body never runs. Use it up inside the call, as in "
        "benchmark(lambda: list(work()))"
    ),
}


def _used(launcher: Launcher, role: Role, suite: Suite | None) -> set[Path]:
    """The side's own files that it has loaded. One from its build stands for its source."""
    side = launcher.sides[role]
    site = launcher.prepared[role].site
    used = set()
    for file in map(Path, launcher.loaded[role]):
        if site is not None and file.is_relative_to(site):
            inner = file.relative_to(site)
            sources = [
                path for path in side.files if path.parts[-len(inner.parts) :] == inner.parts
            ]
            used.update(sources or [inner])
        elif file.is_relative_to(side.top):
            used.add(file.relative_to(side.top))
    return used - suite.shared if suite else used


def _has_run_own_code(launcher: Launcher, role: Role, suite: Suite | None) -> bool:
    files = set(launcher.sides[role].files)
    used = _used(launcher, role, suite)
    return any(path in files or is_source(path) or is_extension(path) for path in used)


def _why_not_measured(attempt: Attempt) -> str | None:
    unrun = attempt.ended.unrun
    if unrun == "coroutine" or (unrun and attempt.seconds < _TRIVIAL_CALL):
        return _UNRUN[unrun]
    if attempt.first is not None and max(attempt.first.seconds, attempt.seconds) <= NO_TIME:
        return "the clock stood still. Leave time.perf_counter unpatched while the benchmark runs"
    return None


def admitted(
    benchmarks: Sequence[Benchmark], launcher: Launcher, suite: Suite | None
) -> list[Benchmark]:
    """Return those whose times would mean something. The rest are settled as not compared."""
    strangers = [role for role in Role if not _has_run_own_code(launcher, role, suite)]
    for benchmark in benchmarks:
        case = benchmark.case
        base, head = map(_why_not_measured, benchmark.attempts)
        if strangers:  # they would agree whatever had changed in the project
            case.may_be_accepted = False
            case.blame(strangers[0], "not compared", "it loaded none of the project's own code")
        elif head:
            case.blame(None if base == head else Role.HEAD, "not compared", head)
        elif base:
            case.blame(Role.BASE, "not compared", base)
    return [benchmark for benchmark in benchmarks if benchmark.case.verdict is None]


def _is_used_up(benchmark: Benchmark) -> bool:
    return any(
        each.first and each.first.seconds > max(_USED_UP * each.seconds, _COLD_CALL)
        for each in benchmark.attempts
    )


def _lacked_cores(benchmark: Benchmark) -> bool:
    """Whether base's threads queued for cores, so that head could lose them at no cost."""
    samples = [each for pair in benchmark.case.evidence for each in pair.samples(Role.BASE)]
    shares = [each.all_queued / each.cpu for each in samples if each.main < 0.9 * each.cpu]
    return len(shares) > len(samples) / 2 and statistics.median(shares) > _CROWDED


def _returns_a_generator(benchmark: Benchmark) -> bool:
    return bool(benchmark.attempts.head.ended.unrun)


_CAUTIONS = {
    _is_used_up: (
        "the first call took over a thousand times as long as the later ones, which are what "
        "is compared. If it uses up its input or fills a cache, give each call its own, with "
        "benchmark.pedantic(work, setup=...)"
    ),
    _returns_a_generator: "the call returns a generator, and only the work before that is timed",
    _lacked_cores: (
        "base uses threads, but they had to wait for cores. So the gain from threads could not "
        "be seen, nor its loss. Check again on idle cores"
    ),
}


def cautions(benchmarks: Sequence[Benchmark]) -> list[str]:
    """What the times of the cases that passed may have missed."""
    passed = [each for each in benchmarks if each.case.verdict == "pass" and each.case.evidence]
    found = []
    for applies, caution in _CAUTIONS.items():
        if names := [benchmark.case.name for benchmark in passed if applies(benchmark)]:
            found.append(f"In {some_of(names)}, {caution}.")
    return found


def proof(
    launcher: Launcher,
    suite: Suite | None,
    benchmarks: Sequence[Benchmark],
    findings: Sequence[Finding],
) -> Proof:
    shared = suite.shared if suite else set()
    changed = [path for path in launcher.changed if path not in shared]
    used = {role: _used(launcher, role, suite) for role in Role}
    unused = [
        path
        for path in changed
        if is_source(path) and not looks_like_a_test(path)
        if not any(path in files for files in used.values())
    ]
    has_run_a_build = launcher.is_built and any(map(is_extension, used[Role.HEAD]))
    # No process loads a C file. It counts as covered if an extension that was built has run.
    built = [path for path in unused if has_run_a_build and path.suffix != ".py"]
    doubts = [each.source.witness.doubts for each in benchmarks]
    return Proof(
        same_program=doubts.count([]),
        why_timed=None if launcher.settings.always_time else next(chain(*doubts), None),
        timed=sum(bool(finding.pairs) for finding in findings),
        skipped=sum(finding.verdict == "skipped" for finding in findings),
        deselected=suite.deselected if suite else 0,
        changed_and_loaded={
            str(role): [str(path) for path in changed if path in used[role]] for role in Role
        },
        built=list(map(str, built)),
        not_covered=[str(path) for path in unused if path not in built],
        shared=[str(path) for path in launcher.changed if path in shared],
        withheld=list(map(str, suite.ignored.withheld)) if suite else [],
    )
