"""Go on with a saved run: finish it, try its interrupted cases again, or extend it."""

import datetime
import statistics
from collections.abc import Callable
from dataclasses import replace

from lensbench._benchmark.cases import running
from lensbench._benchmark.cases.instances import Checked
from lensbench._benchmark.cases.methods import Method, can_be_loaded
from lensbench._output.errors import UsageError
from lensbench._output.progress import Progress, silent
from lensbench._timing.machine import this_machine

from .results import Extension, Measurement, Run
from .rounds import can_be_timed, rounds, rounds_of
from .runner import new_record
from .settings import Settings, checked_settings, checked_sizes, require_same_settings

_RETIMED_CASES = 3
_TYPICAL_SECONDS = 0.003  # of a case that is timed again: quick, but not mostly overhead


def require_same_machine(run: Run) -> None:
    """Refuse to add times to a run whose own would not be comparable."""
    remedy = "Start a new sweep in another folder."
    here = this_machine()
    if not here.same_hardware(run.machine):
        raise UsageError(f"That run is from another machine ({run.machine}). {remedy}")
    # A peer that was installed since is no change to what the run timed.
    same_libraries = run.machine.libraries.items() <= here.libraries.items()
    if here.python != run.machine.python or not same_libraries:
        raise UsageError(f"That run used other versions of Python or the libraries. {remedy}")


def require_resumable(run: Run, settings: Settings) -> None:
    require_same_machine(run)
    if run.measurements and not run.code and not run.complete:
        raise UsageError(
            "That run does not record which code it timed. Start a new sweep in another folder."
        )
    require_same_settings(run.settings, settings)


def _is_worth_retrying(case: Measurement, waits_longer: bool) -> bool:
    """A crash may have come from outside, and so may an error in a case that has run before."""
    if case.failure == "hung":
        return waits_longer
    return case.failure == "died" or (case.failure == "raised" and bool(case.samples))


def resumed(run: Run, asked: Settings) -> Run:
    """Return the run with its interrupted cases open again, for `rounds` to finish."""
    require_resumable(run, asked)
    saved = run.settings
    labels = {str(label): label for label in saved.methods}
    rounds_done = saved.rounds if run.rounds_done is None else run.rounds_done
    kept = []
    for case in run.measurements:
        label = labels.get(case.method)
        if label is None or case.failure is None or not can_be_timed(saved, label):
            kept.append(case)
            continue
        waited = saved.timeout or running.default_timeout(Method.of(label), saved.budget_seconds)
        if not _is_worth_retrying(case, waits_longer=(asked.timeout or 0) > waited):
            kept.append(case)
            continue
        rounds_done = min(rounds_done, rounds_of(case))
        if case.samples:
            kept.append(replace(case, status="ok", reason=None, failure=None))
    settings = replace(saved, timeout=asked.timeout)
    return replace(run, settings=settings, rounds_done=rounds_done, measurements=tuple(kept))


def _cases_to_retime(run: Run) -> list[Measurement]:
    """A few old cases, of different methods where there are several."""

    def distance(each: Measurement) -> float:
        return max(each.time / _TYPICAL_SECONDS, _TYPICAL_SECONDS / each.time)

    ranked: list[tuple[int, float, Measurement]] = []
    for method in filter(can_be_loaded, run.settings.methods):
        for rank, measurement in enumerate(sorted(run.timed(method).values(), key=distance)):
            ranked.append((rank, distance(measurement), measurement))
    ranked.sort(key=lambda entry: entry[:2])  # each method's best, before any second best
    return [measurement for _, _, measurement in ranked[:_RETIMED_CASES]]


def _cases_to_add(run: Run, settings: Settings) -> set[tuple[str, int]]:
    """Every case that the run lacks, and those that it skipped if a budget is now larger."""
    roomier = (
        settings.budget_seconds > run.settings.budget_seconds
        or settings.memory_bytes > run.settings.memory_bytes
    )
    settled = {
        (measurement.method, measurement.n)
        for measurement in run.measurements
        if not (roomier and measurement.status == "skipped")
    }
    methods = filter(can_be_loaded, settings.methods)
    return {(method, n) for method in methods for n in settings.sizes} - settled


def _widened(run: Run, asked: Settings) -> Settings:
    """The run's own settings, with the methods, sizes and budgets that were asked for."""
    saved = run.settings
    new_methods = tuple(label for label in asked.methods if label not in saved.methods)
    if new_methods:
        checked_settings(replace(asked, methods=new_methods))
    widened = replace(
        saved,
        methods=(*saved.methods, *new_methods),
        sizes=tuple(sorted({*saved.sizes, *checked_sizes(asked)})),
        budget_seconds=asked.budget_seconds,
        memory_bytes=asked.memory_bytes,
        plain_reach=asked.plain_reach,
        timeout=asked.timeout,
    )
    require_same_settings(widened, replace(asked, methods=widened.methods, sizes=widened.sizes))
    return widened


def _cases_to_compare_with(run: Run, added: set[tuple[str, int]]) -> list[Measurement]:
    """Return the saved cases that must be run again for their answers.

    With no truth, a new method's answer is compared with an old method's at each size.
    """
    sizes = {n for _, n in added}
    loadable = set(filter(can_be_loaded, run.settings.methods))
    by_size: dict[int, Measurement] = {}
    for case in run.measurements:
        has_no_truth = case.check in ("unchecked", "agreed", "disagreed")
        if case.status == "ok" and has_no_truth and case.n in sizes and case.method in loadable:
            known = by_size.get(case.n)
            if known is None or (known.check == "unchecked" and case.check != "unchecked"):
                by_size[case.n] = case
    return list(by_size.values())


def extend(
    run: Run,
    asked: Settings,
    progress: Progress = silent,
    start: running.StartWithThreads | None = None,
    save: Callable[[Run], None] = lambda run: None,
) -> Run:
    """Return the run with the missing cases timed. Its old times are kept as they are.

    ``save`` is given the run after each round. Until the last, that is an unfinished run.
    """
    was_interrupted = not run.complete
    if was_interrupted and not run.extensions:
        raise UsageError("That run is unfinished. Finish it with --resume, and then extend it.")
    require_same_machine(run)
    settings = _widened(run, asked)
    if was_interrupted:  # in an earlier extension, which is finished first
        for latest in rounds(run, progress, start):
            run = latest
            save(run)
    added = _cases_to_add(run, settings)
    if was_interrupted and not added:
        return run
    if not added:
        raise UsageError("The run already has all of those cases. Give other --sizes or --methods.")
    retimed = {*_cases_to_retime(run), *_cases_to_compare_with(run, added)}

    cases = added | {(case.method, case.n) for case in retimed}
    empty = replace(run, settings=settings, rounds_done=0, measurements=())
    for fresh in rounds(empty, progress, start, cases):
        extension = Extension(datetime.date.today().isoformat(), len(added), _drift(retimed, fresh))
        extended = replace(
            fresh,
            measurements=_merged(run, fresh, added),
            quiet_probe_seconds=run.quiet_probe_seconds or fresh.quiet_probe_seconds,
            extensions=(*run.extensions, extension),
        )
        save(extended)
    return extended


def _drift(retimed: set[Measurement], fresh: Run) -> float | None:
    """Return how many times as long the old cases take now."""
    ratios = []
    for old in retimed:
        again = fresh.timed(old.method).get(old.n)
        if again is not None and "busy" not in (old.state, again.state):
            ratios.append(again.time / old.time)
    return statistics.geometric_mean(ratios) if ratios else None


def _merged(old: Run, fresh: Run, added: set[tuple[str, int]]) -> tuple[Measurement, ...]:
    known = {(case.method, case.n): case for case in old.measurements}
    for case in fresh.measurements:
        key = case.method, case.n
        if key in added:
            known[key] = case
        elif case.check and (earlier := known[key].check):
            check = Checked(earlier, known[key].check_note)
            check = check.merged(Checked(case.check, case.check_note))
            known[key] = replace(known[key], check=check.kind, check_note=check.note)
    merged = []
    for label in fresh.settings.methods:
        for n in fresh.settings.sizes:
            reason = "it was a function in a Python session"
            untimed = new_record(fresh.settings, label, n, "skipped", reason=reason)
            merged.append(known.get((label, n), untimed))
    return tuple(merged)
