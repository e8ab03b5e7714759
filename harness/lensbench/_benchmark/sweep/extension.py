"""Add sizes or methods to a finished run, and see whether the machine has drifted since."""

import datetime
import statistics
from dataclasses import replace

from lensbench._benchmark.cases.methods import can_be_loaded
from lensbench._benchmark.cases.running import Start
from lensbench._output.errors import UsageError
from lensbench._output.progress import Progress, silent

from .results import Extension, Measurement, Run, Settings
from .rounds import checked_settings, require_same_machine, require_same_settings, rounds
from .sizes import size_class

_RETIMED_CASES = 3
_TYPICAL_SECONDS = 0.003  # of a case that is timed again: quick, but not mostly overhead


def _cases_to_retime(run: Run) -> list[Measurement]:
    """A few old cases, of different methods where there are several."""

    def distance(each: Measurement) -> float:
        return max(each.time / _TYPICAL_SECONDS, _TYPICAL_SECONDS / each.time)

    ranked: list[tuple[int, float, Measurement]] = []
    for method in filter(can_be_loaded, run.settings.methods):
        for rank, each in enumerate(sorted(run.timed(method).values(), key=distance)):
            ranked.append((rank, distance(each), each))
    ranked.sort(key=lambda entry: entry[:2])  # each method's best, before any second best
    return [each for _, _, each in ranked[:_RETIMED_CASES]]


def _cases_to_add(run: Run, settings: Settings) -> set[tuple[str, int]]:
    """Every case that the run lacks, and those that it skipped if a budget is now larger."""
    roomier = (
        settings.budget_seconds > run.settings.budget_seconds
        or settings.memory_bytes > run.settings.memory_bytes
    )
    settled = {
        (each.method, each.n)
        for each in run.measurements
        if not (roomier and each.status == "skipped")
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
        sizes=tuple(sorted({*saved.sizes, *asked.sizes})),
        budget_seconds=asked.budget_seconds,
        memory_bytes=asked.memory_bytes,
        plain_reach=asked.plain_reach,
    )
    require_same_settings(widened, replace(asked, methods=widened.methods, sizes=widened.sizes))
    return widened


def extend(
    run: Run, asked: Settings, progress: Progress = silent, start: Start | None = None
) -> Run:
    """Return the run with the missing cases timed. Its old times are kept as they are."""
    if not run.complete:
        raise UsageError("That run is unfinished. Finish it with --resume, and then extend it.")
    require_same_machine(run)
    settings = _widened(run, asked)
    added = _cases_to_add(run, settings)
    if not added:
        raise UsageError("The run already has all of those cases. Give other --sizes or --methods.")
    retimed = _cases_to_retime(run)

    cases = added | {(each.method, each.n) for each in retimed}
    empty = replace(run, settings=settings, rounds_done=0, measurements=())
    *_, fresh = rounds(empty, progress, start, cases)

    ratios = []
    for old in retimed:
        again = fresh.timed(old.method).get(old.n)
        if again is not None and "busy" not in (old.state, again.state):
            ratios.append(again.time / old.time)
    drift = statistics.geometric_mean(ratios) if ratios else None
    extension = Extension(datetime.date.today().isoformat(), len(added), drift)
    return replace(
        run,
        settings=settings,
        measurements=_merged(run, fresh, added),
        code=fresh.code,
        quiet_probe_seconds=run.quiet_probe_seconds or fresh.quiet_probe_seconds,
        extensions=(*run.extensions, extension),
    )


def _merged(old: Run, fresh: Run, added: set[tuple[str, int]]) -> tuple[Measurement, ...]:
    known = {(each.method, each.n): each for each in old.measurements}
    for each in fresh.measurements:
        if (each.method, each.n) in added:
            known[each.method, each.n] = each
    merged = []
    for method in fresh.settings.methods:
        for n in fresh.settings.sizes:
            reason = "it was a function in a Python session"
            untimed = Measurement(str(method), n, size_class(n), "skipped", reason)
            merged.append(known.get((method, n), untimed))
    return tuple(merged)
