"""A claim, what was measured for it, and the one rule by which that becomes its verdict."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from lensbench._benchmark.sweep.results import Measurement, Run
from lensbench._output.tables import Table, marked, times

Verdict = Literal[
    "holds",
    "near miss",
    "has moved",
    "does not hold",
    "no claim",
    "not measured",
    "too few sizes to tell",
    "too noisy to tell",
    "too busy to tell",
]
NEAR = 1.25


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
        value, low, high = (factor * each for each in (self.value, self.low, self.high))
        return replace(self, value=value, low=low, high=high, fastest=fastest)


def ratio_of(run: Run, slow: Measurement, fast: Measurement) -> Ratio:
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


@dataclass(frozen=True)
class Claim:
    """``holds`` is true only if the rule is met, and None if nothing was judged."""

    claim: str
    published: str
    rule: str
    measured: str = "not in this run"
    holds: bool | None = None
    verdict: Verdict = "not measured"

    def judged(
        self,
        measured: str,
        value: float,
        low: float = -math.inf,
        high: float = math.inf,
        *,
        near: float = NEAR,
        effect_remains: bool = False,
    ) -> "Claim":
        """``effect_remains`` says that a figure tied to 1999's machines still has its cause."""
        verdict: Verdict = "does not hold"
        if low <= value <= high:
            verdict = "holds"
        elif low / near <= value <= high * near:
            verdict = "near miss"
        elif effect_remains:
            verdict = "has moved"
        return replace(self, measured=measured, holds=verdict == "holds", verdict=verdict)

    def judged_beyond_noise(
        self, measured: str, ratio: Ratio, low: float, high: float = math.inf
    ) -> "Claim":
        """Give a verdict only if the whole interval meets the rule, or none of it does."""
        if ratio.is_biased:
            return replace(self, measured=measured, verdict="too busy to tell")
        if ratio.low < low <= ratio.high or ratio.low <= high < ratio.high:
            return replace(self, measured=measured, verdict="too noisy to tell")
        # A rule with two ends is about the size of an effect, which may outlast that size.
        remains = high < math.inf and ratio.value > 1.5
        return self.judged(measured, ratio.value, low, high, effect_remains=remains)


def claim_table(claims: Sequence[Claim]) -> Table:
    rows = [[each.claim, each.published, each.measured, each.rule, each.verdict] for each in claims]
    header = ["claim", "published", "measured", "holds if", "verdict"]
    note = (
        f'A near miss is within a factor of {NEAR} of its rule. "Has moved" means that the effect '
        "is still there, but its size differs from the paper's, as one would expect on today's "
        'hardware. Ranges are 95% intervals. "Too noisy" means that one straddles the rule, and '
        '"too busy" that a time had no quiet samples.'
    )
    return Table("The claims of Lombardi & Bertin (1999)", header, rows, note, columns=100)
