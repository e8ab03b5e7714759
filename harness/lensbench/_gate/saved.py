"""Read a saved run, ours or pytest-benchmark's, into one form, and export that form."""

import statistics
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Literal

import msgspec

from lensbench._benchmark.sweep.pytest_files import PytestFile, read_timings
from lensbench._benchmark.sweep.results import Measurement, Run
from lensbench._output.json_files import Amount, Count

from .verdicts import Metrics

Kind = Literal["quiet", "busy", "all"]
"""Which of a case's samples a time comes from."""


@dataclass(frozen=True)
class Timing:
    """``rounds`` has one time for each process that measured it."""

    seconds: float
    rounds: list[float]
    spread: float  # the samples' interquartile range


@dataclass(frozen=True)
class Entry:
    """``timings`` has each kind of sample that the case has. The run itself reports the first.

    ``alias`` is the name that a sweep would give the case.
    """

    method: str
    n: int | None
    status: str
    metrics: Metrics
    timings: dict[Kind, Timing]
    alias: str | None = None


@dataclass(frozen=True)
class Saved:
    """Runs with equal ``identity`` are from one machine. ``workload`` is what they solved."""

    name: str
    machine: str
    identity: object
    workload: str | None
    entries: dict[str, Entry]
    run: Run | None = None


@dataclass(frozen=True)
class _Extra:
    """What our own suite puts in ``extra_info``."""

    method: str
    n: Count
    iterations: Count | None = None
    exact_rms_error: Amount | None = None


def _timing(case: Measurement) -> Timing:
    low, high = case.quartiles
    return Timing(case.time, case.by_round, high - low)


def _timing_of(case: Measurement, kept: list[bool]) -> Timing:
    """From some of the samples, whatever the machine's state was."""
    samples = tuple(compress(case.samples, kept))
    part = Measurement(
        case.method,
        case.n,
        case.size_class,
        case.status,
        seconds=statistics.median(samples),
        samples=samples,
        sample_rounds=tuple(compress(case.sample_rounds, kept)),
    )
    return _timing(part)


def _timings(case: Measurement) -> dict[Kind, Timing]:
    if case.status != "ok":
        return {}
    timings: dict[Kind, Timing] = {case.state or "all": _timing(case)}
    is_busy = [state == "busy" for state in case.sample_states]
    if case.state == "quiet" and any(is_busy):
        timings["busy"] = _timing_of(case, is_busy)
    if case.state is not None and case.samples:
        timings["all"] = _timing_of(case, [True] * len(case.samples))
    return timings


def _from_sweep(run: Run, name: str) -> Saved:
    entries = {}
    for each in run.measurements:
        metrics = Metrics(
            each.seconds, each.setup_seconds, each.exact_rms_error, each.iterations, each.peak_bytes
        )
        entry = Entry(each.method, each.n, each.status, metrics, _timings(each))
        entries[f"{each.method} N={each.n}"] = entry
    settings = run.settings
    workload = f"field {settings.field}, {settings.threads} thread(s), seed {settings.seed}"
    identity = str(run.machine), run.machine.fingerprint
    return Saved(name, str(run.machine), identity, workload, entries, run)


def _from_pytest(file: PytestFile, name: str) -> Saved:
    """``extra_info`` is the user's own. It is used only where it has the form of ours."""
    entries: dict[str, Entry] = {}
    for each in file.benchmarks:
        median = each.stats.median
        timing = Timing(median, [median], each.stats.iqr or 0.0)
        entry = Entry(each.name, None, "ok", Metrics(median), {"all": timing})
        with suppress(msgspec.ValidationError):
            extra = msgspec.convert(each.extra_info, _Extra)
            alias = f"{extra.method} N={extra.n}"
            entry = replace(entry, method=extra.method, n=extra.n, alias=alias)
            if extra.exact_rms_error is not None:
                metrics = Metrics(median, None, extra.exact_rms_error, extra.iterations)
                entry = replace(entry, metrics=metrics)
        entries[each.fullname or each.name] = entry
    identity = file.machine, file.machine_info.get("node"), file.machine_info.get("system")
    return Saved(name, file.machine, identity, None, entries)


def by_alias(saved: Saved) -> Saved:
    """Name the benchmarks as a sweep would, where that is possible."""
    entries: dict[str, Entry] = {}
    for name, entry in saved.entries.items():
        if entry.alias is not None and entry.alias not in entries:
            name = entry.alias
        entries[name] = entry
    return replace(saved, entries=entries)


def read_saved(path: Path) -> Saved:
    timings = read_timings(path)
    if isinstance(timings, Run):
        return _from_sweep(timings, str(path))
    return _from_pytest(timings, str(path))


def for_github(saved: Saved) -> list[dict[str, object]]:
    """The customSmallerIsBetter format of github-action-benchmark."""
    exported: list[dict[str, object]] = []
    for name, entry in by_alias(saved).entries.items():
        if not entry.timings:
            continue
        kind, timing = next(iter(entry.timings.items()))
        exported.append(
            {
                "name": name,
                "unit": "ms",
                "value": 1e3 * timing.seconds,
                "range": f"± {1e3 * timing.spread / 2:.3g}",
                "extra": f"{saved.machine}, while busy" if kind == "busy" else saved.machine,
            }
        )
    if not exported:
        raise ValueError(f"{saved.name} has no timed case to export. Give another run.")
    return exported
