"""From the needs and one method's model, to the best grid for that method."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from lensbench._benchmark.sweep.sizes import prime_factors
from lensbench._output.quantities import LARGEST_N
from lensbench._types import Shape

from .model import Model, side_of
from .records import Candidate, Estimate, Limit, Needs, Range
from .sizes import neighbours, shapes_to_time

_AS_GOOD = 1.05  # the size asked for is kept unless another gains more than this
_PREDICTION_DOUBT = 1.1  # a prediction must beat a measurement by as much as it is likely to be off


class Use(NamedTuple):
    """How much a grid takes of something that is limited."""

    limit: Limit
    value: float
    allowed: float

    @property
    def share(self) -> float:
        return self.value / self.allowed


@dataclass(frozen=True)
class Proposal:
    """One method's answer. ``first`` is the grid that the needs themselves name or imply.

    ``best`` is None if no grid meets the needs.
    """

    model: Model
    allowed: Range
    first: Candidate
    candidates: list[Candidate]
    best: Candidate | None


def uses(model: Model, shape: Shape, needs: Needs) -> list[Use]:
    limited: list[tuple[Limit, Estimate, float | None]] = [
        ("budget", model.busy_seconds(shape), needs.budget_seconds),
        ("memory", model.memory(shape), needs.memory_bytes),
        ("tolerance", model.error(shape, needs.smoothing, needs.derivatives), needs.tolerance),
    ]
    return [
        Use(limit, estimate.value, allowed)
        for limit, estimate, allowed in limited
        if allowed is not None and estimate.value is not None
    ]


def load(model: Model, shape: Shape, needs: Needs) -> float:
    """The share that a grid takes of its tightest limit. Above 1, it breaks that limit."""
    return max((use.share for use in uses(model, shape, needs)), default=0.0)


def candidate(model: Model, shape: Shape, needs: Needs) -> Candidate:
    lengths = model.transform_lengths(shape)
    return Candidate(
        shape=shape,
        lengths=lengths,
        factors=[prime_factors(length) for length in lengths],
        seconds=model.seconds(shape),
        setup_seconds=model.setup(shape),
        peak_bytes=model.memory(shape),
        error=model.error(shape, needs.smoothing, needs.derivatives),
        breaks=[use.limit for use in uses(model, shape, needs) if use.share > 1],
    )


def total_seconds(grid: Candidate, needs: Needs) -> float:
    """One call or, if their number is known, all of them and the set-up."""
    seconds = grid.seconds.value or math.inf
    if needs.calls is None:
        return seconds
    return needs.calls * seconds + (grid.setup_seconds.value or 0)


def largest_predicted(cost: Callable[[Shape], Estimate], limit: float, needs: Needs) -> int:
    """Cost does not rise steadily with N, so search down from well above a first crossing."""

    def fits(n: int) -> bool:
        return (cost(needs.field.shape(n)).value or math.inf) <= limit

    crossing = 4 + bisect_left(range(4, LARGEST_N), True, key=lambda n: not fits(n))
    well_above = min(LARGEST_N, int(2.5 * crossing))
    return next(filter(fits, range(well_above, 3, -1)), 0)


def _largest(
    model: Model, cost: Callable[[Shape], Estimate], limit: float | None, needs: Needs
) -> int | None:
    """Where grids near the limit were measured as a user would run them, one of those."""
    if limit is None:
        return None
    measured = {shape: cost(shape).value or math.inf for shape in model.costs}
    fitting = [shape for shape, value in measured.items() if value <= limit]
    is_near = any(measured[shape] > limit / 2 for shape in fitting)
    if model.timed_as_used and needs.wants_the_largest and is_near:
        return max(max(shape) for shape in fitting)
    return largest_predicted(cost, limit, needs)


def smallest_accurate(model: Model, needs: Needs) -> int | None:
    """None if no tolerance is asked for, and 0 if no size meets it."""
    tolerance = needs.tolerance
    if tolerance is None:
        return None
    # Under two pixels for each smoothing length, no law of convergence holds.
    least = math.ceil(min(2 / needs.smoothing, LARGEST_N))
    sizes = range(max(16, least), LARGEST_N + 1)

    def meets(n: int) -> bool:
        error = model.error(needs.field.shape(n), needs.smoothing, needs.derivatives)
        return (error.value or math.inf) <= tolerance

    index = bisect_left(sizes, True, key=meets)
    if index == len(sizes):
        return 0
    return sizes[index]


def _first_shape(needs: Needs, allowed: Range) -> Shape:
    """The least that is asked for or, if nothing is, the most that is allowed."""
    least = allowed.smallest_for_tolerance
    if needs.shape is None:
        return needs.field.shape(max(least or allowed.largest, 4))
    growth = max(1.0, (least or 0) / max(needs.shape))
    ny, nx = (math.ceil(side * growth - 1e-9) for side in needs.shape)
    return ny, nx


def _must_be_timed(model: Model, needs: Needs) -> bool:
    """A budget is met by a timed grid, unless a rule is to predict from a saved run."""
    return needs.budget_seconds is not None and (model.timed_as_used or not model.has_rule)


def _nearby_shapes(model: Model, first: Shape, needs: Needs) -> list[Shape]:
    """The grids from ``first`` up of which something is known. That one always has an estimate."""
    ny, nx = first
    larger = [(rows, columns) for rows, columns in model.costs if rows >= ny and columns >= nx]
    shapes = {first}
    for rows, columns in larger:
        if rows in neighbours(ny) and columns in neighbours(nx):
            shapes.add((rows, columns))
    if model.has_rule and ny == nx:
        shapes.update((n, n) for n in neighbours(ny))
    elif model.has_rule:
        shapes.update(shapes_to_time(model.label, first))
    if larger and _must_be_timed(model, needs):
        shapes.add(min(larger, key=side_of))
    return sorted(shapes)


def _fastest(fitting: Sequence[Candidate], model: Model, needs: Needs) -> Candidate:
    def doubted(grid: Candidate) -> float:
        if grid.is_timed:
            return total_seconds(grid, needs)
        return _PREDICTION_DOUBT * total_seconds(grid, needs)

    if model.timed_as_used or not model.has_rule:
        fitting = [each for each in fitting if each.is_timed] or fitting
    best = min(fitting, key=doubted)
    if total_seconds(fitting[0], needs) <= _AS_GOOD * total_seconds(best, needs):
        return fitting[0]
    return best


def propose(model: Model, needs: Needs) -> Proposal:
    allowed = Range(
        model.label,
        smallest_accurate(model, needs),
        _largest(model, model.busy_seconds, needs.budget_seconds, needs),
        _largest(model, model.memory, needs.memory_bytes, needs),
    )
    first = _first_shape(needs, allowed)
    must_be_timed = _must_be_timed(model, needs)
    if not needs.wants_the_largest:
        shapes = _nearby_shapes(model, first, needs)
    elif must_be_timed:
        shapes = sorted(model.costs)
    elif model.timed_as_used:
        shapes = sorted({first, *model.costs})
    else:
        shapes = [first]
    candidates = [candidate(model, shape, needs) for shape in shapes]

    fitting = [each for each in candidates if not each.breaks and each.shape not in model.declined]
    if must_be_timed:
        fitting = [each for each in fitting if each.is_timed]
    if not fitting or allowed.smallest_for_tolerance == 0:
        best = None
    elif needs.wants_the_largest:
        best = fitting[-1]
    else:
        best = _fastest(fitting, model, needs)
    return Proposal(model, allowed, candidate(model, first, needs), candidates, best)


def leading(proposals: Sequence[Proposal], needs: Needs) -> Proposal:
    """The best of several methods' proposals or, if none meets the needs, the nearest miss."""

    def rank(proposal: Proposal) -> tuple[int, float]:
        """Those that meet the needs, then those that miss, then those too inaccurate at any N."""
        if proposal.best is None and proposal.allowed.smallest_for_tolerance == 0:
            return 2, 0.0
        if proposal.best is None:
            return 1, load(proposal.model, proposal.first.shape, needs)
        if needs.wants_the_largest:
            return 0, -side_of(proposal.best.shape)
        return 0, total_seconds(proposal.best, needs)

    return min(proposals, key=rank)
