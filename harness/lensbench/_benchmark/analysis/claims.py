"""Each claim with its published value, today's value, and the rule that gives its verdict."""

import statistics
from dataclasses import replace

import numpy as np

import lensmass
from lensbench._benchmark.cases.problems import make_problem
from lensbench._benchmark.sweep.results import Measurement, Run
from lensbench._benchmark.sweep.sizes import PAPER_N, PAPER_SECONDS
from lensbench._maps.simulation.simulation import Simulation, inner, ring, simulate
from lensbench._output.tables import MISSING, duration, memory, times
from lensbench._types import Array

from .orders import TOO_FEW, fit
from .verdicts import Claim

_SIZE = 100  # for the claims about errors
_RESIDUAL_SIZES = (64, 128, 256, PAPER_N)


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


def _orders(run: Run) -> list[Claim]:
    claims = []
    relaxation = "sor-plain"
    if not run.timed(relaxation):
        relaxation = "sor"
    for method, size_class, name, order, low, high in (
        ("kernel", None, "The kernel's", "N^4", 3.5, 4.5),
        (relaxation, None, "Over-relaxation's", "N^3", 2.5, 3.5),
        ("dct-paper", "good", "The direct method's", "N^2 log N", 1.8, 2.5),
    ):
        claim = Claim(f"{name} order", order, f"exponent from {low} to {high}")
        points = list(run.timed(method, size_class).values())
        claims.append(_order_claim(claim, points, low, high))
    return claims


def _speed_ups(run: Run) -> list[Claim]:
    """Only the first is like against like in the paper's sense, so only that is judged."""
    rule = "100x at the last good N timed, from 300 to 450"
    published = Claim("Direct is faster than over-relaxation", "100 to 1000 times", rule)
    claims = []
    for claim, slow, fast in (
        (published, "sor-plain", "dct-paper"),
        (Claim("The same, both tuned", MISSING, MISSING), "sor", "dct"),
        (Claim("The same, only over-relaxation tuned", MISSING, MISSING), "sor", "dct-paper"),
    ):
        sizes = [n for n in run.timed(slow, "good") if 100 <= n <= 450 and n in run.timed(fast)]
        ratios = {n: run.ratio(slow, fast, n) or 0 for n in sizes[:1] + sizes[-1:]}
        measured = ", ".join(f"{times(ratio)} at N = {n}" for n, ratio in ratios.items())
        measured = f"{slow} over {fast}: {measured}"
        if sizes and claim.rule == MISSING:
            claim = replace(claim, measured=measured, verdict="no claim")
        elif sizes and sizes[-1] >= 300:
            claim = claim.judged(measured, ratios[sizes[-1]], low=100)
        elif sizes:
            claim = replace(claim, measured=f"{measured}; nothing near N = {PAPER_N}")
        claims.append(claim)
    return claims


def _times(run: Run) -> list[Claim]:
    paper = run.timed("dct-paper")
    second = Claim(f"Time at N = {PAPER_N}", "about 1 s", "at most 2 s")
    if PAPER_N in paper:
        second = second.judged(duration(paper[PAPER_N].time), paper[PAPER_N].time, high=2)
    cliff = Claim("N = 121 against 122", "2.942 s and 0.232 s: 12.7x", "ratio within a factor of 2")
    if 121 in paper and 122 in paper:
        ratio = paper[121].time / paper[122].time
        then = PAPER_SECONDS[121] / PAPER_SECONDS[122]
        measured = f"{duration(paper[121].time)} and {duration(paper[122].time)}: {times(ratio)}"
        cliff = cliff.judged(measured, ratio, then / 2, then * 2, effect_remains=ratio > 1.5)
    gain = Claim("A better use of the FFT gains more", "a factor of 4", "dct gains 4x at good N")
    ratios = [run.ratio("dct-paper", "dct", n) for n in run.timed("dct-paper", "good") if n >= 100]
    if known := [ratio for ratio in ratios if ratio]:
        gain = gain.judged(times(statistics.median(known)), statistics.median(known), low=4)
    return [second, cliff, gain]


def _at_its_fastest(run: Run) -> Run:
    """The run with each case's fastest sample, which noise has slowed least, as its time."""
    measurements = [
        replace(each, seconds=min(each.samples, default=each.seconds)) for each in run.measurements
    ]
    return replace(run, measurements=tuple(measurements))


def _times_beyond_noise(run: Run) -> list[Claim]:
    """Judge by the medians and by the fastest samples, and give no verdict if they disagree.

    A slow spell of a shared machine hits some methods harder than others, so it can bias a ratio.
    """
    fastest = _at_its_fastest(run)
    by_medians = [*_speed_ups(run), *_times(run)]
    by_fastest = [*_speed_ups(fastest), *_times(fastest)]
    claims = []
    for typical, best in zip(by_medians, by_fastest, strict=True):
        if typical.holds == best.holds:
            claims.append(typical)
        else:
            both = f"{typical.measured}. By the fastest samples, {best.measured}"
            claims.append(replace(typical, measured=both, holds=None, verdict="too noisy to tell"))
    return claims


def _kernel_limit(run: Run) -> Claim:
    claim = Claim(
        "Memory limits the kernel", "N of about 50", "the largest N that fits is under 100"
    )
    known = [each for each in run.timed("kernel").values() if each.peak_bytes]
    if not known or not run.machine.memory_gb:
        return claim
    bytes_over_n4 = (known[-1].peak_bytes or 0) / known[-1].n ** 4
    largest = int((run.machine.memory_gb * 2**30 / bytes_over_n4) ** 0.25)
    at_fifty = memory(bytes_over_n4 * 50**4)
    text = f"{at_fifty} at N = 50; N = {largest} fills {run.machine.memory_gb} GB"
    return claim.judged(text, largest, high=99, effect_remains=largest < PAPER_N)


def _errors() -> list[Claim]:
    problem = make_problem((_SIZE, _SIZE))

    def solved(u: Array) -> list[Array]:
        methods = "dct-paper", "sor-plain"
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


def _residuals(simulation: Simulation, sizes: tuple[int, ...]) -> list[Claim]:
    """The paper states no N for its second figure, and the residual goes as 1 / N."""
    setup = simulation.scene.setup
    edges = []  # the rms residual on the outermost pixels, at each size
    falls = []  # how many times smaller it is in the inner field
    for n in sizes:
        residual = simulation.residual
        if n != setup.size:
            residual = simulate(replace(setup, size=n)).residual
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


def check_claims(
    run: Run, simulation: Simulation, sizes: tuple[int, ...] = _RESIDUAL_SIZES
) -> list[Claim]:
    timing = [*_orders(run), *_times_beyond_noise(run), _kernel_limit(run)]
    return [*timing, *_errors(), *_residuals(simulation, sizes), _sines()]
