"""Run by ``nox -s benchmarks``. Each case checks its answer too."""

import numpy as np
import pytest

import lensmass
from lensbench._benchmark.cases.answers import fault
from lensbench._benchmark.cases.methods import Method
from lensbench._benchmark.cases.problems import make_problem

# Pairs of a bad and a good number.
SIZES = {
    "kernel": (31, 32),
    "sor": (121, 122),
    "sor-plain": (40, 41),
    "dct": (121, 122, 256, 439, 438),
}
CASES = [(name, n) for name in lensmass.methods() for n in SIZES.get(name, (121, 122, 439, 438))]


@pytest.mark.parametrize(("method", "n"), CASES)
def test_solve(benchmark, method, n):
    problem = make_problem((n, n))
    solver = lensmass.plan(method, (n, n), problem.spacing)
    exact = solver.solve(*problem.exact).values  # this also compiles
    benchmark.group = f"N = {n}"
    solution = benchmark(solver.solve, *problem.noisy)
    assert fault(Method(method), solution.values, problem) is None
    error = float(np.sqrt(np.mean((exact - problem.truth) ** 2)))
    assert error < 0.1 / n
    benchmark.extra_info.update(
        method=method, n=n, iterations=solution.iterations, exact_rms_error=error
    )
