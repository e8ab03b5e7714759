"""Each claim with its published value, today's value, and the rule that gives its verdict."""

import functools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import msgspec
import numpy as np

import lensmass
from lensbench._benchmark.cases.built_in import (
    DIRECT,
    KERNEL,
    RELAXATION,
    TUNED_DIRECT,
    TUNED_RELAXATION,
)
from lensbench._benchmark.cases.problems import make_problem
from lensbench._benchmark.sweep.results import Measurement, Run, label_of
from lensbench._benchmark.sweep.sizes import PAPER_N, PAPER_SECONDS, size_class
from lensbench._output.reading import read_json
from lensbench._output.tables import MISSING, Table, duration, marked, memory, times
from lensbench._types import Array

from .orders import TOO_FEW, fit

if TYPE_CHECKING:  # every sweep judges its times, and need not wait for astropy
    from lensbench._maps.simulation.simulation import Simulation

_SIZE = 100  # for the claims about errors
_RESIDUAL_SIZES = (64, 128, 256, PAPER_N)
_LEAST_SPEED_UP = 100
_TOLERANCES = np.geomspace(1e-2, 1e-8, 19).tolist()  # three to a decade, down to the default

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


def cases_of(run: Run, method: str, size_class: str | None = None) -> dict[int, Measurement]:
    """Return a built-in method's timed cases by size, under whatever name the run has them."""
    return run.timed(label_of(run, method), size_class)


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
    verdict: Judgement = "not measured"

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
        verdict: Judgement = "does not hold"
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


def _order_claim(claim: Claim, points: list[Measurement], low: float, high: float) -> Claim:
    if not points:
        return claim
    order = fit(points)
    inside = low <= order.exponent <= high
    ruled_out = order.high < low or order.low > high
    if order.is_clear and (inside or ruled_out):
        return claim.judged(f"exponent {order}", order.exponent, low, high, near=1)
    if order.is_clear:  # but its interval reaches both inside and outside the rule
        return replace(claim, measured=f"exponent {order}", verdict=TOO_FEW)
    return replace(claim, measured=f"{len(points)} size(s) timed", verdict=TOO_FEW)


def order_claims(run: Run) -> list[Claim]:
    claims = []
    relaxation = RELAXATION if cases_of(run, RELAXATION) else TUNED_RELAXATION
    for method, kind, name, order, low, high in (
        (KERNEL, None, "The kernel's", "N^4", 3.5, 4.5),
        (relaxation, None, "Over-relaxation's", "N^3", 2.5, 3.5),
        (DIRECT, "good", "The direct method's", "N^2 log N", 1.8, 2.5),
    ):
        claim = Claim(f"{name} order", order, f"exponent from {low} to {high}")
        points = list(cases_of(run, method, kind).values())
        claims.append(_order_claim(claim, points, low, high))
    return claims


def speed_ups(run: Run, slow: str = RELAXATION, fast: str = DIRECT) -> dict[int, Ratio]:
    """At each size that both methods have."""
    slower, faster = cases_of(run, slow), cases_of(run, fast)
    return {n: ratio_of(run, slower[n], faster[n]) for n in slower if n in faster}


def at_good_sizes(ratios: dict[int, Ratio]) -> dict[int, Ratio]:
    """Those in the range of the paper's own times."""
    return {n: each for n, each in ratios.items() if size_class(n) == "good" and 100 <= n <= 450}


@functools.cache
def sweeps_to_reach(n: int, error: float) -> int | None:
    """The sweeps of `sor-plain` at the loosest tolerance that leaves no larger an error in K."""
    problem = make_problem((n, n))
    for tol in _TOLERANCES:
        solver = lensmass.plan(RELAXATION, (n, n), spacing=problem.spacing, tol=tol)
        solution = solver.solve(*problem.clean)
        # The last 1% is not asked for, since the error may only creep down to its limit.
        if abs(solution.values - problem.truth).max() <= 1.01 * error:
            return solution.iterations
    return None


def speed_up_at_equal_accuracy(run: Run, n: int) -> Ratio | None:
    """Against a relaxation that stops when it is as accurate as the direct method, or as it gets.

    Every sweep costs the same, so its time is its share of the sweeps that the run timed.
    """
    relaxed, direct = cases_of(run, RELAXATION)[n], cases_of(run, DIRECT)[n]
    if not (relaxed.iterations and relaxed.error and direct.error):
        return None
    sweeps = sweeps_to_reach(n, max(relaxed.error, direct.error))
    return ratio_of(run, relaxed, direct).scaled(sweeps / relaxed.iterations) if sweeps else None


def speed_up_claim(run: Run) -> Claim:
    rule = f"{_LEAST_SPEED_UP}x at the last good N timed, from 300 to 450"
    claim = Claim("Direct is faster than over-relaxation", "100 to 1000 times", rule)
    if not (ratios := at_good_sizes(speed_ups(run))):
        return claim
    n = max(ratios)
    measured = f"{ratios[n]} at N = {n}"
    if n < 300:
        return replace(claim, measured=f"{measured}; nothing near N = {PAPER_N}")
    return claim.judged_beyond_noise(measured, ratios[n], _LEAST_SPEED_UP)


def _other_speed_ups(run: Run) -> list[Claim]:
    """What a referee would ask for next. The tuned methods are not the paper's, so go unjudged."""
    ratios = speed_ups(run)
    at_400 = Claim(f"The same, at N = {PAPER_N}", "100 to 1000 times", f"{_LEAST_SPEED_UP}x")
    if ratio := ratios.get(PAPER_N):
        at_400 = at_400.judged_beyond_noise(str(ratio), ratio, _LEAST_SPEED_UP)
    rule = f"{_LEAST_SPEED_UP}x at that good N"
    stopped = Claim("The same, stopped at equal accuracy", "no stopping rule", rule)
    n = max(at_good_sizes(ratios), default=0)
    if n >= 300 and (ratio := speed_up_at_equal_accuracy(run, n)):
        stopped = stopped.judged_beyond_noise(f"{ratio} at N = {n}", ratio, _LEAST_SPEED_UP)

    claims = [at_400, stopped]
    for which, fast in (("both", TUNED_DIRECT), ("only over-relaxation", DIRECT)):
        claim = Claim(f"The same, {which} tuned", MISSING, MISSING)
        if tuned := at_good_sizes(speed_ups(run, TUNED_RELAXATION, fast)):
            measured = f"sor over {fast}: {tuned[max(tuned)]} at N = {max(tuned)}"
            claim = replace(claim, measured=measured, verdict="no claim")
        claims.append(claim)
    return claims


def _times(run: Run) -> list[Claim]:
    paper = cases_of(run, DIRECT)
    second = Claim(f"Time at N = {PAPER_N}", "about 1 s", "at most 2 s")
    if case := paper.get(PAPER_N):
        is_busy = case.state == "busy"
        second = second.judged(marked(duration(case.time), is_busy), case.time, high=2)
        if is_busy and not second.holds:  # a busy time is only an upper bound
            second = replace(second, holds=None, verdict="too busy to tell")

    cliff = Claim("N = 121 against 122", "2.942 s and 0.232 s: 12.7x", "ratio within a factor of 2")
    if 121 in paper and 122 in paper:
        ratio = ratio_of(run, paper[121], paper[122])
        then = PAPER_SECONDS[121] / PAPER_SECONDS[122]
        measured = f"{duration(paper[121].time)} and {duration(paper[122].time)}: {ratio}"
        cliff = cliff.judged_beyond_noise(measured, ratio, then / 2, then * 2)

    rule = "dct gains 4x at the last good N to 450"
    gain = Claim("A better use of the FFT gains more", "a factor of 4", rule)
    if gains := at_good_sizes(speed_ups(run, DIRECT, TUNED_DIRECT)):
        n = max(gains)
        gain = gain.judged_beyond_noise(f"{gains[n]} at N = {n}", gains[n], 4)
    return [second, cliff, gain]


def _kernel_limit(run: Run) -> Claim:
    claim = Claim(
        "Memory limits the kernel", "N of about 50", "the largest N that fits is under 100"
    )
    known = [each for each in cases_of(run, KERNEL).values() if each.peak_bytes]
    if not known or not run.machine.memory_gb:
        return claim
    bytes_over_n4 = (known[-1].peak_bytes or 0) / known[-1].n ** 4
    largest = int((run.machine.memory_gb * 2**30 / bytes_over_n4) ** 0.25)
    at_fifty = memory(bytes_over_n4 * 50**4)
    text = f"{at_fifty} at N = 50; N = {largest} fills {run.machine.memory_gb} GB"
    return claim.judged(text, largest, high=99, effect_remains=largest < PAPER_N)


def _errors() -> list[Claim]:
    from lensbench._maps.simulation.simulation import ring

    problem = make_problem((_SIZE, _SIZE))

    def solved(u: Array) -> list[Array]:
        methods = DIRECT, RELAXATION
        return [lensmass.solve(u[0], u[1], method, problem.spacing) for method in methods]

    direct, relaxed = (float((each - problem.truth).std()) for each in solved(problem.clean))
    smaller = Claim(
        "Discretisation errors against over-relaxation's", "slightly smaller", "ratio from 0.5 to 1"
    )
    measured = f"rms {direct:.1e} against {relaxed:.1e} at N = {_SIZE}"
    smaller = smaller.judged(measured, direct / relaxed, low=0.5, high=1)

    # On the paper's noisy input, relaxation on the same field stands in for the true solution.
    clean_error = solved(problem.exact)[0] - problem.truth
    noisy_error = np.subtract(*solved(problem.noisy))
    clean = ring(clean_error, 1) / ring(clean_error, 0)
    noisy = ring(noisy_error, 1) / ring(noisy_error, 0)
    confined = Claim(
        "The edge error's reach", "the outermost pixel only", "under a fifth of it one pixel in"
    )
    measured = f"one pixel in: {noisy:.0%} with noise, {clean:.0%} without, at N = {_SIZE}"
    confined = confined.judged(measured, max(clean, noisy), high=0.2)
    return [smaller, confined]


def _nearest(values: list[float], published: float) -> float:
    return min(values, key=lambda value: abs(np.log(value / published)))


def _residuals(simulation: "Simulation", sizes: tuple[int, ...]) -> list[Claim]:
    """The paper states no N for its second figure, and the residual goes as 1 / N."""
    from lensbench._maps.simulation.simulation import inner, ring, simulate

    setup = simulation.scene.setup
    edges = []  # the rms residual on the outermost pixels, at each size
    falls = []  # how many times smaller it is in the inner field
    for n in sizes:
        at_n = simulation if n == setup.size else simulate(replace(setup, size=n))
        residual = at_n.residual
        edges.append(ring(residual, 0))
        falls.append(edges[-1] / float(np.sqrt(np.mean(inner(residual) ** 2))))
    at = f"at N = {', '.join(map(str, sizes))}"

    at_edge = Claim(
        "Direct minus over-relaxation, at the edge",
        "about 2e-4, at no stated N",
        "within a factor of 3 at one of these N",
    )
    measured = f"rms {', '.join(f'{each:.1e}' for each in edges)} {at}"
    at_edge = at_edge.judged(measured, _nearest(edges, 2e-4), low=2e-4 / 3, high=6e-4)

    inside = Claim(
        "The same, in the inner field", "ten times less", "5 to 20 times less at one of these N"
    )
    measured = f"{', '.join(f'{each:.0f}x' for each in falls)} less {at}"
    inside = inside.judged(measured, _nearest(falls, 10), low=5, high=20)

    mean = abs(simulation.total_of_k)
    total = Claim("The total of K", "zero", "mean under 1e-12")
    return [at_edge, inside, total.judged(f"mean {mean:.0e}", mean, high=1e-12)]


def _sines() -> Claim:
    """The appendix's u = (1, 0), expanded in sines and in as many cosines."""
    n = 64
    modes = 8
    h = np.pi / n
    y, x = (np.indices((n, n)) + 0.5) * h
    sines = (
        np.array([np.sin(a * x), a * np.cos(a * x), np.sin(a * x)])
        * np.array([np.sin(b * y), np.sin(b * y), b * np.cos(b * y)])
        for a in range(1, modes + 1)
        for b in range(1, modes + 1)
    )
    u = np.ones((n, n)), np.zeros((n, n))
    whole = np.pi**2 / 2  # the misfit S of K = 0
    left_by_sines = lensmass.direct_method(*u, sines, h).misfit / whole
    left_by_cosines = lensmass.cosine_series(*u, h, modes).misfit / whole
    claim = Claim(
        "Sines are not a complete set", "every coefficient vanishes", "sines leave all of S"
    )
    measured = f"sines leave {left_by_sines:.0%} of S, cosines {left_by_cosines:.0%}"
    if not left_by_cosines < 0.1:  # then a fit that fails would say nothing about sines
        return claim.judged(measured, 0, low=1, near=1)
    return claim.judged(measured, left_by_sines, low=1 - 1e-9, near=1)


def _timing_claims(run: Run) -> list[Claim]:
    ratios = [speed_up_claim(run), *_other_speed_ups(run)]
    return [*order_claims(run), *ratios, *_times(run), _kernel_limit(run)]


def check_claims(
    run: Run, simulation: "Simulation", sizes: tuple[int, ...] = _RESIDUAL_SIZES
) -> list[Claim]:
    return [*_timing_claims(run), *_errors(), *_residuals(simulation, sizes), _sines()]


def claims_in(folder: Path, run: Run) -> list[Claim]:
    """Any that `paper` saved there. Those about times are judged anew, since a run may grow."""
    path = folder / "claims.json"
    if not path.is_file() or run.settings.field != "square" or run.settings.problem:
        return []
    try:
        saved = msgspec.convert(read_json(path)["claims"], list[Claim])
    except (ValueError, TypeError, KeyError):
        warnings.warn(f"The report has no claims, since {path} is damaged.", stacklevel=2)
        return []
    anew = {each.claim: each for each in _timing_claims(run)}
    return [anew.get(each.claim, each) for each in saved]
