"""Put a proposal into words, tables and a figure: why that grid, or why there is none."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import lensmass
from lensbench._benchmark.sweep.results import symbol_for
from lensbench._output.errors import UsageError
from lensbench._output.tables import MISSING, Table, counted, duration, memory, number, times
from lensbench._types import Shape

from . import choice
from .choice import Proposal, Use, leading, load, smallest_accurate, total_seconds, uses
from .model import LEAST_ERROR, Model
from .records import Advice, Candidate, Derivatives, Estimate, Needs, shape_name

_MUCH_FASTER = 1.25
_CROWDED = 0.15  # the share of the time spent waiting for a core, as in a sweep's warning
_MOST_ROWS = 10
_KINDS_OF_U: dict[Derivatives, str] = {
    "exact": "exact u",
    "three-point": "u from three-point differences",
}


def _excess(use: Use) -> str:
    if use.limit == "budget":
        return (
            f"takes up to {duration(use.value)} a call, where --budget is {duration(use.allowed)}"
        )
    if use.limit == "memory":
        return f"needs {memory(use.value)}, where --memory is {memory(use.allowed)}"
    return f"has an error of {use.value:.1e}, where --tolerance is {use.allowed:g}"


def _conflict(proposal: Proposal, needs: Needs, among_several: bool) -> str:
    """Why the method that comes nearest cannot meet the needs."""
    model = proposal.model
    if proposal.allowed.smallest_for_tolerance == 0:
        with_u = "" if needs.problem else f" with {_KINDS_OF_U[needs.derivatives]}"
        return (
            f"No grid up to {needs.symbol} = {needs.sizes[-1]} is known to reach a --tolerance of "
            f"{needs.tolerance:g}{with_u}. Raise it."
        )
    timed = [candidate for candidate in proposal.candidates if candidate.is_timed]
    nearest = min(timed or proposal.candidates, key=lambda each: load(model, each.shape, needs))
    name = f"{needs.symbol} = {shape_name(nearest.shape)}"
    broken = [use for use in uses(model, nearest.shape, needs) if use.share > 1]
    if nearest.shape in model.declined:
        return f"{model.label} takes neither {name} nor any tried above. Try another."
    if not broken:
        return (
            f"{model.label} was not timed at {name}, so it is not known to meet the needs. "
            "Sweep that size, or ask for a smaller one."
        )

    who = f"{model.label}, which comes nearest," if among_several else model.label
    cost = f"At {name}, {who} {', and '.join(map(_excess, broken))}."
    remedy = f"Raise {' and '.join(f'--{use.limit}' for use in broken)}"
    if needs.wants_the_largest:
        return f"No grid is within the limits. {cost} {remedy}."
    if proposal.first.shape == needs.shape:
        return f"That grid is beyond the limits. {cost} {remedy}, or ask for a smaller grid."
    return (
        f"An error within {needs.tolerance:g} takes a grid that is beyond the limits. {cost} "
        f"{remedy}, or else --tolerance."
    )


def _why_largest(best: Candidate) -> str:
    cost = f"{duration(best.seconds.value)} a call and {memory(best.peak_bytes.value)}"
    if best.is_timed:
        return f"It takes {cost}, and is the largest of the sizes timed that is within the limits."
    return f"It should take {cost}, and is the largest size predicted to be within the limits."


def _why_fastest(proposal: Proposal, best: Candidate, needs: Needs) -> str:
    model = proposal.model
    first = proposal.first
    name = shape_name(first.shape)
    origin = "the size asked for" if first.shape == needs.shape else "the smallest accurate enough"
    timed = sum(candidate.is_timed for candidate in proposal.candidates)

    if best.shape == first.shape:
        if model.has_rule:
            basis = "by timing and by rule" if timed else "by rule"
            return f"Keep {name}, {origin}: it is as good as any size up to 10% above, {basis}."
        if timed > 1 and best.is_timed:
            return f"Keep {name}, {origin}: it is as good as any of the {timed} sizes timed nearby."
        return f"It is {origin}, and was compared with no other."
    fastest = f"It is the fastest of {counted(timed, 'size')} timed."
    if first.shape in model.declined:
        return f"{fastest} {name}, {origin}, is not implemented."
    if not (first.is_timed or model.has_rule):
        return f"{fastest} {name}, {origin}, was not timed."

    gain = times(total_seconds(first, needs) / total_seconds(best, needs))
    cause = ""
    if best.lengths != first.lengths:
        now, before = (" and ".join(map(str, candidate.lengths)) for candidate in (best, first))
        cause = f", since it transforms a length of {now}, not {before}"
    elif set(best.lengths) == set(best.shape):
        cause = ", since it needs no padding"
    return f"It is {gain} as fast as {name}, {origin}{cause}."


def _reason(proposal: Proposal, best: Candidate, needs: Needs) -> str:
    model = proposal.model
    why = _why_largest(best) if needs.wants_the_largest else _why_fastest(proposal, best, needs)
    sentences = [why]
    if needs.calls:
        total = duration(total_seconds(best, needs))
        sentences.append(f"{needs.calls} calls take {total} with the set-up.")
    if not model.has_rule and len(proposal.candidates) < len(
        choice.neighbours(model, max(best.shape))
    ):
        sentences.append(f"For {model.label}, nothing is known of the sizes that were not timed.")
    return " ".join(sentences)


def _much_faster(
    model: Model, shapes: Iterable[Shape], best: Candidate, needs: Needs
) -> Candidate | None:
    """The fastest of some grids outside the range asked for, if it is worth a mention."""
    most_seconds = total_seconds(best, needs) / _MUCH_FASTER
    grids = [choice.candidate(model, shape, needs) for shape in sorted(shapes)]
    known = [grid for grid in grids if grid.is_timed or model.has_rule]
    usable = [
        estimate
        for estimate in known
        if not estimate.breaks and estimate.shape not in model.declined
    ]
    faster = [candidate for candidate in usable if total_seconds(candidate, needs) <= most_seconds]
    return min(faster, key=lambda each: total_seconds(each, needs), default=None)


def _gain(other: Candidate, best: Candidate, needs: Needs) -> str:
    gain = times(total_seconds(best, needs) / total_seconds(other, needs))
    verb = "is" if other.is_timed else "should be"
    return f"{needs.symbol} = {shape_name(other.shape)} {verb} {gain} as fast."


def how_the_budget_is_read(needs: Needs) -> str | None:
    """Beside a number of calls, a budget is easily taken for their total."""
    budget = needs.budget_seconds
    calls = needs.calls or 1
    if budget is None or calls == 1:
        return None
    each = duration(budget / calls).replace(" ", "")
    return (
        f"The budget is for each call, so {calls} calls may take {duration(calls * budget)} in "
        f"all. For a total of {duration(budget)}, give a budget of {each}."
    )


def _tolerance_note(model: Model, best: Candidate, needs: Needs) -> str:
    basis = "measured" if best.error.source == "measured" else "predicted from other grids"
    if needs.problem is not None:
        return f"The error is {basis}."
    (other,) = _KINDS_OF_U.keys() - {needs.derivatives}
    size = smallest_accurate(model, replace(needs, derivatives=other))
    effect = f"it takes about N = {size}" if size else "no size is known to reach it"
    return (
        f"The error is {basis}. The tolerance is for {_KINDS_OF_U[needs.derivatives]}. With "
        f"{_KINDS_OF_U[other]}, {effect}: set derivatives to {other}."
    )


def _notes_on_memory(grids: Iterable[Candidate | None]) -> list[str]:
    free = lensmass.host().memory
    return [
        f"Size {shape_name(grid.shape)} needs {memory(grid.peak_bytes.value)}, but this machine "
        f"has {memory(free)} free. Give a limit on memory for a grid that fits."
        for grid in grids
        if grid is not None and (grid.peak_bytes.value or 0) > free
    ]


def _notes_on_spells(model: Model, best: Candidate, needs: Needs) -> list[str]:
    if not all(cost.is_quiet for cost in model.costs.values()):
        return ["The machine was busy while some sizes were timed. Ask again for quiet times."]
    in_a_spell = model.busy_seconds(best.shape)
    if needs.budget_seconds is None or in_a_spell == best.seconds:
        return []
    return [
        "The times are the quiet machine's. The budget also holds in its busy spells, when a call "
        f"takes up to {duration(in_a_spell.value)}."
    ]


def _notes_on_crowding(model: Model, best: Candidate, needs: Needs) -> list[str]:
    """The times leave out any wait for a core, which a user's own calls would not be spared."""
    waiting = sum(cost.waiting / cost.seconds for cost in model.costs.values())
    share = waiting / (waiting + len(model.costs))
    if share <= _CROWDED:
        return []
    note = (
        f"Other programs kept the calls waiting for {share:.0%} of the time, and the times leave "
        "that wait out."
    )
    with_the_wait = (best.seconds.value or 0) / (1 - share)
    if needs.budget_seconds is not None:
        note += f" While they run, a call takes about {duration(with_the_wait)} on average"
        note += ", and may miss the budget. Stop them, or ask for a smaller budget."
    warnings.warn("The machine is crowded, so your calls may take longer than these.", stacklevel=2)
    return [note]


def _notes_on_rebinning(best: Candidate, needs: Needs) -> list[str]:
    """Say how to follow the advice. Another ratio of sides makes the pixels oblong."""
    ny, nx = best.shape
    field_sides = needs.shape or (ny, nx)
    if needs.shape is None and needs.field.own is not None:
        field_sides = needs.field.own.shape
    rows, columns = field_sides
    notes = []
    if best.shape != needs.shape and needs.problem is None:
        notes.append(
            f"Bin your data onto {ny} x {nx} pixels over the same field. "
            "Do not pad u with zeros to that size: it changes the answer."
        )
    if ny * columns != nx * rows:
        notes.append(
            f"Over the same field those pixels are not square, so pass two spacings: "
            f"spacing=(h * {rows} / {ny}, h * {columns} / {nx}), where h is the pixel size of your "
            f"{rows} x {columns} grid. One spacing for both axes would give a wrong answer."
        )
    return notes


def _notes_on_own_grid(model: Model, best: Candidate, needs: Needs) -> list[str]:
    """Say so if the grid that was asked about meets every limit, since it may be kept."""
    if needs.shape is None or needs.shape in model.declined or not uses(model, needs.shape, needs):
        return []
    own = choice.candidate(model, needs.shape, needs)
    if own.breaks or not (own.is_timed or model.has_rule):
        return []
    verb = "meets" if own.is_timed else "should meet"
    choice_left = "" if own.shape == best.shape else " too, so you may keep it"
    return [f"Your own size, {shape_name(own.shape)}, {verb} the limits{choice_left}."]


def _notes(
    model: Model, best: Candidate, smaller: Candidate | None, larger: Candidate | None, needs: Needs
) -> list[str]:
    notes = _notes_on_memory([best, larger])
    notes += _notes_on_own_grid(model, best, needs)
    notes += _notes_on_rebinning(best, needs)
    if smaller is not None:
        notes.append(f"If a slightly coarser grid will do, {_gain(smaller, best, needs)}")
    if larger is not None:
        notes.append(f"If a grid up to 30% finer will do, {_gain(larger, best, needs)}")
    if reading := how_the_budget_is_read(needs):
        notes.append(reading)
    if needs.tolerance is not None:
        notes.append(_tolerance_note(model, best, needs))
    if model.method.benchmark_traits.quick_planning:
        notes.append("A size's first set-up on a machine also plans, for up to several seconds.")
    if model.uses_processes:
        notes.append(f"{model.label} starts processes, whose memory cannot be measured.")
    if not model.is_checked:
        notes.append("The answers are unchecked, since there is no truth to compare them with.")
    notes += _notes_on_spells(model, best, needs)
    notes += _notes_on_crowding(model, best, needs)
    has_ceiling = needs.budget_seconds or needs.memory_bytes
    if has_ceiling and not model.timed_as_used:
        notes.append(
            "These figures are from a sweep's workers, which reuse their memory. In your own "
            "process, a solver that makes temporary arrays may take up to three times as long."
        )
    elif needs.wants_the_largest and load(model, best.shape, needs) < 0.5:
        notes.append("It uses under half of what is allowed. No larger size that fits was found.")
    return notes


def advice_from(proposals: Sequence[Proposal], needs: Needs) -> Advice:
    """Choose among the methods. Raises ValueError if the needs cannot all be met."""
    proposal = leading(proposals, needs)
    best = proposal.best
    if best is None:
        raise UsageError(_conflict(proposal, needs, among_several=len(proposals) > 1))
    model = proposal.model
    first = proposal.first.shape
    below = choice.shapes_below(model, needs.shape) if needs.shape else ()
    beyond = () if needs.wants_the_largest else choice.shapes_beyond(model, first)
    smaller = _much_faster(model, below, best, needs)
    larger = _much_faster(model, beyond, best, needs)
    return Advice(
        recommended=best.shape[0] if first[0] == first[1] else best.shape,
        shape=best.shape,
        method=model.label,
        reason=_reason(proposal, best, needs),
        ranges=[proposal.allowed for proposal in proposals],
        candidates=proposal.candidates,
        notes=tuple(_notes(model, best, smaller, larger, needs)),
        smaller=smaller,
        larger=larger,
        derivatives=needs.derivatives,
        problem=needs.problem,
    )


def _marked(estimate: Estimate, write: Callable[[float | None], str]) -> str:
    is_predicted = estimate.source == "predicted" and estimate.value is not None
    return f"~{write(estimate.value)}" if is_predicted else write(estimate.value)


def _error_text(error: float | None) -> str:
    """An exact answer is given a tiny error, so that it has a logarithm."""
    return "0" if error is not None and error < 2 * LEAST_ERROR else number(error)


def _power(prime: int, exponent: int) -> str:
    return str(prime) if exponent == 1 else f"{prime}^{exponent}"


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
    chosen = next(candidate for candidate in advice.candidates if candidate.shape == advice.shape)

    def rank(each: Candidate) -> tuple[bool, bool, float]:
        is_named = each.shape in (advice.candidates[0].shape, advice.shape)
        distance = abs((each.seconds.value or 0) - (chosen.seconds.value or 0))
        return not is_named, not each.is_timed, distance

    kept = sorted(advice.candidates, key=rank)[:_MOST_ROWS]
    return [candidate for candidate in advice.candidates if candidate in kept]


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
        "result."
    ]
    if advice.problem is None:
        notes[0] += f" The error is for {advice.derivatives} u."
    if advice.drift is not None:
        notes.append(f"Calls now take {advice.drift:.2f}x as long as the saved run predicts.")
    if len(shown) < len(advice.candidates):
        notes.append(f"These are {len(shown)} of {len(advice.candidates)} sizes; --json has all.")
    rows = [
        [
            shape_name(candidate.shape),
            _transforms(candidate),
            _marked(candidate.seconds, duration),
            _marked(candidate.setup_seconds, duration),
            _marked(candidate.peak_bytes, memory),
            _marked(candidate.error, _error_text),
            _verdict(candidate, advice),
        ]
        for candidate in (advice.smaller, *shown, advice.larger)
        if candidate is not None
    ]
    header = ["N", "transform length", "per call", "set-up", "memory", "error in K", ""]
    if advice.problem is not None:  # whose transforms are not known
        header = ["n", "per call", "set-up", "memory", "error", ""]
        rows = [[row[0], *row[2:]] for row in rows]
    return Table(f"Sizes for {advice.method}", header, rows, "\n".join(notes))


def range_table(advice: Advice) -> Table | None:
    """How the methods compare, if there was a choice among several."""
    symbol = symbol_for(advice.problem)
    columns = {
        f"smallest {symbol} for --tolerance": [
            limits.smallest_for_tolerance for limits in advice.ranges
        ],
        f"largest {symbol} for --budget": [limits.largest_for_budget for limits in advice.ranges],
        f"largest {symbol} for --memory": [limits.largest_for_memory for limits in advice.ranges],
    }
    columns = {name: values for name, values in columns.items() if values[0] is not None}
    if not columns or len(advice.ranges) == 1:
        return None
    rows = [
        [limits.method, *(str(values[row] or "none") for values in columns.values())]
        for row, limits in enumerate(advice.ranges)
    ]
    return Table("What each method allows (roughly)", ["method", *columns], rows)


def draw(advice: Advice, path: Path) -> None:
    from lensbench._output import style

    figure = style.new_figure(7, 4)
    axes = figure.add_subplot()
    grids = advice.candidates
    if isinstance(advice.recommended, int):
        places = {grid.shape: grid.shape[0] for grid in grids}
        axes.locator_params(axis="x", integer=True)
        axes.set_xlabel("grid number $N$" if advice.problem is None else "size $n$")
    else:
        places = {grid.shape: index for index, grid in enumerate(grids)}
        axes.set_xticks(list(places.values()), list(map(shape_name, places)), rotation=60)
        axes.set_xlabel("grid")

    def mark(label: str, chosen: list[Candidate], **look: Any) -> None:
        x = [places[selection.shape] for selection in chosen]
        milliseconds = [1e3 * (selection.seconds.value or 0) for selection in chosen]
        if chosen:
            axes.plot(x, milliseconds, linestyle="none", label=label, **look)

    predicted = [grid for grid in grids if not grid.is_timed]
    recommended = [grid for grid in grids if grid.shape == advice.shape]
    mark("predicted", predicted, marker="o", color=style.GREY, markerfacecolor="none")
    mark("measured", [grid for grid in grids if grid.is_timed], marker="o", color=style.BLUE)
    mark("over a limit", [grid for grid in grids if grid.breaks], marker="x", color="black", ms=10)
    mark("recommended", recommended, marker="s", color=style.VERMILION, mfc="none", ms=13)
    axes.set_ylabel("time per call (ms)")
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    axes.set_title(style.literal(advice.method))
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    style.save(figure, path)
