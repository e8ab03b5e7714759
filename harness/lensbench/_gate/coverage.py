"""What a check covered, so that a pass can be believed.

Only a `Benchmark` can pass, and each goes through `without_unmeasurable` first. So that is the
one place for any reason to doubt that a case's times would show a change.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from lensbench._output.tables import some_of
from lensbench._timing.clock import NO_TIME

from .cases import CaseResult, failed
from .dry_run import Attempt, Benchmark, DryRun
from .sides.files import is_source
from .sides.packaging import is_extension
from .sides.roles import Role
from .sides.sharing import looks_like_a_test
from .sides.workspace import Workspace
from .untimed import rule_for_untimed
from .verdicts import Finding, Proof

_TRIVIAL_CALL = 1e-5  # seconds: a call that returns a generator so soon has done no work
_USED_UP = 1000  # times as long as the later calls, for a first call
_COLD_CALL = 5e-5  # seconds: any first call may take this long
_UNRUN = {
    "coroutine": (
        "the call only makes a coroutine, whose body never runs. Run it inside the call, as in "
        "benchmark(lambda: loop.run_until_complete(work()))"
    ),
    "awaitable": (
        "the call only makes something to await, which never runs. Await it inside the call, as in "
        "benchmark(lambda: loop.run_until_complete(work()))"
    ),
    "generator": (
        "the call only makes a generator, whose body never runs. Use it up inside the call, as in "
        "benchmark(lambda: list(work()))"
    ),
}


def _used(workspace: Workspace, role: Role, dry_runs: Sequence[DryRun]) -> set[Path]:
    """Return the side's own files that it has loaded. One from its build stands for its source."""
    side = workspace.sides[role]
    site = workspace.prepared[role].site
    used = set()
    for file in (file for run in dry_runs for file in run.usage[role].own):
        if site is not None and file.is_relative_to(site):
            inner = file.relative_to(site)
            sources = [
                path for path in side.files if path.parts[-len(inner.parts) :] == inner.parts
            ]
            used.update(sources or [inner])
        elif file.is_relative_to(side.top):
            used.add(file.relative_to(side.top))
    return used.difference(*(run.shared for run in dry_runs))


def _has_run_own_code(workspace: Workspace, role: Role, dry_run: DryRun) -> bool:
    files = set(workspace.sides[role].files)
    used = _used(workspace, role, [dry_run])
    # pytest reads the settings whatever it runs.
    used = {path for path in used if path.name not in ("pyproject.toml", "setup.cfg", "tox.ini")}
    return any(path in files or is_source(path) or is_extension(path) for path in used)


def _why_not_measured(attempt: Attempt) -> str | None:
    unrun = attempt.ended.unrun
    if unrun == "coroutine" or (unrun and attempt.seconds < _TRIVIAL_CALL):
        return _UNRUN[unrun]
    if attempt.first is not None and max(attempt.first.seconds, attempt.seconds) <= NO_TIME:
        return "the clock stood still. Leave time.perf_counter unpatched while the benchmark runs"
    return None


def _if_not_measurable(benchmark: Benchmark, strangers: Sequence[Role]) -> CaseResult | None:
    case = benchmark.case
    if strangers:  # they would agree whatever had changed in the project
        result = failed(
            case, strangers[0], "not compared", "it loaded none of the project's own code"
        )
        return replace(result, is_acceptable=False)
    base, head = map(_why_not_measured, benchmark.attempts)
    if head:
        return failed(case, None if base == head else Role.HEAD, "not compared", head)
    return failed(case, Role.BASE, "not compared", base) if base else None


def without_unmeasurable(workspace: Workspace, dry_run: DryRun) -> DryRun:
    """Return a dry run in which each benchmark whose times would mean nothing is not compared."""
    strangers = [role for role in Role if not _has_run_own_code(workspace, role, dry_run)]
    results = {b: _if_not_measurable(b, strangers) for b in dry_run.benchmarks}
    cases = [results[c] or c if isinstance(c, Benchmark) else c for c in dry_run.cases]
    return replace(dry_run, cases=cases)


def _is_used_up(benchmark: Benchmark) -> bool:
    """Say whether the later calls did far less than the first, which compiled nothing."""
    return any(
        attempt.first
        and attempt.first.seconds > max(_USED_UP * attempt.seconds, _COLD_CALL)
        and not attempt.ended.has_compiled
        for attempt in benchmark.attempts
    )


def _returns_unfinished_work(benchmark: Benchmark) -> bool:
    return bool(benchmark.attempts.head.ended.unrun)


_CAUTIONS = {
    _is_used_up: (
        "the first call took over a thousand times as long as the later ones, which are what "
        "is compared. If it uses up its input or fills a cache, give each call its own, with "
        "benchmark.pedantic(work, setup=...)"
    ),
    _returns_unfinished_work: (
        "the call returns a generator or something to await, and only the work before that is timed"
    ),
}


def cautions(results: Mapping[Benchmark, CaseResult]) -> list[str]:
    """Return what the times of the cases that passed may have missed."""
    passed = [b for b, result in results.items() if result.verdict == "pass" and result.evidence]
    found = []
    for applies, caution in _CAUTIONS.items():
        if names := [benchmark.case.name for benchmark in passed if applies(benchmark)]:
            found.append(f"In {some_of(names)}, {caution}.")
    return found


def proof(workspace: Workspace, dry_runs: Sequence[DryRun], findings: Sequence[Finding]) -> Proof:
    shared = frozenset[Path]().union(*(run.shared for run in dry_runs))
    changed = [path for path in workspace.changed if path not in shared]
    used = {role: _used(workspace, role, dry_runs) for role in Role}
    unused = [
        path
        for path in changed
        if is_source(path) and not looks_like_a_test(path)
        if not any(path in files for files in used.values())
    ]
    has_run_a_build = workspace.is_built and any(map(is_extension, used[Role.HEAD]))
    # No process loads a C file. It counts as covered if an extension that was built has run.
    built = [path for path in unused if has_run_a_build and path.suffix != ".py"]
    reasons = [run.reason_to_time for run in dry_runs if run.reason_to_time]
    untimed = sum(len(run.benchmarks) for run in dry_runs if run.reason_to_time is None)
    sections = [f"pytest's section of {path}" for run in dry_runs for path in run.shared_settings]
    return Proof(
        same_program=untimed,
        untimed_rule=rule_for_untimed(workspace) if untimed else None,
        why_timed=reasons[0] if reasons and not workspace.settings.always_time else None,
        timed=sum(bool(finding.pairs) for finding in findings),
        skipped=sum(finding.verdict == "skipped" for finding in findings),
        deselected=sum(run.deselected for run in dry_runs),
        changed_and_loaded={
            str(role): [str(path) for path in changed if path in used[role]] for role in Role
        },
        built=list(map(str, built)),
        not_covered=[str(path) for path in unused if path not in built],
        shared=[*(str(path) for path in workspace.changed if path in shared), *sections],
        withheld=[str(path) for run in dry_runs for path in run.withheld],
        is_deselected_by_keyword=bool(workspace.settings.keyword),
    )
