"""Advice as tables and as a figure."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lensbench._output.tables import MISSING, Table, duration, memory, number

from .records import Advice, Candidate, Estimate, shape_name

_MOST_ROWS = 10


def _marked(estimate: Estimate, write: Callable[[float | None], str]) -> str:
    if estimate.source == "predicted" and estimate.value is not None:
        return f"~{write(estimate.value)}"
    return write(estimate.value)


def _power(prime: int, exponent: int) -> str:
    if exponent == 1:
        return str(prime)
    return f"{prime}^{exponent}"


def _transforms(candidate: Candidate) -> str:
    parts = []
    for length, factors in zip(candidate.lengths, candidate.factors, strict=True):
        if len(factors) == 1:
            parts.append(f"{length}, prime")
            continue
        powers = (_power(prime, exponent) for prime, exponent in Counter(factors).items())
        parts.append(f"{length} = {' x '.join(powers)}")
    return "; ".join(parts) or MISSING


def _most_telling(advice: Advice) -> list[Candidate]:
    """The first and the recommended grid, then timed ones, and those nearest it in time."""
    chosen = next(each for each in advice.candidates if each.shape == advice.shape)

    def rank(each: Candidate) -> tuple[bool, bool, float]:
        is_named = each.shape in (advice.candidates[0].shape, advice.shape)
        distance = abs((each.seconds.value or 0) - (chosen.seconds.value or 0))
        return not is_named, not each.is_timed, distance

    kept = sorted(advice.candidates, key=rank)[:_MOST_ROWS]
    return [each for each in advice.candidates if each in kept]


def _verdict(candidate: Candidate, advice: Advice) -> str:
    if candidate.shape == advice.shape:
        return "recommended"
    if candidate.breaks:
        return "over " + " and ".join(f"--{limit}" for limit in candidate.breaks)
    return ""


def candidate_table(advice: Advice) -> Table:
    shown = _most_telling(advice)
    notes = [
        "~ marks a predicted figure; the others are measured. Memory counts the inputs and the "
        f"result. The error is for {advice.derivatives} u."
    ]
    if advice.method.startswith("dct-paper"):
        notes.append("A size's first set-up on a machine also plans, for up to several seconds.")
    if advice.drift is not None:
        notes.append(f"Calls now take {advice.drift:.2f}x as long as the saved run predicts.")
    if len(shown) < len(advice.candidates):
        notes.append(f"These are {len(shown)} of {len(advice.candidates)} sizes; --json has all.")
    if advice.smaller is not None:
        shown.insert(0, advice.smaller)
    rows = [
        [
            shape_name(each.shape),
            _transforms(each),
            _marked(each.seconds, duration),
            _marked(each.setup_seconds, duration),
            _marked(each.peak_bytes, memory),
            _marked(each.error, number),
            _verdict(each, advice),
        ]
        for each in shown
    ]
    header = ["N", "transform length", "per call", "set-up", "memory", "error in K", ""]
    return Table(f"Sizes for {advice.method}", header, rows, "\n".join(notes))


def range_table(advice: Advice) -> Table | None:
    """How the methods compare, if there was a choice among several."""
    columns = {
        "smallest N for --tolerance": [each.smallest_for_tolerance for each in advice.ranges],
        "largest N for --budget": [each.largest_for_budget for each in advice.ranges],
        "largest N for --memory": [each.largest_for_memory for each in advice.ranges],
    }
    columns = {name: values for name, values in columns.items() if values[0] is not None}
    if not columns or len(advice.ranges) == 1:
        return None
    rows = [
        [each.method, *(str(values[row] or "none") for values in columns.values())]
        for row, each in enumerate(advice.ranges)
    ]
    return Table("What each method allows (roughly)", ["method", *columns], rows)


def draw(advice: Advice, path: Path) -> None:
    from lensbench._output import style

    figure = style.new_figure(7, 4)
    axes = figure.add_subplot()
    grids = advice.candidates
    if isinstance(advice.recommended, int):
        places = {each.shape: each.shape[0] for each in grids}
        axes.locator_params(axis="x", integer=True)
        axes.set_xlabel("grid number $N$")
    else:
        places = {each.shape: index for index, each in enumerate(grids)}
        axes.set_xticks(list(places.values()), list(map(shape_name, places)), rotation=60)
        axes.set_xlabel("grid")

    def mark(label: str, chosen: list[Candidate], **look: Any) -> None:
        x = [places[each.shape] for each in chosen]
        milliseconds = [1e3 * (each.seconds.value or 0) for each in chosen]
        if chosen:
            axes.plot(x, milliseconds, linestyle="none", label=label, **look)

    predicted = [each for each in grids if not each.is_timed]
    recommended = [each for each in grids if each.shape == advice.shape]
    mark("predicted", predicted, marker="o", color=style.GREY, markerfacecolor="none")
    mark("measured", [each for each in grids if each.is_timed], marker="o", color=style.BLUE)
    mark("over a limit", [each for each in grids if each.breaks], marker="x", color="black", ms=10)
    mark("recommended", recommended, marker="s", color=style.VERMILION, mfc="none", ms=13)
    axes.set_ylabel("time per call (ms)")
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    axes.set_title(style.literal(advice.method))
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    style.save(figure, path)
