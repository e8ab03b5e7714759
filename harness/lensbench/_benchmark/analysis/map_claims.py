"""The paper's claims about errors and maps, which need no timing."""

import numpy as np

import lensmass
from lensbench._benchmark.cases.built_in import DIRECT, RELAXATION
from lensbench._benchmark.cases.problems import make_problem
from lensbench._maps.simulation.simulation import Simulation, inner, ring
from lensbench._types import Array

from .claims import Claim, exact

_SIZE = 100  # for the claims about errors


def _errors() -> list[Claim]:
    problem = make_problem((_SIZE, _SIZE))

    def solved(u: Array) -> list[Array]:
        methods = DIRECT, RELAXATION
        return [lensmass.solve(u[0], u[1], method, problem.spacing) for method in methods]

    direct, relaxed = (
        float((component - problem.truth).std()) for component in solved(problem.clean)
    )
    smaller = Claim(
        "Discretisation errors against over-relaxation's", "slightly smaller", "ratio from 0.5 to 1"
    )
    measured = f"rms {direct:.1e} against {relaxed:.1e} at N = {_SIZE}"
    smaller = smaller.judged(measured, exact(direct / relaxed, _SIZE), least=0.5, most=1)

    # On the paper's noisy input, relaxation on the same field stands in for the true solution.
    clean_error = solved(problem.exact)[0] - problem.truth
    noisy_error = np.subtract(*solved(problem.noisy))
    clean = ring(clean_error, 1) / ring(clean_error, 0)
    noisy = ring(noisy_error, 1) / ring(noisy_error, 0)
    confined = Claim(
        "The edge error's reach", "the outermost pixel only", "under a fifth of it one pixel in"
    )
    measured = f"one pixel in: {noisy:.0%} with noise, {clean:.0%} without, at N = {_SIZE}"
    confined = confined.judged(measured, exact(max(clean, noisy), _SIZE), most=0.2)
    return [smaller, confined]


def _residuals(simulation: Simulation) -> list[Claim]:
    """Judge the claims about the paper's second figure, all on the one map that is drawn.

    The paper states no N for that figure, and the residual goes as 1 / N.
    """
    n = simulation.scene.setup.size
    edge = ring(simulation.residual, 0)
    fall = edge / float(np.sqrt(np.mean(inner(simulation.residual) ** 2)))

    at_edge = Claim(
        "Direct minus over-relaxation, at the edge",
        "about 2e-4, at no stated N",
        "within a factor of 3, at the N of Figure 2",
    )
    measured = f"rms {edge:.1e} at N = {n}. It goes as 1 / N"
    at_edge = at_edge.judged(measured, exact(edge, n), least=2e-4 / 3, most=6e-4)

    inside = Claim(
        "The same, in the inner field", "ten times less", "5 to 20 times less, at that N"
    )
    inside = inside.judged(f"{fall:.0f}x less at N = {n}", exact(fall, n), least=5, most=20)

    mean = abs(simulation.total_of_k)
    total = Claim("The total of K", "zero", "mean under 1e-12")
    return [at_edge, inside, total.judged(f"mean {mean:.0e}", exact(mean, n), most=1e-12)]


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
        return claim.judged(measured, exact(0), least=1, near=1)
    return claim.judged(measured, exact(left_by_sines, n), least=1 - 1e-9, near=1)


def map_claims(simulation: Simulation) -> list[Claim]:
    return [*_errors(), *_residuals(simulation), _sines()]
