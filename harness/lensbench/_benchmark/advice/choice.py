"""From needs and models to one recommendation."""

import itertools
import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from lensbench._benchmark.sweep.results import Run
from lensbench._benchmark.sweep.sizes import prime_factors
from lensbench._output.quantities import LARGEST_N
from lensbench._output.tables import duration, memory, times
from lensbench._types import Shape

from .model import MODEL_SMOOTHING, Figure, Model

_AS_GOOD = 1.05  # the size asked for is kept unless another gains more than this
_SIDES_TRIED = 3  # besides the one asked for, along each axis of a rectangle


@dataclass(frozen=True)
class Needs:
    """``smoothing`` is over the field's side. Without ``calls``, set-up does not count."""

    shape: Shape | None = None
    tolerance: float | None = None
    smoothing: float = MODEL_SMOOTHING
    budget_seconds: float | None = None
    memory_bytes: float | None = None
    calls: int | None = None

    @property
    def has_limits(self) -> bool:
        return any((self.tolerance, self.budget_seconds, self.memory_bytes, self.calls))


@dataclass(frozen=True)
class Candidate:
    """``lengths`` and ``factors`` are of the transforms, one for each distinct axis."""

    shape: Shape
    lengths: list[int]
    factors: list[list[int]]
    seconds: Figure
    setup_seconds: Figure
    peak_bytes: Figure
    error: Figure


@dataclass(frozen=True)
class Range:
    """What one method allows. None where there is no such need, and 0 where no N meets it."""

    method: str
    smallest_for_tolerance: int | None
    largest_for_budget: int | None
    largest_for_memory: int | None

    @property
    def largest(self) -> int:
        limits = self.largest_for_budget, self.largest_for_memory, LARGEST_N
        return min(limit for limit in limits if limit is not None)


@dataclass(frozen=True)
class Advice:
    """``recommended`` is N for a square, and the shape for a rectangle.

    ``drift`` is the factor by which a saved run's times were scaled, if they were.
    """

    recommended: int | Shape
    shape: Shape
    method: str
    reason: str
    ranges: list[Range]
    candidates: list[Candidate]
    drift: float | None = None


def shape_name(shape: Shape) -> str:
    return str(shape[0]) if shape[0] == shape[1] else f"{shape[0]}x{shape[1]}"


def neighbours(n: int) -> range:
    return range(n, n + n // 10 + 1)


def _largest(figure: Callable[[Shape], Figure], limit: float | None) -> int | None:
    """Cost does not rise steadily with N, so search down from well above a first crossing."""
    if limit is None:
        return None

    def fits(n: int) -> bool:
        return (figure((n, n)).value or math.inf) <= limit

    crossing = 4 + bisect_left(range(4, LARGEST_N), True, key=lambda n: not fits(n))
    return next(filter(fits, range(min(LARGEST_N, int(2.5 * crossing)), 3, -1)), 0)


def _smallest(model: Model, needs: Needs) -> int | None:
    if (tolerance := needs.tolerance) is None:
        return None
    # Under two pixels for each smoothing length, no law of convergence holds.
    sizes = range(max(16, math.ceil(min(2 / needs.smoothing, LARGEST_N))), LARGEST_N + 1)

    def meets(n: int) -> bool:
        return (model.error((n, n)).value or math.inf) <= tolerance

    index = bisect_left(sizes, True, key=meets)
    return sizes[index] if index < len(sizes) else 0


def allowed_range(model: Model, needs: Needs) -> Range:
    return Range(
        model.label,
        _smallest(model, needs),
        _largest(model.seconds, needs.budget_seconds),
        _largest(model.memory, needs.memory_bytes),
    )


def _first_shape(needs: Needs, limits: Range) -> Shape:
    """The least that is asked for or, if nothing is, the most that is allowed."""
    least = limits.smallest_for_tolerance
    if needs.shape is None:
        return (least or limits.largest,) * 2
    growth = max(1.0, (least or 0) / max(needs.shape))
    return math.ceil(needs.shape[0] * growth - 1e-9), math.ceil(needs.shape[1] * growth - 1e-9)


def _sides(model: Model, n: int) -> list[int]:
    """The sizes from n up of which something is known. n itself always has a rough estimate."""
    return [size for size in neighbours(n) if model.has_rule or size == n or size in model.sizes]


def _is_known(model: Model, candidate: Candidate) -> bool:
    return model.has_rule or set(candidate.shape) <= set(model.sizes)


def _candidates(model: Model, first: Shape) -> list[Candidate]:
    shapes = [(n, n) for n in _sides(model, first[0])]
    if first[0] != first[1]:
        best = (
            sorted(_sides(model, side), key=lambda n: (model.seconds((n, n)).value or 0) / n)
            for side in first
        )
        sides = (sorted({side, *b[:_SIDES_TRIED]}) for side, b in zip(first, best, strict=True))
        shapes = [(ny, nx) for ny, nx in itertools.product(*sides)]
    found = []
    for shape in shapes:
        axes = shape[1:] if model.name == "dct" or first[0] == first[1] else shape
        lengths = [length for length in map(model.length, axes) if length]
        figures = model.seconds(shape), model.setup(shape), model.memory(shape), model.error(shape)
        found.append(Candidate(shape, lengths, list(map(prime_factors, lengths)), *figures))
    return found


def _cost(candidate: Candidate, needs: Needs) -> float:
    seconds = candidate.seconds.value or math.inf
    return needs.calls * seconds + (candidate.setup_seconds.value or 0) if needs.calls else seconds


def _broken_needs(candidate: Candidate, needs: Needs) -> list[str]:
    limits = (
        ("--budget", candidate.seconds, needs.budget_seconds, duration),
        ("--memory", candidate.peak_bytes, needs.memory_bytes, memory),
        ("--tolerance", candidate.error, needs.tolerance, "{:.1e}".format),
    )
    return [
        f"{option} binds ({write(figure.value)} against {write(limit)})"
        for option, figure, limit, write in limits
        if limit is not None and figure.value is not None and figure.value > limit
    ]


def _reason(model: Model, candidates: list[Candidate], best: Candidate, needs: Needs) -> str:
    first = candidates[0]
    total = f" {needs.calls} calls take {duration(_cost(best, needs))} with the set-up."
    total = total if needs.calls else ""
    if needs.shape is None and needs.tolerance is None:
        return f"It is the largest size that the limits allow.{total}"
    name = shape_name(first.shape)
    origin = "the size asked for" if first.shape == needs.shape else "the smallest accurate enough"
    nearby = {n for side in first.shape for n in neighbours(side)}
    timed = len(nearby & set(model.sizes))
    limit = f" {model.label} has no rule, so nothing is known of the sizes that were not timed."
    total += "" if model.has_rule or timed == len(nearby) else limit
    if best is first and (
        model.has_rule or (timed > len({*first.shape}) and _is_known(model, best))
    ):
        rivals = "any size up to 10% above" if model.has_rule else f"any of the {timed} sizes timed"
        basis = (
            ", by timing and by rule" if model.has_rule and timed else ", by rule" * model.has_rule
        )
        return f"Keep {name}, {origin}: it is as good as {rivals}{basis}.{total}"
    if best is first:
        return f"It is {origin}, and was compared with no other.{total}"
    if not _is_known(model, first):
        cause = "is not implemented" if model.declined & {*first.shape} else "was not timed"
        return f"It is the fastest of {timed} size(s) timed. {name}, {origin}, {cause}.{total}"
    gain = times(_cost(first, needs) / _cost(best, needs))
    lengths = [" and ".join(map(str, each.lengths)) for each in (best, first)]
    why = f", since it transforms a length of {lengths[0]}, not {lengths[1]}"
    why = why if lengths[0] != lengths[1] else ", since it needs no padding" if lengths[0] else ""
    return f"It is {gain} as fast as {name}, {origin}{why}.{total}"


def _for_method(model: Model, needs: Needs, limits: Range) -> tuple[Candidate, Advice] | str:
    """Return the best size of one method, or why it has none."""
    if limits.smallest_for_tolerance == 0:
        return f"--tolerance binds (no N up to {LARGEST_N} is known to reach it)"
    open_ended = needs.shape is None and needs.tolerance is None
    first = _first_shape(needs, limits)
    candidates = _candidates(model, (max(first[0], 4), max(first[1], 4)))
    fitting = [each for each in candidates if not _broken_needs(each, needs)]
    if not open_ended:
        fitting = [each for each in fitting if _is_known(model, each)] or fitting
    if fitting and model.declined & {*fitting[0].shape}:
        return f"it does not implement N = {shape_name(first)}, or any size tried above it"
    if not fitting:
        cheapest = min(candidates, key=lambda each: _cost(each, needs))
        cause = "that --tolerance needs" if first != needs.shape and not open_ended else "tried"
        broken = " and ".join(_broken_needs(cheapest, needs))
        return f"at the N = {shape_name(candidates[0].shape)} {cause}, {broken}"

    def doubted(candidate: Candidate) -> float:
        """A prediction must beat a measurement by as much as it is likely to be off."""
        return _cost(candidate, needs) * (1.1 if candidate.seconds.source == "predicted" else 1)

    best = min(fitting, key=doubted)
    if open_ended or _cost(fitting[0], needs) <= _AS_GOOD * _cost(best, needs):
        best = fitting[0]
    square = candidates[0].shape[0] == candidates[0].shape[1]
    reason = _reason(model, candidates, best, needs)
    size = best.shape[0] if square else best.shape
    return best, Advice(size, best.shape, model.label, reason, [], candidates)


def advise(run: Run, methods: Sequence[str], needs: Needs, drift: float | None = None) -> Advice:
    """Choose among the methods and the sizes. Raises ValueError if the needs cannot all be met."""
    models = [Model(run, method, needs.smoothing, drift or 1.0) for method in methods]
    ranges = [allowed_range(model, needs) for model in models]
    outcomes = [_for_method(m, needs, limits) for m, limits in zip(models, ranges, strict=True)]
    feasible = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    if not feasible:
        causes = "; ".join(f"{m}: {cause}" for m, cause in zip(methods, outcomes, strict=True))
        raise ValueError(f"The needs cannot all be met. {causes}. Relax the one that binds.")
    if needs.shape is None and needs.tolerance is None:
        advice = max(feasible, key=lambda outcome: outcome[0].shape)[1]
    else:
        advice = min(feasible, key=lambda outcome: _cost(outcome[0], needs))[1]
    return replace(advice, ranges=ranges, drift=drift)
