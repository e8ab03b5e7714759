"""The decision rule. Its unit of evidence is one pair of processes, never one sample.

A process has a bias of its own that no number of samples removes, so each fresh pair gives one
log ratio. Their 20% trimmed mean and its Tukey-McLaughlin interval shrug off a stray pair.
"""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Literal

from .student import t_quantile

State = Literal["open", "pass", "regression", "unclear"]

LOOKS = (6, 9, 13, 19, 28, 42, 64, 96)  # the numbers of pairs at which the evidence is judged
MOST_PAIRS = LOOKS[-1]
_PASS_RISK = 0.012  # that a case at its limit passes
_ALARM_RISK = 0.01  # that any case at its limit is called a regression
_START_LIMIT = 1.5  # loose, since a set-up or a first call is timed only once in a pair


class Measure(Enum):
    """What is compared, with what says most first."""

    CALL = "typical call"
    TOTAL = "total time"
    SET_UP = "set-up"
    FIRST_CALL = "first set-up and call"
    FIRST_USE = "first use in a process"


@dataclass(frozen=True)
class Interval:
    """For the logarithm of the ratio head / base."""

    centre: float
    low: float
    high: float


def interval(log_ratios: Sequence[float], risk: float) -> Interval:
    """``risk`` is that of each end."""
    count = len(log_ratios)
    trimmed = count // 5
    kept = sorted(log_ratios)[trimmed : count - trimmed]
    centre = statistics.fmean(kept)
    if count < 2:
        return Interval(centre, -math.inf, math.inf)
    # The variance is that of the sample with each trimmed value moved to the nearest one kept.
    winsorised = [kept[0]] * trimmed + kept + [kept[-1]] * trimmed
    mean = statistics.fmean(winsorised)
    squares = math.fsum((each - mean) ** 2 for each in winsorised)
    freedom = len(kept) - 1
    margin = t_quantile(freedom, risk) * math.sqrt(squares / len(kept) / freedom)
    return Interval(centre, centre - margin, centre + margin)


def looks_up_to(most_pairs: int) -> list[int]:
    looks = list(LOOKS)
    while looks[-1] < most_pairs:
        looks.append(looks[-1] * 3 // 2)
    # Two looks at least, since a regression must be confirmed by the pairs after one.
    earlier = [look for look in looks if look < most_pairs] or [most_pairs * 2 // 3]
    return [*earlier, most_pairs]


@dataclass
class Trial:
    """Is the ratio above ``limit``? Feed it one log ratio for each pair until it is not open.

    Each risk is shared among the looks. A suite passes only if all its ``cases`` do, so a pass
    needs no correction for their number. A regression does, since any one of them fails the suite.
    """

    limit: float
    cases: int = 1
    most_pairs: int = MOST_PAIRS
    state: State = "open"
    log_ratios: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._looks = looks_up_to(self.most_pairs)

    @property
    def estimate(self) -> Interval:
        return interval(self.log_ratios, _PASS_RISK / len(self._looks))

    def add(self, log_ratio: float) -> None:
        self.log_ratios.append(log_ratio)  # even once it is decided, for a better estimate
        if self.state != "open" or len(self.log_ratios) not in self._looks:
            return
        if self.estimate.high <= math.log(self.limit):
            self.state = "pass"
        elif self._is_over_the_limit() and self._is_confirmed():
            self.state = "regression"
        elif len(self.log_ratios) == self.most_pairs:
            self.state = "unclear"

    def _is_over_the_limit(self) -> bool:
        risk = _ALARM_RISK / len(self._looks) / self.cases
        return interval(self.log_ratios, risk).low > math.log(self.limit)

    def _is_confirmed(self) -> bool:
        """A slow spell can last for several pairs, so those since the last look must agree."""
        look = self._looks.index(len(self.log_ratios))
        if look == 0:
            return False
        newest = self.log_ratios[self._looks[look - 1] :]
        return statistics.median(newest) > math.log(self.limit)


@dataclass(frozen=True)
class Ruling:
    """``slower`` is the measure that makes a case a regression. With none unclear, it passes."""

    slower: Measure | None = None
    unclear: Sequence[Measure] = ()
    is_faster: bool = False


class Hearing:
    """One case, with a trial for each measure. Any regression fails it, and all must pass."""

    weighs_metrics = True  # a worse error, iteration count or memory is a regression too

    def __init__(self, limit: float, cases: int = 1, most_pairs: int = MOST_PAIRS) -> None:
        self.trials = {
            measure: Trial(max(limit, _START_LIMIT), cases, most_pairs) for measure in Measure
        }
        for measure in (Measure.CALL, Measure.TOTAL):
            self.trials[measure] = Trial(limit, cases, most_pairs)

    @property
    def estimate(self) -> Interval:
        """Of the typical call."""
        return self.trials[Measure.CALL].estimate

    def add(self, log_ratios: Mapping[Measure, float]) -> None:
        for measure, log_ratio in log_ratios.items():
            self.trials[measure].add(log_ratio)

    def _measures(self, state: State) -> list[Measure]:
        trials = self.trials.items()
        return [measure for measure, trial in trials if trial.log_ratios and trial.state == state]

    def ruling(self) -> Ruling | None:
        """None while more pairs are needed."""
        slower = self._measures("regression")
        waiting = self._measures("open")
        if slower and Measure.CALL not in waiting:  # the typical call says most, so await it
            return Ruling(slower[0])
        return None if waiting else Ruling(unclear=self._measures("unclear"))
