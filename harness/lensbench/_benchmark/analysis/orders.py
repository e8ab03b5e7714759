"""Fit how each method's time grows with N."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Final

from lensbench._benchmark.cases.methods import declared_traits, name_in
from lensbench._benchmark.sweep.results import Measurement, Run
from lensbench._benchmark.sweep.sizes import SizeClass
from lensbench._output.tables import marked

TOO_FEW: Final = "too few sizes to tell"
_SMALL = 30  # below this N, a call is mostly fixed overhead
_OVERHEADS = 5  # a call counts if it takes at least this many times the overhead
_TILT = 1.25  # a cache, or another run, may slow one end of a curve this much more than the other
_WIDEST_INTERVAL = 1.0  # a wider one cannot tell one whole power of N from the next


@dataclass(frozen=True)
class Order:
    """A fit of time = c N^exponent.

    Attributes
    ----------
    exponent, low, high
        The fitted power and its 95% interval. They are NaN if no fit could be made.
    first, last
        The range of N that was fitted.
    is_busy
        True if the times that were fitted had no quiet samples.
    """

    exponent: float = math.nan
    low: float = math.nan
    high: float = math.nan
    first: float | None = None
    last: float | None = None
    is_busy: bool = False

    @property
    def is_clear(self) -> bool:
        """True if the interval is narrow enough to tell one power of N from the next."""
        return self.high - self.low <= _WIDEST_INTERVAL

    def __repr__(self) -> str:
        if not self.is_clear:
            return TOO_FEW
        return f"{marked(f'{self.exponent:.2f}', self.is_busy)} ({self.low:.2f} to {self.high:.2f})"


@dataclass(frozen=True)
class Series:
    """The timed sizes of a method, or those of `dct-paper` in one class of sizes."""

    method: str
    size_class: SizeClass | None
    points: list[Measurement]

    @property
    def name(self) -> str:
        if self.size_class is None:
            return self.method
        return f"{self.method}, {self.size_class} N"

    @property
    def theory(self) -> str:
        traits = declared_traits(name_in(self.method))
        if traits is None:
            return "-"
        if traits.has_log:
            return f"{traits.time_power}, times log N"
        return str(traits.time_power)


def _has_two_branches(run: Run, method: str) -> bool:
    """The paper draws its method twice. That takes at least two sizes of each kind."""
    if name_in(method) != "dct-paper":
        return False
    return len(run.timed(method, "good")) >= 2 and len(run.timed(method, "bad")) >= 2


def all_series(run: Run) -> list[Series]:
    found = []
    for method in run.methods:
        classes: tuple[SizeClass | None, ...] = (None,)
        if _has_two_branches(run, method):
            classes = ("good", "bad", "other")
        for size_class in classes:
            points = list(run.timed(method, size_class).values())
            if points:
                found.append(Series(method, size_class, points))
    return found


def power_law(sizes: Sequence[float], seconds: Sequence[float], overhead: float = 0.0) -> Order:
    """Least squares in log-log space. It takes three rising sizes that span a factor of 1.5.

    Times follow no exact power: caches bend the curve, and so does ``overhead``. Scatter about the
    line does not show that, so the interval also reaches the slopes that other sizes would give.
    """
    from scipy.special import stdtrit

    if len(sizes) < 3 or sizes[-1] < 1.5 * sizes[0]:
        return Order()
    x = [math.log(size) for size in sizes]
    y = [math.log(time) for time in seconds]
    slope, intercept = statistics.linear_regression(x, y)
    squares = sum((b - slope * a - intercept) ** 2 for a, b in zip(x, y, strict=True))
    freedom = len(x) - 2
    standard_error = math.sqrt(squares / freedom / (len(x) * statistics.pvariance(x)))
    by_scatter = float(stdtrit(freedom, 0.975)) * standard_error

    # Had the run begun later or ended sooner, by a third of its sizes. Close sizes give no slope.
    third = len(x) // 3
    parts = [(x[third:], y[third:]), (x[:-third], y[:-third])]
    slopes = [statistics.linear_regression(a, b).slope for a, b in parts if a[-1] - a[0] > 0.3]
    work = [math.log(time - overhead) for time in seconds]
    slopes.append(statistics.linear_regression(x, work).slope)
    by_sizes = max(abs(other - slope) for other in slopes)
    by_run = math.log(_TILT) / (x[-1] - x[0])
    margin = max(by_scatter, math.hypot(by_sizes, by_run))
    return Order(slope, slope - margin, slope + margin, sizes[0], sizes[-1])


def _overhead(points: Sequence[Measurement]) -> float:
    """The part of a call that does not grow with N."""
    if small := [each.time for each in points if each.n < _SMALL]:
        return min(small)
    # Work grows at least as the pixels do. So what the least size takes beyond the best time for
    # each pixel is overhead.
    per_pixel = min(each.time / each.n**2 for each in points)
    return points[0].time - per_pixel * points[0].n ** 2


def fit(points: Sequence[Measurement]) -> Order:
    """Fit a solver's times, over the sizes where overhead is under a fifth of a call.

    A step between quiet and busy times would pass for a slope, so the fit is to one kind alone.
    """
    if not points:
        return Order()
    overhead = _overhead(points)
    large = [each for each in points if each.n >= _SMALL and each.time >= _OVERHEADS * overhead]
    fits = []
    for state in ("quiet", None, "busy"):
        kept = [each for each in large if each.state == state]
        order = power_law([each.n for each in kept], [each.time for each in kept], overhead)
        fits.append(replace(order, is_busy=state == "busy"))
    # The first that is clear, or else the first that could be made at all.
    return max(fits, key=lambda order: (order.is_clear, order.first is not None))


def fit_unknown(sizes: Sequence[float], seconds: Sequence[float]) -> Order:
    """Fit code whose overhead is unknown: without its quickest calls, if enough others remain."""
    slow = [i for i, time in enumerate(seconds) if time >= _OVERHEADS * min(seconds)]
    without_overhead = power_law([sizes[i] for i in slow], [seconds[i] for i in slow])
    if without_overhead.is_clear:
        return without_overhead
    return power_law(sizes, seconds)


def exponents(run: Run) -> list[tuple[Series, Order]]:
    return [(each, fit(each.points)) for each in all_series(run) if each.size_class != "other"]


def fit_orders(run: Run) -> dict[str, Order]:
    """Fit the power of N by which each method's time grows.

    Parameters
    ----------
    run
        From `sweep` or `read_run`.

    Returns
    -------
    dict
        For each timed method, a record with ``exponent``, its 95% interval from ``low`` to
        ``high``, and ``is_clear``, which is false if there were too few sizes to tell. If the run
        has both good and bad numbers, ``"dct-paper"`` is fitted to the good ones, and
        ``"dct-paper, bad N"`` to the others.

    Raises
    ------
    ValueError
        If ``run`` is not a run.

    Examples
    --------
    >>> run = lensbench.read_run("results/reference")
    >>> round(lensbench.fit_orders(run)["sor-plain"].exponent)
    3
    """
    if not isinstance(run, Run):
        raise ValueError(f"run is {run!r}. Give what sweep or read_run returns.")
    orders = {}
    for series, order in exponents(run):
        name = series.name if series.size_class == "bad" else series.method
        orders[name] = order
    return orders
