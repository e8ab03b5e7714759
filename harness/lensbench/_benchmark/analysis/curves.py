"""What a timing figure draws: curves of time against size, from sweeps or pytest-benchmark."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from lensbench._benchmark.sweep.pytest_files import Benchmark, PytestFile
from lensbench._benchmark.sweep.results import Run

from .orders import Order, Series, all_series, fit, fit_unknown

_USUAL_SIZE_NAMES = ("n", "size", "length", "count")


class Point(NamedTuple):
    """``value`` is the median, and ``low`` and ``high`` are the quartiles."""

    size: float
    value: float
    low: float
    high: float
    is_busy: bool = False

    def over(self, unit: "Point") -> "Point":
        value, low, high = (each / unit.value for each in (self.value, self.low, self.high))
        return Point(self.size, value, low, high, self.is_busy or unit.is_busy)


@dataclass(frozen=True)
class Curve:
    """One line of a figure. ``run`` names its run, and is empty if the figure has only one."""

    method: str
    size_class: str | None
    points: list[Point]
    order: Order
    run: str = ""


@dataclass(frozen=True)
class Timings:
    """The curves of one run, what its sizes are, and the conditions that it ran under."""

    curves: list[Curve]
    size_name: str
    conditions: str
    is_sweep: bool


def curve_of(series: Series) -> Curve:
    points = [
        Point(each.n, each.time, *each.quartiles, each.state == "busy") for each in series.points
    ]
    if series.size_class == "other":  # they lie between good and bad, and follow no one law
        return Curve(series.method, series.size_class, points, Order())
    return Curve(series.method, series.size_class, points, fit(series.points))


def _of_sweep(run: Run) -> Timings:
    curves = [curve_of(series) for series in all_series(run)]
    threads = "1 thread" if run.settings.threads == 1 else f"{run.settings.threads} threads"
    conditions = f"{run.machine.processor}, {threads}, {run.settings.field} field"
    return Timings(curves, "N", conditions, is_sweep=True)


def _is_size(value: Any) -> bool:
    return type(value) in (int, float) and 0 < value < math.inf


def _size_parameter(benchmarks: Sequence[Benchmark]) -> str | None:
    """Of one test's numeric parameters, that with a usual name or else with the most values."""
    values: dict[str, set[float]] = {}
    for each in benchmarks:
        for name, value in (each.params or {}).items():
            if _is_size(value):
                values.setdefault(name, set()).add(value)

    def merit(name: str) -> tuple[bool, bool, int, float]:
        found = values[name]
        return len(found) > 1, name.lower() in _USUAL_SIZE_NAMES, len(found), max(found)

    return max(values, key=merit, default=None)


def _variant(benchmark: Benchmark, size_name: str) -> str:
    """The benchmark's other parameters. A function or an object goes by its part of the id."""
    parameters = benchmark.params or {}
    id_parts = benchmark.name.partition("[")[2].removesuffix("]").split("-")
    others = {name: value for name, value in parameters.items() if name != size_name}
    size = str(parameters[size_name])
    has_objects = any(str(value).startswith("UNSERIALIZABLE") for value in others.values())
    if has_objects and size in id_parts:
        id_parts.remove(size)
        return "-".join(id_parts)
    words = [
        value if isinstance(value, str) else f"{name}={value}" for name, value in others.items()
    ]
    return ", ".join(words)


def _by_test(file: PytestFile) -> dict[str, list[Benchmark]]:
    """Group the benchmarks by test. A name keeps its file only if another test has it too."""
    tests: dict[str, list[Benchmark]] = {}
    for each in file.benchmarks:
        tests.setdefault((each.fullname or each.name).partition("[")[0], []).append(each)
    short = {name: name.rpartition("::")[2] for name in tests}
    if len(set(short.values())) < len(tests):
        return tests
    return {short[name]: benchmarks for name, benchmarks in tests.items()}


def _of_pytest(file: PytestFile) -> Timings:
    points: dict[str, list[Point]] = {}
    size_names = []
    for test, benchmarks in _by_test(file).items():
        size_name = _size_parameter(benchmarks)
        if size_name is None:
            continue
        size_names.append(size_name)
        for each in benchmarks:
            size = (each.params or {}).get(size_name, 0)
            if not _is_size(size):
                continue
            name = test
            if variant := _variant(each, size_name):
                name = f"{test}[{variant}]"
            median = each.stats.median
            point = Point(size, median, each.stats.q1 or median, each.stats.q3 or median)
            points.setdefault(name, []).append(point)
    if not points:
        raise ValueError(
            "No benchmark in that file has a positive numeric parameter to plot against. "
            "Give its tests one with pytest.mark.parametrize."
        )
    curves = []
    for name, found in points.items():
        found.sort()
        order = fit_unknown([each.size for each in found], [each.value for each in found])
        curves.append(Curve(name, None, found, order))
    return Timings(curves, " or ".join(dict.fromkeys(size_names)), file.machine, is_sweep=False)


def timings_of(saved: Run | PytestFile) -> Timings:
    return _of_sweep(saved) if isinstance(saved, Run) else _of_pytest(saved)


def chosen(curves: list[Curve], methods: Sequence[str]) -> list[Curve]:
    """The curves of those methods, in that order. A test's name stands for all its variants."""
    kept: list[Curve] = []
    for method in methods:
        matches = [curve for curve in curves if curve.method == method]
        matches = matches or [curve for curve in curves if curve.method.startswith(f"{method}[")]
        if not matches:
            raise ValueError(f"--methods has {method!r}, which has no times. {_choices(curves)}")
        kept += [curve for curve in matches if curve not in kept]
    return kept


def _choices(curves: Sequence[Curve]) -> str:
    names = dict.fromkeys(curve.method for curve in curves)
    return f"Choose from: {', '.join(names) or 'nothing'}."


def relative(curves: list[Curve], everything: list[Curve], baseline: str) -> list[Curve]:
    """Divide by a method of the same run or, if ``baseline`` names a run, by that run."""
    is_run = baseline in {curve.run for curve in everything if curve.run}
    divided = []
    for curve in curves:
        wanted = (baseline, curve.method) if is_run else (curve.run, baseline)
        references = [each for each in everything if (each.run, each.method) == wanted]
        if not references and not is_run:
            own = [each for each in everything if each.run == curve.run]
            raise ValueError(
                f"--relative-to is {baseline!r}, which has no times in {curve.run or 'the run'}. "
                f"{_choices(own)}"
            )
        units = {point.size: point for each in references for point in each.points}
        points = [point.over(units[point.size]) for point in curve.points if point.size in units]
        if points:
            divided.append(replace(curve, points=points, order=Order()))
    if not divided:
        raise ValueError(f"--relative-to is {baseline!r}, which shares no size with those methods.")
    return divided
