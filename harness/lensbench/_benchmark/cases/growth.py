"""Extrapolate a cost from smaller sizes, so that a budget is kept before a size is tried."""

import math
from collections.abc import Mapping

FIRST_TRIAL_SIZE = 32
NEAR = 1.4  # a probe within this factor of the size wanted would cost about as much as that size
STEEPEST = 4.0  # the largest power of n that is allowed for
_LONGEST_STEP = 16


def observed_power(costs: Mapping[int, float], least: float) -> float:
    """Return the power of n by which a cost grew over its largest sizes, from ``least`` to 4."""
    last = max(costs)
    earlier = max((n for n in costs if n <= last / 1.3), default=None)
    if earlier is None or min(costs[earlier], costs[last]) <= 0:
        return least
    slope = math.log(costs[last] / costs[earlier]) / math.log(last / earlier)
    return min(STEEPEST, max(least, slope))


def next_trial_size(n: int, share_of_budget: float) -> int:
    """Return the size to try after n: twice it, or more if even the steepest growth allows."""
    step = 2
    while step < _LONGEST_STEP and share_of_budget * (NEAR * 2 * step) ** STEEPEST <= 1:
        step *= 2
    return n * step
