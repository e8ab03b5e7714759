"""Fit how each method's time grows with N."""

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Final, NamedTuple

from lensbench._benchmark.sweep.results import Measurement, Run
from lensbench._benchmark.sweep.sizes import size_class
from lensbench._output.errors import UsageError
from lensbench._output.tables import marked
from lensbench._timing.student import t_quantile

from .saved import Curve, curves_of

TOO_FEW: Final = "too few sizes to tell"
_LADDER = [step * 2**power for power in range(4, 13) for step in (2, 3)]  # 32, 48, 64, 96...
_SMALL = 30  # below this N, a call is mostly fixed overhead
_OVERHEADS = 5  # a call counts if it takes at least this many times the overhead
_TILT = 1.25  # a cache, or another run, may slow one end of a curve this much more than the other
_LEAST_STEP = 1.25  # a smaller rise in the cost is within the tilt that an interval allows for
_LEAST_BIAS = 0.2  # in the exponent. Over a wide range, a step moves the fit by less
_STEP_RISK = 0.01  # low, since every place along the curve is tried
_WIDEST_STEP = 2  # sizes: data that partly fit a cache lie between the two regimes
_STEP_SPAN = 1.3  # in N, of those sizes
_ROUNDING = 1e-13  # a smaller error is that of an exact method, and has no order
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
    left_out
        The sizes that lie across a step in the cost from those fitted, as at the edge of a cache.
    """

    exponent: float = math.nan
    low: float = math.nan
    high: float = math.nan
    first: float | None = None
    last: float | None = None
    is_busy: bool = False
    left_out: tuple[float, ...] = ()

    @property
    def is_clear(self) -> bool:
        """True if the interval is narrow enough to tell one power of N from the next."""
        return self.high - self.low <= _WIDEST_INTERVAL

    def __repr__(self) -> str:
        if not self.is_clear:
            return TOO_FEW
        exponent = marked(f"{self.exponent:z.2f}", self.is_busy)
        return f"{exponent} ({self.low:z.2f} to {self.high:z.2f})"


@dataclass(frozen=True, repr=False)
class _FitFailure(Order):
    """The reason why no order could be fitted to a method's times.

    ``wanted`` are the sizes that would help most.
    """

    wanted: tuple[int, ...] = ()

    def __repr__(self) -> str:
        return f"{TOO_FEW}: add N = {', '.join(map(str, self.wanted))}" if self.wanted else TOO_FEW


def _power_law(points: Sequence[Measurement], overhead: float = 0.0) -> Order:
    """Least squares in log-log space. It takes three rising sizes that span a factor of 1.5.

    Times follow no exact power: caches bend the curve, and so does ``overhead``. Scatter about the
    line does not show that, so the interval also reaches the slopes that other sizes would give.
    """
    if len(points) < 3 or points[-1].n < 1.5 * points[0].n:
        return Order()
    x = [math.log(point.n) for point in points]
    y = [math.log(point.time) for point in points]
    slope, intercept = statistics.linear_regression(x, y)
    squares = sum((b - slope * a - intercept) ** 2 for a, b in zip(x, y, strict=True))
    df = len(x) - 2
    standard_error = math.sqrt(squares / df / (len(x) * statistics.pvariance(x)))
    by_scatter = t_quantile(df, 0.025) * standard_error

    # Had the run begun later or ended sooner, by a third of its sizes. Close sizes give no slope.
    third = len(x) // 3
    parts = [(x[third:], y[third:]), (x[:-third], y[:-third])]
    slopes = [statistics.linear_regression(a, b).slope for a, b in parts if a[-1] - a[0] > 0.3]
    work = [math.log(point.time - overhead) for point in points]
    slopes.append(statistics.linear_regression(x, work).slope)
    by_sizes = max(abs(other - slope) for other in slopes)
    by_run = math.log(_TILT) / (x[-1] - x[0])
    margin = max(by_scatter, math.hypot(by_sizes, by_run))
    return Order(slope, slope - margin, slope + margin, points[0].n, points[-1].n)


_Unclear = _FitFailure  # its name in released pickles


class _ParallelLines(NamedTuple):
    """A fit of two lines with one slope: its residual variance, and the height between them."""

    variance: float
    height: float
    standard_error: float


def _parallel_lines(below: Sequence[Measurement], above: Sequence[Measurement]) -> _ParallelLines:
    """Fit a line to each group in log-log space, as in an analysis of covariance."""
    centres = []
    offsets = []  # of each point from the centre of its group
    for group in (below, above):
        logs = [(math.log(point.n), math.log(point.time)) for point in group]
        centre_x, centre_y = map(statistics.fmean, zip(*logs, strict=True))
        centres.append((centre_x, centre_y))
        offsets += [(x - centre_x, y - centre_y) for x, y in logs]
    spread = sum(x * x for x, _ in offsets) or math.inf  # a size may be given several times
    slope = sum(x * y for x, y in offsets) / spread
    variance = sum((y - slope * x) ** 2 for x, y in offsets) / (len(offsets) - 3)
    across, up = (upper - lower for lower, upper in zip(*centres, strict=True))
    factor = 1 / len(below) + 1 / len(above) + across**2 / spread
    return _ParallelLines(variance, up - slope * across, math.sqrt(variance * factor))


def _step_in(points: Sequence[Measurement], width: int) -> int | None:
    """Return the index at which the times rise above their power law, if they clearly do.

    Each place is tried as a break, ``width`` sizes wide, between two parallel lines in log-log
    space. The best is a step if the lines are far apart, and further than scatter can explain.
    """
    df = len(points) - width - 3
    if df < 2:
        return None

    fits = {
        index: _parallel_lines(points[:index], points[index + width :])
        for index in range(1, len(points) - width)
    }
    best = min(fits, key=fits.__getitem__)
    _, height, standard_error = fits[best]
    to_matter = max(math.log(_LEAST_STEP), _LEAST_BIAS * math.log(points[-1].n / points[0].n))
    least = max(to_matter, t_quantile(df, _STEP_RISK) * standard_error)
    return best if height > least else None


def _one_regime(points: Sequence[Measurement]) -> Sequence[Measurement]:
    """Return the sizes on one side of any step: the side that spans the wider range of N.

    Only one step is looked for. A second search would find the rest of a gradual one.
    """
    for width in range(_WIDEST_STEP + 1):
        index = _step_in(points, width)
        if index is not None and points[index + width - 1].n <= _STEP_SPAN * points[index].n:
            sides = points[index + width :], points[:index]
            return max(sides, key=lambda side: (len(side) > 2, side[-1].n / side[0].n))
    return points


def _overhead(points: Sequence[Measurement]) -> float:
    """The part of a call that does not grow with N."""
    if small := [point.time for point in points if point.n < _SMALL]:
        return min(small)
    # Work grows at least as the pixels do. So what the least size takes beyond the best time for
    # each pixel is overhead.
    per_pixel = min(point.time / point.n**2 for point in points)
    return points[0].time - per_pixel * points[0].n ** 2


def _wanted_sizes(curve: Curve) -> tuple[int, ...]:
    """The least new sizes that a fit would use: enough to make five, and at least two."""
    overhead = _overhead(curve.cases)
    usable = _one_regime(_beyond(overhead, curve.cases))
    last = curve.cases[-1]
    # If no size is usable yet, suppose that the work grows as the pixels do. Noise may hide it.
    work = max(last.time - overhead, overhead / 25)
    least = usable[0].n if usable else last.n * math.sqrt((_OVERHEADS - 1) * overhead / work)
    wanted = []
    for n in _LADDER:
        if n >= least and not any(n / 1.1 <= case.n <= 1.1 * n for case in curve.cases):
            wanted.append(next(m for m in count(n) if curve.size_class in (None, size_class(m))))
    return tuple(wanted[: max(2, 5 - len(usable))])


def _beyond(overhead: float, points: Sequence[Measurement]) -> list[Measurement]:
    return [point for point in points if point.n >= _SMALL and point.time >= _OVERHEADS * overhead]


def _in_one_state(
    points: Sequence[Measurement], power_law: Callable[[Sequence[Measurement]], Order]
) -> Order:
    """Fit quiet or busy times alone, and one regime, since any step would pass for a slope."""
    fits = []
    for state in ("quiet", None, "busy"):
        alike = [point for point in points if point.state == state]
        kept = _one_regime(alike)
        left_out = tuple(point.n for point in alike if not kept[0].n <= point.n <= kept[-1].n)
        fits.append(replace(power_law(kept), is_busy=state == "busy", left_out=left_out))
    # The first that is clear, or else the first that could be made at all.
    return max(fits, key=lambda order: (order.is_clear, order.first is not None))


def fit(points: Sequence[Measurement]) -> Order:
    """Fit a solver's times, over the sizes where overhead is under a fifth of a call."""
    if not points:
        return Order()
    overhead = _overhead(points)
    return _in_one_state(_beyond(overhead, points), partial(_power_law, overhead=overhead))


def fit_any_function(points: Sequence[Measurement]) -> Order:
    """Fit code whose overhead is unknown: without its quickest calls, if enough others remain."""
    quickest = min((point.time for point in points), default=0.0)
    slow = [point for point in points if point.time >= _OVERHEADS * quickest]
    without_overhead = _in_one_state(slow, _power_law)
    return without_overhead if without_overhead.is_clear else _in_one_state(points, _power_law)


def order_of(curve: Curve) -> Order:
    if curve.size_class == "other":  # they lie between good and bad, and follow no one law
        return Order()
    if not curve.is_on_papers_grid:
        return fit_any_function(curve.cases)
    order = fit(curve.cases)
    return order if order.is_clear else _FitFailure(**vars(order), wanted=_wanted_sizes(curve))


class Convergence(NamedTuple):
    """The power by which an error falls, between two sizes."""

    order: float
    first: float
    last: float


def order_of_convergence(curve: Curve) -> Convergence | None:
    """Fit the error over the last doubling of N.

    Errors have no noise to average out, and coarse grids do not yet show the order.
    """
    errors = {case.n: case.exact_error or 0.0 for case in curve.cases}
    errors = {n: error for n, error in errors.items() if error > _ROUNDING}
    if not errors or max(errors) < 1.5 * min(errors):
        return None
    first = max((n for n in errors if n <= max(errors) / 2), default=min(errors))
    x = [math.log(n) for n in errors if n >= first]
    y = [math.log(error) for n, error in errors.items() if n >= first]
    return Convergence(-statistics.linear_regression(x, y).slope, first, max(errors))


def exponents(run: Run) -> list[tuple[Curve, Order]]:
    return [(curve, order_of(curve)) for curve in curves_of(run) if curve.size_class != "other"]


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
        ``high``, and ``is_clear``, which is false if there were too few sizes to tell. It then
        prints the sizes to add. If the run has both good and bad numbers, ``"dct-paper"`` is
        fitted to the good ones, and ``"dct-paper, bad N"`` to the others.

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
        raise UsageError(f"run is {run!r}. Give what sweep or read_run returns.")
    return {
        curve.name if curve.size_class == "bad" else curve.method: order
        for curve, order in exponents(run)
    }
