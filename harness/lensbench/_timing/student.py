"""Quantiles of Student's t. SciPy has them, but the gate must run without SciPy."""

import math
from functools import cache


def _tail(angle: float, df: int) -> float:
    """P(T > t) for t = sqrt(df) tan(angle), by the finite series for a whole df."""
    is_odd = df % 2 == 1
    term = math.cos(angle) if is_odd else 1.0
    series = 0.0
    for power in range(df % 2, df - 1, 2):
        series += term
        term *= math.cos(angle) ** 2 * (power + 1) / (power + 2)
    central = math.sin(angle) * series
    if is_odd:
        central = 2 / math.pi * (angle + central)
    return (1 - central) / 2


@cache
def t_quantile(df: int, risk: float) -> float:
    """The value that Student's T exceeds with probability ``risk``, which is under a half."""
    # Bisect on the angle, which unlike t has a finite range.
    low = 0.0
    high = math.pi / 2
    for _ in range(60):
        middle = (low + high) / 2
        if _tail(middle, df) > risk:
            low = middle
        else:
            high = middle
    return math.sqrt(df) * math.tan(low)
