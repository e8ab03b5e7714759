"""Put a proposal into words: why that grid, what to do with it, or why there is none."""

from collections.abc import Sequence
from dataclasses import replace

from lensbench._output.quantities import LARGEST_N
from lensbench._output.tables import duration, memory, times
from lensbench._types import Shape

from .choice import Proposal, Use, candidate, leading, load, smallest_accurate, total_seconds, uses
from .model import Model
from .records import Advice, Candidate, Derivatives, Needs, shape_name
from .sizes import fast_shape_below, neighbours

_MUCH_FASTER = 1.25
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
        return (
            f"No grid up to N = {LARGEST_N} is known to reach a --tolerance of {needs.tolerance:g} "
            f"with {_KINDS_OF_U[needs.derivatives]}. Raise it."
        )
    timed = [each for each in proposal.candidates if each.is_timed]
    nearest = min(timed or proposal.candidates, key=lambda each: load(model, each.shape, needs))
    name = shape_name(nearest.shape)
    broken = [use for use in uses(model, nearest.shape, needs) if use.share > 1]
    if nearest.shape in model.declined:
        return f"{model.label} does not implement N = {name}, or any size tried above it."
    if not broken:
        return (
            f"{model.label} was not timed at N = {name}, so it is not known to meet --budget. "
            "Sweep that size, or ask for a smaller one."
        )

    who = model.label
    if among_several:
        who += ", which comes nearest,"
    cost = f"At N = {name}, {who} {', and '.join(map(_excess, broken))}."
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
    origin = "the smallest accurate enough"
    if first.shape == needs.shape:
        origin = "the size asked for"
    timed = sum(each.is_timed for each in proposal.candidates)

    if best.shape == first.shape:
        if model.has_rule:
            basis = "by rule"
            if timed:
                basis = "by timing and by rule"
            return f"Keep {name}, {origin}: it is as good as any size up to 10% above, {basis}."
        if timed > 1 and best.is_timed:
            return f"Keep {name}, {origin}: it is as good as any of the {timed} sizes timed."
        return f"It is {origin}, and was compared with no other."
    if first.shape in model.declined:
        return f"It is the fastest of {timed} size(s) timed. {name}, {origin}, is not implemented."
    if not (first.is_timed or model.has_rule):
        return f"It is the fastest of {timed} size(s) timed. {name}, {origin}, was not timed."

    gain = times(total_seconds(first, needs) / total_seconds(best, needs))
    cause = ""
    if best.lengths != first.lengths:
        now, before = (" and ".join(map(str, each.lengths)) for each in (best, first))
        cause = f", since it transforms a length of {now}, not {before}"
    elif set(best.lengths) == set(best.shape):
        cause = ", since it needs no padding"
    return f"It is {gain} as fast as {name}, {origin}{cause}."


def _reason(proposal: Proposal, best: Candidate, needs: Needs) -> str:
    model = proposal.model
    if needs.wants_the_largest:
        sentences = [_why_largest(best)]
    else:
        sentences = [_why_fastest(proposal, best, needs)]
    if needs.calls:
        total = duration(total_seconds(best, needs))
        sentences.append(f"{needs.calls} calls take {total} with the set-up.")
    if not model.has_rule and len(proposal.candidates) < len(neighbours(max(best.shape))):
        sentences.append(f"For {model.label}, nothing is known of the sizes that were not timed.")
    return " ".join(sentences)


def _much_faster_below(proposal: Proposal, best: Candidate, needs: Needs) -> Candidate | None:
    if needs.shape is None:
        return None
    shape = fast_shape_below(proposal.model.label, needs.shape)
    if shape is None:
        return None
    below = candidate(proposal.model, shape, needs)
    is_known = below.is_timed or proposal.model.has_rule
    is_faster = _MUCH_FASTER * total_seconds(below, needs) <= total_seconds(best, needs)
    if is_known and is_faster and not below.breaks:
        return below
    return None


def _tolerance_note(proposal: Proposal, needs: Needs) -> str:
    (other,) = _KINDS_OF_U.keys() - {needs.derivatives}
    size = smallest_accurate(proposal.model, replace(needs, derivatives=other))
    effect = "no size is known to reach it"
    if size:
        effect = f"it takes N = {size}"
    return (
        f"The tolerance is for {_KINDS_OF_U[needs.derivatives]}. With {_KINDS_OF_U[other]}, "
        f"{effect}: set derivatives to {other}."
    )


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


def _notes(
    proposal: Proposal, best: Candidate, smaller: Candidate | None, needs: Needs
) -> list[str]:
    notes = []
    if best.shape != needs.shape:
        notes.append(
            f"Bin your data onto {best.shape[0]} x {best.shape[1]} pixels over the same field. "
            "Do not pad u with zeros to that size: it changes the answer."
        )
    if smaller is not None:
        gain = times(total_seconds(best, needs) / total_seconds(smaller, needs))
        name = shape_name(smaller.shape)
        notes.append(f"If a slightly coarser grid will do, N = {name} is {gain} as fast.")
    if needs.tolerance is not None:
        notes.append(_tolerance_note(proposal, needs))
    notes += _notes_on_spells(proposal.model, best, needs)
    has_ceiling = needs.budget_seconds or needs.memory_bytes
    if has_ceiling and not proposal.model.timed_as_used:
        notes.append(
            "These figures are from a sweep's workers, which reuse their memory. In your own "
            "process, a solver that makes temporary arrays may take up to three times as long."
        )
    elif needs.wants_the_largest and load(proposal.model, best.shape, needs) < 0.5:
        notes.append("It uses under half of what is allowed. No larger size that fits was found.")
    return notes


def advice_from(proposals: Sequence[Proposal], needs: Needs) -> Advice:
    """Choose among the methods. Raises ValueError if the needs cannot all be met."""
    proposal = leading(proposals, needs)
    best = proposal.best
    if best is None:
        raise ValueError(_conflict(proposal, needs, among_several=len(proposals) > 1))
    smaller = _much_faster_below(proposal, best, needs)
    recommended: int | Shape = best.shape
    if proposal.first.shape[0] == proposal.first.shape[1]:
        recommended = best.shape[0]
    return Advice(
        recommended=recommended,
        shape=best.shape,
        method=proposal.model.label,
        reason=_reason(proposal, best, needs),
        ranges=[each.allowed for each in proposals],
        candidates=proposal.candidates,
        notes=tuple(_notes(proposal, best, smaller, needs)),
        smaller=smaller,
        derivatives=needs.derivatives,
    )
