"""Read a saved run, ours or pytest-benchmark's, into one form, and export that form."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec

from lensbench._benchmark.sweep.pytest_files import PytestFile, read_timings
from lensbench._benchmark.sweep.results import Run
from lensbench._output.json_files import Amount, Count

from .verdicts import Metrics


@dataclass(frozen=True)
class Entry:
    """``rounds`` has one time for each process that measured it.

    ``alias`` is the name that a sweep would give the case.
    """

    method: str
    n: int | None
    status: str
    metrics: Metrics
    rounds: list[float]
    spread: float  # the samples' interquartile range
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


def _from_sweep(run: Run, name: str) -> Saved:
    entries = {}
    for each in run.measurements:
        metrics = Metrics(
            each.seconds, each.setup_seconds, each.exact_rms_error, each.iterations, each.peak_bytes
        )
        entry = Entry(each.method, each.n, each.status, metrics, rounds=[], spread=0.0)
        if each.status == "ok":
            low, high = each.quartiles
            entry = replace(entry, rounds=each.by_round, spread=high - low)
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
        entry = Entry(each.name, None, "ok", Metrics(median), [median], each.stats.iqr or 0.0)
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
    exported: list[dict[str, object]] = [
        {
            "name": name,
            "unit": "ms",
            "value": 1e3 * entry.metrics.seconds,
            "range": f"± {1e3 * entry.spread / 2:.3g}",
            "extra": saved.machine,
        }
        for name, entry in by_alias(saved).entries.items()
        if entry.status == "ok" and entry.metrics.seconds is not None
    ]
    if not exported:
        raise ValueError(f"{saved.name} has no timed case to export. Give another run.")
    return exported
