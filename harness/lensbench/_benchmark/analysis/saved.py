"""A saved run in one form, whether it is a sweep or a file of pytest-benchmark's."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import msgspec

from lensbench._benchmark.cases.built_in import BenchmarkTraits
from lensbench._benchmark.cases.methods import Method
from lensbench._benchmark.sweep.results import (
    Measurement,
    Run,
    as_run,
    method_in,
    results_path,
    symbol_of_size,
)
from lensbench._benchmark.sweep.sizes import SizeClass
from lensbench._output.errors import UsageError
from lensbench._output.reading import Amount, Count, Positive, read_json

_USUAL_SIZE_NAMES = ("n", "size", "length", "count")
# All the machines that GitHub starts from one image have the same name.
_HOSTED_RUNNER = re.compile(r"runnervm\w+|pkrvm\w+|fv-az\d+-\d+|Mac-\d{13}(\.local)?")
_BETWEEN_PARTS = re.compile(r"(?<!\de)-")  # of a test's id, in which 1e-05 is one part


@dataclass(frozen=True)
class Curve:
    """The timed sizes of a method, or those of `dct-paper` in one class of sizes.

    ``method`` is the label, and ``timed`` the method behind it, if the curve is from a sweep.
    ``is_on_papers_grid`` says that a size is the side of a grid, and the problem the paper's.
    ``alias`` names a curve of pytest-benchmark's by its parameters. The rest is for a figure:
    ``run`` is empty if that has only one, ``units`` are what to divide each method and size by,
    ``shown_as`` replaces the method in the legend, and ``label`` the whole entry.
    """

    method: str
    size_class: SizeClass | None
    cases: list[Measurement]
    timed: Method | None = None
    is_on_papers_grid: bool = False
    alias: str = ""
    run: str = ""
    units: dict[tuple[str, int], Measurement] | None = None
    shown_as: str = ""
    span: str = ""  # the values of the option in which its family's methods differ
    label: str = ""

    @property
    def traits(self) -> BenchmarkTraits:
        return self.timed.benchmark_traits if self.timed else BenchmarkTraits()

    @property
    def name(self) -> str:
        return f"{self.method}, {self.size_class} N" if self.size_class else self.method


@dataclass(frozen=True)
class Saved:
    """A saved run in a common form, whether it is a sweep or a file of pytest-benchmark.

    ``cases`` has every case by its full name.

    ``host`` tells two machines of one model apart, and ``software`` has versions by name.
    ``unsized`` names the benchmarks that are on no curve.
    """

    name: str
    machine: str
    host: str
    software: dict[str, str]
    cases: dict[str, Measurement]
    curves: list[Curve]
    size_name: str = "N"
    unsized: Sequence[str] = ()
    run: Run | None = None

    @cached_property
    def timed(self) -> dict[tuple[str, int], Measurement]:
        """The first good case of each method and size."""
        cases = reversed(self.cases.values())
        return {(case.method, case.n): case for case in cases if case.status == "ok"}

    def shares_machine_with(self, other: "Saved") -> bool:
        is_one_of_many = _HOSTED_RUNNER.fullmatch(self.host) and self.cases != other.cases
        return (self.machine, self.host) == (other.machine, other.host) and not is_one_of_many

    @property
    def conditions(self) -> str:
        if self.run is None:
            return self.machine
        settings = self.run.settings
        threads = "1 thread" if settings.threads == 1 else f"{settings.threads} threads"
        problem = settings.problem or f"{settings.field} field"
        return f"{self.run.machine.processor}, {threads}, {problem}"


def sweep_name(case: Measurement) -> str:
    return f"{case.method} N={case.n}"


def split_by_class(curve: Curve) -> list[Curve]:
    """Return a curve for each class of N, if there are two good and two bad sizes to draw."""
    good, bad, other = (
        replace(curve, size_class=kind, cases=[c for c in curve.cases if c.size_class == kind])
        for kind in ("good", "bad", "other")
    )
    if min(len(good.cases), len(bad.cases)) < 2:
        return [curve]
    return [good, bad, other] if other.cases else [good, bad]


def curves_of(run: Run) -> list[Curve]:
    timed: dict[str, list[Measurement]] = {label: [] for label in run.methods}
    for case in sorted(run.measurements, key=lambda case: case.n):
        if case.status == "ok":
            timed[case.method].append(case)
    curves = []
    for label, cases in timed.items():
        curve = Curve(label, None, cases, method_in(run, label), run.settings.problem is None)
        curves += split_by_class(curve) if curve.traits.has_size_classes else [curve]
    return [curve for curve in curves if curve.cases]


def from_sweep(run: Run, name: str = "") -> Saved:
    cases = {sweep_name(case): case for case in run.measurements}
    machine = run.machine
    software = {"Python": machine.python, **machine.libraries}
    curves = curves_of(run)
    host = machine.fingerprint
    return Saved(name, str(machine), host, software, cases, curves, symbol_of_size(run), run=run)


@dataclass(frozen=True)
class _Statistics:
    """The statistics of one benchmark in a pytest-benchmark file, in seconds per call."""

    median: Positive
    iqr: Amount | None = None
    q1: Amount | None = None
    q3: Amount | None = None


@dataclass(frozen=True)
class _SavedBenchmark:
    """One benchmark, as a pytest-benchmark file holds it."""

    name: str
    stats: _Statistics
    fullname: str | None = None
    params: dict[str, Any] | None = None
    extra_info: Any = None


@dataclass(frozen=True)
class _PytestFile:
    """The contents of a JSON file that pytest-benchmark wrote."""

    machine_info: dict[str, Any]
    benchmarks: list[_SavedBenchmark]


@dataclass(frozen=True)
class _Extra:
    """What our own suite puts in ``extra_info``."""

    method: str
    n: Count
    iterations: Count | None = None
    exact_rms_error: Amount | None = None


@dataclass(frozen=True)
class PytestCase(Measurement):
    """The timing of one benchmark from a pytest-benchmark file.

    It has quartiles in place of samples. Its ``n`` is 0 if it has no size.
    """

    stats: _Statistics = field(kw_only=True)

    @property
    def quartiles(self) -> tuple[float, float]:
        low = self.stats.q1 or self.time
        return low, self.stats.q3 or low + (self.stats.iqr or 0)


def _case(benchmark: _SavedBenchmark) -> PytestCase:
    """Convert one benchmark of a pytest-benchmark file.

    ``extra_info`` is the user's own. It is used only where it has the form of ours.
    """
    stats = benchmark.stats
    case = PytestCase(benchmark.name, 0, "other", "ok", seconds=stats.median, stats=stats)
    with suppress(msgspec.ValidationError):
        extra = msgspec.convert(benchmark.extra_info, _Extra)
        case = replace(case, method=extra.method, n=extra.n)
        if extra.exact_rms_error is not None:
            case = replace(case, exact_rms_error=extra.exact_rms_error, iterations=extra.iterations)
    return case


def _size(benchmark: _SavedBenchmark, name: str) -> Any:
    """The value of that parameter, if it could be a size."""
    value: Any = benchmark.params.get(name) if benchmark.params else None
    return value if type(value) in (int, float) and 0 < value < math.inf else None


def _size_parameter(benchmarks: Sequence[_SavedBenchmark]) -> str:
    """Return the name of the parameter that is a test's size.

    Of one test's numeric parameters, that with a usual name or else with the most values.
    """
    values: dict[str, set[float]] = {}
    for benchmark in benchmarks:
        for name in benchmark.params or {}:
            if size := _size(benchmark, name):
                values.setdefault(name, set()).add(size)

    def merit(name: str) -> tuple[bool, bool, int, float]:
        found = values[name]
        return len(found) > 1, name.lower() in _USUAL_SIZE_NAMES, len(found), max(found)

    return max(values, key=merit, default="")


def _variant_by_values(benchmark: _SavedBenchmark, size_name: str) -> str:
    others = {name: value for name, value in (benchmark.params or {}).items() if name != size_name}
    words = [
        value if isinstance(value, str) else f"{name}={value}" for name, value in others.items()
    ]
    return ", ".join(words)


def _variants_by_ids(benchmarks: Sequence[_SavedBenchmark], size_name: str) -> list[str]:
    """Return the name of each benchmark's curve.

    Each benchmark's id, less the parts that stand for its size, such as 1000 or 1K.
    """
    ids = [benchmark.name.partition("[")[2].removesuffix("]") for benchmark in benchmarks]
    parts_of = [_BETWEEN_PARTS.split(text) for text in ids]
    sizes = [_size(benchmark, size_name) for benchmark in benchmarks]
    # Such a part is in every id of one size, and in none of another.
    at_size = Counter(sizes)
    anywhere = Counter(part for parts in parts_of for part in set(parts))
    with_size = Counter(
        (part, size) for parts, size in zip(parts_of, sizes, strict=True) for part in set(parts)
    )
    variants = []
    for benchmark, parts, size in zip(benchmarks, parts_of, sizes, strict=True):
        values = list(map(str, (benchmark.params or {}).values()))
        if str(size) in parts:
            parts.remove(str(size))
        own = [part for part in parts if anywhere[part] == with_size[part, size] == at_size[size]]
        kept = [part for part in parts if part not in own or part in values or len(at_size) == 1]
        variants.append("-".join(kept))
    return variants


def _curves_of_test(
    test: str, benchmarks: Sequence[_SavedBenchmark], size_name: str
) -> list[Curve]:
    """Ids are the same in every run, whereas the text of a function has its address."""
    variants = _variants_by_ids(benchmarks, size_name)
    by_values = [_variant_by_values(benchmark, size_name) for benchmark in benchmarks]
    has_objects = any("UNSERIALIZABLE" in text for text in by_values)
    if len(set(variants)) > len(set(by_values)) and not has_objects:
        variants = by_values  # ids such as case0 and case1 do not show what belongs together
    curves: dict[str, Curve] = {}
    for benchmark, variant, values in zip(benchmarks, variants, by_values, strict=True):
        method = f"{test}[{variant}]" if variant else test
        curve = curves.setdefault(method, Curve(method, None, [], alias=f"{test}[{values}]"))
        curve.cases.append(replace(_case(benchmark), n=_size(benchmark, size_name)))
    for curve in curves.values():
        curve.cases.sort(key=lambda case: case.n)
    return list(curves.values())


def _by_test(file: _PytestFile) -> dict[str, list[_SavedBenchmark]]:
    """Group the benchmarks by test. A name keeps its file only if another test has it too."""
    tests: dict[str, list[_SavedBenchmark]] = {}
    for benchmark in file.benchmarks:
        tests.setdefault((benchmark.fullname or benchmark.name).partition("[")[0], []).append(
            benchmark
        )
    short = {name: name.rpartition("::")[2] for name in tests}
    if len(set(short.values())) < len(tests):
        return tests
    return {short[name]: benchmarks for name, benchmarks in tests.items()}


def _machine(about: dict[str, Any]) -> str:
    """Older files have the processor under ``brand``, and the oldest have no ``cpu`` at all."""
    cpu = about["cpu"] if isinstance(about.get("cpu"), dict) else {}
    names = cpu.get("brand_raw"), cpu.get("brand"), about.get("processor"), about.get("machine")
    processor = next(filter(None, names), "unknown processor")
    cores = cpu.get("count") and f"{cpu['count']} cores"
    return ", ".join(str(part) for part in (processor, cores, about.get("system")) if part)


def _from_pytest(file: _PytestFile, name: str) -> Saved:
    curves = []
    size_names = []
    unsized = []
    for test, benchmarks in _by_test(file).items():
        size_name = _size_parameter(benchmarks)
        unsized += [benchmark.name for benchmark in benchmarks if not _size(benchmark, size_name)]
        if sized := [benchmark for benchmark in benchmarks if _size(benchmark, size_name)]:
            curves += _curves_of_test(test, sized, size_name)
            size_names.append(size_name)

    about = file.machine_info
    software = {"Python": "python_version", "the interpreter": "python_implementation"}
    return Saved(
        name,
        _machine(about),
        host=str(about.get("node", "")),
        software={what: str(about[key]) for what, key in software.items() if key in about},
        cases={
            benchmark.fullname or benchmark.name: _case(benchmark) for benchmark in file.benchmarks
        },
        curves=curves,
        size_name=" or ".join(dict.fromkeys(size_names)),
        unsized=unsized,
    )


def read_saved(path: str | Path) -> Saved:
    """Read a sweep or a file of pytest-benchmark's, whichever the path holds."""
    file = results_path(Path(path))
    document = read_json(file)
    is_pytest = isinstance(document, dict) and "benchmarks" in document and "format" not in document
    if not is_pytest:
        return from_sweep(as_run(document, file), str(path))
    try:
        return _from_pytest(msgspec.convert(document, _PytestFile), str(path))
    except msgspec.ValidationError as error:
        raise UsageError(
            f"{file} is not a whole pytest-benchmark file: {error}. Save one with --benchmark-json."
        ) from None
