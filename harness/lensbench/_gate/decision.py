"""The decision rule. Its unit of evidence is one pair of processes, never one sample.

A process has a bias of its own that no number of samples removes, so each fresh pair gives one
log ratio. Their 20% trimmed mean and its Tukey-McLaughlin interval shrug off a stray pair.

A few pairs say little of their own variance, and that is what makes an early interval wide. So the
cases of a suite pool theirs in a prior, as in the moderated t of Smyth (2004).
"""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Literal

from lensbench._timing.student import t_quantile

TestState = Literal["open", "within", "beyond", "unclear"]
"""The state of a sequential test of a ratio against its limit."""

LOOKS = (4, 6, 8, 12, 18, 28, 42, 64, 96)  # the numbers of pairs at which the evidence is judged
MOST_PAIRS = LOOKS[-1]
MOST_PAIRS_FOR_AN_ESTIMATE = 18  # the most that are spent on what cannot change the status
_PASS_RISK = 0.012  # that a case at its limit passes
_ALARM_RISK = 0.01  # that any case at its limit is called a regression
_START_LIMIT = 1.5  # loose, since a set-up or a first call is timed only once in a pair
_LEAST_FOR_A_PRIOR = 8
_MOST_PRIOR_DF = 12  # degrees of freedom
# Of the risk. A noisy case may look quiet by chance, and then borrows too small a variance.
_RISK_WITH_A_PRIOR = 0.2
_LEAST_VARIANCE = 1e-12  # since its logarithm is taken


class Measure(Enum):
    """A quantity that the gate compares, such as the time of a typical call."""

    CALL = "typical call"
    TOTAL = "total time"
    SET_UP = "set-up"
    FIRST_CALL = "first set-up and call"
    FIRST_USE = "first use in a process"


Series = Mapping[Measure, Sequence[float]]
"""One case's log ratios of head over base, with one for each pair."""


@dataclass(frozen=True)
class Variance:
    """The variance of one pair's log ratio, with its degrees of freedom."""

    value: float = 0.0
    df: int = 0

    def moderated_by(self, prior: "Variance") -> "Variance":
        """A case that is noisier than the rest keeps its own variance."""
        df = self.df + prior.df
        pooled = (self.df * self.value + prior.df * prior.value) / df
        return Variance(max(pooled, self.value), df)


NO_PRIOR = Variance()


def _trimmed(log_ratios: Sequence[float]) -> tuple[float, Variance]:
    """The trimmed mean, and the variance that its interval goes by."""
    count = len(log_ratios)
    trimmed = count // 5
    kept = sorted(log_ratios)[trimmed : count - trimmed]
    # The variance is that of the sample with each trimmed value moved to the nearest one kept.
    winsorised = [kept[0]] * trimmed + kept + [kept[-1]] * trimmed
    mean = statistics.fmean(winsorised)
    squares = math.fsum((ratio - mean) ** 2 for ratio in winsorised)
    df = len(kept) - 1
    return statistics.fmean(kept), Variance(squares * count / len(kept) / max(df, 1), df)


def _log_shortfall(df: int) -> float:
    """Return the mean amount by which the logarithm of a sample variance is too low."""
    return 1 / df + 1 / (3 * df**2)


def _log_scatter(df: int) -> float:
    """The variance of that logarithm."""
    return 2 / df + 2 / df**2 + 4 / (3 * df**3)


def prior_variances(cases: Sequence[Series]) -> dict[Measure, Variance]:
    """The cases' common variance. The more alike theirs are, the higher its df.

    Only the first pairs count. Every case has those, whereas only noisy ones have more.
    """
    first = LOOKS[0]
    prior = {}
    for measure in Measure:
        series = [case[measure][:first] for case in cases if len(case.get(measure, ())) >= first]
        if len(series) < _LEAST_FOR_A_PRIOR:
            continue
        variances = [_trimmed(evidence)[1] for evidence in series]
        logs = [math.log(max(variance.value, _LEAST_VARIANCE)) for variance in variances]
        own = variances[0].df
        # What chance does not explain of their scatter is a real difference between the cases.
        unexplained = statistics.variance(logs) - _log_scatter(own)
        allowed = range(1, min(_MOST_PRIOR_DF, len(series) // 2) + 1)
        df = max((limit for limit in allowed if _log_scatter(limit) >= unexplained), default=0)
        if df:
            centre = statistics.fmean(logs) + _log_shortfall(own) - _log_shortfall(df)
            prior[measure] = Variance(math.exp(centre), df)
    return prior


@dataclass(frozen=True)
class Interval:
    """An estimate of the logarithm of the ratio head / base, with its confidence interval."""

    centre: float
    low: float
    high: float


def interval(log_ratios: Sequence[float], risk: float, prior: Variance = NO_PRIOR) -> Interval:
    """Return the confidence interval whose ends each have this ``risk`` of error."""
    centre, own = _trimmed(log_ratios)
    if not own.df:
        return Interval(centre, -math.inf, math.inf)
    variance = own.moderated_by(prior)
    if prior.df:
        risk *= _RISK_WITH_A_PRIOR
    margin = t_quantile(variance.df, risk) * math.sqrt(variance.value / len(log_ratios))
    return Interval(centre, centre - margin, centre + margin)


def looks_up_to(most_pairs: int) -> list[int]:
    looks = list(LOOKS)
    while looks[-1] < most_pairs:
        looks.append(looks[-1] * 3 // 2)
    return [*(look for look in looks if look < most_pairs), most_pairs]


class SequentialTest:
    """A sequential test of whether a ratio is beyond ``limit``. Give it log ratios until it ends.

    Each risk is shared among the looks. A suite passes only if all its ``cases`` do, so a pass
    needs no correction for their number. A regression does, since any one of them fails the suite.
    """

    def __init__(self, limit: float, cases: int = 1, most_pairs: int = MOST_PAIRS) -> None:
        self._limit = math.log(limit)
        self._cases = cases
        self._looks = looks_up_to(most_pairs)
        self._seen = 0  # pairs, at the last look
        self.state: TestState = "open"
        self._prior = NO_PRIOR
        self._deciding: Interval | None = None

    @property
    def next_look(self) -> int:
        return next((look for look in self._looks if look > self._seen), self._seen + 1)

    def estimate(self, log_ratios: Sequence[float]) -> Interval:
        """Return the interval that decided the test or, while it is open, that of these pairs.

        The ratio is within its limit if the high end is, and beyond it if the low end is.
        """
        if self._deciding is not None:
            return self._deciding
        looks = len(self._looks)
        upper = interval(log_ratios, _PASS_RISK / looks, self._prior)
        lower = interval(log_ratios, _ALARM_RISK / looks / self._cases, self._prior)
        # A slow spell can last for several pairs, so those since the last look must agree.
        recent = statistics.median(log_ratios[self._seen :] or log_ratios)
        return Interval(upper.centre, min(lower.low, recent), upper.high)

    def judge(self, log_ratios: Sequence[float], prior: Variance = NO_PRIOR) -> None:
        self._prior = prior
        if self.state != "open" or len(log_ratios) < self.next_look:
            return
        estimate = self.estimate(log_ratios)
        if estimate.high <= self._limit:
            self.state = "within"
        elif estimate.low > self._limit and self._seen:  # the first look is never enough
            self.state = "beyond"
        elif len(log_ratios) >= self._looks[-1]:
            self.state = "unclear"
        self._seen = len(log_ratios)
        if self.state != "open":
            self._deciding = estimate


@dataclass(frozen=True)
class Decision:
    """The outcome of a case's tests. With no measure ``slower`` or ``unclear``, it passes."""

    slower: Measure | None = None
    unclear: Sequence[Measure] = ()
    is_faster: bool = False


class CaseTests:
    """The sequential tests of one case, one for each measure. All must pass for it to pass.

    ``gain`` is the test of whether its typical call is faster, by the same rule.
    """

    compares_metrics = True  # a worse error, iteration count or memory is a regression too

    def __init__(self, limit: float, cases: int = 1, most_pairs: int = MOST_PAIRS) -> None:
        self.limit = limit
        limits = dict.fromkeys(Measure, max(limit, _START_LIMIT))
        limits[Measure.CALL] = limits[Measure.TOTAL] = limit
        self._tests = {
            measure: SequentialTest(limits[measure], cases, most_pairs) for measure in Measure
        }
        self.call = self._tests[Measure.CALL]
        self.gain = SequentialTest(limit, cases, most_pairs)

    def judge(self, series: Series, prior: Mapping[Measure, Variance]) -> Decision | None:
        """Return None while more pairs are needed."""
        for measure, log_ratios in series.items():
            self._tests[measure].judge(log_ratios, prior.get(measure, NO_PRIOR))
        reversed_ratios = [-log_ratio for log_ratio in series[Measure.CALL]]
        self.gain.judge(reversed_ratios, prior.get(Measure.CALL, NO_PRIOR))
        states = {measure: self._tests[measure].state for measure in Measure if measure in series}
        return self._decision(states, series[Measure.CALL])

    def change(self, calls: Sequence[float]) -> Interval:
        """Return the interval of the typical call, from the test that decided what it is called."""
        if self.gain.state != "beyond":
            return self.call.estimate(calls)
        gain = self.gain.estimate(calls)
        return Interval(-gain.centre, -gain.high, -gain.low)

    def _decision(
        self, states: Mapping[Measure, TestState], calls: Sequence[float]
    ) -> Decision | None:
        slower = [measure for measure, state in states.items() if state == "beyond"]
        if slower and self.call.state != "open":  # the typical call says most, so await it
            return Decision(slower[0])
        looks_faster = self.call.estimate(calls).centre < -math.log(self.limit)
        awaits_gain = (
            looks_faster and self.gain.state == "open" and len(calls) < MOST_PAIRS_FOR_AN_ESTIMATE
        )
        if "open" in states.values() or awaits_gain:
            return None
        unclear = [measure for measure, state in states.items() if state == "unclear"]
        return Decision(unclear=unclear, is_faster=self.gain.state == "beyond")
