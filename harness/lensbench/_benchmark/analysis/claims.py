"""The one rule that gives a claim its verdict, and the paper's claims about time and memory."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, NamedTuple

import msgspec

from lensbench._benchmark.cases.built_in import (
    DIRECT,
    KERNEL,
    RELAXATION,
    TUNED_DIRECT,
    TUNED_RELAXATION,
)
from lensbench._benchmark.sweep.results import Run
from lensbench._benchmark.sweep.sizes import FULL_REACH, PAPER_N, PAPER_SECONDS
from lensbench._output.reading import read_json
from lensbench._output.tables import MISSING, Table, counted, duration, marked, memory, some_of

from .orders import TOO_FEW, fit
from .speed_up import (
    LEAST_CLAIMED,
    Ratio,
    at_largest_size,
    cases_of,
    in_papers_range,
    ratio_of,
    speed_up_at_equal_accuracy,
    speed_up_curve,
    speed_ups,
)

Judgement = Literal[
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


class Estimate(NamedTuple):
    """A measured number, its 95% interval, and the largest N that it rests on."""

    value: float
    low: float
    high: float
    n: int | None = None


def exact(value: float, n: int | None = None) -> Estimate:
    """Return the estimate of a number that every run gives alike."""
    return Estimate(value, value, value, n)


@dataclass(frozen=True)
class Claim:
    """One row of claims.json. docs/formats.md describes the fields."""

    claim: str
    published: str
    rule: str
    measured: str = "not in this run"
    holds: bool | None = None
    verdict: Judgement = "not measured"
    value: float | None = None
    low: float | None = None
    high: float | None = None
    n: int | None = None
    in_paper: bool = True

    def unjudged(self, measured: str, estimate: Estimate, verdict: Judgement) -> "Claim":
        """Return the claim with what was measured, and the reason that this decides nothing."""
        return replace(self, measured=measured, verdict=verdict, **estimate._asdict())

    def judged(
        self,
        measured: str,
        estimate: Estimate,
        least: float = -math.inf,
        most: float = math.inf,
        *,
        near: float = NEAR,
        effect_remains: bool = False,
        undecided: Judgement = "too noisy to tell",
    ) -> "Claim":
        """Give a verdict if the whole interval is from ``least`` to ``most``, or none of it is.

        ``effect_remains`` says that a figure tied to 1999's machines still has its cause.
        """
        verdict: Judgement = "does not hold"
        if least <= estimate.low and estimate.high <= most:
            verdict = "holds"
        elif least <= estimate.high and estimate.low <= most:
            return self.unjudged(measured, estimate, undecided)
        elif least / near <= estimate.value <= most * near:
            verdict = "near miss"
        elif effect_remains:
            verdict = "has moved"
        return replace(self.unjudged(measured, estimate, verdict), holds=verdict == "holds")

    def judged_by_ratio(
        self, measured: str, ratio: Ratio, n: int, least: float, most: float = math.inf
    ) -> "Claim":
        if ratio.is_biased:
            return self.unjudged(measured, _estimate(ratio, n), "too busy to tell")
        # A rule with two ends is about the size of an effect, which may outlast that size.
        remains = most < math.inf and ratio.value > 1.5
        return self.judged(measured, _estimate(ratio, n), least, most, effect_remains=remains)


def _estimate(ratio: Ratio, n: int) -> Estimate:
    return Estimate(ratio.value, ratio.low, ratio.high, n)


def claim_table(claims: Sequence[Claim]) -> Table:
    """Return the table of those rows that are claims of the paper's."""
    rows = [
        [claim.claim, claim.published, claim.measured, claim.rule, claim.verdict]
        for claim in claims
        if claim.in_paper
    ]
    header = ["claim", "published", "measured", "holds if", "verdict"]
    note = (
        "Ranges are 95% intervals. A claim holds if its whole interval meets the rule, and gets no "
        f"verdict if the interval straddles it. A near miss is within a factor of {NEAR} of its "
        'rule. "Has moved" means that the effect is still there, but its size differs from the '
        "paper's, as one would expect on today's hardware."
    )
    return Table("The claims of Lombardi & Bertin (1999)", header, rows, note, columns=100)


def _order_claim(claim: Claim, run: Run, method: str, least: float, most: float) -> Claim:
    cases = cases_of(run, method, "good" if method == DIRECT else None)
    if not cases:
        return claim
    order = fit(list(cases.values()))
    if not order.is_clear:
        return replace(claim, measured=f"{counted(len(cases), 'size')} timed", verdict=TOO_FEW)
    measured = f"exponent {order}, N = {order.first} to {order.last}"
    if order.left_out:
        left_out = some_of([str(n) for n in order.left_out], most=6)
        measured += f". Left out, as across a step in the cost: {left_out}"
    estimate = Estimate(order.exponent, order.low, order.high, int(order.last or 0))
    return claim.judged(measured, estimate, least, most, near=1, undecided=TOO_FEW)


def order_claims(run: Run) -> list[Claim]:
    claims = []
    relaxation = RELAXATION if cases_of(run, RELAXATION) else TUNED_RELAXATION
    for method, name, order, least, most in (
        (KERNEL, "The kernel's", "N^4", 3.5, 4.5),
        (relaxation, "Over-relaxation's", "N^3", 2.5, 3.5),
        (DIRECT, "The direct method's", "N^2 log N", 1.8, 2.5),
    ):
        claim = Claim(f"{name} order", order, f"exponent from {least} to {most}")
        claims.append(_order_claim(claim, run, method, least, most))
    return claims


def speed_up_claim(run: Run) -> Claim:
    """Judge the speed-up at the largest good N timed. It grows with N, and the paper names none."""
    rule = f"{LEAST_CLAIMED}x at the largest good N timed"
    claim = Claim("Direct is faster than over-relaxation", "100 to 1000 times", rule)
    if not (ratios := speed_ups(run, kind="good")):
        return claim
    n, ratio = at_largest_size(ratios)
    measured = f"{ratio} at N = {n}"
    claim = claim.judged_by_ratio(measured, ratio, n, LEAST_CLAIMED)
    # A run that stops early cannot refute a speed-up that is still rising.
    may_yet_hold = n < 300 or (n < FULL_REACH and speed_up_curve(run) is not None)
    if claim.holds is False and may_yet_hold:
        return replace(claim, holds=None, verdict=TOO_FEW)
    return claim


def _other_speed_ups(run: Run) -> list[Claim]:
    """Return what a referee would ask for next. The paper claims none of it."""

    def row(
        name: str, measured: str | None = None, ratio: Ratio | None = None, n: int = 0
    ) -> Claim:
        claim = Claim(f"The same, {name}", MISSING, MISSING, in_paper=False)
        if measured is None or ratio is None:
            return claim
        return claim.unjudged(measured, _estimate(ratio, n), "no claim")

    ratios = speed_ups(run)
    at_400 = ratios.get(PAPER_N)
    rows = [row(f"at N = {PAPER_N}", str(at_400), at_400, PAPER_N)]

    relaxed = cases_of(run, RELAXATION)
    n = max((n for n in in_papers_range(ratios) if relaxed[n].error), default=0)
    stop = speed_up_at_equal_accuracy(run, n) if n else None
    rows.append(row("stopped at equal accuracy", str(stop), stop.ratio if stop else None, n))

    for which, fast in (("both", TUNED_DIRECT), ("only over-relaxation", DIRECT)):
        tuned = in_papers_range(speed_ups(run, TUNED_RELAXATION, fast))
        n = max(tuned, default=0)
        measured = f"{TUNED_RELAXATION} over {fast}: {tuned.get(n)} at N = {n}"
        rows.append(row(f"{which} tuned", measured, tuned.get(n), n))
    return rows


def _time_at_400(run: Run) -> Claim:
    claim = Claim(f"Time at N = {PAPER_N}", "about 1 s", "at most 2 s")
    if not (case := cases_of(run, DIRECT).get(PAPER_N)):
        return claim
    is_busy = case.state == "busy"
    low = case.low_seconds or case.time
    high = case.high_seconds or case.time
    measured = marked(duration(case.time), is_busy)
    claim = claim.judged(measured, Estimate(case.time, low, high, PAPER_N), most=2)
    if is_busy and not claim.holds:  # a busy time is only an upper bound
        return replace(claim, holds=None, verdict="too busy to tell")
    return claim


def bad_size_claim(run: Run) -> Claim:
    claim = Claim("N = 121 against 122", "2.942 s and 0.232 s: 12.7x", "ratio within a factor of 2")
    cases = cases_of(run, DIRECT)
    if 121 not in cases or 122 not in cases:
        return claim
    ratio = ratio_of(run, cases[121], cases[122])
    published = PAPER_SECONDS[121] / PAPER_SECONDS[122]
    measured = f"{duration(cases[121].time)} and {duration(cases[122].time)}: {ratio}"
    return claim.judged_by_ratio(measured, ratio, 121, published / 2, published * 2)


def _better_transform(run: Run) -> Claim:
    rule = f"another algorithm, {TUNED_DIRECT}, gains 4x at the last good N to 450"
    claim = Claim("A better use of the FFT gains more", "a factor of 4", rule)
    if not (gains := in_papers_range(speed_ups(run, DIRECT, TUNED_DIRECT))):
        return claim
    n, gain = at_largest_size(gains)
    measured = (
        f"{gain} at N = {n}, by another algorithm: {TUNED_DIRECT} does more than use the FFT better"
    )
    return claim.judged_by_ratio(measured, gain, n, 4)


def _kernel_limit(run: Run) -> Claim:
    claim = Claim(
        "Memory limits the kernel", "N of about 50", "the largest N that fits is under 100"
    )
    known = [case for case in cases_of(run, KERNEL).values() if case.peak_bytes]
    if not known or not run.machine.memory_gb:
        return claim
    bytes_over_n4 = (known[-1].peak_bytes or 0) / known[-1].n ** 4
    largest = int((run.machine.memory_gb * 2**30 / bytes_over_n4) ** 0.25)
    at_fifty = memory(bytes_over_n4 * 50**4)
    text = f"{at_fifty} at N = 50; N = {largest} fills {run.machine.memory_gb} GB"
    estimate = exact(largest, known[-1].n)
    return claim.judged(text, estimate, most=99, effect_remains=largest < PAPER_N)


def timing_claims(run: Run) -> list[Claim]:
    speed_up = [speed_up_claim(run), *_other_speed_ups(run)]
    direct = [_time_at_400(run), bad_size_claim(run), _better_transform(run)]
    return [*order_claims(run), *speed_up, *direct, _kernel_limit(run)]


def claims_in(folder: Path, run: Run) -> list[Claim]:
    """Return the claims that `paper` saved. Those about times are judged anew: a run may grow."""
    path = folder / "claims.json"
    if not path.is_file() or run.settings.field != "square" or run.settings.problem:
        return []
    try:
        saved = msgspec.convert(read_json(path)["claims"], list[Claim])
    except (ValueError, TypeError, KeyError):
        warnings.warn(f"The report has no claims, since {path} is damaged.", stacklevel=2)
        return []
    anew = {claim.claim: claim for claim in timing_claims(run)}
    return [anew.get(claim.claim, claim) for claim in saved]
