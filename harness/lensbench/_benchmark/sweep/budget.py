"""Decide, before a case is tried, whether it would break the time or memory budget."""

import math
from typing import NamedTuple

from lensbench._benchmark.cases.methods import PEERS, Method
from lensbench._output.tables import duration, memory

from .results import Settings

FIRST_PROBE = 32


class Growth(NamedTuple):
    """The powers of N in a method's time and in its memory."""

    time: float = 2.0
    memory: float = 2.0


_FILL_IN = 0.2  # a sparse factorisation grows by this much more than N^2


class Cost(NamedTuple):
    n: int
    seconds: float
    peak_bytes: float


def _observed_growth(costs: list[Cost]) -> Growth:
    """How an unknown solver grew over its last sizes, kept between N^2 and N^4."""
    last = costs[-1]
    well_below = [cost for cost in costs if cost.n <= last.n / 1.3]
    if not well_below:
        return Growth()
    earlier = well_below[-1]

    def power(before: float, after: float) -> float:
        if min(before, after) <= 0:
            return 2.0
        slope = math.log(after / before) / math.log(last.n / earlier.n)
        return min(4.0, max(2.0, slope))

    return Growth(power(earlier.seconds, last.seconds), power(earlier.peak_bytes, last.peak_bytes))


def _declared_growth(method: Method) -> Growth:
    traits = method.traits
    is_sparse = method.name in PEERS and traits.takes_masks and traits.has_log
    if is_sparse:
        return Growth(traits.time_power + _FILL_IN, traits.memory_power + _FILL_IN)
    return Growth(traits.time_power, traits.memory_power)


def over_budget(method: Method, costs: list[Cost], n: int, settings: Settings) -> str | None:
    """Extrapolate from the sizes so far, and give the reason to skip n if there is one."""
    if not costs:
        return None
    if method.is_factory:
        growth = _observed_growth(costs)
    else:
        growth = _declared_growth(method)

    last = costs[-1]
    peak = last.peak_bytes * (n / last.n) ** growth.memory
    if peak > settings.memory_bytes:
        return f"about {memory(peak)}, over the memory budget of {memory(settings.memory_bytes)}"

    if method.label == "sor-plain" and n <= settings.plain_reach:
        return None
    # The most hopeful recent size decides, so that one bad number does not end a method.
    recent = [cost for cost in costs if cost.n >= last.n / 1.5]
    seconds = min(cost.seconds * (n / cost.n) ** growth.time for cost in recent)
    if seconds > settings.budget_seconds:
        budget = duration(settings.budget_seconds)
        return f"about {duration(seconds)} a call, over the time budget of {budget}"
    return None
