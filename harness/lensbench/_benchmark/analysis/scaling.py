"""Fit how each method's time grows with N."""

import math
import statistics
from dataclasses import dataclass

from lensbench._benchmark.sweep.results import Measurement, Run

_THEORY = {
    "kernel": "4",
    "sor": "3",
    "sor-plain": "3",
    "multigrid": "2",
    "pyamg": "2",
    "floor": "2",
}
_THEORY |= dict.fromkeys(("dct", "dct-paper", "scipy", "ducc0", "splu"), "2, times log N")
_SMALL = 30  # below this N, a call is mostly fixed overhead


@dataclass(frozen=True)
class Series:
    """One line of the figure: a method, or `dct-paper` on one class of sizes."""

    method: str
    size_class: str | None
    points: list[Measurement]

    @property
    def name(self) -> str:
        return f"{self.method}, {self.size_class} N" if self.size_class else self.method

    @property
    def theory(self) -> str:
        return _THEORY.get(self.method.partition("@")[0], "-")


@dataclass(frozen=True)
class Fit:
    """time = c N^exponent from ``first`` to ``last``, with a 95% interval."""

    exponent: float
    low: float
    high: float
    first: int
    last: int

    def __str__(self) -> str:
        return f"{self.exponent:.2f} ({self.low:.2f} to {self.high:.2f})"


def all_series(run: Run) -> list[Series]:
    found = []
    for method in run.methods:
        split = method.partition("@")[0] == "dct-paper"
        for kind in ("good", "bad", "other") if split else (None,):
            if points := list(run.timed(method, kind).values()):
                found.append(Series(method, kind, points))
    return found


def fit(points: list[Measurement]) -> Fit | None:
    """Least squares in log-log space, over the sizes where overhead is under a fifth of a call.

    Returns None unless three such sizes span a factor of 1.5.
    """
    from scipy.special import stdtrit

    overhead = min((each.time for each in points if each.n < _SMALL), default=0.0)
    kept = [each for each in points if each.n >= _SMALL and each.time >= 5 * overhead]
    if len(kept) < 3 or kept[-1].n < 1.5 * kept[0].n:
        return None
    x, y = [math.log(each.n) for each in kept], [math.log(each.time) for each in kept]
    slope, intercept = statistics.linear_regression(x, y)
    scatter = sum((b - slope * a - intercept) ** 2 for a, b in zip(x, y, strict=True))
    error = math.sqrt(scatter / (len(x) - 2) / (len(x) * statistics.pvariance(x)))
    margin = float(stdtrit(len(x) - 2, 0.975)) * error
    return Fit(slope, slope - margin, slope + margin, kept[0].n, kept[-1].n)


def exponents(run: Run) -> list[tuple[Series, Fit | None]]:
    return [(each, fit(each.points)) for each in all_series(run) if each.size_class != "other"]
