"""Decide, before a case is tried, whether it would break the time or memory budget."""

import math
from typing import NamedTuple

from lensbench._benchmark.cases.methods import Method
from lensbench._output.tables import duration, memory

from .results import Settings

# The powers of N in time and in memory, where they are known to differ from 2.
_GROWTH = {
    "kernel": (4.0, 4.0),
    "sor": (3.0, 2.0),
    "sor-plain": (3.0, 2.0),
    "splu": (2.2, 2.2),
    "cholmod": (2.2, 2.2),
}
FIRST_PROBE = 32


class Cost(NamedTuple):
    n: int
    seconds: float
    peak_bytes: float


def _power(costs: list[Cost], column: int) -> float:
    """The growth of an unknown solver over its last sizes, kept between 2 and 4."""
    last = costs[-1]
    earlier = [cost for cost in costs if cost.n <= last.n / 1.3]
    if not earlier or min(earlier[-1][column], last[column]) <= 0:
        return 2.0
    power = math.log(last[column] / earlier[-1][column]) / math.log(last.n / earlier[-1].n)
    return min(4.0, max(2.0, power))


def over_budget(method: Method, costs: list[Cost], n: int, settings: Settings) -> str | None:
    """Extrapolate from the sizes so far, and give the reason to skip n if there is one.

    The most hopeful recent size decides, so that one bad number does not end a method.
    """
    if not costs:
        return None
    powers = _GROWTH.get(method.name, (2.0, 2.0))
    if ":" in method.name:
        powers = _power(costs, 1), _power(costs, 2)
    recent = [cost for cost in costs if cost.n >= costs[-1].n / 1.5]
    seconds = min(cost.seconds * (n / cost.n) ** powers[0] for cost in recent)
    peak = costs[-1].peak_bytes * (n / costs[-1].n) ** powers[1]
    if peak > settings.memory_bytes:
        return f"about {memory(peak)}, over the memory budget of {memory(settings.memory_bytes)}"
    exempt = method.label == "sor-plain" and n <= settings.plain_reach
    if seconds > settings.budget_seconds and not exempt:
        budget = duration(settings.budget_seconds)
        return f"about {duration(seconds)} a call, over the time budget of {budget}"
    return None
