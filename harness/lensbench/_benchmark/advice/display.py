"""Advice as tables and as a figure."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path

from lensbench._output.tables import MISSING, Table, duration, memory, number

from .choice import Advice, Candidate, shape_name
from .model import Figure

_MOST_ROWS = 10


def _marked(figure: Figure, write: Callable[[float | None], str]) -> str:
    predicted = figure.source == "predicted" and figure.value is not None
    return "~" * predicted + write(figure.value)


def _transforms(candidate: Candidate) -> str:
    parts = []
    for length, factors in zip(candidate.lengths, candidate.factors, strict=True):
        powers = (f"{p}^{k}" if k > 1 else str(p) for p, k in Counter(factors).items())
        parts.append(f"{length} = {' x '.join(powers)}" if len(factors) > 1 else f"{length}, prime")
    return "; ".join(parts) or MISSING


def candidate_table(advice: Advice) -> Table:
    shown, note = advice.candidates, "~ marks a predicted figure; the others are measured."
    if advice.method.startswith("dct-paper"):
        note += " A size's first set-up on a machine also plans, for up to several seconds."
    if advice.drift is not None:
        note += (
            f" Calls now take {advice.drift:.2f}x as long as in the saved run; that is allowed for."
        )
    if len(shown) > _MOST_ROWS:

        def interest(each: Candidate) -> tuple[bool, bool, float]:
            named = each.shape in (advice.candidates[0].shape, advice.shape)
            return not named, each.seconds.source != "measured", each.seconds.value or 0

        kept = {each.shape for each in sorted(shown, key=interest)[:_MOST_ROWS]}
        note += f" These are {_MOST_ROWS} of {len(shown)} sizes; --json has them all."
        shown = [each for each in shown if each.shape in kept]
    rows = [
        [
            shape_name(each.shape) + " *" * (each.shape == advice.shape),
            _transforms(each),
            _marked(each.seconds, duration),
            each.seconds.source,
            _marked(each.setup_seconds, duration),
            _marked(each.peak_bytes, memory),
            _marked(each.error, number),
        ]
        for each in shown
    ]
    header = ["N", "transform length", "per call", "time is", "set-up", "memory", "error in K"]
    return Table(f"Sizes for {advice.method}", header, rows, note)


def range_table(advice: Advice) -> Table | None:
    columns = {
        "smallest N for --tolerance": [each.smallest_for_tolerance for each in advice.ranges],
        "largest N for --budget": [each.largest_for_budget for each in advice.ranges],
        "largest N for --memory": [each.largest_for_memory for each in advice.ranges],
    }
    columns = {name: values for name, values in columns.items() if values[0] is not None}
    rows = [
        [each.method, *(str(values[row] or "none") for values in columns.values())]
        for row, each in enumerate(advice.ranges)
    ]
    return (
        Table("What each method allows (predicted)", ["method", *columns], rows)
        if columns
        else None
    )


def draw(advice: Advice, path: Path) -> None:
    from lensbench._output import style

    figure = style.new_figure(7, 4)
    axes = figure.add_subplot()
    square = isinstance(advice.recommended, int)
    places = {c.shape: c.shape[0] if square else i for i, c in enumerate(advice.candidates)}
    groups = (
        ("predicted", {"marker": "o", "color": style.GREY, "markerfacecolor": "none"}),
        ("measured", {"marker": "o", "color": style.BLUE}),
        ("recommended", {"marker": "s", "color": style.VERMILION, "mfc": "none", "ms": 13}),
    )
    for label, look in groups:
        chosen = [
            each
            for each in advice.candidates
            if label in (each.seconds.source, "recommended" * (each.shape == advice.shape))
        ]
        if chosen:
            milliseconds = [1e3 * (each.seconds.value or 0) for each in chosen]
            axes.plot(
                [places[c.shape] for c in chosen], milliseconds, ls="none", label=label, **look
            )
    if square:
        axes.locator_params(axis="x", integer=True)
    else:
        axes.set_xticks(list(places.values()), list(map(shape_name, places)), rotation=60)
    axes.set(xlabel="grid number $N$" if square else "grid", ylabel="time per call (ms)")
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    axes.set_title(style.literal(advice.method))
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    style.save(figure, path)
