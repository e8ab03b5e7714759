"""The decision rule. Its unit of evidence is one pair of processes, never one sample.

A process has a bias of its own that no number of samples removes, so each fresh pair gives one
log ratio. Their 20% trimmed mean and its Tukey-McLaughlin interval shrug off a stray pair.

A few pairs say little of their own variance, and that is what makes an early interval wide. So the
cases of a suite lend each other theirs, as in the moderated t of Smyth (2004).
"""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cache
from typing import Literal

Standing = Literal["open", "within", "beyond", "unclear"]
"""Of a ratio, against its limit."""

LOOKS = (4, 6, 8, 12, 18, 28, 42, 64, 96)  # the numbers of pairs at which the evidence is judged
MOST_PAIRS = LOOKS[-1]
PAIRS_FOR_A_FIGURE = 18  # the most that are spent on what cannot change the status
_PASS_RISK = 0.012  # that a case at its limit passes
_ALARM_RISK = 0.01  # that any case at its limit is called a regression
_START_LIMIT = 1.5  # loose, since a set-up or a first call is timed only once in a pair
_LEAST_LENDERS = 8
_MOST_LENT = 12  # degrees of freedom
# Of the risk. A noisy case may look quiet by chance, and then borrows too small a variance.
_BORROWERS_SHARE = 0.2
_LEAST_VARIANCE = 1e-12  # since its logarithm is taken


class Measure(Enum):
    """What is compared, with what says most first."""

    CALL = "typical call"
    TOTAL = "total time"
    SET_UP = "set-up"
    FIRST_CALL = "first set-up and call"
    FIRST_USE = "first use in a process"


Series = Mapping[Measure, Sequence[float]]
"""One case's log ratios of head over base, with one for each pair."""


def _tail(angle: float, freedom: int) -> float:
    """P(T > t) for t = sqrt(freedom) tan(angle), by the finite series for whole freedoms."""
    is_odd = freedom % 2 == 1
    term = math.cos(angle) if is_odd else 1.0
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
    """The value that Student's T exceeds with probability ``risk``, which is under a half.

    SciPy has it, but checking a suite should not have to import SciPy.
    """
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


@dataclass(frozen=True)
class Variance:
    """Of one pair's log ratio, known to so many degrees of freedom."""

    value: float = 0.0
    freedom: int = 0

    def moderated_by(self, lent: "Variance") -> "Variance":
        """A case that is noisier than the rest keeps its own variance."""
        freedom = self.freedom + lent.freedom
        pooled = (self.freedom * self.value + lent.freedom * lent.value) / freedom
        return Variance(max(pooled, self.value), freedom)


NOTHING_LENT = Variance()


def _trimmed(log_ratios: Sequence[float]) -> tuple[float, Variance]:
    """The trimmed mean, and the variance that its interval goes by."""
    count = len(log_ratios)
    trimmed = count // 5
    kept = sorted(log_ratios)[trimmed : count - trimmed]
    # The variance is that of the sample with each trimmed value moved to the nearest one kept.
    winsorised = [kept[0]] * trimmed + kept + [kept[-1]] * trimmed
    mean = statistics.fmean(winsorised)
    squares = math.fsum((each - mean) ** 2 for each in winsorised)
    freedom = len(kept) - 1
    return statistics.fmean(kept), Variance(squares * count / len(kept) / max(freedom, 1), freedom)


def _log_shortfall(freedom: int) -> float:
    """By how much the logarithm of a sample's variance is too low, on average."""
    return 1 / freedom + 1 / (3 * freedom**2)


def _log_scatter(freedom: int) -> float:
    """The variance of that logarithm."""
    return 2 / freedom + 2 / freedom**2 + 4 / (3 * freedom**3)


def lent_by(cases: Sequence[Series]) -> dict[Measure, Variance]:
    """The cases' common variance. The more alike theirs are, the more freedom it has.

    Only the first pairs count. Every case has those, whereas only noisy ones have more.
    """
    first = LOOKS[0]
    lent = {}
    for measure in Measure:
        series = [each[measure][:first] for each in cases if len(each.get(measure, ())) >= first]
        if len(series) < _LEAST_LENDERS:
            continue
        variances = [_trimmed(each)[1] for each in series]
        logs = [math.log(max(each.value, _LEAST_VARIANCE)) for each in variances]
        own = variances[0].freedom
        # What chance does not explain of their scatter is a real difference between the cases.
        unexplained = statistics.variance(logs) - _log_scatter(own)
        allowed = range(1, min(_MOST_LENT, len(series) // 2) + 1)
        freedom = max((each for each in allowed if _log_scatter(each) >= unexplained), default=0)
        if freedom:
            centre = statistics.fmean(logs) + _log_shortfall(own) - _log_shortfall(freedom)
            lent[measure] = Variance(math.exp(centre), freedom)
    return lent


@dataclass(frozen=True)
class Interval:
    """For the logarithm of the ratio head / base."""

    centre: float
    low: float
    high: float


def interval(log_ratios: Sequence[float], risk: float, lent: Variance = NOTHING_LENT) -> Interval:
    """``risk`` is that of each end."""
    centre, own = _trimmed(log_ratios)
    if not own.freedom:
        return Interval(centre, -math.inf, math.inf)
    variance = own.moderated_by(lent)
    if lent.freedom:
        risk *= _BORROWERS_SHARE
    margin = t_quantile(variance.freedom, risk) * math.sqrt(variance.value / len(log_ratios))
    return Interval(centre, centre - margin, centre + margin)


def looks_up_to(most_pairs: int) -> list[int]:
    looks = list(LOOKS)
    while looks[-1] < most_pairs:
        looks.append(looks[-1] * 3 // 2)
    return [*(look for look in looks if look < most_pairs), most_pairs]


class Trial:
    """Is a ratio beyond ``limit``? Show it the log ratios as they come, until it is not open.

    Each risk is shared among the looks. A suite passes only if all its ``cases`` do, so a pass
    needs no correction for their number. A regression does, since any one of them fails the suite.
    """

    def __init__(self, limit: float, cases: int = 1, most_pairs: int = MOST_PAIRS) -> None:
        self._limit = math.log(limit)
        self._cases = cases
        self._looks = looks_up_to(most_pairs)
        self._seen = 0  # pairs, at the last look
        self.state: Standing = "open"
        self._lent = NOTHING_LENT

    @property
    def next_look(self) -> int:
        return next((look for look in self._looks if look > self._seen), self._seen + 1)

    def estimate(self, log_ratios: Sequence[float]) -> Interval:
        return interval(log_ratios, _PASS_RISK / len(self._looks), self._lent)

    def judge(self, log_ratios: Sequence[float], lent: Variance = NOTHING_LENT) -> None:
        self._lent = lent
        if len(log_ratios) < self.next_look:
            return
        if self.state == "open":
            self.state = self._look(log_ratios)
        self._seen = len(log_ratios)

    def _look(self, log_ratios: Sequence[float]) -> Standing:
        if self.estimate(log_ratios).high <= self._limit:
            return "within"
        risk = _ALARM_RISK / len(self._looks) / self._cases
        is_beyond = interval(log_ratios, risk, self._lent).low > self._limit
        # A slow spell can last for several pairs, so those since the last look must agree.
        is_confirmed = self._seen and statistics.median(log_ratios[self._seen :]) > self._limit
        if is_beyond and is_confirmed:
            return "beyond"
        return "unclear" if len(log_ratios) >= self._looks[-1] else "open"


@dataclass(frozen=True)
class Ruling:
    """``slower`` is the measure that makes a case a regression. With none unclear, it passes."""

    slower: Measure | None = None
    unclear: Sequence[Measure] = ()
    is_faster: bool = False


class Hearing:
    """One case, with a trial for each measure. Any regression fails it, and all must pass.

    ``gain`` is the trial of whether its typical call is faster, by the same rule.
    """

    weighs_metrics = True  # a worse error, iteration count or memory is a regression too

    def __init__(self, limit: float, cases: int = 1, most_pairs: int = MOST_PAIRS) -> None:
        self.limit = limit
        limits = dict.fromkeys(Measure, max(limit, _START_LIMIT))
        limits[Measure.CALL] = limits[Measure.TOTAL] = limit
        self._trials = {each: Trial(limits[each], cases, most_pairs) for each in Measure}
        self.call = self._trials[Measure.CALL]
        self.gain = Trial(limit, cases, most_pairs)

    def judge(self, series: Series, lent: Mapping[Measure, Variance]) -> Ruling | None:
        """Return None while more pairs are needed."""
        for measure, log_ratios in series.items():
            self._trials[measure].judge(log_ratios, lent.get(measure, NOTHING_LENT))
        reversed_ratios = [-each for each in series[Measure.CALL]]
        self.gain.judge(reversed_ratios, lent.get(Measure.CALL, NOTHING_LENT))
        states = {measure: self._trials[measure].state for measure in Measure if measure in series}
        return self._ruling(states, series[Measure.CALL])

    def _ruling(self, states: Mapping[Measure, Standing], calls: Sequence[float]) -> Ruling | None:
        slower = [measure for measure, state in states.items() if state == "beyond"]
        if slower and self.call.state != "open":  # the typical call says most, so await it
            return Ruling(slower[0])
        looks_faster = self.call.estimate(calls).centre < -math.log(self.limit)
        awaits_gain = looks_faster and self.gain.state == "open" and len(calls) < PAIRS_FOR_A_FIGURE
        if "open" in states.values() or awaits_gain:
            return None
        unclear = [measure for measure, state in states.items() if state == "unclear"]
        return Ruling(unclear=unclear, is_faster=self.gain.state == "beyond")
