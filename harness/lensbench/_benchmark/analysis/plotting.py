"""From what a user asks to see, to the curves and the design of a timing figure."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lensbench._benchmark.cases.functions import Factory
from lensbench._benchmark.cases.methods import labels_of
from lensbench._benchmark.sweep.results import Run
from lensbench._output.errors import names_arguments

from .figures import TIME, Design, Limits, draw_on, figure_of, size_axis
from .looks import MOST_RUNS
from .saved import Curve, Saved, from_sweep, read_saved

Source = Run | str | Path
_MOST_CURVES = 40
_INCHES = (2.0, 40.0)  # the least and the most, for a side of the figure


def _place_of(path: Path) -> Path:
    """A sweep goes by the name of its folder."""
    return path.parent if path.name == "sweep.json" else path


def _path_names(paths: Sequence[Path]) -> list[str]:
    """The shortest ends of the paths that tell them apart."""
    places = map(_place_of, paths)
    parts = [Path(os.path.abspath(place)).parts for place in places]  # noqa: PTH100 (keeps links)
    for length in range(1, max(map(len, parts)) + 1):
        names = ["/".join(each[-length:]).removesuffix(".json") for each in parts]
        if len(set(names)) == len(names):
            return names
    raise ValueError("The same run is given twice. Give each once.")


def _names(sources: Sequence[Source]) -> list[str]:
    """Name runs by their files, or else by the first thing in which they all differ."""
    runs = [source for source in sources if isinstance(source, Run)]
    if not runs:
        return _path_names([Path(str(source)) for source in sources])
    for names in (
        [run.machine.processor for run in runs],
        [run.settings.field for run in runs],
        [run.date for run in runs],
    ):
        if len(set(names)) == len(sources):
            return names
    return [f"run {number}" for number in range(1, len(sources) + 1)]


def _saved(source: Source) -> Saved:
    saved = from_sweep(source) if isinstance(source, Run) else read_saved(source)
    if saved.run is None and not saved.curves:
        raise ValueError(
            f"No benchmark in {saved.name} has a positive numeric parameter to plot against. "
            "Give its tests one with pytest.mark.parametrize."
        )
    return saved


def _read(run: Source | Sequence[Source] | Mapping[str, Source]) -> dict[str, Saved]:
    """Each run, by its name. A run that stands alone needs none."""
    if isinstance(run, Mapping):
        sources = list(run.values())
    elif isinstance(run, Sequence) and not isinstance(run, str):
        sources = list(run)
    else:
        sources = [run]
    if not sources or not all(isinstance(source, Run | str | Path) for source in sources):
        raise ValueError(
            "run must be a Run or the path of a saved one, or a list or dict of those."
        )
    if len(sources) > MOST_RUNS:
        raise ValueError(f"A figure can tell {MOST_RUNS} runs apart, not {len(sources)}.")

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


def _chosen(curves: list[Curve], methods: Sequence[str]) -> list[Curve]:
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


def _relative(curves: list[Curve], everything: list[Curve], baseline: str) -> list[Curve]:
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
        units = {case.n: case for each in references for case in each.cases}
        if any(case.n in units for case in curve.cases):
            divided.append(replace(curve, units=units))
    if not divided:
        raise ValueError(f"--relative-to is {baseline!r}, which shares no size with those methods.")
    return divided


def _limits(option: str, given: Any) -> Limits:
    if given is None:
        return None, None
    try:
        low, high = (None if end is None else float(end) for end in given)
        ends = [end for end in (low, high) if end is not None]
        if all(0 < end < math.inf for end in ends) and ends == sorted(set(ends)):
            return low, high
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{option} is {given!r}. Give two positive numbers, the smaller first.")


def _size(given: Any) -> tuple[float | None, float | None]:
    if given is None:
        return None, None
    sides = list(given) if isinstance(given, Sequence) else [given]
    least, most = _INCHES
    are_in_range = all(isinstance(side, Real) and least <= float(side) <= most for side in sides)
    if len(sides) not in (1, 2) or not are_in_range:
        raise ValueError(
            f"--size is {given!r}. Give a width, or a width and a height, of {least:g} to "
            f"{most:g} inches."
        )
    return float(sides[0]), float(sides[1]) if len(sides) == 2 else None


@names_arguments()
def plot(
    run: Source | Sequence[Source] | Mapping[str, Source],
    methods: str | Factory | Sequence[str | Factory] | None = None,
    ax: Axes | None = None,
    *,
    relative_to: str | None = None,
    title: str | None = None,
    xlim: Limits | None = None,
    ylim: Limits | None = None,
    size: float | Sequence[float] | None = None,
) -> Figure:
    """Draw time per call against N, with each curve's fitted order in the legend.

    Parameters
    ----------
    run
        A `Run`, or the path of a saved sweep or of a pytest-benchmark JSON file. A list of these
        is overlaid, and so is a dict, whose keys name them.
    methods
        Those to draw. The default is all.
    ax
        Matplotlib axes to draw on, in place of a new figure.
    relative_to
        A method to divide the others' times by or, in an overlay, the name of a run.
    title
        The default says what the run was timed on. ``""`` gives none.
    xlim, ylim
        The least and the greatest N, and time in seconds. Either end may be None.
    size
        The width, or the width and the height, in inches. A journal's column is about 3.5.

    Returns
    -------
    matplotlib.figure.Figure
        Save it with its ``savefig``.

    Raises
    ------
    ValueError
        If a file cannot be read, a method has no times, or the limits or the size are impossible.

    Examples
    --------
    >>> figure = lensbench.plot("results/reference", ["kernel", "sor", "dct"], size=3.5)
    >>> figure.savefig("three.svg")
    """
    runs = _read(run)
    everything = [
        replace(curve, run=name) for name, saved in runs.items() for curve in saved.curves
    ]
    curves = everything if methods is None else _chosen(everything, labels_of(methods))
    if relative_to is not None:
        curves = _relative(curves, everything, relative_to)
    if len(curves) > _MOST_CURVES:
        raise ValueError(
            f"A figure can tell {_MOST_CURVES} curves apart, not {len(curves)}. Choose --methods."
        )

    width, height = _size(size)
    design = Design(
        x=size_axis(" or ".join(dict.fromkeys(saved.size_name for saved in runs.values()))),
        y=TIME,
        conditions=_conditions(runs),
        title=None if title is None else str(title),  # a notebook may give a number, or a path
        baseline=relative_to,
        xlim=_limits("--xlim", xlim),
        ylim=_limits("--ylim", ylim),
        width=width,
        height=height,
        is_one_sweep=len(runs) == 1 and all(saved.run for saved in runs.values()),
    )
    if ax is None:
        return figure_of(curves, design)
    if not isinstance(ax, Axes) or size is not None:
        raise ValueError("ax must be one pair of matplotlib's axes, and goes without size.")
    draw_on(ax, curves, design)
    return ax.figure.figure  # the whole figure, even if the axes are in a part of one
