"""Read a saved run, ours or pytest-benchmark's, into one form, and export that form."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import msgspec

from lensbench._benchmark.sweep.results import (
    Amount,
    Count,
    Positive,
    Run,
    as_run,
    read_json,
    results_path,
)

from .verdicts import Traits


@dataclass(frozen=True)
class Entry:
    """``rounds`` has one time for each process that measured it.

    ``alias`` is the name that a sweep would give the case.
    """

    method: str
    n: int | None
    status: str
    traits: Traits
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
class _Stats:
    median: Positive
    iqr: Amount | None = None


@dataclass(frozen=True)
class _Extra:
    """What our own suite puts in ``extra_info``."""

    method: str
    n: Count
    iterations: Count | None = None
    exact_rms_error: Amount | None = None


@dataclass(frozen=True)
class _Benchmark:
    name: str
    stats: _Stats
    fullname: str | None = None
    extra_info: Any = None


@dataclass(frozen=True)
class _PytestFile:
    machine_info: dict[str, Any]
    benchmarks: list[_Benchmark]


def _from_sweep(run: Run, name: str) -> Saved:
    entries = {}
    for each in run.measurements:
        traits = Traits(
            each.seconds, each.setup_seconds, each.exact_rms_error, each.iterations, each.peak_bytes
        )
        rounds, (low, high) = (
            (each.by_round, each.quartiles) if each.status == "ok" else ([], (0, 0))
        )
        entry = Entry(each.method, each.n, each.status, traits, rounds, high - low)
        entries[f"{each.method} N={each.n}"] = entry
    settings, machine = run.settings, run.machine
    workload = f"field {settings.field}, {settings.threads} thread(s), seed {settings.seed}"
    return Saved(name, str(machine), (str(machine), machine.fingerprint), workload, entries, run)


def _from_pytest(file: _PytestFile, name: str) -> Saved:
    """``extra_info`` is the user's own. It is used only where it has the form of ours."""
    entries: dict[str, Entry] = {}
    for each in file.benchmarks:
        median = each.stats.median
        entry = Entry(each.name, None, "ok", Traits(median), [median], each.stats.iqr or 0.0)
        with suppress(msgspec.ValidationError):
            extra = msgspec.convert(each.extra_info, _Extra)
            entry = replace(
                entry, method=extra.method, n=extra.n, alias=f"{extra.method} N={extra.n}"
            )
            if extra.exact_rms_error is not None:
                traits = Traits(median, None, extra.exact_rms_error, extra.iterations)
                entry = replace(entry, traits=traits)
        entries[each.fullname or each.name] = entry
    info = file.machine_info
    cpu = info["cpu"] if isinstance(info.get("cpu"), dict) else {}
    machine = f"{cpu.get('brand_raw', 'unknown')}, {cpu.get('count', '?')} cores"
    return Saved(name, machine, (machine, info.get("node"), info.get("system")), None, entries)


def by_alias(saved: Saved) -> Saved:
    """Name the benchmarks as a sweep would, where that is possible."""
    entries: dict[str, Entry] = {}
    for name, entry in saved.entries.items():
        entries[name if entry.alias is None or entry.alias in entries else entry.alias] = entry
    return replace(saved, entries=entries)


def read_saved(path: Path) -> Saved:
    file = results_path(path)
    document = read_json(file)
    if not (isinstance(document, dict) and "benchmarks" in document and "format" not in document):
        return _from_sweep(as_run(document, file), str(path))
    try:
        return _from_pytest(msgspec.convert(document, _PytestFile), str(path))
    except msgspec.ValidationError as error:
        raise ValueError(
            f"{file} is not a whole pytest-benchmark file: {error}. Save one with --benchmark-json."
        ) from None


def for_github(saved: Saved) -> list[dict[str, object]]:
    """The customSmallerIsBetter format of github-action-benchmark."""
    exported: list[dict[str, object]] = [
        {
            "name": name,
            "unit": "ms",
            "value": 1e3 * entry.traits.seconds,
            "range": f"± {500 * entry.spread:.3g}",
            "extra": saved.machine,
        }
        for name, entry in by_alias(saved).entries.items()
        if entry.status == "ok" and entry.traits.seconds is not None
    ]
    if not exported:
        raise ValueError(f"{saved.name} has no timed case to export. Give another run.")
    return exported
