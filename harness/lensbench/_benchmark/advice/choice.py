"""Which sizes are worth timing, and which grid is then the best for a method and the needs.

For lensmass's methods a rule tells which sizes are fast. For others, small factors suggest it.
"""

import itertools
import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import lensmass
from lensbench._benchmark.sweep.sizes import prime_factors, smooth_numbers
from lensbench._output.quantities import ANY_SIZES, GRID_SIZES
from lensbench._types import Shape

from .model import Model, side_of
from .records import Candidate, Estimate, Limit, Needs, Range

_AS_GOOD = 1.05  # the size asked for is kept unless another gains more than this
_PREDICTION_DOUBT = 1.1  # a prediction must beat a measurement by as much as it is likely to be off
_FARTHEST = 1.3  # times the size asked for: a much faster size up to there is mentioned
_SHORTLIST = 3
_SIDES_TRIED = 2  # besides the one asked for, along each axis of a rectangle

# A solver with no rule may transform a length of a N + b. For each (a, b): how many sizes to try
# whose length has no prime factor above 5, above 7 and above 13.
_LENGTHS = {(1, 0): (3, 3, 2), (2, -1): (1, 1, 1), (1, -1): (1, 1, 0), (1, 1): (1, 0, 0)}


def _sizes_of(model: Model) -> range:
    return GRID_SIZES if model.powers is None else ANY_SIZES


def neighbours(model: Model, n: int) -> range:
    """Return the sizes from n to a tenth above it."""
    return range(n, min(n + n // 10, max(n, _sizes_of(model)[-1])) + 1)


def fast_sizes(model: Model, falling: range) -> Iterable[int]:
    """Return those of some falling sizes that should be fast for a method."""
    if model.has_rule:
        return (n for n in falling if lensmass.next_fast_size(n, model.method.name) == n)
    return reversed(smooth_numbers(falling.stop + 1, falling.start, 5))


def _with_smooth_length(sizes: range, a: int, b: int, largest_prime: int) -> list[int]:
    """Return those of the sizes for which a N + b has no larger prime factor."""
    lengths = smooth_numbers(a * sizes[0] + b, a * sizes[-1] + b, largest_prime)
    return [(length - b) // a for length in lengths if (length - b) % a == 0]


def _likely_sizes(nearby: range) -> list[int]:
    """What tends to be fast for a method of which nothing is known, the likeliest first."""
    sizes = []
    for (a, b), counts in _LENGTHS.items():
        for prime, count in zip((5, 7, 13), counts, strict=True):
            sizes += _with_smooth_length(nearby, a, b, prime)[:count]
    powers_of_two = (2**power for power in range(nearby[-1].bit_length(), -1, -1))
    multiples = (math.ceil(nearby[0] / power) * power for power in powers_of_two)
    most_twos = next(size for size in multiples if size in nearby)
    return list(dict.fromkeys([*sizes, most_twos]))


def _shortlist(model: Model, n: int) -> list[int]:
    """The most promising of n's neighbours, the best first."""
    nearby = neighbours(model, n)
    if not model.has_rule:
        return _likely_sizes(nearby)
    name = model.method.name
    if lensmass.transform_length(n, name) is None:
        return []
    # Of the sizes that pad to one length, only the smallest and the length itself can win.
    smallest = {lensmass.transform_length(size, name): size for size in reversed(nearby)}
    sizes = {*smallest.values(), *(size for size in nearby if size in smallest)}
    work = {size: lensmass.estimated_work(size, name) for size in sizes}
    best_first = sorted(work, key=work.__getitem__)
    close = [size for size in best_first if work[size] < 1.5 * min(work.values())]
    return close[:_SHORTLIST]


def shapes_to_time(model: Model, first: Shape) -> list[Shape]:
    """The grid itself, and the most promising ones up to a tenth larger."""
    ny, nx = first
    if ny == nx:
        return [(n, n) for n in sorted({nx, *_shortlist(model, nx)})]
    rows = sorted({ny, *_shortlist(model, ny)[:_SIDES_TRIED]})
    columns = sorted({nx, *_shortlist(model, nx)[:_SIDES_TRIED]})
    return list(itertools.product(rows, columns))


def _fast_side_below(model: Model, n: int) -> int:
    """The nearest size, at most 5% smaller, that should be clearly faster. Otherwise n itself."""
    just_below = range(n, max(_sizes_of(model)[0], n - max(1, n // 20)) - 1, -1)
    if not model.has_rule:
        return next(iter(fast_sizes(model, just_below)), n)
    work = {size: lensmass.estimated_work(size, model.method.name) for size in just_below}
    return next((size for size in just_below if 1.2 * work[size] <= work[n]), n)


def _fast_sides_above(model: Model, n: int) -> list[int]:
    """The sizes up to 30% larger that may be the fastest, even beyond `neighbours`."""
    sizes = range(n, max(n, min(int(_FARTHEST * n), _sizes_of(model)[-1])) + 1)
    if model.has_rule:
        return [min(sizes, key=lambda size: lensmass.estimated_work(size, model.method.name))]
    sides = []
    for a, b in _LENGTHS:
        smoothest_first = (_with_smooth_length(sizes, a, b, prime) for prime in (2, 3, 5, 7, 13))
        sides.append(next(itertools.chain.from_iterable(smoothest_first), n))
    return sides


def shapes_below(model: Model, first: Shape) -> set[Shape]:
    """The grid a little smaller that may be much faster, if there is one."""
    ny, nx = (_fast_side_below(model, n) for n in first)
    return {(ny, nx)} - {first}


def shapes_beyond(model: Model, first: Shape) -> set[Shape]:
    """The grids from 10% to 30% larger that may be much faster, or that are measured anyway."""
    ny, nx = first
    sides = (_fast_sides_above(model, n) for n in first)
    return {
        (rows, columns)
        for rows, columns in (*zip(*sides, strict=True), *model.costs)
        if ny <= rows <= _FARTHEST * ny and nx <= columns <= _FARTHEST * nx
        if rows not in neighbours(model, ny) or columns not in neighbours(model, nx)
    }


class Use(NamedTuple):
    """The amount of a limited resource, such as time or memory, that a grid takes."""

    limit: Limit
    value: float
    allowed: float

    @property
    def share(self) -> float:
        return self.value / self.allowed


@dataclass(frozen=True)
class Proposal:
    """The grid that is proposed for one method, with the others that were considered.

    ``first`` is the grid that the needs themselves name or imply.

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
        peak_bytes=Estimate(None, "predicted") if model.uses_processes else model.memory(shape),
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

    sizes = needs.sizes
    crossing = sizes[0] + bisect_left(sizes[:-1], True, key=lambda n: not fits(n))
    if needs.problem is not None:  # which has no rule to tell one size from the next
        return next((n for n in (crossing, crossing - 1) if n in sizes and fits(n)), 0)
    well_above = min(sizes[-1], int(2.5 * crossing))
    return next(filter(fits, range(well_above, sizes[0] - 1, -1)), 0)


def _largest(
    model: Model, cost: Callable[[Shape], Estimate], limit: float | None, needs: Needs
) -> int | None:
    """Return the largest N that stays within the limits.

    Where grids near the limit were measured as a user would run them, one of those.
    """
    if limit is None:
        return None
    measured = {shape: cost(shape).value or math.inf for shape in model.costs}
    fitting = [shape for shape, value in measured.items() if value <= limit]
    is_near = any(measured[shape] > limit / 2 for shape in fitting)
    if model.timed_as_used and needs.wants_the_largest and is_near:
        return max(max(shape) for shape in fitting)
    return largest_predicted(cost, limit, needs)


def smallest_accurate(model: Model, needs: Needs) -> int | None:
    """Return the smallest N whose error meets the tolerance.

    None if no tolerance is asked for, and 0 if no size meets it.
    """
    tolerance = needs.tolerance
    if tolerance is None:
        return None
    # Under two pixels for each smoothing length, no law of convergence holds.
    least = math.ceil(min(2 / needs.smoothing, GRID_SIZES[-1])) if needs.problem is None else 0
    sizes = range(max(16, least), needs.sizes[-1] + 1)

    def meets(n: int) -> bool:
        error = model.error(needs.field.shape(n), needs.smoothing, needs.derivatives)
        return (error.value or math.inf) <= tolerance

    index = bisect_left(sizes, True, key=meets)
    return sizes[index] if index < len(sizes) else 0


def _first_shape(needs: Needs, allowed: Range) -> Shape:
    """The least that is asked for or, if nothing is, the most that is allowed."""
    least = allowed.smallest_for_tolerance
    if needs.shape is None:
        return needs.field.shape(max(least or allowed.largest, needs.sizes[0]))
    growth = max(1.0, (least or 0) / max(needs.shape))
    ny, nx = (math.ceil(side * growth - 1e-9) for side in needs.shape)
    return ny, nx


def _must_be_timed(model: Model, needs: Needs) -> bool:
    """A budget is met by a timed grid, unless a rule is to predict from a saved run."""
    has_budget = needs.budget_seconds is not None
    return model.refuses_some_sizes or (has_budget and (model.timed_as_used or not model.has_rule))


def _nearby_shapes(model: Model, first: Shape, needs: Needs) -> list[Shape]:
    """The grids from ``first`` up of which something is known. That one always has an estimate."""
    ny, nx = first
    larger = [(rows, columns) for rows, columns in model.costs if rows >= ny and columns >= nx]
    shapes = {first}
    for rows, columns in larger:
        if rows in neighbours(model, ny) and columns in neighbours(model, nx):
            shapes.add((rows, columns))
    if model.has_rule and ny == nx:
        shapes.update((n, n) for n in neighbours(model, ny))
    elif model.has_rule:
        shapes.update(shapes_to_time(model, first))
    if larger and _must_be_timed(model, needs):
        shapes.add(min(larger, key=side_of))
    return sorted(shapes)


def _fastest(fitting: Sequence[Candidate], model: Model, needs: Needs) -> Candidate:
    def doubted(grid: Candidate) -> float:
        return total_seconds(grid, needs) * (1 if grid.is_timed else _PREDICTION_DOUBT)

    if model.timed_as_used or not model.has_rule:
        fitting = [candidate for candidate in fitting if candidate.is_timed] or fitting
    best = min(fitting, key=doubted)
    is_as_good = total_seconds(fitting[0], needs) <= _AS_GOOD * total_seconds(best, needs)
    return fitting[0] if is_as_good else best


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

    fitting = [
        candidate
        for candidate in candidates
        if not candidate.breaks and candidate.shape not in model.declined
    ]
    if must_be_timed:
        fitting = [candidate for candidate in fitting if candidate.is_timed]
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
        """Return the key by which proposals are sorted.

        Those that meet the needs, then those that miss, then those too inaccurate at any N.
        """
        if proposal.best is None and proposal.allowed.smallest_for_tolerance == 0:
            return 2, 0.0
        if proposal.best is None:
            return 1, load(proposal.model, proposal.first.shape, needs)
        if needs.wants_the_largest:
            return 0, -side_of(proposal.best.shape)
        return 0, total_seconds(proposal.best, needs)

    return min(proposals, key=rank)
