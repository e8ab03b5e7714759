"""From what a user asks to see, to the curves and the design of a figure."""

import math
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lensbench._benchmark.cases.methods import Factory, labels_of
from lensbench._benchmark.sweep.results import Run
from lensbench._output.errors import UsageError, names_arguments
from lensbench._output.tables import some_of

from . import figures
from .figures import (
    ERROR,
    OWN_ERROR,
    QUANTITIES,
    TIME,
    Design,
    Limits,
    Quantity,
    point_of,
    size_axis,
)
from .line_styles import MOST_RUNS, name_of
from .saved import Curve, Saved, from_sweep, read_saved, split_by_class

RunOrPath = Run | str | Path
_MOST_CURVES = 40
_MOST_JOINED_SIZES = 5  # each of which has a curve through an option's values
_NUMERIC_OPTION = re.compile(r"@(?P<name>\w+)=(?P<value>\d*\.?\d+(e[-+]?\d+)?)(?=@|$)", re.I)
_INCHES = (2.0, 40.0)  # the least and the most, for a side of the figure


def _place_of(path: Path) -> Path:
    """A sweep goes by the name of its folder."""
    return path.parent if path.name == "sweep.json" else path


def _path_names(paths: Sequence[Path]) -> list[str]:
    """The shortest ends of the paths that tell them apart."""
    places = map(_place_of, paths)
    parts = [Path(os.path.abspath(place)).parts for place in places]  # noqa: PTH100 (keeps links)
    for length in range(1, max(map(len, parts)) + 1):
        names = ["/".join(part[-length:]).removesuffix(".json") for part in parts]
        if len(set(names)) == len(names):
            return names
    raise UsageError("The same run is given twice. Give each once.")


def _names(sources: Sequence[RunOrPath]) -> list[str]:
    """Name runs by their files, or else by the first thing in which they all differ."""
    runs = [source for source in sources if isinstance(source, Run)]
    if not runs:
        return _path_names([Path(str(source)) for source in sources])
    for names in (
        [run.machine.processor for run in runs],
        [run.settings.problem or run.settings.field for run in runs],
        [run.date for run in runs],
    ):
        if len(set(names)) == len(sources):
            return names
    return [f"run {number}" for number in range(1, len(sources) + 1)]


def _saved(source: RunOrPath) -> Saved:
    saved = from_sweep(source) if isinstance(source, Run) else read_saved(source)
    if saved.run is None and not saved.curves:
        raise UsageError(
            f"No benchmark in {saved.name} has a positive numeric parameter to plot against. "
            "Give its tests one with pytest.mark.parametrize."
        )
    return saved


def _read(run: RunOrPath | Sequence[RunOrPath] | Mapping[str, RunOrPath]) -> dict[str, Saved]:
    """Return each run by its name. A run that stands alone needs no name."""
    if isinstance(run, Mapping):
        sources = list(run.values())
    elif isinstance(run, Sequence) and not isinstance(run, str):
        sources = list(run)
    else:
        sources = [run]
    if not sources or not all(isinstance(source, Run | str | Path) for source in sources):
        raise UsageError(
            "run must be a Run or the path of a saved one, or a list or dict of those."
        )
    if len(sources) > MOST_RUNS:
        raise UsageError(f"A figure can tell {MOST_RUNS} runs apart, not {len(sources)}.")

    if len(sources) == 1:
        names = [""]
    elif isinstance(run, Mapping):
        names = [str(name) for name in run]
    else:
        names = _names(sources)
    return dict(zip(names, map(_saved, sources), strict=True))


def _conditions(runs: Mapping[str, Saved]) -> str:
    distinct = {saved.conditions for saved in runs.values()}
    if len(distinct) == 1:
        return distinct.pop()
    return "; ".join(f"{name}: {saved.conditions}" for name, saved in runs.items())


def split_names(text: str) -> list[str]:
    """Split at commas, but not at those within quotes or brackets, as in a test's parameters."""
    names = re.findall(r'(?:"[^"]*"|\[[^]]*]|\([^)]*\)|[^,])+', text) or [text]
    return [name.strip().removeprefix('"').removesuffix('"') for name in names]


def _called(name: str, curves: Sequence[Curve]) -> list[Curve]:
    by_method = [curve for curve in curves if curve.method == name]
    return by_method or [curve for curve in curves if curve.alias and curve.alias == name]


def _chosen(curves: list[Curve], methods: Sequence[str]) -> list[Curve]:
    """The curves of those methods, in that order. A test's name stands for all its variants."""
    kept: list[Curve] = []
    for method in methods:
        matches = _called(method, curves)
        matches = matches or [curve for curve in curves if curve.method.startswith(f"{method}[")]
        if not matches:
            raise UsageError(f"--methods has {method!r}, which has no times. {_choices(curves)}")
        kept += [curve for curve in matches if curve not in kept]
    return kept


def _choices(curves: Sequence[Curve]) -> str:
    names = dict.fromkeys(curve.method for curve in curves)
    return f"Choose from: {', '.join(names) or 'nothing'}."


def _relative(curves: list[Curve], everything: list[Curve], baseline: str) -> list[Curve]:
    """Divide by a method of the same run or, if ``baseline`` names a run, by that run."""
    is_run = baseline in {curve.run for curve in everything if curve.run}
    divided = []
    for curve in curves:
        in_run = [
            other_curve
            for other_curve in everything
            if other_curve.run == (baseline if is_run else curve.run)
        ]
        references = _called(curve.method if is_run else baseline, in_run)
        if not references and not is_run:
            raise UsageError(
                f"--relative-to is {baseline!r}, which has no times in {curve.run or 'the run'}. "
                f"{_choices(in_run)}"
            )
        at_size = {case.n: case for reference in references for case in reference.cases}
        units = {
            (case.method, case.n): at_size[case.n] for case in curve.cases if case.n in at_size
        }
        ratio = replace(curve, units=units)
        # Against a method with good and bad sizes, one curve through all would be a sawtooth.
        is_split = curve.size_class is None and any(
            reference.size_class for reference in references
        )
        divided += split_by_class(ratio) if is_split else [ratio]
    return divided


def _families(curves: list[Curve]) -> list[Curve]:
    """Give one name to the methods that differ only in a number, such as a tolerance."""
    families: dict[tuple[str, str], dict[str, float]] = {}
    for method in dict.fromkeys(curve.method for curve in curves):
        for option in _NUMERIC_OPTION.finditer(method):
            stem = method.replace(option[0], "", 1)
            families.setdefault((stem, option["name"]), {})[method] = float(option["value"])

    names: dict[str, str] = {}
    spans: dict[str, str] = {}
    # A method with two such options goes with its larger family, which comes later.
    for (stem, name), values in sorted(families.items(), key=lambda pair: len(pair[1])):
        sizes = {case.n for curve in curves if curve.method in values for case in curve.cases}
        # Two values at several sizes, as of an order, are better read along N.
        if len(values) > min(len(sizes), 2) and len(sizes) <= _MOST_JOINED_SIZES:
            span = f"{name} {min(values.values()):g} to {max(values.values()):g}"
            names |= dict.fromkeys(values, f"{stem}, {span}")
            spans |= dict.fromkeys(values, span)
    return [
        replace(curve, shown_as=names.get(curve.method, ""), span=spans.get(curve.method, ""))
        for curve in curves
    ]


def _labelled(curves: list[Curve], labels: str | Sequence[str]) -> list[Curve]:
    """The number of labels says whether they are for the curves, the methods or the runs."""
    if isinstance(labels, Mapping) or not isinstance(labels, Iterable):
        raise UsageError(f"labels is {labels!r}. Give a list of names, in the legend's order.")
    names = split_names(labels) if isinstance(labels, str) else [str(label) for label in labels]
    entries = [name_of(curve) for curve in curves]
    for field, keys in (
        ("label", entries),
        ("shown_as", [curve.shown_as or curve.method for curve in curves]),
        ("shown_as", [curve.method for curve in curves]),
        ("run", [curve.run for curve in curves if curve.run]),
    ):
        if len(set(keys)) == len(names) and names and all(names):
            given = dict(zip(dict.fromkeys(keys), names, strict=True))
            changes: list[dict[str, Any]] = [{field: given[key]} for key in keys]
            return [replace(curve, **new) for curve, new in zip(curves, changes, strict=True)]
    wanted = some_of(list(map(repr, dict.fromkeys(entries))), most=12)
    raise UsageError(f"--labels has {names}. Give one name for each of {wanted}.")


def _joined(curves: list[Curve], symbol: str) -> list[Curve]:
    """Methods that go by one name make one curve at each size, from the quickest to the slowest.

    Beside such curves, the legend says of every one what varies along it.
    """
    by_name: dict[tuple[str, str], list[Curve]] = {}
    for curve in curves:
        by_name.setdefault((curve.run, name_of(curve)), []).append(curve)
    joined = []
    if len(by_name) == len(curves):
        return curves
    for (_, name), members in by_name.items():
        if len(members) == 1:
            sizes = dict.fromkeys(
                str(case.n) for case in members[0].cases[:1] + members[0].cases[-1:]
            )
            joined.append(replace(members[0], label=f"{name}, {symbol} = {' to '.join(sizes)}"))
            continue
        spans = {member.span for member in members}
        if len(spans) == 1 and not name.endswith(span := spans.pop()):  # it has a label of its own
            name = f"{name}, {span}"
        cases = sorted((case for member in members for case in member.cases), key=lambda c: c.time)
        units = {key: unit for member in members for key, unit in (member.units or {}).items()}
        for n in sorted({case.n for case in cases}):
            at_size = [case for case in cases if case.n == n]
            method = f"{members[0].method} at {n}"  # which gives each size a look of its own
            label = f"{name}, {symbol} = {n}"
            curve = replace(members[0], method=method, timed=None, cases=at_size, label=label)
            joined.append(curve if curve.units is None else replace(curve, units=units))
    return joined


def _left_out(
    runs: Mapping[str, Saved], methods: Sequence[str] | None, curves: list[Curve], design: Design
) -> list[str]:
    """Say what was asked for and will not be seen, and why."""
    sizes: dict[tuple[str, str], list[str]] = defaultdict(list)  # by curve and reason
    for curve in curves:
        points = [point_of(case, curve, design) for case in curve.cases]
        is_hidden = not any(design.shows(point) for point in points if point)
        for case, point in zip(curve.cases, points, strict=True):
            whose = f" of {design.baseline}" if design.y.of(case) else ""
            reason = "outside the limits" if point else f"no {design.y.name}{whose} above zero"
            if is_hidden or not point:
                sizes[name_of(curve), reason].append(str(case.n))
    unsized: list[str] = []
    for name, saved in runs.items():
        for case in saved.cases.values():
            if case.status != "ok" and (methods is None or case.method in methods):
                curve = Curve(case.method, None, [], run=name)
                sizes[name_of(curve), case.status].append(str(case.n))
        unsized += saved.unsized
    notes = [f"{name} at {some_of(listed)} ({why})" for (name, why), listed in sizes.items()]
    if unsized and methods is None:
        notes.append(f"{some_of(list(dict.fromkeys(unsized)))} (no size among the parameters)")
    return notes


def _axes(x: str, y: str | None, runs: Mapping[str, Saved]) -> tuple[Quantity, Quantity]:
    if x not in ("n", "N", "time"):
        raise UsageError(f"--x is {x!r}. Choose n or time.")
    if y is None:
        y = "error" if x == "time" else "time"
    y = y.replace("_", "-")
    choices = [name for name in QUANTITIES if name != x]
    if y not in choices:
        raise UsageError(f"--y is {y!r}. Against {x}, choose from: {', '.join(choices)}.")
    size_name = " or ".join(dict.fromkeys(saved.size_name for saved in runs.values()))
    quantity = QUANTITIES[y]
    if quantity is ERROR and size_name != "N":
        quantity = OWN_ERROR
    return TIME if x == "time" else size_axis(size_name), quantity


def _limits(option: str, given: Any, quantity: Quantity) -> Limits:
    """Return the limits of an axis.

    From a pair, or from text such as 10,400 or 1ms,1s. An empty end stays automatic.
    """

    def number(end: Any) -> float | None:
        if end is None or not str(end).strip():
            return None
        has_unit = str(end).strip()[-1].isalpha()
        return quantity.parse(option, end) if has_unit and quantity.parse else float(end)

    if given is None:
        return None, None
    try:
        low, high = map(number, re.split("[,:]", given) if isinstance(given, str) else given)
        ends = [end for end in (low, high) if end is not None]
        if all(0 < end < math.inf for end in ends) and ends == sorted(set(ends)):
            return low, high
    except (TypeError, ValueError):
        pass
    raise UsageError(
        f"{option} is {given!r}. Give two limits of {quantity.name}: positive, the smaller first."
    )


def _size(given: Any) -> tuple[float | None, float | None]:
    if given is None:
        return None, None
    sides = list(given) if isinstance(given, Sequence) else [given]
    least, most = _INCHES
    are_in_range = all(isinstance(side, Real) and least <= float(side) <= most for side in sides)
    if len(sides) not in (1, 2) or not are_in_range:
        raise UsageError(
            f"--size is {given!r}. Give a width, or a width and a height, of {least:g} to "
            f"{most:g} inches."
        )
    return float(sides[0]), float(sides[1]) if len(sides) == 2 else None


@names_arguments()
def plot(
    run: RunOrPath | Sequence[RunOrPath] | Mapping[str, RunOrPath],
    methods: str | Factory | Sequence[str | Factory] | None = None,
    ax: Axes | None = None,
    *,
    x: str = "n",
    y: str | None = None,
    labels: str | Sequence[str] | None = None,
    relative_to: str | None = None,
    title: str | None = None,
    xlim: Sequence[float | str | None] | None = None,
    ylim: Sequence[float | str | None] | None = None,
    size: float | Sequence[float] | None = None,
) -> Figure:
    """Draw time, error or another quantity against N or time. It warns of what it cannot draw.

    Parameters
    ----------
    run
        A `Run`, or the path of a saved sweep or of a pytest-benchmark JSON file. A list of these
        is overlaid, and so is a dict, whose keys name them.
    methods
        Those to draw. The default is all.
    ax
        Matplotlib axes to draw on, in place of a new figure.
    x
        ``"n"``, or ``"time"`` for a work-precision diagram. Against time, a method at several
        tolerances is one curve, and so are methods with the same label.
    y
        ``"time"``, ``"error"``, ``"solve-error"``, ``"memory"``, ``"setup"`` or ``"iterations"``.
        The default is time against N, and error against time. Against N, the legend gives the
        orders of those two.
    labels
        A name for each curve, in the legend's order, or else for each method or each run.
    relative_to
        A method to divide ``y`` by, at the same N, or, in an overlay, the name of a run.
    title
        The default says what the run was timed on. ``""`` gives none.
    xlim, ylim
        The ends of the axes, in their units or as text such as ``"5ms"``. Either may be None.
    size
        The width, or the width and the height, in inches. A journal's column is about 3.5.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with its ``savefig``.

    Raises
    ------
    ValueError
        If a file cannot be read, nothing can be drawn, or an option is impossible.

    Examples
    --------
    >>> figure = lensbench.plot("results/reference", ["dct", "scipy"], x="time", size=3.5)
    >>> figure.savefig("work-precision.svg")
    """
    runs = _read(run)
    everything = [
        replace(curve, run=name) for name, saved in runs.items() for curve in saved.curves
    ]
    x_axis, y_axis = _axes(x, y, runs)
    wanted = None if methods is None else labels_of(methods)
    curves = everything if wanted is None else _chosen(everything, wanted)
    if relative_to is not None:
        curves = _relative(curves, everything, relative_to)
    if x_axis is TIME:
        curves = _families(curves)
    if labels is not None:
        curves = _labelled(curves, labels)
    if x_axis is TIME:
        curves = _joined(curves, next(iter(runs.values())).size_name)
    if len(curves) > _MOST_CURVES:
        raise UsageError(
            f"A figure can tell {_MOST_CURVES} curves apart, not {len(curves)}. Choose --methods."
        )

    width, height = _size(size)
    design = Design(
        x_axis,
        y_axis,
        conditions=_conditions(runs),
        title=None if title is None else str(title),  # a notebook may give a number, or a path
        baseline=relative_to,
        xlim=_limits("--xlim", xlim, x_axis),
        ylim=_limits("--ylim", ylim, y_axis),
        width=width,
        height=height,
        is_one_sweep=len(runs) == 1 and all(saved.run for saved in runs.values()),
    )
    left_out = some_of(_left_out(runs, wanted, curves, design), most=8, separator="; ")
    if curves and not any(
        point_of(case, curve, design) for curve in curves for case in curve.cases
    ):
        raise UsageError(f"Nothing can be drawn: {left_out}. Choose other --methods or --y.")
    if left_out:
        warnings.warn(f"Not drawn: {left_out}.", stacklevel=3)
    if ax is None:
        return figures.figure_of(curves, design)
    if not isinstance(ax, Axes) or size is not None:
        raise UsageError("ax must be one pair of matplotlib's axes, and goes without size.")
    figures.draw_on(ax, curves, design)
    return ax.figure.figure  # the whole figure, even if the axes are in a part of one
