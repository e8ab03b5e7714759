"""One comparison of base with head: prepare, run once, time and decide, explain, report.

Each step returns a frozen record, which the next one reads.
"""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from lensbench._output.files import to_json
from lensbench._output.progress import Progress, part_of, silent
from lensbench._timing.child import OutOfTimeError, Timeouts
from lensbench._timing.machine import this_machine

from . import pairs
from .cases import Case, CaseResult, failed
from .causes import explain
from .coverage import cautions, proof, without_unmeasurable
from .decision import CaseTests
from .dry_run import Benchmark, DryRun
from .settings import GateSettings
from .sides.cache import scratch_folder
from .sides.layout import environment_of
from .sides.roles import Both, Role, SideError
from .sides.sources import Side
from .sides.usage import Usage, reason_to_build, require_own_code
from .sides.workspace import CheckContext, Workspace, prepare
from .suite import dry_run_suite
from .timing import Timed, time_benchmarks
from .verdicts import SAME_PROGRAM, Check, Explanation, Proof, Stop, exit_status

KEPT_FILES = ("base.log", "head.log", "profiles.json")
EVERY_CASE = Case("every case")  # it stands for all the cases, if they could not be found
_MOST_EXPLAINED = 6  # regressions that are profiled, the worst first


@dataclass(frozen=True)
class Solvers:
    """Solvers to compare, beside any suite: their modules, and the step that runs each once."""

    modules: Sequence[str]
    dry_run: Callable[[Workspace, Progress], DryRun]


@dataclass(frozen=True)
class ComparisonResult:
    """The report, the results behind it, and the text of each of the `KEPT_FILES`."""

    check: Check
    results: Sequence[CaseResult]
    kept_files: Mapping[str, str]


@dataclass(frozen=True)
class _Explained:
    """The results with their causes, and the ``profiles`` by case, in the form that is saved."""

    timed: Timed
    profiles: Mapping[str, object] = field(default_factory=dict)


def _usage(dry_runs: Sequence[DryRun]) -> Both[Usage]:
    return Both(*(sum((run.usage[role] for run in dry_runs), Usage()) for role in Role))


def _dry_runs(workspace: Workspace, solvers: Solvers | None, progress: Progress) -> list[DryRun]:
    runs = [dry_run_suite(workspace, progress)] if workspace.settings.pytest else []
    return runs if solvers is None else [*runs, solvers.dry_run(workspace, progress)]


def _with_peak_memory(dry_run: DryRun, settings: GateSettings) -> DryRun:
    """Add the memory of a suite's benchmarks. A solver's was measured in its dry run."""
    if not (settings.memory and dry_run.reason_to_time):
        return dry_run
    tests = [benchmark for benchmark in dry_run.benchmarks if benchmark.case.kind == "test"]
    measured = {}
    for group in pairs.by_process(tests):
        for found in pairs.measure_peak_memory(pairs.Pair(0, settings.one_at_a_time), group):
            measured[found.case.name] = found
    return replace(dry_run, cases=[measured.get(item.case.name, item) for item in dry_run.cases])


def _timed(
    workspace: Workspace, dry_runs: Sequence[DryRun], rule: type[CaseTests], progress: Progress
) -> Timed:
    """Pass the benchmarks that need no timing, and time the rest."""
    untimed = [b for run in dry_runs if run.reason_to_time is None for b in run.benchmarks]
    to_time = [b for run in dry_runs if run.reason_to_time is not None for b in run.benchmarks]
    timed = time_benchmarks(
        to_time, workspace.settings, progress, rule, workspace.timeouts.deadline
    )
    passed = {b: CaseResult(b.case, "pass", (SAME_PROGRAM,)) for b in untimed}
    return replace(timed, results={**passed, **timed.results})


def _explained(
    workspace: Workspace, benchmarks: Sequence[Benchmark], timed: Timed, progress: Progress
) -> _Explained:
    """Profile the worst regressions."""
    settings = workspace.settings
    results = dict(timed.results)
    slower = [b for b in benchmarks if results[b].slower and not results[b].is_accepted(settings)]
    slower.sort(key=lambda b: results[b].finding(settings).ratio or 0, reverse=True)
    # They go back into the suite's order, which is the order that pytest runs them in.
    worst = {b.case.name: b for b in benchmarks if b in slower[:_MOST_EXPLAINED]}
    if not worst or timed.stopped == "interrupted":
        return _Explained(timed)

    progress(1, "profiling what is slower")
    sites = Both(*(side.site for side in workspace.prepared))
    explanations = {}
    saved: dict[str, object] = {}
    stopped: Stop | None = timed.stopped
    try:
        for group in pairs.by_process(list(worst.values())):
            pair = pairs.Pair(0, settings.one_at_a_time)
            for profiles in pairs.profiles(pair, {b: results[b] for b in group}):
                explanations[profiles.name] = explain(profiles, sites, workspace.changed)
                saved[profiles.name] = {
                    str(role): [[row._asdict() for row in one] for one in profiles.rounds[role]]
                    for role in Role
                }
    except OutOfTimeError:
        stopped = "out of time"
    except KeyboardInterrupt:
        stopped = "interrupted"
    missing = Explanation(note=f"{stopped} before its profile" if stopped else "the profile failed")
    for name, benchmark in worst.items():
        results[benchmark] = replace(
            results[benchmark], explanation=explanations.get(name, missing)
        )
    return _Explained(Timed(results, stopped), saved)


def _bare_report(
    context: CheckContext, results: Sequence[CaseResult], stopped: Stop | None
) -> Check:
    """Return the part of the report that is known however early the check ended."""
    findings = [result.finding(context.settings) for result in results]
    return Check(
        status=exit_status(findings),
        base=context.sides.base.name,
        head=context.sides.head.name,
        threshold=context.settings.threshold,
        machine=this_machine(),
        loaded={str(role): [] for role in Role},
        note=context.sides.base.note,
        stopped=stopped,
        proof=Proof(0, 0, 0, {str(role): [] for role in Role}, [], [], [], []),
        cases=tuple(findings),
    )


def _loaded(workspace: Workspace, usage: Usage) -> list[str]:
    """Return the files that a side used, starting with those of the solvers that were named."""
    stems = [module.replace(".", "/") for module in workspace.modules]
    named = tuple(f"/{stem}{end}" for stem in stems for end in (".py", "/__init__.py"))
    return sorted(map(str, usage.own), key=lambda file: not file.endswith(named))


def _report(
    workspace: Workspace,
    dry_runs: Sequence[DryRun],
    timed: Timed,
    results: Sequence[CaseResult],
    remarks: Sequence[str],
) -> Check:
    check = _bare_report(workspace, results, timed.stopped)
    has_others = any(run.left_out for run in dry_runs)
    is_empty_shard = workspace.settings.shard.count > 1 and has_others and not results
    usage = _usage(dry_runs)
    base, head = (
        environment_of(workspace.prepared[role].python, workspace.variables(role)) for role in Role
    )
    return replace(
        check,
        status=0 if is_empty_shard else check.status,
        machine=replace(this_machine(), python=head.python, libraries=head.packages, fft=""),
        environments={"base": base, "head": head},
        loaded={str(role): _loaded(workspace, usage[role]) for role in Role},
        note=" ".join([workspace.note, *remarks]).strip(),
        warnings=tuple(cautions(timed.results)),
        proof=proof(workspace, dry_runs, check.cases),
    )


def _kept_files(context: CheckContext, profiles: Mapping[str, object]) -> dict[str, str]:
    logs = ["\n".join(dict.fromkeys(log)) for log in context.logs]
    return dict(zip(KEPT_FILES, [*logs, to_json(profiles)], strict=True))


def _compare(
    context: CheckContext, solvers: Solvers | None, rule: type[CaseTests], progress: Progress
) -> ComparisonResult:
    at_first = part_of(progress, 0, 0.2)
    workspace = prepare(context, progress)
    dry_runs = _dry_runs(workspace, solvers, at_first)
    if reason := reason_to_build(workspace, _usage(dry_runs)):
        workspace = prepare(context, progress, reason)
        dry_runs = _dry_runs(workspace, solvers, at_first)
    remarks = require_own_code(workspace, _usage(dry_runs))
    dry_runs = [without_unmeasurable(workspace, run) for run in dry_runs]
    dry_runs = [_with_peak_memory(run, context.settings) for run in dry_runs]

    timed = _timed(workspace, dry_runs, rule, part_of(progress, 0.2, 1))
    explained = _Explained(timed)
    if rule is CaseTests:  # a history shows no causes
        benchmarks = [benchmark for run in dry_runs for benchmark in run.benchmarks]
        explained = _explained(workspace, benchmarks, timed, progress)

    cases = [case for run in dry_runs for case in run.cases]
    results = [explained.timed.results[c] if isinstance(c, Benchmark) else c for c in cases]
    check = _report(workspace, dry_runs, explained.timed, results, remarks)
    return ComparisonResult(check, results, _kept_files(context, explained.profiles))


def compare_sides(
    sides: Both[Side],
    settings: GateSettings,
    solvers: Solvers | None = None,
    progress: Progress = silent,
    rule: type[CaseTests] = CaseTests,
) -> ComparisonResult:
    """Compare two sides. There is a result even if time ran out, or Ctrl-C was pressed."""
    timeouts = Timeouts(settings.timeout, time.monotonic() + (settings.max_time or math.inf))
    modules = () if solvers is None else solvers.modules
    stopped: Stop | None = None
    with scratch_folder() as scratch:
        context = CheckContext(sides, settings, scratch, timeouts, Both([], []), modules)
        try:
            return _compare(context, solvers, rule, progress)
        except SideError as error:
            result = failed(EVERY_CASE, error.role, "broken", error.reason)
        except (OutOfTimeError, KeyboardInterrupt) as stop:
            stopped = "out of time" if isinstance(stop, OutOfTimeError) else "interrupted"
            notes = (f"{stopped} before its verdict", *map(str, stop.args))
            result = CaseResult(EVERY_CASE, "unclear", notes, is_acceptable=False)
    check = _bare_report(context, [result], stopped)
    return ComparisonResult(check, [result], _kept_files(context, {}))
