"""The short measurements behind advice."""

import math
import statistics
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import lensmass
from lensbench._benchmark.cases.methods import Method
from lensbench._benchmark.sweep.results import Run, Settings
from lensbench._benchmark.sweep.rounds import sweep
from lensbench._benchmark.sweep.sizes import prime_factors
from lensbench._output.progress import Progress, silent
from lensbench._types import Shape

from .choice import Advice, Needs, advise, neighbours
from .model import has_rule

Sweep = Callable[[Settings, Progress], Run]

# Sizes that are fast for every method, and so quick to plan.
_LADDER = (23, 41, 63, 122, 221, 438, 858)
_SHORTLIST = 3
_ANCHOR = 122
_DRIFT_SECONDS = 0.3  # a slower call is no short timing

# A solver with no rule may transform a length of a N + b. For each (a, b): how many sizes to try
# whose length has no prime factor above 5, above 7 and above 13.
_LENGTHS = {(1, 0): (3, 3, 2), (2, -1): (1, 1, 1), (1, -1): (1, 1, 0), (1, 1): (1, 0, 0)}


def _likely_sizes(n: int) -> set[int]:
    """What tends to be fast for a method of which nothing is known."""
    sizes = {n, max(neighbours(n), key=lambda size: size & -size)}  # the most factors of two
    for (a, b), counts in _LENGTHS.items():
        for prime, count in zip((5, 7, 13), counts, strict=True):
            smooth = [size for size in neighbours(n) if prime_factors(a * size + b)[-1] <= prime]
            sizes.update(smooth[:count])
    return sizes


def _shortlist(method: str, n: int) -> set[int]:
    """The size itself, and those that the rule likes best among its neighbours."""
    name = Method(method).name
    if not has_rule(method):
        return _likely_sizes(n)
    if lensmass.transform_length(n, name) is None:
        return {n}
    # Of the sizes that pad to one length, only the smallest and the length itself can win.
    smallest = {lensmass.transform_length(size, name): size for size in reversed(neighbours(n))}
    sizes = {*smallest.values(), *(size for size in neighbours(n) if size in smallest)}
    ranked = sorted(sizes, key=lambda size: lensmass.estimated_work(size, name))
    best = lensmass.estimated_work(ranked[0], name)
    close = [size for size in ranked if lensmass.estimated_work(size, name) < 1.5 * best]
    return {n, *close[:_SHORTLIST]}


def _measured(settings: Settings, progress: Progress, run_sweep: Sweep) -> Run:
    run = run_sweep(settings, progress)
    for each in run.measurements:
        if each.status == "failed":
            raise ValueError(f"{each.method} failed at N = {each.n}: {each.reason}. Try another.")
    return run


def _near(method: str, shape: Shape, anchored: bool) -> Settings:
    """The sizes to time around a shape, with a small one in case they are all skipped."""
    sizes = {size for side in shape for size in _shortlist(method, side) if size <= 4096}
    if not anchored and min(shape) > 1000:
        sizes.add(_ANCHOR)
    elif not anchored and Method(method).name in ("kernel", "sor-plain"):
        sizes.add(41)
    budget = 1.0 if has_rule(method) else 3.0  # with no rule, what is not timed is not known
    return Settings((method,), tuple(sizes or [_ANCHOR]), 1, 11, budget, memory_bytes=2e9)


def measure_and_advise(
    methods: Sequence[str], needs: Needs, progress: Progress = silent, run_sweep: Sweep = sweep
) -> Advice:
    """Find the neighbourhood from a ladder of sizes if need be, and then time its best sizes."""
    ladder, method, shape = None, methods[0], needs.shape
    if needs.has_limits or shape is None:
        coarse = Settings(tuple(methods), _LADDER, 1, 3, budget_seconds=0.04, memory_bytes=3e8)
        ladder = _measured(coarse, lambda share, doing: progress(share / 2, doing), run_sweep)
        first = advise(ladder, methods, needs)
        method, shape = first.method, first.candidates[0].shape

    run = _measured(
        _near(method, shape, anchored=ladder is not None),
        lambda share, doing: progress((1 + share) / 2 if ladder else share, doing),
        run_sweep,
    )
    if ladder is not None:
        run = replace(run, measurements=ladder.measurements + run.measurements)
    return advise(run, methods, needs)


def retime_and_advise(
    saved: Run,
    methods: Sequence[str],
    needs: Needs,
    progress: Progress = silent,
    run_sweep: Sweep = sweep,
) -> Advice:
    """Advise from this machine's saved run, after timing a few of its sizes again for the drift.

    A method with no rule has its candidates timed instead, since the run cannot speak for them.
    """
    first = advise(saved, methods, needs)
    method, shape = first.method, first.candidates[0].shape
    before = saved.timed(method)
    settings = _near(method, shape, anchored=True)
    if has_rule(method):
        quick = [n for n in before if before[n].time <= _DRIFT_SECONDS] or [min(before)]
        quick.sort(key=lambda n: abs(math.log(n * n / (shape[0] * shape[1]))))
        settings = replace(settings, sizes=tuple(quick[:3]), passes=15)
    try:
        now = _measured(replace(settings, threads=saved.settings.threads), progress, run_sweep)
    except ValueError as error:
        warnings.warn(f"The saved times are used as they are. {error}", stacklevel=2)
        return first
    if not has_rule(method):
        fresh = replace(saved, measurements=saved.measurements + now.measurements)
        return advise(fresh, methods, needs)
    ratios = [each.time / before[n].time for n, each in now.timed(method).items()]
    return advise(saved, methods, needs, statistics.geometric_mean(ratios)) if ratios else first
