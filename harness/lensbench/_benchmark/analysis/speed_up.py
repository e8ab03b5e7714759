"""Ratios of times, and the direct method's speed-up over relaxation as a curve in N."""

import functools
import math
import statistics
from dataclasses import dataclass, replace

import numpy as np

import lensmass
from lensbench._benchmark.cases.built_in import DIRECT, RELAXATION
from lensbench._benchmark.cases.problems import make_problem
from lensbench._benchmark.sweep.results import Measurement, Run, label_of
from lensbench._benchmark.sweep.sizes import size_class
from lensbench._output.tables import marked, times
from lensbench._timing.student import t_quantile

LEAST_CLAIMED = 100
MOST_CLAIMED = 1000
_FITTED_SPAN = 7  # the curve is fitted to the largest sizes within this factor, beyond overhead
_LEAST_SLOPE = 0.3  # theory gives nearly 1. A flatter curve is not extrapolated
_TOLERANCES = np.geomspace(1e-2, 1e-8, 19).tolist()  # three to a decade, down to the default


@dataclass(frozen=True)
class Ratio:
    """One time over another. Another run should give from ``low`` to ``high``.

    A busy machine slows some methods more than others. So a ratio with a busy time in it is
    biased, unless both times are busy and of one method. A run without probes cannot tell busy from
    quiet, so its ratio lies anywhere between ``value`` and that of the ``fastest`` samples.
    """

    value: float
    low: float = 0.0
    high: float = math.inf
    fastest: float | None = None
    is_busy: bool = False
    is_biased: bool = False

    def __str__(self) -> str:
        value = marked(times(self.value), self.is_busy)
        if self.fastest is not None:
            return f"{value} ({times(self.fastest)} by the fastest samples)"
        if self.is_biased or self.high == math.inf:
            return value
        return f"{value} ({self.low:.3g} to {self.high:.3g})"

    def scaled(self, factor: float) -> "Ratio":
        fastest = None if self.fastest is None else factor * self.fastest
        value, low, high = (factor * number for number in (self.value, self.low, self.high))
        return replace(self, value=value, low=low, high=high, fastest=fastest)


def cases_of(run: Run, method: str, size_class: str | None = None) -> dict[int, Measurement]:
    """Return a built-in method's timed cases by size, under whatever name the run has them."""
    return run.timed(label_of(run, method), size_class)


def ratio_of(run: Run, slow: Measurement, fast: Measurement) -> Ratio:
    """Return one case's time over another's, with its 95% interval."""
    value = slow.time / fast.time
    states = {slow.state, fast.state}
    is_alike = slow.method == fast.method and len(states) == 1
    ratio = Ratio(value, is_busy="busy" in states, is_biased="busy" in states and not is_alike)
    if None in states:
        fastest = min(slow.samples, default=slow.time) / min(fast.samples, default=fast.time)
        return replace(ratio, low=min(value, fastest), high=max(value, fastest), fastest=fastest)
    if slow.n == fast.n:
        interval = run.ratio_interval(slow.method, fast.method, slow.n)
        return replace(ratio, low=interval[0], high=interval[1]) if interval else ratio
    if slow.low_seconds and slow.high_seconds and fast.low_seconds and fast.high_seconds:
        # The two margins are taken as independent, which errs on the wide side.
        margins = (slow.high_seconds / slow.low_seconds, fast.high_seconds / fast.low_seconds)
        factor = math.exp(math.hypot(*map(math.log, margins)) / 2)
        return replace(ratio, low=value / factor, high=value * factor)
    return ratio


def speed_ups(
    run: Run, slow: str = RELAXATION, fast: str = DIRECT, kind: str | None = None
) -> dict[int, Ratio]:
    """Return the ratio of two methods' times at each size that both have, of one kind or any."""
    slower = cases_of(run, slow, kind)
    faster = cases_of(run, fast, kind)
    return {n: ratio_of(run, slower[n], faster[n]) for n in slower if n in faster}


def at_largest_size(ratios: dict[int, Ratio]) -> tuple[int, Ratio]:
    """Return the largest size and its ratio."""
    return max(ratios), ratios[max(ratios)]


def in_papers_range(ratios: dict[int, Ratio]) -> dict[int, Ratio]:
    """Return the ratios at good sizes in the range of the paper's own times."""
    return {n: ratio for n, ratio in ratios.items() if size_class(n) == "good" and 100 <= n <= 450}


@dataclass(frozen=True)
class Crossing:
    """The N at which the fitted speed-up reaches a factor, with its 95% interval."""

    factor: int
    n: float
    low: float
    high: float
    is_extrapolated: bool

    def __str__(self) -> str:
        n, low, high = (f"{float(f'{size:.2g}'):.0f}" for size in (self.n, self.low, self.high))
        if self.is_extrapolated:
            return f"{self.factor}x would need N = {n} (an extrapolation)"
        return f"{self.factor}x is reached at N = {n} ({low} to {high})"


@dataclass(frozen=True)
class SpeedUpCurve:
    """A power law fitted to the speed-up at the good sizes from ``first`` to ``last``.

    ``intercept`` and ``margin`` are in natural logarithms. Another run's curve should lie within
    the margin.
    """

    slope: float
    intercept: float
    margin: float
    first: int
    last: int

    def at(self, n: float) -> float:
        return math.exp(self.intercept + self.slope * math.log(n))

    def crossing(self, factor: int) -> Crossing:
        n = math.exp((math.log(factor) - self.intercept) / self.slope)
        spread = math.exp(self.margin / self.slope)
        return Crossing(factor, n, n / spread, n * spread, not self.first <= n <= self.last)


def speed_up_curve(run: Run) -> SpeedUpCurve | None:
    """Fit the speed-up at good sizes, if three of them are quiet and it rises with N."""
    quiet = {n: ratio for n, ratio in speed_ups(run, kind="good").items() if not ratio.is_busy}
    ratios = {n: ratio for n, ratio in quiet.items() if n * _FITTED_SPAN >= max(quiet)}
    if len(ratios) < 3 or max(ratios) < 1.5 * min(ratios):
        return None
    x = np.log(list(ratios))
    y = np.log([ratio.value for ratio in ratios.values()])
    slope, intercept = map(float, np.polyfit(x, y, 1))
    if slope < _LEAST_SLOPE:
        return None

    df = len(x) - 2
    scatter = math.sqrt(np.sum((y - intercept - slope * x) ** 2) / df)
    of_line = t_quantile(df, 0.025) * scatter / math.sqrt(len(x))
    # All the sizes of a method share its processes, so their margins do not average out.
    of_run = statistics.median(math.log(ratio.high / ratio.low) / 2 for ratio in ratios.values())
    return SpeedUpCurve(slope, intercept, math.hypot(of_line, of_run), min(ratios), max(ratios))


def crossings(run: Run) -> list[Crossing]:
    """Return where the speed-up reaches each end of the paper's range, if a curve can be fitted."""
    curve = speed_up_curve(run)
    return [curve.crossing(LEAST_CLAIMED), curve.crossing(MOST_CLAIMED)] if curve else []


@dataclass(frozen=True)
class EarlyStop:
    """The speed-up over a relaxation that stops once its largest error is the direct method's.

    Its rms error is then still ``rms_ratio`` times the direct method's.
    """

    n: int
    ratio: Ratio
    rms_ratio: float

    def __str__(self) -> str:
        left = f"which leaves over-relaxation {self.rms_ratio:.2g}x the rms error"
        return f"{self.ratio} at N = {self.n}, {left}"


@functools.cache
def _sweeps_to_reach(n: int, error: float) -> tuple[int, float] | None:
    """Return the sweeps and the rms error at the loosest tolerance that is within an error."""
    problem = make_problem((n, n))
    for tol in _TOLERANCES:
        solver = lensmass.plan(RELAXATION, (n, n), spacing=problem.spacing, tol=tol)
        solution = solver.solve(*problem.clean)
        errors = solution.values - problem.truth
        # The last 1% is not asked for, since the error may only creep down to its limit.
        if solution.iterations and abs(errors).max() <= 1.01 * error:
            return solution.iterations, float(errors.std())
    return None


def speed_up_at_equal_accuracy(run: Run, n: int) -> EarlyStop | None:
    """Stop relaxation when its largest error is the direct method's, or as small as it gets.

    Every sweep costs the same, so its time is its share of the sweeps that the run timed.
    """
    relaxed = cases_of(run, RELAXATION)[n]
    direct = cases_of(run, DIRECT)[n]
    if not (relaxed.iterations and relaxed.error and direct.error and direct.rms_error):
        return None
    reached = _sweeps_to_reach(n, max(relaxed.error, direct.error))
    if reached is None:
        return None
    sweeps, rms_error = reached
    ratio = ratio_of(run, relaxed, direct).scaled(sweeps / relaxed.iterations)
    return EarlyStop(n, ratio, rms_error / direct.rms_error)
