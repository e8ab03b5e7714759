"""Student's t distribution. SciPy has it, but checking a suite should not have to import SciPy."""

import math
from functools import cache


def _tail(angle: float, freedom: int) -> float:
    """P(T > t) for t = sqrt(freedom) tan(angle), by the finite series for whole freedoms."""
    is_odd = freedom % 2 == 1
    term = 1.0
    if is_odd:
        term = math.cos(angle)
    series = 0.0
    for power in range(freedom % 2, freedom - 1, 2):
        series += term
        term *= math.cos(angle) ** 2 * (power + 1) / (power + 2)
    central = math.sin(angle) * series
    if is_odd:
        central = 2 / math.pi * (angle + central)
    return (1 - central) / 2


@cache
def t_quantile(freedom: int, risk: float) -> float:
    """The value that T exceeds with probability ``risk``, which is under a half."""
    # Bisect on the angle, which unlike t has a finite range.
    low = 0.0
    high = math.pi / 2
    for _ in range(60):
        middle = (low + high) / 2
        if _tail(middle, freedom) > risk:
            low = middle
        else:
            high = middle
    return math.sqrt(freedom) * math.tan(low)
